# @package _global_
# Another name for recipe=observations, for train.py. All other experiments are evaluations.
defaults:
  - override /recipe: observations
