# @package _global_
# The bits that the network of user_rates carries for each joule.
defaults:
  - user_rates

drops: 40
study:
  _target_: unfolded_admm.evaluation.energy.EnergyEfficiency
  adc_bits: [1, 2, 3, 4, 6]
  fronthaul_bits: [1, 2, 4, 6]
  counted_blocks: 1               # of block_drops drops each, whose operations are counted
  power:
    # Walden's figure of merit: the median of the 118 converters since 2015 that have a Nyquist
    # rate of 10 MHz to 1 GHz, in B. Murmann, "ADC Performance Survey 1997-2025".
    adc_fj_per_step: 22.6
    # Value set 2 in Table 5.3 of E. Björnson, J. Hoydis and L. Sanguinetti, "Massive MIMO
    # Networks: Spectral, Energy, and Hardware Efficiency", as the book's code has it.
    chain_w: 0.2                  # for each antenna
    access_point_w: 0.1           # its oscillator; the book's 5 W for a base station's site are left out
    fronthaul_nj_per_bit: 0.025
    gflop_per_joule: 750.0
    user_w: 0.1                   # a user's circuits
    amplifier_efficiency: 0.4     # of a user's amplifier
  sensitivity:                    # further values of these constants; null drops one
    adc_fj_per_step: [226, 2260, 22600, 226000, 2260000]
    chain_w: [0.002, 0.02, 2, 20]
    fronthaul_nj_per_bit: [0.25, 2.5, 25, 250]
    gflop_per_joule: [7.5, 75, 7500, 75000]
