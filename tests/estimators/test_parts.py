"""A researcher's own likelihood, prior and link, and the loop that runs them."""

import copy
import pickle

import numpy as np
import pytest
import torch
from scipy import stats

import unfolded_admm as ua
from tests.estimators.bursts import Burst
from tests.estimators.cases import assert_near, draw
from tests.small_slots import drawn
from unfolded_admm.estimators import ExpectationPropagation, Likelihood, Prior, TrackedLink
from unfolded_admm.estimators.blocks import cells
from unfolded_admm.estimators.blocks.messages import Message
from unfolded_admm.estimators.parts.part import KNOWN

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


class Literal(Prior, name="literal"):
    """The base class's Gaussian logits over all points."""


class Biased(Prior, name="biased"):
    def __init__(self, layers, odds=0.0):
        super().__init__()
        self.odds = torch.nn.Parameter(torch.full((layers,), float(odds)))

    def logits(self, p, seen, points):
        return super().logits(p, seen, points) + self.odds[p.layer] * (points.real < 0)


class Shifted(Likelihood, name="shifted"):
    def __init__(self, shift=0.0):
        super().__init__()
        self.shift = torch.nn.Parameter(torch.tensor(shift))

    def intervals(self, p):
        return cells.Cells(p.cells.low + self.shift, p.cells.high + self.shift)


class Counting(TrackedLink, name="counting"):
    """It never refines, and counts the layers in its state."""

    def next_state(self, p, s, v, layer):
        assert p.layer == layer
        return (s.states.link or 0) + 1

    def refine(self, p, s, adc, fit, v):
        assert p.states.link == p.layer + 1
        return s


def slot_of(**settings):
    return ua.Slot(**Burst(**settings).arguments)


@pytest.mark.parametrize("compiled", [False, True])
@pytest.mark.parametrize("named", ["qpsk", "16qam", ["qpsk", "16qam"], ["16qam", "gaussian"]])
def test_logits_over_all_points_give_what_the_default_prior_gives(named, compiled):
    slot = ua.Slot(**Burst(bits=4, adc_bits=3, snr_db=12).arguments | {"constellation": named})
    model = ua.load("unfolded", compiled=compiled).truncated(3)

    def decoder(llr):
        return 0.3 * llr.tanh().roll(1, 1)

    expected = model(slot, decoder, every=2)
    model.prior = "literal"
    found = model(slot, decoder, every=2)
    assert_near(found.signal, expected.signal, 2e-3)
    assert_near(found.llr.clamp(-15, 15), expected.llr.clamp(-15, 15), 5e-3)


def test_a_priors_odds_reach_the_llrs_as_bayes_rule_says():
    """After one layer, the prior has seen nothing, and has moved the linear step but little."""
    slot, data = slot_of(snr_db=0), torch.tensor(Burst().data)
    plain, biased = (
        ExpectationPropagation(1, prior={"name": "biased", "odds": odds})(slot).llr[data]
        for odds in (0, 0.05)
    )
    assert (biased - plain).mean((0, 1)).tolist() == pytest.approx([0.05, 0], abs=0.01)


def test_a_likelihoods_shift_comes_back_as_a_shift_of_the_signal():
    slot = slot_of(adc_bits=3)
    plain, shifted = (ExpectationPropagation(6, likelihood=Shifted(x))(slot).dc for x in (0.0, 0.2))
    scale = Burst(adc_bits=3).input_power.mean() ** 0.5
    assert (shifted - plain).mean().item() == pytest.approx(0.2 * scale, rel=0.25)


def test_a_link_keeps_a_state_and_decides_what_the_data_refine():
    slot, model = slot_of(), ExpectationPropagation(4, link="counting")
    assert torch.equal(model(slot).response, model.truncated(1)(slot).response)
    model.link = None
    assert not torch.equal(model(slot).response, model.truncated(1)(slot).response)


def test_parts_are_trained_stored_copied_and_truncated(tmp_path, monkeypatch):
    model = ua.UnfoldedADMM(4, prior=Biased(4, odds=0.1), likelihood="shifted", link="counting")
    slot = slot_of()
    model(slot).llr.tanh().sum().backward()
    assert model.prior.odds.grad.all()
    assert model.likelihood.shift.grad
    model.prior.odds.data += torch.arange(4.0)
    model.eval().requires_grad_(False)

    ua.save(model, tmp_path / "model.pt")
    copies = ua.load(tmp_path / "model.pt"), copy.deepcopy(model), pickle.loads(pickle.dumps(model))
    for other in (*copies, model.truncated(4)):
        assert other.part_specs() == model.part_specs()
        assert torch.equal(other(slot).llr, model(slot).llr)
    assert model.truncated(2).prior.odds.tolist() == pytest.approx([0.1, 1.1])

    monkeypatch.delitem(KNOWN["prior"], "biased")
    with pytest.raises(ValueError, match=r"prior 'biased' is unknown.* import the module"):
        ua.load(tmp_path / "model.pt")


class FlatLogits(Prior):
    def logits(self, p, seen, points):
        return super().logits(p, seen, points)[..., 0]


class RealEdges(Likelihood):
    def intervals(self, p):
        return cells.Cells(p.cells.low.real, p.cells.high)


class NoState(TrackedLink):
    def refine(self, p, s, adc, fit, v):
        return s.channel


@pytest.mark.parametrize(
    ("part", "message"),
    [
        (FlatLogits, r"prior 'FlatLogits'.*\[B, S, D, K, P\] = \(1, 12, \d+, 2, 4\)"),
        (RealEdges, r"likelihood 'RealEdges'.*\[B, S, M, N\] = \(1, 12, 64, 4\) of torch.complex"),
        (NoState, "link 'NoState'.* a Channel, where it must be a State"),
    ],
)
def test_a_broken_contract_names_the_part_and_the_shape(part, message):
    with pytest.raises(ValueError, match=message):
        ExpectationPropagation(2, **{part.ROLE: part()})(slot_of())


@pytest.mark.parametrize(
    ("name", "choice", "message"),
    [
        ("classical", {"prior": "literal"}, "would ignore the prior 'literal'"),
        ("ep", {"prior": Shifted()}, "Pass it as the likelihood"),
        ("ep", {"prior": Biased(3)}, "built for 3 layers"),
        ("ep", {"prior": {"name": "biased", "odd": 1}}, "cannot be built from"),
        ("ep", {"link": "joint"}, "does not work with the channel estimator 'wiener'"),
        ("ep", {"denoiser": "literal"}, "has no denoiser"),
    ],
)
def test_a_wrong_choice_is_refused(name, choice, message):
    with pytest.raises(ValueError, match=message):
        ua.load(name).use_parts(**choice)


def test_the_log_probability_is_scipys_far_into_the_tails():
    rng = np.random.default_rng(0)
    low = rng.normal(size=(200, 2)) * 10
    high = low + 10 ** rng.uniform(-2, 3, size=low.shape)
    edges = cells.Cells(*(torch.view_as_complex(torch.tensor(edge)) for edge in (low, high)))
    mean = torch.full((200,), 0.5 + 0.5j, dtype=torch.cdouble, requires_grad=True)
    found = cells.log_probability(edges, Message(mean, torch.tensor(2.0)))
    a, b = low - 0.5, high - 0.5
    expected = stats.norm.logpdf(a) - stats.truncnorm.logpdf(a, a, b)
    np.testing.assert_allclose(found.detach(), expected.sum(-1), rtol=1e-7, atol=1e-9)
    assert torch.autograd.grad(found.sum(), mean)[0].isfinite().all()


@pytest.mark.parametrize("compiled", [False, True])
@pytest.mark.parametrize("name", ["unfolded", "ep", "classical", "unfolded_plain"])
def test_the_last_of_the_estimates_is_the_models_own(name, compiled):
    model = ua.load(name, compiled=compiled).truncated(5)
    model.convergence = 0.0
    for given in draw().observe(adc_bits=2), slot_of():
        estimates, own = list(model.estimates(given)), model(given)
        assert_near(torch.stack([e.signal for e in estimates]), model.trace(given), 1e-4)
        assert len(estimates) == 5
        assert_near(estimates[-1].signal, own.signal, 1e-4)
    assert_near(estimates[-1].llr, own.llr, 1e-4)


def test_every_weight_of_a_new_model_gets_a_gradient():
    model = ua.UnfoldedADMM(3)
    torch.manual_seed(0)
    for weight in model.parameters():  # the networks' last layers start at zero
        weight.data += 0.01 * torch.randn_like(weight)
    in_known_noise = ua.Slot(**Burst(adc_bits=1).arguments, noise_power=0.01)
    driven = drawn(1, snr_db=25, adc_bits=4, amplifier_backoff_db=0.0).observe()
    for given in draw().observe(adc_bits=2), in_known_noise, slot_of(), driven:
        model(given).signal.abs().square().mean().backward()
    assert not [k for k, w in model.named_parameters() if w.grad is None or not w.grad.any()]


def test_a_misfits_llrs_do_not_depend_on_whether_the_weights_need_a_gradient():
    arguments = Burst().arguments
    slot = ua.Slot(**arguments | {"pilots": Burst(seed=1).arguments["pilots"]})
    model = ua.load("unfolded").truncated(4)
    frozen, thawed = model(slot), model.requires_grad_()(slot)
    assert frozen.misfit.all()
    assert torch.equal(frozen.misfit, thawed.misfit)
    assert_near(thawed.llr, frozen.llr, 1e-4)


@pytest.mark.parametrize(
    ("base", "method", "message"),
    [
        (Prior, "logit", "Name it logits"),
        (Prior, "posterior", "LLRs would ignore"),
        (Likelihood, "forward", "Name it intervals"),
    ],
)
def test_a_method_that_would_be_ignored_is_refused(base, method, message):
    with pytest.raises(ValueError, match=message):
        type("Mine", (base,), {method: lambda *_: None, "__module__": __name__})


class Turned(Prior, name="turned"):
    def __init__(self):
        super().__init__()
        self.turn = torch.nn.Parameter(torch.tensor(1 + 0.25j))


class Subclass(ua.UnfoldedADMM):
    pass


def test_a_subclass_takes_a_part_by_name_with_its_complex_weights(tmp_path):
    model = Subclass(2)
    model.load_state_dict(ua.UnfoldedADMM(2).state_dict())
    model.prior = "turned"
    ua.save(model, tmp_path / "model.pt")
    assert ua.load(tmp_path / "model.pt").prior.turn == 1 + 0.25j


def test_a_link_of_your_own_has_the_same_weights_however_it_is_chosen(tmp_path):
    model = ua.UnfoldedADMM(2)
    model.link = "counting"
    ua.save(model, tmp_path / "model.pt")
    for other in ua.UnfoldedADMM(2, link="counting"), ua.load(tmp_path / "model.pt"):
        assert list(other.state_dict()) == list(model.state_dict())


def test_naming_a_stored_part_again_keeps_its_weights(tmp_path):
    class Wide(Prior, name="wide"):
        def __init__(self, widths=(4, 4)):
            super().__init__()
            self.weight = torch.nn.Parameter(torch.zeros(widths))

    model = ua.UnfoldedADMM(2, prior="wide")
    model.prior.weight.data += 1
    ua.save(model, tmp_path / "model.pt")
    loaded = ua.load(tmp_path / "model.pt")
    loaded.use_parts(prior="wide")
    assert loaded.prior.weight.all()


def test_the_samples_loss_scores_the_likelihood_of_the_last_layer():
    class ByLayer(Likelihood, name="by_layer"):
        def __init__(self, layers):
            super().__init__()
            self.shift = torch.nn.Parameter(torch.zeros(layers))

        def intervals(self, p):
            return cells.Cells(*(edge + self.shift[p.layer] for edge in p.cells))

    model, slot = ua.UnfoldedADMM(3, likelihood="by_layer"), slot_of()
    ua.losses.samples(model(slot), slot).backward()
    assert (model.likelihood.shift.grad != 0).tolist() == [False, False, True]
