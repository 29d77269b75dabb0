# @package _global_
# What learning a cheap radio gains. A drop is one radio.
defaults:
  - override /scenario: narrow_cell
  - override /channel: multipath

drops: 6
block_drops: 1
channel:
  last_delay: 15.0
study:
  _target_: unfolded_admm.evaluation.radios.RadioStudy
  qualities:
    ideal: {}
    mild: {radio: mild}
    between: {radio_saturation_db: 8.0, radio_image_db: -30.0, radio_threshold_error: 0.2}
    cheap: {radio: cheap}
  slots: 8
  slot_counts: [2, 4, 16]
  scored_slots: 8
