# @package _global_
# What each learned part is worth. docs/evaluation.md says how to train the models.
drops: 300
study:
  _target_: unfolded_admm.evaluation.sweep.NmseSweep
  estimators:
    _target_: unfolded_admm.evaluation.ablation.models_in
    directory: outputs/ablation
  constellations: [qpsk, 16qam]
  adc_bits: [1, 2, 3, 4]
  baselines: [full]
  figures:
    ablation: {x: adc_bits, above: full}
