"""Find the periods of a series that a user names, and match another series to them."""

import contextlib
import datetime
import re
from functools import cached_property
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import is_integer_dtype, is_list_like, is_numeric_dtype

from hocsem.core.arrays import Array
from hocsem.errors import warn
from hocsem.inputs import limits
from hocsem.inputs.time import spellings
from hocsem.inputs.time.dates import show

# The days between rows that make them years, quarters, months, weeks or days.
_DAYS_BETWEEN_ROWS = {
    "Y": (355, 375),
    "Q": (80, 100),
    "M": (27, 190),
    "W": (6, 8),
    "D": (0.9, np.inf),
}
NEAR_PERIODS = 100  # a number this close to the sample's years or periods may be meant as one


def _usual_days(stamps: pd.DatetimeIndex) -> float:
    """The usual days between rows: the lower quartile, so that gaps do not inflate it."""
    days = np.diff(np.sort(stamps.tz_localize(None).to_numpy())) / np.timedelta64(1, "D")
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
    for freq, (low, high) in _DAYS_BETWEEN_ROWS.items():
        if low <= usual <= high and (periods := stamps.to_period(freq)).is_unique:
            return periods
    return stamps.to_period("s")


def are_counts(dates: pd.Index | None) -> bool:
    """Whether `dates` are a named column of period numbers, as Stata's are, rather than years."""
    if dates is None or dates.name is None or not is_numeric_dtype(dates):
        return False
    return as_periods(dates) is None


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


def _instant(label: Any) -> pd.Timestamp | None:
    """A label that is a point in time. Text is one if it gives the second or the zone."""
    if isinstance(label, str) and re.search(r"\d:\d\d(:\d\d| ?Z$| ?[-+]\d\d:?\d\d$)", label):
        with contextlib.suppress(ValueError):
            return pd.Timestamp(label)
    is_day = isinstance(label, np.datetime64) and label.dtype == "datetime64[D]"
    is_time = isinstance(label, datetime.datetime | np.datetime64) and not is_day
    return pd.Timestamp(label) if is_time else None


def _is_number(label: Any) -> bool:
    return isinstance(label, Integral) and not isinstance(label, bool)


def unique_positions(index: pd.Index, wanted: Any) -> Array:
    """The position in `index` of each of `wanted`; -1 if it is absent or repeated there."""
    single = np.flatnonzero(~index.duplicated(keep=False))
    return np.append(single, -1)[index[single].get_indexer(wanted)]


class Calendar:
    """The rows of a series, by their `dates` if they have any and by their index `labels`.

    It is the one place where the user's dates meet the sample's: for skip, events, proxies, and
    the rows of a prediction or a forecast.
    """

    def __init__(self, dates: pd.Index, labels: pd.Index | None = None) -> None:
        self.dates, self.labels = dates, dates if labels is None else labels
        self.periods, self.zone = as_periods(dates), getattr(dates, "tz", None)
        self.intraday = isinstance(dates, pd.DatetimeIndex) and _usual_days(dates) < 0.9
        self.counted = are_counts(dates) and not self.labels.equals(dates)

    def _clock(self, stamps: pd.DatetimeIndex) -> pd.DatetimeIndex:
        """What the sample's clock reads at these instants.

        Unless the rows are times of day, midnights in another zone are that zone's calendar days.
        """
        if stamps.tz is not None and self.zone is not None:
            inside = stamps[(stamps >= self.dates.min()) & (stamps <= self.dates.max())]
            days = not self.intraday and stamps.is_normalized
            if not days or (len(inside) and inside.isin(self.dates).all()):
                stamps = stamps.tz_convert(self.zone)
        return stamps.tz_localize(None)

    def _rows_at(self, instant: pd.Timestamp) -> Array:
        """The rows whose timestamp this is."""
        if not isinstance(self.dates, pd.DatetimeIndex):
            return np.empty(0, dtype=int)
        if instant.tz is not None and self.zone is not None:
            return np.flatnonzero(self.dates == instant)
        return np.flatnonzero(self.dates.tz_localize(None) == instant.tz_localize(None))

    def _own_span(self, label: Any, what: str) -> pd.Period | None:
        """A label as a span. Quarters and years in text are those of a fiscal index."""
        instant = _instant(label)
        zoned = instant is not None and instant.tz is not None
        span = _span(self._clock(pd.DatetimeIndex([instant]))[0] if zoned else label)
        own = self.dates.freqstr if isinstance(self.dates, pd.PeriodIndex) else ""
        fiscal = own.startswith(("Q-", "Y-", "A-")) and not own.endswith("DEC")
        if span is None or not fiscal or isinstance(label, pd.Period):
            return span
        if span.freqstr[0] == own[0]:
            return pd.Period(str(span), freq=self.dates.freq)
        if span.freqstr[0] in "YA":
            warn(
                f"{what} reads {label!r} as the calendar year, though the index has fiscal years. "
                f"For the fiscal year, write slice('{span.year}Q1', '{span.year}Q4')."
            )
        return span

    @cached_property
    def _numbers(self) -> pd.Index:
        """The year of each row, or its count."""
        return self.dates if self.periods is None else self.periods.year

    def _is_near(self, number: Any) -> bool:
        return bool(self._numbers[0] - NEAR_PERIODS <= number <= self._numbers[-1] + NEAR_PERIODS)

    def _sides(self, label: Any, what: str, by_label: bool) -> tuple[Array, Array]:
        """Which rows are not before `label`, and which are not after it."""
        periods, places, instant = self.periods, np.arange(len(self.labels)), _instant(label)
        found = places[:0] if instant is None else self._rows_at(instant)
        if len(found) > 1:
            warn(f"The clocks show {label} twice, and {what} takes both. Give it a time zone.")
        row_label = by_label and _is_number(label)
        if self.counted and _is_number(label) and not by_label and self._is_near(label):
            return np.asarray(self.dates >= label), np.asarray(self.dates <= label)
        span = None if found.size or row_label else self._own_span(label, what)
        if periods is not None and span is not None:
            first, last = (span.asfreq(periods.freq, end) for end in ("start", "end"))
            return np.asarray(periods >= first), np.asarray(periods <= last)
        for index in [self.labels] if row_label else [self.dates, self.labels]:
            found = found if found.size else np.flatnonzero(index.to_flat_index().isin([label]))
        if not found.size:
            raise self._absent(label, what)
        return places >= found[0], places <= found[-1]

    def _absent(self, label: Any, what: str) -> ValueError:
        unread = self.periods is not None and _span(label) is None
        hint = " Write a date as '2020', '2020Q2', '2020-03' or '2020-03-16'." if unread else ""
        return ValueError(
            f"{what} names {label!r}, which is not in the sample: that runs from "
            f"{show(self.dates[0])} to {show(self.dates[-1])}.{hint}"
        )

    def _parts(self, given: Any, what: str) -> list[Any]:
        if not is_list_like(given) or (isinstance(given, tuple) and self.labels.nlevels > 1):
            return [given]
        listed = limits.listed(what, given, max(limits.MAX_LISTED, len(self.labels)))
        return [part for item in listed for part in self._parts(item, what)]

    def _rows(self, part: Any, what: str, by_label: bool) -> Array:
        """The positions of one date or slice."""
        if not isinstance(part, slice):
            return np.flatnonzero(np.logical_and(*self._sides(part, what, by_label)))
        if part.step is not None:
            raise ValueError(f"A slice in {what} takes no step; list the dates instead.")
        inside = np.ones(len(self.labels), dtype=bool)
        for side, end in enumerate((part.start, part.stop)):
            inside &= end is None or self._sides(end, what, by_label)[side]
        return np.flatnonzero(inside)

    def _row_labels(self, parts: list[Any]) -> list[Any]:
        """The whole numbers in `parts`, if all are row labels and the rows have dates besides."""
        ends = (end for p in parts for end in ((p.start, p.stop) if isinstance(p, slice) else [p]))
        numbers = list(filter(_is_number, ends))
        if (self.periods is None and not self.counted) or self.labels.equals(self.dates):
            return []
        return numbers if pd.Index(numbers).isin(self.labels.to_flat_index()).all() else []

    def _as_times(
        self, given: Any, parts: list[Any], numbers: list[Any], what: str, may_be_all: bool
    ) -> list[Array] | None:
        """The rows of `parts` if `numbers` are years or counts of periods; None if row labels."""
        within = np.isin(numbers, self._numbers).all()
        of_rows = isinstance(given, pd.Index) and (not given.name or given.name != self.dates.name)
        near = all(map(self._is_near, numbers))
        if (of_rows or not near) and not (self.counted and np.isin(numbers, self.dates).any()):
            return None
        found = [self._rows(part, what, False) for part in parts]
        count = len(np.unique(np.concatenate(found)))
        taken = near and not of_rows and (within or 0 < count < len(self.dates) + may_be_all)
        if self.counted and within and taken:
            return found  # they are what time= names
        if self.counted:
            time = f"a value of {self.dates.name!r}"
            spelling = f"Name an index {self.dates.name!r} for its values"
        else:
            time, spelling = "a year", f"Write '{numbers[0]}' for the year"
        if taken:
            reading = f"{time}, but it is also a row's label"
        else:
            reading = f"a row's label, and not as {time}"
        warn(
            f"{what} reads {numbers[0]} as {reading}. {spelling}, or pass an index, as "
            "data.index[[...]] is, for rows."
        )
        return found if taken else None

    def find(self, given: Any, what: str, may_be_all: bool = False) -> list[Array]:
        """The positions of a date or of a slice with both its ends, or of each in a list.

        `may_be_all` says that the user might well mean the whole sample.
        """
        parts = self._parts(given, what)
        numbers = self._row_labels(parts)
        if numbers and (found := self._as_times(given, parts, numbers, what, may_be_all)):
            return found
        found = [self._rows(part, what, bool(numbers)) for part in parts]
        for part in (part for part, rows in zip(parts, found, strict=True) if not rows.size):
            raise self._absent(part, what)
        return found

    def window(self, start: Any, end: Any) -> Array:
        """The positions from `start` to `end`, both included. None leaves that side open."""
        return self.find(slice(start, end), "start or end", may_be_all=True)[0]

    def spell(self, positions: Array) -> list[Any]:
        """Labels that `find` reads as exactly these rows."""
        dates = self.dates[positions]
        if is_numeric_dtype(dates):
            is_label = self.periods is None or self.labels.equals(self.dates)
            return list(dates.tolist() if is_label else map(str, dates))
        return list(map(str if self.intraday else show, dates))

    def spell_runs(self, positions: Array) -> list[str]:
        """The same as Python code, with a slice for each run of three rows or more."""
        parts: list[str] = []
        for run in runs(positions):
            labels = self.spell(run if len(run) < 3 else run[[0, -1]])
            parts += map(repr, labels) if len(run) < 3 else [f"slice{tuple(labels)}"]
        return parts

    def _in_periods(self, dates: pd.Index) -> tuple[pd.PeriodIndex, pd.PeriodIndex] | None:
        """The first and last of the sample's periods that each of `dates` touches."""
        if self.periods is None or self.intraday or (theirs := as_periods(dates)) is None:
            return None
        if isinstance(dates, pd.DatetimeIndex):
            inside = self._clock(dates).to_period(self.periods.freq)
            return inside, inside
        return theirs.asfreq(self.periods.freq, "start"), theirs.asfreq(self.periods.freq, "end")

    def positions(self, dates: pd.Index) -> Array:
        """The row that each of `dates` falls in; -1 if there is none, or it spans several."""
        own, inside = self.dates, self._in_periods(dates)
        if self.periods is not None and inside is not None:
            own, dates = self.periods, inside[0].where(inside[0] == inside[1])
        elif self.intraday and isinstance(dates, pd.DatetimeIndex | pd.PeriodIndex):
            dates = dates.to_timestamp() if isinstance(dates, pd.PeriodIndex) else dates
            if dates.tz is None or self.zone is None:  # only their clocks can be compared
                own, dates = own.tz_localize(None), dates.tz_localize(None)
        return unique_positions(own, dates)

    def _is_coarser(self, dates: pd.Index, places: Array, what: str) -> bool:
        """Whether `dates` stand for longer periods than the rows. Those of events are irregular."""
        inside = self._in_periods(dates)
        if inside is not None and (inside[0].has_duplicates or (inside[0] != inside[1]).any()):
            return True
        theirs, steps = as_periods(dates), np.diff(np.sort(places[places >= 0]))
        if theirs is None or len(steps) < 2 or steps.min() < 2:
            return False
        lengths, counts = np.unique(np.diff(np.sort(theirs.asi8)), return_counts=True)
        if counts.max() < 0.7 * counts.sum():
            return False
        stamps = dates.to_timestamp() if isinstance(dates, pd.PeriodIndex) else dates
        anchored = isinstance(stamps, pd.DatetimeIndex) and (
            stamps.day.nunique() == 1 or stamps.is_month_end.all()
        )
        if lengths[counts.argmax()] == 1 and (anchored or len(lengths) == 1):
            return True
        warn(
            f"{what} seems to have a lower frequency than the VAR. Each value is matched to the "
            "one period that holds its date, which is right only if it belongs to that one alone."
        )
        return False

    def place(self, dates: pd.Index, what: str) -> Array:
        """The `positions` of a series that must have the sample's frequency, or mark events."""
        places = self.positions(dates)
        if self._is_coarser(dates, places, what) or pd.Index(places[places >= 0]).has_duplicates:
            raise ValueError(
                f"{what} must have at most one value for each period of the VAR, and for that "
                "period alone. Bring it to the VAR's frequency first."
            )
        if self.intraday and (self.zone is None) != (getattr(dates, "tz", None) is None):
            warn(
                f"Only one of {what} and the VAR has a time zone, so they are matched by the time "
                "on the clock. Give both a zone to match them by instants."
            )
        return places


def runs(positions: Array) -> list[Array]:
    """Split rising `positions` wherever they jump."""
    return np.split(positions, np.flatnonzero(np.diff(positions) > 1) + 1)


def spans(dates: pd.Index, positions: Array, most: int = 6) -> str:
    """Rising `positions` in words, with each run as "first to last"."""
    ends = (sorted({run[0], run[-1]}) for run in runs(positions))
    words = [" to ".join(show(dates[i]) for i in own) for own in ends]
    return ", ".join(words[:most]) + (f" and {len(words) - most} more" if len(words) > most else "")
