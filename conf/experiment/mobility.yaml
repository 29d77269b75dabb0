# @package _global_
# The NR cell by the users' speed, on the same paths, bits and noise.
defaults:
  - override /scenario: nr_cell
  - override /channel: multipath

scenario:
  speed_kmh: 0.0            # the study sweeps it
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
    speed_kmh: [0, 30, 60, 120, 180, 250, 350]
  baselines: [lmmse, true_channel]
  over: [[true_channel]]
  figures:
    mobility_nmse: {x: speed_kmh}
    mobility_ber: {x: speed_kmh, y: ber}
