"""Known rotations, a known frequency offset and DFT-spread data, from the slot to the detector."""

import numpy as np
import pytest
import torch

import unfolded_admm as ua
from tests.estimators.test_cell import draw

ROTATED = "scenario.phase_compensation=true scenario.carrier_hz=3.48942e9"
ROTATED += " scenario.known_frequency_offset=-1.4 scenario.frequency_offset=0.1"
SPREAD = "scenario.dft_spread=[true,false] scenario.dft_spread_known=true"
pytestmark = pytest.mark.filterwarnings("error:.*does not explain")


def bit_errors(drops, llr):
    return (drops.on_data(llr > 0) != drops.bits).float().mean()


@pytest.mark.parametrize("name", ["lmmse", "classical_tuned", "unfolded_plain", "ep", "unfolded"])
def test_every_estimator_takes_all_three(name):
    plain, drops = draw(), draw(f"{ROTATED} {SPREAD}")
    model = ua.load(name, compiled=True)
    estimate = model(drops.observe())
    assert (
        bit_errors(drops, estimate.llr) < 2 * bit_errors(plain, model(plain.observe()).llr) + 2e-3
    )
    torch.testing.assert_close(
        estimate.frequency_offset.double(), drops.frequency_offset.double(), atol=0.02, rtol=0
    )


def test_the_conventions_are_those_of_the_docstring():
    rng, bins = np.random.default_rng(0), np.r_[-10:14]
    bits, pilots = rng.integers(2, size=(5, 24, 2)), np.zeros((6, 32, 1), complex)
    pilots[0, bins, 0] = rng.choice([-1, 1], 24)
    grid, data = pilots[..., 0].copy(), np.zeros((6, 32), bool)
    grid[1:, bins] = np.fft.fft((1 - 2 * bits) @ [1, 1j] / 2**0.5, norm="ortho")
    data[1:, bins] = True
    rotations, time = np.exp(2j * np.pi * rng.random(6)), 36 * np.arange(6)[:, None] + np.arange(32)
    y = np.fft.ifft(grid, norm="ortho") * rotations[:, None] * np.exp(2j * np.pi * 2.3 * time / 32)
    y = y[..., None] * [1, 0.6j, -0.5 + 0.5j] + 0.03 * rng.normal(size=(6, 32, 3, 2)) @ [1, 1j]
    coarse = (np.floor(np.stack([y.real, y.imag], -1) * 2).clip(-2, 1) + 0.5) @ [1, 1j]
    slot = ua.Slot(
        coarse, pilots=pilots, data=data, adc_levels=np.arange(4) - 1.5, prefix=4,
        rotations=rotations, frequency_offset=2.2, dft_spread=True,
    )  # fmt: skip
    estimate = ua.load("ep")(slot)
    np.testing.assert_array_equal(estimate.llr[1:, bins, 0] > 0, bits)
    assert estimate.frequency_offset == pytest.approx(2.3, abs=0.01)


def test_the_kernels_agree_with_the_plain_blocks():
    slot = draw(f"{ROTATED} {SPREAD} scenario.interferers=1").observe()
    plain, fast = (ua.load("ep", compiled=c)(slot).signal for c in (False, True))
    assert (plain - fast).norm() < 0.01 * plain.norm()


@pytest.mark.parametrize("codec", ["lloyd_max", "bfp", "transform"])
def test_packets_carry_them_to_the_central_unit(codec):
    drops = draw(f"{ROTATED} {SPREAD}", 1)
    slot, link = drops.observe()[0, 0], ua.fronthaul.codec(codec, 5)
    estimate = ua.load("unfolded", compiled=True)(slot)
    llr = ua.detect([link.decode(link.encode(estimate, slot), slot.frame)])
    local = bit_errors(drops, estimate.llr[None, None])
    assert bit_errors(drops, llr[None, None]) < 2 * local + 5e-3
