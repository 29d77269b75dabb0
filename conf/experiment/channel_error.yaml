# @package _global_
# NMSE by the error of the access point's channel estimate.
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
    channel_error_db: [-40, -30, -20, -15, -10, -6]
  baselines: [benchmark, lmmse, ep]
  figures:
    channel_error: {x: channel_error_db}
