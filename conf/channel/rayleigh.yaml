_target_: unfolded_admm.simulation.channels.Rayleigh
taps: 6
