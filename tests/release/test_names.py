"""The names that commit 4007e8d gave its users. The fixtures must never be written again."""

import ast
import inspect
import pkgutil
from inspect import Parameter

import pytest

import unfolded_admm as ua
from tests.release.stored import FIXTURES, arguments
from unfolded_admm.estimators import ExpectationPropagation, PlainUnfolding

LINES = (FIXTURES / "names.txt").read_text().splitlines()
RELEASED = [line for line in LINES if line and not line.startswith("#")]

PER_LINK = "softness cell_gain rho_signal signal_step dual_gain output_step"
PER_USER = "temperature symbol_gain rho_symbol symbol_step"
LINK_PER_SLOT = "phase_step noise_step level_step level_spread level_doubt fitted_odds"
LINK_PER_USER = """channel_step covariance_gain error_gain profile_step profile_floor
    path_noise path_step path_memory_odds path_price path_cost path_odds"""
VALUES = """distortion_share rho_cells rho_model rho_symbols temperature symbol_gain clip_width
    dual_step_1 dual_step_2 dual_step_3"""
ON_SLOTS = f"""temperature heat cooling output_odds signal_step symbol_step softness
    {LINK_PER_SLOT} {LINK_PER_USER}"""

FIELDS = {
    "Problem": "scale y cells levels thresholds constellation channel input_power given link prior",
    "State": """channel to_adc from_adc to_symbols from_symbols surprise distortion model_error
        symbols signal link conditions""",
    "Channel": "bins response pilots mismatch noise_power data rotation turns dc fitted",
    "Fit": "signal symbols to_adc to_symbols spectrum covariance",
    "Update": "message surprise deviation excess",
    "Message": "mean variance",
    "LinkEstimate": "response error phases noise_power dc sparsity",
    "Step": "rho_1 rho_3 project_symbols project_cells update_x dual_steps",
}


def missing(names, present):
    return [name for name in names.split() if name not in present]


def signature_of(target):
    if inspect.isclass(target) and target.__init__ is not object.__init__:
        # An estimator's `__new__` takes anything, and would hide what `__init__` refuses.
        with_self = inspect.signature(target.__init__)
        return with_self.replace(parameters=list(with_self.parameters.values())[1:])
    return inspect.signature(target)


def assert_accepts(signature, old):
    """Every call that fitted the parameters `old` must fit `signature`, with the same meaning."""
    positional = [parameter.arg for parameter in old.args]
    keywords = [parameter.arg for parameter in old.kwonlyargs]
    required = positional[: len(positional) - len(old.defaults)]
    required += [name for name, d in zip(keywords, old.kw_defaults, strict=True) if d is None]

    assert list(signature.parameters)[: len(positional)] == positional
    signature.bind(*positional, **dict.fromkeys(keywords))
    signature.bind(**dict.fromkeys(positional + keywords))
    signature.bind(**dict.fromkeys(required))
    kinds = [parameter.kind for parameter in signature.parameters.values()]
    assert old.vararg is None or Parameter.VAR_POSITIONAL in kinds
    assert old.kwarg is None or Parameter.VAR_KEYWORD in kinds


@pytest.mark.parametrize("line", RELEASED, ids=lambda line: line.partition("(")[0])
def test_a_name_imports_and_takes_the_parameters_it_took(line):
    path, bracket, parameters = line.partition("(")
    if path.split(".")[0] == "nr":
        pytest.importorskip("sionna")
    target = pkgutil.resolve_name(f"unfolded_admm.{path}")
    if bracket:
        assert_accepts(signature_of(target), ast.parse(f"def f({parameters}: ...").body[0].args)


def test_the_tables_of_learned_values_keep_their_names():
    assert not missing(PER_LINK, ua.UnfoldedADMM.PER_LINK)
    assert not missing(PER_USER, ua.UnfoldedADMM.PER_USER)
    assert not missing(LINK_PER_SLOT, ua.UnfoldedADMM.LINK_PER_SLOT)
    assert not missing(LINK_PER_USER, ua.UnfoldedADMM.LINK_PER_USER)
    assert not missing(VALUES, PlainUnfolding.VALUES)


def test_the_layer_values_of_a_new_model_keep_their_names():
    values = ua.UnfoldedADMM(2).layer_values()
    of_slots = [name.removeprefix("slot_") for name in values if name.startswith("slot_")]
    assert not missing(f"{PER_LINK} {PER_USER}", values)
    assert not missing(f"{PER_LINK} {PER_USER} {LINK_PER_SLOT} {LINK_PER_USER}", of_slots)
    assert not missing(VALUES, PlainUnfolding(2).layer_values())


def test_on_slots_takes_the_keys_it_took():
    settings = dict.fromkeys(ON_SLOTS.split(), 0.75)
    model = ExpectationPropagation(3, on_slots=settings)
    assert settings.items() <= model.on_slots.items()
    assert model(ua.Slot(**arguments("inputs.npz", "1_bit"))).llr.isfinite().all()


@pytest.mark.parametrize("compiled", [False, True])
def test_what_a_hook_receives_keeps_its_fields(compiled):
    received, values = [], {}

    class Watching(ua.UnfoldedADMM, name="released watcher"):
        def symbol_block(self, p, s, v):
            values["layer"] = v
            received.extend([("Problem", p), ("State", s), ("Message", s.to_symbols)])
            return super().symbol_block(p, s, v)

        def link_block(self, p, s, adc, fit, v):
            values["link"] = v
            received.extend([("State", s), ("Update", adc), ("Message", adc.message), ("Fit", fit)])
            received.extend([("Channel", s.channel), ("LinkEstimate", s.link)])
            return super().link_block(p, s, adc, fit, v)

    class WatchingSteps(PlainUnfolding, name="released watcher of steps"):
        def step(self, p, index):
            step = super().step(p, index)
            received.extend([("Problem", p), ("Channel", p.channel), ("Step", step)])
            return step

    slot = ua.Slot(**arguments("inputs.npz", "offset_and_dc"))
    for model in Watching(2), WatchingSteps(2):
        model.compiled = compiled
        model.eval().requires_grad_(False)(slot)

    assert {kind for kind, _ in received} == FIELDS.keys()
    for kind, argument in received:
        argument._replace(**{name: getattr(argument, name) for name in FIELDS[kind].split()})
    assert not missing(f"{PER_LINK} {PER_USER}", dir(values["layer"]))
    assert not missing(f"{LINK_PER_SLOT} {LINK_PER_USER}", dir(values["link"]))
