"""Measurements. Those in this package run with `python -m`; BLAS gets one thread."""

import os

os.environ["OMP_NUM_THREADS"] = "1"
os.environ.setdefault("KINETO_LOG_LEVEL", "6")  # keeps the profiler from printing
