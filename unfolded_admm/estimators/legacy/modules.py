"""The paths that modules had in earlier releases, under which they still import."""

import sys
from importlib import import_module

_PACKAGE = "unfolded_admm.estimators"
_MOVED = {
    "registry": "base",
    "problem": "inputs.problem",
    "slots": "inputs.slots",
    "chunks": "runtime.chunks",
    "stopping": "runtime.stopping",
    "ops": "runtime.ops",
    "diagnosis": "diagnostics.causes",
    "misfit": "diagnostics.misfit",
    "learning.coverage": "diagnostics.coverage",
}


def keep_old_paths() -> None:
    for old, new in _MOVED.items():
        parent, _, name = f"{_PACKAGE}.{old}".rpartition(".")
        module = sys.modules[f"{parent}.{name}"] = import_module(f"{_PACKAGE}.{new}")
        setattr(sys.modules[parent], name, module)
