import pytest
import torch

import unfolded_admm as ua
from tests.estimators.cases import assert_near, draw, nmse_db, rebuilt
from tests.estimators.dense import dense_for
from unfolded_admm.phy.constellations import constellation_named


@pytest.mark.parametrize(
    "fields",
    [
        {"dft_size": 256, "data_subcarriers": 64, "pilot_subcarriers": 64},
        {"constellation": "16qam", "adc_bits": 1},
        {"constellation": "8psk", "antennas": 6, "users": 3, "adc_bits": 2},
        {"constellation": "bpsk", "antennas": 1, "users": 1, "pilot_subcarriers": 0},
        {
            "constellation": "64qam",
            "dft_size": 45,
            "data_layout": "adjacent",
            "adc_kind": "uniform",
        },
    ],
)
@pytest.mark.parametrize(("layers", "rho"), [(20, 10.0), (3, 0.7)])
def test_classical_mode_is_the_dense_algorithm(fields, layers, rho):
    observation = rebuilt(draw(1, **fields).observe()[0, 0, 0], double=True)
    dense, arguments = dense_for(observation)
    points = constellation_named(observation.constellation).tensor(observation.samples).numpy()
    signal, symbols = dense(*arguments, points, layers, rho)
    estimate = ua.UnfoldedADMM.classical(layers, rho)(observation)
    assert_near(estimate.signal, torch.from_numpy(signal), 1e-8)
    assert_near(estimate.symbols, torch.from_numpy(symbols), 1e-8)


def test_float32_keeps_the_result_at_high_snr():
    drops = draw(32, snr_shift_db=25.0)
    single = ua.load("classical")(drops.observe()).signal
    double = ua.load("classical")(rebuilt(drops.observe(), double=True)).signal
    assert nmse_db(single, drops) == pytest.approx(nmse_db(double, drops), abs=0.1)


def test_the_tuned_values_beat_the_papers():
    drops = draw(32, adc_bits=1, dft_size=256, data_subcarriers=64, pilot_subcarriers=64)
    paper, tuned = (ua.load(n)(drops.observe()).signal for n in ("classical", "classical_tuned"))
    assert nmse_db(tuned, drops) < nmse_db(paper, drops) - 1


@pytest.mark.parametrize("rho", [0, -1.0, float("nan"), "10"])
def test_an_impossible_rho_is_named(rho):
    with pytest.raises(ValueError, match="rho is"):
        ua.UnfoldedADMM.classical(rho=rho)


def test_the_classical_mode_is_still_an_unfolded_admm():
    model = ua.UnfoldedADMM(3, tuning=[(2.0, 1.0, 0.0)])
    assert isinstance(ua.load("classical"), ua.UnfoldedADMM)
    assert model.layer_values() == {}
    observation = draw().observe()
    assert torch.equal(
        model(observation).signal, ua.UnfoldedADMM.classical(3, 2.0)(observation).signal
    )


def test_the_plain_unfolding_beats_the_algorithm_that_it_unfolds():
    drops = draw(32, adc_bits=2, dft_size=256, data_subcarriers=64, pilot_subcarriers=64)
    paper, plain = (ua.load(n)(drops.observe()).signal for n in ("classical", "unfolded_plain"))
    assert nmse_db(plain, drops) < nmse_db(paper, drops) - 5
