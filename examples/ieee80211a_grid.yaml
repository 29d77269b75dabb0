# A frame on the 802.11a grid, for: unfolded-admm estimate STREAM --frame THIS_FILE
# Each of two users in turn sends the two long training symbols. Then both send 46 symbols of data
# with the same four pilots. RENEW's rx_mimo_data_08_02.mat has this frame.
format_version: 1
dft_size: 64
prefix: 16
users: 2
constellation: qpsk

patterns:
  training:
    bins: -26..-1 1..26
    values: >
      1 1 -1 -1 1 1 -1 1 -1 1 1 1 1 1 1 -1 -1 1 1 -1 1 -1 1 1 1 1
      1 -1 -1 1 1 -1 1 -1 1 -1 -1 -1 -1 -1 1 1 -1 -1 1 -1 1 -1 1 1 1 1
  tracking:
    bins: 7 21 -21 -7
    values: 1 1 -1 1

symbols:
  - count: 2
    prefixes: 32 0
    pilots: [training, none]
  - count: 2
    prefixes: 32 0
    pilots: [none, training]
  - count: 46
    pilots: tracking
    data: -26..-1 1..26   # less the pilots' bins
