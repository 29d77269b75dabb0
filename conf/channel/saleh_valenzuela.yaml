_target_: unfolded_admm.simulation.channels.SalehValenzuela
taps: 6
clusters: 5
cluster_decay_taps: 2.0
ray_decay_taps: 2.0
azimuth_spread_deg: 40.0     # clusters lie within ± this of the line to the user
elevation_spread_deg: 10.0
