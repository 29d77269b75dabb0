"""Count the real floating-point operations of PyTorch code while it runs."""

import math
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode

from unfolded_admm.estimators.runtime.threads import torch_threads

# A complex multiplication and addition are eight real operations, where real ones are two.
_COMPLEX_FACTOR = 4
_MULTIPLICATIONS = {"mul", "div", "addcmul", "addcdiv"}
_NO_ARITHMETIC = {"clone", "conj_physical", "_conj_physical", "where", "masked_fill"}
_OTHER_SUMS = {"cumsum", "logsumexp", "_softmax", "_log_softmax", "linalg_vector_norm"}
_OTHER_SUMS |= {"log_sigmoid_forward", "avg_pool1d", "avg_pool2d"}
_SCATTERED_SUMS = {"scatter_add", "index_add"}
_PRODUCTS = {"mm", "bmm", "mv", "dot", "vdot", "addmm", "baddbmm", "addmv"}

# The leading terms for a real m × n matrix and k right-hand sides, as in Golub and Van Loan.
_FACTORISATIONS: dict[str, Callable[[int, int, int], float]] = {
    "linalg_cholesky_ex": lambda m, n, k: n**3 / 3,
    "linalg_solve_triangular": lambda m, n, k: n**2 * k,
    "_linalg_solve_ex": lambda m, n, k: 2 * n**3 / 3 + 2 * n**2 * k,
    "_linalg_slogdet": lambda m, n, k: 2 * n**3 / 3,
    "linalg_inv_ex": lambda m, n, k: 2 * n**3,
    "_linalg_eigh": lambda m, n, k: 9 * n**3,
    "linalg_qr": lambda m, n, k: 4 * m * n**2 - 4 * n**3 / 3,
    "_linalg_svd": lambda m, n, k: 6 * m * n**2 + 20 * n**3,
    "linalg_pinv": lambda m, n, k: 8 * m * n**2 + 20 * n**3,
}


@contextmanager
def counted() -> Iterator[Counter[str]]:
    """The operations inside the `with`, by the name of PyTorch's operator.

    The Numba kernels hide theirs, so count an estimator on its plain path.
    """
    with torch_threads(1), _Counting() as mode:  # the mode sees only its own thread
        yield mode.operations


class _Counting(TorchDispatchMode):
    def __init__(self) -> None:
        super().__init__()
        self.operations: Counter[str] = Counter()

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = func(*args, **(kwargs or {}))
        name = func.overloadpacket.__name__.removesuffix("_")
        self.operations[name] += round(_operations(name, func.tags, args, result))
        return result


def _operations(name: str, tags: list[Any], arguments: tuple[Any, ...], result: Any) -> float:
    """Copies, indexing and work on whole numbers are free. A function such as exp counts as one."""
    inputs = [a for a in arguments if isinstance(a, Tensor)]
    if not any(a.is_floating_point() or a.is_complex() for a in inputs) or name in _NO_ARITHMETIC:
        return 0
    factor = _COMPLEX_FACTOR if inputs[-1].is_complex() else 1
    if name in _PRODUCTS:
        return 2 * factor * result.numel() * inputs[-2].shape[-1]
    if name in _FACTORISATIONS:
        return factor * _factorisation(name, inputs[0], inputs[-1])
    if name.startswith("_fft_"):
        in_time = result if name == "_fft_c2r" else inputs[0]
        length = math.prod(in_time.shape[axis] for axis in arguments[1])
        return 2.5 * _reals(in_time) * math.log2(length)
    if torch.Tag.pointwise in tags and isinstance(result, Tensor):
        if name in _MULTIPLICATIONS and sum(a.is_complex() for a in inputs) > 1:
            return 6 * result.numel()
        return _reals(result)
    if torch.Tag.reduction in tags or name in _OTHER_SUMS:
        return _reals(inputs[0])
    return _reals(inputs[-1]) if name in _SCATTERED_SUMS else 0


def _factorisation(name: str, matrices: Tensor, right_sides: Tensor) -> float:
    short, long = sorted(matrices.shape[-2:])
    count = matrices.shape[:-2].numel()
    columns = right_sides.numel() // max(count * long, 1)
    return count * _FACTORISATIONS[name](long, short, columns)


def _reals(values: Tensor) -> int:
    return values.numel() * (2 if values.is_complex() else 1)
