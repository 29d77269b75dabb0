"""How kernels are compiled, and kept on disk."""

import hashlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba
import numba.extending

# Numba notices an edit to a kernel's own file, but not one to the functions and constants it uses.
_ROOT = Path(__file__).parents[1]
_SOURCES = [
    p for part in ("blocks", "kernels", "learning") for p in sorted(_ROOT.glob(f"{part}/*.py"))
]
_DIGEST = hashlib.sha256(b"".join(path.read_bytes() for path in _SOURCES)).hexdigest()[:8]
_OPTIONS: dict[str, Any] = {"error_model": "numpy", "no_cfunc_wrapper": True}

# Builds LLVM's code by hand. Callers leave out the first argument, which Numba's stubs do not know.
intrinsic: Any = numba.extending.intrinsic


def kernel(function: Callable[..., Any]) -> Any:
    """Called from Python. Its code is kept beside the package, or else in the user's cache."""
    function.__qualname__ += f"_{_DIGEST}"
    try:
        return numba.njit(function, nogil=True, cache=True, **_OPTIONS)
    except RuntimeError:  # neither place can be written
        return numba.njit(function, nogil=True, **_OPTIONS)


def inlined(function: Callable[..., Any]) -> Any:
    """Called from kernels."""
    options: dict[str, Any] = _OPTIONS | {"forceinline": True, "no_cpython_wrapper": True}
    return numba.njit(function, **options)
