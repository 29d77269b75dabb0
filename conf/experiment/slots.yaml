# @package _global_
# A receiver that is told no channel: NMSE and bit errors beside the peers and the true channel.
defaults:
  - /scenario@study.cases.nr.scenario: nr_slot
  - /channel@study.cases.nr.channel: multipath
  - override /scenario: paper_slot

drops: 240
block_drops: 10
importance: 0.8
study:
  _target_: unfolded_admm.evaluation.sweep.NmseSweep
  estimators:
    lmmse: lmmse
    classical: classical
    ep: ep
    unfolded: unfolded
  true_channel: unfolded
  adc_bits: [1, 2, 3, 4]
  cases:
    paper: {label: Paper slot}
    one_symbol: {label: One symbol of the paper slot, symbols: 1}
    nr: {label: NR slot at 10 dB, share: 0.2, adc_bits: [1, 2, 3]}
    nr_16qam:
      label: NR slot at 15 dB
      scenario: ${..nr.scenario}
      channel: ${..nr.channel}
      constellation: 16qam
      snr_shift_db: 5.0
      share: 0.2
      adc_bits: [2, 3, 4]
  baselines: [ep, true_channel]
  figures:
    slots_nmse: {x: adc_bits}
    slots_ber: {x: adc_bits, y: ber}
