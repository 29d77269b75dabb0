"""The channel: each user's response is a sum of paths inside the delay window.

    G[m, n, k] = Σ_τ a[k, τ, n] exp(-j 2π f_m τ / M),    a[k, τ, n] ~ CN(0, profile[k, τ])

The profile is learned by maximising the evidence, as in Tipping, "Sparse Bayesian Learning and
the Relevance Vector Machine", with the antennas as repeated measurements.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from unfolded_admm.estimators.blocks.messages import Value
from unfolded_admm.phy import ofdm

_TAPS_PER_SAMPLE = 2  # so that paths may lie between samples
_WEAKEST_MODE = 1e-6  # of the strongest one's power; weaker modes are left out
LOADING = 1e-6  # relative, against the rounding of the moments in float32


class Delays(NamedTuple):
    """L taps span only R < L modes on the U used bins, so the equations are set up in those."""

    used: Tensor  # int [U]
    waves: Tensor  # each tap's response, complex [M, L]
    modes: Tensor  # orthonormal, complex [U, R]
    all_modes: Tensor  # the same with 0 on the other bins, [M, R]
    weights: Tensor  # T, with waves[used] = modes T: complex128 [R, L]
    fine_weights: Tensor  # the same with a further tap between each two, [R, 2 L - 1]
    overlap: Tensor | None  # the modes' mean products on each user's own bins, [K, R, R]

    @classmethod
    def of(
        cls,
        window: tuple[float, float],
        used: Tensor,
        dtype: torch.dtype,
        own: Tensor | None = None,
    ) -> "Delays":
        """`used` is a mask [M]. `own` [M, K] is for users who each have a part of those bins."""
        count = math.ceil(_TAPS_PER_SAMPLE * (window[1] - window[0])) + 1
        delays = torch.linspace(*window, count, dtype=torch.float64, device=used.device)
        all_bins = torch.cat([ofdm.path_response(part, len(used)) for part in delays.split(64)]).mT
        waves, exact = all_bins.to(dtype), all_bins[used]
        energy, vectors = torch.linalg.eigh(exact.mH @ exact)
        kept = energy > _WEAKEST_MODE * energy[-1]
        modes = exact @ (vectors[:, kept] * energy[kept].rsqrt())
        half_a_tap = ofdm.path_response((delays[:2].mean() - delays[0]), len(used))[used]
        weights = torch.stack([modes.mH @ exact, modes.mH * half_a_tap @ exact], -1).flatten(1)
        weights = weights[:, :-1]
        overlap = None
        if own is not None:
            overlap = modes.mH * (own[used] / own.sum(0).clamp_min(1)).mT[:, None] @ modes
        bins = used.nonzero()[:, 0]
        padded = modes.new_zeros(len(used), modes.shape[1]).index_copy(0, bins, modes).to(dtype)
        return cls(
            bins,
            waves,
            modes.to(dtype),
            padded,
            weights[:, ::2].contiguous(),
            weights.contiguous(),
            overlap,
        )

    def flat_profile(self, power: Tensor, users: int) -> Tensor:
        """The `power` [B] spread evenly over the taps, [B, K, L]."""
        return (power / self.waves.shape[1])[:, None, None].expand(-1, users, self.waves.shape[1])


class Fit(NamedTuple):
    response: Tensor  # the posterior mean, complex [B, M, N, K]
    error: Tensor  # its error power on a used bin, [B, K]
    modes: Tensor  # the same in the modes, complex [B, K, R, N]
    scores: Tensor  # c - A modes
    evidence_ratio: Tensor  # [B, K, L]; the evidence is highest where the profile makes this 1


def gram(delays: Delays, products: Tensor) -> Tensor:
    """A[k, i, l, j] = Σ_m conj(U[m, i]) U[m, j] products[m, k, l], complex [B, K, R, K, R].

    `products` [B, M, K, K] is Σ_s E[conj(x_k) x_l] / variance.
    """
    users, modes = products.shape[-1], delays.modes
    k, j = torch.triu_indices(users, users, device=modes.device)
    upper = products.movedim(1, -1)[:, k, j].index_select(-1, delays.used)
    adjoint = modes.mH.resolve_conj().contiguous()
    blocks = torch.stack([(pair[:, None] * adjoint) @ modes for pair in upper.unbind(1)], 1)
    a = blocks.new_zeros(len(blocks), users, users, *blocks.shape[2:])
    a[:, j, k], a[:, k, j] = blocks.mH, blocks
    return a.transpose(2, 3)


def matched(delays: Delays, correlation: Tensor) -> Tensor:
    """c[k, i, n] = Σ_m conj(U[m, i]) correlation[m, k, n], complex [..., K, R, N].

    `correlation` [..., M, K, N] is Σ_s E[conj(x_k)] r_n / variance.
    """
    return (correlation.movedim(-3, -1) @ delays.all_modes.conj()).mT


def on_bins(waves: Tensor, weights: Tensor) -> Tensor:
    """Σ_i waves[m, i] weights[k, i, n], complex [B, M, N, K]."""
    return (weights.permute(0, 3, 1, 2).contiguous() @ waves.mT).movedim(-1, 1)


def covariance(delays: Delays, a: Tensor, profile: Tensor) -> Tensor:
    """(A + C⁻¹)⁻¹ = C (A C + I)⁻¹ with C = T diag(profile) Tᴴ: complex [B, K R, K R]."""
    prior, _, inverse = _system(delays, a, profile)
    return (prior @ inverse.unflatten(1, prior.shape[1:3])).flatten(1, 2).to(a.dtype)


def fit(delays: Delays, a: Tensor, c: Tensor, profile: Tensor) -> Fit:
    """The LMMSE estimate of all users' taps at once: diag(profile) Tᴴ (A C + I)⁻¹ c."""
    t, (users, modes) = delays.weights, a.shape[1:3]
    prior, a, inverse = _system(delays, a, profile)
    scores = (inverse @ c.flatten(1, 2).to(t.dtype)).unflatten(1, (users, modes))
    by_tap = t.mH @ scores
    taps = (profile[..., None] * by_tap).to(c.dtype)

    rows = inverse.unflatten(1, (users, modes))
    precision = rows @ a.unflatten(2, (users, modes)).transpose(1, 2)  # (A⁻¹ + C)⁻¹, by user
    expected = (t.conj() * (precision @ t)).sum(-2).real.clamp_min(1e-30)
    own = rows.unflatten(3, (users, modes)).diagonal(0, 1, 3).movedim(-1, 1)
    own = own / len(delays.used) if delays.overlap is None else own @ delays.overlap
    error = (prior * own.mT).sum((-2, -1)).real.clamp_min(0)
    return Fit(
        response=on_bins(delays.waves, taps),
        error=error.to(profile.dtype),
        modes=(prior @ scores).to(c.dtype),
        scores=scores.to(c.dtype),
        evidence_ratio=(ofdm.power(by_tap).mean(-1) / expected).to(profile.dtype),
    )


def next_profile(
    delays: Delays, profile: Tensor, ratio: Tensor, a: Tensor, step: Value, floor: Value
) -> Tensor:
    """profile · ratio^step, which is MacKay's update at step 1, plus a floor.

    The floor is a share of the least power that the samples could show, and lets a tap return.
    """
    least = 1 / (information(a) * len(delays.used) + 1)
    return profile * ratio.clamp(1e-3, 1e3) ** step + floor * least


def information(a: Tensor) -> Tensor:
    """The mean of A's diagonal for each user, [B, K, 1]."""
    return a.diagonal(0, 1, 3).diagonal(0, 1, 2).real.mean(-1, keepdim=True)


def _system(delays: Delays, a: Tensor, profile: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """C by user, A as a matrix, and (A C + I)⁻¹. Float64, since A C is as large as the SNR."""
    t = delays.weights
    prior = t * profile[..., None, :] @ t.mH
    a = a.to(t.dtype).flatten(3).flatten(1, 2)
    a = a.diagonal_scatter((1 + LOADING) * a.diagonal(0, 1, 2), 0, 1, 2)
    transposed = (prior @ a.unflatten(1, prior.shape[1:3])).flatten(1, 2)  # C A = (A C)ᴴ
    transposed.diagonal(0, 1, 2).add_(1)
    return prior, a, torch.linalg.inv_ex(transposed).inverse.mH.resolve_conj()
