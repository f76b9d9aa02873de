"""Read the new rows of a prediction or a forecast, and place them in time."""

import re
from typing import Any

import numpy as np
import pandas as pd

from hocsem.core.arrays import Array
from hocsem.errors import quoted
from hocsem.inputs.design import Design
from hocsem.inputs.formula.expressions import Expression
from hocsem.inputs.frames import as_frame, column_or_level
from hocsem.inputs.time.calendar import Calendar, are_counts
from hocsem.inputs.time.dates import continuation, gaps, require_series

MOST_PERIODS_AHEAD = 2000  # how far past the sample new rows can be placed in time
_OF_THE_INDEX = re.compile(r"\w+\.index\.(\w+)(\(\))?")


def new_frame(new: Any, factors: list[Expression]) -> pd.DataFrame:
    """New data as a frame. An array's columns are those that `factors` read, in order."""
    needed = list(dict.fromkeys(name for factor in factors for name in factor.columns))
    if isinstance(new, pd.Series) and needed and new.index.isin(needed).any():
        new = pd.DataFrame([new.to_dict()], [0 if new.name is None else new.name])
    frame = as_frame(new, "The new data", "x")
    if isinstance(new, np.ndarray | list) and needed:
        frame = frame.T.reset_index(drop=True) if np.ndim(new) == 1 and len(needed) > 1 else frame
        if frame.shape[1] != len(needed):
            raise ValueError(f"The new data need {len(needed)} columns: {quoted(needed)}.")
        frame.columns = needed
    return frame


def _date_field(index: pd.Index, name: str) -> Any:
    """The months of an index of dates, if `name` is ``data.index.month``; likewise other parts."""
    found = _OF_THE_INDEX.fullmatch(name)
    if not found or not isinstance(index, pd.DatetimeIndex | pd.PeriodIndex):
        return None
    values: Any = getattr(index, found[1], None)
    values = values() if found[2] and found[1].endswith("_name") and values else values
    return np.asarray(values) if np.shape(values) == (len(index),) else None


def with_date_fields(design: Design, frame: pd.DataFrame) -> pd.DataFrame:
    """The new rows, with the parts of their dates that the formula took from the data's index."""
    own, new = (getattr(i, "tz", i.dtype) for i in (design.full_index, frame.index))
    fitted = design.source.frame if design.source else None
    fields = {}
    for name in (name for factor in design.coding.factors for name in factor.columns):
        if name in frame.columns or str(own) != str(new):
            continue
        values = _date_field(frame.index, name)
        # The formula may have taken it from the index of another frame, with other dates.
        if values is not None and (
            fitted is None or np.array_equal(_date_field(fitted.index, name), fitted[name])
        ):
            fields[name] = values
    return frame.assign(**fields)


def shared_counts(design: Design, frame: pd.DataFrame) -> tuple[pd.Index, pd.Index] | None:
    """The numbers of the sample's periods and of the new rows, if one column counts both."""
    name = design.times.name if are_counts(design.dates) else None
    given = frame.index
    if name is not None and name in (*frame.columns, *frame.index.names):
        given = pd.Index(column_or_level(frame, str(name), "column"), name=name)
    return None if (keys := design.keys_for(given)) is None else (keys, given)


def periods_of(design: Design, frame: pd.DataFrame, dates: pd.Index | None) -> Array:
    """Each new row's period, counted from the sample's first; -1 where that cannot be told."""
    known, labels = design.full_index, frame.index
    if dates is not None and design.dates is not None:
        known, labels = design.dates, dates
    if dates is None or are_counts(design.dates):
        known, labels = shared_counts(design, frame) or (known, labels)
    future = continuation(known, MOST_PERIODS_AHEAD)
    if known.nlevels != labels.nlevels:
        return np.full(len(frame), -1)
    places = Calendar(known if future is None else known.append(future)).positions(labels)
    # Several rows in one period are of another frequency.
    crowded = pd.Index(places).duplicated(keep=False) & ~labels.duplicated(keep=False)
    return np.where(crowded, -1, places)


def breaks(frame: pd.DataFrame, dates: pd.Index | None, periods: Array) -> Array:
    """The new rows after which a period is left out. Rows out of order are refused."""
    is_placed = (periods[1:] >= 0) & (periods[:-1] >= 0)
    require_series(frame, dates, allow_gaps=dates is not None or bool(is_placed.all()))
    by_dates = dates is not None and len(dates) > 2 and gaps(dates)
    return np.flatnonzero(np.where(is_placed, np.diff(periods) != 1, by_dates))
