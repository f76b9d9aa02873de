"""Find where a frame keeps its dates."""

import contextlib
import re
from collections.abc import Collection, Iterator
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import is_integer_dtype, is_numeric_dtype

from hocsem.errors import quoted
from hocsem.inputs.frames import column_or_level
from hocsem.inputs.time import spellings
from hocsem.inputs.time.dates import gaps

# Numbers can be read as dates by chance, so their names count as evidence too.
_DATED = re.compile(r"date|time|period|obs|yyyy|^(year|yr|ym|yq|ann?o|jahr)", re.IGNORECASE)
_PART = re.compile(
    r"(q|qtr|quarter|m|mo|mon|month|mm|per|period|half|trim\w*|mes|monat)", re.IGNORECASE
)
_DAY = re.compile(r"d|dd|day", re.IGNORECASE)


def _combined(parts: list[pd.Series]) -> pd.Index | None:
    """One column of dates; or years with their quarters or months, and perhaps the days."""
    first = spellings.as_dates(pd.Index(parts[0], tupleize_cols=False))
    if len(parts) == 1 or first is None:
        return first
    numbers = [n for part in parts[1:] if (n := spellings.part_numbers(part)) is not None]
    if not is_integer_dtype(first) or len(numbers) != len(parts) - 1 or len(numbers) > 2:
        return None
    if len(numbers) == 1:
        return spellings.periods(first.to_numpy(), numbers[0])
    return spellings.days(first.to_numpy(), numbers[0], numbers[1])


def given_dates(frame: pd.DataFrame, time: Any) -> pd.Index:
    """The dates in the columns or index levels that `time` names. Any numbers give an order."""
    names = [str(name) for name in (time if isinstance(time, list | tuple) else [time])]
    if not names or np.ndim(time) > 1 or isinstance(time, pd.Series | pd.Index | np.ndarray):
        raise ValueError("time must name a column or index level, or a list of them.")
    parts = [column_or_level(frame, name, "time column") for name in names]
    for name, part in zip(names, parts, strict=True):
        if part.hasnans:
            raise ValueError(
                f"The date of row {part.index[part.isna()][0]} is missing in {name!r}."
            )
    if (dates := _combined(parts)) is not None:
        return dates
    if len(parts) == 1 and is_numeric_dtype(parts[0]):
        whole = (parts[0] % 1 == 0).all()
        return pd.Index(parts[0].to_numpy("int64" if whole else float), name=names[0])
    raise ValueError(
        f"Cannot read {quoted(names)} as dates, such as {quoted(p.iloc[0] for p in parts)}. Give "
        "the year first, or convert them with pandas.to_datetime."
    )


def _runs_in_steps(dates: pd.Index) -> bool:
    """Whether most rows are within one step of the row before, as chance numbers are not."""
    ranks = pd.factorize(dates, sort=True)[0]
    return (
        ranks.max() > 1
        and np.mean(np.abs(np.diff(ranks)) <= 1) >= 0.7
        and gaps(dates.unique().sort_values()).mean() <= 0.3
    )


def _candidates(parts: list[pd.Series], trusted: bool) -> Iterator[pd.Index]:
    """Each reading of some of `parts` as dates. Numbers need evidence unless they are `trusted`."""

    def named(pattern: re.Pattern[str]) -> list[pd.Series]:
        return [part for part in parts if pattern.fullmatch(str(part.name))]

    for place, part in enumerate(parts):
        if (dates := _combined([part])) is None:
            continue
        readings = [dates]
        if is_integer_dtype(dates):
            # A level that follows the years and has no name can only be a part of them.
            unnamed = [p for p in parts[place + 1 : place + 2] if trusted and p.name is None]
            for sub in named(_PART) + unnamed:
                choices = [part, sub], *([part, sub, day] for day in named(_DAY))
                readings += [
                    finer for chosen in choices if (finer := _combined(chosen)) is not None
                ]
        numbers = is_numeric_dtype(part) or is_integer_dtype(dates)
        dated = _DATED.search(str(part.name))
        for reading in readings:
            if trusted or not numbers or (dated and reading.is_unique) or _runs_in_steps(reading):
                yield reading


def find_dates(frame: pd.DataFrame, ignored: Collection[str] = ()) -> pd.Index | None:
    """The finest dates in the index, or else in the columns that are not `ignored`."""
    index = frame.index
    levels = [pd.Series(index.get_level_values(i)) for i in range(index.nlevels)]
    if isinstance(index, pd.DatetimeIndex | pd.PeriodIndex):
        return index
    columns = [values for name, values in frame.items() if name not in ignored]
    found = (
        []
        if isinstance(index, pd.RangeIndex) and index.min() < spellings.FIRST_YEAR
        else list(_candidates(levels, True))
    )
    if not any(dates.is_unique for dates in found):
        named = [level for level in levels if level.name is not None]
        found += _candidates(columns + named, False)
    found = [dates for dates in found if dates.nunique() > 1]
    return max(
        found, key=lambda dates: (dates.nunique(), dates.is_monotonic_increasing), default=None
    )


def unit_column(frame: pd.DataFrame, dates: pd.Index) -> str | None:
    """A column or index level that tells apart the rows of each repeated date, as in a panel."""
    times, most = pd.factorize(dates)[0], dates.value_counts().max()
    levels = (frame.index.get_level_values(i) for i in range(frame.index.nlevels))
    for values in (*levels, *(values for _, values in frame.items())):
        with contextlib.suppress(TypeError):
            units, labels = pd.factorize(values)
            name = str(values.name)
            counts = is_numeric_dtype(labels) and (_PART.fullmatch(name) or _DAY.fullmatch(name))
            if (
                1 < len(labels) <= 2 * most
                and not counts
                and len(set(zip(units, times, strict=True))) == len(dates)
            ):
                return name
    return None
