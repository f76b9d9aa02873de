"""Find where a frame keeps its dates, and refuse rows that are not one series, oldest first."""

import contextlib
import re
from collections.abc import Collection, Iterator
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import is_integer_dtype, is_numeric_dtype

from hocsem.core.arrays import Array
from hocsem.errors import quoted
from hocsem.inputs.frames import as_index, column_or_level, index_levels
from hocsem.inputs.names import spelled
from hocsem.inputs.time import spellings

LONGEST_MARKET_CLOSURE = 10  # days
FEWEST_LABELS = 10  # for the labels of an index to be taken for row numbers
UNCHECKED = (
    "The rows carry no dates, so their order could not be checked. They are taken as consecutive, "
    "oldest first."
)
# The names of columns that hold dates, parts of a year, and counts of periods.
_DATES = re.compile(
    r"((obs(ervation)?|sas|trade|f|cal|data)_?)?(dates?|(date_?)?time(_?stamp)?|(time_?)?period"
    r"|obs|year|qtr)|yr|quarter|month|week|day|y[mq]|yyyy\w*",
    re.IGNORECASE,
)
_PART = re.compile(r"q|qtr|quarter|m|mo|mon|month|mm|per|period|half|trim\w*|mes|monat", re.I)
_DAY = re.compile(r"d|dd|day", re.IGNORECASE)
_COUNT = re.compile(
    r"(t|time|wave|round|period|step|visit|session|year|yr|quarter|qtr|month|week|day|obs|trend)s?"
    r"(_?(id|idx|index|n|no|num|var))?|([dwmqhy]|\w+_)?dates?(_?[dwmqhyn]\w*)?|[ty][wmq]",
    re.IGNORECASE,
)


def show(label: object) -> str:
    """A date without a midnight attached."""
    if isinstance(label, pd.Timestamp) and label == label.normalize():
        return str(label.date())
    return str(label)


# Steps between dates.


def _irregular(steps: Array) -> Array:
    """Steps longer than the usual one, if there is a usual one."""
    lengths, counts = np.unique(steps, return_counts=True)
    return (steps > lengths[counts.argmax()]) & (counts.max() >= 0.7 * len(steps))


def _longer_than_least(steps: Array) -> Array:
    return np.asarray(steps > steps.min(initial=2**62))


def gaps(dates: pd.Index) -> Array:
    """Which steps between rising dates skip a period."""
    if is_numeric_dtype(dates):
        steps = np.round(np.diff(dates), 9)
        # A count of days that leaves out two days of every week is one of trading days.
        weekdays = len(dates) > 20 and np.median(steps) == 1 and (dates % 7).nunique() == 5
        return steps > LONGEST_MARKET_CLOSURE if weekdays else _irregular(steps)
    if isinstance(dates, pd.PeriodIndex):
        if not dates.freqstr.startswith(("D", "B")):
            return _longer_than_least(np.diff(dates.asi8))
        dates = dates.to_timestamp()
    days = np.diff(dates.tz_localize(None).to_numpy()) / np.timedelta64(1, "D")
    usual = np.median(days)
    if usual >= 27:
        are_months = dates.day.nunique() == 1 or dates.is_month_end.all()  # and not, say, meetings
        return (_longer_than_least if are_months else _irregular)(np.rint(days / 30.44))
    if usual >= 5:
        return _irregular(np.rint(days / usual))
    if usual < 0.9:
        # Intraday data pause overnight; only a gap within one day, or a long one, is a hole.
        seconds = np.diff(dates.to_numpy(dtype="datetime64[ms]")).astype(float)
        overnight = np.diff(dates.day_of_year) != 0
        closed = overnight & (dates.hour.nunique() < 24) & (days <= LONGEST_MARKET_CLOSURE)
        return _irregular(seconds) & ~closed
    every_day = dates.day_of_week.nunique() == 7
    return _irregular(np.rint(days)) if every_day else days > LONGEST_MARKET_CLOSURE


def continuation(index: pd.Index, steps: int) -> pd.Index | None:
    """The next `steps` labels of a regular index; None if it is not regular."""
    recent, ahead = index[-60:], np.arange(1, steps + 1)
    if isinstance(index, pd.PeriodIndex):
        # Quarters may be labelled by their months, so the step is the data's and not the type's.
        step = int(np.median(np.diff(recent.asi8))) if len(recent) > 1 else 1
        values = pd.arrays.PeriodArray(index.asi8[-1] + max(step, 1) * ahead, dtype=index.dtype)
        return pd.PeriodIndex(values, name=index.name)
    if isinstance(index, pd.DatetimeIndex):
        freq = index.freq or pd.DatetimeIndex(recent, freq="infer").freq
        months = np.unique(np.diff(12 * recent.year + recent.month))
        if freq is None and len(months) == 1 and months[0] and recent.day.nunique() == 1:
            freq = pd.DateOffset(months=int(months[0]))
        if freq is not None:
            with contextlib.suppress(OverflowError, ValueError):  # past the last date pandas has
                return pd.date_range(index[-1], periods=steps + 1, freq=freq, name=index.name)[1:]
    elif is_integer_dtype(index) and len(sizes := np.unique(np.diff(recent))) == 1 and sizes[0] > 0:
        last, step = int(index[-1]), int(sizes[0])
        return pd.RangeIndex(last + step, last + step * (steps + 1), step, name=index.name)
    return None


def runs_in_steps(dates: pd.Index) -> bool:
    """Whether most rows are within one step of the row before, which unordered numbers are not."""
    ranks = pd.factorize(dates, sort=True)[0]
    return bool(ranks.max() > 1 and np.mean(np.abs(np.diff(ranks)) <= 1) >= 0.7)


# Where the dates are.


def _parts_of(frame: pd.DataFrame, ignored: Collection[str] = ()) -> list[pd.Series]:
    return [*index_levels(frame), *(own for name, own in frame.items() if name not in ignored)]


def _is_named(values: pd.Series, *patterns: re.Pattern[str]) -> bool:
    return any(pattern.fullmatch(str(values.name)) for pattern in patterns)


def _with_parts(years: pd.Index, parts: list[pd.Series]) -> pd.Index | None:
    """Years with their quarters or months, and perhaps the days."""
    numbers = [own for part in parts if (own := spellings.part_numbers(part)) is not None]
    if not is_integer_dtype(years) or len(numbers) != len(parts) or len(parts) > 2:
        return None
    if len(parts) == 1:
        return spellings.periods(years.to_numpy(), numbers[0])
    return spellings.days(years.to_numpy(), numbers[0], numbers[1])


def given_dates(frame: pd.DataFrame, time: Any) -> pd.Index:
    """The dates in the columns or index levels that `time` names. Any numbers give an order."""
    time = spelled(time, [*frame.columns, *frame.index.names])
    names = [str(name) for name in (time if isinstance(time, list | tuple) else [time])]
    if not names or isinstance(time, pd.DataFrame | pd.Series | pd.Index | np.ndarray):
        raise ValueError("time must name a column or index level, or a list of them.")
    first, *parts = (column_or_level(frame, name, "time column") for name in names)
    for own in (first, *parts):
        require_dated(frame, as_index(own))
    dates = spellings.as_dates(as_index(first))
    if dates is None and not parts and is_numeric_dtype(first):
        return pd.Index(first.to_numpy(float if (first % 1).any() else "int64"), name=names[0])
    if dates is not None and parts:
        dates = _with_parts(dates, parts)
    if dates is None:
        raise ValueError(
            f"Cannot read {quoted(names)} as dates, such as {first.iloc[0]!r}. Convert them with "
            "pd.to_datetime. In a list of columns, the year comes first."
        )
    return dates


def _readings(part: pd.Series, others: list[pd.Series], strict: bool) -> Iterator[pd.Index]:
    """A column as dates. If those are years, also with the `others` that may be their parts."""
    if (dates := spellings.as_dates(as_index(part), not strict)) is None:
        return
    yield dates
    for sub in (own for own in others if _is_named(own, _PART) and is_integer_dtype(dates)):
        choices = [[sub], *([sub, day] for day in others if _is_named(day, _DAY))]
        finer = (_with_parts(dates, own) for own in choices)
        yield from (own for own in finer if own is not None and own.nunique() > dates.nunique())


def find_dates(
    frame: pd.DataFrame, ignored: Collection[str] = (), strict: bool = False
) -> pd.Index | None:
    """The finest dates in the index, or in the columns that are not `ignored`.

    A column that is not named for the dates, such as one of release dates, counts only if it runs
    in regular steps. With `strict`, dates that cannot be read are an error.
    """
    if isinstance(frame.index, pd.DatetimeIndex | pd.PeriodIndex):
        return frame.index
    parts, levels, found, unread = _parts_of(frame, ignored), frame.index.nlevels, [], []
    if levels > 1 and parts[1].name is None:  # a level that follows the years is a part of them
        parts[1].name = "period"
    for place, part in enumerate(parts):
        is_meant = place < levels or _is_named(part, _DATES)
        try:
            readings = [own for own in _readings(part, parts, strict) if own.nunique() > 1]
        except (ValueError, TypeError) as error:
            unread += [error] if is_meant or isinstance(error, spellings.NoCentury) else []
            continue
        found += [(own, is_meant) for own in readings if is_meant or _is_regular(own)]
    found.sort(key=lambda own: (-own[0].nunique(), not own[1], is_integer_dtype(own[0])))
    if strict and unread and not (found and found[0][0].is_unique):
        raise unread[0]
    return found[0][0] if found else None


def _is_regular(dates: pd.Index) -> bool:
    return runs_in_steps(dates) and gaps(dates.dropna().unique().sort_values()).mean() <= 0.3


def dates_of(frame: pd.DataFrame, time: Any, ignored: Collection[str] = ()) -> pd.Index | None:
    return find_dates(frame, ignored, strict=True) if time is None else given_dates(frame, time)


def find_counts(frame: pd.DataFrame, ignored: Collection[str] = ()) -> pd.Index | None:
    """A column that numbers the periods, as Stata's dates and a survey's waves do.

    It has such a name. Its numbers are distinct and evenly spaced, or start again for each unit.
    """
    for part in _parts_of(frame, ignored):
        if not _is_named(part, _COUNT) or part.dtype.kind not in "fiu":
            continue
        counts = pd.Index(part.to_numpy(float, na_value=np.nan), name=part.name)
        distinct = np.unique(counts.dropna().to_numpy())
        if len(distinct) < 2 or not (np.abs(distinct) < 2**53).all() or (distinct % 1).any():
            continue
        counts = counts if counts.hasnans else counts.astype("int64")
        if len(distinct) >= max(0.9 * len(counts), FEWEST_LABELS):
            is_even = pd.Series(np.diff(distinct)).value_counts(normalize=True).max() >= 0.7
            if is_even or runs_in_steps(counts):
                return counts
        elif unit_column(frame, counts):
            return counts
    return None


def holds_times(values: pd.Series) -> bool:
    """Whether a column or index level seems to say when a row was observed, by its type or name."""
    is_dated = values.dtype.kind == "M" or isinstance(values.dtype, pd.PeriodDtype)
    if is_dated or _is_named(values, _DATES, _COUNT):
        return True
    # Ids can lie in the range of years too, but are then many more.
    numbers = values.dtype.kind in "fiu" and len(values) and not values.hasnans
    return bool(numbers and spellings.plausible(values.to_numpy()) and values.nunique() <= 150)


def unit_column(frame: pd.DataFrame, dates: pd.Index) -> str | None:
    """A column or index level that tells apart the rows of each repeated date, as in a panel."""
    times, most = pd.factorize(dates)[0], dates.value_counts().max()
    for values in _parts_of(frame):
        with contextlib.suppress(TypeError):  # cells that cannot be compared, such as lists
            units, labels = pd.factorize(values)
            is_part = is_numeric_dtype(labels) and _is_named(values, _PART, _DAY, _DATES)
            could_be = 1 < len(labels) <= 2 * most and not is_part
            if could_be and len(pd.unique(units * len(dates) + times)) == len(dates):
                return str(values.name)
    return None


def row_name(frame: pd.DataFrame, row: int, time: Any = None) -> str:
    """What to call the row at a position: its date if it alone has that date, else its label."""
    with contextlib.suppress(ValueError):
        dates = dates_of(frame, time)
        dates = find_counts(frame) if dates is None else dates
        if dates is not None and (dates == dates[row]).sum() == 1:
            is_count = is_integer_dtype(dates) and not spellings.plausible(dates.to_numpy())
            return f"{dates.name} {dates[row]}" if is_count else show(dates[row])
    return show(frame.index[row])


# Their order.


def require_dated(frame: pd.DataFrame, dates: pd.Index) -> None:
    if dates.hasnans:
        row = int(dates.isna().argmax())
        which = f"row {frame.index[row]}" if is_integer_dtype(frame.index) else f"iloc[{row}]"
        after = f" It comes after {show(dates[row - 1])}." if row else ""
        raise ValueError(f"The date of {which} is missing.{after} Fill it in, or drop the row.")


def _row_numbers(index: pd.Index) -> pd.Index | None:
    """Labels that still show how rows without dates were sorted, filtered or stacked."""
    last = index.get_level_values(-1)
    if not is_numeric_dtype(last) or last.hasnans:
        return None
    return last if index.nlevels > 1 or last.nunique() >= FEWEST_LABELS else None


def _first_fault(frame: pd.DataFrame, dates: pd.Index, whose: str, allow_gaps: bool) -> str:
    """What keeps the `dates` from being those of one series, and how to mend it."""
    if dates.has_duplicates:
        first = f"In {whose}, {show(dates[dates.duplicated()][0])} is duplicated"
        if unit := unit_column(frame, dates):
            return f"{first}: the rows are a panel, stacked by {unit!r}. Fit one unit at a time."
        return f"{first}, as in a stacked panel, but a series has one row for each period."
    if (back := np.flatnonzero(dates[1:] < dates[:-1])).size:
        return (
            f"The rows descend in time: in {whose}, {show(dates[back[0] + 1])} comes after "
            f"{show(dates[back[0]])}. Sort the data in ascending order of time."
        )
    if allow_gaps or not (skips := np.flatnonzero(gaps(dates))).size:
        return ""
    return (
        f"In {whose}, there is a gap between {show(dates[skips[0]])} and "
        f"{show(dates[skips[0] + 1])} ({len(skips)} in all), and a lag must not span it. Add the "
        "missing rows, or shorten the sample."
    )


def require_series(
    frame: pd.DataFrame, dates: pd.Index | None, allow_gaps: bool = False, remedy: str = ""
) -> list[str]:
    """Refuse rows that are not consecutive periods, oldest first. Returns notes for the summary.

    `remedy` says how to accept rows whose dates, or counts, seem wrong and are not.
    """
    notes, whose = [] if dates is not None else [UNCHECKED], "the dates"
    if dates is None and (counts := find_counts(frame)) is not None:
        dates, notes, whose = counts, [], repr(counts.name)
    if dates is None and (dates := _row_numbers(frame.index)) is not None:
        whose = "the index"
        remedy = "If the rows are in fact consecutive periods, use data.reset_index(drop=True)."
    if dates is not None and len(frame) > 2:
        require_dated(frame, dates)
        if fault := _first_fault(frame, dates, whose, allow_gaps):
            raise ValueError(f"{fault} {remedy}".strip())
    return notes


def require_neighbours(frame: pd.DataFrame, ignored: Collection[str], method: str) -> list[str]:
    """Refuse rows whose neighbours are not their neighbours in time. Returns notes for a summary.

    That is all that a `method` such as HAC needs: the series may descend, be stacked, or have gaps.
    """
    dates = find_dates(frame, ignored)
    if dates is None and (dates := find_counts(frame, ignored)) is None:
        return [f"{method} follows the order of the rows. {UNCHECKED}"]
    steps = np.abs(np.diff(pd.factorize(dates, sort=True)[0]))
    mixes_units = np.mean(steps == 1) < 0.6 and dates.has_duplicates and unit_column(frame, dates)
    if mixes_units or np.mean(steps <= 1) < 0.5:
        raise ValueError(
            f"{method} follows the order of the rows, and these are not in order of time. Sort "
            "them by date, and a panel by unit and then date. If those dates are not the rows' "
            "own, drop them from the data."
        )
    return []
