import os

# The tests run in two processes, so each takes one thread. Commands that they start inherit it.
os.environ["OMP_NUM_THREADS"] = "1"
