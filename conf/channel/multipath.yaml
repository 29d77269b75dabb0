# Single paths that may lie between samples. The SNR is stated, so distances do not matter.
_target_: unfolded_admm.simulation.channels.Multipath
snr_db: 10.0                 # of a user, on one used bin of one antenna
snr_spread_db: 3.0           # each user's is uniform within ± this
paths: 12
first_delay: 2.0             # in samples, as are the next three
mean_excess_delay: 3.0       # exponential
last_delay: 30.0
decay: 4.0                   # a path's power is exp(-delay / decay)
path_spread_db: 3.0          # times a log-normal factor
azimuth_spread_deg: 40.0     # paths lie within ± this of the line to the user
