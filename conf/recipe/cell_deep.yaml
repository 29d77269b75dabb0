# @package _global_
# The stage of the shipped weights' training in which every slot passes all layers. Give it
# init=PATH, the last checkpoint of recipe=cell.
defaults:
  - cell

seed: 1
steps: 240
lr: 0.006
validate_every: 240
slots:
  full_depth_every: 1
  earlier_layers_weight: 0.3
