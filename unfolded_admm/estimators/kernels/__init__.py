"""The operations of `ops.Operations` in Numba. `blocks/` has their equations."""
