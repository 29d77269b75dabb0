# @package _global_
# The parameters for slots, on the default mix. Give it init=PATH.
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
