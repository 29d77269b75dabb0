"""A slot's LLRs from the prior, and a decoder's answer to them."""

from collections.abc import Callable
from typing import NamedTuple

from torch import Tensor

from unfolded_admm.estimators.blocks import symbols
from unfolded_admm.estimators.blocks.messages import Value
from unfolded_admm.estimators.inputs.problem import Problem, Result
from unfolded_admm.estimators.link.estimate import per_slot
from unfolded_admm.phy import ofdm
from unfolded_admm.phy.frame import SUREST

# Of the LLRs where interference rules, since its covariance is fitted to the same samples. It was
# chosen on validation draws of the cell, with still and with moving users.
_OVERCONFIDENCE = 0.27

Decoder = Callable[[Tensor], Tensor]  # from LLRs [slots, S, M, K, B] to extrinsic ones


class Calibration(NamedTuple):
    """How far each user's LLRs are trusted in each OFDM symbol: numbers, or [B, S, 1, K]."""

    llr_gain: Value = 1.0
    linear_odds: Value = 1.0  # a factor on those of the linear detector; see `llr_mixture`
    guess_odds: Value = 0.0  # that a bit is no better than a guess


class RawLlrs(NamedTuple):
    """What a slot's LLRs are made of. Each field broadcasts to [B, S, D, K, bits]."""

    own: Tensor
    linear: Tensor | None = None  # those of a linear detector
    linear_odds: Tensor | None = None
    factor: Value = 1.0  # for the interference
    alias_odds: Value = 0.0  # that the CFO is wrong

    @classmethod
    def of(cls, p: Problem, result: Result) -> "RawLlrs":
        assert p.given is not None
        assert result.to_symbols is not None
        data = p.given.data[:, p.given.bins, :, None]
        raw = cls(p.parts.prior.llr(p, result.to_symbols) * data)
        if result.by_linear is not None:
            linear = p.parts.prior.llr(p, result.by_linear) * data
            odds = symbols.mixing_odds(raw.own.flatten(1, 2), linear.flatten(1, 2))
            raw = raw._replace(linear=linear, linear_odds=odds[:, None])
        u = result.link and result.link.interference
        if u is not None and result.evidence is not None:
            others = ofdm.power(u[:, :, p.given.bins]).sum(-1).mean(-1)
            share = others / (others + result.evidence.variance.mean((1, 2, 3))[:, None, None])
            raw = raw._replace(factor=(1 - _OVERCONFIDENCE * share)[..., None, None])
        if (doubt := result.link and result.link.doubt) is not None:
            raw = raw._replace(alias_odds=(doubt / (1 - doubt)).view(-1, 1, 1, 1, 1))
        return raw

    def calibrated(self, calibration: Calibration | None) -> Tensor:
        gain, odds, guess = map(per_slot, calibration or Calibration())
        llr, guess = self.own * gain, guess + self.alias_odds
        if self.linear is not None and self.linear_odds is not None:
            llr = symbols.llr_mixture(llr, self.linear, odds * self.linear_odds)
        llr = llr * self.factor
        if isinstance(guess, Tensor) and guess.any():
            llr = _or_a_guess(llr, guess / (1 + guess))
        return llr


def with_llrs(
    p: Problem, result: Result, calibration: Callable[[RawLlrs], Calibration | None] | None = None
) -> Result:
    """An observation's result stays as it is."""
    if p.given is None:
        return result
    raw = RawLlrs.of(p, result)
    return result._replace(
        llr=on_grid(p, raw.calibrated(calibration(raw) if calibration else None))
    )


def _or_a_guess(llr: Tensor, doubt: Tensor) -> Tensor:
    """The LLRs of P = (1 - doubt) P(bit) + doubt / 2."""
    odds = doubt.clamp_min(1e-30) / (2 - 2 * doubt)
    one, zero = (((sign * llr).sigmoid() + odds).log() for sign in (1, -1))
    return one - zero if doubt.all() else (one - zero).where(doubt > 0, llr)


def with_decoded(p: Problem, result: Result, decoder: Decoder) -> Problem:
    """The problem with the prior that `decoder` makes of the result's LLRs."""
    assert p.given is not None
    assert result.llr is not None
    llr, prior = result.llr, decoder(result.llr)
    if not isinstance(prior, Tensor) or prior.shape != llr.shape or prior.isnan().any():
        raise ValueError(
            f"decoder gave {getattr(prior, 'shape', type(prior).__name__)} for LLRs of shape "
            f"{tuple(llr.shape)}. Return its extrinsic LLRs as a torch tensor of that shape, "
            "without NaN."
        )
    if not prior.is_floating_point() or (prior.any() and ((prior == 0) | (prior == 1)).all()):
        raise ValueError("decoder gave bits. Return its extrinsic LLRs, log P(1) / P(0).")
    return p._replace(prior=prior.to(llr)[:, :, p.given.bins].clamp(-SUREST, SUREST))


def on_grid(p: Problem, values: Tensor) -> Tensor:
    """[B, S, D, K, ...] to [B, S, M, K, ...], and zero where there is no data."""
    assert p.given is not None
    grid = values.new_zeros(*p.y.shape[:3], *values.shape[3:]).index_copy(2, p.given.bins, values)
    return grid * p.given.data.view(*p.given.data.shape, *[1] * (values.ndim - 4))
