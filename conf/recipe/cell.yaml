# @package _global_
# The parameters for slots, at a higher learning rate than recipe=slots. Give it init=PATH.
init: unfolded
steps: 600
lr: 0.02
validate_every: 150
slots:
  only: true
  every: 1
  validation_batches: 24
