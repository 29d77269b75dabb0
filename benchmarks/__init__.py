"""Measurements. Those in this package run with `python -m`; BLAS gets one thread."""

import os

os.environ["OMP_NUM_THREADS"] = "1"
