"""The twin of `MessagePassing.layer`. A block that a subclass has replaced runs in PyTorch."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from unfolded_admm.estimators.blocks import cells as plain_cells
from unfolded_admm.estimators.blocks.distortion import model_error
from unfolded_admm.estimators.blocks.linear import Fit
from unfolded_admm.estimators.blocks.messages import UNKNOWN, Message
from unfolded_admm.estimators.kernels import cells, distortion, linear, symbols, values
from unfolded_admm.estimators.kernels.arrays import (
    COMPLEX,
    REAL,
    Array,
    four,
    mask,
    packed,
    transform,
    unpacked,
    zeros,
)
from unfolded_admm.estimators.kernels.problem import energy
from unfolded_admm.estimators.kernels.run import InPlace, pilots_in_time
from unfolded_admm.estimators.layer import (
    State,
    Values,
    damped_adc,
    damped_symbols,
)
from unfolded_admm.estimators.learning import features
from unfolded_admm.estimators.problem import Problem
from unfolded_admm.estimators.unfolded import UnfoldedADMM


def start(p: Problem) -> State:
    c, (links, count, size, antennas) = p.channel, p.y.shape
    (bins, _, users), on_slot = c.response.shape[-3:], p.given is not None
    pilots, sent = pilots_in_time(p), mask(c.data, bins)
    power = (
        np.einsum("bnkd,skd->bsn", np.square(abs(packed(c.response, 2)[:, 0])), sent[0])
        if on_slot
        else energy(packed(c.response, 2)).sum(-1)
    )
    power = (power + packed(c.mismatch).sum(-1)) / size

    def few(
        value: Array | float, shape: tuple[int, ...] = (links, count, 1, antennas if on_slot else 1)
    ) -> Tensor:
        array = np.full(shape, value, REAL)
        view = torch.from_numpy(array)
        view.packed = array[:, :, 0]  # type: ignore[attr-defined]
        return view

    def on_data(value: Array | float, dtype: type = REAL) -> Tensor:
        return unpacked(np.full((links, count, users, sent.shape[-1]), value, dtype), bins)

    gaussian = np.array([each.gaussian for each in p.constellation.each])
    return State(
        channel=c,
        to_adc=Message(
            unpacked(pilots, size),
            few((power if on_slot else power.mean(-1, keepdims=True))[:, :, None]),
        ),
        from_adc=Message(unpacked(pilots.copy(), size), few(UNKNOWN)),
        to_symbols=Message(on_data(0, COMPLEX), on_data(UNKNOWN)),
        from_symbols=Message(on_data(0, COMPLEX), on_data(sent + 1e-7 * (1 - sent))),
        surprise=few(1),
        distortion=few(gaussian, (links, 1 if on_slot else count, 1, users)),
        model_error=few(0),
        symbols=on_data(0, COMPLEX),
        signal=unpacked(pilots.copy(), size),
        link=p.link,
    )


class Layers(InPlace):
    def __init__(self, model: Any, p: Problem) -> None:
        super().__init__(model, p, start(p))
        self._own, s, users = model.replaced(), self.state, p.channel.response.shape[-1]
        if isinstance(model, UnfoldedADMM):
            self.state = s = s._replace(conditions=features.conditions(p))
        self._to_adc, self._from_adc = ((packed(m.mean), packed(m.variance)) for m in s[1:3])
        self._to_symbols, self._from_symbols = (tuple(map(packed, m)) for m in s[3:5])
        self._surprise, self._distortion = packed(s.surprise), packed(s.distortion)
        self._deviation = np.empty_like(self._surprise)
        self._excess = np.empty(self._surprise.shape, COMPLEX)
        self._data, self._prior = mask(p.channel.data, self.count), p.prior
        self._alphabet = *symbols.table(p.constellation), symbols.packed_prior(p.prior)
        self._step = linear.Step(s.channel, self._surprise.shape)

        learned = isinstance(model, UnfoldedADMM) and "values" not in self._own
        self._names = list(values.NAMES)
        if learned:
            self._weights = values.weights_of(model.learned if p.given is None else model.for_slots)
            self._names += [name for name in model.learned.logarithms if name not in values.NAMES]
        self._learned, rows = learned, self.live.size
        self._v = zeros(len(self._names), users, rows)
        link, by_user = features.COUNTS if p.given is None else features.SLOT_COUNTS
        self._link, self._users = zeros(link, 1, rows), zeros(by_user, users, rows)
        if learned:
            self._put(self._link[: values.CONDITIONS], s.conditions.movedim(-1, 0)[..., None])

    def layer(self, index: int) -> None:
        model, p, s, own = self.model, self.p, self.state, self._own
        if p.prior is not self._prior:
            self._prior = p.prior
            self._alphabet = (*self._alphabet[:2], symbols.packed_prior(p.prior))
        v = self._values(index)
        if model.guard and index > 0:
            if "distortion_block" in own:
                self.adopt(s.distortion, model.distortion_block(p, s))
            else:
                distortion.learn(
                    self.live,
                    *self._to_symbols,
                    self._surprise,
                    *self._alphabet,
                    self._data,
                    self._distortion,
                )
        # A subclass's blocks see the messages of the last layer, as they do without kernels.
        adc = model.adc_block(p, s, v) if "adc_block" in own else None
        heard = model.symbol_block(p, s, v) if "symbol_block" in own else None

        if adc is None:
            cells.extrinsic(
                *(self.live, self.size, self.low, self.high, *self._to_adc, packed(s.model_error)),
                *(self._step.noise_power, self._v, p.given is not None, *self._from_adc),
                *(self._surprise, self._deviation, self._excess),
            )
        else:
            self.adopt((s.from_adc, s.surprise), (damped_adc(s, adc.message, v), adc.surprise))
        if heard is None:
            symbols.extrinsic(
                self.live,
                *self._to_symbols,
                self._distortion,
                *self._alphabet,
                self._data,
                self._v,
                *self._from_symbols,
            )
        else:
            self.adopt(s.from_symbols, damped_symbols(p, s, heard, v))
        if p.given is None:
            self._linear_step(v)
            return

        sums = (torch.from_numpy(a[:, :, None]) for a in (self._deviation, self._excess))
        adc = adc or plain_cells.Update(s.from_adc, s.surprise, *sums)
        if model.guard:
            self.adopt(s.model_error, model_error(s.model_error, adc, s.distortion))
        fit = self._linear_step(v)
        if index < model.layers - 1:
            self._features()
            new = model.link_block(p, s, adc, fit, model.link_values(p, self.state, index))
            self.adopt(s[1:-3], new[1:-3])
            self.state = s._replace(link=new.link, channel=new.channel, features=None)
            self._step = linear.Step(new.channel, self._surprise.shape)

    def _values(self, index: int) -> Values:
        """Fills the kernels' array. The result is for blocks in PyTorch."""
        if not self._learned:
            v = self.model.values(self.p, self.state, index)
            for row, name in zip(self._v, self._names, strict=True):
                self._put(row, getattr(v, name))
            return v
        self._features()
        values.network(self._link, self._users, index, *self._weights, self._v)
        values.adjust(self._link, self._users, self.p.given is not None, self._v)
        if not self._own:
            return Values()
        each = zip(self._names, self._by_symbol(self._v).unbind(-1), strict=True)
        return Values(
            **{k: v[:, :, None, : None if k in self.model.PER_USER else 1] for k, v in each}
        )

    def _features(self) -> None:
        if self._learned:
            values.features(
                *(self.live, self.count, self._to_adc[1], self._from_adc[1], self._surprise),
                *(self._step.noise_power, *self._to_symbols, *self._from_symbols, self._data),
                *(self._link, self._users),
            )
        if self._learned and self.p.given is not None:
            link, users = features.of_estimate(self.p, self.state)
            self._put(self._link[features.COUNTS[0] :], link.movedim(-1, 0)[..., None])
            self._put(self._users[features.COUNTS[1] :], users.movedim(-1, 0)[..., None, :])
            self.state = self.state._replace(
                features=(self._by_symbol(self._link), self._by_symbol(self._users))
            )

    def _linear_step(self, v: Values) -> Fit | None:
        """A slot gets the `Fit`."""
        s, (heard, w) = self.state, self._from_adc
        if "linear_block" in self._own:
            fit = self.model.linear_block(s.channel, s.from_adc, s.from_symbols, v)
            signal = s.signal + v.output_step * (fit.signal - s.signal)
            self.adopt(
                (s.to_adc, s.to_symbols, s.symbols, s.signal),
                (fit.to_adc, fit.to_symbols, fit.symbols, signal),
            )
            return fit
        step, rotation = self._step, self._step.rotation
        spectrum, correction = step(
            self.live, heard, w, self._from_symbols, packed(s.symbols), self._to_symbols
        )
        correction = transform(correction, self.size, inverse=True)
        if rotation is not None:
            correction *= rotation
        linear.to_adc(
            self.live, correction, heard, w, step.odds, self._v, *self._to_adc, packed(s.signal)
        )
        if rotation is None:
            return None
        signal, seen = (
            unpacked(a, self.size) for a in (np.add(correction, heard, correction), spectrum)
        )
        return Fit(
            signal,
            s.symbols,
            s.to_adc,
            s.to_symbols,
            seen,
            unpacked(step.covariance, self.count, 2),
        )

    def _put(self, table: Array, value: Tensor | float) -> None:
        """Values [..., B, S, 1, 1 or K] into a table [..., K, rows]."""
        rows = table[..., : self.live.size]
        if isinstance(value, Tensor) and value.ndim:
            array = four(value.numpy()) if value.ndim < 4 else value.numpy()
            array = np.broadcast_to(
                array[..., 0, :], (*array.shape[:-4], *self.live.shape, table.shape[-2])
            )
            rows[...] = array.reshape(*array.shape[:-3], self.live.size, -1).swapaxes(-1, -2)
        else:
            rows[...] = float(value)

    def _by_symbol(self, table: Array) -> Tensor:
        """[F, K, rows] as [B, S, K, F]."""
        return torch.from_numpy(table[..., : self.live.size].T).unflatten(0, self.live.shape)
