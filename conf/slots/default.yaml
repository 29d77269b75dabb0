# The slots that training draws beside its observations. slots=none leaves them out.
every: 1                     # steps
batch: 20                    # as the top-level batch, but at least one slot
importance: 0.8
validation_batches: 20
only: false                  # true: slots in every step, and the values for observations stay
depth: 8                     # the layers that most slots pass
full_depth_every: 4          # of the slots, every this many pass all layers
earlier_layers_weight: 2.0   # in place of the top-level one, so that every depth is good

# Each part changes fields of scenario/paper_slot.yaml and of channel/saleh_valenzuela.yaml.
mix:
  paper_slot:
    weight: 0.17
    scenario:
      symbols: {values: [1, {low: 2, high: 13}, 14], weights: [2, 1, 6]}
      constellation: {values: [qpsk, 16qam], weights: [5, 1]}
      adc_bits: {values: [1, 2, 3, 4], weights: [6, 2, 1, 1]}
      frequency_offset: [0.0, 0.25]
      phase_drift_deg: [0.0, 20.0]
      noise_power_known: {values: [true, false], weights: [4, 1]}
      channel_known: {values: [true, false], weights: [1, 9]}
      input_power_known: {values: [true, false], weights: [1, 4]}
  cell:
    weight: 0.25
    scenario: &cell
      users: 4
      antennas: 8
      array_rows: 1
      spacing_hz: 30000.0
      dft_size: 512
      data_subcarriers: 300
      data_layout: adjacent
      pilot_subcarriers: 0
      prefix: 36
      pilot_positions: "2 11"
      speed_kmh: {values: [0.0, 120.0, {low: 0.0, high: 300.0}], weights: [1, 1, 1]}
      interferers: {values: [0, 1, 2], weights: [4, 1, 1]}
      constellation: [qpsk, 16qam]
      adc_bits: {values: [1, 2, 3], weights: [2, 3, 3]}
      noise_power_known: false
    channel:
      _target_: unfolded_admm.simulation.channels.Multipath
      snr_db: {low: 8.0, high: 17.0}
  narrow_cell:   # a quarter of the cost, and more variety. Some fill the whole grid.
    weight: 0.3
    scenario:
      <<: *cell
      users: {values: [1, 2, 4], weights: [1, 2, 4]}
      antennas: {values: [2, 4, 8], weights: [1, 3, 4]}
      dft_size: 128
      data_subcarriers: {values: [72, 128], weights: [3, 1]}
      prefix: 9
      interferer_power_db: {low: -10.0, high: 10.0}
      interferer_bins: {values: [same, other], weights: [3, 1]}
      constellation: {values: [qpsk, 16qam, 64qam], weights: [4, 4, 1]}
      adc_bits: {values: [1, 2, 3, 4, 8], weights: [3, 3, 3, 2, 1]}
      frequency_offset: [0.0, 0.25]
      calibration_error_deg: [0.0, 180.0]
      noise_power_known: {values: [true, false], weights: [1, 3]}
      channel_known: {values: [true, false], weights: [1, 9]}
    channel:
      _target_: unfolded_admm.simulation.channels.Multipath
      snr_db: {low: 2.0, high: 25.0}
      first_delay: 0.5
      mean_excess_delay: [0.75, 2.0]
      decay: [1.0, 3.0]
      last_delay: 8.0
  nr_slot:
    weight: 0.05
    scenario:
      users: 4
      antennas: 8
      array_rows: 1
      dft_size: 512
      data_subcarriers: 300
      data_layout: adjacent
      pilot_subcarriers: 0
      prefix: 36
      pilot_symbols: 1
      first_pilot_symbol: 2
      symbols: {values: [{low: 5, high: 13}, 14], weights: [1, 2]}
      constellation: {values: [qpsk, 16qam], weights: [3, 1]}
      adc_bits: {values: [1, 2, 3, 4], weights: [4, 4, 3, 1]}
      frequency_offset: [0.0, 0.25]
      phase_drift_deg: [0.0, 20.0]
      noise_power_known: {values: [true, false], weights: [3, 1]}
      channel_known: {values: [true, false], weights: [1, 9]}
      input_power_known: {values: [true, false], weights: [1, 3]}
    channel:
      _target_: unfolded_admm.simulation.channels.Multipath
      snr_db: {low: 6.0, high: 17.0}
  small_slot:   # short DFTs, any array, and what real radios do
    weight: 0.23
    scenario:
      users: {values: [1, 2, 3, 4], weights: [4, 4, 1, 1]}
      antennas: {values: [1, 2, 4, 8, 16], weights: [3, 3, 3, 3, 1]}
      array_rows: [null, 1]
      dft_size: [64, 128]
      data_layout: adjacent
      data_fraction: {low: 0.6, high: 0.85}
      pilot_subcarriers: [0, 4]
      prefix: 16
      pilot_symbols: 2
      symbols: {low: 6, high: 24}
      constellation:
        values: [bpsk, qpsk, 8psk, 16psk, 16qam, 64qam, 256qam]
        weights: [1, 6, 1, 1, 6, 2, 1]
      adc_bits: {values: [1, 2, 3, 4, 6, 8], weights: [4, 4, 3, 3, 1, 1]}
      adc_kind: [lloyd_max, uniform]
      frequency_offset: 0.25
      phase_drift_deg: [0.0, 40.0]
      phase_noise_deg: [0.0, {low: 0.0, high: 3.0}]
      noise_power_known: {values: [true, false], weights: [1, 3]}
      channel_known: {values: [true, false], weights: [1, 9]}
      input_power_known: {values: [true, false], weights: [1, 3]}
      sent_constellation: {values: [null, 64qam], weights: [19, 1]}
      dft_spread: {values: [false, true], weights: [29, 1]}
      empty_share: {values: [0.0, {low: 0.0, high: 0.7}], weights: [19, 1]}
      power_error_db: {values: [0.0, {low: 0.0, high: 6.0}], weights: [7, 1]}
      amplifier_backoff_db: [null, {low: 0.0, high: 10.0}]
      channel_change: {values: [0.0, {low: 0.0, high: 0.1}], weights: [7, 1]}
      late_echo_share: {values: [0.0, {low: 0.0, high: 0.2}], weights: [9, 1]}
      clock_offset_ppm: [0.0, {low: 0.0, high: 60.0}]
      iq_image_db: {values: [null, {low: -40.0, high: -15.0}], weights: [2, 1]}
      dc_db: [null, {low: -35.0, high: -10.0}]
      gain_spread_db: [0.0, 4.0]
      noise_spread_db: [0.0, 3.0]
      own_gain_controls: [true, false]
      overload_share: {values: [0.0, 0.002], weights: [9, 1]}
    channel:
      _target_: unfolded_admm.simulation.channels.Multipath
      snr_db: {low: 3.0, high: 30.0}
      paths: [2, 6, 20, 60]
      mean_excess_delay: [0.5, 1.5, 3.0]
      last_delay: 14.0
      azimuth_spread_deg: [10.0, 40.0, 180.0]
