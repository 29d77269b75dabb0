# The default slots, and among them a real cell's corners: small grants, large arrays, users of
# very unequal power, a gain control that is off, and interferers that come and go.
defaults:
  - default

mix:
  corner:
    weight: 0.4
    scenario:
      users: {values: [1, 2, 3, 4], weights: [3, 3, 1, 2]}
      antennas: {values: [1, 2, 4, 8, 16, 64], weights: [1, 3, 4, 4, 2, 2]}
      array_rows: 1
      spacing_hz: 30000.0
      dft_size: 128
      data_subcarriers: {values: [12, 24, 36, 72], weights: [4, 2, 2, 1]}
      data_layout: adjacent
      pilot_subcarriers: 0
      prefix: 9
      pilot_positions: {values: ["2", "2 11", "2 7 11"], weights: [1, 2, 1]}
      constellation: {values: [qpsk, 16qam, 64qam], weights: [3, 2, 2]}
      adc_bits: {values: [1, 2, 3, 4, 6], weights: [4, 2, 1, 2, 1]}
      agc_error_db: {values: [0.0, {low: -10.0, high: 10.0}], weights: [3, 1]}
      frequency_offset: [0.0, 0.2]
      calibration_error_deg: 180.0
      noise_power_known: {values: [true, false], weights: [1, 5]}
      interferers: {values: [0, 1], weights: [3, 2]}
      interferer_power_db: {low: -5.0, high: 15.0}
      burst_symbols: {low: 1, high: 3}
      first_burst_symbol: {low: 0, high: 13}
    channel:
      _target_: unfolded_admm.simulation.channels.Multipath
      snr_db: [{low: 5.0, high: 25.0}, {low: 5.0, high: 45.0}]
      snr_spread_db: [2.0, 10.0]
      paths: [12, 40]
      first_delay: 0.5
      mean_excess_delay: [0.75, 2.0]
      last_delay: 8.0
      azimuth_spread_deg: [40.0, 180.0]
