"""Each antenna's noise power and DC offset, and the power that the users do not explain."""

import torch
from torch import Tensor

from unfolded_admm.estimators.blocks import linear
from unfolded_admm.estimators.blocks.cells import Update
from unfolded_admm.estimators.blocks.messages import Value
from unfolded_admm.estimators.link import interference
from unfolded_admm.estimators.link.channel import Received
from unfolded_admm.estimators.link.estimate import Given, LinkEstimate
from unfolded_admm.phy import ofdm

_SIGNIFICANT = 6.0  # times its variance; chance gives a DC estimate more power once in 400 times
_BURST, _LEAST_SHARE = 2.2, 0.02  # a symbol's interference over the slot's mean
_LEAST_RATIO, _PRIOR_FREEDOM = 1.1, 4.0  # of a residual's energy over the expected one
_MOST_GROUPS = 32  # of bins, on which the noise is told from the interference


def shrunk(estimate: Tensor, variance: Tensor) -> Tensor:
    """Breiman's non-negative garrote: 0 for what may be chance, and little bias for the rest."""
    chance = _SIGNIFICANT * variance
    return estimate * (1 - chance / ofdm.power(estimate).clamp_min(chance))


def dc_from_samples(y: Tensor, given: Given) -> Tensor:
    """The mean [B, 1, 1, N] of y [B, S, M, N], unless the users' signals may have made it.

    A CFO leaks their neighbouring bins into it, at a quarter of the power at most.
    """
    mean = y.mean((1, 2), keepdim=True)
    sent = (given.pilot_power + given.data).sum(-1)
    steady = given.clock.without_known(torch.ones_like(y[:, :1, :, :1]))[:, :1]
    leak = ofdm.power(ofdm.to_frequency(steady)) / y.shape[2]  # each bin's share in the mean
    repeated = ofdm.amplitude((given.pilot_power * leak).sum((2, 3))).sum(-1).square()
    on_dc = repeated + (given.data.sum(0) * leak).sum((1, 2, 3)) + sent.mean(-1).sum(-1) / 4
    share = (on_dc / (sent.sum((1, 2)) * y.shape[1]))[:, None, None, None]
    return shrunk(mean, share * ofdm.power(y - mean).mean((1, 2), keepdim=True) + 1e-12)


def refined_dc(dc: Tensor, residual: Tensor, variance: Tensor) -> Tensor:
    """A step of expectation maximisation on the `residual` in time, of `variance` [B, S, 1, N]."""
    precision = (1 / variance).sum(1, keepdim=True)
    move = (residual.mean(2, keepdim=True) / variance).sum(1, keepdim=True) / precision
    return shrunk(dc + move, 1 / (precision * residual.shape[2]))


def data_on_pilots(given: Given) -> Tensor:
    """Another user's data on a pilot's bin is noise to it. Its mean power, [B, S, 1, N]."""
    sounded = (given.pilots != 0).any(-1, keepdim=True)
    shared = (sounded * (1 - given.without_data)).sum(2, True) / sounded.sum(2, True).clamp_min(1)
    return shared * given.input_power


def noise_from(
    given: Given, left: Tensor, noise: Tensor, distortion: Tensor
) -> tuple[Tensor, Tensor]:
    """The noise power, and the variance of all white errors, from the power that is `left`."""
    noise = noise if given.knows_noise else torch.maximum(left - distortion, 0.1 * left)
    return noise, torch.maximum(left, noise + distortion)


@torch.no_grad()
def noise_and_interference(
    given: Given, link: LinkEstimate, residual: Tensor, variance: Tensor, distortion: Tensor
) -> tuple[LinkEstimate, Tensor]:
    """From the `residual` [B, S, M, N] on the bins without data, and with the next `variance`."""
    known, antennas = given.without_data * given.active, residual.shape[3]
    counts = known.sum(0)[:, 0]
    if not counts.any():
        return link, variance
    # The fit hides as much power from the residual as its own error has.
    sent = (given.pilot_power * known)[:, given.sounded].mT
    hidden, residual = (link.unknown(given)[:, given.sounded] @ sent).sum(1).mT, residual * known
    products = given.ops.outer_products(residual, residual)[:, 0]
    products.diagonal(0, 2, 3).add_(hidden)
    covariance, samples = given.groups.pooled(products, counts, antennas)
    left = (products.diagonal(0, 2, 3).real.sum(1)[:, None, None] + variance) / (counts.sum() + 1)
    some = (samples > 1).nonzero()[:, 0]
    some = some[:: len(some) // _MOST_GROUPS + 1]
    left = left * interference.white_share(covariance[:, some], left[:, 0], samples[some])
    noise, variance = noise_from(given, left, link.noise_power, distortion)
    # Scattered pilots leave much of the users' own error along their channels.
    users = link.response * given.data.amax(0)[:, None] if given.scattered_pilots else None
    found = interference.columns(covariance, variance[:, 0], samples, given.groups, users)
    return link._replace(noise_power=noise, interference=found), variance


@torch.no_grad()
def interference_from(
    given: Given,
    link: LinkEstimate,
    received: Received,
    residual: Tensor,
    variance: Tensor,
    mismatch: Tensor,
) -> Tensor | None:
    """From the mean of (r - G x)(r - G x)ᴴ + G C Gᴴ, whose white part is `variance` + `mismatch`.

    The `residual` is r - G x. The second term takes the channel's mean over the slot for G.
    """
    assert received.covariance is not None
    ops, (size, antennas) = given.ops, received.spectrum.shape[2:]
    if not (active := given.active).all():
        residual, variance, mismatch = (part * active for part in (residual, variance, mismatch))
    total = received.covariance.movedim(2, -1).sum(1).flatten(1, 2).mT
    total = ops.spread(total[:, None], given.bins, size).unflatten(3, received.covariance.shape[3:])
    g = link.response[:, None]
    weighted = ops.through(g, variance.new_ones(total.shape[3], 1), total[:, 0].movedim(-1, 1))
    products = ops.outer_products(residual, residual) + ops.outer_products(
        weighted, g[:, 0].movedim(-1, 1)
    )
    counts = active.sum().expand(size)
    covariance, samples = given.groups.pooled(products[:, 0], counts, antennas)
    white, _ = given.groups.pooled(mismatch.sum(1) + variance.sum(1), counts, antennas)
    new, old = interference.columns(covariance, white, samples, given.groups), link.interference
    if new is None or old is None:
        return new
    # Behind coarse ADCs a false interferer feeds on itself and fades slowly, so a fall is hastened.
    after, before = (ofdm.energy(u.flatten(3)) for u in (new, old))
    return new * (after / (before + 1e-20)).clamp_max(1)[..., None, None]


@torch.no_grad()
def bursts(
    given: Given, link: LinkEstimate, received: Received, residual: Tensor, white: Tensor
) -> Tensor | None:
    """Each symbol's share [B, S] in the interference, with the mean 1. None if all are steady.

    It is that of the energy which neither the users nor the `white` errors [B, S, 1, N] explain.
    """
    assert received.covariance is not None
    unsure = received.covariance.diagonal(0, -2, -1).real.sum(2)
    energy = ofdm.energy(ofdm.picked(residual.mT, given.bins).flatten(2))
    energy = energy + (unsure * link.power(given).sum(1, keepdim=True)).sum(-1)
    usual, active = white.sum((2, 3)) * len(given.bins), given.active[:, 0, 0]
    excess = (energy - usual).clamp_min(0) * active + 1e-20
    shares = excess * active.sum() / excess.sum(1, keepdim=True)
    is_hit = (shares > _BURST) & (excess > usual.median(1, keepdim=True).values)
    if not is_hit.any():
        return None
    return shares.clamp_min(_LEAST_SHARE).where(is_hit.any(1, keepdim=True), 1.0)


@torch.no_grad()
def unexplained(
    given: Given,
    link: LinkEstimate,
    model: linear.Channel,
    fit: linear.Fit,
    adc: Tensor,
    prior: Tensor,
) -> Tensor | None:
    """The white power [B, S, 1, N] that a symbol's data bins hold beyond the `model`, or None.

    A burst too weak for U leaves some, and so does a coarse ADC, whose error gathers on a narrow
    grant's own bins. The residual's energy is set against the degrees of freedom that the `fit` has
    left it. `adc` and `prior` are the variances of the fit's two messages.
    """
    assert fit.score is not None
    assert fit.covariance is not None
    noise, antennas = adc + model.on_data(model.mismatch), fit.score.shape[3]
    energy = (ofdm.power(model.on_data(fit.score)) * noise).sum((2, 3), keepdim=True)
    fitted = (1 - fit.covariance.diagonal(0, -2, -1).real / prior).clamp(0, 1) * model.data
    freedom = len(given.bins) * antennas - fitted.sum((2, 3), keepdim=True)
    if model.interference is not None:
        others = (ofdm.power(model.interference[:, :, given.bins]) / noise[..., None]).sum(3)
        freedom = freedom - (others / (1 + others)).sum((2, 3), keepdim=True)
    freedom, noise = freedom.clamp_min(0) + _PRIOR_FREEDOM, noise.mean(2, keepdim=True)
    usual = noise if link.unexplained is None else noise - link.unexplained
    ratio = (energy + _PRIOR_FREEDOM) / freedom * noise.sum(-1, True) / usual.sum(-1, True)
    limit = _LEAST_RATIO + 3 * freedom.rsqrt()
    share = (ratio - 1) * interference.faded_in(ratio / limit) * given.active
    most = given.input_power * fit.score.shape[2] / len(given.bins)
    return torch.minimum(share * usual, most) if share.any() else None


def likelihood(cells: Update, noise_power: Tensor) -> tuple[Tensor, Tensor]:
    """The slope of the cells' log-likelihood in log σ², and its Fisher information: [B, 1, 1, N].

    A part u of `cells.extrinsic` has the slope (E[u²] - 1) / 2 in the logarithm of v + σ².
    """
    assert cells.excess is not None
    share = noise_power / (4 * cells.deviation.square())
    slope, information = share * cells.excess.real, share**2 * cells.excess.imag
    return slope.sum(1, keepdim=True), information.sum(1, keepdim=True)


def refined_noise(cells: Update, noise_power: Tensor, step: Value) -> Tensor:
    """A step of Fisher scoring on log σ², by a factor of e at most."""
    slope, information = likelihood(cells, noise_power)
    return noise_power * (step * slope / (information + 4)).clamp(-1, 1).exp()
