"""Each kernel against its plain block, on seeded links of odd sizes."""

import inspect
import re
from pathlib import Path

import numpy as np
import pytest
import torch

import unfolded_admm as ua
from tests.detection.test_detect import network
from tests.estimators.bursts import Burst
from tests.estimators.cases import assert_near, draw
from unfolded_admm.estimators import ExpectationPropagation, PlainUnfolding, switch
from unfolded_admm.estimators.batches import batch_of
from unfolded_admm.estimators.kernels import cells
from unfolded_admm.estimators.kernels.grids import tiles
from unfolded_admm.estimators.kernels.jit import kernel
from unfolded_admm.estimators.registry import NAMES
from unfolded_admm.estimators.run import Run
from unfolded_admm.phy.constellations import NAMES as CONSTELLATIONS

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
BLOCKS = ["values", *(f"{name}_block" for name in ("distortion", "adc", "symbol", "linear"))]


def any_observation(seed):
    rng = np.random.default_rng(seed)
    size, (antennas, users) = int(rng.integers(24, 100)), rng.integers(1, 8, 2).tolist()
    observation = draw(
        3, antennas=antennas, users=users, array_rows=1, symbols=1 + seed % 3, dft_size=size,
        data_subcarriers=int(rng.integers(5, size // 2)), pilot_subcarriers=4 * (seed % 2),
        constellation=CONSTELLATIONS[seed % 7], channel_error_db=[None, -15.0][seed % 3 == 0],
    ).observe(1 + seed % 5)  # fmt: skip
    # Every fourth has the wrong constellation, so that the guard has work.
    observation.constellation = "16qam" if seed % 4 == 0 else observation.constellation
    return observation


def any_slot(seed):
    rng = np.random.default_rng(seed)
    antennas, users = rng.integers(1, 5, 2).tolist()
    burst = Burst(
        seed, 7, antennas + seed % 2, users, 1 + seed % 3, snr_db=10, offset=0.1,
        bits=2 + 2 * (seed % 2), pattern=["turns", "symbol"][seed % 2], front_end=lambda y: y + 0.2,
    )  # fmt: skip
    changes = [
        {},
        {"prior": 2 * rng.normal(size=burst.bits.shape), "noise_power": 0.1, "delays": (2, 8)},
        {"constellation": ["gaussian", [1, 1j, -1, 3], "8psk", "qpsk"][:users]},
        {
            "response": burst.response,
            "data": burst.data[..., None] & (rng.random(burst.sent.shape) < 0.8),
        },
    ]
    return ua.Slot(**burst.arguments | changes[seed % 4])


def assert_all_near(actual, expected, tolerance):
    if isinstance(expected, tuple):
        for pair in zip(actual, expected, strict=True):
            assert_all_near(*pair, tolerance)
    elif isinstance(expected, torch.Tensor):
        actual, expected = torch.broadcast_tensors(actual * 1.0, expected * 1.0)
        assert (actual - expected).norm() <= tolerance * (expected.norm() + 1e-3)


@kernel
def _moments(low, high, mean, variance):
    for t in range(len(low) // 16):
        tiles(mean)[t], tiles(variance)[t] = cells.truncated_gaussian(tiles(low)[t], tiles(high)[t])


def test_the_truncated_gaussian_is_scipys():
    from scipy.stats import truncnorm

    rng = np.random.default_rng(0)
    low = rng.uniform(-9, 4.9, 1600).astype(np.float32)
    high = np.maximum(low + 10 ** rng.uniform(-0.3, 2, 1600), -4.9).astype(np.float32)
    found = np.empty((2, 1600), np.float32)
    _moments(low, high, *found)
    np.testing.assert_allclose(found, truncnorm.stats(low, high, moments="mv"), atol=3e-3)


def passing_on(cls, names):
    """A subclass whose `names` run in PyTorch, and change nothing."""
    return type("Passing", (cls,), {name: getattr(cls, name) for name in names})


@pytest.mark.parametrize("block", [*BLOCKS, "all"])
@pytest.mark.parametrize("given", [any_observation, any_slot])
def test_a_layers_kernel_gives_what_its_block_gives(block, given):
    others = [] if block == "all" else [name for name in BLOCKS if name != block]
    model = passing_on(ua.UnfoldedADMM, others)().eval()
    model.load_state_dict(ua.load("unfolded").state_dict())
    for seed in range(14 if given is any_observation else 4):
        with switch.kernels():
            fast = model.run(batch_of(given(seed)).chunks()[0]())
        assert type(fast) is not Run
        for index in range(4):
            with torch.no_grad():
                start = fast.state if index else model.start(fast.p)
                expected = model.layer(fast.p, start, index)
            with switch.kernels():
                fast.layer(index)
            assert_all_near(fast.state[1:-3], expected[1:-3], 5e-3)


def test_every_other_twin_gives_what_its_block_gives(monkeypatch):
    real, checked = switch.twin, set()

    def both(module, name):
        def call(*arguments):
            block = inspect.currentframe().f_back.f_locals["block"]
            with switch.kernels(False):
                expected = block(*arguments)
            actual = real(module, name)(*arguments)
            assert_all_near(actual, expected, 5e-3)
            checked.add(name)
            return actual

        return call

    monkeypatch.setattr(switch, "twin", both)
    models = [ua.load(name, compiled=True).truncated(2) for name in ("unfolded", "unfolded_plain")]
    for given in *map(any_observation, range(7)), *map(any_slot, range(8)):
        for model in models:
            model(given)
    for users in 1, 4:
        ua.detect(network(2, users, bits=4)[1], compiled=True)
    sources = "".join(path.read_text() for path in Path(switch.__file__).parent.rglob("*.py"))
    assert checked == set(re.findall(r"@twinned\n(?:@\w+\n)?def (\w+)", sources))


@pytest.mark.parametrize("name", NAMES[1:])
def test_whole_estimators_agree_in_either_precision(name):
    plain, fast = (ua.load(name, compiled=compiled) for compiled in (False, True))
    plain, fast = (m.truncated(5) if name != "lmmse" else m for m in (plain, fast))
    double = any_observation(3).map(
        lambda f, _: (
            f.to(torch.promote_types(f.dtype, torch.double)) if f.dtype != torch.int32 else f
        )
    )
    burst = Burst(offset=0.1)
    tiny = {k: burst.arguments[k] * np.float64(1e-40) for k in ("samples", "adc_levels")}
    for given in (
        double,
        ua.Slot(**burst.arguments | tiny),
        *map(any_observation, range(7)),
        *map(any_slot, range(4)),
    ):
        actual, expected = fast(given), plain(given)
        assert not torch.equal(actual.symbols, expected.symbols), "no kernel ran"
        assert_near(actual.signal, expected.signal, 0.01)
        for key, field in vars(expected).items():
            if isinstance(field, torch.Tensor):
                assert (getattr(actual, key).shape, getattr(actual, key).dtype) == (
                    field.shape,
                    field.dtype,
                )


def test_own_blocks_values_and_projections_run_between_the_kernels():
    class Widening(ua.UnfoldedADMM):
        PER_LINK = ua.UnfoldedADMM.PER_LINK | {"widen": 1.5}
        PER_USER = {"shrink": 0.8} | ua.UnfoldedADMM.PER_USER

        def symbol_block(self, p, s, v):
            mean, variance = super().symbol_block(p, s, v)
            return s.from_symbols._replace(mean=v.shrink * mean, variance=v.widen * variance)

    class Blunt(ExpectationPropagation):
        def cell_moments(self, low, high):
            return tuple(0.9 * part for part in super().cell_moments(low, high))

    class Unclipped(PlainUnfolding):
        def step(self, p, index):
            return (
                super()
                .step(p, index)
                ._replace(project_cells=lambda z: 0.9 * z, project_symbols=torch.sgn)
            )

    ablated = ua.UnfoldedADMM(3, without=["noisy_cell", "momentum"])
    for model in Widening(3), Blunt(3), Unclipped(3), ablated:
        for given in any_observation(1), any_slot(0):
            with torch.no_grad():
                model.compiled = False
                expected = model.eval()(given).signal
                model.compiled = True
                assert 0 < (model(given).signal - expected).norm() < 2e-3 * expected.norm()


def test_where_a_gradient_is_needed_the_plain_blocks_run():
    observation, gradients = draw(adc_bits=2).observe(), []
    for compiled in False, True:
        model = ua.load("unfolded", compiled=compiled).truncated(3)
        observation.taps = observation.taps.detach().requires_grad_()
        gradients += torch.autograd.grad(model(observation).signal.abs().sum(), observation.taps)
        observation.taps = observation.taps.detach()
        model.requires_grad_()(observation).signal.abs().sum().backward()
        gradients.append(model.learned.biases.grad)
    assert all(map(torch.equal, gradients[:2], gradients[2:]))


def test_no_result_depends_on_the_number_of_threads():
    model, results = ua.load("unfolded", compiled=True).truncated(3), []
    inputs = draw(70, dft_size=1024).observe(), ua.Slot(**Burst().arguments)
    for threads in 3, 1:
        torch.set_num_threads(threads)
        results += [model(given).signal for given in inputs]
        assert torch.get_num_threads() == threads
    assert all(map(torch.equal, results[:2], results[2:]))


@pytest.mark.parametrize("compiled", [False, True])
@pytest.mark.parametrize("name", ["classical", "unfolded"])
def test_a_tolerance_stops_each_symbol_at_its_first_small_change(name, compiled):
    observation = draw(12).observe(2)
    layers = ua.load(name, compiled=compiled).trace(observation).flatten(1, 3)
    stopped = ua.load(name, compiled=compiled, tolerance=0.02)(observation).signal.flatten(0, 2)
    distance, last = (layers - stopped).flatten(2).norm(dim=2).min(0)
    assert (distance < 1e-5 * stopped.flatten(1).norm(dim=1)).all()
    assert len(last.unique()) > 1
    assert last.float().mean() < 15


def test_a_tolerance_stops_a_slot_whatever_else_is_in_its_batch():
    a, b = Burst(0, snr_db=30).arguments, Burst(0, snr_db=0).arguments
    both = {k: np.stack([a[k], b[k]]) for k in ("samples", "adc_levels")}
    slots = ua.Slot(**a | both | {"adc_levels": both["adc_levels"][:, None]})
    model, calls = ua.load("unfolded", compiled=True, tolerance=0.02), []
    alone = model(slots[1], decoder=lambda llr: calls.append(1) or 0 * llr, every=1)
    assert 1 < len(calls) < 19
    assert_near(model(slots).signal[1], alone.signal, 1e-3)
    with pytest.raises(ValueError, match="tolerance is -1"):
        ua.load("ep", tolerance=-1)


def test_a_kernel_runs_where_no_cache_can_be_written():
    scope = {}
    exec("def double(x):\n    return 2 * x", scope)  # without a file, it has no place for a cache
    assert kernel(scope["double"])(21) == 42
