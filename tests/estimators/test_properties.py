"""What holds for every estimator."""

import pytest
import torch

import unfolded_admm as ua
from tests.estimators.cases import assert_near, draw, nmse_db, rebuilt
from unfolded_admm.estimators.base import NAMES
from unfolded_admm.estimators.inputs import problem
from unfolded_admm.phy.constellations import NAMES as CONSTELLATIONS

pytestmark = pytest.mark.filterwarnings("ignore:This observation is outside")


@pytest.fixture(params=NAMES)
def estimator(request):
    return ua.load(request.param)


@pytest.fixture(scope="module")
def observation():
    return rebuilt(draw(3, aps=2, symbols=2, channel_error_db=-20.0).observe(), double=True)


@pytest.mark.parametrize("scale", [1e-7, 1e4])
@pytest.mark.parametrize(("double", "tolerance"), [(True, 1e-8), (False, 1e-3)])
def test_units_only_scale_the_output(estimator, scale, double, tolerance):
    o = rebuilt(draw().observe(), double)
    scaled = rebuilt(
        o,
        samples=o.samples * scale,
        taps=o.taps * scale,
        adc_levels=o.adc_levels * scale,
        noise_power=o.noise_power * scale**2,
    )
    assert_near(estimator(scaled).signal / scale, estimator(o).signal, tolerance)


def test_a_drop_does_not_depend_on_its_batch_mates(estimator, observation):
    alone = estimator(observation[2, 1, 1]).signal
    assert_near(alone, estimator(observation).signal[2, 1, 1], 1e-9)


def test_chunks_and_the_order_of_batch_axes_do_not_matter(estimator, observation, monkeypatch):
    whole = estimator(observation).signal
    monkeypatch.setattr(problem, "_CHUNK_VALUES", 1)
    symbols_first = observation.map(lambda field, rank: field.movedim(2, 0) if rank else field)
    assert_near(estimator(symbols_first).signal.movedim(0, 2), whole, 1e-9)


def test_one_symbol_broadcasts_against_many_links(estimator, observation):
    one = observation[0, 0, 0]
    both = estimator(rebuilt(one, noise_power=one.noise_power * torch.tensor([3.0, 1.0]))).signal
    assert_near(both[1], estimator(one).signal, 1e-9)


@pytest.mark.parametrize(("antennas", "users"), [(3, 5), (4, 2)])
def test_reordering_antennas_users_and_bins_reorders_the_output(estimator, antennas, users):
    o = rebuilt(draw(antennas=antennas, users=users).observe(), double=True)
    reordered = rebuilt(
        o,
        samples=o.samples.flip(-1),
        taps=o.taps.flip(-2).roll(1, -1),
        data_subcarriers=o.data_subcarriers.flip(0),
    )
    expected, actual = estimator(o), estimator(reordered)
    assert_near(actual.signal.flip(-2, -1), expected.signal, 1e-8)
    if expected.symbols is not None:
        assert_near(actual.symbols.flip(-2).roll(-1, -1), expected.symbols, 1e-8)


def test_taps_and_response_give_the_same(estimator, observation):
    response = torch.fft.fft(observation.taps, observation.dft_size, dim=-3)
    pilots = observation.pilots.expand(-1, -1, -1, -1, observation.users)
    other = rebuilt(observation, taps=None, response=response, pilots=pilots)
    assert_near(estimator(other).signal, estimator(observation).signal, 1e-8)


@pytest.mark.parametrize("users", [2, 8])
@pytest.mark.parametrize("fault", ["silent user", "no channel", "no noise", "dead antenna"])
def test_degenerate_links_give_finite_output(estimator, users, fault):
    o = draw(users=users, adc_bits=1).observe()
    changes = {
        "silent user": {"taps": o.taps * (torch.arange(users) > 0)},
        "no channel": {"taps": 0 * o.taps},
        "no noise": {"noise_power": 0.0},
        "dead antenna": {"taps": o.taps * (torch.arange(4) > 0)[:, None]},
    }
    estimate = estimator(rebuilt(o, **changes[fault]))
    assert estimate.signal.isfinite().all()
    assert estimate.symbols is None or estimate.symbols.isfinite().all()


@pytest.mark.parametrize("name", ["ep", "unfolded"])
@pytest.mark.parametrize("constellation", CONSTELLATIONS)
def test_the_constellation_prior_beats_lmmse(name, constellation):
    drops = draw(16, constellation=constellation, adc_bits=2)
    ours, linear = (ua.load(n)(drops.observe()).signal for n in (name, "lmmse"))
    assert nmse_db(ours, drops) < nmse_db(linear, drops) - 1


@pytest.mark.parametrize("name", ["lmmse", "ep", "unfolded"])
def test_with_a_poor_channel_the_output_leans_on_the_samples(name):
    drops = draw(16, channel_error_db=-10.0, adc_bits=4)
    told, benchmark = (ua.load(n)(drops.observe()).signal for n in (name, "benchmark"))
    not_told = ua.load(name)(rebuilt(drops.observe(), channel_error=0.0)).signal
    assert nmse_db(told, drops) < min(nmse_db(benchmark, drops), nmse_db(not_told, drops))


@pytest.mark.parametrize("name", ["ep", "unfolded"])
@pytest.mark.parametrize(("users", "bits"), [(8, 8), (2, 8), (8, 1)])
def test_very_strong_drops_do_not_diverge(name, users, bits):
    drops = draw(16, snr_shift_db=40.0, users=users, adc_bits=bits)
    errors = [ua.load(n)(drops.observe()).signal - drops.signal for n in (name, "lmmse")]
    ours, linear = (error.abs().square().flatten(1).sum(1) for error in errors)
    assert (ours < 1.6 * linear).all()


@pytest.mark.parametrize("name", ["lmmse", "ep", "unfolded"])
def test_one_bit_samples_may_be_plain_signs(name):
    o = draw(adc_bits=1).observe()
    signs = rebuilt(o, samples=o.samples / o.adc_levels[..., 1:, None], adc_levels=[-1, 1])
    assert_near(ua.load(name)(signs).signal, ua.load(name)(o).signal, 1e-2)
