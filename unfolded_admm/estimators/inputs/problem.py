"""An input as the blocks see it: in the ADC's units, and in chunks with the batch axes [B, S].

B counts links, and S the OFDM symbols that share one.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from unfolded_admm.estimators.blocks.amplifiers import Distortion
from unfolded_admm.estimators.blocks.cells import Cells
from unfolded_admm.estimators.blocks.linear import Channel
from unfolded_admm.estimators.blocks.messages import Message, Value
from unfolded_admm.estimators.blocks.spreading import NO_SPREADING, Spreading
from unfolded_admm.estimators.link.estimate import Given, LinkEstimate
from unfolded_admm.estimators.link.tracker import LinkTracker
from unfolded_admm.estimators.runtime.ops import REFERENCE, Operations, laid_out, working
from unfolded_admm.phy import ofdm
from unfolded_admm.phy.checks import has_values
from unfolded_admm.phy.constellations import Constellation, PerUser, constellation_named
from unfolded_admm.phy.observation import Estimate, Observation

if TYPE_CHECKING:
    from unfolded_admm.estimators.parts.likelihood import Likelihood
    from unfolded_admm.estimators.parts.link import Link
    from unfolded_admm.estimators.parts.prior import Prior

# A noise power of zero would make penalties infinite, so SNRs are capped at 100 dB.
LEAST_NOISE = 1e-10
_MOST_TAPS = 64  # up to which a few columns of the DFT matrix beat the FFT
# Real numbers that a chunk's layer works on: few enough to stay in a processor's cache.
_CHUNK_VALUES = 3 << 20
# Samples and symbols in a chunk for the kernels. A slot's layer has many small steps in PyTorch.
_KERNEL_CHUNK_VALUES = {False: 96 << 10, True: 600 << 10}


class States(NamedTuple):
    """What each part's `next_state` gave for this layer. Before the first, all are None."""

    likelihood: Any = None
    prior: Any = None
    link: Any = None
    amplifiers: Distortion | None = None  # where the users' amplifiers distort


class Parts(NamedTuple):
    """Those that receive this input."""

    likelihood: Likelihood
    prior: Prior
    link: Link

    def next_states(self, p: Problem, s: Any, v: Any, layer: int) -> States:
        return States(*[part.next_state(p, s, v, layer) for part in self])


class Problem(NamedTuple):
    """What a layer is given and does not change: B links of S symbols, in the ADC's units."""

    scale: Tensor  # [B, 1, 1, 1], the user's units per unit here; the ADC's input is of order 1
    y: Tensor  # the ADC's output, complex [B, S, M, N]
    cells: Cells
    levels: Tensor  # [B, 1, 1 or N, Q]
    thresholds: Tensor  # [B, 1, 1 or N, Q-1]
    constellation: Constellation | PerUser
    channel: Channel
    input_power: Tensor  # at each ADC, [B, 1, 1, N]
    parts: Parts
    codes: Tensor  # the number of each part's quantisation interval, int [B, S, M, N, 2]
    given: Given | None = None  # for a slot, what the receiver is told
    link: LinkEstimate | None = None  # and what the pilots tell
    prior: Tensor | None = None  # and a decoder's LLRs, [B, S, D, K, bits]
    tracker: LinkTracker | None = None  # and what refines its link
    data_power: Tensor | None = None  # `channel.data_power()`, where it is at hand
    ops: Operations = REFERENCE
    linearised: Message | None = None  # on a slot, y over the Bussgang gain, and its distortion
    known_offset: Value = 0.0  # and the known part of its CFO, [B]
    layer: int = 0  # the index of the layer that is running
    states: States = States()

    def after(self, s: Any) -> Problem:
        """As the layer that left the state `s` saw it."""
        return self._replace(layer=s.layer, states=s.states) if hasattr(s, "states") else self

    def with_exact_channel(self) -> Problem:
        none = torch.zeros_like(self.channel.mismatch[:, :1, :, :1])
        return self._replace(channel=self.channel._replace(mismatch=none))

    def least_distortion(self) -> Value:
        """The guard's δ is 1 for a Gaussian user."""
        each = [float(c.gaussian) for c in self.constellation.each]
        return each[0] if len(each) == 1 else self.input_power.new_tensor(each)

    @property
    def spreading(self) -> Spreading:
        return NO_SPREADING if self.given is None else self.given.spreading

    def no_symbols(self) -> Tensor:
        """Zeros [B, S, D, K]."""
        bins, _, users = self.channel.response.shape[-3:]
        return laid_out(self.ops, self.y.new_zeros(*self.y.shape[:2], users, bins).mT)


class Result(NamedTuple):
    """What an estimator makes of a `Problem`."""

    signal: Tensor  # in time, complex [B, S, M, N]
    symbols: Tensor  # on the bins, so before any despreading: complex [B, S, D, K]
    evidence: Message | None  # in time
    to_symbols: Message | None  # the symbols without their prior; a slot's LLRs come from it
    link: LinkEstimate | None
    distortion: Tensor | None = None  # [B, S or 1, 1, K], where the guard is on
    by_linear: Message | None = None  # `to_symbols` as a linear detector would have it
    llr: Tensor | None = None  # on a slot, [B, S, M, K, bits]
    prediction: Message | None = None  # and the message to the likelihood, with the noise
    layer: Any = None  # int [B], the index of the layer that made that message
    amplifier_distortion: Tensor | None = None  # [B, K], where the amplifiers are on


def problem_of(
    o: Observation, parts: Parts, ops: Operations = REFERENCE, trust_channel: bool = False
) -> Problem:
    """From a chunk. `trust_channel` takes the channel as exact, as the paper does."""
    top_level, size = o.adc_levels.abs().amax(-1), o.dft_size
    power = ofdm.energy(o.channel.flatten(2)) / (o.antennas * (size if o.taps is None else 1))
    # A 1-bit ADC's levels may be plain signs, whatever the size of its input.
    reach = 8 * (power + o.noise_power).detach().sqrt()
    scale = torch.where(reach > 0, torch.minimum(top_level, reach), top_level)[..., None, None]

    # For ĥ = h + e, h has the mean ĥ / (1 + ε), and ε times the power of that mean is left unknown.
    error = o.channel_error[..., None, None]
    gain = (scale if trust_channel else scale + scale * error).reciprocal()
    by_user = working(ops, o.channel * gain[..., None]).movedim(2, -1).contiguous()
    mismatch = by_user.real.new_zeros(len(by_user), 1, size, 1)
    if not trust_channel and (not has_values(error) or error.requires_grad or error.any()):
        sent = mismatch[0, 0].index_fill(0, o.data_subcarriers, 1)
        sent = sent if o.pilots is None else sent + ofdm.power(o.pilots)
        mismatch = working(
            ops, error * (sent * (o.user_power()[..., None, :] * gain * gain)).sum(-1, True)
        )
    noise_power = (o.noise_power.sqrt()[..., None, None] / scale).square().clamp_min(LEAST_NOISE)
    response, pilots = _on_bins(o, by_user)
    response = response.contiguous() if ops is REFERENCE else response
    channel = Channel(o.data_subcarriers, response, pilots, mismatch, working(ops, noise_power))
    levels, thresholds = (
        working(ops, v[..., None, :] / scale) for v in (o.adc_levels, o.adc_thresholds)
    )
    y, cells = ops.output_and_cells(o.cells, levels, thresholds)
    data_power = channel.data_power()
    problem = Problem(
        scale=scale,
        y=y,
        cells=cells,
        levels=levels,
        thresholds=thresholds,
        constellation=constellation_named(o.constellation),
        channel=channel,
        input_power=data_power + ofdm.energy(pilots.mT)[:, :, None] / size + channel.noise_power,
        parts=parts,
        codes=o.cells,
        data_power=data_power,
        ops=ops,
    )
    return parts.likelihood.prepare(problem)


def _on_bins(o: Observation, channel: Tensor) -> tuple[Tensor, Tensor]:
    """G on the data bins and the pilots' spectrum, with the bins side by side in memory."""

    def everywhere(values: Tensor) -> Tensor:
        return values if o.taps is None else torch.fft.fft(values, o.dft_size)

    if o.taps is None or channel.shape[-1] > _MOST_TAPS:
        response = everywhere(channel).index_select(-1, o.data_subcarriers)
    else:
        rows = ofdm.dft_rows(o.data_subcarriers, channel.shape[-1], o.dft_size, channel.dtype)
        response = channel @ rows.mT
    if o.pilots is None:
        pilots = channel.new_zeros(*channel.shape[:3], o.dft_size)
    elif o.pilots.shape[-1] == 1:
        pilots = everywhere(channel.sum(-2)) * o.pilots.to(channel).mT
    else:
        pilots = (everywhere(channel) * o.pilots.to(channel).mT[:, :, None]).sum(-2)
    return response.movedim(-1, 2), pilots.mT


class Observations:
    """An observation's batch axes, seen as [links, symbols on each link]."""

    estimate = Estimate

    def __init__(
        self, observation: Observation, parts: Parts, ops: Operations, apart: bool = False
    ) -> None:
        """With `apart`, each symbol has a link of its own, so that it can stop early alone."""
        self._observation, self._parts, self._ops = observation, parts, ops
        self.shape = observation.batch_shape
        varying = self.shape if apart else observation.link.batch_shape
        varying = torch.Size([1] * (len(self.shape) - len(varying)) + list(varying))
        self._order = sorted(range(len(self.shape)), key=lambda axis: varying[axis] == 1)
        self.links = math.prod(varying)
        self.symbols = math.prod(self.shape) // self.links

    def chunks(self, trust_channel: bool = False) -> list[Callable[[], Problem]]:
        o = self._observation
        size = chunk_size(self._ops, o.dft_size, len(o.data_subcarriers), o.antennas, o.users)
        return [
            partial(self._problem, links, symbols, trust_channel)
            for links in even_slices(self.links, max(1, size // self.symbols))
            for symbols in even_slices(self.symbols, size)
        ]

    def _problem(self, links: slice, symbols: slice, trust_channel: bool) -> Problem:
        """Samples are [B, S, M, N], and all else [B, 1, ...], so that a link is prepared once."""
        o = self._observation
        by_symbol = o.samples, o.cells
        chunk = o.map(
            lambda f, rank: self._take(
                f, rank, links, symbols if any(f is v for v in by_symbol) else slice(1)
            )
        )
        return problem_of(chunk, self._parts, self._ops, trust_channel)

    def signal(self, p: Problem, in_time: Tensor, link: LinkEstimate | None = None) -> Tensor:
        return p.channel.on_data(ofdm.to_frequency(in_time)) * p.scale

    def read_out(self, p: Problem, result: Result) -> dict[str, Tensor]:
        """A chunk's fields of the `estimate`, in the user's units."""
        fields = {"signal": self.signal(p, result.signal), "symbols": result.symbols}
        if result.evidence is not None:
            variance = (result.evidence.variance * p.scale**2).mean((-2, -1))
            fields["evidence"] = self.signal(p, result.evidence.mean)
            fields["variance"] = variance.expand(p.y.shape[:2])
        if result.distortion is not None:
            fields["distortion"] = result.distortion[:, :, 0]
        return fields

    def join(self, pieces: list[Tensor]) -> Tensor:
        """Undo the cutting: the chunks' results [B, S, ...], in order, to the batch shape."""
        if self.links * self.symbols == 1:
            return pieces[0].reshape(self.shape + pieces[0].shape[2:])
        flat = torch.cat([piece.flatten(0, 1) for piece in pieces])
        permuted = flat.reshape((*(self.shape[axis] for axis in self._order), *flat.shape[1:]))
        return permuted.movedim(list(range(len(self.shape))), self._order)

    def _take(self, field: Tensor, rank: int, links: slice, symbols: slice) -> Tensor:
        own = field.shape[rank:]
        if self.links * self.symbols == 1:
            return field.reshape(1, 1, *own)
        rows = np.arange(field.shape[:rank].numel()).reshape(field.shape[:rank])
        rows = np.broadcast_to(rows, self.shape).transpose(self._order)
        rows = rows.reshape(self.links, self.symbols)[links, symbols]
        if (np.diff(rows.ravel()) == 1).all():
            return field.reshape(-1, *own).narrow(0, rows[0, 0], rows.size).view(*rows.shape, *own)
        index = torch.tensor(rows.ravel(), device=field.device)
        return field.reshape(-1, *own).index_select(0, index).view(*rows.shape, *own)


def chunk_size(
    ops: Operations,
    dft_size: int,
    data_bins: int,
    antennas: int,
    users: int,
    of_slots: bool = False,
) -> int:
    """In OFDM symbols."""
    if ops is not REFERENCE:
        return max(1, _KERNEL_CHUNK_VALUES[of_slots] // (antennas * dft_size + users * data_bins))
    on_each_bin = antennas * users * (min(antennas, users) + 4)
    return max(1, _CHUNK_VALUES // (16 * antennas * dft_size + on_each_bin * data_bins))


def even_slices(count: int, most: int) -> list[slice]:
    pieces = -(-count // most)
    return [slice(count * i // pieces, count * (i + 1) // pieces) for i in range(pieces)]
