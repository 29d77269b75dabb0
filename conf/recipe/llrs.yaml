# @package _global_
# The stage of the shipped weights' training that calibrates the LLRs.
defaults:
  - override /slots: corners

init: unfolded
learn: llrs
loss: bits
seed: 3
steps: 900
lr: 0.03
gradient_clip: 0.1
validate_every: 450
slots:
  batch: 12
  validation_batches: 30
  depth: 12
  full_depth_every: 3
  earlier_layers_weight: 12.0
  mix:
    corner:
      weight: 2.5
