"""5G NR's channel code and uplink around the receiver. This package needs Sionna."""

from importlib import import_module
from importlib.util import find_spec

import torch

if find_spec("sionna") is None:
    raise ImportError(
        "unfolded_admm.nr needs Sionna. Install it with: pip install 'sionna-no-rt>=2.2,<3'"
    )

# Importing Sionna reseeds torch's global generators.
with torch.random.fork_rng(devices=range(torch.cuda.device_count())):
    import_module("sionna.phy")

from unfolded_admm.nr.ldpc import LDPC
from unfolded_admm.nr.pusch import PUSCHReceiver

__all__ = ["LDPC", "PUSCHReceiver"]
