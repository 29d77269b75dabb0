"""What a cell adds to a slot: movement, undeclared users and arrays that are not calibrated."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from unfolded_admm.phy import ofdm
from unfolded_admm.phy.constellations import constellation_named
from unfolded_admm.simulation import motion
from unfolded_admm.simulation.channels import Paths
from unfolded_admm.simulation.motion import DopplerChannel
from unfolded_admm.simulation.scenario import SlotScenario
from unfolded_admm.simulation.streams import Stream


class Interferers(NamedTuple):
    channel: DopplerChannel  # with their power in it
    grid: Tensor  # complex [B, S, M, I], what they send


def channel_of(
    s: SlotScenario, paths: Paths, calibration: Tensor, stream: Stream
) -> DopplerChannel:
    """Set `paths` in motion. At the first sample they are what they would be standing still."""
    if not s.moving:
        response = ofdm.frequency_response(paths.taps, s.dft_size)
        return DopplerChannel.still(response * calibration[:, :, None, :, None])
    nodes = motion.node_angles(s.largest_doppler * s.symbols * (1 + s.prefix / s.dft_size))
    if paths.weighted is None:
        taps = motion.fading_taps(paths.taps, len(nodes), stream)
    else:
        taps = paths.weighted(motion.path_shares(paths.shape, nodes, stream))
    terms = ofdm.frequency_response(taps.movedim(0, 2), s.dft_size)
    terms = terms * calibration[:, :, None, None, :, None]
    return DopplerChannel(terms, s.largest_doppler * nodes.cos())


def draw_calibration(s: SlotScenario, drops: int, stream: Stream) -> Tensor:
    """Each antenna's phasor, complex [B, L, N]."""
    angles = math.radians(s.calibration_error_deg) * stream.uniform(drops, s.aps, s.antennas)
    return torch.exp(1j * angles)


def draw_interferers(
    s: SlotScenario, groups: list[Paths], calibration: Tensor, stream: Stream
) -> Interferers:
    """The interferers are the first users of `groups`, which hold K users each."""
    channels = [channel_of(s, paths, calibration, stream.aside()) for paths in groups]
    terms = torch.cat([channel.terms for channel in channels], -1)[..., : s.interferers]
    terms = terms * 10 ** (s.interferer_power_db / 20)

    points, bins = (
        constellation_named(s.interferer_constellation).tensor(terms),
        s.interferer_band(),
    )
    labels = stream.rng.integers(
        len(points), size=(len(terms), s.symbols, len(bins), s.interferers)
    )
    grid = terms.new_zeros(len(terms), s.symbols, s.dft_size, s.interferers)
    grid[:, :, bins] = points[labels] * s.interferer_activity()[:, None, None]
    return Interferers(DopplerChannel(terms, channels[0].shifts), grid)
