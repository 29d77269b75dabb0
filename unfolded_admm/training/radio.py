"""`learn=radio`: from the files of one access point to a model with its radio, and a report."""

import copy
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from omegaconf import OmegaConf
from torch import nn

from unfolded_admm.captures.collection import Collection, Items
from unfolded_admm.configuration import defaults
from unfolded_admm.phy.slot import Slot
from unfolded_admm.plotting.style import save_figure
from unfolded_admm.radios.learning import learn_radio
from unfolded_admm.storage.atomic import atomic_path
from unfolded_admm.storage.loading import load
from unfolded_admm.storage.models import save

_READ = ("learn", "data", "init", "amplifiers", "imports", "output_dir", "recipe", "experiment")
_MOST_SLOTS = 64  # to learn from, and again to judge on


def learn(values: dict[str, Any], directory: Path, start: nn.Module | None) -> Path:
    """Returns the model's file. It is written last, so a run that breaks off can be repeated."""
    _check(values)
    model_file = directory / "model.pt"
    if model_file.exists() or (directory / "checkpoints").exists():
        raise ValueError(f"{directory} holds an earlier result. Choose another output_dir.")
    collection = Collection(**values["data"])
    for caution in collection.cautions():
        print(f"warning: {caution}")
    parts = collection.split({path: range(collection.open(path).size) for path in collection.paths})
    taught, held = (list(_slots(collection, items)) for items in parts)
    model = load(str(values["init"] or "unfolded")) if start is None else copy.deepcopy(start)
    if values["amplifiers"] is not None:
        model.amplifiers_in_use = values["amplifiers"]

    print(
        f"Learning the radio of {taught[0].samples.shape[-1]} antennas in {directory}", flush=True
    )
    found = learn_radio(taught, model, held)
    print(f"\n{found}\n")
    config = OmegaConf.to_yaml({key: values[key] for key in _READ if key in values})
    for name, text in ("radio.txt", f"{found}\n"), ("config.yaml", config):
        with atomic_path(directory / name) as temporary:
            temporary.write_text(text, encoding="utf-8")
    print("Drew", save_figure(found.plot(), directory / "radio")[0])
    save(found.model, model_file)
    return model_file


def _check(values: dict[str, Any]) -> None:
    if not values["data"]:
        raise ValueError(
            "A radio is learned from recorded slots. Use recipe=radio data.path=FOLDER."
        )
    usual = defaults("train") | {"loss": "samples"}
    for key in usual.keys() - {*_READ}:
        if values.get(key) not in (usual[key], defaults("train")[key]):
            raise ValueError(
                f"{key} is not used when a radio is learned, which takes no gradient steps on the "
                "model. Leave it out."
            )


def _slots(collection: Collection, items: Items) -> Iterator[Slot]:
    """In an order of their own, so that even the first few come from all over the files."""
    places = [(path, index) for path, own in items.items() for index in own]
    order = np.random.default_rng(0).permutation(len(places))[:_MOST_SLOTS]
    for path, index in (places[number] for number in order):
        if not isinstance(given := collection.open(path).item(index).given, Slot):
            raise ValueError(f"{path} holds no slots, and a radio is learned from slots alone.")
        yield given
