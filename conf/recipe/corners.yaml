# @package _global_
# The parameters for slots, on a mix with a cell's corners. Give it init=PATH.
defaults:
  - override /slots: corners

init: unfolded
seed: 2
steps: 400
lr: 0.008
validate_every: 400
slots:
  only: true
  validation_batches: 30
  full_depth_every: 2
  earlier_layers_weight: 1.0
