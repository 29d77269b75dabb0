"""Per-layer parameters, and two small networks that adapt them to the input."""

import math
from collections.abc import Callable, Collection, Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

Start = float | Callable[[Tensor], Tensor]  # a value before training, or a function of the layer

RANGE = 3.0  # the networks shift a logarithm by at most this much
_SHARES = ("output_step",)  # learned as their odds


def by_layer(starts: Mapping[str, Start], layers: int) -> nn.ParameterDict:
    """The logarithm of each value in each layer, [layers] by name."""
    index = torch.arange(float(layers))
    values = (
        (k, f(index) if callable(f) else torch.full_like(index, f)) for k, f in starts.items()
    )
    return nn.ParameterDict([(name, nn.Parameter(value.log())) for name, value in values])


def squash(values: Tensor, limit: float = 1.0) -> Tensor:
    """Like tanh, but cheaper."""
    return values * (1 + (values / limit).square()).rsqrt()


def discounted(values: Tensor, share: float) -> Tensor:
    """The same values, through which only `share` of the gradient flows."""
    return values.detach() + share * (values - values.detach()) if values.requires_grad else values


class Weights(NamedTuple):
    """Those of `LearnedValues` as matrices, for V values of which the last U are each user's."""

    logarithms: Tensor  # [layers, V]
    forms: Tensor  # [2, V]: the rate scale, and 1 for a share that is learned as its odds
    biases: Tensor  # [layers, 2 H]
    link_in: Tensor  # [F, 2 H]
    user_in: Tensor  # [F', H]
    link_out: Tensor  # [H, V]
    user_out: Tensor  # [H, U]


def network(weights: Weights, link: Tensor, users: Tensor, index: int) -> list[Tensor]:
    """From features [..., 1, F] and [..., K, F'], a layer's values [..., 1, 1] and [..., 1, K]."""
    w, logs, scales = weights, weights.logarithms[index], weights.forms[0]
    hidden, context = (link @ w.link_in + w.biases[index]).chunk(2, -1)
    # Dividing by the width keeps an optimiser's step as small here as on a logarithm.
    shift = squash(hidden) @ w.link_out * (4 / len(w.link_out))
    by_user = squash(users @ w.user_in + context) @ w.user_out * (4 / len(w.link_out))
    first = len(logs) - w.user_out.shape[1]
    per_link = scales[:first] * (logs[:first] + squash(shift[..., :first], RANGE))
    per_user = scales[first:] * (logs[first:] + squash(shift[..., first:] + by_user, RANGE))
    pairs = (per_link.exp(), w.forms[1, :first]), (per_user.exp(), w.forms[1, first:])
    return [v[..., None, :] for part, odds in pairs for v in (part / (1 + odds * part)).unbind(-1)]


class LearnedValues(nn.Module):
    """exp(rate scale · (a logarithm for each layer + a shift from networks that all layers share)).

    One network sees `features` of the link, and shifts all values. The other sees each user too,
    and shifts those in `per_user`. No shape depends on M, N or K. Adam moves all weights alike,
    so a sensitive value gets a learning-rate scale below 1.
    """

    def __init__(
        self,
        layers: int,
        hidden: int,
        per_link: Mapping[str, Start],
        per_user: Mapping[str, Start],
        features: tuple[int, int],
        rate_scales: Mapping[str, float] | None = None,
    ) -> None:
        super().__init__()
        generator = torch.Generator().manual_seed(0)

        def random(rows: int, columns: int) -> nn.Parameter:
            return nn.Parameter(torch.randn(rows, columns, generator=generator) / math.sqrt(rows))

        starts = by_layer({**per_link, **per_user}, layers)
        self._starts = {name: logs.detach() for name, logs in starts.items()}
        self._scales = {name: (rate_scales or {}).get(name, 1.0) for name in starts}
        self._per_user = set(per_user)
        self.logarithms = nn.ParameterDict()
        self.biases = nn.Parameter(torch.zeros(layers, 2 * hidden))
        self.link_in, self.link_out = random(features[0], 2 * hidden), nn.ParameterDict()
        self.user_in, self.user_out = random(features[1], hidden), nn.ParameterDict()
        self.learn(self._starts)

    def learn(self, names: Collection[str]) -> None:
        """Give weights to these values. Those that have them keep them; the rest are `fixed`."""
        self.rate_scales = {name: scale for name, scale in self._scales.items() if name in names}
        starts, like = self._starts, self.biases
        self.fixed = {k: logs.exp().tolist() for k, logs in starts.items() if k not in names}
        no_shift = like.new_zeros(self.user_in.shape[1])
        for weights, wanted in (
            (self.logarithms, {k: starts[k] / scale for k, scale in self.rate_scales.items()}),
            (self.link_out, dict.fromkeys(self.rate_scales, no_shift)),
            (self.user_out, {k: no_shift for k in self.rate_scales if k in self._per_user}),
        ):
            old = dict(weights.items())
            weights.clear()
            for name, start in wanted.items():
                new = nn.Parameter(start.to(like, copy=True), like.requires_grad)
                weights[name] = old.get(name, new)

    def __setstate__(self, state: dict[str, Any]) -> None:
        """One that an earlier release pickled has weights for all its values."""
        super().__setstate__(state)
        if "fixed" not in state:
            self.fixed, self._scales, self._per_user = {}, self.rate_scales, set(self.user_out)
            self._starts = {k: self._scales[k] * v.detach() for k, v in self.logarithms.items()}

    def stacked(self, like: Tensor) -> Weights:
        """For `network`, whose values are in the order of `rate_scales`."""
        logs, link_out, user_out = (
            torch.stack(list(columns.parameters(recurse=False)), -1)
            for columns in (self.logarithms, self.link_out, self.user_out)
        )
        forms = logs.new_tensor(
            [[*self.rate_scales.values()], [k in _SHARES for k in self.rate_scales]]
        )
        matrices = logs, forms, self.biases, self.link_in, self.user_in, link_out, user_out
        return Weights(*(matrix.to(like) for matrix in matrices))

    def by_layer(self) -> dict[str, Tensor]:
        """Each value before the networks shift it, [layers]. One without weights is its start."""
        logs = {name: start.to(self.biases) for name, start in self._starts.items()}
        logs |= {k: self.rate_scales[k] * v for k, v in self.logarithms.items()}
        values = {k: v.detach().exp() for k, v in logs.items()}
        return {k: v / (1 + v) if k in _SHARES else v for k, v in values.items()}
