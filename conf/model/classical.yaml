_target_: unfolded_admm.UnfoldedADMM.classical
layers: 20
rho: 10.0
