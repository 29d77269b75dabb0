# @package _global_
# Bit error rate against the number of access points in the same area, with 3-bit ADCs.
drops: 160
block_drops: 4
importance: 0.0
study:
  _target_: unfolded_admm.evaluation.bit_errors.BitErrors
  x: aps
  aps: [2, 4, 8, 16, 24]
  adc_bits: null    # the scenario's
  estimators:
    benchmark: benchmark
    unfolded: unfolded
  fronthauls:
    lloyd_max:
      bits: [4, 2]
    transform:
      bits: [2]
      aim: detection
  baselines: [[benchmark, lloyd_max, 2], [benchmark, lloyd_max, 4]]
  calibration_drops: 32
