_target_: unfolded_admm.UnfoldedADMM
layers: 20
hidden: 16     # width of the networks that adapt each layer to the drop and the user
without: []    # for ablations: conditioning, per_user, noisy_cell, momentum, output
