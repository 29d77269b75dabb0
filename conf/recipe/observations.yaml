# @package _global_
# The parameters for known channels, from an untrained model. It is a stage of recipe=shipped.
defaults:
  - override /slots: none

guard: false
steps: 2400
lr: 0.008
earlier_layers_weight: 0.1
validation_batches: 64
validate_every: 800

mix:
  paper:
    weight: 0.3
    scenario:
      constellation: [qpsk, 16qam]
      adc_bits: {values: [1, 2, 3, 4, 5, 6], weights: [5, 5, 4, 4, 1, 1]}
  strong:   # coarse ADCs at high SNR, where a single user can lock onto wrong symbols
    weight: 0.3
    scenario:
      constellation: {values: [qpsk, 16qam, 64qam], weights: [1, 5, 1]}
      adc_bits: {values: [1, 2], weights: [5, 1]}
      snr_shift_db: {low: 0.0, high: 15.0}
  wide:
    weight: 0.4
    scenario:
      constellation:
        values: [bpsk, qpsk, 8psk, 16psk, 16qam, 64qam, 256qam]
        weights: [1, 3, 1, 1, 2, 2, 1]
      adc_bits: {values: [1, 2, 3, 4, 5, 6, 7, 8], weights: [4, 4, 3, 3, 2, 1, 1, 1]}
      adc_kind: [lloyd_max, uniform]
      antennas: {values: [1, 2, 3, 4, 6, 8, 16], weights: [3, 6, 2, 10, 2, 6, 1]}
      users: {values: [1, 2, {low: 3, high: 15}, 16], weights: [3, 2, 12, 3]}
      dft_size: [64, 128, 256, 512]
      data_layout: [even, adjacent]
      data_fraction: {values: [0.125, 0.25, {low: 0.125, high: 0.9}, 0.9], weights: [1, 4, 14, 1]}
      pilot_fraction: [0.0, {low: 0.05, high: 0.6}]   # of the bins without data
      snr_shift_db: {values: [0.0, {low: -30.0, high: 30.0}], weights: [1, 3]}
      channel_error_db: {values: [null, {low: -30.0, high: -5.0}], weights: [2, 1]}
    channel:
      _target_:
        - unfolded_admm.simulation.channels.SalehValenzuela
        - unfolded_admm.simulation.channels.Rayleigh
      taps: {low: 1, high: 24}
