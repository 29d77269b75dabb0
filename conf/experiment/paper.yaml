# @package _global_
# The paper's two figures, NMSE by layer, and the transform codec.
drops: 800
study:
  _target_: unfolded_admm.evaluation.sweep.NmseSweep
  estimators:
    benchmark: benchmark
    lmmse: lmmse
    classical: classical
    unfolded: unfolded
  constellations: [qpsk, 16qam]
  adc_bits: [1, 2, 3, 4, 5, 6]
  fronthauls:
    lloyd_max:
      bits: [4, 2]
    transform:
      bits: [2, 1]
      where: {estimator: [benchmark, unfolded], constellation: qpsk}
  baselines: [classical]
  trace: {constellation: qpsk, adc_bits: [1, 3]}
  figures:
    nmse: {x: adc_bits, where: {fronthaul: [none, lloyd_max]}, separate: true}
    layers: {x: layer}
    transform:
      x: adc_bits
      where:
        - {constellation: qpsk, estimator: unfolded, fronthaul: none}
        - {constellation: qpsk, estimator: classical, fronthaul: lloyd_max}
        - {constellation: qpsk, fronthaul: transform}
