"""Checks that a VAR's rows are consecutive periods, and the dates that follow them."""

import contextlib
import warnings

import numpy as np
import pandas as pd
from pandas.api.types import infer_dtype, is_integer_dtype, is_numeric_dtype

from hocsem.core.arrays import Array
from hocsem.errors import warn
from hocsem.inputs.reading import Variables

LONGEST_MARKET_CLOSURE = 10  # days
YEARS = range(1500, 2200)
YEAR_CODES = 15_000  # labels such as 19994 and 199912 jump at each new year by design


def show(label: object) -> str:
    """A date without a midnight attached."""
    if isinstance(label, pd.Timestamp) and label == label.normalize():
        return str(label.date())
    return str(label)


def _text_dates(labels: pd.Index) -> pd.Index | None:
    """Parse text that is dates with the year first. A stray label among them is an error."""
    texts = labels.astype(str).str.strip()
    quarters, days = texts.str.fullmatch(r"\d{4}-?Q[1-4]"), texts.str.match(r"\d{4}[-/]\d")
    dated = np.asarray(quarters | days, dtype=bool)
    if dated.mean() < 0.9:
        return None
    if not dated.all():
        raise ValueError(f"The row labelled {labels[~dated][0]!r} has no date, unlike the others.")
    with contextlib.suppress(ValueError), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return (
            pd.PeriodIndex(texts.tolist(), freq="Q")
            if quarters.all()
            else pd.to_datetime(texts.tolist())
        )
    return None


def as_dates(index: pd.Index) -> pd.Index | None:
    """The index, or its level, that holds dates."""
    for level in (index.get_level_values(i) for i in range(index.nlevels)):
        kind = infer_dtype(level, skipna=True)
        if isinstance(level, pd.DatetimeIndex | pd.PeriodIndex):
            return level
        if kind.startswith("date"):
            return pd.to_datetime(level.tolist(), utc=getattr(level[0], "tzinfo", None) is not None)
        if kind == "string" and (dates := _text_dates(level)) is not None:
            return dates
    return None


def _is_integer(index: pd.Index) -> bool:
    return is_integer_dtype(index) and not index.hasnans


def _calendar(variables: Variables) -> pd.Index | None:
    """The rows' dates or years: from the index, or else from the data's one column of dates."""
    index, source = variables.index, variables.source
    if (dates := as_dates(index)) is not None:
        return dates
    if _is_integer(index) and index.min() in YEARS and index.max() in YEARS:
        return index
    others = (c.iloc[source.rows] for _, c in source.frame.items() if not is_numeric_dtype(c))
    # A column that repeats itself, such as a data vintage, is not the calendar.
    varied = (as_dates(pd.Index(values)) for values in others if values.nunique() > len(index) / 2)
    found = [dates for dates in varied if dates is not None]
    return found[0] if len(found) == 1 else None


def _irregular(steps: Array) -> Array:
    """Steps longer than the usual one, if there is a usual one."""
    lengths, counts = np.unique(steps, return_counts=True)
    return (steps > lengths[counts.argmax()]) & (counts.max() >= 0.7 * len(steps))


def _gaps(dates: pd.Index) -> Array:
    """Which steps between rising dates skip a period."""
    if _is_integer(dates):
        return _irregular(np.diff(dates))
    if isinstance(dates, pd.PeriodIndex):
        if not dates.freqstr.startswith(("D", "B")):
            return _irregular(np.diff(dates.asi8))
        dates = dates.to_timestamp()
    days = np.diff(dates.tz_localize(None).to_numpy()) / np.timedelta64(1, "D")
    usual = np.median(days)
    if usual >= 27:
        return _irregular(np.rint(days / 30.44))
    if usual >= 5:
        return _irregular(np.rint(days / usual))
    if usual < 0.9:
        # Intraday data pause overnight; only a gap within one day is a hole.
        seconds = np.diff(dates.to_numpy(dtype="datetime64[ms]")).astype(float)
        overnight = np.diff(dates.day_of_year) != 0
        return _irregular(seconds) & ~(overnight & (dates.hour.nunique() < 24))
    every_day = dates.day_of_week.nunique() == 7
    return _irregular(np.rint(days)) if every_day else days > LONGEST_MARKET_CLOSURE


def _check_dates(dates: pd.Index) -> Array:
    if dates.hasnans:
        raise ValueError(f"The date of row {np.flatnonzero(dates.isna())[0]} is missing.")
    if dates.has_duplicates:
        raise ValueError(
            f"The date {show(dates[dates.duplicated()][0])} is duplicated. "
            "A VAR needs one row for each period."
        )
    if (back := np.flatnonzero(dates[1:] < dates[:-1])).size:
        raise ValueError(
            f"The dates descend: {show(dates[back[0] + 1])} comes after {show(dates[back[0]])}. "
            "Sort the data in ascending order of time."
        )
    return _gaps(dates)


def check_time(variables: Variables) -> list[str]:
    """Refuse or flag anything that would splice time. Returns notes for the summary."""
    given, notes = variables.given_index, []
    if variables.missing:
        incomplete = np.any(list(variables.missing.values()), axis=0)
        first, last = np.flatnonzero(~incomplete)[[0, -1]]
        if (holes := first + np.flatnonzero(incomplete[first:last])).size:
            name = next(name for name, gap in variables.missing.items() if gap[holes[0]])
            raise ValueError(
                f"{name!r} is missing at {show(given[holes[0]])}, inside the sample ({holes.size} "
                "such rows). Dropping the row would splice time: fill it, or shorten the sample."
            )
        notes.append(
            f"Rows with missing values were trimmed: {first} leading and "
            f"{len(given) - 1 - last} trailing."
        )
    index, dates = variables.index, _calendar(variables)
    # Even steps are no splice: every third month, say, is a series in its own right.
    steps = np.diff(variables.source.rows)
    if steps.size and steps.min() < steps.max():
        cut = int((steps > 1).argmax())
        raise ValueError(
            f"subset skips the rows between {show(index[cut])} and {show(index[cut + 1])}, "
            "which would splice time."
        )
    if len(index) < 3:
        return notes
    if dates is not None:
        return notes + _report_gaps(dates, _check_dates(dates))
    if is_numeric_dtype(index) and index.is_monotonic_decreasing and index.is_unique:
        notes.append(f"The index descends from {index[0]}. The rows must be oldest first.")
        warn(notes[-1])
    if _is_integer(index) and (np.diff(index) > 0).all() and index[0] < YEAR_CODES:
        return notes + _report_gaps(index, _irregular(np.diff(index)))
    return notes


def check_new_dates(index: pd.Index) -> None:
    """The same checks for rows whose lags a prediction will use."""
    if len(index) > 2 and (dates := as_dates(index)) is not None:
        _report_gaps(dates, _check_dates(dates))


def _report_gaps(index: pd.Index, gaps: Array) -> list[str]:
    if not gaps.any():
        return []
    at = int(gaps.argmax())
    note = (
        f"The index has a gap between {show(index[at])} and {show(index[at + 1])} "
        f"({gaps.sum()} in all){_skipped(index, at)}. The rows on either side are treated "
        "as consecutive periods."
    )
    warn(note)
    return [note]


def _skipped(index: pd.Index, at: int) -> str:
    """Name the first period that a gap lacks, where the rows before it show the frequency."""
    expected = continuation(index[max(at - 11, 0) : at + 1], 1)
    return "" if expected is None else f": {show(expected[0])} is absent"


def continuation(index: pd.Index, steps: int) -> pd.Index | None:
    """The next `steps` labels of a regular index; None if it is not regular."""
    if isinstance(index, pd.PeriodIndex):
        return pd.period_range(index[-1] + 1, periods=steps, name=index.name)
    if isinstance(index, pd.DatetimeIndex):
        freq = index.freq or pd.DatetimeIndex(index[-60:], freq="infer").freq
        if freq is not None:
            return pd.date_range(index[-1], periods=steps + 1, freq=freq, name=index.name)[1:]
    elif _is_integer(index) and (np.diff(index[-60:]) == 1).all():
        return pd.RangeIndex(index[-1] + 1, index[-1] + 1 + steps, name=index.name)
    return None
