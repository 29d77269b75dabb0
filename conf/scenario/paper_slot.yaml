# The paper's scenario for a receiver that must estimate the channel. Each user sends its own random
# QPSK pilots on the pilot bins of every symbol.
defaults:
  - paper
  - impairments
  - _self_

_target_: unfolded_admm.simulation.scenario.SlotScenario

symbols: 14
prefix: 5                         # in samples; the receiver looks for paths up to this delay
pilot_symbols: 0                  # symbols that have pilots in place of all their data
first_pilot_symbol: 0             # counted from 0
pilot_positions: null             # such symbols anywhere, in place of those two keys: [2, 11].
                                  # -1 is the last. In a training mix, write the list as "2 11".
band_share: null                  # of the data bins, which the users take; null: all of them,
                                  # or half beside interferers on other bins

speed_kmh: 0.0                    # of every user; each path has its own Doppler shift
carrier_hz: 3.5e9                 # for the Doppler shift and the phase compensation
interferers: 0                    # undeclared users, placed and moving like the others
interferer_power_db: 0.0          # what each of them sends, over what a user sends
interferer_constellation: 16qam   # what they send
burst_symbols: null               # on how many adjacent symbols, as far as the slot goes; null: all
first_burst_symbol: 0             # counted from 0
interferer_bins: same             # same: the users' data bins; other: the rest of the data bins
calibration_error_deg: 0.0        # each antenna's phase is uniform within ± this

noise_power_known: true           # whether the receiver is told it
input_power_known: false          # and the power at each ADC's input
channel_known: false              # and the channel
dft_spread_known: false           # and which users spread their data, as dft_spread says
known_frequency_offset: 0.0       # in subcarriers; it adds to frequency_offset, and is told
phase_compensation: false         # true: each symbol has the phase of TS 38.211, 5.4, which is told

dc_db: null                       # each antenna's DC power over its input power
gain_spread_db: 0.0               # each antenna's gain is uniform within ± this
noise_spread_db: 0.0              # and so is its noise figure
own_gain_controls: false          # true: each antenna has its own ADC levels
agc_error_db: 0.0                 # the ADCs' input is this much stronger than suits them
dead_antennas: 0                  # how many hear noise alone
overload_share: 0.0               # of the samples, which an impulse 20 dB over the input hits
