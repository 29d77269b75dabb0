# The NR cell on 12 PRBs with slow users, in which the hardware is studied. For channel=multipath.
defaults:
  - nr_cell
  - _self_

dft_size: 256
data_subcarriers: 144
prefix: 18
speed_kmh: 30.0
constellation: 64qam
adc_bits: 4
snr_shift_db: 15.0                # 25 dB in all
