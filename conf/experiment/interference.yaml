# @package _global_
# The NR cell beside two undeclared users on the same bins, by their power. All move at 120 km/h.
defaults:
  - override /scenario: nr_cell
  - override /channel: multipath

scenario:
  interferers: 2
drops: 32
block_drops: 4
study:
  _target_: unfolded_admm.evaluation.sweep.NmseSweep
  estimators:
    lmmse: lmmse
    ep: ep
    unfolded: unfolded
  true_channel: unfolded
  vary:
    interferer_power_db: [-30, -20, -15, -10, -5, 0, 5, 10]
  baselines: [lmmse, true_channel]
  over: [[true_channel]]
  figures:
    interference_nmse: {x: interferer_power_db}
    interference_ber: {x: interferer_power_db, y: ber}
