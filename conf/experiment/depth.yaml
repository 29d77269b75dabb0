# @package _global_
# NMSE after each layer, which is what a model cut to that depth gives.
drops: 400
study:
  _target_: unfolded_admm.evaluation.sweep.NmseSweep
  estimators:
    classical: classical
    classical_tuned: classical_tuned
    ep: ep
    unfolded: unfolded
  constellations: [qpsk, 16qam]
  adc_bits: [1, 3]
  baselines: [ep, unfolded]
  trace: {}
  figures:
    depth: {x: layer}
