# @package _global_
# NMSE over operations and over time, for each estimator and depth.
drops: 400
threads: 1      # a second process would disturb the timing
study:
  _target_: unfolded_admm.evaluation.complexity.Complexity
  estimators:   # null drops one
    benchmark: benchmark
    lmmse: lmmse
    classical: classical
    unfolded_plain: unfolded_plain
    ep: ep
    unfolded: unfolded
  depths: [1, 2, 3, 4, 6, 10, 20]
