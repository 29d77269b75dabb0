# @package _global_
# Observations with the guard on, and with wrongly described signals. Give it init=PATH.
defaults:
  - observations

init: unfolded
guard: true
seed: 1
steps: 800
lr: 0.003
validate_every: 400

mix:
  wrong:
    weight: 0.2
    scenario:
      users: {values: [1, 2, {low: 3, high: 8}], weights: [2, 2, 3]}
      antennas: [1, 2, 4, 8]
      dft_size: [64, 128, 256]
      data_layout: adjacent
      data_fraction: {low: 0.25, high: 0.8}
      pilot_subcarriers: [0, 4]
      symbols: 3
      prefix: 8
      constellation: {values: [bpsk, qpsk, 8psk, 16qam, 64qam], weights: [1, 4, 1, 2, 1]}
      adc_bits: [1, 2, 3, 4]
      sent_constellation: {values: [null, 16qam, 8psk], weights: [12, 1, 1]}
      dft_spread: {values: [false, true], weights: [9, 1]}
      empty_share: {values: [0.0, {low: 0.0, high: 0.9}], weights: [7, 1]}
      power_error_db: {values: [0.0, 6.0], weights: [4, 1]}
      amplifier_backoff_db: {values: [null, {low: 0.0, high: 8.0}], weights: [4, 1]}
      amplifier_smoothness: [2.0, 100.0]
      phase_noise_deg: {values: [0.0, {low: 0.0, high: 40.0}], weights: [7, 1]}
      channel_change: {values: [0.0, {low: 0.0, high: 0.3}], weights: [7, 1]}
      late_echo_share: {values: [0.0, {low: 0.0, high: 0.5}], weights: [7, 1]}
      clock_offset_ppm: {values: [0.0, 1000.0], weights: [7, 1]}
      frequency_offset: {values: [0.0, 0.06], weights: [7, 1]}
      iq_image_db: {values: [null, {low: -30.0, high: -15.0}], weights: [4, 1]}
    channel:
      _target_: unfolded_admm.simulation.channels.Multipath
      snr_db: {low: 0.0, high: 30.0}
      first_delay: 1.0
      mean_excess_delay: 1.5
      last_delay: 7.0
