"""The table of operations: plain PyTorch from `blocks/`, or the same in Numba from `kernels/`.

An operation takes tensors and returns new ones, and has one signature for both back ends.
"""

import warnings
from collections.abc import Callable, Iterable
from functools import cache, wraps
from importlib import import_module
from typing import Any, NamedTuple

import torch
from torch import Tensor

from unfolded_admm.estimators.blocks import (
    cells,
    changing,
    consensus,
    distortion,
    linear,
    messages,
    radio,
    symbols,
)
from unfolded_admm.estimators.blocks.messages import Message
from unfolded_admm.estimators.learning import features, values
from unfolded_admm.estimators.link import phases
from unfolded_admm.estimators.runtime import exchange
from unfolded_admm.estimators.runtime.edits import Edits, KernelWarning
from unfolded_admm.phy.checks import has_values


class Operations(NamedTuple):
    """The defaults are the reference. A kernel has its reference's name and file name."""

    output_and_cells: Callable[..., tuple[Tensor, cells.Cells]] = cells.output_and_cells
    adc: Callable[..., cells.Update] = cells.extrinsic
    assumed_variance: Callable[..., Tensor] = cells.assumed_variance
    stated_variance: Callable[..., Tensor] = cells.stated_variance
    truncated_gaussian: Callable[..., tuple[Tensor, Tensor]] = cells.truncated_gaussian
    through_radio: Callable[..., tuple[cells.Cells, radio.Rails]] = radio.linearised
    along_rails: Callable[..., Tensor] = radio.along_rails
    clip: Callable[..., Tensor] = cells.clip
    soft_clip: Callable[..., Tensor] = cells.soft_clip
    symbol_posterior: Callable[..., Message] = symbols.posterior
    nearest: Callable[..., Tensor] = symbols.nearest
    llr: Callable[..., Tensor] = symbols.llr
    narrowing: Callable[..., Tensor] = distortion.narrowing
    to_points: Callable[..., Message] = distortion.to_points
    symbol_message: Callable[..., Message] = distortion.symbol_message
    learn_distortion: Callable[..., Tensor] = distortion.learn
    linear_step: Callable[..., Any] = linear.extrinsic
    through: Callable[..., Tensor] = changing.through
    matched: Callable[..., Tensor] = changing.matched
    outer_products: Callable[..., Tensor] = changing.outer_products
    on_bins: Callable[..., Tensor] = changing.on_bins
    spread: Callable[..., Tensor] = changing.spread
    ici_likelihood: Callable[..., tuple[Tensor, Tensor]] = phases.ici_likelihood
    wiener_filter: Callable[..., Tensor] = linear.wiener_filter
    in_white_noise: Callable[..., Message] = linear.in_white_noise
    update_x: Callable[..., tuple[Tensor, Tensor]] = linear.update_x
    update_z: Callable[..., Tensor] = consensus.update_z
    dual_ascent: Callable[..., Tensor] = consensus.dual_ascent
    blend: Callable[..., Tensor] = messages.blend
    damp_adc: Callable[..., Message] = messages.damp_adc
    damp_symbols: Callable[..., Message] = messages.damp_symbols
    conditions: Callable[..., Tensor] = features.conditions
    message_features: Callable[..., tuple[Tensor, Tensor]] = features.of_messages
    for_rare_cases: Callable[..., tuple[Tensor, Tensor]] = features.for_rare_cases
    network: Callable[..., list[Tensor]] = values.network


def _now(reference: Any) -> Any:
    """It calls what the reference's module holds under that name, so that a patch counts."""
    scope, name = vars(import_module(reference.__module__)), reference.__name__
    return wraps(reference)(lambda *arguments, **options: scope[name](*arguments, **options))


REFERENCE = Operations(*map(_now, Operations()))
_EDITS = Edits()


@cache
def kernels(outdated: frozenset[str] = frozenset()) -> Operations:
    """Numba is imported only here, when it is first asked for."""
    return Operations._make(f if f.__module__ in outdated else _kernel_or(f) for f in REFERENCE)


def _kernel_or(reference: Any) -> Any:
    file = reference.__module__.rpartition(".")[2]
    kernel = getattr(import_module(f"unfolded_admm.estimators.kernels.{file}"), reference.__name__)

    def operation(*arguments: Any, **options: Any) -> Any:
        if not (options or torch.is_grad_enabled()):
            try:
                return kernel(*arguments)
            except BufferError:  # it cannot take these shapes, this precision or this device
                pass
        return reference(*arguments, **options)

    return operation


@cache
def compiles() -> bool:
    """False under NUMBA_DISABLE_JIT, as in coverage runs, and if kernels cannot take tensors."""
    if exchange.functions() is None:
        warnings.warn(
            f"PyTorch {torch.__version__} offers no DLPack table of version {exchange.VERSION}, "
            "so all blocks run in PyTorch and not as kernels.",
            KernelWarning,
            stacklevel=2,
        )
        return False
    return not import_module("numba").config.DISABLE_JIT


def table(compiled: bool, like: Tensor) -> Operations:
    """The kernels, if `like` has values on a CPU. Each steps aside while gradients are on."""
    if compiled and type(like) is Tensor and like.is_cpu and has_values(like) and compiles():
        return kernels(_EDITS.outdated)
    return REFERENCE


def choose(compiled: bool, like: Tensor, inputs: Iterable[Any] = ()) -> Operations:
    """The `table` for a whole call, unless one of the `inputs` needs a gradient."""
    if table(compiled, like) is REFERENCE:
        return REFERENCE
    if torch.is_grad_enabled() and any(getattr(v, "requires_grad", False) for v in inputs):
        return REFERENCE
    _EDITS.look()
    return kernels(_EDITS.outdated)


def laid_out(ops: Operations, tensor: Tensor) -> Tensor:
    """[B, S, bins, ...] with the bins side by side in memory for the kernels, else contiguous."""
    return tensor.contiguous() if ops is REFERENCE else linear.bins_last(tensor)


def working(ops: Operations, tensor: Tensor) -> Tensor:
    """In the precision of the operations: the kernels have single precision alone."""
    if ops is REFERENCE:
        return tensor
    return tensor.to(torch.cfloat if tensor.is_complex() else torch.float)
