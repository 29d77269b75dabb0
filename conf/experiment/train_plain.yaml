# @package _global_
# The training of the shipped plain unfolding: python train.py experiment=train_plain
defaults:
  - override /model: unfolded_plain

steps: 2000
lr: 0.03
validate_every: 500

mix:
  paper:
    scenario:
      adc_bits: {values: [1, 2, 3, 4, 5, 6], weights: [5, 5, 4, 4, 1, 1]}
      constellation: {values: [qpsk, 16qam], weights: [3, 1]}
