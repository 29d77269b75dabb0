# @package _global_
# What each step from the paper's ADMM to the default model gains.
drops: 800
study:
  _target_: unfolded_admm.evaluation.sweep.NmseSweep
  estimators:
    classical: classical
    unfolded_plain: unfolded_plain
    ep: ep
    unfolded: unfolded
  constellations: [qpsk, 16qam]
  adc_bits: [1, 2, 3, 4]
  baselines: [classical]
  figures:
    ladder: {x: adc_bits}
