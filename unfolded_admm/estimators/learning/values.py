"""Values learned for each layer, and two small networks that adapt them to the input."""

import math
from collections.abc import Callable, Mapping

import torch
from torch import Tensor, nn

Start = float | Callable[[Tensor], Tensor]  # a value before training, or a function of the layer

RANGE = 3.0  # the networks shift a logarithm by at most this much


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


class LearnedValues(nn.Module):
    """exp(pace · (a logarithm for each layer + a shift from networks that all layers share)).

    One network sees `features` of the link, and shifts all values. The other sees each user too,
    and shifts those in `per_user`. No shape depends on M, N or K. Adam moves all weights alike,
    so a value to which the result is sensitive gets a `pace` below 1.
    """

    def __init__(
        self,
        layers: int,
        hidden: int,
        per_link: Mapping[str, Start],
        per_user: Mapping[str, Start],
        features: tuple[int, int],
        pace: Mapping[str, float] | None = None,
    ) -> None:
        super().__init__()
        generator = torch.Generator().manual_seed(0)

        def random(rows: int, columns: int) -> nn.Parameter:
            return nn.Parameter(torch.randn(rows, columns, generator=generator) / math.sqrt(rows))

        def zeros(names: Mapping[str, Start]) -> nn.ParameterDict:
            return nn.ParameterDict([(name, nn.Parameter(torch.zeros(hidden))) for name in names])

        self.logarithms = by_layer({**per_link, **per_user}, layers)
        self.pace = {name: (pace or {}).get(name, 1.0) for name in self.logarithms}
        for name, logs in self.logarithms.items():
            logs.data /= self.pace[name]
        self.biases = nn.Parameter(torch.zeros(layers, 2 * hidden))
        self.link_in, self.link_out = (
            random(features[0], 2 * hidden),
            zeros({**per_link, **per_user}),
        )
        self.user_in, self.user_out = random(features[1], hidden), zeros(per_user)

    def forward(self, link: Tensor, users: Tensor, index: int) -> dict[str, Tensor]:
        """From features [..., 1, F] and [..., K, F'], values [..., 1, 1] and [..., 1, K]."""
        logs = torch.stack(list(self.logarithms.values()), -1)[index].to(link)
        link_out, user_out = (
            torch.stack(list(columns.values()), -1).to(link)
            for columns in (self.link_out, self.user_out)
        )
        hidden, context = (link @ self.link_in.to(link) + self.biases[index].to(link)).chunk(2, -1)
        # Dividing by the width keeps an optimiser's step as small here as on a logarithm.
        shift = squash(hidden) @ link_out * (4 / len(link_out))
        by_user = squash(users @ self.user_in.to(link) + context) @ user_out * (4 / len(link_out))
        first, pace = len(logs) - len(self.user_out), logs.new_tensor(list(self.pace.values()))
        per_link = (pace[:first] * (logs[:first] + squash(shift[..., :first], RANGE))).exp()
        per_user = (
            pace[first:] * (logs[first:] + squash(shift[..., first:] + by_user, RANGE))
        ).exp()
        values = *per_link.mT.split(1, -2), *per_user.mT.split(1, -2)
        return dict(zip(self.logarithms, values, strict=True))

    def by_layer(self) -> dict[str, Tensor]:
        """Each value before the networks shift it, [layers]."""
        return {k: (self.pace[k] * logs.detach()).exp() for k, logs in self.logarithms.items()}
