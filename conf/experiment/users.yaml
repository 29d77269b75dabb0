# @package _global_
# NMSE by the number of users.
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
    users: [1, 2, 4, 8, 12, 16]
  baselines: [lmmse, classical, ep]
  figures:
    users: {x: users}
