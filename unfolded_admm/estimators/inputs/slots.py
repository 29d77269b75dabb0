"""A slot as the blocks see it, and their results as a `SlotEstimate`."""

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor

from unfolded_admm.estimators.blocks import symbols
from unfolded_admm.estimators.diagnostics.causes import Cause, Diagnosis, diagnose
from unfolded_admm.estimators.diagnostics.misfit import warn_of_causes
from unfolded_admm.estimators.inputs.problem import (
    LEAST_NOISE,
    Problem,
    Result,
    chunk_size,
    even_slices,
)
from unfolded_admm.estimators.link import clock, linearisation, phases
from unfolded_admm.estimators.link.channel import ChannelEstimator
from unfolded_admm.estimators.link.estimate import Given, LinkEstimate
from unfolded_admm.estimators.link.tracker import LinkTracker
from unfolded_admm.estimators.runtime.ops import Operations, working
from unfolded_admm.phy import ofdm
from unfolded_admm.phy.frame import SUREST
from unfolded_admm.phy.observation import Evidence
from unfolded_admm.phy.quantisers import bussgang
from unfolded_admm.phy.slot import Slot, SlotEstimate

# Of the LLRs where interference rules, since its covariance is fitted to the same samples. It was
# chosen on validation draws of the cell, with still and with moving users.
_OVERCONFIDENCE = 0.27
_DOUBTFUL_LLR = 0.5  # the largest, where the model does not explain the samples
_NOISE_GUESS = 0.05  # of the input power; the pilots correct it

Decoder = Callable[[Tensor], Tensor]  # from LLRs [slots, S, M, K, B] to extrinsic ones


class Slots:
    """The counterpart of `Observations`: it cuts a batch of slots, and joins the results."""

    def __init__(
        self, slot: Slot, ops: Operations, channel: ChannelEstimator, apart: bool = False
    ) -> None:
        """With `apart`, each slot is a chunk, so that it can stop early alone."""
        self._slot, self._ops, self._channel, self._apart = slot, ops, channel, apart
        self.shape = slot.batch_shape

    def chunks(self, trust_channel: bool = False) -> list[Callable[[], Problem]]:
        flat, ops = _flat(self._slot), self._ops
        kind, real = self._channel.tracker or LinkTracker, working(ops, flat.adc_levels).dtype
        basis = kind.basis(flat.frame, real) if flat.response is None else None
        given = Given.of(flat.frame, real, basis, ops)

        def problem(rows: slice) -> Problem:
            p = _problem_of(flat[rows], kind(given, self._channel), ops)
            exact = p.channel._replace(mismatch=torch.zeros_like(p.channel.mismatch[:, :1, :, :1]))
            return p._replace(channel=exact) if trust_channel else p

        return [partial(problem, rows) for rows in chunk_rows(flat, ops, self._apart)]

    def signal(self, p: Problem, in_time: Tensor, link: LinkEstimate | None) -> Tensor:
        assert link is not None
        return ofdm.to_frequency(in_time - link.dc) * p.scale

    def join(self, pieces: list[Tensor]) -> Tensor:
        flat = torch.cat(pieces)
        return flat.reshape((*self.shape, *flat.shape[1:]))

    def estimate(self, **fields: Any) -> SlotEstimate:
        """From the joined fields of `read_out`."""
        if "cause" in fields:
            found = Diagnosis(fields.pop("cause").long(), fields.pop("shown_offset"))
            fields["misfit"] = found.cause != Cause.NONE
            if fields["misfit"].any():
                doubtful, llr = fields["misfit"][..., None, None, :, None], fields["llr"]
                fields["llr"] = llr.where(~doubtful, _DOUBTFUL_LLR * llr.tanh())
                warn_of_causes(found, self._slot)
        return SlotEstimate(**fields)

    def read_out(self, p: Problem, result: Result) -> dict[str, Tensor]:
        given, link, evidence = p.given, result.link, result.evidence
        assert given is not None
        assert link is not None

        # What the users' residual CFOs share is part of the CFO too.
        power = ofdm.power(link.response).mean((1, 2)) + LEAST_NOISE
        shared = (link.phases.weights[..., 1] * power).sum(-1) / power.sum(-1)
        angles = (
            link.phases.angles(given.clock) - shared[:, None, None] * given.clock.shapes[:, 1:2]
        )
        gain = p.scale / _amplitudes(given)
        unknown = link.error + power[:, None] * link.phases.variance.mean(1, keepdim=True)
        u = link.interference
        others = torch.zeros_like(p.y.real[:, 0]) if u is None else ofdm.power(u[:, 0]).sum(-1)
        fields = {
            "signal": self.signal(p, result.signal, link),
            "symbols": _on_grid(p, p.spreading.despread(result.symbols)) * _amplitudes(given),
            "llr": llr_of(p, result),
            "response": link.at(slice(1))[:, 0] * phases.phasor(angles[:, :1, None]) * gain,
            "response_terms": link.channel.terms * gain[:, None],
            "response_weights": link.time(given)[..., None] * phases.phasor(angles)[:, :, None],
            "interference_power": others * p.scale[:, 0] ** 2,
            "response_error": unknown * gain[:, 0].square(),
            "phases": angles - angles[:, :1],
            "noise_power": (link.noise_power * p.scale**2)[:, 0, 0],
            "frequency_offset": link.phases.offset + shared + p.known_offset,
            "clock_offset_ppm": 1e6 * clock.in_channel(given, link),
            "dc": (link.dc * p.scale)[:, 0, 0],
        }
        if (tracked := link.phases.clock_offset) is not None:
            fields["clock_offset_ppm"] = fields["clock_offset_ppm"] + 1e6 * tracked
            fields["window_drift"] = tracked[:, None] * given.clock.starts * p.y.shape[2]
        assert p.tracker is not None
        if p.tracker.follows_the_cell and not result.signal.requires_grad:
            fields["cause"], fields["shown_offset"] = diagnose(p, result, self._slot.frame)
        if evidence is not None:
            fields["evidence"] = self.signal(p, evidence.mean, link)
            fields["variance"] = (evidence.variance * p.scale**2).expand_as(p.y.real[:, :, :1])
        if result.distortion is not None:
            fields["distortion"] = result.distortion[:, 0, 0]
        return fields


def chunk_rows(slot: Slot, ops: Operations, apart: bool) -> list[slice]:
    """The slots of each chunk, along the one batch axis."""
    count, length, bins, antennas = slot.samples.shape
    data_bins, users = int(slot.frame.allocation.any((0, 2)).sum()), slot.frame.pilots.shape[-1]
    size = chunk_size(ops, bins, data_bins, antennas, users, True) // length
    return even_slices(count, 1 if apart else max(1, size))


def llr_of(p: Problem, result: Result) -> Tensor:
    """[B, S, M, K, bits]."""
    assert result.to_symbols is not None
    assert p.given is not None
    data = p.given.data[:, p.given.bins, :, None]
    llr = p.ops.llr(result.to_symbols, p.constellation, p.prior) * data
    if result.by_linear is not None:
        linear = p.ops.llr(result.by_linear, p.constellation, p.prior) * data
        llr = symbols.llr_mixture(llr.flatten(1, 2), linear.flatten(1, 2)).view_as(llr)
    u = result.link and result.link.interference
    if u is not None and result.evidence is not None:
        others = ofdm.power(u[:, :, p.given.bins]).sum(-1).mean(-1)
        share = others / (others + result.evidence.variance.mean((1, 2, 3))[:, None, None])
        llr = llr * (1 - _OVERCONFIDENCE * share)[..., None, None]
    return _on_grid(p, llr)


def linear_evidence(slot: Slot, estimate: SlotEstimate) -> Evidence:
    """The spectrum over the Bussgang gain, with the ADC's distortion counted as noise."""
    power = _input_power(_flat(slot))
    adc = bussgang(slot.adc_levels, slot.adc_thresholds, power.view(*slot.batch_shape, -1))
    gain, offset, dc, variance = (
        v[..., None, None, :]
        for v in (adc.gain, adc.offset, estimate.dc, adc.distortion_power + estimate.noise_power)
    )
    signal = ofdm.to_frequency((slot.samples - (1 + 1j) * offset) / gain - dc)
    return Evidence(signal, variance.expand_as(signal.real[..., :1, :]))


def _flat(slot: Slot) -> Slot:
    return slot[None][torch.ones(1, *slot.batch_shape, dtype=torch.bool)]


def with_decoded(p: Problem, result: Result, decoder: Decoder) -> Problem:
    """The problem with the prior that `decoder` makes of the result's LLRs."""
    assert p.given is not None
    llr = llr_of(p, result)
    prior = decoder(llr)
    if not isinstance(prior, Tensor) or prior.shape != llr.shape or prior.isnan().any():
        raise ValueError(
            f"decoder gave {getattr(prior, 'shape', type(prior).__name__)} for LLRs of shape "
            f"{tuple(llr.shape)}. Return its extrinsic LLRs as a torch tensor of that shape, "
            "without NaN."
        )
    if not prior.is_floating_point() or (prior.any() and ((prior == 0) | (prior == 1)).all()):
        raise ValueError("decoder gave bits. Return its extrinsic LLRs, log P(1) / P(0).")
    return p._replace(prior=prior.to(llr)[:, :, p.given.bins].clamp(-SUREST, SUREST))


def _on_grid(p: Problem, values: Tensor) -> Tensor:
    """[B, S, D, K, ...] to [B, S, M, K, ...], and zero where there is no data."""
    assert p.given is not None
    grid = values.new_zeros(*p.y.shape[:3], *values.shape[3:]).index_copy(2, p.given.bins, values)
    return grid * p.given.data.view(*p.given.data.shape, *[1] * (values.ndim - 4))


def _amplitudes(given: Given) -> Tensor:
    """Of each user's data in the pilots' units, [1 or K]. The blocks see data of power 1."""
    return given.data.new_tensor([c.amplitude for c in given.constellation.each])


def _problem_of(slot: Slot, tracker: LinkTracker, ops: Operations) -> Problem:
    """From a slot with one batch axis."""
    given, amplitudes = tracker.given, _amplitudes(tracker.given)
    pilots = working(ops, slot.frame.pilots / amplitudes).mT.contiguous().mT
    power = _input_power(slot)[:, None, None]
    scale = power.detach().mean(-1, keepdim=True).sqrt()
    power = working(ops, power / scale**2)
    levels, thresholds = (
        working(ops, v[:, None] / scale) for v in (slot.adc_levels, slot.adc_thresholds)
    )
    y, cells = ops.output_and_cells(slot.cells, levels, thresholds)
    linear, dc_power = linearisation.linearised(y, levels, thresholds, power), 0 * power
    if tracker.follows_the_cell:
        linear, power, dc_power = linearisation.beside_dc(y, levels, thresholds, power, linear)
    rotates = slot.rotations is not None or slot.frequency_offset is not None
    given = given._replace(
        pilots=pilots.expand(len(slot.samples), -1, -1, -1),
        pilot_power=ofdm.power(pilots).expand(len(slot.samples), -1, -1, -1),
        clock=given.clock._replace(known=working(ops, slot.rotation()) if rotates else None),
        knows_noise=slot.noise_power is not None,
        knows_power=slot.input_power is not None,
        input_power=power,
        dc_power=dc_power,
    )
    noise = _NOISE_GUESS * power
    if slot.noise_power is not None:
        noise = working(ops, slot.noise_power[:, None, None] / scale**2).clamp_min(LEAST_NOISE)
    response = y.new_zeros(len(y), *y.shape[2:], pilots.shape[-1])
    if slot.response is not None:
        response = working(ops, slot.response * amplitudes / scale)

    tracker = tracker._replace(given=given)
    state = phases.Phases.before_tracking(given.clock, len(y), pilots.shape[-1])
    link = LinkEstimate(response, 0 * response[:, 0].real, state, noise, 0j * power)
    if slot.response_by_symbol is not None:
        by_symbol = working(ops, slot.response_by_symbol * amplitudes / scale[..., None])
        mean = by_symbol.mean(1)
        link = link._replace(response=mean, change=by_symbol - mean[:, None])
    link = tracker.acquire(*linear, link)
    return Problem(
        scale=scale,
        y=y,
        cells=cells,
        levels=levels,
        thresholds=thresholds,
        constellation=given.constellation,
        channel=link.model(given),
        input_power=power,
        given=given,
        link=link,
        prior=None if slot.prior is None else working(ops, slot.prior[:, :, given.bins]),
        tracker=tracker,
        ops=ops,
        linearised=linear,
        known_offset=0.0 if slot.frequency_offset is None else slot.frequency_offset.to(power),
    )


def _input_power(slot: Slot) -> Tensor:
    """[B, N]."""
    if slot.input_power is not None:
        return slot.input_power
    suited = linearisation.input_power(slot.samples, slot.adc_levels, slot.adc_thresholds)
    if slot.adc_levels.shape[-1] > 2 or slot.response is None:
        return suited
    # Signs may be of any size, so a known channel gives the AGC gain.
    data = slot.frame.allocation * slot.frame.amplitudes.to(suited).square()
    sent = (ofdm.power(slot.frame.pilots) + data).mean(-3)
    gain = (
        ofdm.power(slot.response)
        if slot.response_by_symbol is None
        else ofdm.power(slot.response_by_symbol).mean(1)
    )
    power = (gain * sent[..., None, :]).sum(-1).mean(1)
    power = power + (_NOISE_GUESS * power if slot.noise_power is None else slot.noise_power)
    largest = power.amax(-1, keepdim=True)
    return torch.where(largest > 0, power + 1e-6 * largest, suited)
