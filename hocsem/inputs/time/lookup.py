"""Find the periods of a series that a user names, and match another series to them."""

import datetime
import re
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import infer_dtype, is_integer_dtype, is_list_like

from hocsem.core.arrays import Array
from hocsem.inputs.time import spellings
from hocsem.inputs.time.dates import show

# The days between rows that make them years, quarters, months, weeks or days.
_STEPS = {"Y": (355, 375), "Q": (80, 100), "M": (27, 190), "W": (6, 8), "D": (0.9, np.inf)}


def _usual_days(stamps: pd.DatetimeIndex) -> float:
    """The lower quartile of the steps, which holes do not lengthen."""
    days = np.diff(np.sort(stamps.to_numpy())) / np.timedelta64(1, "D")
    return float(np.quantile(days, 0.25)) if days.size else np.nan


def as_periods(dates: pd.Index | None) -> pd.PeriodIndex | None:
    """The spans that rows stand for, so that the 1st and the 31st are one month, if known."""
    if dates is not None and is_integer_dtype(dates) and spellings.plausible(dates.to_numpy()):
        return pd.PeriodIndex(dates.astype(str), freq="Y")
    if isinstance(dates, pd.PeriodIndex):
        if len(dates) < 2 or np.diff(np.sort(dates.asi8)).min() <= 1:
            return dates
        dates = dates.to_timestamp()  # quarters may be labelled by their months
    if not isinstance(dates, pd.DatetimeIndex):
        return None
    stamps = dates.tz_localize(None)
    usual = _usual_days(stamps)
    for freq, (low, high) in _STEPS.items():
        if low <= usual <= high and (periods := stamps.to_period(freq)).is_unique:
            return periods
    return stamps.to_period("s")


def _span(label: Any) -> pd.Period | None:
    """One date as a span. Spellings such as 1990:2, which only a whole column settles, are none."""
    if isinstance(label, pd.Period):
        return label
    if isinstance(label, datetime.date | np.datetime64):
        stamp = pd.Timestamp(label).tz_localize(None)
        return stamp.to_period("D" if stamp == stamp.normalize() else "s")
    text = str(label).strip() if isinstance(label, str | Integral) else ""
    try:
        if re.fullmatch(r"[12]\d{3}(-\d\d(-\d\d([ T].*)?)?)?", text):
            return pd.Period(text)
        found = spellings.as_dates(pd.Index([text])) if re.search("[A-Za-z]", text) else None
    except ValueError:
        return None
    return None if found is None else _span(found[0])


class Calendar:
    """The rows of a series, by their `dates` if they have any and by their index `labels`."""

    def __init__(self, dates: pd.Index, labels: pd.Index) -> None:
        self.dates, self.labels, self.periods = dates, labels, as_periods(dates)

    def _sides(self, label: Any, what: str) -> tuple[Array, Array]:
        """Which rows are not before `label`, and which are not after it."""
        periods, places = self.periods, np.arange(len(self.labels))
        if periods is not None and (span := _span(label)) is not None:
            first, last = (span.asfreq(periods.freq, end) for end in ("start", "end"))
            return np.asarray(periods >= first), np.asarray(periods <= last)
        for index in (self.dates, self.labels):
            if (found := np.flatnonzero(index.to_flat_index().isin([label]))).size:
                return places >= found[0], places <= found[-1]
        raise self._absent(label, what)

    def _absent(self, label: Any, what: str) -> ValueError:
        unread = self.periods is not None and _span(label) is None
        hint = " Write a date as '2020', '2020Q2', '2020-03' or '2020-03-16'." * unread
        return ValueError(
            f"{what} names {label!r}, which is not in the sample: that runs from "
            f"{show(self.dates[0])} to {show(self.dates[-1])}.{hint}"
        )

    def find(self, given: Any, what: str) -> Array:
        """The positions of a date, a slice of dates with both its ends, or a list of those."""
        if is_list_like(given) and not (isinstance(given, tuple) and self.labels.nlevels > 1):
            parts = [np.empty(0, dtype=int), *(self.find(part, what) for part in given)]
            return np.unique(np.concatenate(parts))
        inside = np.ones(len(self.labels), dtype=bool)
        if not isinstance(given, slice):
            inside = np.logical_and(*self._sides(given, what))
        elif given.step is not None:
            raise ValueError(f"A slice in {what} takes no step; list the dates instead.")
        else:
            for side, end in enumerate((given.start, given.stop)):
                inside &= end is None or self._sides(end, what)[side]
        if not inside.any():
            raise self._absent(given, what)
        return np.flatnonzero(inside)

    def place(self, dates: pd.Index, what: str) -> Array:
        """The position of each of another series' `dates`; -1 for those outside the sample."""
        own, theirs = self.periods, as_periods(dates)
        if own is None or theirs is None:
            return np.asarray(self.dates.get_indexer(dates))
        first, last = (theirs.asfreq(own.freq, end) for end in ("start", "end"))
        if isinstance(dates, pd.DatetimeIndex) and (np.diff(np.sort(theirs.asi8)) != 1).any():
            # The days of irregular events say nothing of a frequency.
            first = last = dates.tz_localize(None).to_period(own.freq)
        if first.has_duplicates or (first != last).any():
            raise ValueError(
                f"{what} must have at most one value for each period of the VAR, and for that "
                "period alone. Bring it to the VAR's frequency first."
            )
        return np.asarray(own.get_indexer(first))


def is_mask(given: Any) -> bool:
    return is_list_like(given) and infer_dtype(list(given), skipna=False) == "boolean"


def spans(dates: pd.Index, positions: Array, most: int = 6) -> str:
    """Rising `positions` in words, with each run as "first to last"."""
    runs = np.split(positions, np.flatnonzero(np.diff(positions) > 1) + 1)
    words = [" to ".join(show(dates[i]) for i in sorted({run[0], run[-1]})) for run in runs]
    return ", ".join(words[:most]) + f" and {len(words) - most} more" * (len(words) > most)
