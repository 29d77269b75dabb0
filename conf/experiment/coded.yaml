# @package _global_
# Block errors of the 5G LDPC code on a short NR slot, with no channel knowledge. It needs Sionna.
defaults:
  - override /scenario: nr_slot
  - override /channel: multipath

drops: 100
block_drops: 10
channel:
  snr_db: 0.0       # so that snr_shift_db is the SNR
scenario:
  symbols: 5
  adc_bits: 2
  constellation: 16qam
study:
  _target_: unfolded_admm.evaluation.sweep.NmseSweep
  estimators:
    lmmse: lmmse
    unfolded: unfolded
  true_channel: unfolded
  code_rate: 0.5
  with_decoder: [unfolded]
  with_prior: [lmmse, unfolded]
  vary: {snr_shift_db: [4, 8]}
  figures:
    coded: {x: snr_shift_db, y: bler}
