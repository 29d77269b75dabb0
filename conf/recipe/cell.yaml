# @package _global_
# The stage of the shipped weights' training that gives their values for slots. Give it
# init=PATH, the model of recipe=guard.
init: unfolded
steps: 600
lr: 0.02
validate_every: 150
slots:
  only: true
  every: 1
  validation_batches: 24
