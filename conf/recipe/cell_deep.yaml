# @package _global_
# As recipe=cell, but every slot passes all layers. Give it init=PATH.
defaults:
  - cell

seed: 1
steps: 240
lr: 0.006
validate_every: 240
slots:
  full_depth_every: 1
  earlier_layers_weight: 0.3
