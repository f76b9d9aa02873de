"""Read a formula's text into factors and terms, and find what its names refer to."""

import contextlib
import inspect
from collections import ChainMap
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import patsy

from hocsem.inputs.formula.coding import Term
from hocsem.inputs.formula.expressions import Expression
from hocsem.inputs.frames import aligned


class Formula(NamedTuple):
    """The factors on each side, and the controls as products of those on the right."""

    left: list[Expression]
    right: list[Expression]
    terms: list[Term]
    text: str | None = None
    intercept: bool = True


def caller_namespace(eval_env: Any) -> Mapping[str, Any]:
    """The names visible `eval_env` frames above the first one outside hocsem, or those given."""
    if isinstance(eval_env, patsy.EvalEnvironment):
        return eval_env.namespace
    if isinstance(eval_env, Mapping):
        return eval_env
    if not isinstance(eval_env, int):
        raise TypeError("eval_env must be an integer, a dict or a patsy.EvalEnvironment.")
    frame = inspect.currentframe()
    while frame and frame.f_globals.get("__name__", "").startswith("hocsem."):
        frame = frame.f_back
    for _ in range(eval_env):
        frame = frame and frame.f_back
    return ChainMap(dict(frame.f_locals), frame.f_globals) if frame and eval_env >= 0 else {}


def _describe(formula: str) -> patsy.ModelDesc:
    if not isinstance(formula, str):
        raise TypeError(f"The formula must be a string, not {type(formula).__name__}.")
    if "~" not in formula:
        raise ValueError(f"The formula needs a '~'. Without controls, write '{formula} ~ 1'.")
    try:
        return patsy.ModelDesc.from_formula(formula)
    except patsy.PatsyError as error:
        hint = 'A name with spaces or symbols, or a leading digit, is written Q("the name").'
        raise ValueError(f"Cannot read the formula: {error}\n{hint}") from error


def _add_outside_columns(
    frame: pd.DataFrame, codes: list[str], namespace: Mapping[str, Any]
) -> None:
    """Add the caller's own vectors that the formula names, so that they follow dropped rows."""
    for code in codes:
        with contextlib.suppress(SyntaxError):
            for name in () if code in frame.columns else patsy.eval.ast_names(code):
                item = namespace[name] if name not in frame and name in namespace else None
                if isinstance(item, pd.Series):
                    frame[name] = aligned(item, frame.index, repr(name)).array
                elif isinstance(item, np.ndarray | list) and np.shape(item) == (len(frame),):
                    frame[name] = item


def parse(text: str, frame: pd.DataFrame, namespace: Mapping[str, Any]) -> Formula:
    """`frame` gains a column for each of the caller's vectors that the formula uses."""
    description = _describe(text)
    for term in description.lhs_termlist:
        if len(term.factors) != 1:
            raise ValueError(
                f"Left of '~' come single variables joined by '+', not {term.name()!r}. "
                "Write a product as I(a * b)."
            )
    left = [term.factors[0].code for term in description.lhs_termlist]
    products = [[factor.code for factor in term.factors] for term in description.rhs_termlist]
    right = list(dict.fromkeys(code for product in products for code in product))
    _add_outside_columns(frame, left + right, namespace)
    known = dict.fromkeys(frame.columns)
    return Formula(
        [Expression.parse(code, known, namespace) for code in left],
        [Expression.parse(code, known, namespace) for code in right],
        [tuple(map(right.index, product)) for product in products if product],
        text,
        intercept=[] in products,
    )
