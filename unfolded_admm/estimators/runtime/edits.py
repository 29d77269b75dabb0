"""Which formulas differ from those that the kernels were written for.

`kernels/formulas.json` holds a digest of each file whose formulas the kernels repeat. Once the
kernels follow an edit, `python -m unfolded_admm.estimators.kernels` writes it anew.
"""

import ast
import hashlib
import inspect
import json
import operator
import sys
import textwrap
import warnings
from contextlib import suppress
from functools import cached_property
from importlib import import_module
from pathlib import Path
from typing import Any

DIGESTS = Path(__file__).parents[1] / "kernels" / "formulas.json"
_BLOCKS = "cells changing consensus distortion linear messages radio symbols"
_MODULES = (
    *(f"unfolded_admm.estimators.blocks.{name}" for name in _BLOCKS.split()),
    "unfolded_admm.estimators.learning.features",
    "unfolded_admm.estimators.learning.values",
    "unfolded_admm.estimators.link.phases",
    "unfolded_admm.phy.ofdm",
)


class KernelWarning(UserWarning):
    """Something runs in plain PyTorch although `compiled` is set. That is slower, and no worse."""


class Edits:
    """It notices edits to the files, and what is assigned to their modules after it is made."""

    def __init__(self) -> None:
        self._scopes = {name: vars(import_module(name)) for name in _MODULES}
        self._first = {
            name: {key: value for key, value in scope.items() if not key.startswith("__")}
            for name, scope in self._scopes.items()
        }
        self._edited: set[str] = set()
        self.outdated: frozenset[str] = frozenset()  # the modules whose kernels must not run

    def look(self) -> None:
        """Bring `outdated` up to date, and say so in one line if it is not empty."""
        edited = {*self._in_files, *filter(self._was_assigned_to, _MODULES)}
        if edited != self._edited:
            self._edited, self.outdated = edited, self._with_importers(edited)
        if edited:
            files = ", ".join(sorted("/".join(name.split(".")[-2:]) + ".py" for name in edited))
            text = f"{files} was edited, so what rests on it runs in PyTorch and not as a kernel."
            warnings.warn(text, KernelWarning, stacklevel=2)

    @cached_property
    def _in_files(self) -> list[str]:
        return list(edited_files())

    def _was_assigned_to(self, name: str) -> bool:
        first, now = self._first[name], self._scopes[name]
        return not all(map(operator.is_, first.values(), map(now.get, first)))

    def _with_importers(self, edited: set[str]) -> frozenset[str]:
        importers = {name for name in _MODULES if edited & _imports(name)}
        return (
            frozenset(edited) if importers <= edited else self._with_importers(edited | importers)
        )


def digests() -> dict[str, str]:
    return {name: digest_of(import_module(name)) for name in _MODULES}


def edited_files() -> dict[str, str]:
    """The present digest of each module that the kernels do not follow."""
    followed = json.loads(DIGESTS.read_text())
    return {name: digest for name, digest in digests().items() if digest != followed.get(name)}


def digest_of(code: Any) -> str:
    """Of a module's or a class's source, whatever its comments, docstrings and layout."""
    return hashlib.sha256(repr(_plain(_parsed(code))).encode()).hexdigest()[:16]


def digest_of_class(kind: type) -> list[str]:
    """Of the user's modules that define it and its bases, as far as Python keeps their source."""
    found = []
    for name in dict.fromkeys(base.__module__ for base in kind.__mro__):
        if name.partition(".")[0] not in ("unfolded_admm", "torch"):
            with suppress(OSError, TypeError, KeyError):
                found.append(digest_of(sys.modules[name]))
    return found


def digest_of_estimators() -> str:
    """Of all the package's code that an estimate depends on."""
    package = Path(__file__).parents[2]
    files = sorted(
        file for name in ("estimators", "phy") for file in (package / name).rglob("*.py")
    )
    return hashlib.sha256("".join(file.read_text("utf-8") for file in files).encode()).hexdigest()


def _parsed(code: Any) -> ast.AST:
    return ast.parse(textwrap.dedent(inspect.getsource(code)))


def _plain(node: Any) -> Any:
    """A syntax tree without the empty fields, which differ between versions of Python."""
    if isinstance(node, list):
        docstring = (isinstance(n, ast.Expr) and isinstance(n.value, ast.Constant) for n in node)
        return [_plain(n) for n, skip in zip(node, docstring, strict=True) if not skip]
    if not isinstance(node, ast.AST):
        return node
    fields = [(name, _plain(value)) for name, value in ast.iter_fields(node)]
    return type(node).__name__, [field for field in fields if field[1] not in (None, [])]


def _imports(name: str) -> set[str]:
    nodes = [n for n in ast.walk(_parsed(import_module(name))) if isinstance(n, ast.ImportFrom)]
    return {
        path for n in nodes for a in n.names for path in (f"{n.module}", f"{n.module}.{a.name}")
    }
