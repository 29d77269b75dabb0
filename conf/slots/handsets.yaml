# Slots from handsets near their peak power. default.yaml explains the keys.
every: 1
batch: 12
importance: 0.8
validation_batches: 24
only: true
depth: 12
full_depth_every: 3
earlier_layers_weight: 0.3

mix:
  handsets:
    scenario:
      users: {values: [1, 2, 4], weights: [1, 2, 4]}
      antennas: [4, 8]
      array_rows: 1
      spacing_hz: 30000.0
      dft_size: 128
      data_subcarriers: {values: [72, 104], weights: [3, 1]}
      data_layout: adjacent
      pilot_subcarriers: 0
      prefix: 9
      pilot_positions: "2 11"
      speed_kmh: {low: 0.0, high: 120.0}
      constellation: {values: [qpsk, 16qam, 64qam], weights: [1, 2, 2]}
      adc_bits: {values: [1, 2, 3, 4], weights: [1, 2, 3, 3]}
      noise_power_known: false
      amplifier_kind: handset
      amplifier_backoff_db: {low: 0.0, high: 5.0}
    channel:
      _target_: unfolded_admm.simulation.channels.Multipath
      snr_db: {low: 10.0, high: 25.0}
      first_delay: 0.5
      mean_excess_delay: [0.75, 2.0]
      last_delay: 8.0
