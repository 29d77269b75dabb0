defaults:
  - scenario: paper
  - channel: saleh_valenzuela
  - fronthaul: null       # one more codec for an NMSE sweep
  - data: null            # files, with data.path: score your own recordings, and no experiment
  - _self_
  - experiment: paper     # sets `study`, and `drops`
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

checkpoint: null          # a model file or Lightning checkpoint; null: the shipped weights
compiled: true            # take the Numba kernels
tolerance: 0.0            # stop where a layer changes the signal by less than this share
imports: []               # modules that define the classes in model files
drops: 1000
seed: 0
split: test               # tune on validation, and keep test for the figures that you report
importance: 0.7           # favour strong drops, and weight them back; 0: plain sampling
block_drops: null         # drops computed and stored at once; null: by the scenario's size

output_dir: null          # null: a new directory under outputs/evaluate
overwrite: false          # replace what output_dir holds, where the default is to resume or refuse
shards: 1
shard: null               # 0 to shards - 1: measure only that share of the blocks
threads: null             # cores to use; null: all, or one in a shard

hydra:
  help:
    app_name: unfolded-admm evaluate
  run:
    dir: .
  sweep:
    dir: multirun/${now:%Y-%m-%d_%H-%M-%S}   # the launcher's logs
    subdir: .
  output_subdir: null
