# @package _global_
# Each layer's damping of the amplifiers' distortion. Give it init=PATH.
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
