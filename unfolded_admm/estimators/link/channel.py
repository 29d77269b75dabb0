"""The channel estimator of a slot, which a researcher can replace by one of their own."""

from typing import Any, ClassVar, NamedTuple, Self

from torch import Tensor, nn

from unfolded_admm.estimators.link.estimate import ChannelEstimate, Given, LinkValues

DEFAULT = "joint"
CHANNEL_ESTIMATORS: dict[str, type["ChannelEstimator"]] = {}


class Received(NamedTuple):
    """spectrum[s, m] = G[m] x[s, m] + noise, for B slots and in units near the ADC's input power.

    Attributes:
        spectrum: complex [B, S, M, N], without the CFO and the DC offset.
        variance: [B, S, 1, N], of the noise, the ADC's distortion included.
        symbols: complex [B, S, M, K], the mean of x with each user's phase in it. At the start it
            holds the pilots, and 0 in place of the data.
        covariance: complex [B, S, D, K, K], of x on the bins `given.bins`. None at the start.
    """

    spectrum: Tensor
    variance: Tensor
    symbols: Tensor
    covariance: Tensor | None = None


class ChannelEstimator(nn.Module):
    """Subclass it as `class Mine(ChannelEstimator, name="mine")`, and give `start` and `update`.

    `UnfoldedADMM(channel="mine")` then uses it, and trains and stores its parameters. Keep what
    it remembers of a slot in the estimate's `state`, and not on the object. Without `name`, it
    goes by its class's name.

    Args:
        layers: the model's depth. `model.truncated` keeps the first entries of a parameter whose
            size follows it.
    """

    name: ClassVar[str]

    def __init_subclass__(cls, name: str | None = None, **options: Any) -> None:
        super().__init_subclass__(**options)
        if name == DEFAULT and name in CHANNEL_ESTIMATORS:
            raise ValueError(f"name {name!r} is the package's channel estimator. Choose another.")
        cls.name = name or cls.__name__
        CHANNEL_ESTIMATORS[cls.name] = cls

    def __init__(self, layers: int) -> None:
        super().__init__()

    @classmethod
    def untrained(cls, layers: int) -> Self:
        """The form that estimators without weights take, such as `ep`."""
        return cls(layers)

    def start(self, given: Given, received: Received, old: ChannelEstimate) -> ChannelEstimate:
        """From the pilots. It is called in several rounds, alternating with the phases and noise.

        In the first round `old` is all zeros, and has no `state`.
        """
        raise NotImplementedError(f"Give {type(self).__name__} a method start.")

    def update(
        self, given: Given, received: Received, old: ChannelEstimate, v: LinkValues, layer: int
    ) -> ChannelEstimate:
        """From the data too, after each `layer` but the last. `v` holds that layer's values."""
        raise NotImplementedError(f"Give {type(self).__name__} a method update.")


def channel_estimator_named(name: object) -> type[ChannelEstimator]:
    name = DEFAULT if name is None else name
    if not isinstance(name, str):
        raise ValueError(f"The channel estimator is {name!r:.80}. Pass its name, as text.")
    if name not in CHANNEL_ESTIMATORS:
        raise ValueError(
            f"The channel estimator {name!r:.80} is unknown. Choose from "
            f"{', '.join(CHANNEL_ESTIMATORS)}, or first import the module that gives it this "
            "name; commands take imports=[MODULE] or --import MODULE."
        )
    return CHANNEL_ESTIMATORS[name]
