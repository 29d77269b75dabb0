# @package _global_
# Every baseline and the bound.
drops: 800
study:
  _target_: unfolded_admm.evaluation.sweep.NmseSweep
  estimators:
    benchmark: benchmark
    lmmse: lmmse
    classical: classical
    classical_tuned: classical_tuned
    ep: ep
    unfolded: unfolded
  constellations: [qpsk, 16qam]
  adc_bits: [1, 2, 3, 4, 5, 6]
  bound: true
  baselines: [classical, ep]
  trace: {estimator: unfolded}   # layers.csv: the gains of a model cut short
  figures:
    peers: {x: adc_bits}
