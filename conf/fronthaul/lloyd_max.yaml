# The paper's scheme: one scalar quantiser for a whole block.
_target_: unfolded_admm.fronthaul.codec
name: lloyd_max
bits: 2          # per real dimension, 1 to 8
fitted: false    # true: a codebook for each block, paid for within the rate
