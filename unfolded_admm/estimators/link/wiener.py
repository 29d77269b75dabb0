"""The default channel estimator: the likelihood's gradient, and a Wiener filter.

Each user's taps h[q, n, l] of `Basis` have a Gaussian prior with a Kronecker product as covariance:
a power for each order q in time, a covariance across the antennas n, and a power delay profile. The
curvature of the likelihood is taken as such a product too, user by user. Then there are bases

    h = (B_time ⊗ B_antenna ⊗ B_delay) c,    c ~ CN(0, I),

in which the curvature is a diagonal λ, and a Newton step is the Wiener gain 1 / (1 + λ) on each c.
The priors are learned by the rule of MacKay, "Bayesian Interpolation": energy over degrees of
freedom. No system couples the users, so the cost is linear in their number.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from unfolded_admm.estimators.link.basis import Basis
from unfolded_admm.estimators.link.channel import ChannelEstimator, Received
from unfolded_admm.estimators.link.estimate import ChannelEstimate, Given, LinkValues
from unfolded_admm.phy import ofdm

_FIRST_ORDERS = 0.03, 0.001  # the power of the first order and of the last, before any is seen
_MOST_CG_STEPS = 12
_FIRST_FLOOR = 0.03  # of the profile, while there are only pilots
_LIGHT_LOAD = 0.1  # taps a data symbol, below which the users' steps hardly add up
_ORDER_PRICE = 2.5  # an order must show this many times the power that its prior predicts
_WHITE_SHARE = 0.01  # in the covariance across the antennas, which rests on few paths


class _Priors(NamedTuple):
    orders: Tensor  # [B, K, Q]
    antennas: Tensor  # complex [B, K, N, N]
    profile: Tensor  # [B, K, L]


class _Factors(NamedTuple):
    """A Kronecker product, for values [B, K, W, Q, N, L]."""

    time: Tensor  # complex [B, K, Q, Q]
    antenna: Tensor  # complex [B, K, N, N]
    delay: Tensor  # complex [B, K, W, L, L]

    def __call__(self, values: Tensor) -> Tensor:
        shape = values.shape
        values = (values.flatten(3, 4) @ self.delay.mT).view(shape)
        values = self.antenna[:, :, None, None] @ values
        return (self.time[:, :, None] @ values.flatten(4)).view(shape)


class _Filter(NamedTuple):
    """The state: the bases for some priors and a curvature, and the estimate c in them."""

    priors: _Priors
    bases: _Factors
    adjoint: _Factors
    eigenvalues: Tensor  # λ over the `total`, [B, K, W, Q, N, L]
    of_delays: Tensor  # their factor along the delays, [B, K, W, 1, 1, L]
    c: Tensor


class _Curvature(NamedTuple):
    """E|x|² / variance ≈ by_symbol · by_bin · by_antenna, of which the first has the `total`."""

    total: Tensor  # [B, K, 1, 1, 1, 1]
    by_symbol: Tensor  # [B, S, K], with the sum 1
    by_bin: Tensor  # [B, K, M], likewise
    by_antenna: Tensor  # [B, N], with the median 1

    @classmethod
    def of(cls, power: Tensor, variance: Tensor) -> "_Curvature":
        precision = 1 / variance.detach()
        # The median, since a dead antenna's precision can be of any size.
        by_antenna = precision.mean((1, 2))
        by_antenna = by_antenna / by_antenna.median(-1, keepdim=True).values
        weighted = power.detach().mT * (precision / by_antenna[:, None, None]).mean(-1, True)
        by_symbol = weighted.sum(3)
        total = by_symbol.sum(1)[..., None] + 1e-12
        shares = by_symbol / total.mT, weighted.sum(1) / total
        return cls(total[..., None, None, None], *shares, by_antenna)


class KroneckerWiener(ChannelEstimator, name="wiener"):
    """Follows a channel over frequency and time, without knowing its speed or delay spread."""

    # It reads the profile's two values, but in a step that gives no gradient.
    unlearned = (
        "profile_step",
        "profile_floor",
        "covariance_gain",
        *(name for name in LinkValues.PER_USER.split() if name.startswith("path_")),
    )

    def start(self, given: Given, received: Received, old: ChannelEstimate) -> ChannelEstimate:
        """The pilots' LMMSE estimate, by conjugate gradients with the filter as preconditioner."""
        basis, x, ops = given.delays, received.symbols[:, given.sounded], given.ops
        a = _Curvature.of(given.pilot_power, received.variance)
        priors = (
            _first_priors(given)
            if old.state is None
            else _learned(given, old.state, a, 1.0, _FIRST_FLOOR)
        )
        f = _filter(basis, priors, a, old.state)
        time, weighted = basis.time[given.sounded], received.weighting(given.sounded)

        def back(r: Tensor) -> Tensor:
            return f.adjoint(basis.analysed(ops.matched(weighted(r), time, x)))

        def forth(c: Tensor) -> Tensor:
            return ops.through(basis.synthesised(f.bases(c)), time, x)

        c, r = f.c, received.spectrum[:, given.sounded]
        gain, residual = (
            1 / (1 + a.total * f.eigenvalues),
            back(r if old.state is None else r - forth(c)) - c,
        )
        direction, before = 0 * c, torch.ones_like(a.total[:, :1])
        enough = given.schedule.start_tolerance * (1 - gain).sum((1, 2, 3, 4, 5), keepdim=True)
        for done in range(_MOST_CG_STEPS):
            size = _inner(residual, gain * residual)
            if not (going := size > enough * (done > 0)).any():
                break
            direction = gain * residual + size / before * direction
            image = back(forth(direction)) + direction
            step, before = going * size / _inner(direction, image), size
            c, residual = c + step * direction, residual - step * image
        return _estimate(basis, basis.synthesised(f.bases(c), everywhere=True), f._replace(c=c), a)

    def update(
        self, given: Given, received: Received, old: ChannelEstimate, v: LinkValues, layer: int
    ) -> ChannelEstimate:
        """A Newton step of expectation maximisation, shortened where the users' symbols overlap."""
        basis, x, f = given.delays, received.symbols, old.state
        basis = basis.without_gap() if given.beyond_band else basis
        known = ofdm.power(x)
        a = _Curvature.of(known + received.symbol_variance(given), received.variance)
        if layer in given.schedule.priors:
            # The first layer has only just heard the data, so its c is still that of the pilots.
            priors = _learned(given, f, a, v.profile_step, v.profile_floor) if layer else f.priors
            f = _filter(basis, priors, a, f)
        curvature = a.total * f.eigenvalues
        gradient = f.adjoint(basis.analysed(received.gradient(given, basis.time)))
        move = (gradient - f.c) / (1 + curvature)
        change = basis.synthesised(f.bases(move))

        # Two subbands overlap on each bin, and both take the same step there.
        step = torch.full_like(a.total[..., 0, 0, 0], 1 / min(len(basis.bins), 2))
        if (
            given.scattered_pilots
            or f.c[0, :, :, 0, 0].numel() > _LIGHT_LOAD * given.data[..., 0].sum()
        ):
            with torch.no_grad():
                power = ofdm.energy(given.ops.through(change, basis.time, x).mT)
                assumed = (curvature * ofdm.power(move)).sum((2, 3, 4, 5))[..., None]
                sure = (known.sum(2) / received.variance.mean(-1)).sum(1)[
                    ..., None
                ] / a.total.flatten(2)
                actual = (power / received.variance[:, :, 0]).sum((1, 2), True)
                actual = actual + (assumed * (1 - sure) / step).sum(1, True)
                step = (assumed.sum(1, True) / (actual + 1e-20)).clamp_max(1).expand_as(step)
        # Without a constellation, nothing pulls an over-relaxed step back.
        gaussian = any(c.gaussian for c in given.constellation.each)
        step = torch.minimum(v.channel_step * step, step) if gaussian else v.channel_step * step
        f = f._replace(c=f.c + step[..., None, None, None] * move)
        if given.beyond_band:  # where earlier steps have not reached
            return _estimate(basis, basis.synthesised(f.bases(f.c), everywhere=True), f, a)
        return _estimate(basis, old.terms + change * step.mT[:, None, None], f, a)

    def scaled(self, state: _Filter, amplitude: Tensor) -> _Filter:
        rows = amplitude.detach()[:, None, :, None]
        antenna = rows * state.bases.antenna
        return state._replace(
            priors=state.priors._replace(antennas=rows * state.priors.antennas * rows.mT),
            bases=state.bases._replace(antenna=antenna),
            adjoint=state.adjoint._replace(antenna=antenna.mH.resolve_conj()),
        )


def _inner(a: Tensor, b: Tensor) -> Tensor:
    return (a.conj() * b).real.sum((1, 2, 3, 4, 5), keepdim=True) + 1e-20


def _first_priors(given: Given) -> _Priors:
    """A user may move, and its share of the input power is spread evenly over the delays."""
    basis, users, power = given.delays, given.pilots.shape[-1], given.input_power[:, 0, 0]
    orders, delays, (first, last) = basis.time.shape[1], basis.waves.shape[1], _FIRST_ORDERS
    falling = first * (last / first) ** torch.linspace(0, 1, orders - 1).to(power)
    priors = (
        torch.cat([falling.new_ones(1), falling]).expand(len(power), -1),
        (power / power.mean(-1, True)).diag_embed().to(basis.waves),
        (given.user_power / delays)[:, None].expand(-1, delays),
    )
    return _Priors(*(p.detach()[:, None].expand(-1, users, *p.shape[1:]) for p in priors))


def _filter(basis: Basis, priors: _Priors, a: _Curvature, old: _Filter | None) -> _Filter:
    """Whiten each factor of the curvature by its prior, and take the eigenvectors."""
    roots = (
        priors.orders.sqrt().diag_embed().to(basis.waves),
        torch.linalg.cholesky_ex(priors.antennas).L,
    )
    in_time = torch.einsum("sq,bsk,sr->bkqr", basis.time, a.by_symbol, basis.time).to(basis.waves)
    root = priors.profile.sqrt()[:, :, None, :, None]
    whitened = (
        roots[0] @ in_time @ roots[0],
        roots[1].mH * a.by_antenna[:, None, None] @ roots[1],
        root * basis.gram(basis.subbands(a.by_bin, 2)) * root.mT,
    )
    values, vectors = zip(*map(_eigh, whitened), strict=True)
    bases = _Factors(roots[0] @ vectors[0], roots[1] @ vectors[1], root * vectors[2])
    of_delays = values[2][:, :, :, None, None]
    eigenvalues = (values[0][..., None] * values[1][:, :, None])[:, :, None, ..., None] * of_delays
    if old is None:
        c = torch.zeros_like(eigenvalues, dtype=basis.waves.dtype)
    else:
        time, antenna = (
            torch.linalg.solve_ex(*pair).result for pair in zip(bases[:2], old.bases, strict=False)
        )
        c = _Factors(time, antenna, vectors[2].mH @ (old.bases.delay / root))(old.c)
    return _Filter(
        priors, bases, _Factors(*(b.mH.resolve_conj() for b in bases)), eigenvalues, of_delays, c
    )


def _eigh(matrix: Tensor) -> tuple[Tensor, Tensor]:
    values, vectors = torch.linalg.eigh(matrix.nan_to_num())
    return values.clamp_min(1e-7 * values[..., -1:]), vectors


@torch.no_grad()
def _learned(
    given: Given, f: _Filter, a: _Curvature, step: Tensor | float, floor: Tensor | float
) -> _Priors:
    """Each prior times (energy / degrees of freedom)^step. A floor lets a lost power return."""
    curvature, (orders, _, profile) = a.total * f.eigenvalues, f.priors
    freedom = curvature / (1 + curvature)
    least = 1 / (a.total.flatten(2) + 1)

    energy = ofdm.power(f.c.flatten(3, 4) @ f.bases.delay.mT).sum((2, 3))
    expected = (ofdm.power(f.bases.delay) * freedom.sum((3, 4))[..., None, :]).sum((2, 4))
    profile = profile * (energy / (expected + 1e-30)).clamp(1e-3, 1e3) ** step + floor * least

    energy = ofdm.power(f.bases.time[:, :, None] @ f.c.flatten(4)).sum((2, 4))
    expected = (ofdm.power(f.bases.time) * freedom.sum((2, 4, 5))[:, :, None]).sum(-1)
    # A few degrees of freedom at the old power keep an order that the pilots do not show.
    ratio = (energy + orders) / (expected + orders)
    ratio = (ratio / ratio[..., :1])[..., 1:] / _ORDER_PRICE
    orders = (orders * pad(ratio, (1, 0), value=1.0) ** step).clamp(1e-6, 1)

    rows, count = f.c.movedim(4, 2).flatten(3), freedom.sum((2, 3, 5))[..., None] + 1
    identity = torch.eye(rows.shape[2], device=rows.device)
    antennas = (
        f.bases.antenna
        @ ((rows @ rows.mH + identity) * (count * count.mT).rsqrt())
        @ f.adjoint.antenna
    )
    # Each antenna's own gain is the unit of the white part, and of the mean that stays as it was.
    gain = given.input_power[:, 0]
    own, before = (c.diagonal(0, 2, 3).real / gain for c in (antennas, f.priors.antennas))
    mean = own.mean(-1, keepdim=True)
    antennas = antennas + (_WHITE_SHARE * (own + 0.1 * mean) * gain).diag_embed()
    return _Priors(orders, antennas * (before.mean(-1, True) / mean)[..., None], profile)


def _estimate(basis: Basis, terms: Tensor, f: _Filter, a: _Curvature) -> ChannelEstimate:
    left = (f.of_delays / (1 + a.total * f.eigenvalues)).sum((2, 5))  # [B, K, Q, N]
    in_time = ofdm.power(basis.time.to(f.bases.time) @ f.bases.time)
    error = (in_time @ left @ ofdm.power(f.adjoint.antenna)).permute(0, 2, 3, 1)
    mean = error.mean(1)
    by_symbol = error.mean(2, keepdim=True) / (mean.mean(1)[:, None, None] + 1e-30)
    return ChannelEstimate(
        terms[:, 0], mean, f, None, terms[:, 1:], basis.time[None, :, 1:], by_symbol
    )
