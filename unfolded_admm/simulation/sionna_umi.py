"""3GPP TR 38.901 urban microcell channels, drawn by Sionna."""

import importlib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache, lru_cache
from types import ModuleType
from typing import Any, ClassVar

import torch
from torch import Tensor

from unfolded_admm.phy.checks import check_number
from unfolded_admm.simulation.geometry import Geometry
from unfolded_admm.simulation.scenario import Scenario
from unfolded_admm.simulation.streams import Stream

USER_HEIGHT_M = 1.5
_PLACE = {"precision": "single", "device": "cpu"}


@dataclass(frozen=True)
class SionnaUMi:
    """The street canyon model at the scenario's positions, with omnidirectional elements.

    Line of sight, path loss and shadowing are the standard's. The scenario's path loss only
    steers importance sampling, whose weights hold for any channel drawn at those positions.

    Users stand still at 1.5 m, and access points `scenario.height_difference_m` above them: at
    11.5 m by default, where the standard has 10 m. Some users come closer than the 10 m where its
    path loss starts. Paths become taps through a sinc pulse, and the prefix is taken to cover them.
    """

    carrier_hz: float = 7.5e9
    indoor_probability: float = 0.0
    max_delay_s: float = 3e-6

    own_shadowing: ClassVar[bool] = True

    def __post_init__(self) -> None:
        check_number("channel.carrier_hz", self.carrier_hz)
        if not 0.5e9 <= self.carrier_hz <= 100e9:
            raise ValueError(
                f"channel.carrier_hz is {self.carrier_hz:g}. TR 38.901 covers 0.5e9 to 100e9 Hz."
            )
        check_number("channel.indoor_probability", self.indoor_probability)
        if not 0 <= self.indoor_probability <= 1:
            raise ValueError(
                f"channel.indoor_probability is {self.indoor_probability}. Use 0 to 1."
            )
        check_number("channel.max_delay_s", self.max_delay_s, "positive")
        sionna_phy()

    def __call__(self, scenario: Scenario, geometry: Geometry, stream: Stream) -> Tensor:
        channel = sionna_phy().channel
        first, last = channel.time_lag_discrete_time_channel(
            scenario.bandwidth_hz, self.max_delay_s
        )
        if last - first >= scenario.dft_size:
            raise ValueError(
                f"channel.max_delay_s {self.max_delay_s:g} needs {last - first + 1} taps, more "
                f"than scenario.dft_size {scenario.dft_size}. Lower it (it is in seconds), or "
                "enlarge the DFT."
            )
        with seeded(stream):
            model = _model(
                self.carrier_hz, scenario.array_shape, scenario.antenna_spacing_wavelengths
            )
            model.reset_topology()
            model.set_topology(**self._topology(geometry, stream))
            gains, delays = model(num_time_samples=1, sampling_frequency=scenario.bandwidth_hz)
        # Tap 0 is the sinc pulse's earliest side lobe, as if the DFT window opened that early.
        taps = channel.cir_to_time_channel(scenario.bandwidth_hz, gains, delays, first, last)
        return scenario.transmit_power_w**0.5 * torch.einsum("blnkr->blrnk", taps[:, :, :, :, 0, 0])

    def _topology(self, geometry: Geometry, stream: Stream) -> dict[str, Tensor]:
        offset = torch.from_numpy(geometry.offset_m).float()
        # Only offsets matter, so the first user stands at the origin.
        origin = torch.tensor([0, 0, USER_HEIGHT_M], dtype=torch.float32)
        aps = origin - offset[:, :, 0]
        users = origin + (offset[:, 0] - offset[:, 0, :1])
        indoor = stream.rng.random(users.shape[:2]) < self.indoor_probability
        return {
            "ut_loc": users,
            "bs_loc": aps,
            "ut_orientations": torch.zeros_like(users),
            "bs_orientations": torch.zeros_like(aps),
            "ut_velocities": torch.zeros_like(users),
            "in_state": torch.from_numpy(indoor),
        }


@cache
def sionna_phy() -> ModuleType:
    # Importing Sionna reseeds torch's global generators.
    with torch.random.fork_rng(devices=range(torch.cuda.device_count())):
        try:
            phy = importlib.import_module("sionna.phy")
        except ImportError as error:
            if not (error.name or "sionna").startswith("sionna"):
                raise ValueError(f"Sionna cannot be imported ({error}). Install that.") from None
            raise ValueError(
                f"channel=sionna_umi needs Sionna ({error}). Install it with: "
                "pip install 'sionna-no-rt>=2.2,<3'"
            ) from None
    version = importlib.import_module("sionna").__version__
    if not version.startswith("2."):
        raise ValueError(
            f"channel=sionna_umi needs Sionna 2, which runs on PyTorch, but found {version}. "
            "Install it with: pip install 'sionna-no-rt>=2.2,<3'"
        )
    return phy


@contextmanager
def seeded(stream: Stream) -> Iterator[None]:
    """Borrow Sionna's generator. Setting `config.seed` would reseed torch's global one too."""
    generator = sionna_phy().config.torch_rng("cpu")
    state = generator.get_state()
    generator.manual_seed(int(stream.rng.integers(2**63)))
    try:
        yield
    finally:
        generator.set_state(state)


@lru_cache(maxsize=16)
def _model(carrier_hz: float, shape: tuple[int, int], spacing_wavelengths: float) -> Any:
    tr38901 = sionna_phy().channel.tr38901

    def array(rows: int, columns: int) -> Any:
        return tr38901.PanelArray(
            num_rows_per_panel=rows,
            num_cols_per_panel=columns,
            polarization="single",
            polarization_type="V",
            antenna_pattern="omni",
            carrier_frequency=carrier_hz,
            element_vertical_spacing=spacing_wavelengths,
            element_horizontal_spacing=spacing_wavelengths,
            **_PLACE,
        )

    return tr38901.UMi(
        carrier_frequency=carrier_hz,
        o2i_model="low",
        ut_array=array(1, 1),
        bs_array=array(*shape),
        direction="uplink",
        **_PLACE,
    )
