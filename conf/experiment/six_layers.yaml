# @package _global_
# What learning buys in the NR cell: the NMSE after each layer, beside an ep tuned for six.
defaults:
  - override /scenario: nr_cell
  - override /channel: multipath

drops: 24
block_drops: 4
study:
  _target_: unfolded_admm.evaluation.sweep.NmseSweep
  estimators:
    ep: ep
    ep_for_six:   # from python -m benchmarks.tune_slots --layers 6
      _target_: unfolded_admm.estimators.ExpectationPropagation
      iterations: 6
      on_slots:
        signal_step: 5.0
        symbol_step: 256.0
        heat: 0.5
        softness: 1.0
        cooling: 0.805
        output_odds: 11.2
        channel_step: 1.32
        profile_step: 1.4
    unfolded: unfolded
  cases:
    one_bit:
      label: "Still, QPSK"
      adc_bits: [1]
      speed_kmh: 0.0
      <<: &qpsk
        constellation: qpsk
        snr_shift_db: 0.0
    two_bits: {label: "120 km/h, QPSK", adc_bits: [2], <<: *qpsk}
    three_bits: {label: "120 km/h, 16-QAM"}
  baselines: [ep, ep_for_six]
  trace: {}
  figures:
    six_layers: {x: layer}
