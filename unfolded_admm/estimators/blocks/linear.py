"""The linear step: on each subcarrier, r = G x + noise, with Gaussian messages on both sides."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from unfolded_admm.estimators.blocks.messages import Message, Value, pooled
from unfolded_admm.phy import ofdm

LOADING = 2e-6  # relative diagonal loading, which keeps the pivots positive in float32


class Channel(NamedTuple):
    """The linear model z = A x + p of the paper, subcarrier by subcarrier."""

    bins: Tensor  # int [D], the data subcarriers
    response: Tensor  # G on them, complex [..., D, N, K]
    pilots: Tensor  # the spectrum of p, and of a slot's DC offset, complex [..., M, N]
    mismatch: Tensor  # [..., M, 1 or N], the power on each bin that the channel estimate misses
    noise_power: Tensor  # [..., 1, 1 or N]
    # The rest is for slots.
    data: Value = 1.0  # [S, D, 1 or K], 0 where a symbol has no data on such a subcarrier
    rotation: Tensor | None = None  # of the frequency offset, complex [..., M, 1]
    turns: Value = 1.0  # each user's phasor exp(jφ), complex [..., 1, K]
    dc: Value = 0.0  # the DC offset's share in `pilots`
    fitted: Value = 0.0  # how far the estimate comes from the very samples that it is to explain
    interference: Tensor | None = None  # U on all bins, complex [..., M, N, J]
    for_link: bool = True  # whether the `Fit` is to hold what the link's estimate needs
    slip: Tensor | None = None  # the clock offset's factor on each bin, complex [..., M, 1]

    def to_frequency(self, z: Tensor) -> Tensor:
        spectrum = ofdm.to_frequency(z if self.rotation is None else z * self.rotation.conj())
        return spectrum if self.slip is None else spectrum * self.slip.conj()

    def to_time(self, spectrum: Tensor) -> Tensor:
        z = ofdm.to_time(spectrum if self.slip is None else spectrum * self.slip)
        return z if self.rotation is None else z * self.rotation

    def data_power(self) -> Tensor:
        """The power at each ADC's input of all but the known pilots and the noise: [..., 1, N]."""
        if isinstance(self.data, Tensor):
            data = (ofdm.power(self.response) * self.by_antenna(self.data)).sum((-3, -1))
        else:
            data = ofdm.energy(self.response.movedim(-3, -1).flatten(-2))
        if self.interference is not None:
            data = data + ofdm.power(self.interference).sum((-3, -1))
        return (data + self.mismatch.sum(-2))[..., None, :] / self.pilots.shape[-2]

    @staticmethod
    def by_antenna(values: Value) -> Value:
        """Users' values [..., K] as factors on G."""
        return values[..., None, :] if isinstance(values, Tensor) else values

    def on_data(self, spectrum: Tensor) -> Tensor:
        return ofdm.picked(spectrum.mT, self.bins).mT

    def with_data(self, spectrum: Tensor, on_data: Tensor) -> Tensor:
        return spectrum.index_copy(-2, self.bins, on_data)


class Posterior(NamedTuple):
    move: Tensor  # the mean of x less that of its prior, complex [..., K]
    residual: Tensor  # r - G x, complex [..., N]
    gain: Tensor  # ∂x / ∂r, complex [..., K, N]


class Fit(NamedTuple):
    signal: Tensor  # the posterior mean of z, in time, complex [..., M, N]
    symbols: Tensor  # that of x, complex [..., D, K]
    to_adc: Message
    to_symbols: Message
    spectrum: Tensor  # of the ADC's message, without the frequency offset
    covariance: Tensor | None  # on a slot, that of exp(jφ) x: complex [..., D, K, K]
    # With P the inverse covariance of noise and interference, and C that `covariance`:
    score: Tensor | None = None  # P (r - G x), complex [..., M, N]
    gain: Tensor | None = None  # (P G C)ᴴ, complex [..., D, K, N]


def bins_last(values: Tensor) -> Tensor:
    """The same [B, S, bins, ...] with the bins side by side in memory, where they vectorise."""
    return values.movedim(2, -1).contiguous().movedim(-1, 2)


def times(matrix: Tensor, vector: Tensor) -> Tensor:
    return (matrix @ vector[..., None])[..., 0]


def wiener_filter(g: Tensor, w: Tensor) -> Tensor:
    """Gᴴ (G Gᴴ + diag w)⁻¹, for G [..., N, K] and w [..., N or 1]: complex [..., K, N]."""
    # The condition number is the SNR, which can be more than float32 holds.
    unit = w.double().rsqrt()
    white = g.to(torch.complex128) * unit[..., None]
    short = white if g.shape[-2] < g.shape[-1] else white.mH
    gain = _inverse(short @ short.mH, torch.ones_like(unit[..., :1])) @ short
    return ((gain.mH if short is white else gain) * unit[..., None, :]).to(g.dtype)


def update_x(solver: "Solver", b: Tensor, z: Tensor) -> tuple[Tensor, Tensor]:
    """x [B, S, D, K], and A x + p [B, S, M, N] with the channel error's Wiener estimate added."""
    c = solver.channel
    r, b = c.to_frequency(z) - c.pilots, b * c.turns
    x = c.data * (b + times(solver.gain, c.on_data(r) - times(c.response, b)))
    residual = c.with_data(r, c.on_data(r) - times(c.response, x))
    return x / c.turns, z - c.to_time((1 - solver.lean) * residual)


class Solver(NamedTuple):
    """x = (w I + AᴴA)⁻¹ (w b + Aᴴ (z - p)): the paper's x-update, where w is the unit of power."""

    channel: Channel
    gain: Tensor  # the Wiener filter, complex [..., D, K, N]
    lean: Tensor  # the Wiener gain of the channel error, [..., M, 1 or N]
    update: Callable[..., tuple[Tensor, Tensor]] = update_x

    @classmethod
    def of(
        cls,
        channel: Channel,
        w: Tensor,
        filter_of: Callable[[Tensor, Tensor], Tensor] = wiener_filter,
        update: Callable[..., tuple[Tensor, Tensor]] = update_x,
    ) -> "Solver":
        if channel.interference is not None:  # which it can only take as white
            power = ofdm.power(channel.interference).sum(-1)
            channel = channel._replace(mismatch=channel.mismatch + power)
        noise = w + channel.mismatch
        if isinstance(channel.data, Tensor) and channel.data.shape[-1] > 1:
            channel = channel._replace(response=channel.response * channel.by_antenna(channel.data))
        gain = filter_of(channel.response, channel.on_data(noise))
        return cls(channel, gain, channel.mismatch / noise, update)

    def __call__(self, b: Tensor, z: Tensor) -> tuple[Tensor, Tensor]:
        return self.update(self, b, z)

    def unbiased(self, x: Tensor) -> Message:
        """From the x that b = 0 gave. A user's own share in it is its bias, and gives its SINR."""
        share = (self.gain * self.channel.response.mT).real.sum(-1).clamp(1e-8, 1 - 1e-6)
        return Message(x / share, 1 / share - 1)


def posterior(
    g: Tensor, r: Tensor, w: Tensor, prior: Message, loading: float = LOADING
) -> Posterior:
    """x ~ CN(b, Λ) given r = G x + CN(0, W), with W and Λ diagonal: x = b + gain (r - G b).

    gain = Λ Gᴴ (G Λ Gᴴ + W)⁻¹ = (Gᴴ W⁻¹ G + Λ⁻¹)⁻¹ Gᴴ W⁻¹, whichever inverse is the smaller.
    """
    error, lam = r - times(g, prior.mean), prior.variance
    if g.shape[-2] < g.shape[-1]:
        weighted = lam[..., None] * g.mH
        covariance = g @ weighted
        w = w + loading * _diagonal(covariance).sum(-1, keepdim=True)
        precision = _inverse(covariance, w)
        whitened = times(precision, error)
        return Posterior(times(weighted, whitened), w * whitened, weighted @ precision)
    weighted = g.mH * (1 / w)[..., None, :]
    gram = weighted @ g
    gain = _inverse(gram, 1 / lam + loading * _diagonal(gram)) @ weighted
    move = times(gain, error)
    return Posterior(move, error - times(g, move), gain)


def extrinsic(channel: Channel, from_adc: Message, from_symbols: Message, gain: Value = 1.0) -> Fit:
    """The posterior of x and z = A x + p, and each divided by the message that came from its side.

    An estimate that follows its own message (m, v) with the slope α leaves

        mean = estimate + α / (1 - α) (estimate - m),    variance = α / (1 - α) v.

    This is the LMMSE step of Rangan, Schniter and Fletcher, "Vector Approximate Message Passing".
    `from_adc` is in time, [B, S, M, N], and `from_symbols` is [B, S, D, K].
    """
    c, w, (b, lam) = channel, from_adc.variance, from_symbols
    spectrum = c.to_frequency(from_adc.mean)
    r, noise, users = spectrum - c.pilots, w + c.mismatch, b.shape[-1]
    g, prior = _with_interferers(c, Message(b * c.turns, lam))
    fit = posterior(g, c.on_data(r), c.on_data(noise), prior, LOADING)
    # ∂(G x)_n / ∂r_n and the residual, on the data bins and then on all.
    explained, rest = _without_data(c, r, noise)
    explained = c.with_data(explained, (g * fit.gain.mT).real.sum(-1))
    residual = c.with_data(rest, _limited(fit.residual, c.on_data(noise)))

    # What the channel estimate misses shows in the residual alone, so z takes a Wiener share of
    # that. An estimate that was fitted to these samples has taken it already.
    wiener = c.mismatch / noise
    correction = c.to_time(((1 - c.fitted) * wiener - 1) * residual)
    alpha = pooled(wiener + (1 - wiener) * explained, w)
    odds = alpha / (1 - alpha).clamp_min(1e-4)
    to_adc = Message(from_adc.mean + (1 + gain * odds) * correction, odds * w)

    g, own = (
        g[..., :users],
        Posterior(fit.move[..., :users] / c.turns, fit.residual, fit.gain[..., :users, :]),
    )
    message = to_symbols(g, own, from_symbols)
    found = Fit(from_adc.mean + correction, b + own.move, to_adc, message, spectrum, None)
    if c.rotation is None or not c.for_link:
        return found
    covariance = torch.diag_embed(lam) - own.gain @ g * lam[..., None, :]
    return found._replace(
        covariance=covariance, score=c.with_data(rest, fit.residual) / noise, gain=own.gain
    )


def _with_interferers(c: Channel, prior: Message) -> tuple[Tensor, Message]:
    """G and the symbols' prior, with the columns of U as further users of Gaussian symbols."""
    if c.interference is None:
        return c.response, prior
    u, batch = c.interference.index_select(-3, c.bins), prior.mean.shape[:-1]
    g = torch.cat([part.expand(*batch, -1, -1) for part in (c.response, u)], -1)
    more = 0, u.shape[-1]
    return g, Message(pad(prior.mean, more), pad(prior.variance, more, value=1.0))


def _without_data(c: Channel, r: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
    """The slope and the residual [..., M, N] of the bins on which only interferers may send."""
    explained = torch.zeros_like(r.real)
    if c.interference is None:
        return explained, r
    others = (
        c.interference.ne(0).flatten(3).any(3).flatten(0, 1).any(0).index_fill(0, c.bins, False)
    )
    if not len(bins := others.nonzero()[:, 0]):
        return explained, r
    u, ones = c.interference.index_select(-3, bins), r.real.new_ones(c.interference.shape[-1])
    fit = posterior(
        u, r[:, :, bins], noise.expand_as(explained)[:, :, bins], Message(0j * ones, ones)
    )
    return explained.index_copy(-2, bins, (u * fit.gain.mT).real.sum(-1)), r.index_copy(
        -2, bins, fit.residual
    )


def to_symbols(g: Tensor, fit: Posterior, prior: Message, least: float = 1e-6) -> Message:
    """The posterior of each symbol, divided by its own prior."""
    b, lam = prior
    leverage = ((g * fit.gain.mT).real.sum(-2) / lam).clamp_min(least / 100)
    variance = (1 - lam * leverage).clamp_min(least) / leverage
    return Message(b + fit.move * (1 / (lam * leverage)), variance)


def in_white_noise(g: Tensor, r: Tensor, prior: Message, least: float) -> Message:
    """`to_symbols` for r = G x + CN(0, I), in float64."""
    fit = posterior(g, r, torch.ones_like(r.real), prior, loading=0.0)
    return to_symbols(g, fit, prior, least)


def _limited(residual: Tensor, variance: Tensor) -> Tensor:
    """A residual far above the noise means wrong symbols, so the fit falls back on r there."""
    most = 2 * residual.shape[-1] + 6
    energy = (ofdm.power(residual) / variance).sum(-1, keepdim=True)
    return residual * (most / energy.clamp_min(most))


def _inverse(matrix: Tensor, ridge: Tensor) -> Tensor:
    ridge = ridge.expand(*ridge.shape[:-1], matrix.shape[-1])
    return torch.linalg.inv_ex(matrix + torch.diag_embed(ridge)).inverse


def _diagonal(matrix: Tensor) -> Tensor:
    return matrix.diagonal(0, -2, -1).real
