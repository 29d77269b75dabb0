# @package _global_
# The NR cell in many conditions, with the bit errors over those of a receiver with perfect CSI.
defaults:
  - override /scenario: nr_cell
  - override /channel: multipath

scenario:
  speed_kmh: 0.0            # unless a case names a speed
drops: 32
block_drops: 4
study:
  _target_: unfolded_admm.evaluation.sweep.NmseSweep
  estimators:
    lmmse: lmmse
    ep: ep
    unfolded: unfolded
  true_channel: unfolded
  # The SNR is 10 dB plus snr_shift_db, so the scenario's is 15 dB.
  cases:
    still: {label: "16-QAM, 3 bits: still"}
    fast: {label: "16-QAM, 3 bits: 120 km/h", speed_kmh: 120.0}
    fastest: {label: "16-QAM, 3 bits: 250 km/h", speed_kmh: 250.0}
    interfered: {label: "16-QAM, 3 bits: two interferers", interferers: 2}
    qpsk_still:
      label: "QPSK, 2 bits: still"
      <<: &qpsk
        constellation: qpsk
        adc_bits: [2]
        snr_shift_db: 0.0
    qpsk_fast: {label: "QPSK, 2 bits: 120 km/h", speed_kmh: 120.0, <<: *qpsk}
    qpsk_fastest: {label: "QPSK, 2 bits: 250 km/h", speed_kmh: 250.0, <<: *qpsk}
    qpsk_interfered: {label: "QPSK, 2 bits: two interferers", interferers: 2, <<: *qpsk}
    split_band:
      label: "16-QAM, 2 bits: others on half the band"
      adc_bits: [2]
      snr_shift_db: 10.0
      <<: &split
        users: 2
        interferers: 2
        interferer_bins: other
    qpsk_split_band:
      label: "QPSK, 1 bit: others on half the band"
      constellation: qpsk
      adc_bits: [1]
      snr_shift_db: 0.0
      <<: *split
    qpsk_spread:
      label: "DFT-spread QPSK, 1 bit: still"
      <<: &qpsk_spread
        constellation: qpsk
        adc_bits: [1]
        snr_shift_db: 0.0
        dft_spread: true
        dft_spread_known: true
    qpsk_spread_fast: {label: "DFT-spread QPSK, 1 bit: 120 km/h", speed_kmh: 120.0, <<: *qpsk_spread}
    spread:
      label: "DFT-spread 16-QAM, 2 bits: still"
      <<: &spread
        adc_bits: [2]
        dft_spread: true
        dft_spread_known: true
    spread_fast: {label: "DFT-spread 16-QAM, 2 bits: 120 km/h", speed_kmh: 120.0, <<: *spread}
    loud_neighbour:
      label: "16-QAM, 6 bits: a neighbour at +25 dB"
      adc_bits: [6]           # fewer would bury the users in the neighbour's distortion
      interferers: 1
      interferer_power_db: 25.0
      speed_kmh: 120.0
    long_echoes:
      label: "64-QAM, 5 bits: long echoes"
      constellation: 64qam
      adc_bits: [5]
      snr_shift_db: 12.0
      speed_kmh: 120.0
      channel:
        _target_: unfolded_admm.simulation.channels.Multipath
        paths: 24
        mean_excess_delay: 10.0
        last_delay: 34.0
        decay: 20.0
    third_of_band:
      label: "16-QAM, 3 bits: a third of the band"
      band_share: 0.333
      speed_kmh: 120.0
  baselines: [lmmse, true_channel]
  over: [[true_channel]]
  figures:
    cell_nmse: {x: case}
    cell_ber: {x: case, y: ber}
    cell_ratio: {x: case, y: over_true_channel, where: {estimator: [lmmse, ep, unfolded]}}
