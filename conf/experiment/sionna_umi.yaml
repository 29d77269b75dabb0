# @package _global_
# The shipped model and its peers on 3GPP UMi channels, which no shipped weight has seen.
defaults:
  - override /channel: sionna_umi

drops: 600
study:
  _target_: unfolded_admm.evaluation.sweep.NmseSweep
  estimators:
    benchmark: benchmark
    lmmse: lmmse
    classical: classical
    classical_tuned: classical_tuned
    ep: ep
    unfolded: unfolded
    fine_tuned: null        # a model file, to set beside the shipped one
  constellations: [qpsk, 16qam]
  adc_bits: [1, 2, 3, 4]
  baselines: [lmmse, classical, unfolded]
  figures:
    sionna_umi: {x: adc_bits}
