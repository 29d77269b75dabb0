"""Each antenna's noise power and DC offset, and the AGC gain that signs hide."""

import torch
from torch import Tensor

from unfolded_admm.estimators.blocks.cells import Update
from unfolded_admm.estimators.blocks.messages import Value
from unfolded_admm.estimators.link import interference
from unfolded_admm.estimators.link.channel import Received
from unfolded_admm.estimators.link.estimate import Given, LinkEstimate, LinkValues, per_slot
from unfolded_admm.phy import ofdm

_SIGNIFICANT = 6.0  # times its variance; chance gives a DC estimate more power once in 400 times
_POWER_PRECISION = 25.0  # of the prior of an antenna's log power
_BURST, _LEAST_SHARE = 2.2, 0.02  # a symbol's interference over the slot's mean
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
    given: Given, link: LinkEstimate, received: Received, variance: Tensor, mismatch: Tensor
) -> Tensor | None:
    """From the mean of (r - G x)(r - G x)ᴴ + G C Gᴴ, whose white part is `variance` + `mismatch`.

    The second term takes the channel's mean over the slot for G.
    """
    assert received.covariance is not None
    ops, (size, antennas) = given.ops, received.spectrum.shape[2:]
    residual, active = received.spectrum - link.through(given, received.symbols), given.active
    if not active.all():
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
def bursts(given: Given, link: LinkEstimate, received: Received, white: Tensor) -> Tensor | None:
    """Each symbol's share [B, S] in the interference, with the mean 1. None if all are steady.

    It is that of the energy which neither the users nor the `white` errors [B, S, 1, N] explain.
    """
    assert received.covariance is not None
    residual = received.spectrum - link.through(given, received.symbols)
    unsure = received.covariance.diagonal(0, -2, -1).real.sum(2)
    energy = ofdm.energy(residual[:, :, given.bins].flatten(2))
    energy = energy + (unsure * link.power(given).sum(1, keepdim=True)).sum(-1)
    usual, active = white.sum((2, 3)) * len(given.bins), given.active[:, 0, 0]
    excess = (energy - usual).clamp_min(0) * active + 1e-20
    shares = excess * active.sum() / excess.sum(1, keepdim=True)
    is_hit = (shares > _BURST) & (excess > usual.median(1, keepdim=True).values)
    if not is_hit.any():
        return None
    return shares.clamp_min(_LEAST_SHARE).where(is_hit.any(1, keepdim=True), 1.0)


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


def agc_gain(
    given: Given, link: LinkEstimate, adc: Update, v: LinkValues, alike_noise: float = 0.0
) -> Tensor:
    """Signs hide the gain, and the fit drifts. The factor [B, 1, 1, N] on each antenna's power.

    Where the noise is not told either, it is taken as alike at all antennas by the share
    `alike_noise`. An antenna whose signs flip less often then has the stronger input.
    """
    covariance = link.covariance(given)
    power = covariance.diagonal(0, 1, 2).real[:, None, None]
    input_power = given.input_power + given.dc_power
    if not given.knows_noise:
        total, wanted = power + link.noise_power, input_power
        if alike_noise and not given.knows_power:
            information, snr = (
                likelihood(adc, link.noise_power)[1],
                (total / link.noise_power).log(),
            )
            shared = wanted.amin(-1, True) > 0.999 * wanted.amax(-1, True)  # one AGC serves all
            weight = alike_noise * shared * information / (information + _POWER_PRECISION)
            factor = (weight * (snr - snr.mean(-1, True)).clamp(-1, 1)).exp()
            wanted = wanted * factor / factor.mean(-1, True)
        return wanted / total
    wanted = (input_power - link.noise_power).clamp_min(0.01 * input_power)
    if given.knows_power:
        return wanted / power
    likely = likely_powers(covariance, adc, link.noise_power, v.level_spread, v.level_doubt)
    move = likely[:, None, None] - power.log()
    gain = (per_slot(v.level_step) * (move - move.mean(-1, True))).clamp(-0.5, 0.5).exp()
    return gain * wanted.mean(-1, True) / (gain * power).mean(-1, True)


def likely_powers(
    signal: Tensor, cells: Update, noise_power: Tensor, spread: Value, error: Value
) -> Tensor:
    """The most probable log powers [B, N], up to a constant, at 1-bit ADCs whose noise is known.

    `signal` [B, N, N] is the covariance of the antennas' signals as estimated so far. Signs depend
    on the ratio alone, so more signal has the likelihood of less noise. What is uncertain in the
    signal looks like noise too, and its power is known only to the share `error`. Antennas whose
    signals correlate with ρ have log powers that correlate with |ρ|², of deviation `spread`.
    """
    slope, information = (v[:, 0] for v in likelihood(cells, noise_power))
    uncertain = 1 / (noise_power / (2 * cells.deviation.square())).mean(1) - 1
    unexplained = slope.sum(-1, True) / (information.sum(-1, True) + 1)
    weight = 1 / (1 + information * error**2 * (uncertain.square() + unexplained.square()))
    power = signal.diagonal(0, 1, 2).real[:, None]
    prior = spread**2 * ofdm.power(signal) / (power * power.mT) + 1
    evidence = weight * (information * (power.log() - power.log().mean(-1, True)) - slope)
    system = (weight * information).mT * prior + torch.eye(len(prior[0]), device=prior.device)
    return (prior @ torch.linalg.solve_ex(system, evidence.mT).result)[..., 0]
