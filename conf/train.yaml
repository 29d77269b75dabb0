defaults:
  - model: unfolded
  - data: simulator         # or files, with data.path
  - scenario: paper
  - channel: saleh_valenzuela
  - slots: default
  - trainer: default
  - _self_
  - recipe: null            # a whole training from conf/recipe
  - experiment: null
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

output_dir: outputs/train/${now:%Y-%m-%d_%H-%M-%S}   # name an earlier one to resume it
seed: 0
init: null                   # unfolded, a model file or a checkpoint to start from
learn: null                  # radio, amplifiers or llrs: that part alone; null: all weights
stages: null                 # several trainings in a row; see recipe/shipped.yaml
guard: null                  # true or false: in place of that of the model or of init
amplifiers: null             # likewise, whether the users' amplifiers' distortion is cancelled
channel_estimator: null      # likewise, the name of a ChannelEstimator for slots
likelihood: null             # and of each part: a name, or {name: mine, ARGUMENT: VALUE}
prior: null
link: null
compiled: true               # validate with the Numba kernels
imports: []                  # modules that define the class in init, or a part

# Any scenario field may be a list, {values, weights} or {low, high}; each sub-batch draws from it.
scenario:
  adc_bits: [1, 2, 3, 4, 5, 6]
  constellation: [qpsk, 16qam]
mix: null                    # weighted variants of scenario and channel; see recipe/observations.yaml
importance: 1.0              # tilt of the draws towards strong drops; 0 is plain sampling

loss: nmse                   # or bits, samples, or MODULE.FUNCTION of your own
steps: 200
batch: 16                    # drops a step and process at the paper's size; fewer of larger ones
sub_batches: 1               # scenarios that a step's drops are split among
lr: 0.012                    # Adam's, at the peak of the one-cycle schedule
warmup: 0.15                 # share of the steps before that peak
gradient_clip: 0.05          # largest gradient norm
earlier_layers_weight: 1.0   # in the loss, of all earlier layers together; the last layer's is 1
per_drop_weight: 0.5         # in the loss, of the mean over drops; the rest goes to the NMSE

validation_batches: 24       # fixed, each of one scenario and the size of batch
validate_every: 100          # steps
checkpoint_every: 20         # steps

hydra:
  help:
    app_name: unfolded-admm train
  run:
    dir: ${expanduser:${output_dir}}
  sweep:
    dir: ${expanduser:${output_dir}}
  output_subdir: null        # training writes config.yaml itself, and never over an earlier run's
