# O-RAN block floating point.
_target_: unfolded_admm.fronthaul.codec
name: bfp
bits: 4          # of a mantissa, 2 to 16; each 12 subcarriers add a byte for the exponent
truncate: false  # true: shift the mantissas down, as srsRAN does, in place of rounding them
