# @package _global_
# The training of the shipped weights, from an untrained model:
# python train.py recipe=shipped output_dir=shipped
# Each stage holds the keys of one training, and starts from the model of the stage before it.
stages:
  observations:
    recipe: observations
  guard:
    recipe: guard
  slots:   # most of them pass only the first layers
    recipe: corners
    link: {name: tracked, schedule: sparse}
    steps: 1000
    lr: 0.02
    validate_every: 500
    slots.full_depth_every: 4
    slots.earlier_layers_weight: 2.0
  deep_slots:
    recipe: corners
    seed: 3
    steps: 440
    lr: 0.006
    validate_every: 440
    slots.full_depth_every: 1
    slots.earlier_layers_weight: 0.6
  interferers:   # a mix with more of them
    recipe: corners
    seed: 4
    steps: 480
    validate_every: 480
    slots.depth: 10
    slots.full_depth_every: 6
    slots.mix.cell.weight: 0.5
    slots.mix.cell.scenario.interferers.weights: [1, 2, 1]
    slots.mix.narrow_cell.weight: 0.8
    slots.mix.narrow_cell.scenario.interferers.weights: [1, 2, 1]
  amplifiers:
    recipe: amplifiers
  llrs:
    recipe: llrs
