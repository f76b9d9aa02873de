"""Read a formula and its data, or endog and exog, into a design."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from hocsem.core.arrays import Array
from hocsem.errors import quoted, warn
from hocsem.inputs import limits
from hocsem.inputs.design import Design, Source
from hocsem.inputs.formula.coding import encode
from hocsem.inputs.formula.expressions import Expression
from hocsem.inputs.formula.factors import Values, check_finite, count_undefined, evaluate
from hocsem.inputs.formula.interactions import Product, read_interactions, split_products
from hocsem.inputs.formula.parsing import Formula, caller_namespace, parse, with_options
from hocsem.inputs.formula.probes import (
    Gaps,
    any_of,
    reach,
    spans_rows,
    uses_own_value,
    with_summaries_fixed,
)
from hocsem.inputs.formula.text import INSTRUMENT_HINT, SLOPE_HINT
from hocsem.inputs.frames import aligned_to, as_frame, copies_on_write, subset_rows
from hocsem.inputs.names import spelled
from hocsem.inputs.panel import Absorbed, read_weights, singletons
from hocsem.inputs.suspects import check_codes, check_totals, ends_of
from hocsem.inputs.time.dates import given_dates
from hocsem.inputs.time.lagged_terms import check_lagged_terms


def read_formula(
    formula: str,
    data: Any,
    subset: Any,
    eval_env: Any,
    missing: str,
    constant: bool = True,
    *,
    absorb: Any = None,
    weights: Any = None,
    time: Any = None,
    interactions: bool = False,
) -> Design:
    """If `constant` is False the model has no intercept, so dummies keep all their levels."""
    frame = as_frame(data, "data")
    parsed = with_options(parse(formula, frame, caller_namespace(eval_env)), frame, absorb, weights)
    rows = np.arange(len(frame)) if subset is None else subset_rows(frame, subset)
    is_stable = copies_on_write(data) and frame.shape == data.shape
    source = Source(frame, rows, time, parsed.intercept, is_stable=is_stable)
    parsed, products = split_products(parsed) if interactions else (parsed, [])
    return _read(parsed, source, missing, constant, products)


def read_arrays(
    endog: Any,
    exog: Any,
    missing: str,
    constant: bool = True,
    time: Any = None,
    *,
    absorb: Any = None,
    weights: Any = None,
) -> Design:
    """Columns named in `time`, `absorb` or `weights` stay in the source but not the model."""
    left = frame = as_frame(endog, "endog", "y")
    right: list[str] = []
    if exog is not None:
        controls = as_frame(exog, "exog", "x")
        if isinstance(getattr(exog, "columns", None), pd.RangeIndex) and set(controls) & set(left):
            controls.columns = [f"x{i + 1}" for i in range(controls.shape[1])]
        indexed = [isinstance(part, pd.Series | pd.DataFrame) for part in (endog, exog)]
        if all(indexed):
            controls = aligned_to(controls, left, "exog")
        elif len(controls) != len(left):
            raise ValueError(f"endog has {len(left)} rows but exog has {len(controls)}.")
        right = list(controls.columns)
        limits.check_design(len(left), left.shape[1], len(right))
        columns = {name: part[name] for part in (left, controls) for name in part.columns}
        if repeated := [name for name, values in columns.items() if values.ndim > 1]:
            raise ValueError(f"Several columns are named {quoted(repeated)}; rename them.")
        index = controls.index if indexed == [False, True] else left.index
        frame = pd.DataFrame({n: values.array for n, values in columns.items()}, index, copy=False)
    named = (spelled(part, frame.columns) for part in (time, absorb, weights))
    options = (part if isinstance(part, list | tuple) else [part] for part in named)
    unused = {
        str(n) for names in options if len(names) != len(frame) for n in names if np.isscalar(n)
    }
    outcomes, factors = (
        [Expression(n, [n]) for n in side if n not in unused]
        for side in (list(left.columns), right)
    )
    formula = Formula(outcomes, factors, [(i,) for i in range(len(factors))])
    formula = with_options(formula, frame, absorb, weights)
    return _read(formula, Source(frame, np.arange(len(frame)), time), missing, constant)


def check_left(left: list[Expression]) -> None:
    names = [factor.name for factor in left]
    if len(left) < 2:
        raise ValueError(
            "At least two jointly determined variables are needed, as in 'lwage + educ ~ exper'; "
            f"got {'only ' + quoted(names) if names else 'none'}. {INSTRUMENT_HINT}"
        )
    if repeated := sorted({name for name in names if names.count(name) > 1}):
        raise ValueError(f"The left-hand variable {quoted(repeated)} appears twice.")


def check_sides(left: list[Expression], right: list[Expression]) -> None:
    names = [factor.name for factor in left]
    behind = {factor.columns[0] for factor in left if len(factor.columns) == 1}
    for factor in right:
        shared = [name for name in factor.columns if name in behind]
        if factor.name in names or any(uses_own_value(factor, name) for name in shared):
            name = shared[0] if shared else factor.name
            where = "" if factor.name == name else f" (in {factor.name!r})"
            raise ValueError(
                f"{name!r} is on both sides{where}. A left-hand variable cannot be a control, "
                "except by its values in other rows, as in q.shift(1). To let its effect vary with "
                f"a control g, write {name}:g, in a HOCSystem on a pandas frame."
            )


def require_complete(absent: dict[str, int], complete: int, nobs: int, missing: str) -> None:
    """`absent` counts the rows that lack each variable."""
    if missing not in ("drop", "raise"):
        raise ValueError(f"missing must be 'drop' or 'raise', not {missing!r}.")
    counts = ", ".join(f"{name!r} in {count}" for name, count in absent.items())
    if absent and missing == "raise":
        raise ValueError(
            f"Values are missing: {counts} rows. Pass missing='drop' to leave them out."
        )
    if not complete:
        cause = f" Values are missing: {counts} rows." if absent else ""
        raise ValueError(f"Too few rows: none of the {nobs} rows is complete.{cause}")


def require_some(nobs: int, dropped: dict[str, int]) -> None:
    if not nobs:
        hint = f" Is an effect continuous? {SLOPE_HINT}" if dropped.get("singletons") else ""
        raise ValueError(f"Too few rows: none is left after dropping these: {dropped}.{hint}")


def require_one_column(factor: Expression, value: Values) -> None:
    if len(np.asarray(value.numbers)) > 1:
        raise ValueError(f"The left-hand variable {factor.name!r} has more than one column.")


def report_undefined(name: str, count: int, role: str) -> None:
    """Rows may be dropped for the value of a control, but not for that of an outcome."""
    if role == "left":
        raise ValueError(
            f"{name!r} is undefined in {count} rows, as the log of a negative number is. To drop "
            "rows by the value of a left-hand variable biases the fit. Use a function that is "
            "defined for them all, such as np.arcsinh, or leave them out yourself with subset=."
        )
    warn(f"{name!r} is undefined in {count} rows, which count as missing.")


def _rows_in_use(
    formula: Formula, frame: pd.DataFrame, complete: Array, absorbed: Absorbed | None
) -> tuple[Array | None, Array | None, dict[str, int]]:
    """Drop the rows of zero weight, and the singletons, from those that are `complete`.

    Returns the positions of the rest (None if that is every row), their weights, and the number
    dropped for each reason.
    """
    used, weights, dropped = complete, None, {}
    if formula.weights:
        weights = read_weights(formula.weights, frame, used)
        dropped["zero weight"] = int((used & (weights == 0)).sum())
        used = used & (weights > 0)
    if absorbed:
        alone = singletons(absorbed.codes, used)
        dropped["singletons"], used = int(alone.sum()), used & ~alone
    require_some(used.sum(), dropped)
    rows = None if used.all() else np.flatnonzero(used)
    return rows, None if weights is None else weights[used], dropped


def _fit_factor(factor: Expression, frame: pd.DataFrame, role: str) -> tuple[Expression, Values]:
    """Evaluate a factor, and store in it what is needed to evaluate it on new rows."""
    if factor.code is None:
        return factor, evaluate(factor, frame, role)
    if factor.learns:
        factor = replace(factor, training=frame[factor.columns].copy())
        factor.check_width(frame)
    factor = with_summaries_fixed(factor, frame)
    values = evaluate(factor, frame, role)
    factor.reach = reach(factor, frame)
    if factor.reach != "row":
        factor.history = frame[factor.columns].copy()
    if factor.learns and values.missing.any():
        raise ValueError(f"{factor.name!r} has missing values. Compute its argument first.")
    hides_a_lag = factor.reach == "order" and not spans_rows(factor)  # in a user's own function
    if not hides_a_lag and (count := count_undefined(factor, values, frame)):
        report_undefined(factor.name, count, role)
    return factor, values


def _read(
    formula: Formula, source: Source, missing: str, constant: bool, products: Sequence[Product] = ()
) -> Design:
    left, right, whole = formula.left, formula.right, len(source.rows) == len(source.frame)
    frame = source.frame if whole else source.frame.iloc[source.rows]
    limits.check_design(len(frame), len(left), 0)
    check_left(left)
    factors, roles = left + right, ["left"] * len(left) + ["control"] * len(right)

    # Step 1: evaluate on every row, so that a lag or a difference never spans a dropped one.
    # Transforms that learn from the data wait until the complete rows are known.
    early, absent = {}, {}
    for i, factor in enumerate(factors):
        if not factor.learns:
            factors[i], early[i] = _fit_factor(factor, frame, roles[i])
        if (gap := early[i].missing if i in early else Gaps(factor, frame).of_inputs()).any():
            absent[factor.name] = gap

    # Step 2: drop the incomplete rows, and finish each factor on the rest.
    absorbed, unplaced = Absorbed.read(formula.absorbed, frame) if formula.absorbed else (None, {})
    absent, effects = absent | unplaced, absorbed.codes if absorbed else None
    is_complete = ~any_of(absent.values(), len(frame))
    counts = {name: gap.sum() for name, gap in absent.items()}
    require_complete(counts, is_complete.sum(), len(frame), missing)
    rows, weights, dropped = _rows_in_use(formula, frame, is_complete, absorbed)
    complete, values = frame if rows is None else frame.iloc[rows], []
    for i, role in enumerate(roles):
        if i in early:
            value = early[i].take(rows)
        else:
            factors[i], value = _fit_factor(factors[i], complete, role)
        check_finite(value, factors[i].name, complete, source.time)
        if role == "left":
            require_one_column(factors[i], value)
        factors[i].take_witness(complete)
        values.append(value)
    left, right = factors[: len(left)], factors[len(left) :]
    check_sides(left, right)
    if source.time is not None:
        given_dates(complete, source.time)  # a fault in the sample's own dates is an error
    check_lagged_terms(factors, source.frame, source.rows, effects, source.time)

    # Step 3: turn the right-hand factors into columns.
    outcomes, controls, shape = values[: len(left)], values[len(left) :], (len(complete), len(left))
    has_constant = (formula.intercept and constant) or bool(absorbed)
    coding = encode(right, controls, formula.terms, has_constant, shape)
    series = np.concatenate([np.asarray(value.numbers) for value in outcomes])
    columns = list(coding.columns(controls)) if formula.terms else []
    positions = source.rows if rows is None else source.rows[rows]
    check_totals(left, source.frame, positions)
    gaps = {name: source.rows[gap] for name, gap in absent.items()}
    return Design(
        series=series,
        names=[factor.name for factor in left],
        full_index=complete.index,
        columns=columns,
        exog_names=coding.names,
        n_deterministic=0,
        lags=0,
        coding=coding,
        picks=list(range(len(columns))),
        left=left,
        formula=formula.text,
        n_missing=int((~is_complete).sum()),
        notes=check_codes(left, coding, ends_of([*series, *columns], len(left))),
        weights=weights,
        absorbed=absorbed and absorbed.take(rows),
        dropped=dropped,
        weights_name=formula.weights.name if formula.weights else None,
        interactions=read_interactions(products, left, right, controls, len(complete)),
        source=replace(source, rows=positions, missing=gaps),
    )
