"""A sweep's chains from the ADC to the bits, on observations and on slots."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from unfolded_admm import detection, fronthaul, metrics
from unfolded_admm.detection import Calibration, Calibrator, Network
from unfolded_admm.evaluation.points import Case, Fronthaul, Point
from unfolded_admm.evaluation.study import Block
from unfolded_admm.phy import ofdm
from unfolded_admm.phy.constellations import constellation_named
from unfolded_admm.phy.slot import Slot, SlotEstimate
from unfolded_admm.simulation.scenario import SlotScenario
from unfolded_admm.simulation.slots import SlotDrops, data_mask
from unfolded_admm.simulation.streams import Stream
from unfolded_admm.simulation.uplink import Drops

TRUE_CHANNEL = "true_channel"  # the name of an estimator's points where it is told a slot's channel
UNQUANTISED = "unquantised"  # that of the signal before the ADC
EVIDENCE = "evidence"  # the fronthaul that carries an observation's evidence without loss
DETECTORS = {"lmmse": (1, 1), "ep": (4, 8)}  # the iterations on an observation, and on a slot
_CALLS = 4  # of a receiver that iterates by `prior`
_CALIBRATION_STREAM = 2  # no block's stream ends in this position


class Measured(NamedTuple):
    """A point's figures in each drop."""

    point: Point
    error: np.ndarray | None = None  # squared
    rate: float = np.nan  # measured bits per sample, if packets were made
    ber: np.ndarray | None = None
    bler: np.ndarray | None = None
    bits: int = 0  # how many `ber` is the share of


class Chains(NamedTuple):
    estimators: Mapping[str, Any]
    fronthauls: Sequence[Fronthaul]
    detectors: Sequence[str]
    aps: Sequence[int]  # a smaller network is the first access points of the largest
    compiled: bool

    def codecs(self, point: Point) -> Iterator[tuple[Point, Any]]:
        for label, rate, codec, where in self.fronthauls:
            if (coded := point._replace(fronthaul=label, fronthaul_bits=rate)).matches(where):
                yield coded, codec

    def networks(self, point: Point) -> Iterator[Point]:
        return (point._replace(aps=n, detector=d) for n in self.aps for d in self.detectors)


class ObservationErrors:
    """Bit errors at a central unit that knows the channels, and is calibrated for each chain."""

    def __init__(self, chains: Chains, case: Case, seed: int, calibration_drops: int) -> None:
        self._chains, self._case = chains, case
        calibrators: dict[Point, Calibrator] = defaultdict(Calibrator)
        scenario = case.simulator.scenario
        size = max(1, 64 // (scenario.aps * scenario.symbols))
        for start in range(0, calibration_drops, size):
            stream = Stream.of("validation", seed, start, _CALIBRATION_STREAM)
            drops = case.simulator.draw(min(size, calibration_drops - start), stream)
            network = Network(drops.observe().link, ap_axis=1)
            for point, signal in self._signals(drops):
                calibrators[point].add(network, signal, drops.symbols)
        self._calibrations: dict[Point, Calibration] = {
            k: c.result() for k, c in calibrators.items()
        }

    def measure(self, drops: Drops) -> Iterator[Measured]:
        link = drops.observe().link  # a network does not depend on the ADC's resolution
        networks = {aps: Network(link[:, :aps], ap_axis=1) for aps in self._chains.aps}
        for chain, signal in self._signals(drops):
            # With an exact channel, the unquantised signal's gain and error are known.
            known = chain.estimator == UNQUANTISED and not drops.scenario.channel_error
            combine = Network.combine if known else self._calibrations[chain].combine
            statistics = {n: combine(network, signal[:, :n]) for n, network in networks.items()}
            for point in self._chains.networks(chain):
                iterations = DETECTORS[point.detector][0]
                llr = -detection.expectation_propagation(statistics[point.aps], iterations)
                yield _counted(point, llr, metrics.bits_of(drops.labels[:, 0], llr.shape[-1]))

    def _signals(self, drops: Drops) -> Iterator[tuple[Point, Tensor]]:
        """What reaches the central unit through each chain, complex [B, L, S, D, N]."""
        for bits in self._case.adc_bits or ():
            observation = drops.observe(bits)
            point = Point(UNQUANTISED, observation.constellation, bits, case=self._case.label)
            yield point, ofdm.to_frequency(drops.received)[..., observation.data_subcarriers, :]
            for name, estimator in self._chains.estimators.items():
                point, estimate = point._replace(estimator=name), estimator(observation)
                if not hasattr(estimate, "signal"):
                    raise ValueError(f"The estimator {name} must return Estimate(signal).")
                yield point, estimate.signal
                if estimate.evidence is not None:
                    yield point._replace(fronthaul=EVIDENCE), estimate.evidence.signal
                for coded, codec in self._chains.codecs(point):
                    yield coded, codec(estimate, observation)


class Code(NamedTuple):
    """The 5G LDPC code's rate, and the estimators that iterate with its decoder."""

    rate: float | None = None
    with_decoder: Sequence[str] = ()
    with_prior: Sequence[str] = ()


class SlotErrors:
    """A block's slots, and the errors of each access point or of the central unit."""

    def __init__(self, chains: Chains, case: Case, block: Block, code: Code) -> None:
        self._chains, self._case, self._code = chains, case, code
        self._ldpc, s, bits = None, case.simulator.scenario, None
        assert isinstance(s, SlotScenario)
        if code.rate is not None:
            self._ldpc = ldpc_for(s, code.rate)
            shape = block.drops, s.users, self._ldpc.encoder.k
            self._message = torch.from_numpy(block.spare_rng(3).integers(2, size=shape)).bool()
            bits = self._ldpc.encode(self._message)
        self.drops: SlotDrops = block.draw_slots(case.simulator, bits)

    def measure(self) -> Iterator[tuple[Measured, Any, Slot]]:
        """Each point, with its estimator and its slot."""
        for bits in self._case.adc_bits or ():
            untold = self.drops.observe(bits)
            for name, estimator in self._chains.estimators.items():
                point = Point(name, self.drops.scenario.constellation, bits, case=self._case.label)
                slot = self.drops.told(bits) if name == TRUE_CHANNEL else untold
                estimate = estimator(slot)
                if not isinstance(estimate, SlotEstimate):
                    raise ValueError(f"On a slot, the estimator {name} must return a SlotEstimate.")
                yield from ((m, estimator, slot) for m in self._points(point, estimate, slot))
                if name in self._code.with_decoder:
                    looped = point._replace(estimator=f"{name}+decoder")
                    better = estimator(slot, decoder=self._ldpc)
                    yield from ((m, None, slot) for m in self._points(looped, better, slot))
                if name in self._code.with_prior and self._ldpc is not None:
                    for _ in range(_CALLS - 1):
                        estimate = estimator(slot.with_prior(self._ldpc(estimate.llr)))
                    looped = point._replace(estimator=f"{name}+prior")
                    yield from ((m, None, slot) for m in self._points(looped, estimate, slot))

    def _points(self, point: Point, estimate: SlotEstimate, slot: Slot) -> Iterator[Measured]:
        if not self._chains.detectors:
            error = metrics.energy(self.drops.on_data(estimate.signal) - self.drops.signal)
            yield self._counted(point, estimate.llr)._replace(error=error.numpy())
            return
        ways: list[tuple[Point, Callable[..., Any]]] = [(point, fronthaul.report)]
        for chain, send in ways + list(self._chains.codecs(point)):
            reports = [send(estimate[:, ap], slot[:, ap]) for ap in range(max(self._chains.aps))]
            size = getattr(send, "packet_bytes", lambda _: np.nan)(slot)
            rate = 8 * size / (2 * self.drops.signal.shape[-2:].numel())
            for network in self._chains.networks(chain):
                iterations = DETECTORS[network.detector][1]
                llr = detection.detect(
                    reports[: network.aps], None, iterations, self._chains.compiled
                )
                yield self._counted(network, llr[:, None])._replace(rate=rate)

    def _counted(self, point: Point, llr: Tensor) -> Measured:
        llr = llr[..., : self.drops.scenario.users, :]  # perfect CSI adds the interferers as users
        measured = _counted(point, self.drops.on_data(llr), self.drops.bits)
        if self._ldpc is None:
            return measured
        failed = (self._ldpc.decode(llr) != self._message[:, None]).any(-1)
        return measured._replace(bler=failed.flatten(1).double().mean(1).numpy())


def ldpc_for(scenario: SlotScenario, rate: float) -> Any:
    """One code word for each user and slot."""
    try:
        from unfolded_admm import nr
    except ImportError as error:
        raise ValueError(f"study.code_rate is set. {error}") from None
    data, bits = data_mask(scenario), constellation_named(scenario.constellation).bits
    return nr.LDPC.of_rate(rate, data, bits)


def _counted(point: Point, llr: Tensor, sent: Tensor) -> Measured:
    count = llr[0].numel()
    return Measured(point, ber=metrics.bit_errors(llr, sent).numpy() / count, bits=count)
