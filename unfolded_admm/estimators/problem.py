"""An observation in the layout and the units that the layers work in."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from unfolded_admm.estimators.planar import Matrix
from unfolded_admm.estimators.solvers import FixedSolver, Solver, adaptive_solver
from unfolded_admm.estimators.units import UnitLink

# Stands for the missing edge of an outer cell. The outermost level is 1.
_UNBOUNDED = 1e3


class Channel(NamedTuple):
    """What all OFDM symbols on one link share. Time is [B, N, 2M], real and imaginary in turn."""

    solver: Solver
    pilots: Tensor  # p, in time
    edges: Tensor  # [B, Q+1], of the ADC cells
    levels: Tensor  # [B, Q]
    noise_power: Tensor  # [B, 1, 1]
    unit: Tensor  # [B, 1, 1], the classical mode's unit of power
    data_power: Tensor  # [B, 1, 1], of A x, per sample
    mismatch: Tensor  # [B, 1, 1], the power that the channel estimate misses on a data bin
    pilot_mismatch: Tensor  # [B, 1, 2M], and on the other bins
    conditions: Tensor  # [B, CONDITIONS], SNR, channel error, ADC, constellation, load, grid


class Problem(NamedTuple):
    """A batch of OFDM symbols. The pilots' part p is subtracted from y and from the cells."""

    channel: Channel
    bins: Tensor  # int [D]
    y: Tensor  # in time
    low: Tensor
    high: Tensor


CONDITIONS = 6


def interleaved(values: Tensor) -> Tensor:
    """Complex [B, M, N] as real [B, N, 2M]."""
    return torch.view_as_real(values.mT.contiguous()).flatten(-2)


def to_planar(values: Tensor) -> Tensor:
    """Complex [B, D, ...] as real [B, 2, ..., D]."""
    return torch.view_as_real(values).movedim((1, -1), (-1, 1))


def from_planar(values: Tensor) -> Tensor:
    """Real [..., 2, n, D] as complex [..., D, n]."""
    return torch.complex(*values.unbind(-3)).mT


def make_channel(link: UnitLink, symbol_bits: int, fixed_unit: Tensor | None = None) -> Channel:
    """From a link with one batch axis. `fixed_unit` [B] is the classical mode's unit of power."""
    drops, data_bins, antennas, users = link.response.shape
    dft_size = link.pilot_spectrum.shape[-2]
    response = Matrix(*(part.contiguous() for part in to_planar(link.response).unbind(1)))
    pilots = torch.fft.ifft(link.pilot_spectrum.mT, norm="ortho").mT
    outer_edge = link.thresholds.new_full((drops, 1), _UNBOUNDED)
    data_power = (response.real.square() + response.imag.square()).sum((1, 2, 3)) / antennas
    missed = link.mismatch * data_bins + link.pilot_mismatch.sum(-1)
    data_power = (data_power + missed) / dft_size
    input_power = link.antenna_power.mean(-1)
    # Each condition is shifted and scaled to lie between about -2 and 2.
    constants = (
        4 / math.sqrt(link.levels.shape[-1]) - 1.5,
        math.log2(symbol_bits) - 1.5,
        math.log2(users / antennas) / 2,
        2 * data_bins / dft_size - 1,
    )
    conditions = [
        (input_power / link.noise_power).log() / 4 - 1,
        (link.mismatch / input_power + 1e-4).log() / 4 + 2,
        *(torch.full_like(input_power, value) for value in constants),
    ]
    return Channel(
        solver=(
            adaptive_solver(response)
            if fixed_unit is None
            else FixedSolver.of(response, (fixed_unit + link.mismatch)[:, None, None])
        ),
        pilots=interleaved(pilots.expand(drops, -1, -1)),
        edges=torch.cat([-outer_edge, link.thresholds, outer_edge], -1),
        levels=link.levels,
        noise_power=link.noise_power[:, None, None],
        unit=(input_power if fixed_unit is None else fixed_unit)[:, None, None],
        data_power=data_power[:, None, None],
        mismatch=link.mismatch[:, None, None],
        pilot_mismatch=link.pilot_mismatch.expand(drops, -1).repeat_interleave(2, -1)[:, None],
        conditions=torch.stack(conditions, -1),
    )


def make_problem(channel: Channel, bins: Tensor, cells: Tensor) -> Problem:
    """`cells` is int [B, M, N, 2]."""
    index = cells.transpose(1, 2).flatten(1).long()

    def look_up(table: Tensor) -> Tensor:
        return table.gather(1, index).view_as(channel.pilots) - channel.pilots

    low, high = look_up(channel.edges[:, :-1]), look_up(channel.edges[:, 1:])
    return Problem(channel, bins, look_up(channel.levels), low, high)
