"""Read a formula and its data, or endog and exog, into the same complete numeric rows."""

import contextlib
import inspect
from collections import ChainMap
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import patsy

from hocsem.core.arrays import Array
from hocsem.errors import quoted
from hocsem.inputs import limits
from hocsem.inputs.formula.coding import Coding, Term, encode
from hocsem.inputs.formula.expressions import Expression
from hocsem.inputs.formula.factors import Values, check_finite, evaluate, moves_rows
from hocsem.inputs.frames import aligned, as_frame, subset_rows


@dataclass(frozen=True)
class Source:
    """The frame as it was given, and the positions in it of the rows in use."""

    frame: pd.DataFrame
    rows: Array


@dataclass(frozen=True)
class Variables:
    """The complete rows of a model's variables, before deterministic terms and lags are added."""

    endog: Array  # (d, n)
    names: list[str]
    controls: list[Array]
    coding: Coding
    left: list[Expression]
    index: pd.Index
    source: Source
    given_index: pd.Index  # before incomplete rows were dropped
    missing: dict[str, Array]  # by variable, over `given_index`
    formula: str | None
    intercept: bool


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


def _with_outside_columns(
    frame: pd.DataFrame, codes: list[str], namespace: Mapping[str, Any]
) -> pd.DataFrame:
    """Add the caller's own vectors that the formula names, so that they follow dropped rows."""
    for code in codes:
        with contextlib.suppress(SyntaxError):
            for name in () if code in frame.columns else patsy.eval.ast_names(code):
                item = namespace[name] if name not in frame and name in namespace else None
                if isinstance(item, pd.Series):
                    frame[name] = aligned(item, frame.index, repr(name)).array
                elif isinstance(item, np.ndarray | list) and np.shape(item) == (len(frame),):
                    frame[name] = item
    return frame


def read_formula(formula: str, data: Any, subset: Any, eval_env: Any, missing: str) -> Variables:
    description, namespace = _describe(formula), caller_namespace(eval_env)
    for term in description.lhs_termlist:
        if len(term.factors) != 1:
            raise ValueError(
                f"Left of '~' come single variables joined by '+', not {term.name()!r}. "
                "Write a product as I(a * b)."
            )
    left = [term.factors[0].code for term in description.lhs_termlist]
    written = [[factor.code for factor in term.factors] for term in description.rhs_termlist]
    right = list(dict.fromkeys(code for term in written for code in term))
    frame = _with_outside_columns(as_frame(data, "data"), left + right, namespace)
    known = dict.fromkeys(frame.columns)
    return _read(
        Source(frame, np.arange(len(frame)) if subset is None else subset_rows(frame, subset)),
        [Expression.parse(code, known, namespace) for code in left],
        [Expression.parse(code, known, namespace) for code in right],
        [tuple(right.index(code) for code in term) for term in written if term],
        missing,
        formula,
        [] in written,
    )


def read_arrays(endog: Any, exog: Any, missing: str) -> Variables:
    left = frame = as_frame(endog, "endog", "y")
    right: list[str] = []
    if exog is not None:
        controls = as_frame(exog, "exog", "x")
        indexed = [isinstance(part, pd.Series | pd.DataFrame) for part in (endog, exog)]
        if all(indexed):
            controls = aligned(controls, left.index, "exog")
        elif len(controls) != len(left):
            raise ValueError(f"endog has {len(left)} rows but exog has {len(controls)}.")
        right = list(controls.columns)
        limits.check_design(len(left), left.shape[1], len(right))
        columns = {name: part[name] for part in (left, controls) for name in part.columns}
        if repeated := [name for name, values in columns.items() if values.ndim > 1]:
            raise ValueError(f"Several columns are named {quoted(repeated)}; rename them.")
        index = controls.index if indexed == [False, True] else left.index
        frame = pd.DataFrame({n: values.array for n, values in columns.items()}, index, copy=False)
    return _read(
        Source(frame, np.arange(len(frame))),
        [Expression(name, [name]) for name in left.columns],
        [Expression(name, [name]) for name in right],
        [(i,) for i in range(len(right))],
        missing,
        None,
        True,
    )


def _check_sides(left: list[Expression], right: list[Expression], frame: pd.DataFrame) -> None:
    names = [factor.name for factor in left]
    if len(left) < 2:
        raise ValueError(
            "At least two jointly determined variables are needed, as in 'lwage + educ ~ exper'; "
            f"got {'only ' + quoted(names) if names else 'none'}. An endogenous regressor goes "
            "on the left too."
        )
    if repeated := sorted({name for name in names if names.count(name) > 1}):
        raise ValueError(f"The left-hand variable {quoted(repeated)} appears twice.")
    behind = {factor.columns[0] for factor in left if len(factor.columns) == 1}
    for factor in right:
        shared = [name for name in factor.columns if name in behind]
        if factor.name in names or (shared and not moves_rows(factor, frame)):
            name = shared[0] if shared else factor.name
            where = "" if factor.name == name else f" (in {factor.name!r})"
            raise ValueError(
                f"{name!r} is on both sides{where}. A left-hand variable cannot be a control."
            )


def _read(
    source: Source,
    left: list[Expression],
    right: list[Expression],
    terms: list[Term],
    missing: str,
    formula: str | None,
    intercept: bool,
) -> Variables:
    if missing not in ("drop", "raise"):
        raise ValueError(f"missing must be 'drop' or 'raise', not {missing!r}.")
    frame = (
        source.frame if len(source.rows) == len(source.frame) else source.frame.iloc[source.rows]
    )
    limits.check_design(len(frame), len(left), 0)
    factors = left + right
    roles = ["left"] * len(left) + ["control"] * len(right)
    # Transforms that learn from the data wait until the complete rows are known. The others see
    # every row first, so that a lag or a difference never spans a dropped one.
    early = [
        None if f.learns else evaluate(f, frame, r) for f, r in zip(factors, roles, strict=True)
    ]
    gaps = [
        f.lacks_input(frame) if v is None else v.missing
        for f, v in zip(factors, early, strict=True)
    ]
    absent = {factor.name: gap for factor, gap in zip(factors, gaps, strict=True) if gap.any()}
    counts = ", ".join(f"{name!r} in {gap.sum()}" for name, gap in absent.items())
    if absent and missing == "raise":
        raise ValueError(
            f"Values are missing: {counts} rows. Pass missing='drop' to leave them out."
        )
    rows = np.flatnonzero(~np.any(list(absent.values()), axis=0)) if absent else None
    complete = frame if rows is None else frame.iloc[rows]
    if not len(complete):
        cause = f" Values are missing: {counts} rows." if absent else ""
        raise ValueError(f"Too few rows: none of the {len(frame)} rows is complete.{cause}")

    values: list[Values] = []
    for factor, value, role in zip(factors, early, roles, strict=True):
        if value is None:
            factor.training = complete[factor.columns].copy()
            value = evaluate(factor, complete, role)
            if value.missing.any():
                raise ValueError(f"{factor.name!r} has missing values. Compute its argument first.")
        elif rows is not None:
            value = value.take(rows)
        check_finite(value, factor.name, complete.index)
        if role == "left" and len(np.asarray(value.numbers)) > 1:
            raise ValueError(f"The left-hand variable {factor.name!r} has more than one column.")
        factor.take_witness(complete)
        values.append(value)
    _check_sides(left, right, frame)
    coding = encode(right, values[len(left) :], terms, intercept, (len(complete), len(left)))
    return Variables(
        endog=np.concatenate([np.asarray(value.numbers) for value in values[: len(left)]]),
        names=[factor.name for factor in left],
        controls=list(coding.columns(values[len(left) :])),
        coding=coding,
        left=left,
        index=complete.index,
        source=source if rows is None else Source(source.frame, source.rows[rows]),
        given_index=frame.index,
        missing=absent,
        formula=formula,
        intercept=intercept,
    )
