"""Which users an access point sends as symbols, not as a waveform."""

import torch
from torch import Tensor

from unfolded_admm.fronthaul.allocation import distortions
from unfolded_admm.phy import ofdm
from unfolded_admm.phy.constellations import Constellation

_PROBES = 4  # subcarriers on which a choice is judged
_LEAST_WHITE = 0.01  # of the residual's power; the rest may be interference


def nearest_labels(symbols: Tensor, constellation: Constellation) -> Tensor:
    points = torch.view_as_real(constellation.tensor(symbols))
    # The last term settles ties, as at a soft symbol of zero.
    bias = points.square().sum(-1) / 2 + 1e-9 * torch.arange(len(points), device=points.device)
    return (torch.view_as_real(symbols) @ points.T - bias).argmax(-1)


def choose_users(
    signal: Tensor,
    symbols: Tensor,
    response: Tensor,
    interference: Tensor,
    constellation: Constellation,
    budget: int,
    extrinsic: bool,
) -> tuple[Tensor, Tensor]:
    """The users to send, bool [B, K], and everybody's labels [B, D, K], within `budget` bits.

    Tries the strongest 0, 1, 2... users, and keeps the count with the least predicted error: what
    the remaining bits leave of the remaining modes, plus what the decisions miss. An `extrinsic`
    signal holds the true symbols, and any other holds the soft ones. The columns [B, D, N, J] of
    the `interference` always stay in the remainder.
    """
    subcarriers, antennas, users = response.shape[1:]
    device, cost = signal.device, subcarriers * constellation.bits
    labels, points = nearest_labels(symbols, constellation), constellation.tensor(symbols)
    residual = symbols - points[labels]
    if extrinsic:
        # A soft symbol that lies a share p of the way to its neighbour is wrong that often.
        spacing = (points[1:] - points[0]).abs().min()
        missed = spacing * torch.view_as_real(residual).abs().sum(-1).mean(1)
        carried = torch.ones_like(missed)
    else:
        missed, carried = ofdm.power(residual).mean(1), ofdm.power(symbols).mean(1)
    noise = ofdm.power(signal - (response @ symbols[..., None])[..., 0]).mean((1, 2))
    noise = (noise - ofdm.power(interference).sum(-1).mean((1, 2))).clamp_min(_LEAST_WHITE * noise)

    strength = ofdm.power(response).mean((1, 2))
    tie_break = 1 - 1e-9 * torch.arange(users, device=device, dtype=strength.dtype)
    rank = (strength * tie_break).argsort(dim=-1, descending=True, stable=True).argsort(-1)
    counts = torch.arange(min(users, budget // cost) + 1, device=device)
    sent = rank[:, None] < counts[:, None]  # [B, counts, K]

    probes, others = (v[:, None, :: -(-subcarriers // _PROBES)] for v in (response, interference))
    gram = (probes * (carried[:, None] * ~sent)[:, :, None, None]) @ probes.mH + others @ others.mH
    power = torch.linalg.eigvalsh(gram).flatten(2).clamp_min(0) + noise[:, None, None]
    savings = (power[..., None] * -distortions().diff().to(device)).flatten(2)
    savings = savings.sort(descending=True).values
    steps = (budget - counts * cost).double() * power.shape[-1] / (2 * subcarriers * antennas)
    taken = (steps[:, None] - torch.arange(savings.shape[-1], device=device)).clamp(0, 1)
    error = power.mean(-1) - (savings * taken).sum(-1) / power.shape[-1]
    error += (sent * (missed * strength)[:, None]).sum(-1) + 1e-12 * counts.double()
    return rank < error.argmin(-1, keepdim=True), labels
