# @package _global_
# Bit error rate against fronthaul bits, with 16 access points and 3-bit ADCs.
drops: 128
block_drops: 8
importance: 0.0
scenario:
  aps: 16
study:
  _target_: unfolded_admm.evaluation.bit_errors.BitErrors
  x: fronthaul_bits
  adc_bits: null    # the scenario's
  estimators:
    benchmark: benchmark
    unfolded: unfolded
  fronthauls:
    lloyd_max:
      bits: [1, 2, 3, 4]
    bfp:
      bits: [2, 3, 4]
      where: {estimator: benchmark}
    transform:
      bits: [1, 2, 3, 4]
      aim: detection
    transform_nmse:
      codec: transform
      bits: [1, 2, 3, 4]
      where: {estimator: unfolded}
  baselines: [[benchmark, lloyd_max, 2]]
  calibration_drops: 32
