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

    The data give a set of equations or shocks, but not their names. By default each is named after
    the variable that it is most tied to, which is only a convention. The result's ``label`` method
    names them by your theory. It chooses among the estimates, and changes none of them.

    See Also
    --------
    HOCSystemResults.label : The method that raises it.

    Notes
    -----
    Give ``label`` one of these.

    - ``signs={"q": {"p": "-"}}``: the signs of some coefficients, as for a demand curve.
    - ``causal_order=["educ", "lwage"]``: which variables come first. The zeros that this implies
      are tested, and not imposed.
    - ``impact_signs={"supply": {"output": "+", "prices": "-"}}``: the signs of a shock's effects.
    - In a VAR, also ``proxy``, ``max_share`` or ``events``.

    If no labelling fits, drop the signs of effects that are near zero. If several fit, add signs.
    If one fits only narrowly, another sample could swap the names, so the labelling check fails.
    Use the effects that are most clearly different from zero, or another of the rules above.
    """


class WeakIdentificationWarning(UserWarning):
    """The estimates exist, but the data may not determine them.

    It is like a weak instrument: the estimates may be far from the truth, and their intervals too
    narrow. The method tells the errors apart by their shapes, so it needs them to be skewed (or,
    with ``order=4`` or ``method="likelihood"``, to have heavy or light tails). Each equation or
    shock has its own test, which must reject at 5%. The result's ``verdicts`` say which ones did.

    See Also
    --------
    HOCSystemResults.test_identification : The test behind it.

    Notes
    -----
    Choose a remedy by what you can defend, and not by which one passes.

    - For two equations, ``robust_conf_set()`` is valid however weak the identification.
    - ``fit(recursive=[...])`` assumes no feedback. The last error then needs no skewness.
    - ``fit(exclude={...})`` assumes a valid instrument, whose effective F must reach 10.
    - ``fit(order=4)`` uses kurtosis. It assumes that whatever the errors share is normal.
    - In a VAR, ``fit(method="likelihood", volatility="garch")`` assumes independent shocks. It uses
      their whole distribution and their changing volatility, and identifies the most.
    - A VAR's ``cholesky()``, ``long_run()`` and ``proxy_svar()`` identify by theory instead.
    """


class SpecificationWarning(UserWarning):
    """A check of the fit failed, so the estimates may be wrong however precise they look.

    The result's ``verdicts`` say which equations or shocks it affects, and ``checks`` lists every
    check. A pass is no proof: a skewed omitted variable takes tens of thousands of rows to detect.

    See Also
    --------
    HOCSystemResults.verdicts : Which equations or shocks it affects.

    Notes
    -----
    These checks can fail.

    - Specification and diagonality test that the errors are related only in the ways that the
      method allows. They fail under a nonlinear relation, a skewed omitted variable, or a variance
      that depends on another left-hand variable. Take logs, or add controls. Do not search the
      cumulant orders for one that passes.
    - Influence refits without the most extreme rows. If the estimates move far, look at the rows
      that it names. Correct any errors, and report the fit with and without the others.
    - Labelling asks whether the rule that named the equations or shocks chose clearly.
    - Exclusions compares the instruments of ``exclude`` with each other and with the skewness.
      If it fails, one of them is invalid: fit with each alone, and compare.
    - Constant impact tests that, under ``volatility``, only the shocks' sizes change over time.

    Other checks can only make a verdict inconclusive. A test then could not be run, or its evidence
    is weak, or it rejected for a reason that may be harmless. The verdict's message says which.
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
