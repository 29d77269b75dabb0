# @package _global_
# A first look at experiment=neural_rx: few slots, and the receivers behind fine ADCs.
defaults:
  - neural_rx

drops: 10
study:
  only: [ls, peer_loop, ours, ours_loop]
