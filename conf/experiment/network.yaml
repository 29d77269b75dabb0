# @package _global_
# Bit errors of 16 access points that estimate their channels, and send them inside their packets.
defaults:
  - override /scenario: paper_slot

drops: 48
block_drops: 2
importance: 0.0     # errors come from weak users, so strong drops deserve no extra weight
scenario:
  aps: 16
study:
  _target_: unfolded_admm.evaluation.sweep.NmseSweep
  adc_bits: [1, 3]
  estimators:
    benchmark: benchmark
    unfolded: unfolded
  true_channel: unfolded
  fronthauls:
    lloyd_max:
      bits: [2]
      where: {estimator: benchmark}
    transform:
      bits: [2]
      aim: detection
      where: {estimator: [unfolded, true_channel]}
  detectors: [lmmse, ep]
  # With unlimited fronthaul the benchmark is the linear receiver.
  over: [[true_channel, transform, 2], [benchmark, lloyd_max, 2], [benchmark, lmmse]]
  figures:
    network: {x: adc_bits, y: ber}
