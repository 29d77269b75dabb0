"""What the Hydra commands share: the config directory, clean errors, objects from configs."""

import functools
import inspect
import os
import re
import sys
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import hydra
from hydra.errors import InstantiationException
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from unfolded_admm.command_line import with_home_in_flags, with_paths_quoted
from unfolded_admm.config_loading import unread
from unfolded_admm.config_loading.flags import config_dir_in, lazy_help_allowed
from unfolded_admm.config_loading.loader import own_loader
from unfolded_admm.config_loading.search_path import (
    tolerant_search_path,
    with_search_path_redirected,
)
from unfolded_admm.phy.checks import check_keys
from unfolded_admm.simulation.uplink import Simulator
from unfolded_admm.storage.atomic import lacks_room
from unfolded_admm.storage.loading import import_modules

_PACKAGE = Path(__file__).resolve().parent
# A wheel carries conf/ inside the package; a checkout has it at the top.
CONF_DIR = _PACKAGE / "conf" if (_PACKAGE / "conf").is_dir() else _PACKAGE.parent / "conf"
OmegaConf.register_new_resolver("expanduser", lambda p: os.path.expanduser(str(p)), replace=True)


def run(task: Callable[[DictConfig], Any], config_name: str, argv: list[str] | None = None) -> None:
    """Run `task` as a Hydra application on `conf/<config_name>.yaml` and the arguments `argv`."""
    command_line = sys.argv

    @functools.wraps(task)
    def job(config: DictConfig) -> Any:
        # Lightning starts the other DDP ranks from the whole command line.
        sys.argv = command_line
        with plain_errors():
            import_modules(plain(config.get("imports", [])))
            return task(config)

    arguments = _for_hydra(command_line[1:] if argv is None else argv)
    try:
        sys.argv = [command_line[0], *arguments]  # Hydra takes its arguments from nowhere else
        with tolerant_search_path(config_dir_in(arguments)), own_loader(), lazy_help_allowed():
            hydra.main(str(CONF_DIR), config_name, version_base="1.3")(job)()
    finally:
        sys.argv = command_line


@contextmanager
def plain_errors() -> Iterator[None]:
    """End with one line and exit code 2 on bad input. HYDRA_FULL_ERROR=1 keeps the traceback."""
    try:
        yield
    except (ValueError, OSError, OmegaConfBaseException, MemoryError, RuntimeError) as error:
        text = str(lacks_room(error) or error)
        if isinstance(error, MemoryError) or "can't allocate memory" in text:
            text = "The memory ran out. Use smaller sizes or batches, or allow the job more memory."
        elif isinstance(error, RuntimeError) and not lacks_room(error):
            raise
        if os.environ.get("HYDRA_FULL_ERROR") == "1":
            raise
        print("error:", *text.split(), file=sys.stderr)
        raise SystemExit(2) from None


def compose(config_name: str, overrides: Iterable[str] = ()) -> DictConfig:
    """The config that a command would get, without running the command."""
    with (
        tolerant_search_path(),
        own_loader(),
        hydra.initialize_config_dir(str(CONF_DIR), version_base="1.3"),
    ):
        return hydra.compose(config_name, _for_hydra(overrides))


@functools.cache
def defaults(config_name: str) -> dict[str, Any]:
    return unread.defaults_of(CONF_DIR, config_name)


def check_all_are_read(config: DictConfig, config_name: str, *more: str) -> None:
    unread.check_top_level(config, [*defaults(config_name), *more])


def _for_hydra(arguments: Iterable[str]) -> list[str]:
    return with_search_path_redirected(with_paths_quoted(with_home_in_flags(list(arguments))))


def instantiate(node: Any, **overrides: Any) -> Any:
    """Build the object that a node's `_target_` names, from plain values. Raises ValueError."""
    try:
        return hydra.utils.instantiate(node, _convert_="all", **overrides)
    except InstantiationException as error:
        cause = error.__cause__
        if isinstance(cause, ValueError):
            raise cause from None
        if isinstance(cause, TypeError):
            if unknown := re.search(r"unexpected keyword argument '(\w+)'", str(cause)):
                target = hydra.utils.get_object(node["_target_"])
                known = list(inspect.signature(getattr(target, "__init__", target)).parameters)
                if unknown[1] in node and inspect.isclass(target) and (known := known[1:]):
                    check_keys([unknown[1]], known, f"{node['_target_'].rpartition('.')[2]}'s ")
            raise ValueError(f"{cause}. Check the keys given for {node['_target_']}.") from cause
        cure, reason = "", cause and cause.__cause__
        if isinstance(reason, ModuleNotFoundError):
            cure = " If the module is your own, put its directory on PYTHONPATH."
        elif isinstance(reason, ImportError):  # the module was found, and says what it lacks
            raise ValueError(str(reason)) from error
        raise ValueError(f"{str(error).splitlines()[0]} {cause or ''}{cure}") from error


def simulator_from(config: DictConfig, **scenario_fields: Any) -> Simulator:
    """The simulator of a config's `scenario`, `channel` and, if it has one, `importance`."""
    return Simulator(
        instantiate(config.scenario, **scenario_fields),
        instantiate(config.channel),
        config.get("importance", Simulator.importance),
    )


def plain(node: Any) -> Any:
    """A config node as dicts, lists and numbers, with its interpolations resolved."""
    return OmegaConf.to_container(node, resolve=True) if OmegaConf.is_config(node) else node
