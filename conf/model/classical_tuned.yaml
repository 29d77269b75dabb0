_target_: unfolded_admm.UnfoldedADMM.classical_tuned
layers: 20
