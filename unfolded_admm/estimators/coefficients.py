"""What the trainable mode learns: each layer's values, shifted by the drop and by the user."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor, nn

from unfolded_admm.estimators.compiling import stored
from unfolded_admm.estimators.conditions import CONDITIONS
from unfolded_admm.estimators.layer import Coefficients, State
from unfolded_admm.estimators.problem import Problem

# What `UnfoldedADMM(without=[...])` can leave out.
PARTS = ("conditioning", "per_user", "noisy_cell", "momentum", "output")

_START = Coefficients(signal_step=1.5, output_step=4.0, symbol_step=3.0)
_PER_DROP = Coefficients._fields.index("temperature")
_PER_USER = len(Coefficients._fields) - _PER_DROP
_DROP_FEATURES, _USER_FEATURES = CONDITIONS + 3, 4
_RANGE = 3.0  # the networks shift a logarithm by at most this much


class LearnedCoefficients(nn.Module):
    """Logarithms per layer, plus the output of two small networks that all layers share.

    One network sees the drop: its SNR, ADC, channel error and the variances so far. The other
    sees each user's effective SNR too. No shape depends on M, N or K.
    """

    def __init__(self, layers: int, hidden: int, without: Sequence[str]) -> None:
        super().__init__()
        self.without = tuple(without)
        self.hidden = hidden
        generator = torch.Generator().manual_seed(0)

        def weight(rows: int, columns: int, spread: float = 1.0) -> nn.Parameter:
            values = torch.randn(rows, columns, generator=generator)
            return nn.Parameter(values * spread / math.sqrt(rows))

        # A row holds a layer's logarithms, then its biases for both hidden layers.
        rows = torch.zeros(layers, len(_START) + 2 * hidden)
        rows[:, : len(_START)] = torch.tensor(_START).log()
        rows[:, _PER_DROP] = (1 + 0.8 ** torch.arange(layers)).log()  # the temperature cools
        self.rows = nn.Parameter(rows)
        self.drop_in = weight(_DROP_FEATURES, 2 * hidden)
        self.drop_out = weight(hidden, len(_START), 0.0)
        self.user_in = weight(_USER_FEATURES, hidden)
        self.user_out = weight(hidden, _PER_USER, 0.0)

    def forward(self, problem: Problem, s: State, row: Tensor) -> Coefficients:
        drop_in, drop_out, user_in, user_out = (
            weight.to(row) for weight in (self.drop_in, self.drop_out, self.user_in, self.user_out)
        )
        logs, biases = row.split([len(_START), 2 * self.hidden])
        features = _drop_features(problem, s) * ("conditioning" not in self.without)
        drop, context = (_times(features, drop_in) + biases).split(self.hidden, -1)
        by_user = _user_features(s) * ("per_user" not in self.without)
        user = _times(by_user, user_in) + context[:, None]
        # Dividing by the width keeps an optimiser's step as small here as on a logarithm.
        shift = _times(_squash(drop), drop_out)[:, None] * (4 / self.hidden)
        user_shift = shift[..., _PER_DROP:] + _times(_squash(user), user_out) * (4 / self.hidden)
        per_drop = (logs[:_PER_DROP] + _squash(shift[..., :_PER_DROP], _RANGE)).exp()
        per_user = (logs[_PER_DROP:] + _squash(user_shift, _RANGE)).exp()
        c = Coefficients(*per_drop.split(1, -1), *per_user.split(1, -1))
        # Two cases are too rare to learn from nothing: redundant antennas start out with softer
        # cells, and a user whose queries scatter more than foretold with a higher temperature.
        softness = c.softness * (features[:, None, :1] / 2 - 0.3).relu().exp()
        temperature = c.temperature * (1 + by_user[..., 3:])
        return self._restricted(c._replace(softness=softness, temperature=temperature))

    def layer_values(self) -> dict[str, Tensor]:
        """Each layer's values before the networks shift them."""
        values = self.rows.detach()[:, : len(_START)].exp()
        c = self._restricted(Coefficients(*values.unbind(1)))
        return {name: torch.ones_like(values[:, 0]) * v for name, v in c._asdict().items()}

    def _restricted(self, c: Coefficients) -> Coefficients:
        """The output step is learned as odds. Parts that are left out get fixed values."""
        share = 1.0 if "output" in self.without else c.output_step / (1 + c.output_step)
        c = c._replace(output_step=share)
        if "momentum" in self.without:
            c = c._replace(signal_step=1e6, symbol_step=1e6)
        return c


def _times(values: Tensor, weight: Tensor) -> Tensor:
    """A matrix product that the compiler fuses; at this size a library call costs more."""
    if torch.compiler.is_compiling():
        return stored((stored(values)[..., None] * weight).sum(-2))
    return values @ weight


def _squash(values: Tensor, limit: float = 1.0) -> Tensor:
    """Like tanh, but cheaper."""
    return values * (1 + (values / limit).square()).rsqrt()


def _drop_features(problem: Problem, s: State) -> Tensor:
    assert problem.channel.conditions is not None
    noise, (surprise,) = problem.channel.noise_power, s.memory
    ratios = 1 + s.signal_query.variance / noise, s.signal_target.variance / noise, surprise + 0.1
    query, target, surprise = (ratio.log()[:, 0] for ratio in ratios)
    features = query / 3, _squash(target / 3, 3), _squash(3 * surprise, 3)
    return torch.cat([problem.channel.conditions, *features], -1)


def _user_features(s: State) -> Tensor:
    """Effective SNR, doubt, the doubt's size against the noise, and surprise: [B, K, 4]."""
    query, target = s.symbol_query.variance, s.symbol_target.variance
    weight = 1 / (target + query)
    scatter = (s.symbol_query.mean - s.symbol_target.mean).square().sum(1) * weight
    snr, doubt, slope, surprise = (
        v.mean(-1) for v in (1 / query, target, target * weight, scatter)
    )
    features = [
        _squash(snr.log() / 3, 3),
        (doubt + 0.01).log() / 2 + 1,
        4 * slope,
        _squash((surprise - 1).relu(), 4),
    ]
    return torch.stack(features, -1)
