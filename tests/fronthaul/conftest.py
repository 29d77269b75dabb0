import numpy as np
import pytest
import torch

from unfolded_admm import Estimate, Observation
from unfolded_admm.fronthaul import codec

CODECS = {
    "lloyd_max": ("lloyd_max", {"bits": 3}),
    "fitted": ("lloyd_max", {"bits": 2, "fitted": True}),
    "bfp": ("bfp", {"bits": 5}),
    "transform": ("transform", {"bits": 1.7}),
    "detection": ("transform", {"bits": 2, "aim": "detection"}),
}


@pytest.fixture(params=CODECS)
def any_codec(request):
    name, options = CODECS[request.param]
    return codec(name, **options)


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture
def normal(rng):
    return lambda *shape: (rng.normal(size=shape) + 1j * rng.normal(size=shape)) / np.sqrt(2)


@pytest.fixture
def observe():
    """An observation on the given taps [..., R, N, K]. No codec looks at its samples."""

    def build(taps, subcarriers=16, dtype=np.complex128, unit=1.0, as_response=False, **changes):
        size = 2 * subcarriers
        taps = (taps * unit).astype(dtype)
        channel = {"response": np.fft.fft(taps, size, axis=-3)} if as_response else {"taps": taps}
        arguments = {
            "data_subcarriers": np.arange(0, size, 2),
            "noise_power": 0.01 * unit**2,
            "adc_levels": np.array([-unit, unit]),
        }
        samples = np.full((size, taps.shape[-2]), unit + 1j * unit, dtype)
        return Observation(samples, **channel, **arguments | changes)

    return build


@pytest.fixture
def perfect(rng):
    """The estimate of a genie: random QPSK symbols, and the signal that they cause."""

    def build(observation):
        response = observation.data_response()
        signs = rng.choice([-1.0, 1.0], (*response.shape[:-2], observation.users, 2))
        symbols = torch.view_as_complex(torch.from_numpy(signs / np.sqrt(2))).to(response)
        return Estimate((response @ symbols[..., None])[..., 0], symbols)

    return build
