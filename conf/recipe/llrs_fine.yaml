# @package _global_
# The last stage of the shipped weights' training. It settles what recipe=llrs has learned, with
# more usual slots and more weak users.
defaults:
  - llrs

seed: 4
steps: 640
lr: 0.01
gradient_clip: 0.3
validate_every: 640
slots:
  importance: 0.3
  full_depth_every: 2
  mix:
    paper_slot:
      weight: 0.3
    corner:
      weight: 1.3
