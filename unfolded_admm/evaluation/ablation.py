"""The models of an ablation: trained alike, each without one learned part."""

from pathlib import Path
from typing import Any

from unfolded_admm.storage.loading import load


def models_in(directory: str) -> dict[str, str]:
    """The files `*.pt` and `*/model.pt` in a directory, named by the parts that each lacks."""
    root = Path(str(directory)).expanduser()
    models: dict[str, str] = {}
    for path in sorted([*root.glob("*.pt"), *root.glob("*/model.pt")]):
        lacks = getattr(load(path), "architecture", {}).get("without")
        name = f"without {', '.join(lacks)}" if lacks else "full"
        if name in models:
            raise ValueError(f"{models[name]} and {path} are both the model {name}. Remove one.")
        models[name] = str(path)
    if "full" not in models or len(models) < 2:
        raise ValueError(
            f"{root} needs the full model and one without a part. Train each into a folder there, "
            "with 'model.without=[]' or 'model.without=[PART]', or set study.estimators.directory."
        )
    return {"full": models.pop("full"), **models}


def without_amplifiers(source: str | None = None, compiled: bool = False) -> Any:
    """A model, by default the shipped one, that takes the amplifiers' distortion as noise."""
    model: Any = load(source or "unfolded", compiled=compiled)
    model.amplifiers = False
    return model
