# One slot of a 100 MHz 5G NR carrier, filled with data. Everything else is the paper's.
defaults:
  - paper
  - _self_

spacing_hz: 30000.0
dft_size: 4096                    # 122.88 MHz of sampling rate
data_subcarriers: 3276            # 273 resource blocks of 12
data_layout: adjacent
pilot_subcarriers: 0
symbols: 14                       # on one channel
