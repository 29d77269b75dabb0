"""Grid searches for the CFO and for the users' residual CFOs, which tracking only refines."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from unfolded_admm.estimators.blocks import linear, symbols
from unfolded_admm.estimators.blocks.messages import Message
from unfolded_admm.estimators.link import interference, phases
from unfolded_admm.estimators.link.basis import Basis
from unfolded_admm.estimators.link.estimate import Given, LinkEstimate
from unfolded_admm.phy import ofdm

_WIDEST_CFO = 0.28  # in subcarrier spacings; a little past the 0.25 that is promised
_WIDEST_RESIDUAL = 0.05  # of one user against the others
_COHERENCE = 6.0  # DFT lengths within which those do not yet matter
_SEARCH_SPAN, _SEARCH_SUBBANDS = 24, 4  # the DFT lengths and subbands that the CFO is searched on
_UNEXPLAINED, _QUIET = 0.5, 0.03  # shares of the input power; see `cfo_from_pilots`
_NODES = 7  # offsets at which the ramp inside a symbol is computed; it is interpolated between


def nearness(given: Given) -> Tensor:
    """[B, S, 1, 1]: 1 on the symbols with the most pilots, and falling with the time from them."""
    counts, starts = (given.pilots != 0).any(-1).sum(-1), given.clock.starts
    dense = 2 * counts >= counts.amax(1, keepdim=True)
    before = starts.where(dense, -math.inf).cummax(1).values
    after = starts.where(dense, math.inf).flip(1).cummin(1).values.flip(1)
    distance = torch.minimum(starts - before, after - starts) / _COHERENCE
    return (-distance.square()).exp().clamp_min(1e-4)[..., None, None]


def pilots_lie_together(given: Given) -> bool:
    """Whether they span less than half of the slot."""
    starts = given.clock.starts
    sounded = starts[given.sounded] if len(given.sounded) else starts[:1]
    return bool(sounded[-1] - sounded[0] < starts[-1] / 2)


class Search(NamedTuple):
    """The bins without data of some symbols, whitened, for each CFO of a `grid`.

    At the point g they are Σ_node combine[g, node, s] spectra[node, s].
    """

    symbols: Tensor
    grid: Tensor
    pilots: Tensor  # complex [B, symbols, M, K]
    spectra: Tensor  # complex [B, nodes, symbols, M, N]
    combine: Tensor  # complex [grid, nodes · symbols]
    interpolation: Tensor  # [grid, nodes]
    variance: Tensor

    @classmethod
    def of(
        cls, given: Given, y: Tensor, variance: Tensor, near: Tensor, symbols: Tensor
    ) -> "Search | None":
        if not len(symbols):
            return None
        weight, starts = near[:, symbols].sqrt(), given.clock.starts[symbols]
        span = (starts[-1] - starts[0]).item() + 1
        half = math.ceil(_WIDEST_CFO * max(8 * span, 200))
        grid = torch.linspace(-_WIDEST_CFO, _WIDEST_CFO, 2 * half + 1).to(starts)
        nodes = _WIDEST_CFO * (math.pi * (torch.arange(_NODES).to(starts) + 0.5) / _NODES).cos()
        orders = torch.arange(_NODES, device=y.device)
        at_grid, at_nodes = ((v[:, None] / _WIDEST_CFO) ** orders for v in (grid, nodes))
        interpolation = at_grid @ torch.linalg.inv(at_nodes)

        middle = given.clock.within.mean()
        inside = phases.phasor(-2 * math.pi * nodes[:, None] * (given.clock.within - middle))
        whitened = (given.clock.without_known(y)[:, symbols] * (weight * variance.rsqrt())).mT
        r = torch.fft.fft(whitened[:, None] * inside[:, None, None], norm="ortho")
        r = (r * given.without_data[symbols].mT).mT
        between = phases.phasor(-2 * math.pi * grid[:, None] * (starts + middle))
        combine = (interpolation[:, :, None] * between[:, None]).flatten(1)
        return cls(
            symbols, grid, given.pilots[:, symbols] * weight, r, combine, interpolation, variance
        )

    def energy(self, bins: Tensor | slice = slice(None)) -> Tensor:
        return ofdm.energy(self.spectra.mT[..., bins].flatten(2)) @ self.interpolation.mT

    def expected(self, link: LinkEstimate) -> Tensor:
        """The pilots as they arrive over a known channel, whitened like the `spectra`."""
        return ofdm.through_channel(link.at(self.symbols), self.pilots) * self.variance.rsqrt()

    def with_channel(self, expected: Tensor) -> Tensor:
        """The energy [B, grid] that the `expected` pilots explain, up to a constant."""
        products = (expected[:, None].conj() * self.spectra).sum((-2, -1))
        return 2 * (products.flatten(1) @ self.combine.mT).real

    def without_channel(self, basis: Basis, power: Tensor, bins: Tensor) -> Tensor:
        """The same for any constant channel of this `power` [B] on one subband's `bins`."""
        x, r, count = self.pilots.mT[..., bins], self.spectra.mT[..., bins], basis.waves.shape[1]
        gram = basis.gram(torch.einsum("bskm,bslm->bklm", x.conj(), x)).transpose(2, 3)
        gram = gram.flatten(3).flatten(1, 2).to(torch.complex128)
        ridge = count / power[:, None] + 1e-6 * gram.diagonal(0, 1, 2).real
        factor = torch.linalg.cholesky_ex(gram + ridge.diag_embed()).L.to(x)
        kept = x.ne(0).flatten(0, 2).any(0).nonzero()[:, 0]
        matched = (r[..., None, kept] * x.conj()[:, None, :, None, :, kept]) @ basis.waves[
            kept
        ].conj()
        white = torch.linalg.solve_triangular(
            factor.mH, matched.flatten(1, 3).flatten(2).conj(), upper=True, left=False
        )
        white = white.reshape(len(x), self.combine.shape[1], -1)
        return ((self.combine.conj() @ (white @ white.mH)) * self.combine).real.sum(-1)


@torch.no_grad()
def cfo_from_pilots(
    given: Given, link: LinkEstimate, y: Tensor, variance: Tensor, near: Tensor
) -> tuple[LinkEstimate, Tensor, tuple[Tensor, Tensor] | None]:
    """The ε at which one channel best explains the bins without data, and a better `variance`.

    Where that leaves most of the power unexplained, a loud neighbour may hide them. The search
    is then repeated without the strongest directions, which become the first interference. The
    last result is the grid of ε with its log-posterior.
    """
    starts, first = given.clock.starts[given.sounded], near.amax(0).flatten().argmax()
    symbols = given.sounded[(starts - given.clock.starts[first]).abs() < _SEARCH_SPAN]
    if (search := Search.of(given, y, variance, near, symbols)) is None:
        return link, variance, None
    score, excess, left = _log_likelihood(given, link, search, near)
    if (left > _UNEXPLAINED).any() and given.delays is not None and y.shape[-1] > 1:
        r = ofdm.to_frequency(given.clock.without_known(y))
        counts = variance.new_full(y.shape[2:3], y.shape[1])
        products = given.ops.outer_products(r, r)[:, 0]
        covariance, samples = given.groups.pooled(products, counts, y.shape[-1])
        level = torch.maximum(variance, _QUIET * given.input_power)
        u = interference.columns(covariance, level[:, 0], samples, given.groups)
        if u is not None:
            quiet = interference.weighting(level, u)(search.spectra.flatten(1, 2)) * level
            search = search._replace(spectra=quiet.unflatten(1, search.spectra.shape[1:3]))
            again = _log_likelihood(given, link, search, near)
            better = left > again[2].clamp_min(_UNEXPLAINED)
            score, excess = again[0].where(better, score), again[1].where(better, excess)
            link = link._replace(interference=u * better[..., None, None, None])
    state = with_cfo(link.phases, search.grid, score)
    posterior = search.grid, _with_prior(search.grid, score)
    return link._replace(phases=state), variance * excess[..., None, None], posterior


def _log_likelihood(
    given: Given, link: LinkEstimate, search: Search, near: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """[B, grid], and what stays unexplained [B, 1], over the assumed variance and as a share."""
    counts = (near[:, search.symbols, :, 0] * given.without_data[search.symbols, :, 0]).sum(1)
    basis, variance = given.delays, search.variance
    if basis is None:
        expected = search.expected(link)
        constant = ofdm.energy(expected.flatten(1))[:, None]
        energy, count = search.energy(), counts.sum(1)
        score = search.with_channel(expected) - energy - constant
    else:
        power, apart = given.user_power / variance.mean((1, 2, 3)), basis.bins[::2]
        sent = given.pilot_power[:, search.symbols].sum((0, 1, 3))[apart].sum(1)
        chosen = apart[sent.argsort(descending=True, stable=True)[:_SEARCH_SUBBANDS]]
        energy, count = search.energy(chosen.flatten()), counts[:, chosen].sum((1, 2))
        score = sum(search.without_channel(basis, power, bins) for bins in chosen) - energy
    left = -score.amax(1, keepdim=True)
    excess = (left / (count[:, None] * variance.shape[-1] + 1)).clamp_min(1)
    return score / excess, excess, left / energy.amax(1, keepdim=True)


def with_cfo(old: phases.Phases, grid: Tensor, log_likelihood: Tensor) -> phases.Phases:
    cfo, variance = _peak(grid, _with_prior(grid, log_likelihood))
    return old._replace(offset=cfo, offset_variance=variance)


def _with_prior(grid: Tensor, log_likelihood: Tensor) -> Tensor:
    return log_likelihood - (grid / phases.CFO_DEVIATION) ** 2 / 2


def from_pilots(
    given: Given, old: phases.Phases, correlation: Tensor, cfo_variance: Tensor, search: bool
) -> phases.Phases:
    """The users' phases from their pilots' `correlation` [B, S, K], searched or tracked."""
    if search:
        return residual_cfos(given.clock, old, correlation)
    state, determined = phases.track(given.clock, old, correlation, given.phase_variance)
    return phases.recentre(state, determined, 0.0, 1 / cfo_variance)


def residual_cfos(clock: phases.Clock, old: phases.Phases, correlation: Tensor) -> phases.Phases:
    """For each user, the line of phases that best explains its pilots' `correlation` [B, S, K]."""
    widest = min(_WIDEST_RESIDUAL, 8 / (clock.starts[-1].item() + 1))
    grid = torch.linspace(-widest, widest, 129).to(clock.starts)
    found = correlation * phases.phasor(old.angles(clock))
    sums = phases.phasor(-grid[:, None] * clock.shapes[:, 1]) @ found
    best = (2 * sums.abs() + residual_log_prior(grid)[:, None]).argmax(1, keepdim=True)
    line = torch.stack([sums.gather(1, best).angle(), grid[best]], -1)[:, 0]
    return old._replace(weights=torch.cat([line, old.weights[..., 2:]], -1))


def residual_log_prior(residuals: Tensor) -> Tensor:
    """Student's t, since most oscillators are close and a few are far off."""
    return -3 * (1 + (residuals / phases.RESIDUAL_DEVIATION) ** 2 / 5).log()


def equalised(given: Given, c: linear.Channel, y: Message) -> tuple[Message, Message]:
    """A linear receiver's message about the data on each bin, and the prior that it assumed."""
    nothing = y.mean.new_zeros(*y.mean.shape[:2], *c.response.shape[2::2])
    unknown = Message(nothing, torch.ones_like(nothing.real) * c.data + 1e-7)
    received = Message(y.mean, y.variance.expand_as(y.mean[:, :, :1]))
    return given.ops.linear_step(c._replace(for_link=False), received, unknown).to_symbols, unknown


def harmonics(given: Given, link: LinkEstimate, y: Tensor, variance: Tensor) -> Tensor:
    """`symbols.harmonic` of a linear receiver's output, summed over each symbol: [B, S, K]."""
    c = link._replace(phases=link.phases._replace(variance=0 * link.phases.variance)).model(given)
    found = given.spreading.to_symbols(*equalised(given, c, Message(y, variance)))
    return (symbols.harmonic(found, given.constellation) * c.data).sum(2)


def cfo_from_data(given: Given, link: LinkEstimate, y: Tensor, variance: Tensor) -> phases.Phases:
    """Pilots in one symbol fix the CFO too roughly for the far symbols, so ask those too."""
    old, times = link.phases, given.clock.shapes[:, 1]
    found = harmonics(given, link, y, variance)
    energy = given.pilot_power.sum((2, 3)) + 1e-9
    pivot = (energy * times).sum(-1, keepdim=True) / energy.sum(-1, keepdim=True)
    deviations = torch.linspace(-4, 4, 161).to(times)
    grid = deviations * old.offset_variance.sqrt()[:, None]
    orders = times.new_tensor([c.symmetry for c in given.constellation.each])
    phasors = phases.phasor(-grid[..., None, None] * (times - pivot)[:, None, :, None] * orders)
    score = 2 * (phasors * found[:, None]).real.sum((2, 3))
    move, spread = _peak(grid, score - deviations**2 / 2)
    first = old.weights[..., :1] - (move[:, None] * pivot)[..., None]
    weights = torch.cat([first, old.weights[..., 1:]], -1)
    return old._replace(offset=old.offset + move, offset_variance=spread, weights=weights)


def _peak(grid: Tensor, log_chance: Tensor) -> tuple[Tensor, Tensor]:
    """The most probable point of each row of `grid`, and the mean square distance from it."""
    best = grid.expand_as(log_chance).gather(-1, log_chance.argmax(-1, keepdim=True))
    step = grid[..., 1] - grid[..., 0]
    return best[:, 0], (log_chance.softmax(-1) * (grid - best) ** 2).sum(-1) + step**2
