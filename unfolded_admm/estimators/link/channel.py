"""The channel estimator of a slot, which a researcher can replace by one of their own."""

from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, Self

from torch import Tensor

from unfolded_admm.estimators.blocks import changing, linear
from unfolded_admm.estimators.link import interference
from unfolded_admm.estimators.link.estimate import ChannelEstimate, Given, LinkValues
from unfolded_admm.estimators.parts.part import KNOWN, Part

CHANNEL_ESTIMATORS = KNOWN["channel estimator"]


class Received(NamedTuple):
    """spectrum[s, m] = G[m] x[s, m] + noise, for B slots and in units near the ADC's input power.

    Attributes:
        spectrum: complex [B, S, M, N], without the CFO and the DC offset.
        variance: [B, S, 1, N], of the noise, the ADC's distortion included.
        symbols: complex [B, S, M, K], the mean of x with each user's phase in it. At the start it
            holds the pilots, and 0 in place of the data.
        covariance: complex [B, S, D, K, K], of x on the bins `given.bins`. None at the start.
        interference: U, complex [B, 1, M, N, J], where others add the covariance U Uᴴ to the noise.
        fit: the linear step that gave these moments. None at the start.
    """

    spectrum: Tensor
    variance: Tensor
    symbols: Tensor
    covariance: Tensor | None = None
    interference: Tensor | None = None
    fit: linear.Fit | None = None

    def weighting(self, symbols: Tensor) -> Callable[[Tensor], Tensor]:
        """The inverse covariance P of noise and interference, as a function on these symbols."""
        variance = self.variance.expand(-1, self.spectrum.shape[1], -1, -1)[:, symbols]
        return interference.weighting(variance, self.interference)

    def symbol_variance(self, given: Given) -> Tensor:
        """The diagonal of the `covariance` on all bins, [B, S, M, K]."""
        assert self.covariance is not None
        return given.ops.spread(
            self.covariance.diagonal(0, -2, -1), given.bins, self.symbols.shape[2]
        ).real

    def gradient(self, given: Given, basis: Tensor) -> Tensor:
        """The log-likelihood's in G, P (r - G x) xᴴ - P G C, summed over the symbols with the
        weights `basis` [S, Q]: complex [B, Q, M, N, K]."""
        assert self.fit is not None
        assert self.fit.gain is not None
        second = changing.by_symbol(self.fit.gain, basis.mT).flatten(3)
        second = given.ops.spread(second, given.bins, self.symbols.shape[2]).unflatten(
            3, self.fit.gain.shape[3:]
        )
        return given.ops.matched(self.fit.score, basis, self.symbols) - second.mH


class ChannelEstimator(Part):
    """Subclass it as `class Mine(ChannelEstimator, name="mine")`, and give `start` and `update`.

    `UnfoldedADMM(channel="mine")` then uses it, and trains and stores its parameters. Keep what
    it remembers of a slot in the estimate's `state`, and not on the object. Without `name`, it
    goes by its class's name.

    Args:
        layers: the model's depth. `model.truncated` keeps the first entries of a parameter whose
            size follows it.
    """

    ROLE = "channel estimator"
    unlearned: ClassVar[tuple[str, ...]] = ()  # the `LinkValues` that get no gradient through it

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

    def scaled(self, state: Any, amplitude: Tensor) -> Any:
        """The `state` once each antenna's gain has been multiplied by `amplitude` [B, N].

        That happens behind 1-bit ADCs. The estimate's other fields are scaled for you.
        """
        return state


def checked(new: Any, old: ChannelEstimate, estimator: ChannelEstimator) -> ChannelEstimate:
    """What an estimator gave, in the precision of the `old` estimate."""
    wanted = tuple(old.response.shape), tuple(old.error.shape)
    if not isinstance(new, ChannelEstimate):
        fault = f"a {type(new).__name__}"
    elif (found := tuple(tuple(getattr(part, "shape", ())) for part in new[:2])) != wanted:
        fault = f"the shapes {found}"
    elif not new.response.is_complex() or new.error.is_complex():
        fault = f"a response of {new.response.dtype} and an error of {new.error.dtype}"
    elif (new.error < 0).any():
        fault = "a negative error"
    elif new.sparsity is not None and new.sparsity.shape != (*wanted[1][::2], 1):
        fault = f"a sparsity of the shape {tuple(new.sparsity.shape)}, not [B, K, 1]"
    elif new.change is not None and new.change.shape[:1] + new.change.shape[2:] != wanted[0]:
        fault = f"a change of the shape {tuple(new.change.shape)}, not [B, Q, M, N, K]"
    elif new.basis is not None and (
        new.change is None or new.basis.shape[::2] != (1, new.change.shape[1])
    ):
        fault = f"a basis of the shape {tuple(new.basis.shape)}, not [1, S, Q] for its change"
    else:
        like = {"response": old.response, "change": old.response}
        like |= dict.fromkeys(("error", "basis", "error_by_symbol"), old.error)
        parts = {name: part for name in like if (part := getattr(new, name)) is not None}
        return new._replace(**{name: part.to(like[name]) for name, part in parts.items()})
    raise ValueError(
        f"The channel estimator {estimator.name!r} gave {fault}. Return a ChannelEstimate with a "
        f"complex response [B, M, N, K] = {wanted[0]} and a variance [B, N, K] = {wanted[1]}."
    )
