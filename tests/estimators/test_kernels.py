"""Each kernel against its plain block, on seeded links of odd sizes."""

import inspect
import re

import numpy as np
import pytest
import torch

import unfolded_admm as ua
from tests.detection.test_detect import network
from tests.estimators.bursts import Burst
from tests.estimators.cases import assert_near, draw
from unfolded_admm.estimators import ExpectationPropagation, PlainUnfolding, layer
from unfolded_admm.estimators.base import NAMES
from unfolded_admm.estimators.blocks.messages import Message
from unfolded_admm.estimators.kernels import cells
from unfolded_admm.estimators.kernels.simd.jit import kernel
from unfolded_admm.estimators.link.estimate import LinkEstimate
from unfolded_admm.estimators.runtime import ops
from unfolded_admm.phy.constellations import NAMES as CONSTELLATIONS

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
HOOKS = [f"{name}_block" for name in ("distortion", "adc", "symbol", "linear", "link")]
HOOKS += ["cell_moments", "symbol_moments"]


def any_observation(seed):
    rng = np.random.default_rng(seed)
    size, (antennas, users) = int(rng.integers(40, 100)), rng.integers(1, 8, 2).tolist()
    observation = draw(
        3, antennas=antennas, users=users, array_rows=1, symbols=1 + seed % 3, dft_size=size,
        data_subcarriers=int(rng.integers(16, size // 2)), pilot_subcarriers=4 * (seed % 2),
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
    if isinstance(expected, LinkEstimate):  # whose state holds eigenvectors, of any phase
        actual, expected = (link._replace(state=None) for link in (actual, expected))
    if isinstance(expected, tuple | list):
        for pair in zip(actual, expected, strict=True):
            assert_all_near(*pair, tolerance)
    elif isinstance(expected, torch.Tensor):
        actual, expected = torch.broadcast_tensors(actual * 1.0, expected * 1.0)
        assert (actual - expected).norm() <= tolerance * (expected.norm() + 1e-3)
    elif isinstance(expected, layer.Values | layer.LinkValues):
        assert_all_near(*(list(vars(v).values()) for v in (actual, expected)), tolerance)


def test_the_truncated_gaussian_is_scipys():
    from scipy.stats import truncnorm

    rng = np.random.default_rng(0)
    low = rng.uniform(-9, 4.9, 1600).astype(np.float32)
    high = np.maximum(low + 10 ** rng.uniform(-0.3, 2, 1600), -4.9).astype(np.float32)
    found = cells.truncated_gaussian(
        *(torch.from_numpy(v).view(1, 1, -1, 1, 2) for v in (low, high))
    )
    expected = truncnorm.stats(low, high, moments="mv")
    np.testing.assert_allclose([part.flatten() for part in found], expected, atol=3e-3)


def tensors_in(tree):
    if isinstance(tree, tuple | list):
        return [tensor for part in tree for tensor in tensors_in(part)]
    return [tree] if isinstance(tree, torch.Tensor) else []


def test_every_kernel_gives_what_its_reference_gives_and_changes_no_argument(monkeypatch):
    checked = set()

    def both(name, reference):
        file = reference.__module__.rpartition(".")[2]
        own = getattr(getattr(ua.estimators.kernels, file), reference.__name__)

        def operation(*arguments):
            before, expected = [t.clone() for t in tensors_in(arguments)], reference(*arguments)
            try:
                actual = own(*arguments)
            except BufferError:
                return expected
            assert_all_near(actual, expected, 5e-3)
            assert [t.shape for t in tensors_in(actual)] == [t.shape for t in tensors_in(expected)]
            assert all(map(torch.equal, tensors_in(arguments), before))
            checked.add(name)
            return actual

        return operation

    ops.kernels()
    table = ops.Operations(*map(both, ops.Operations._fields, ops.REFERENCE))
    monkeypatch.setattr(ops, "kernels", lambda *_: table)
    names = "unfolded", "unfolded_plain", "classical"
    models = [ua.load(name, compiled=True).truncated(3) for name in names]
    for given in *map(any_observation, range(14)), *map(any_slot, range(8)):
        for model in models:
            model(given)
    for given in any_observation(1), any_slot(0), any_slot(1):
        models[0].radio = ua.Radio(given.samples.shape[-1], given.adc_levels).requires_grad_(False)
        for weight in models[0].radio.parameters():
            weight += torch.linspace(-0.2, 0.1, weight.numel()).view_as(weight)
        models[0](given)
    for users in 1, 4:
        ua.detect(network(2, users, bits=4)[1], compiled=True)
    assert checked == set(ops.Operations._fields)


@torch.no_grad()
@pytest.mark.parametrize(
    "change",
    [
        lambda v: v.contiguous(),
        lambda v: v.conj(),
        lambda v: v.conj().imag,
        lambda v: v[:, :, :1],
        lambda v: v[0],
        lambda v: v.cdouble(),
        lambda v: torch.nn.Parameter(v),
        lambda v: v.flip(2).as_strided(v.shape, (0, 0, 1, 3), 2),
        lambda v: 2,
    ],
)
def test_an_operation_takes_a_tensor_in_any_form(change):
    new = torch.randn(
        2, 3, 4, 21, dtype=torch.cfloat, generator=torch.Generator().manual_seed(0)
    ).mT
    arguments = change(new.flip(0)), new, new.conj().imag[:, :, :1]
    assert_near(ops.kernels().blend(*arguments), ops.REFERENCE.blend(*arguments), 1e-6)


@torch.no_grad()
def test_shapes_that_do_not_fit_get_pytorchs_error_and_no_stray_read():
    mean = torch.zeros(2, 1, 32, 4, dtype=torch.cfloat)
    for variance in torch.ones(2, 1, 16, 4), torch.ones(2, 1, 32, 3), torch.ones(3, 1, 32, 4):
        with pytest.raises(RuntimeError, match="must match"):
            ops.kernels().damp_symbols(*[Message(mean, variance)] * 2, 1.0, 1.0)


def test_a_hook_may_pass_its_tensors_on_in_another_layout():
    class Restacked(ExpectationPropagation):
        def linear_block(self, channel, from_adc, from_symbols, v):
            by_antenna = torch.stack(from_adc.mean.unbind(-1)).movedim(0, -1)
            others = (
                from_adc._replace(mean=by_antenna),
                Message(*(m.contiguous() for m in from_symbols)),
            )
            return super().linear_block(channel, *others, v)

    assert_near(*on_both_paths(Restacked(3), any_slot(0)), 1e-3)


def test_a_hook_that_keeps_a_tensor_between_layers_can_stop_early(monkeypatch):
    original, kept = layer.MessagePassing.symbol_block, []

    def keeping(self, p, s, v):
        kept.append(original(self, p, s, v))
        return kept[-1]._replace(mean=kept[-1].mean + 0 * kept[0].mean)

    monkeypatch.setattr(layer.MessagePassing, "symbol_block", keeping)
    ua.load("ep", compiled=True, tolerance=0.02)(draw(12).observe(2))
    assert not kept[-1].mean.is_inference()


def on_both_paths(model, given):
    for model.compiled in False, True:
        yield model.eval().requires_grad_(False)(given).signal


def assert_both_paths_change_alike(old, new, hook):
    for given in [any_observation(4)] * (hook != "link_block") + [any_slot(0)]:
        before, _ = on_both_paths(old(), given)
        plain, fast = on_both_paths(new(), given)
        assert 0 < (fast - plain).norm() < 0.1 * (plain - before).norm()


def damped(tree):
    """An edit to any hook's result. The 0.05 moves a distortion of 0 too."""
    if isinstance(tree, layer.State):
        return tree._replace(signal=0.9 * tree.signal)
    if isinstance(tree, tuple):
        return getattr(tree, "_make", tuple)([damped(tree[0]), *tree[1:]])
    return 0.8 * tree + 0.05


@pytest.mark.parametrize("hook", HOOKS)
def test_a_block_assigned_to_the_class_changes_both_paths_alike(hook, monkeypatch):
    original = getattr(layer.MessagePassing, hook)

    def model(block):
        monkeypatch.setattr(layer.MessagePassing, hook, block)
        return ua.load("unfolded").truncated(4)

    def edited(*arguments):
        return damped(original(*arguments))

    assert_both_paths_change_alike(lambda: model(original), lambda: model(edited), hook)


@pytest.mark.parametrize("hook", HOOKS)
def test_a_block_edited_in_its_file_changes_both_paths_alike(hook):
    def model(edit):
        source, scope = inspect.getsource(layer), {"__name__": layer.__name__, "damped": edit}
        last_line = rf"(def {hook}\(.*?\n {{8}}return )(.*?)(?=\n\n)"
        exec(re.sub(last_line, r"\1damped(\2)", source, count=1, flags=re.DOTALL), scope)
        values = {
            "values": lambda self, p, s, index: layer.Values(signal_step=2.0, output_step=0.5)
        }
        return type("EditedInItsFile", (scope["MessagePassing"],), values)(4)

    def edit(result):
        return damped(layer.State(*result) if hook == "link_block" else result)

    assert_both_paths_change_alike(lambda: model(lambda result: result), lambda: model(edit), hook)


@pytest.mark.parametrize(
    "given", [any_observation(1), any_observation(4), any_slot(0), any_slot(1)]
)
def test_a_hook_gets_the_same_arguments_on_both_paths(given):
    calls = {False: [], True: []}

    def watching(hook):
        def watch(self, *arguments):
            calls[self.compiled].append((hook, arguments))
            return getattr(ua.UnfoldedADMM, hook)(self, *arguments)

        return watch

    model = type("Watching", (ua.UnfoldedADMM,), {hook: watching(hook) for hook in HOOKS})(3)
    list(on_both_paths(model, given))
    assert len({hook for hook, _ in calls[True]}) == 6 + isinstance(given, ua.Slot)
    for (hook, actual), (plain_hook, expected) in zip(calls[True], calls[False], strict=True):
        assert hook == plain_hook
        assert_all_near(actual, expected, 3e-3)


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
    model.convergence = 0.0  # which a call with a decoder goes without
    alone = model(slots[1], decoder=lambda llr: calls.append(1) or 0 * llr, every=1)
    assert 1 < len(calls) < 19
    assert_near(model(slots).signal[1], alone.signal, 1e-3)
    with pytest.raises(ValueError, match="tolerance is -1"):
        ua.load("ep", tolerance=-1)


def test_a_kernel_runs_where_no_cache_can_be_written():
    scope = {}
    exec(
        "def double(x: int):\n    return 2 * x", scope
    )  # without a file, it has no place for a cache
    assert kernel(scope["double"])(21) == 42
