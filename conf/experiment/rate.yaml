# @package _global_
# NMSE against the measured bits per sample, headers included, for every codec.
drops: 600
study:
  _target_: unfolded_admm.evaluation.sweep.NmseSweep
  estimators:
    classical: classical
    unfolded: unfolded
  fronthauls:
    lloyd_max:
      bits: [1, 2, 3, 4, 5, 6]
    lloyd_max_fitted:
      codec: lloyd_max
      fitted: true
      bits: [1, 2, 3, 4, 5, 6]
      where: {estimator: unfolded}
    bfp:
      bits: [2, 3, 4, 5, 6]
      where: {estimator: unfolded}
    transform_no_symbols:
      codec: transform
      symbols: false
      bits: [0.25, 0.5, 1, 1.5, 2, 3, 4]
      where: {estimator: unfolded}
    transform:
      bits: [0.25, 0.5, 1, 1.5, 2, 3, 4]
      where: {estimator: unfolded}
  packets: 1
  figures:
    rate:
      x: bits_per_sample
      where:
        - {estimator: classical, fronthaul: lloyd_max}
        - {estimator: unfolded, fronthaul: [none, lloyd_max, bfp, transform]}
