# @package _global_
# What an offset, drifting phases and an unknown noise power cost together, on the same drops.
defaults:
  - /scenario@study.cases.nr.scenario: nr_slot
  - /channel@study.cases.nr.channel: multipath
  - override /scenario: paper_slot

drops: 120
block_drops: 10
importance: 0.8
study:
  _target_: unfolded_admm.evaluation.sweep.NmseSweep
  estimators:
    unfolded: unfolded
  adc_bits: [1, 2]
  # The input power matters at 1 bit alone, where signs hide it.
  cases:
    paper: {label: Paper slot, input_power_known: true}
    paper_untold:
      label: Paper slot, untold
      <<: &untold
        input_power_known: true
        noise_power_known: false
        frequency_offset: 0.2
        phase_drift_deg: 20.0
    nr: {label: NR slot, share: 0.4, input_power_known: true}
    nr_untold:
      label: NR slot, untold
      scenario: ${..nr.scenario}
      channel: ${..nr.channel}
      share: 0.4
      <<: *untold
  figures:
    slots_untold: {x: case}
