"""Evaluated factors: numbers, or levels that become dummies."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from hocsem.core.arrays import Array
from hocsem.errors import quoted, warn
from hocsem.inputs.formula.expressions import Expression, is_boxed
from hocsem.inputs.frames import as_numbers, check_text_control, not_numeric


@dataclass(frozen=True)
class Values:
    """One factor on some rows: `numbers` (columns, n), or else `labels` (n,)."""

    missing: Array
    numbers: Array | None = None
    labels: pd.Series | None = None
    contrast: Any = None
    declared: Any = None  # the levels given to C(..., levels=...)
    finite: bool = False  # known to hold no infinity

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


def evaluate(expression: Expression, frame: pd.DataFrame, role: str) -> Values:
    """Evaluate a factor as "left", "control", or "levels" if it is known to be categorical."""
    name, result = expression.name, expression.evaluate(frame)
    boxed = is_boxed(result)
    columns = _series(result.data if boxed else result, expression, frame)
    first = columns[0]
    hidden = expression.lacks_input(frame) if expression.code else np.zeros(len(frame), dtype=bool)
    comparison = expression.code is not None and role != "left" and first.dtype == bool
    numbers = (
        [None]
        if boxed or comparison or role == "levels"
        else [as_numbers(c, name) for c in columns]
    )
    if all(values is not None for values in numbers):
        stacked = np.asarray(numbers[0])[None] if len(numbers) == 1 else np.array(numbers)
        # One pass settles the usual case of nothing missing and nothing infinite.
        with np.errstate(all="ignore"):
            if np.isfinite(stacked.sum()):
                return Values(hidden, stacked, finite=True)
        missing = np.isnan(stacked).any(axis=0)
        if (
            expression.code
            and (undefined := (missing & ~hidden).sum())
            and not moves_rows(expression, frame)
        ):
            warn(f"{name!r} is undefined in {undefined} rows, which count as missing.")
        return Values(missing | hidden, stacked)
    if role == "left":
        raise not_numeric(first.astype("category") if boxed else first, name)
    if len(columns) > 1:
        raise ValueError(f"{name!r} gives several columns, so they must all be numeric.")
    if role == "control" and expression.code is None and first.dtype != "category":
        check_text_control(first, name)
    options = (result.contrast, result.levels) if boxed else (None, None)
    return Values(first.isna().to_numpy() | hidden, None, first, *options)


def moves_rows(expression: Expression, frame: pd.DataFrame) -> bool:
    """Whether the value in a row depends on the order of the rows, as a lag's does."""
    if expression.code is None:
        return False
    head = frame.iloc[:500]
    try:
        forward, backward = (expression.evaluate(rows) for rows in (head, head.iloc[::-1]))
        forward, backward = np.asarray(forward, dtype=float), np.asarray(backward, dtype=float)
    except (TypeError, ValueError):
        return False
    return not np.allclose(forward, backward[::-1], rtol=1e-9, atol=0, equal_nan=True)


def check_finite(values: Values, name: str, index: pd.Index) -> None:
    if values.finite or values.numbers is None:
        return
    if (rows := np.flatnonzero(np.isinf(values.numbers).any(axis=0))).size:
        raise ValueError(
            f"{name!r} has {rows.size} infinite values, the first in row {index[rows[0]]}. "
            "Correct them, or set them to NaN to drop those rows."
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


def level_codes(values: Values, levels: list[Any], name: str) -> Array:
    """Each row's position in `levels`; -1 where it is missing."""
    codes, found = pd.factorize(values.labels)
    position = {level: i for i, level in enumerate(levels)}
    codes = np.array([*(position.get(level, -1) for level in found), -1])[codes]
    if (unseen := (codes < 0) & ~values.missing).any():
        strangers = pd.Series(values.labels)[unseen].drop_duplicates().tolist()
        raise ValueError(
            f"{name!r} has the unseen level {quoted(strangers, 5)}; "
            f"the model knows {quoted(levels, 8)}."
        )
    return codes
