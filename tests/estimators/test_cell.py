"""Moving users and undeclared neighbours: the blocks against dense algebra, and the receiver."""

import pytest
import torch

import unfolded_admm as ua
from unfolded_admm.configuration import compose, simulator_from
from unfolded_admm.estimators.link import interference
from unfolded_admm.estimators.link.basis import Basis
from unfolded_admm.simulation import Stream

SMALL = "scenario=nr_cell channel=multipath scenario.users=2 scenario.constellation=qpsk"
SMALL += " scenario.dft_size=128 scenario.data_subcarriers=72 scenario.prefix=9"
SMALL += " channel.first_delay=0.5 channel.mean_excess_delay=1.5 channel.last_delay=8"
WIDE = "scenario.dft_size=1024 scenario.data_subcarriers=816 scenario.prefix=72 scenario.antennas=2"


def draw(overrides="", count=2):
    simulator = simulator_from(compose("evaluate", f"{SMALL} {overrides}".split()))
    return simulator.draw_slots(count, Stream.of("test", 0))


def normal(*shape, seed=0):
    generator = torch.Generator().manual_seed(seed)
    return torch.randn(*shape, dtype=torch.complex128, generator=generator)


def error(drops, estimate):
    return (drops.on_data(estimate.signal) - drops.signal).norm() / drops.signal.norm()


@pytest.mark.parametrize(("overrides", "subbands"), [("", False), (WIDE, True)])
def test_analysis_is_the_adjoint_of_synthesis(overrides, subbands):
    frame = draw(overrides, 1).observe().frame
    basis = Basis.of(frame, torch.float64)
    assert (len(basis.bins) > 1) == subbands
    taps = normal(1, 2, len(basis.bins), 3, 2, basis.waves.shape[1])
    terms = normal(1, 3, basis.size, 2, 2, seed=1)
    left = (terms.conj() * basis.synthesised(taps)).sum()
    torch.testing.assert_close(left, (basis.analysed(terms).conj() * taps).sum())
    torch.testing.assert_close(basis.time.mT @ basis.time / 14, torch.eye(3).double())


def test_the_gram_matrix_equals_the_literal_sum():
    basis = Basis.of(draw(count=1).observe().frame, torch.float64)
    weights = normal(basis.size).abs()
    literal = basis.waves.mH @ (weights[:, None] * basis.waves)
    torch.testing.assert_close(basis.gram(weights), literal)


def test_the_weighting_inverts_the_covariance():
    u, r, variance = normal(1, 1, 5, 4, 2), normal(1, 1, 5, 4, seed=1), normal(1, 1, 1, 4).abs()
    dense = torch.linalg.solve(variance.diag_embed() + u @ u.mH, r[..., None])[..., 0]
    torch.testing.assert_close(interference.weighting(variance, u)(r), dense)


def test_white_noise_is_no_interference_and_a_source_is_found():
    def found(residual):
        products = torch.einsum("bsmn,bsmo->bmno", residual, residual.conj())
        groups = interference.Groups.of(torch.ones(32, dtype=torch.bool))
        covariance, samples = groups.pooled(products, torch.full((32,), 14.0).double(), 8)
        return interference.columns(covariance, torch.ones(1, 1, 8).double(), samples, groups)

    noise, direction = normal(1, 14, 32, 8), normal(8, seed=1)
    assert found(noise) is None
    u = found(noise + normal(1, 14, 32, 1, seed=2) * direction)
    truth = direction[:, None] * direction.conj()
    assert u.shape[-1] == 1
    assert ((u @ u.mH).mean((0, 1, 2)) - truth).norm() < 0.2 * truth.norm()


@pytest.mark.parametrize(
    ("change", "loss"),
    [("scenario.speed_kmh=250", 2.2), ("scenario.interferers=1", 1.6), (WIDE, 1.6)],
)
def test_the_receiver_is_near_the_told_one_and_ahead_of_lmmse(change, loss):
    drops, model = draw(change), ua.load("unfolded")
    ours = error(drops, model(drops.observe()))
    assert ours < 0.8 * error(drops, ua.load("lmmse")(drops.observe()))
    assert ours < loss * error(drops, model(drops.told()))


def test_the_told_receiver_is_ahead_beside_a_loud_neighbour():
    """The unknown phase of a Gaussian user without pilots is no channel error."""
    loud = "scenario.interferers=1 scenario.interferer_power_db=25 scenario.adc_bits=6"
    drops, model = draw(loud), ua.load("unfolded")
    assert error(drops, model(drops.told())) < error(drops, model(drops.observe()))


def test_interference_is_reported_only_where_there_is_some():
    def ratio(interferers):
        estimate = ua.load("unfolded")(draw(f"scenario.interferers={interferers}").observe())
        return estimate.interference_power.mean() / estimate.noise_power.mean()

    assert ratio(0) < 0.05
    assert ratio(1) > 1


def test_the_early_stop_costs_little():
    drops, model = draw("scenario.interferers=1"), ua.load("unfolded")
    early, model.convergence = error(drops, model(drops.observe())), 0
    assert early != error(drops, model(drops.observe()))
    assert early < 1.05 * error(drops, model(drops.observe()))
    model.convergence = -1
    with pytest.raises(ValueError, match="convergence"):
        model(drops.observe())


def test_a_dtype_is_no_device():
    with pytest.raises(ValueError, match="takes a device"):
        draw().observe().to(torch.float64)
