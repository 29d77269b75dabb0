# @package _global_
# The stage of the shipped weights' training that gives each layer's damping of the amplifiers'
# distortion. Give it init=PATH, the model of recipe=cell_deep.
defaults:
  - override /slots: handsets

init: unfolded
amplifiers: true
learn: amplifiers
loss: bits
steps: 160
lr: 0.08
gradient_clip: 1.0
validate_every: 80
