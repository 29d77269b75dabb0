# @package _global_
# The last stage of the shipped weights' training, which calibrates the LLRs.
defaults:
  - override /slots: corners

init: unfolded
learn: llrs
steps: 2200   # slots, each of which is received once
lr: 0.03
slots:
  importance: 0.4
  mix:
    corner:
      weight: 2.0
