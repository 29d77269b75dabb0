"""A step's gradient, with its sub-batches side by side on the cores."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from unfolded_admm.estimators.runtime.chunks import on_threads


def mean_loss(losses: Sequence[Callable[[], Tensor]], weights: Sequence[Tensor]) -> Tensor:
    """The mean of the `losses`, each of which is computed and differentiated on one thread.

    A layer's operations are too small for PyTorch to share them among threads. The result is
    linear in the `weights`, and has the mean's value and gradient.
    """

    def differentiated(loss_of: Callable[[], Tensor]) -> tuple[Tensor, Sequence[Tensor | None]]:
        torch.set_flush_denormal(True)  # each thread has this setting for itself
        loss = loss_of()
        if not loss.requires_grad:
            return loss, [None] * len(weights)
        return loss.detach(), torch.autograd.grad(loss, weights, allow_unused=True)

    values = []
    for value, gradients in on_threads(differentiated, losses):
        pairs = ((w, g) for w, g in zip(weights, gradients, strict=True) if g is not None)
        values.append(value + sum(((w - w.detach()) * g.conj()).real.sum() for w, g in pairs))
    return torch.stack(values).mean()
