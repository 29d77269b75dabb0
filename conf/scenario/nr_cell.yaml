# The NR slot in a cell, for channel=multipath: users move, and the receiver learns the noise.
defaults:
  - nr_slot
  - _self_

pilot_positions: [2, 11]          # the third and the twelfth symbol
constellation: 16qam
adc_bits: 3
snr_shift_db: 5.0                 # on top of channel.snr_db, whose default is 10: 15 dB in all
speed_kmh: 120.0
noise_power_known: false
