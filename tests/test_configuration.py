from functools import cache

import pytest
from omegaconf import OmegaConf

from unfolded_admm.configuration import CONF_DIR, compose, instantiate, plain, simulator_from
from unfolded_admm.simulation.scenario import Scenario

ROOTS = {
    "data": ["train", "evaluate"],
    "model": ["train"],
    "trainer": ["train"],
    "slots": ["train"],
    "recipe": ["train"],
    "scenario": ["train", "evaluate"],
    "channel": ["train", "evaluate"],
    "fronthaul": ["evaluate"],
}
OPTIONS = sorted((path.parent.name, path.stem) for path in CONF_DIR.glob("*/*.yaml"))


def roots_of(group, name):
    if group == "experiment":
        return ["train" if name == "shipped" else "evaluate"]
    return ROOTS[group]


@cache
def default_keys(root):
    return set(plain(compose(root)))


@pytest.mark.parametrize(("group", "name"), OPTIONS)
def test_every_config_composes_and_resolves(group, name):
    for root in roots_of(group, name):
        values = plain(compose(root, [f"{group}={name}"]))
        assert values.get(group) or group in ("experiment", "recipe") or name == "simulator"
        assert values.keys() - default_keys(root) <= {"fronthaul", "data"}


@pytest.mark.parametrize("name", [name for group, name in OPTIONS if group == "model"])
def test_every_model_config_builds_an_estimator(name):
    assert callable(instantiate(compose("train", [f"model={name}"]).model).forward)


def test_the_released_name_of_the_shipped_training_is_a_recipe():
    old, new = (
        plain(compose("train", [name, "output_dir=a"]))
        for name in ("experiment=shipped", "recipe=observations")
    )
    assert old == new
    assert old["steps"] == 2400


def test_the_default_scenario_is_the_same_in_the_config_and_in_python():
    assert simulator_from(compose("evaluate")).scenario == Scenario()


@pytest.mark.parametrize(
    ("node", "message"),
    [
        ({"_target_": "unfolded_admm.simulation.scenario.Scenario", "users": 0}, "^scenario.users"),
        ({"_target_": "unfolded_admm.simulation.scenario.Scenario", "user": 1}, r"user\..* users"),
        ({"_target_": "no.such.Thing"}, "no.such.Thing"),
    ],
)
def test_a_bad_node_raises_a_value_error_that_names_it(node, message):
    with pytest.raises(ValueError, match=message):
        instantiate(OmegaConf.create(node))


def test_a_failed_import_gets_the_cure_that_fits(tmp_path, monkeypatch):
    (tmp_path / "needy.py").write_text("raise ImportError('It needs an extra.')")
    with pytest.raises(ValueError, match="put its directory on PYTHONPATH"):
        instantiate({"_target_": "needy.Thing"})
    monkeypatch.syspath_prepend(tmp_path)
    with pytest.raises(ValueError, match=r"^It needs an extra\.$"):
        instantiate({"_target_": "needy.Thing"})
