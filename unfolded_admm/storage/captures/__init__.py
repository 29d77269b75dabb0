"""Captures: the arguments of `Observation` in a file, as people really save them."""
