from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy import integrate

from tests.small_slots import SMALL, drawn
from unfolded_admm.phy.quantisers import lloyd_max, uniform
from unfolded_admm.simulation import Scenario, Simulator, Stream, amplifiers
from unfolded_admm.simulation.radio import analogue, searched


def over_rayleigh(function):
    """The mean of a function of |z|², for z ~ CN(0, 1)."""
    return integrate.quad(lambda power: function(power) * np.exp(-power), 0, 60)[0]


def test_the_radios_gain_and_image_are_bussgangs_for_rapps_curve():
    hardware = replace(SMALL, radio="cheap").hardware(1, 4, lloyd_max(3))
    z = 2**0.5 * Stream.of("validation", 0).complex_normal(1, 1, 100, 2000, 4)
    u = analogue(z, hardware.saturation, hardware.image)
    gain, image = ((u * v).mean((0, 1, 2, 3)) / 2 for v in (z.conj(), z))
    for n, limit in enumerate((hardware.saturation[0] ** 2 / 2).tolist()):
        assert 5 <= 10 * np.log10(limit) <= 7
        expected = over_rayleigh(lambda p, limit=limit: p * (1 + (p / limit) ** 2) ** -0.25)
        assert gain[n].real.item() == pytest.approx(expected, abs=0.006)
        assert abs(image[n] - expected * hardware.image[0, n]) < 0.008
    assert 20 * hardware.image.abs().log10().flatten() == pytest.approx([-25] * 4, abs=1e-3)


@pytest.mark.parametrize(("bits", "share"), [(2, 2 / 3), (4, 1.0)])
@pytest.mark.parametrize("architecture", ["flash", "sar"])
def test_the_thresholds_err_by_the_stated_share_of_a_step(architecture, bits, share):
    adc, scenario = uniform(bits), replace(SMALL, radio="mild", adc_architecture=architecture)
    errors = (scenario.hardware(1, 2000, adc).thresholds[0] - adc.thresholds) / adc.levels.diff()[0]
    assert errors.square().mean().sqrt().item() == pytest.approx(0.1 * share, rel=0.03)
    # All the errors of successive approximation come from one capacitor for each bit.
    rank = torch.linalg.matrix_rank(errors[:40].flatten(0, 1), atol=1e-3)
    assert rank == (bits if architecture == "sar" else 2**bits - 1)


def test_the_thresholds_of_successive_approximation_give_the_codes_of_a_binary_search():
    rng = np.random.default_rng(0)
    trials, inputs = np.arange(15) + rng.normal(size=15), rng.uniform(-2, 17, 500)
    codes = np.zeros(500, int)
    for bit in 8, 4, 2, 1:
        codes += bit * (inputs >= trials[codes + bit - 1])
    assert np.array_equal(np.searchsorted(searched(trials), inputs), codes)
    assert len(set(codes)) < 16  # so this ADC has missing codes


def test_a_radio_changes_no_other_draw_and_stays_the_same_in_all_splits():
    ideal, cheap = drawn(), drawn(radio="cheap")
    assert torch.equal(ideal.received, cheap.received)
    assert not torch.equal(ideal.observe().samples, cheap.observe().samples)
    one, other = (
        replace(cheap.scenario, radio_seed=n).hardware(2, 4, lloyd_max(2)) for n in (0, 1)
    )
    assert torch.equal(one.image[:1], cheap.scenario.hardware(1, 4, lloyd_max(2)).image)
    assert not torch.equal(one.image[0], one.image[1])
    assert not torch.equal(one.image, other.image)


def test_a_radio_without_faults_converts_as_the_ideal_adc():
    drops = Simulator(Scenario(aps=2)).draw(2, Stream.of("validation", 0))
    same = replace(drops, scenario=replace(drops.scenario, radio_image_db=-200.0))
    assert (same.observe().cells != drops.observe().cells).float().mean() < 1e-3


def test_a_handset_keeps_its_power_and_distorts_as_rapps_curve_does(monkeypatch):
    monkeypatch.setattr(amplifiers, "_SPREAD_DB", 0.0)
    monkeypatch.setattr(amplifiers, "_LARGEST_TURN", 0.0)
    stream, grid = Stream.of("validation", 0), torch.zeros(1, 400, 512, 1, dtype=torch.cfloat)
    grid[:, :, np.r_[-32:32]] = stream.complex_normal(1, 400, 64, 1)
    sent, limit = amplifiers.handset(grid, 2.0, 2.0, stream), 10**0.2
    linear = over_rayleigh(lambda p: p * (1 + (p / limit) ** 2) ** -0.25) ** 2
    whole = over_rayleigh(lambda p: p * (1 + (p / limit) ** 2) ** -0.5)
    assert sent.norm().item() == pytest.approx(grid.norm().item(), rel=1e-3)
    share = (sent * grid.conj()).sum().abs().square() / grid.norm() ** 4
    assert 1 - share.item() == pytest.approx(1 - linear / whole, rel=0.05)


@pytest.mark.parametrize("field", ["radio", "adc_architecture", "amplifier_kind"])
def test_an_unknown_kind_of_hardware_is_named(field):
    with pytest.raises(ValueError, match=f"scenario.{field} is 'dear'. Choose"):
        Scenario(**{field: "dear"})
