"""The uplink, from the users' symbols to the ADC output."""

from dataclasses import dataclass, field, replace

import numpy as np
import torch
from torch import Tensor

from unfolded_admm.phy import ofdm
from unfolded_admm.phy.checks import check_count, check_number
from unfolded_admm.phy.constellations import constellation_named
from unfolded_admm.phy.observation import Observation
from unfolded_admm.phy.precision import own_precision
from unfolded_admm.phy.quantisers import gaussian_quantiser
from unfolded_admm.simulation.channels import ChannelModel, Paths, SalehValenzuela, draw_paths
from unfolded_admm.simulation.geometry import Geometry, draw_geometry, draw_other_users
from unfolded_admm.simulation.impairments import send
from unfolded_admm.simulation.motion import DopplerChannel
from unfolded_admm.simulation.scenario import Scenario, SlotScenario
from unfolded_admm.simulation.slots import SlotDrops, draw_slots
from unfolded_admm.simulation.streams import Stream


@dataclass(frozen=True, eq=False)
class Drops:
    """The truth of B drops. Batch axes are [B drops, L access points, S OFDM symbols]; units √W."""

    scenario: Scenario
    weight: Tensor  # float64 [B], importance weights
    taps: Tensor  # complex [B, L, 1, R, N, K]
    known_taps: Tensor  # the same with the channel error: what the access point is told
    pilots: Tensor | None  # complex [B, 1, 1, M, 1]
    labels: Tensor  # int [B, 1, S, D, K], indices into the constellation's points
    symbols: Tensor  # complex [B, 1, S, D, K]
    signal: Tensor  # complex [B, L, S, D, N], the clean signal on the data subcarriers
    received: Tensor  # complex [B, L, S, M, N], the ADC input in time, noise included
    input_power: Tensor  # [B, L, 1], the mean ADC input power, from the channel and the noise

    def observe(self, adc_bits: int | None = None) -> Observation:
        """Apply gain control and the ADCs, at the scenario's resolution unless one is given."""
        scenario = self.scenario
        bits = scenario.adc_bits if adc_bits is None else adc_bits
        adc = gaussian_quantiser(scenario.adc_kind, bits)
        deviation = (self.input_power / 2).sqrt()[..., None]
        samples = scenario.converted(self.received * (1 / deviation[..., None]), adc)
        return Observation(
            samples=samples * deviation[..., None],
            taps=self.known_taps,
            data_subcarriers=scenario.data_bins(),
            pilots=self.pilots,
            noise_power=scenario.noise_power_w,
            adc_levels=adc.levels.to(deviation) * deviation,
            channel_error=scenario.channel_error,
            constellation=scenario.constellation,
        )


@dataclass(frozen=True)
class Simulator:
    """Draws independent drops. `importance` is the exponent of `draw_geometry`; 0 is plain."""

    scenario: Scenario = field(default_factory=Scenario)
    channel: ChannelModel = field(default_factory=SalehValenzuela)
    importance: float = 0.6

    def __post_init__(self) -> None:
        check_number("importance", self.importance, "non-negative")
        if self.importance > 1:
            raise ValueError(f"importance is {self.importance}. Use an exponent from 0 to 1.")

    @own_precision()
    def draw_slots(self, drops: int, stream: Stream, bits: Tensor | None = None) -> SlotDrops:
        """For a `SlotScenario`. `bits` [B, S, M, K, bits a symbol] replace the random ones."""
        if not isinstance(self.scenario, SlotScenario):
            raise ValueError("scenario has no slots. Use a SlotScenario: paper_slot or nr_slot.")
        geometry = self._geometry(drops, stream)

        def other_users(own: Stream) -> Paths:
            return self._paths(draw_other_users(self._layout, geometry, own.rng), own)

        paths, weight = self._paths(geometry, stream), torch.from_numpy(geometry.weight)
        return draw_slots(self.scenario, paths, other_users, weight, stream, bits)

    @property
    def _layout(self) -> Scenario:
        # Tilting a shadowing that the channel ignores would only add noise to the weights.
        own_shadowing = getattr(self.channel, "own_shadowing", False)
        return replace(self.scenario, shadowing_db=0.0) if own_shadowing else self.scenario

    def _geometry(self, drops: int, stream: Stream) -> Geometry:
        check_count("drops", drops)
        importance = self.importance if getattr(self.channel, "uses_geometry", True) else 0.0
        return draw_geometry(self._layout, drops, importance, stream.rng)

    def _paths(self, geometry: Geometry, stream: Stream) -> Paths:
        paths = draw_paths(self.channel, self.scenario, geometry, stream)
        return paths._replace(taps=self._checked(paths.taps, len(geometry.weight)))

    @own_precision()
    def draw(self, drops: int, stream: Stream) -> Drops:
        """OFDM symbols whose receiver is told the channel."""
        scenario, geometry = self.scenario, self._geometry(drops, stream)
        taps = self._paths(geometry, stream).taps[:, :, None]
        bins = torch.from_numpy(scenario.data_bins())
        pilots = self._pilots(drops, stream)

        points = constellation_named(scenario.constellation).tensor(taps)
        shape = (drops, 1, scenario.symbols, len(bins), scenario.users)
        # Labels are scaled uniform values, so that every constellation sees the same noise.
        labels = torch.from_numpy(stream.rng.random(shape) * len(points)).long()
        symbols = points.take(labels)
        response = ofdm.frequency_response(taps, scenario.dft_size, bins)
        signal = ofdm.through_channel(response, symbols)

        spectrum = taps.new_zeros(*signal.shape[:3], scenario.dft_size, scenario.antennas)
        if pilots is not None:
            spectrum += ofdm.through_taps(taps, pilots)
        energy = _energy(response, 3) + _energy(spectrum[:, :, :1], 2)
        spectrum.index_copy_(-2, bins, signal)
        if scenario.impaired:
            spectrum, taps, power_gain = self._impaired(taps, pilots, symbols, stream.aside())
            signal, energy = spectrum[..., bins, :], energy * power_gain
        input_power = energy / (scenario.dft_size * scenario.antennas) + scenario.noise_power_w
        noise = scenario.noise_power_w**0.5 * stream.complex_normal(*spectrum.shape)

        known_taps = taps
        if scenario.channel_error:
            tap_power = ofdm.power(taps).mean((-3, -2), keepdim=True)
            error = stream.complex_normal(*taps.shape) * (scenario.channel_error * tap_power).sqrt()
            known_taps = taps + error
        return Drops(
            scenario=scenario,
            weight=torch.from_numpy(geometry.weight),
            taps=taps,
            known_taps=known_taps,
            pilots=pilots,
            labels=labels,
            symbols=symbols,
            signal=signal,
            received=noise + ofdm.to_time(spectrum),
            input_power=input_power,
        )

    def _impaired(
        self, taps: Tensor, pilots: Tensor | None, symbols: Tensor, stream: Stream
    ) -> tuple[Tensor, Tensor, Tensor]:
        """The spectrum, the taps at the first sample, and the factor on the power [B, L, 1]."""
        s, bins = self.scenario, self.scenario.data_bins()
        grid = symbols.new_zeros(len(taps), s.symbols, s.dft_size, s.users)
        grid += 0 if pilots is None else pilots[:, 0]
        data = torch.zeros(s.symbols, s.dft_size, dtype=torch.bool)
        grid[:, :, bins], data[:, bins] = symbols[:, 0], True
        response = ofdm.frequency_response(taps[:, :, 0], s.dft_size)
        heard = send(s, DopplerChannel.still(response), grid, data, s.prefix, stream)
        if s.late_echo_share:
            taps = torch.fft.ifft(heard.response, dim=2)[:, :, None]
        power = ofdm.power(response).sum((2, 4)) + 1e-37
        gain = (heard.power_gain * power).sum(-1, True) / power.sum(-1, True)
        return ofdm.to_frequency(heard.signal), taps, gain

    def _pilots(self, drops: int, stream: Stream) -> Tensor | None:
        """Every user sends 1 on the same bins, which each drop picks at random."""
        scenario = self.scenario
        if not scenario.pilot_subcarriers:
            return None
        free = np.setdiff1d(np.arange(scenario.dft_size), scenario.data_bins())
        chosen = stream.rng.permuted(np.tile(free, (drops, 1)), axis=1)
        pilots = torch.zeros(drops, scenario.dft_size, dtype=torch.complex64)
        pilots.scatter_(1, torch.from_numpy(chosen[:, : scenario.pilot_subcarriers]), 1)
        return pilots[:, None, None, :, None]

    def _checked(self, taps: Tensor, drops: int) -> Tensor:
        s = self.scenario
        if taps.shape[:2] + taps.shape[3:] != (drops, s.aps, s.antennas, s.users):
            raise ValueError(
                f"The channel drew taps of shape {tuple(taps.shape)}, but the scenario needs "
                f"[{drops} drops, {s.aps} aps, taps, {s.antennas} antennas, {s.users} users]. "
                "Set scenario.aps, scenario.antennas and scenario.users to match."
            )
        if taps.shape[2] > s.dft_size:
            raise ValueError(
                f"The channel has {taps.shape[2]} taps, more than scenario.dft_size "
                f"{s.dft_size}. Shorten the channel or enlarge the DFT."
            )
        return taps.to(torch.complex64).contiguous()


def _energy(values: Tensor, axes: int) -> Tensor:
    return torch.view_as_real(values).flatten(-axes - 1).square().sum(-1)
