"""An observation in the layout and the units that the layers work in."""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from unfolded_admm.estimators.compiling import stored
from unfolded_admm.estimators.conditions import conditions
from unfolded_admm.estimators.planar import Matrix
from unfolded_admm.estimators.solvers import FixedSolver, Solver, adaptive_solver
from unfolded_admm.estimators.units import UnitLink
from unfolded_admm.phy.link import Link

# Stands for an outer cell's width. Signals are of order 1.
_UNBOUNDED = 1e3


class Channel(NamedTuple):
    """What all OFDM symbols on one link share. Time is [B, N, 2M], real and imaginary in turn."""

    solver: Solver
    pilots: Tensor  # p, in time
    noise_power: Tensor  # [B, 1, 1]
    unit: Tensor  # [B, 1, 1], the classical mode's unit of power
    data_power: Tensor  # [B, 1, 1], of A x, per sample
    mismatch: Tensor  # [B, 1, 1], the power that the channel estimate misses on a data bin
    pilot_mismatch: Tensor  # [B, 1, 2M], and on the other bins
    conditions: Tensor | None  # [B, CONDITIONS]; the classical mode has none


class Problem(NamedTuple):
    """A batch of OFDM symbols. The pilots' part p is subtracted from y and from the cells."""

    channel: Channel
    data_index: Tensor  # int [2 N D]: where a planar vector lies in a flat spectrum [N, M, 2]
    y: Tensor | None  # in time; only the paper's projection needs it
    low: Tensor  # in time
    high: Tensor


def to_planar(values: Tensor) -> Tensor:
    """Complex [B, D, ...] as real [B, 2, ..., D]."""
    return torch.view_as_real(values).movedim((1, -1), (-1, 1))


def from_planar(values: Tensor) -> Tensor:
    """Real [..., 2, n, D] as complex [..., D, n]."""
    return torch.complex(*values.unbind(-3)).mT


def make_channel(link: UnitLink, shared: Tensor, unit_shares: Tensor | None) -> Channel:
    """From a link with one batch axis, and its `shared_conditions`.

    With `unit_shares` [2], the unit of power is fixed: those shares of the noise and input powers.
    """
    _, data_bins, antennas, _ = link.response.shape
    dft_size = link.pilot_spectrum.shape[-2]
    response = Matrix(*(stored(part.contiguous()) for part in to_planar(link.response).unbind(1)))
    pilots = torch.view_as_real(torch.fft.ifft(link.pilot_spectrum.mT, norm="ortho")).flatten(-2)
    data_power = (response.real.square() + response.imag.square()).sum((1, 2, 3)) / antennas
    missed = link.mismatch * data_bins + link.pilot_mismatch.sum(-1)
    data_power = (data_power + missed) / dft_size
    input_power = data_power + 2 * pilots.square().mean((1, 2)) + link.noise_power
    solver: Solver
    if unit_shares is None:
        unit, solver = torch.ones_like(input_power), adaptive_solver(response)
    else:
        unit = unit_shares[0] * link.noise_power + unit_shares[1] * input_power
        solver = FixedSolver.of(response, (unit + link.mismatch)[:, None, None])
    return Channel(
        solver=solver,
        pilots=pilots.contiguous(),
        noise_power=link.noise_power[:, None, None],
        unit=unit[:, None, None],
        data_power=data_power[:, None, None],
        mismatch=link.mismatch[:, None, None],
        pilot_mismatch=link.pilot_mismatch.repeat_interleave(2, -1)[:, None],
        conditions=conditions(link, response, input_power, shared) if unit_shares is None else None,
    )


def data_index(link: Link) -> Tensor:
    """See `Problem`."""
    bins, shape = link.data_subcarriers, (link.antennas, link.dft_size, 2)
    places = torch.arange(math.prod(shape), device=bins.device).view(shape)
    return places[:, bins].permute(2, 0, 1).flatten()


def adc_tables(link: UnitLink) -> tuple[Tensor, Tensor]:
    """The cells' edges and levels, padded to one length so that 1 to 8 bits compile as one."""
    spare = max(0, 256 - link.levels.shape[-1])
    below, above = link.thresholds[:, :1] - _UNBOUNDED, link.thresholds[:, -1:] + _UNBOUNDED
    edges = torch.cat([below, link.thresholds, above], 1)
    return pad(edges, (0, spare)), pad(link.levels, (0, spare))


def look_up_cells(
    cells: Tensor, pilots: Tensor, edges: Tensor, levels: Tensor | None
) -> tuple[Tensor | None, Tensor, Tensor]:
    """`y`, `low` and `high` of a `Problem`, from the cell numbers [B, M, N, 2]."""
    index = cells.transpose(1, 2).flatten(1).long()

    def look_up(table: Tensor) -> Tensor:
        return table.gather(1, index).view_as(pilots) - pilots

    return (
        None if levels is None else look_up(levels),
        look_up(edges[:, :-1]),
        look_up(edges[:, 1:]),
    )
