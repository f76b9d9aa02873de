"""Read dates as FRED, Stata and statistical offices spell them."""

import contextlib
import re

import numpy as np
import pandas as pd
from pandas.api.types import infer_dtype

from hocsem.core.arrays import Array

FIRST_YEAR, LAST_YEAR = 1500, 2199
_MONTHS = ["jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec"]
_MONTH, _YEAR, _GAP = rf"(?:{'|'.join(_MONTHS)})[a-z]*", r"(?P<year>\d{4})", r"[-_ :./]?"
# Economists' periods, each with its number in a year. For None, the largest part tells.
_PERIODS = {
    rf"{_YEAR}{_GAP}q0?(?P<part>[1-4])": 4,
    rf"q(?P<part>[1-4]){_GAP}{_YEAR}": 4,
    rf"(?P<part>[1-4])q{_GAP}{_YEAR}": 4,
    rf"{_YEAR}{_GAP}[hs](?P<part>[12])": 2,
    rf"{_YEAR}{_GAP}(?P<part>m\d\d?|{_MONTH})": 12,
    rf"(?P<part>{_MONTH}){_GAP}{_YEAR}": 12,
    rf"{_YEAR}(?:[:_ ]|[-/](?=\d$))(?P<part>\d\d?)": None,
    rf"(?P<part>\d\d?)[-/.]{_YEAR}": None,
}
_NUMBER = r"(\d{4,8}(?:\.\d+)?)(?: \[yr\d{4}\])?"  # the World Bank adds a code to its years
_WEEK = rf"{_YEAR}(?P<iso>-)?w(?P<part>\d\d?)"
_DAY = r"^(\d{4})m(\d\d)d(\d\d)$"  # Eurostat's
_DAY_AND_MONTH = r"^(\d\d?)[-/.](\d\d?)[-/.](\d{4})"
_HAS_YEAR = r"(?<!\d)(?:1[5-9]|2[01])\d\d"
_SHORT_YEAR = rf"^(\d\d?[-/.]\d\d?[-/.]|(?:\d\d?[- ]?)?{_MONTH}[- ]?|(?:q\d|\dq)[- ]?)(\d\d)$"


class NoCentury(ValueError):
    """The years have two digits."""


def plausible(years: Array) -> bool:
    return bool(years.min() >= FIRST_YEAR and years.max() <= LAST_YEAR)


def periods(years: Array, parts: Array, each_year: int | None = None) -> pd.Index | None:
    """Numbered parts of years. If it is not said how many a year has, the largest number tells."""
    if each_year is None:
        each_year = next((count for count in (2, 4, 12) if parts.max() <= count), 0)
    if parts.min() < 1 or parts.max() > each_year or not plausible(years):
        return None
    freq, count = ("Q", 4) if each_year == 4 else ("M", 12)
    ordinals = ((years - 1970) * count + (parts - 1) * (count // each_year)).astype("int64")
    return pd.PeriodIndex(pd.arrays.PeriodArray(ordinals, dtype=pd.PeriodDtype(freq)))


def days(years: Array, months: Array, numbers: Array) -> pd.Index | None:
    parts = pd.DataFrame({"year": years, "month": months, "day": numbers})
    with contextlib.suppress(ValueError):
        return pd.DatetimeIndex(pd.to_datetime(parts)) if plausible(years) else None
    return None


def part_numbers(labels: pd.Series) -> Array | None:
    """The number in each of 3, "Q3", "M03" or "Mar"; None if some label has none."""
    codes, distinct = pd.factorize(labels)
    texts = pd.Series(distinct).astype(str).str.strip().str.lower()
    named = texts.str[:3].map({month: i for i, month in enumerate(_MONTHS, 1)}).astype(float)
    numbers = named.fillna(pd.to_numeric(texts.str.lstrip("qmhs"), errors="coerce")).to_numpy(float)
    is_whole = codes.min() >= 0 and (np.abs(numbers) < 1e9).all() and not (numbers % 1).any()
    return numbers.astype(int)[codes] if is_whole else None


def _from_numbers(values: Array) -> pd.Index | None:
    """1990, 19901, 199001 or 19900131; 1990.25 as a share of the year; 1990.1 as a part of it."""
    if not FIRST_YEAR <= values.min() <= values.max() < 1e8:
        return None
    years = np.floor(values).astype("int64")
    if (rest := values - years).any():
        for count in (4, 12):
            if np.abs(rest * count - np.rint(rest * count)).max() < 0.061 and rest.min() == 0:
                return periods(years, np.rint(rest * count).astype(int) + 1, count)
        parts = np.rint(rest * 100).astype(int)
        if np.abs(rest * 100 - parts).max() > 0.02:
            return None
        in_tenths = parts.max() > 12 and not (parts % 10).any()
        return periods(years, parts // 10, 4) if in_tenths else periods(years, parts)
    if plausible(years):
        return pd.Index(years)
    if plausible(years // 10):
        return periods(years // 10, years % 10, 4)
    if plausible(years // 100):
        return periods(years // 100, years % 100)
    return days(years // 10_000, years // 100 % 100, years % 100)


def _from_weeks(fields: pd.DataFrame) -> pd.Index:
    """Eurostat's weeks are ISO's. Stata's start on 1 January, and a year always has 52."""
    if fields["iso"].notna().all():
        mondays = fields["year"] + fields["part"].str.zfill(2) + "1"
        return pd.to_datetime(mondays.tolist(), format="%G%V%u")
    starts = pd.to_datetime(fields["year"].tolist(), format="%Y")
    return starts + pd.to_timedelta(7 * (fields["part"].astype(int).to_numpy() - 1), unit="D")


def _from_days_and_months(texts: pd.Series) -> pd.Index | None:
    """If day and month can be either way round, the reading whose longest step is shortest."""
    readings = []
    for order in (r"\3-\1-\2", r"\3-\2-\1"):
        with contextlib.suppress(ValueError):
            iso = texts.str.replace(_DAY_AND_MONTH, order, regex=True)
            readings.append(pd.to_datetime(iso.tolist(), format="ISO8601"))
    return min(readings, key=lambda own: np.diff(np.sort(own.asi8)).max(initial=0), default=None)


def _from_timestamps(texts: pd.Series) -> pd.Index:
    """Under several UTC offsets, days keep their local dates, and times of day their instants."""
    local, offsets = texts.str.upper().str.extract(r"(.*?)((?<=:\d\d)[-+]\d\d:?\d\d)?$").T.values
    if len(set(offsets)) > 1 and (stamps := pd.to_datetime(local, format="mixed")).is_normalized:
        return stamps
    return pd.to_datetime(texts.str.upper().tolist(), format="mixed", utc=len(set(offsets)) > 1)


def _from_text(texts: pd.Series) -> pd.Index | None:
    def all_are(pattern: str) -> bool:
        return bool(re.fullmatch(pattern, texts.iloc[0]) and texts.str.fullmatch(pattern).all())

    for pattern in filter(all_are, _PERIODS):
        fields = texts.str.extract(f"^{pattern}$")
        years, parts = fields["year"].astype(int).to_numpy(), part_numbers(fields["part"])
        return periods(years, np.asarray(parts), _PERIODS[pattern])
    if all_are(_NUMBER):
        return _from_numbers(texts.str.extract(_NUMBER)[0].to_numpy(float))
    if all_are(_WEEK):
        return _from_weeks(texts.str.extract(_WEEK))
    if all_are(f"{_DAY_AND_MONTH}.*"):
        return _from_days_and_months(texts)
    with contextlib.suppress(ValueError, OverflowError):
        return _from_timestamps(texts.str.replace(_DAY, r"\1-\2-\3", regex=True))
    return None


def _from_labels(labels: pd.Index, any_century: bool) -> pd.Index | None:
    """Text, or a mixture. It is an error if most labels look like dates, but cannot be read."""
    sample = [str(label).strip().lower() for label in labels[:: max(len(labels) // 50, 1)]]
    is_short = np.mean([bool(re.search(_SHORT_YEAR, text)) for text in sample]) >= 0.8
    if not is_short and np.mean([bool(re.search(_HAS_YEAR, text)) for text in sample]) < 0.8:
        return None
    convert = f"Convert them, as in pd.to_datetime(data[{labels.name or 'date'!r}], format=...)"
    if is_short and not any_century:
        raise NoCentury(
            f"Dates such as {labels[0]!r} do not give their century. {convert} with %y in the "
            "format. pandas then puts 69 to 99 in the 1900s, and 00 to 68 in the 2000s. Take "
            "pd.DateOffset(years=100) from any that it puts too late."
        )
    texts = pd.Series([str(label).strip().lower() for label in labels], dtype=object)
    texts = texts.str.replace(_SHORT_YEAR, r"\g<1>20\2", regex=True) if is_short else texts
    if (strays := labels[~texts.str.contains(_HAS_YEAR).to_numpy(bool)]).size:
        raise ValueError(f"The row labelled {strays[0]!r} has no date, unlike the others.")
    if (dates := _from_text(texts)) is None:
        raise ValueError(f"Cannot read dates such as {labels[0]!r}. {convert}.")
    return dates


def as_dates(labels: pd.Index, any_century: bool = False) -> pd.Index | None:
    """Timestamps, periods or whole years; None if the labels are not dates.

    Years of two digits are refused, unless `any_century` will do.
    """
    if isinstance(labels, pd.DatetimeIndex | pd.PeriodIndex):
        return labels
    if isinstance(labels, pd.CategoricalIndex):
        labels = pd.Index(np.asarray(labels), name=labels.name)
    kind, dates = infer_dtype(labels, skipna=True), None
    if kind == "period":
        dates = pd.PeriodIndex(labels)
    elif kind in ("integer", "floating"):
        dates = None if labels.hasnans else _from_numbers(labels.to_numpy(float))
    elif kind in ("string", "mixed") or kind.startswith("date"):
        dates = _from_labels(labels, any_century)
    return None if dates is None else dates.rename(labels.name)
