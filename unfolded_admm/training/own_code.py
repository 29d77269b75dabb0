"""Digests of a user's loss and classes, by which a run notices that they were edited."""

import hashlib
import inspect
from contextlib import suppress
from types import CodeType
from typing import Any

from torch import nn

from unfolded_admm.estimators.runtime.edits import digest_of
from unfolded_admm.training.loss import Loss

_LIBRARIES = ("unfolded_admm", "torch", "builtins")


def own_code(estimator: nn.Module, loss: Loss) -> dict[str, str]:
    """By what a message calls them. What they call in turn is not covered."""
    bases = {base for module in estimator.modules() for base in type(module).__mro__}
    named: dict[str, Any] = {f"the class {base.__name__}": base for base in bases}
    named[f"the loss {loss.name}"] = loss.function
    return {name: _digest(code) for name, code in named.items() if _is_own(code)}


def _is_own(code: Any) -> bool:
    return str(getattr(code, "__module__", "")).partition(".")[0] not in _LIBRARIES


def _digest(code: Any) -> str:
    """Of the source, or of the bytecode where there is none or it shares a line, as a lambda's."""
    if getattr(code, "__name__", None) != "<lambda>":
        with suppress(OSError, TypeError, SyntaxError):
            return digest_of(code)
    members = vars(code).values() if inspect.isclass(code) else [code]
    functions = [inspect.unwrap(member) for member in members if inspect.isfunction(member)]
    text = repr([_instructions(function.__code__) for function in functions])
    return hashlib.sha256(text.encode()).hexdigest()[:16]


def _instructions(code: Any) -> Any:
    """Without line numbers and addresses, and with sets in a fixed order."""
    if isinstance(code, CodeType):
        return code.co_code, code.co_names, [_instructions(value) for value in code.co_consts]
    return sorted(map(repr, code)) if isinstance(code, frozenset) else code
