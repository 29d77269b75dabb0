# 3GPP TR 38.901 urban microcell (street canyon), drawn by Sionna at the scenario's positions.
# Line of sight, path loss and shadowing are the standard's, not the scenario's.
_target_: unfolded_admm.simulation.sionna_umi.SionnaUMi
carrier_hz: 7.5e9
indoor_probability: 0.0      # of each user; indoors adds the low-loss building penetration
max_delay_s: 3.0e-6          # later paths are cut off
