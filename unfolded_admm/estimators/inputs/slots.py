"""A slot as the blocks see it, and their results as a `SlotEstimate`."""

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor

from unfolded_admm.estimators.blocks.messages import Message
from unfolded_admm.estimators.inputs.llrs import on_grid
from unfolded_admm.estimators.inputs.problem import (
    LEAST_NOISE,
    Parts,
    Problem,
    Result,
    chunk_size,
    even_slices,
)
from unfolded_admm.estimators.link import clock, linearisation, phases
from unfolded_admm.estimators.link.channel import ChannelEstimator
from unfolded_admm.estimators.link.estimate import Given, LinkEstimate
from unfolded_admm.estimators.link.tracker import LinkTracker
from unfolded_admm.estimators.runtime.ops import REFERENCE, Operations, working
from unfolded_admm.phy import ofdm
from unfolded_admm.phy.observation import Evidence
from unfolded_admm.phy.quantisers import bussgang
from unfolded_admm.phy.slot import Prediction, Slot, SlotEstimate

_NOISE_GUESS = 0.05  # of the input power; the pilots correct it
_TO_BE_ACQUIRED: Any = None


class Slots:
    """The counterpart of `Observations`: it cuts a batch of slots, and joins the results."""

    estimate = SlotEstimate

    def __init__(
        self,
        slot: Slot,
        parts: Parts,
        channel: ChannelEstimator,
        ops: Operations,
        apart: bool = False,
    ) -> None:
        """With `apart`, each slot is a chunk, so that it can stop early alone."""
        self._slot, self._parts, self._channel, self._ops = slot, parts, channel, ops
        self.shape, self._apart = slot.batch_shape, apart

    def chunks(self, trust_channel: bool = False) -> list[Callable[[], Problem]]:
        flat, ops = _flat(self._slot), self._ops
        kind, real = self._parts.link.tracker, working(ops, flat.adc_levels).dtype
        basis = kind.basis(flat.frame, real) if flat.response is None else None
        tracker = kind(Given.of(flat.frame, real, basis, ops), self._channel)

        def problem(rows: slice) -> Problem:
            return self._parts.likelihood.prepare(
                _problem_of(flat[rows], self._parts, tracker, ops)
            )

        return [partial(problem, rows) for rows in chunk_rows(flat, ops, self._apart)]

    def signal(self, p: Problem, in_time: Tensor, link: LinkEstimate | None) -> Tensor:
        assert link is not None
        return ofdm.to_frequency(in_time - link.dc) * p.scale

    def join(self, pieces: list[Tensor]) -> Tensor:
        flat = torch.cat(pieces)
        return flat.reshape((*self.shape, *flat.shape[1:]))

    def read_out(self, p: Problem, result: Result) -> dict[str, Tensor]:
        given, link, evidence = p.given, result.link, result.evidence
        assert given is not None
        assert link is not None
        assert result.llr is not None

        # What the users' residual CFOs share is part of the CFO too.
        power = ofdm.power(link.response).mean((1, 2)) + LEAST_NOISE
        shared = (link.phases.residuals() * power).sum(-1) / power.sum(-1)
        angles = (
            link.phases.angles(given.clock) - shared[:, None, None] * given.clock.shapes[:, 1:2]
        )
        gain = p.scale / _amplitudes(given)
        unknown = link.error + power[:, None] * link.phases.variance.mean(1, keepdim=True)
        u = link.interference
        others = torch.zeros_like(p.y.real[:, 0]) if u is None else ofdm.power(u[:, 0]).sum(-1)
        fields = {
            "signal": self.signal(p, result.signal, link),
            "symbols": on_grid(p, p.spreading.despread(result.symbols)) * _amplitudes(given),
            "llr": result.llr,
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
        if evidence is not None:
            fields["evidence"] = self.signal(p, evidence.mean, link)
            fields["variance"] = (evidence.variance * p.scale**2).expand_as(p.y.real[:, :, :1])
        if result.prediction is not None:
            mean, variance = (v.detach() for v in result.prediction.scaled(p.scale**2))
            fields["prediction"], fields["prediction_variance"] = mean, variance
            fields["layer"] = result.layer
        if result.distortion is not None:
            fields["distortion"] = result.distortion[:, 0, 0]
        if result.amplifier_distortion is not None:
            fields["amplifier_distortion"] = result.amplifier_distortion
        return fields


def chunk_rows(slot: Slot, ops: Operations, apart: bool) -> list[slice]:
    """The slots of each chunk, along the one batch axis."""
    count, length, bins, antennas = slot.samples.shape
    data_bins, users = int(slot.frame.allocation.any((0, 2)).sum()), slot.frame.pilots.shape[-1]
    size = chunk_size(ops, bins, data_bins, antennas, users, True) // length
    return even_slices(count, 1 if apart else max(1, size))


def log_probability(slot: Slot, prediction: Prediction) -> Tensor:
    """Of each sample's two codes, [slots, symbols with data or pilots, M, N]."""
    p, message = predicted(slot, prediction)
    assert p.given is not None
    return p.parts.likelihood.log_probability(p, message)[:, p.given.active[:, 0, 0] > 0]


def predicted(slot: Slot, prediction: Prediction) -> tuple[Problem, Message]:
    """A slot and the prediction of its samples, as the likelihood sees them."""
    flat, parts = _flat(slot), prediction.parts
    given = Given.of(flat.frame, flat.adc_levels.dtype, None, REFERENCE)
    p = _problem_of(flat, parts, parts.link.tracker(given, None), REFERENCE)
    mean, variance = (v.reshape(-1, *v.shape[-3:]) for v in prediction[:2])
    return p._replace(layer=prediction.layer), Message(mean, variance).scaled(p.scale**-2)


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


def _amplitudes(given: Given) -> Tensor:
    """Of each user's data in the pilots' units, [1 or K]. The blocks see data of power 1."""
    return torch.stack([c.amplitude_like(given.data) for c in given.constellation.each])


def _problem_of(slot: Slot, parts: Parts, tracker: LinkTracker, ops: Operations) -> Problem:
    """From a slot with one batch axis. Its link is still to be acquired."""
    given, amplitudes = tracker.given, _amplitudes(tracker.given)
    pilots = working(ops, slot.frame.pilots / amplitudes).mT.contiguous().mT
    power = _input_power(slot)[:, None, None]
    scale = power.detach().mean(-1, keepdim=True).sqrt()
    power = working(ops, power / scale**2)
    levels, thresholds = (
        working(ops, v[:, None] / scale) for v in (slot.adc_levels, slot.adc_thresholds)
    )
    y, cells = ops.output_and_cells(slot.cells, levels, thresholds)
    linear, power, dc_power = parts.link.linearised(y, levels, thresholds, power)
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

    state = phases.Phases.before_tracking(given.clock, len(y), pilots.shape[-1])
    link = LinkEstimate(response, 0 * response[:, 0].real, state, noise, 0j * power)
    if slot.response_by_symbol is not None:
        by_symbol = working(ops, slot.response_by_symbol * amplitudes / scale[..., None])
        mean = by_symbol.mean(1)
        link = link._replace(response=mean, change=by_symbol - mean[:, None])
    return Problem(
        scale=scale,
        y=y,
        cells=cells,
        levels=levels,
        thresholds=thresholds,
        constellation=given.constellation,
        channel=_TO_BE_ACQUIRED,
        input_power=power,
        parts=parts,
        codes=slot.cells,
        given=given,
        link=link,
        prior=None if slot.prior is None else working(ops, slot.prior[:, :, given.bins]),
        tracker=tracker._replace(given=given),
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
