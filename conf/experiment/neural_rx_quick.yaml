# @package _global_
# A first look at experiment=neural_rx: four receivers on 20 blocks, so each is off by up to 1 dB.
defaults:
  - neural_rx

drops: 10
study:
  only: [ls, peer_loop, ours, ours_loop]
  # So few blocks show only high error rates.
  receivers:
    ls: {ebno_db: [2, 3, 4, 5]}
    peer_loop: {ebno_db: [-1.5, -0.5, 0.5, 1.5]}
    ours: {ebno_db: [-0.5, 0.5, 1.5, 2.5]}
    ours_loop: {ebno_db: [-1.5, -0.5, 0.5, 1.5]}
