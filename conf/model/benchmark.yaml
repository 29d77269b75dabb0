_target_: unfolded_admm.estimators.benchmark.Benchmark
