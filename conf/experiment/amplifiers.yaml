# @package _global_
# What cancelling the distortion of the users' amplifiers gains, by their back-off.
# At 14 dB they are as good as linear, which is the reference.
defaults:
  - override /scenario: narrow_cell
  - override /channel: multipath

drops: 40
block_drops: 4
scenario:
  amplifier_kind: handset
channel:
  last_delay: 15.0
study:
  _target_: unfolded_admm.evaluation.sweep.NmseSweep
  estimators:
    lmmse: lmmse
    no_amplifiers:
      _target_: unfolded_admm.evaluation.ablation.without_amplifiers
      source: ${checkpoint}
      compiled: ${compiled}
    ep: ep
    unfolded: unfolded
  vary:
    amplifier_backoff_db: [0, 2, 4, 6, 8, 10, 14]
  baselines: [no_amplifiers]
  figures:
    amplifiers_ber: {x: amplifier_backoff_db, y: ber}
    amplifiers_nmse: {x: amplifier_backoff_db}
