"""Read a formula and its data, or endog and exog, into the same complete numeric rows."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from hocsem.core.arrays import Array
from hocsem.errors import quoted
from hocsem.inputs import limits
from hocsem.inputs.formula.coding import Coding, encode
from hocsem.inputs.formula.expressions import Expression
from hocsem.inputs.formula.factors import Values, check_finite, evaluate, moves_rows
from hocsem.inputs.formula.parsing import Formula, caller_namespace, parse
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


def read_formula(formula: str, data: Any, subset: Any, eval_env: Any, missing: str) -> Variables:
    frame = as_frame(data, "data")
    parsed = parse(formula, frame, caller_namespace(eval_env))
    rows = np.arange(len(frame)) if subset is None else subset_rows(frame, subset)
    return _read(parsed, Source(frame, rows), missing)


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
    sides = ([Expression(name, [name]) for name in side] for side in (left.columns, right))
    formula = Formula(next(sides), next(sides), [(i,) for i in range(len(right))])
    return _read(formula, Source(frame, np.arange(len(frame))), missing)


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


def _complete_rows(absent: dict[str, Array], nobs: int, missing: str) -> Array | None:
    """The rows in which no variable is `absent`; None if that is all of them."""
    counts = ", ".join(f"{name!r} in {gap.sum()}" for name, gap in absent.items())
    if absent and missing == "raise":
        raise ValueError(
            f"Values are missing: {counts} rows. Pass missing='drop' to leave them out."
        )
    rows = np.flatnonzero(~np.any(list(absent.values()), axis=0)) if absent else None
    if not (nobs if rows is None else len(rows)):
        cause = f" Values are missing: {counts} rows." if absent else ""
        raise ValueError(f"Too few rows: none of the {nobs} rows is complete.{cause}")
    return rows


def _learn(factor: Expression, complete: pd.DataFrame, role: str) -> Values:
    factor.training = complete[factor.columns].copy()
    values = evaluate(factor, complete, role)
    if values.missing.any():
        raise ValueError(f"{factor.name!r} has missing values. Compute its argument first.")
    return values


def _read(formula: Formula, source: Source, missing: str) -> Variables:
    if missing not in ("drop", "raise"):
        raise ValueError(f"missing must be 'drop' or 'raise', not {missing!r}.")
    left, right, whole = formula.left, formula.right, len(source.rows) == len(source.frame)
    frame = source.frame if whole else source.frame.iloc[source.rows]
    limits.check_design(len(frame), len(left), 0)
    factors = [(f, "left") for f in left] + [(f, "control") for f in right]

    # Step 1: evaluate on every row, so that a lag or a difference never spans a dropped one.
    # Transforms that learn from the data wait until the complete rows are known.
    early = {f.name: evaluate(f, frame, role) for f, role in factors if not f.learns}
    gaps = {f.name: f.lacks_input(frame) if f.learns else early[f.name].missing for f, _ in factors}

    # Step 2: drop the incomplete rows, and finish each factor on the rest.
    absent = {name: gap for name, gap in gaps.items() if gap.any()}
    rows = _complete_rows(absent, len(frame), missing)
    complete, values = frame if rows is None else frame.iloc[rows], []
    for factor, role in factors:
        value = _learn(factor, complete, role) if factor.learns else early[factor.name].take(rows)
        check_finite(value, factor.name, complete.index)
        if role == "left" and len(np.asarray(value.numbers)) > 1:
            raise ValueError(f"The left-hand variable {factor.name!r} has more than one column.")
        factor.take_witness(complete)
        values.append(value)
    _check_sides(left, right, frame)

    # Step 3: turn the right-hand factors into columns.
    outcomes, controls, shape = values[: len(left)], values[len(left) :], (len(complete), len(left))
    coding = encode(right, controls, formula.terms, formula.intercept, shape)
    return Variables(
        endog=np.concatenate([np.asarray(value.numbers) for value in outcomes]),
        names=[factor.name for factor in left],
        controls=list(coding.columns(controls)),
        coding=coding,
        left=left,
        index=complete.index,
        source=source if rows is None else Source(source.frame, source.rows[rows]),
        given_index=frame.index,
        missing=absent,
        formula=formula.text,
        intercept=formula.intercept,
    )
