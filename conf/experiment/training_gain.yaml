# @package _global_
# The NMSE after each layer, before and after a training. Give it checkpoint=PATH.
drops: 2000
study:
  _target_: unfolded_admm.evaluation.sweep.NmseSweep
  estimators:
    untrained: {_target_: unfolded_admm.UnfoldedADMM}
    unfolded: unfolded
  adc_bits: [1]
  baselines: [untrained]
  trace: {}
  figures:
    training_gain: {x: layer}
