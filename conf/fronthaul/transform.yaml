# Bits go to the channel's eigenmodes, and reliable users go as symbols.
_target_: unfolded_admm.fronthaul.codec
name: transform
bits: 2          # the mean per real dimension, up to 8; fractions are allowed
aim: nmse        # or detection
symbols: true    # false: transform coding alone
