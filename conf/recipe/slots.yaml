# @package _global_
# The second stage of the shipped weights' training. Give it init=PATH, the model of
# recipe=observations: python train.py recipe=slots
init: unfolded
guard: true
steps: 800
lr: 0.012
earlier_layers_weight: 0.03
validate_every: 200
slots:
  only: true
  every: 2
  validation_batches: 36
