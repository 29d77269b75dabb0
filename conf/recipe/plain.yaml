# @package _global_
# The training of the shipped plain unfolding: python train.py recipe=plain
defaults:
  - override /model: unfolded_plain

steps: 1600
lr: 0.03
per_drop_weight: 0.0
earlier_layers_weight: 0.0
validate_every: 400

mix:
  paper:
    scenario:
      adc_bits: {values: [1, 2, 3, 4, 5, 6], weights: [6, 6, 6, 6, 1, 1]}
      constellation: {values: [qpsk, 16qam], weights: [9, 1]}
