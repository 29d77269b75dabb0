# @package _global_
# Bit error rate against ADC bits, with 16 access points.
drops: 320
block_drops: 8
importance: 0.0     # errors come from weak users, so strong drops deserve no extra weight
scenario:
  aps: 16
study:
  _target_: unfolded_admm.evaluation.bit_errors.BitErrors
  x: adc_bits
  adc_bits: [1, 2, 3, 4]
  estimators:
    benchmark: benchmark
    classical: classical
    unfolded: unfolded
  fronthauls:
    lloyd_max:
      bits: [4, 2]
    transform:
      bits: [2]
      aim: detection
      where: {estimator: [benchmark, unfolded]}
  baselines: [[benchmark, lloyd_max, 2], [benchmark, lloyd_max, 4], [benchmark, transform, 2]]
  calibration_drops: 48
