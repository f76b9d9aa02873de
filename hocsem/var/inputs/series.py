"""The checks that make a model's rows a VAR's sample."""

import itertools
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import infer_dtype, is_list_like

from hocsem.core.arrays import Array
from hocsem.inputs.design import Design, Source
from hocsem.inputs.frames import column, is_zero_one, subset_rows
from hocsem.inputs.names import spelled
from hocsem.inputs.time.calendar import Calendar
from hocsem.inputs.time.dates import dates_of, require_series, row_name, show

IF_CONSECUTIVE = (
    "If the rows are consecutive periods as they stand, number them with "
    "data.assign(t=range(len(data))) and pass time='t'."
)
LONGEST_LAG = 60  # to look for among the controls


def _hole_name(source: Source, hole: int) -> str:
    """The date of the row at this position of the frame; for a blank row, the date before it."""
    frame = source.frame.iloc[np.union1d(source.rows, hole)]
    at = int(np.searchsorted(source.rows, hole))
    name = row_name(frame, at, source.time)
    before = row_name(source.frame.iloc[source.rows], at - 1, source.time)
    undated = name == show(frame.index[at]) and before != show(frame.index[at - 1])
    return f"the row after {before}" if undated or name in ("NaT", "nan") else name


def _require_no_holes(source: Source) -> list[str]:
    """Incomplete rows may only be trimmed from the ends. Returns a note on those."""
    if not source.missing:
        return []
    incomplete = np.unique(np.concatenate(list(source.missing.values())))
    leading, trailing = incomplete < source.rows[0], incomplete > source.rows[-1]
    if (holes := incomplete[~leading & ~trailing]).size:
        name = next(name for name, rows in source.missing.items() if holes[0] in rows)
        raise ValueError(
            f"{name!r} is missing at {_hole_name(source, holes[0])}, inside the sample "
            f"({holes.size} such rows). Dropping the row would splice time: fill it, or shorten "
            "the sample."
        )
    return [
        f"Rows with missing values were trimmed: {leading.sum()} leading and {trailing.sum()} "
        "trailing."
    ]


def _require_even_steps(rows: Array, times: pd.Index) -> None:
    """Even steps are no splice: every third month, say, is a series in its own right."""
    if (steps := np.diff(rows)).size and steps.min() < steps.max():
        cut = int((steps > 1).argmax())
        raise ValueError(
            f"subset skips the rows between {show(times[cut])} and {show(times[cut + 1])}, "
            "which would splice time."
        )


def _require_exogenous(read: Design) -> None:
    """A variable's own past among the exogenous terms is feedback that the responses would omit."""
    advice = "Responses and forecasts would leave its feedback out; raise lags= instead."
    for factor, left in itertools.product(read.coding.factors, read.left):
        if len(left.columns) == 1 and left.columns[0] in factor.columns:
            raise ValueError(
                f"The exogenous term {factor.name!r} is made from {left.name!r}. {advice}"
            )
    lags = np.arange(1, min(LONGEST_LAG, read.nobs // 2))
    for name, control in zip(read.exog_names, read.columns, strict=True):
        for i, at in np.argwhere(read.series[:, -1 - lags] == control[-1]):
            past, later = read.series[i, : -lags[at]], control[lags[at] :]
            if np.ptp(later) and (past == later).all():
                raise ValueError(
                    f"The exogenous term {name!r} is lag {lags[at]} of {read.names[i]!r}. {advice}"
                )


def _as_mask(skip: Any, frame: pd.DataFrame) -> Any:
    """`skip` as booleans, if it is a column of those or of 0 and 1, or names one; else None."""
    if isinstance(name := spelled(skip, frame.columns), str) and name in frame.columns:
        skip = column(frame, name)
    if isinstance(skip, pd.DataFrame) and skip.shape[1] == 1:
        skip = skip.iloc[:, 0]
    if not is_list_like(skip) or isinstance(skip, range) or not hasattr(skip, "__len__"):
        return None
    values = skip if isinstance(skip, pd.Series) else pd.Series(list(skip))
    if not (is_zero_one(values) or infer_dtype(values, skipna=True) == "boolean"):
        return None
    return values.astype("boolean") if values is skip else values.astype("boolean").array


def skipped_periods(read: Design, skip: Any) -> Array | None:
    """The positions that `skip` names, by date or by a mask over the data's rows."""
    if skip is None or (source := read.source) is None:
        return None
    if (mask := _as_mask(skip, source.frame)) is not None:
        found = np.flatnonzero(np.isin(source.rows, subset_rows(source.frame, mask, "skip")))
    else:
        spans = Calendar(read.times, read.full_index).find(skip, "skip")
        found = np.unique(np.concatenate([np.empty(0, dtype=int), *spans]))
    return found if found.size else None


def as_time_series(read: Design, is_static: bool) -> tuple[Design, list[str]]:
    """The design with its dates, and notes. Anything that would splice time is refused.

    A model that `is_static` has neither lags nor a trend, and so may leave out any rows.
    """
    source, notes = read.source, []
    assert source is not None
    outcomes = [name for factor in read.left for name in factor.columns]
    dated = replace(read, dates=dates_of(read.frame, source.time, outcomes))
    if not is_static:
        notes = _require_no_holes(source)
        _require_even_steps(source.rows, dated.times)
    notes += require_series(read.frame, dated.dates, is_static, IF_CONSECUTIVE)
    _require_exogenous(read)
    return dated, notes
