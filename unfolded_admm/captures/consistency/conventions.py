"""Mistaken conventions that change the samples' structure, each with the change that undoes it."""

import copy
import itertools
from collections.abc import Iterator
from typing import Any

import torch
from scipy.optimize import linear_sum_assignment
from torch import Tensor

from unfolded_admm.captures.consistency.fit import Shape
from unfolded_admm.captures.consistency.symbols import delay_cause, shortest_lag
from unfolded_admm.phy import ofdm
from unfolded_admm.phy.link import Link
from unfolded_admm.phy.observation import Observation


def best_convention(observation: Observation, shape: Shape) -> tuple[float, str]:
    """The highest score that undoing one mistake reaches, and that mistake."""
    samples = observation.samples
    scored = [(Shape.of(link).score(samples), cause) for link, cause in _other_links(observation)]
    scored += [(shape.score(other), cause) for other, cause in _other_samples(samples, shape)]
    best = max(score for score, _ in scored)
    # Changes can amount to the same, above all without pilots. The earlier are the commoner.
    tied = dict.fromkeys(cause for score, cause in scored if score >= best - 1e-6 * abs(best))
    return best, ". Or ".join(list(tied)[:2])


def _other_links(link: Link) -> Iterator[tuple[Link, str]]:
    size, bins, pilots = link.dft_size, link.data_subcarriers, link.pilots
    response = link.channel if link.taps is None else ofdm.frequency_response(link.taps, size)

    def changed(**fields: Any) -> Link:
        other = copy.copy(link)
        vars(other).update({"taps": None, "response": response, **fields})
        return other

    mirrored = response.flip(1).roll(1, 1)
    yield (
        changed(response=mirrored.conj()),
        (
            "the channel's taps are conjugated. Pass their conjugate; in MATLAB, ' conjugates and "
            ".' does not"
        ),
    )
    yield (
        changed(response=response.conj()),
        ("the channel's frequency response is conjugated. The model is G s, with G = fft(taps, M)"),
    )
    yield (
        changed(response=mirrored),
        ("the channel is mirrored in frequency, as if fft and ifft were swapped"),
    )
    half = -(size // 2)
    centred = {"the channel": {"response": response.roll(half, 1)}}
    centred["data_subcarriers"] = {"data_subcarriers": (bins + half) % size}
    if pilots is not None:
        centred["pilots"] = {"pilots": pilots.roll(half, 1)}
        yield changed(pilots=pilots.conj()), "pilots is conjugated"
    for count in range(1, len(centred) + 1):
        for names in itertools.combinations(centred, count):
            fields = {key: value for name in names for key, value in centred[name].items()}
            yield (
                changed(**fields),
                (
                    f"DC is shifted to the middle in {' and '.join(names)}. "
                    "Undo that with ifftshift: DC is the first bin"
                ),
            )
    for step in -1, 1:
        yield (
            changed(data_subcarriers=(bins + step) % size),
            (
                f"data_subcarriers is one too {'high' if step < 0 else 'low'}. Check whether it is "
                "zero-based or one-based (--index-base)"
            ),
        )
        yield changed(response=response.roll(step, 1)), "the channel is shifted by one subcarrier"
    if link.antennas == link.users > 1:
        yield changed(response=response.mT), "the channel's antenna and user axes are swapped"


def _other_samples(samples: Tensor, shape: Shape) -> Iterator[tuple[Tensor, str]]:
    for turn in 1, 1j, -1:  # only pilots tell these apart
        yield turn * samples.conj(), "samples is conjugated, or its I and Q are swapped"
    yield samples.flip(1).roll(1, 1), "the modulator used fft where the model has ifft"
    spectrum = ofdm.to_frequency(samples)
    spectrum = spectrum / ofdm.power(spectrum).mean((1, 2), True).clamp_min(1e-300).sqrt()
    for order in _antenna_orders(spectrum, shape):
        yield (
            samples[..., order],
            (
                "antennas are swapped. The channel's antennas match the columns "
                f"{order} of samples, counted from 0"
            ),
        )
    # Only pilots show a common delay or phase: the data's covariance does not depend on them.
    correlation = torch.fft.ifft((spectrum * shape.mean.conj()).sum((0, 2)))
    if not correlation.any():
        return
    if lag := shortest_lag(correlation.real):
        yield samples.roll(-lag, 1), delay_cause(lag)
    degrees = float(correlation[0].angle().rad2deg())
    yield (
        samples * correlation[0].sgn().conj(),
        (f"the samples are turned by {degrees:.0f}° against the channel and the pilots"),
    )


def _antenna_orders(spectrum: Tensor, shape: Shape) -> list[list[int]]:
    """Every order of a few antennas; of many, the reverse and the best match one by one."""
    given = list(range(spectrum.shape[-1]))
    if len(given) <= 4:
        return [list(order) for order in itertools.permutations(given)][1:]
    predicted = (ofdm.power(shape.modes) * shape.powers[..., None, :]).sum(-1).flatten(0, 1)
    seen = ofdm.power(spectrum[:, shape.bins]).flatten(0, 1)
    match = predicted.sqrt().T @ seen.sqrt()
    match += (shape.mean.flatten(0, 1).mH @ spectrum.flatten(0, 1)).real
    matched = linear_sum_assignment(match.numpy(), maximize=True)[1].tolist()
    return [order for order in (given[::-1], matched) if order != given]
