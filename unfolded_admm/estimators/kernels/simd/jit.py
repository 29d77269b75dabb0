"""How kernels are compiled, kept on disk and called."""

import hashlib
import inspect
import threading
from collections.abc import Callable
from contextlib import suppress
from functools import cache, wraps
from pathlib import Path
from typing import Any

import numba
import numba.extending
from numba.core.caching import FunctionCache

# Numba notices an edit to a kernel's own file, but not one to the functions and constants it uses.
_FOLDERS = [Path(__file__).parents[2] / name for name in ("blocks", "kernels", "learning")]
_SOURCES = sorted(path for folder in _FOLDERS for path in folder.rglob("*.py"))
_DIGEST = hashlib.sha256(b"".join(path.read_bytes() for path in _SOURCES)).hexdigest()[:8]
_OPTIONS: dict[str, Any] = {"error_model": "numpy", "no_cfunc_wrapper": True}
_COMPILING = threading.Lock()

# Builds LLVM's code by hand. Callers leave out the first argument, which Numba's stubs do not know.
intrinsic: Any = numba.extending.intrinsic


def cached(compiler: Any, function: Callable[..., Any], signature: Any, **options: Any) -> Any:
    """The code is kept beside the package, or else in the user's cache."""
    function.__qualname__ = f"{function.__name__}_{_DIGEST}"
    for flush in False, True:
        # A damaged file can raise anything, and so can a place that cannot be written.
        with suppress(Exception):
            if flush:
                FunctionCache(function).flush()
            return compiler(signature, cache=True, **options)(function)
    return compiler(signature, **options)(function)


def kernel(function: Callable[..., Any]) -> Any:
    """Called from Python, with the types that its annotations name. It compiles at its first call.

    It raises a BufferError for tensors that it cannot take, even once they are rearranged.
    """
    annotations = [p.annotation for p in inspect.signature(function).parameters.values()]
    plain = {int: numba.int64, float: numba.float64, bool: numba.boolean}
    kinds = tuple(plain.get(a) or a.__metadata__[0] for a in annotations)

    @cache
    def compiled() -> Any:
        with _COMPILING:  # a second thread then finds the code on disk
            return cached(numba.njit, function, [kinds], nogil=True, **_OPTIONS).get_overload(kinds)

    @wraps(function)
    def call(*arguments: Any) -> Any:
        try:
            return compiled()(*arguments)
        except BufferError:
            pairs = zip(kinds, arguments, strict=True)
            return compiled()(*(k.arranged(a) if hasattr(k, "arranged") else a for k, a in pairs))

    return call


def inlined(function: Callable[..., Any]) -> Any:
    """Called from kernels."""
    options: dict[str, Any] = _OPTIONS | {"forceinline": True, "no_cpython_wrapper": True}
    return numba.njit(function, **options)
