# @package _global_
# The distribution of the users' spectral efficiency, over ADC and fronthaul bits.
defaults:
  - override /scenario: paper_slot

drops: 48
block_drops: 2
importance: 0.0
scenario:
  aps: 4
  area_side_m: 250.0    # as dense as the paper's 16 access points
  constellation: 64qam
study:
  _target_: unfolded_admm.evaluation.user_rates.UserRates
  adc_bits: [1, 2, 3, 4]
  fronthaul_bits: [1, 2, 4]
  detector: lmmse       # the central unit's; or ep
  receivers:            # null drops one
    benchmark: {estimator: benchmark, codec: lloyd_max}
    classical: {estimator: classical, codec: lloyd_max}
    classical_transform: {estimator: classical, codec: transform, aim: detection}
    lmmse: {estimator: lmmse, codec: transform, aim: detection}
    unfolded: {estimator: unfolded, codec: transform, aim: detection}
