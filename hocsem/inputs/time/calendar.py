"""Find the periods of a series that a user names, and match another series to them."""

import contextlib
import datetime
import re
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import is_integer_dtype, is_list_like, is_numeric_dtype, is_scalar

from hocsem.core.arrays import Array
from hocsem.inputs import limits
from hocsem.inputs.time import spellings
from hocsem.inputs.time.dates import show

# The days between rows that make them years, quarters, months, weeks or days.
_STEPS = {"Y": (355, 375), "Q": (80, 100), "M": (27, 190), "W": (6, 8), "D": (0.9, np.inf)}
_HOW = "Write a date as '2020', '2020Q2', '2020-03' or '2020-03-16'."


def _usual_days(stamps: pd.DatetimeIndex) -> float:
    """The usual days between rows: the lower quartile, so that gaps do not inflate it."""
    days = np.diff(np.sort(stamps.tz_localize(None).to_numpy())) / np.timedelta64(1, "D")
    return float(np.quantile(days, 0.25)) if days.size else np.nan


def as_periods(dates: pd.Index) -> pd.PeriodIndex | None:
    """The spans that rows stand for, so that the 1st and the 31st are one month, if known."""
    if is_integer_dtype(dates) and spellings.plausible(dates.to_numpy()):
        return pd.PeriodIndex(dates.astype(str), freq="Y")
    if isinstance(dates, pd.PeriodIndex):
        if len(dates) < 2 or np.diff(np.sort(dates.asi8)).min() <= 1:
            return dates
        dates = dates.to_timestamp()  # quarters may be labelled by their months
    if not isinstance(dates, pd.DatetimeIndex):
        return None
    stamps, usual = dates.tz_localize(None), _usual_days(dates)
    for freq, (low, high) in _STEPS.items():
        if low <= usual <= high and (periods := stamps.to_period(freq)).is_unique:
            return periods
    return stamps.to_period("s")


def are_counts(dates: pd.Index | None) -> bool:
    """Whether `dates` are a named column of period numbers, as Stata's are, rather than years."""
    if dates is None or dates.name is None or not is_numeric_dtype(dates):
        return False
    return as_periods(dates) is None


def _read_date(label: Any) -> Any:
    """A Period, or a Timestamp if it names an instant; None if it is no date."""
    if isinstance(label, pd.Period | datetime.datetime | np.datetime64):
        return label if isinstance(label, pd.Period) else pd.Timestamp(label)
    text = str(label).strip()
    with contextlib.suppress(ValueError):
        if re.search(r"\d:\d\d(:\d\d| ?Z$| ?[-+]\d\d:?\d\d$)", text):
            return pd.Timestamp(text)
        if re.fullmatch(r"[12]\d{3}(-\d\d(-\d\d([ T].*)?)?)?", text):
            return pd.Period(text)
        # A spelling without letters, such as 1990:2, is settled only by a whole column.
        if (
            re.search("[A-Za-z]", text)
            and (read := spellings.as_dates(pd.Index([text]))) is not None
        ):
            return read[0]
    return None


def unique_positions(index: pd.Index, wanted: Any) -> Array:
    """The position in `index` of each of `wanted`; -1 if it is absent or repeated there."""
    single = np.flatnonzero(~index.duplicated(keep=False))
    return np.append(single, -1)[index[single].get_indexer(wanted)]


class Calendar:
    """The rows of a series, by their `dates` if they have any and by their index `labels`.

    It is the one place where the user's dates meet the sample's: for skip, events, breaks, proxies,
    and the rows of a prediction or a forecast. In dated data a number is never a row.
    """

    def __init__(self, dates: pd.Index, labels: pd.Index | None = None) -> None:
        self.dates, self.labels = dates, dates if labels is None else labels
        self.periods, self.zone = as_periods(dates), getattr(dates, "tz", None)
        self.intraday = isinstance(dates, pd.DatetimeIndex) and _usual_days(dates) < 0.9

    def _clock(self, stamps: pd.DatetimeIndex) -> pd.DatetimeIndex:
        """What the sample's clock reads at these instants.

        Unless the rows are times of day, midnights in another zone are that zone's calendar days.
        """
        if stamps.tz is not None and self.zone is not None:
            are_days = not self.intraday and stamps.is_normalized
            if not are_days or stamps.isin(self.dates).any():
                stamps = stamps.tz_convert(self.zone)
        return stamps.tz_localize(None)

    def _span(self, date: Any, label: Any, what: str) -> pd.Period:
        """The time that a `date` covers. A quarter in text is that of a fiscal index."""
        if isinstance(date, pd.Timestamp):
            stamp = self._clock(pd.DatetimeIndex([date]))[0]
            return stamp.to_period("D" if stamp == stamp.normalize() else "s")
        own = self.dates.freqstr if isinstance(self.dates, pd.PeriodIndex) else ""
        is_fiscal = own.startswith(("Q-", "Y-", "A-")) and not own.endswith("DEC")
        if not is_fiscal or isinstance(label, pd.Period) or date.freqstr[0] not in "QYA":
            return date
        if date.freqstr[0] != own[0]:
            raise ValueError(
                f"{what} names {label!r}, which may be a fiscal year or a calendar year. Name its "
                f"first and last periods, as in slice({str(self.dates[0])!r}, ...)."
            )
        return pd.Period(str(date), freq=self.dates.freq)

    def sides(self, label: Any, what: str) -> tuple[Array, Array]:
        """Which rows are not before `label`, and which are not after it."""
        if is_scalar(label) and pd.isna(label):
            raise ValueError(f"{what} holds a missing date.")
        is_number = isinstance(label, Integral) and not isinstance(label, bool)
        are_numbered = self.periods is None and is_numeric_dtype(self.dates)
        if is_number and are_numbered and self.dates.is_monotonic_increasing:
            return np.asarray(self.dates >= label), np.asarray(self.dates <= label)
        date, own = _read_date(label), np.zeros(len(self.dates), dtype=bool)
        if isinstance(date, pd.Timestamp) and isinstance(self.dates, pd.DatetimeIndex):
            in_zones = date.tz is not None and self.zone is not None
            clock = self.dates.tz_localize(None) == date.tz_localize(None)
            own = np.asarray(self.dates == date if in_zones else clock)
            if own.sum() > 1:
                raise ValueError(f"The clocks show {label} twice. Give it a time zone in {what}.")
        if date is not None and self.periods is not None and not own.any():
            span = self._span(date, label, what)
            first, last = (span.asfreq(self.periods.freq, end) for end in ("start", "end"))
            return np.asarray(self.periods >= first), np.asarray(self.periods <= last)
        if not own.any() and not (is_number and is_integer_dtype(self.labels)):
            own = self.labels.to_flat_index().isin([label])
        if not own.any():
            raise self.absent(label, what)
        return own.cumsum() > 0, own[::-1].cumsum()[::-1] > 0

    def absent(self, label: Any, what: str) -> ValueError:
        hint = ""
        if self.periods is not None and not isinstance(label, slice) and _read_date(label) is None:
            hint = f" {_HOW} In dated data, a number is never taken for a row."
        return ValueError(
            f"{what} names {label!r}, which is not in the sample: that runs from "
            f"{show(self.dates[0])} to {show(self.dates[-1])}.{hint}"
        )

    def parts(self, given: Any, what: str) -> list[Any]:
        """The dates and slices in `given`, as one list."""
        if not is_list_like(given) or (isinstance(given, tuple) and self.labels.nlevels > 1):
            return [given]
        are_rows = isinstance(given, pd.Index) and is_integer_dtype(given) and given.name is None
        if are_rows and not self.labels.equals(self.dates) and is_integer_dtype(self.labels):
            raise ValueError(
                f"{what} is given row labels, but the data are dated. Give those rows' dates."
            )
        listed = limits.listed(what, given, max(limits.MAX_LISTED, len(self.labels)))
        return [part for item in listed for part in self.parts(item, what)]

    def _rows(self, part: Any, what: str) -> Array:
        """The positions of one date, or of a slice with both its ends."""
        if not isinstance(part, slice):
            inside = np.logical_and(*self.sides(part, what))
        elif part.step is not None:
            raise ValueError(f"A slice in {what} takes no step; list the dates instead.")
        else:
            inside = np.ones(len(self.labels), dtype=bool)
            for side, end in enumerate((part.start, part.stop)):
                inside &= end is None or self.sides(end, what)[side]
        if not inside.any():
            raise self.absent(part, what)
        return np.flatnonzero(inside)

    def find(self, given: Any, what: str) -> list[Array]:
        """The positions of each date or slice in `given`."""
        return [self._rows(part, what) for part in self.parts(given, what)]

    def window(self, start: Any, end: Any) -> Array:
        """The positions from `start` to `end`, both included. None leaves that side open."""
        return self._rows(slice(start, end), "start or end")

    def spell(self, positions: Array) -> list[Any]:
        """Labels that `find` reads as exactly these rows."""
        dates = self.dates[positions]
        if is_numeric_dtype(dates):
            return list(dates.tolist())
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

    def _is_coarser(self, dates: pd.Index, places: Array) -> bool:
        """Whether `dates` stand for longer periods than the rows. Those of events are irregular."""
        inside = self._in_periods(dates)
        if inside is not None and (inside[0].has_duplicates or (inside[0] != inside[1]).any()):
            return True
        theirs, steps = as_periods(dates), np.diff(np.sort(places[places >= 0]))
        if theirs is None or len(steps) < 2 or steps.min() < 2:
            return False
        return bool(pd.Series(np.diff(np.sort(theirs.asi8))).value_counts(True).max() >= 0.7)

    def place(self, dates: pd.Index, what: str) -> Array:
        """The `positions` of a series that must have the sample's frequency, or mark events."""
        places = self.positions(dates)
        if self._is_coarser(dates, places) or pd.Index(places[places >= 0]).has_duplicates:
            raise ValueError(
                f"{what} must have at most one value for each period of the VAR, and for that "
                "period alone. Bring it to the VAR's frequency first, with NaN where it has none."
            )
        if self.intraday and (self.zone is None) != (getattr(dates, "tz", None) is None):
            raise ValueError(
                f"Only one of {what} and the VAR has a time zone. Give the other one with "
                "tz_localize()."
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
