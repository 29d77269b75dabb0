_target_: unfolded_admm.estimators.lmmse.BussgangLMMSE
