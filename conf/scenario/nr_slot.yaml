# A slot like 5G NR's, for channel=multipath: the third symbol is all pilots.
defaults:
  - paper_slot
  - _self_

users: 4
antennas: 8
array_rows: 1
spacing_hz: 30000.0
dft_size: 512
data_subcarriers: 300
data_layout: adjacent
pilot_subcarriers: 0
prefix: 36
pilot_symbols: 1
first_pilot_symbol: 2
