"""A factor's values, on the sample or on new rows: numbers, or levels that become dummies."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import infer_dtype, is_numeric_dtype

from hocsem.core.arrays import Array
from hocsem.errors import quoted
from hocsem.inputs import ids
from hocsem.inputs.formula.expressions import Expression, differs, is_boxed
from hocsem.inputs.formula.probes import Gaps, reach
from hocsem.inputs.frames import as_numbers
from hocsem.inputs.time.dates import row_name


@dataclass(frozen=True)
class Values:
    """One factor on some rows: `numbers` (columns, n), or else `labels` (n,)."""

    missing: Array
    numbers: Array | None = None
    labels: pd.Series | None = None
    contrast: Any = None
    declared: Any = None  # the levels given to C(..., levels=...)
    finite: bool = False  # known to hold no infinity
    boolean: bool = False  # `numbers` were True and False

    def take(self, rows: Array | None) -> "Values":
        if rows is None:
            return self
        if self.labels is not None:
            return replace(self, missing=self.missing[rows], labels=self.labels.iloc[rows])
        return replace(self, missing=self.missing[rows], numbers=np.asarray(self.numbers)[:, rows])


def _series(result: Any, expression: Expression, frame: pd.DataFrame) -> list[pd.Series]:
    """The result of an expression as columns with one value for each row."""
    if np.ndim(result) not in (1, 2) or len(result) != len(frame):
        raise ValueError(f"{expression.name!r} must give one value for each of {len(frame)} rows.")
    if isinstance(result, pd.Series | pd.DataFrame) and not result.index.equals(frame.index):
        raise ValueError(f"{expression.name!r} changes the order or the index of the rows.")
    if np.ndim(result) == 1:
        return [result if isinstance(result, pd.Series) else pd.Series(result)]
    return [values for _, values in pd.DataFrame(result).items()]


def _holds_dates(values: pd.Series) -> bool:
    return bool(infer_dtype(values, skipna=True).startswith(("date", "time", "period")))


def _not_numeric(values: pd.Series, name: str) -> ValueError:
    """The error for a left-hand variable that is text, categories or dates."""
    ids.require_hashable(values, name)
    kind = "categorical" if isinstance(values.dtype, pd.CategoricalDtype) else "text"
    kind = "a date or time" if _holds_dates(values) else kind
    hint = ids.why_text(values) or "It must be numeric."
    return ValueError(f"The left-hand variable {name!r} is {kind}. {hint}")


def check_levels(values: pd.Series, name: str, asked_for: bool) -> None:
    """Check a control that will become dummies, which the formula may have `asked_for`."""
    levels = ids.read([values], name)[1]
    if not (asked_for or is_numeric_dtype(values)):
        as_levels = f"To use each value as a level, write C({name})."
        if _holds_dates(values):
            raise ValueError(f"The control {name!r} holds dates or times, not numbers. {as_levels}")
        if why := ids.why_text(values):
            raise ValueError(f"The control {name!r} is text. {why} {as_levels}")
    ids.check(levels, [name])


def evaluate(
    expression: Expression, frame: pd.DataFrame, role: str, is_gapless: bool = False
) -> Values:
    """Evaluate a factor as "left", "control", or "levels" if it is known to be categorical.

    An "unchecked" control is one whose levels the caller checks itself. One that `is_gapless` is
    known to hide no missing value.
    """
    name, result = expression.name, expression.evaluate(frame)
    boxed = is_boxed(result)
    data = result.data if boxed else result
    columns = _series(data, expression, frame) if expression.code else [result]
    first = columns[0]
    unknown: Array = np.broadcast_to(False, len(frame))
    if expression.code and not is_gapless:
        unknown = Gaps(expression, frame).hidden()
    comparison = expression.code is not None and role != "left" and first.dtype == bool
    categorical = boxed or comparison or role == "levels"
    numbers = [None] if categorical else [as_numbers(c, name) for c in columns]
    if all(values is not None for values in numbers):
        stacked = np.asarray(numbers[0])[None] if len(numbers) == 1 else np.array(numbers)
        boolean = first.dtype.kind not in "fiu" and infer_dtype(first) == "boolean"
        # One pass settles the usual case of nothing missing and nothing infinite.
        with np.errstate(all="ignore"):
            if np.isfinite(stacked.sum()):
                return Values(unknown, stacked, finite=True, boolean=boolean)
        return Values(np.isnan(stacked).any(axis=0) | unknown, stacked, boolean=boolean)
    if role == "left":
        raise _not_numeric(first.astype("category") if boxed else first, name)
    if len(columns) > 1:
        raise ValueError(f"{name!r} gives several columns, so they must all be numeric.")
    if role == "control":
        check_levels(first, name, asked_for=expression.code is not None)
    options = (result.contrast, result.levels) if boxed else (None, None)
    return Values(first.isna().to_numpy() | unknown, None, first, *options)


def count_undefined(expression: Expression, values: Values, frame: pd.DataFrame) -> int:
    """The number of rows with known inputs and no value, as in the log of a negative number."""
    if expression.code is None or not values.missing.any():
        return 0
    return int((values.missing & Gaps(expression, frame).undefined()).sum())


def check_finite(values: Values, name: str, frame: pd.DataFrame, time: Any = None) -> None:
    if values.finite or values.numbers is None:
        return
    if (rows := np.flatnonzero(np.isinf(values.numbers).any(axis=0))).size:
        raise ValueError(
            f"{name!r} has {rows.size} infinite values, the first in row "
            f"{row_name(frame, rows[0], time)}. Correct them, or set them to NaN to drop those "
            "rows."
        )


def observed_levels(values: Values) -> list[Any]:
    """The levels that occur, in their declared order or else sorted."""
    labels = pd.Series(values.labels)
    levels = labels.drop_duplicates().tolist()
    declared = values.declared
    if declared is None and labels.dtype == "category":
        declared = labels.cat.categories.tolist()
    if declared is not None:
        present = set(levels)
        levels = [level for level in declared if level in present]
    else:
        try:
            levels.sort()
        except TypeError:
            levels.sort(key=str)
    return [int(v) if isinstance(v, float) and v.is_integer() else v for v in levels]


def _small_numbers(labels: pd.Series) -> tuple[Array, range] | None:
    """Labels such as 0 to 9, or years, are their own codes, and need no hashing."""
    if not (isinstance(labels.dtype, np.dtype) and labels.dtype.kind == "i" and len(labels)):
        return None
    numbers = labels.to_numpy()
    low, high = int(numbers.min()), int(numbers.max())
    return (numbers.astype(np.intp) - low, range(low, high + 1)) if high - low < 1000 else None


def level_codes(values: Values, levels: list[Any], name: str) -> Array:
    """Each row's position in `levels`; -1 where it is missing."""
    codes, found = _small_numbers(pd.Series(values.labels)) or ids.read([values.labels], name)
    codes = ids.recode(codes, found, levels)
    if (unseen := (codes < 0) & ~values.missing).any():
        strangers = pd.Series(values.labels)[unseen].drop_duplicates().tolist()
        raise ValueError(
            f"{name!r} has the unseen level {quoted(strangers, 5)}; "
            f"the model knows {quoted(levels, 8)}."
        )
    return codes


# New rows are evaluated as the fit would have, or refused.


def _refusal(factor: Expression) -> ValueError:
    return ValueError(
        f"The term {factor.name!r} depends on other rows, so on these it would not mean what it "
        "meant in the fit. Make it a column of the data and fit again, or use a transform that "
        "remembers, such as center(), standardize() or pd.cut() with fixed bins."
    )


def _places(history: pd.DataFrame, new: pd.DataFrame) -> Array:
    """Each new row's position in `history`, by its label; -1 if it has none."""
    if history.index.equals(new.index):
        return np.arange(len(new))
    if not history.index.is_unique or history.index.nlevels != new.index.nlevels:
        return np.full(len(new), -1)
    return np.asarray(history.index.get_indexer(new.index))


def _same(left: pd.DataFrame, right: pd.DataFrame) -> bool:
    sides = [part.astype(object).where(part.notna(), None).to_numpy() for part in (left, right)]
    return bool((sides[0] == sides[1]).all())


def on_new_rows(factor: Expression, frame: pd.DataFrame, role: str, follows: bool) -> Values:
    """`follows` says that the rows come right after the sample, as a forecast's do."""
    if factor.reach == "unknown":  # saved without its history
        factor = replace(factor, reach=reach(factor, frame))
        if factor.reach == "pool":
            raise _refusal(factor)
    if factor.history is None and factor.reach == "pool":
        raise ValueError(
            f"The term {factor.name!r} depends on the rows of the fit, and this result was saved "
            "without them. Fit the model again, and use save(path, data=True)."
        )
    if factor.history is None:
        return evaluate(factor, frame, role)
    history, new = factor.history, frame[factor.columns]
    places = np.full(len(new), -1) if follows else _places(history, new)
    if (places >= 0).all() and _same(history.iloc[places], new):
        return evaluate(factor, history, role).take(places)

    # Rows that run on from a place in the sample replace what came after it. Others are appended.
    known = places[places >= 0]
    resumes = factor.reach == "order" and places[0] >= 0
    resumes = resumes and np.array_equal(places[: len(known)], places[0] + np.arange(len(known)))
    before = history.iloc[: places[0]] if resumes else history
    joined = pd.concat([before, new]) if len(before) else new
    values, start = factor.probe(joined), len(before)
    if factor.reach == "pool" and differs(factor.probe(history), values[:start]).any():
        raise _refusal(factor)
    if follows or resumes or factor.reach == "pool":
        return evaluate(factor, joined, role).take(np.arange(start, len(joined)))
    # The rows before these are unknown, so accept these only if their values do not need them.
    alone = evaluate(factor, new, role)
    if (differs(factor.probe(new), values[start:]) & ~alone.missing).any() or known.size:
        raise _refusal(factor)
    return alone
