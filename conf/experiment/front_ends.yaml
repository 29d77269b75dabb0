# @package _global_
# What each fault of a radio costs a receiver that is told nothing of it, on the same channels.
defaults:
  - override /scenario: nr_slot
  - override /channel: multipath

scenario:
  users: 2
  antennas: 4
  dft_size: 128
  data_subcarriers: 72
  prefix: 16
  noise_power_known: false
  input_power_known: true   # signs hide it, and a wrong level would rule the NMSE
  frequency_offset: 0.1
channel:
  snr_db: 15.0
  last_delay: 14.0

drops: 100
block_drops: 25
importance: 0.0
study:
  _target_: unfolded_admm.evaluation.sweep.NmseSweep
  estimators:
    lmmse: lmmse
    ep: ep
    unfolded: unfolded
  adc_bits: [1, 3]
  cases:
    none: {label: No fault}
    dc: {label: DC at -10 dB, dc_db: -10.0}
    gains: {label: Gains within ±6 dB, gain_spread_db: 6.0}
    own_levels: {label: "The same, own gain controls", gain_spread_db: 6.0, own_gain_controls: true}
    noise: {label: Noise within ±6 dB, noise_spread_db: 6.0}
    dead: {label: A dead antenna, dead_antennas: 1}
    overload: {label: 0.2% of samples overloaded, overload_share: 0.002}
    amplifier: {label: Amplifiers 3 dB backed off, amplifier_backoff_db: 3.0}
    iq: {label: IQ image at -20 dB, iq_image_db: -20.0}
    clock: {label: Clock within ±40 ppm, clock_offset_ppm: 40.0}
    phase_noise: {label: Phase walks 3° a symbol, phase_noise_deg: 3.0}
  baselines: [lmmse]
  figures:
    front_ends: {x: case}
