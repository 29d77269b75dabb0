# @package _global_
# The distribution over drops, with the count of non-finite outputs and the worst drop.
drops: 10000
study:
  _target_: unfolded_admm.evaluation.sweep.NmseSweep
  estimators:
    benchmark: benchmark
    lmmse: lmmse
    classical: classical
    unfolded: unfolded
  adc_bits: [1, 2, 3, 4]
  baselines: [lmmse]
  figures:
    distribution: {x: drop}
