# @package _global_
# The calibration of the LLRs. Give it init=PATH.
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
