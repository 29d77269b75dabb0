_target_: unfolded_admm.estimators.PlainUnfolding
layers: 20
