# @package _global_
# Away from the paper's scenario, with no retraining.
drops: 200
study:
  _target_: unfolded_admm.evaluation.sweep.NmseSweep
  estimators:
    benchmark: benchmark
    lmmse: lmmse
    classical: classical
    unfolded: unfolded
  adc_bits: [1, 2, 3, 4]
  cases:
    wide_grid:
      label: 300 of 512 bins, 24 taps
      dft_size: 512
      data_subcarriers: 300
      data_layout: adjacent
      pilot_subcarriers: 0
      channel: {_target_: unfolded_admm.simulation.channels.SalehValenzuela, taps: 24}
    2_antennas: {label: 2 antennas, antennas: 2}
    8_antennas: {label: 8 antennas, antennas: 8}
    1_user: {label: 1 user, users: 1}
    16_users: {label: 16 users, users: 16}
    rayleigh:
      label: Rayleigh taps
      channel: {_target_: unfolded_admm.simulation.channels.Rayleigh, taps: 6}
    uniform_adc: {label: Uniform ADC, adc_kind: uniform}
    snr_down_25db: {label: SNR 25 dB lower, snr_shift_db: -25}
    snr_up_25db: {label: SNR 25 dB higher, snr_shift_db: 25}
    64qam: {label: 64-QAM, constellation: 64qam}
    channel_error_20db: {label: Channel error -20 dB, channel_error_db: -20}
    channel_error_10db: {label: Channel error -10 dB, channel_error_db: -10}
  baselines: [benchmark, lmmse, classical, unfolded]
  figures:
    robustness: {x: case, above: unfolded}
