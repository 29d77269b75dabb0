import pytest

from unfolded_admm.configuration import compose
from unfolded_admm.training.run import train

TINY = [
    "scenario.dft_size=16",
    "scenario.data_subcarriers=4",
    "scenario.pilot_subcarriers=4",
    "scenario.antennas=2",
    "scenario.users=2",
    "batch=2",
    "sub_batches=2",
    "scenario.constellation=qpsk",
    "steps=7",
    "validation_batches=2",
    "validate_every=3",
    "checkpoint_every=2",
    "slots=none",
]


@pytest.fixture(scope="session")
def tiny():
    """Overrides for a training of a second, but for the model's depth."""
    return TINY


@pytest.fixture(scope="session")
def run():
    def run(directory, *overrides, callbacks=()):
        depth = [] if any(o.startswith("model=") for o in overrides) else ["model.layers=3"]
        return train(compose("train", [*TINY, *depth, *overrides]), directory, callbacks)

    return run


@pytest.fixture(scope="session")
def finished(run, tmp_path_factory):
    """The directory of a run that was never interrupted."""
    return run(tmp_path_factory.mktemp("finished")).parent
