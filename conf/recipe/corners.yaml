# @package _global_
# The stage of the shipped weights' training in which the layers meet a cell's corners.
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
