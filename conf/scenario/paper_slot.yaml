# The paper's scenario for a receiver that must estimate the channel. Each user sends its own random
# QPSK pilots on the pilot bins of every symbol.
defaults:
  - paper
  - _self_

_target_: unfolded_admm.simulation.scenario.SlotScenario

symbols: 14
prefix: 5                         # in samples; the receiver looks for paths up to this delay
pilot_symbols: 0                  # symbols that have pilots in place of all their data
first_pilot_symbol: 0             # counted from 0

frequency_offset: 0.0             # each access point's is uniform within ± this many subcarriers
phase_drift_deg: 0.0              # each user's phase turns by up to ± this over the slot
phase_noise_deg: 0.0              # and walks at random by this much a symbol

noise_power_known: true           # whether the receiver is told it
input_power_known: false          # and the power at each ADC's input
channel_known: false              # and the channel
