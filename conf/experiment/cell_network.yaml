# @package _global_
# Bit errors of four access points in a cell, with moving users and two undeclared neighbours.
# benchmarks/cell_network.py sets them against receivers that have the samples of all antennas.
defaults:
  - override /scenario: nr_cell
  - override /channel: multipath

drops: 16
block_drops: 2
importance: 0.0
scenario:
  aps: 4
  antennas: 4
  interferers: 2
study:
  _target_: unfolded_admm.evaluation.sweep.NmseSweep
  estimators:
    lmmse: lmmse
    ep: ep
  fronthauls:
    transform:
      bits: [2, 3, 4]
      aim: detection
      where: {estimator: ep}
  detectors: [lmmse, ep]
  over: [[lmmse, lmmse]]
  figures:
    cell_network: {x: fronthaul_bits, y: ber}
