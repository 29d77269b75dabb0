"""Real front ends and real schedules, on bursts that are written out in NumPy."""

import numpy as np
import pytest

import unfolded_admm as ua
from tests.estimators.bursts import LEVELS, Burst, distance_db, modulate
from unfolded_admm.estimators.base import NAMES

pytestmark = pytest.mark.filterwarnings("ignore:This slot is outside")
JOINT = ["ep", "unfolded"]


def receive(name, burst, **changes):
    return ua.load(name)(ua.Slot(**burst.arguments | changes))


def overloaded(y):
    return y + 30 * (np.random.default_rng(0).random(y.shape) < 0.003)


def own_adcs(burst, bits):
    """Each antenna gets its own gain control."""
    unit, y = np.r_[-np.array(LEVELS[bits])[::-1], LEVELS[bits]], burst.received
    rms = np.median(abs(y), (0, 1)) / 1.18 + 1e-9
    cells = np.searchsorted((unit[1:] + unit[:-1]) / 2, np.stack([y.real / rms, y.imag / rms], -1))
    return {"samples": unit[cells] @ [1, 1j] * rms, "adc_levels": rms[:, None] * unit}


@pytest.mark.parametrize("name", JOINT)
@pytest.mark.parametrize("adc_bits", [1, 3])
def test_each_antennas_dc_is_found_and_costs_little(name, adc_bits):
    dc = np.array([0.3, -0.2j, 0, 0.15 + 0.15j])
    clean = Burst(adc_bits=adc_bits, offset=0.1)
    burst = Burst(adc_bits=adc_bits, offset=0.1, front_end=lambda y: y + dc)
    estimates = [receive(name, b, input_power=b.input_power) for b in (burst, clean)]
    np.testing.assert_allclose(estimates[0].dc, dc, atol=0.05)
    assert burst.nmse_db(estimates[0]) < clean.nmse_db(estimates[1]) + 3.5


@pytest.mark.parametrize("name", JOINT)
@pytest.mark.parametrize("adc_bits", [1, 3])
@pytest.mark.parametrize(
    "front_end",
    [
        lambda y: y * [1, 0.03, 20, 1],
        lambda y: y * [1, 0, 1, 1],
        lambda y: np.where([0, 1, 0, 0], np.random.default_rng(0).permutation(y, 1), y),
        overloaded,
    ],
    ids=["gains", "stuck", "only noise", "overloaded"],
)
def test_a_faulty_chain_leaves_the_bits_right(name, adc_bits, front_end):
    burst = Burst(front_end=front_end, offset=0.05, users=1)
    slot = ua.Slot(**burst.arguments | own_adcs(burst, adc_bits))
    for compiled in False, True:  # in double precision, and in single
        assert burst.bit_error_rate(ua.load(name, compiled=compiled)(slot)) < 0.003


@pytest.mark.parametrize("name", NAMES)
def test_each_user_has_its_own_constellation(name):
    bits = np.random.default_rng(1).integers(2, size=(12, 64, 4)).astype(bool)
    burst = Burst(
        adc_bits=3, snr_db=30, antennas=8, send=lambda x: np.stack([x[..., 0], modulate(bits)], -1)
    )
    llr = receive(name, burst, constellation=["qpsk", "16qam"]).llr.numpy()[burst.data]
    assert ((llr[:, 0, :2] > 0) == burst.bits[burst.data][:, 0]).all()
    assert not llr[:, 0, 2:].any()
    assert ((llr[:, 1] > 0) != bits[burst.data]).mean() < 0.01


@pytest.mark.parametrize("name", ["lmmse", "classical", *JOINT])
def test_users_on_their_own_subcarriers_share_one_antenna(name):
    own = (np.arange(64)[:, None] < 32) == np.array([True, False])
    burst = Burst(adc_bits=3, snr_db=30, antennas=1, delays=(4.0,), send=lambda x: x * own)
    data = burst.data[..., None] & own
    estimate = receive(name, burst, data=data)
    assert ((estimate.llr.numpy() > 0) != burst.bits)[data].mean() < 0.01
    assert not estimate.llr[~data].any()
    assert not estimate.symbols[~data].any()


@pytest.mark.parametrize("name", ["lmmse", "classical", *JOINT])
@pytest.mark.parametrize(
    "points",
    [
        np.array([1 + 1j, -1 - 1j]) / 2**0.5,  # the BPSK of TS 38.211
        np.array([1, 1j, -1j, -1]),  # MATLAB's pskmod(0:3, 4)
        np.array([1 + 1j, 1 - 1j, -1 + 1j, -1 - 1j]),  # with twice the pilots' power
    ],
)
def test_any_points_are_labelled_by_their_place(name, points):
    labels = np.random.default_rng(1).integers(len(points), size=(12, 64, 2))
    burst = Burst(adc_bits=3, offset=0.1, send=lambda _: points[labels])
    estimate = receive(name, burst, constellation=points)
    decided = (estimate.llr.numpy() > 0) @ 2 ** np.arange(estimate.llr.shape[-1])[::-1]
    assert (decided == labels)[burst.data].mean() > 0.995
    assert distance_db(estimate.symbols.numpy(), burst.sent) < -11


@pytest.mark.parametrize("seed", range(6))
def test_the_phase_stays_locked_on_a_long_burst_with_squeezed_points(seed):
    def squeezed(x):
        wave = np.fft.ifft(x, axis=1, norm="ortho")
        return np.fft.fft(wave / (1 + abs(wave / 1.6) ** 4) ** 0.25, axis=1, norm="ortho")

    burst = Burst(seed, 48, 8, bits=4, offset=0.13, own_offsets=(0.002, -0.002), send=squeezed)
    wrong = (receive("unfolded", burst).llr.numpy() > 0) != burst.bits
    first, last = (wrong[part][burst.data[part]].mean() for part in (slice(12), slice(-10, None)))
    assert last < min(2 * first + 0.005, 0.05)
