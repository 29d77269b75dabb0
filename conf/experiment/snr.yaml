# @package _global_
# NMSE by SNR: the same drops under more and less noise.
drops: 300
study:
  _target_: unfolded_admm.evaluation.sweep.NmseSweep
  estimators:
    benchmark: benchmark
    lmmse: lmmse
    classical: classical
    ep: ep
    unfolded: unfolded
  adc_bits: [1, 3]
  vary:
    snr_shift_db: [-25, -15, -5, 5, 15, 25]
  bound: true
  baselines: [lmmse, classical, ep]
  figures:
    snr: {x: snr_shift_db}
