"""The errors and warnings that hocsem raises."""

import difflib
import importlib
import inspect
import os
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

_PACKAGE = os.path.dirname(__file__) + os.sep


class IdentificationError(ValueError):
    """The data, or the assumptions made, do not determine what was asked for.

    See Also
    --------
    hocsem.HOCSystem.robust_conf_set : A confidence set that needs no identification.
    """


class LabelingError(ValueError):
    """No labelling of the estimated equations or shocks fits the rule given, or several do.

    See Also
    --------
    HOCSystemResults.label : The method that raises it.
    """


class WeakIdentificationWarning(UserWarning):
    """The estimates exist, but the data may not determine them.

    See Also
    --------
    HOCSystemResults.test_identification : The test behind it.
    """


class SpecificationWarning(UserWarning):
    """A check of the fit failed, so the estimates may be wrong however precise they look.

    See Also
    --------
    HOCSystemResults.verdicts : Which equations or shocks it affects.
    """


# Pickles and tracebacks then show the public name.
for _public in (
    IdentificationError,
    LabelingError,
    WeakIdentificationWarning,
    SpecificationWarning,
):
    _public.__module__ = "hocsem"


_WATCHERS: ContextVar[tuple[tuple[list[type[Warning]], bool], ...]] = ContextVar(
    "watchers", default=()
)


@contextmanager
def watching(mute: bool = False) -> Iterator[list[type[Warning]]]:
    """List the categories of hocsem's warnings in this thread alone, and perhaps `mute` them.

    `warnings.catch_warnings` cannot do that, since all threads share its state.
    """
    seen: list[type[Warning]] = []
    token = _WATCHERS.set((*_WATCHERS.get(), (seen, mute)))
    try:
        yield seen
    finally:
        _WATCHERS.reset(token)


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Issue a warning that points at the user's own line."""
    for seen, mute in reversed(_WATCHERS.get()):
        seen.append(category)
        if mute:
            return
    level, frame = 1, inspect.currentframe()
    while frame and (
        frame.f_code.co_filename.startswith(_PACKAGE)
        or frame.f_globals.get("__name__") == "functools"
    ):
        level, frame = level + 1, frame.f_back
    warnings.warn(message, category, stacklevel=level)


def quoted(names: Iterable[object], most: int = 12) -> str:
    """List names for a message."""
    shown = [repr(name) for name in names]
    more = f" and {len(shown) - most} more" if len(shown) > most else ""
    return ", ".join(shown[:most]) + more


def unknown(kind: str, name: object, known: Iterable[object]) -> str:
    """The message for a name that is not among `known`, with the nearest one."""
    names = list(dict.fromkeys(str(item) for item in known))
    folded = {item.lower(): item for item in names}
    near = difflib.get_close_matches(str(name).lower(), folded, n=1)
    hint = f"Did you mean {folded[near[0]]!r}?" if near else f"Choose from {quoted(names)}."
    return f"Unknown {kind} {name!r}. {hint}"


def require(module: str, extra: str, purpose: str) -> Any:
    """Import `module`, or say which extra of hocsem provides it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        package = module.partition(".")[0]
        raise ImportError(
            f"{purpose} needs {package}, which comes with the extra hocsem[{extra}]. Run "
            f'`pip install {package}`, or `pip install ".[{extra}]"` in the hocsem checkout.'
        ) from error
