"""Match a series from outside a VAR to its periods: a proxy, or the regimes of volatility."""

from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import is_list_like, is_numeric_dtype

from hocsem.core.arrays import Array
from hocsem.estimation import Estimator, VolatileLikelihood
from hocsem.estimation.regressed import Regressed
from hocsem.inputs import limits
from hocsem.inputs.design import Design
from hocsem.inputs.frames import as_numbers, column_or_level
from hocsem.inputs.time.calendar import Calendar, are_counts
from hocsem.inputs.time.dates import find_counts, find_dates, show
from hocsem.var.unusual_periods import still_periods

# A series from outside a VAR, matched to its periods.

FEWEST_PERIODS = 10


def as_series(design: Design, given: Any, what: str) -> pd.Series:
    """An array is read in the order of the data's rows, or of the model's."""
    frame = design.source.frame if design.source else None
    if isinstance(given := design.column_names(given), str):
        if frame is None:
            raise ValueError(
                f"A loaded model keeps only its own columns; pass the {what} as a Series."
            )
        return column_or_level(frame, given, f"{what} column")
    if isinstance(given, pd.DataFrame) and given.shape[1] == 1:
        return given.iloc[:, 0]
    if isinstance(given, pd.Series):
        return given
    indexes = [design.full_index, design.index, *([] if frame is None else [frame.index])]
    for index in indexes if np.ndim(given) == 1 else ():
        if len(index) == len(given):
            return pd.Series(np.asarray(given), index)
    raise ValueError(
        f"A {what} is a column name, a Series indexed by date, or an array with one value for each "
        f"of the {len(design.full_index)} periods."
    )


def _is_part_of(frame: pd.DataFrame, series: pd.Series) -> bool:
    """Whether it is a column of the data, with its values under their own row labels."""
    named = series.name in frame.columns and frame.index.is_unique
    named = named and series.index.nlevels == frame.index.nlevels
    return bool(named and series.equals(frame[series.name].reindex(series.index)))


def _counts(design: Design) -> pd.Index | None:
    """The numbers of the periods, from the column that time= names or from one like it."""
    if are_counts(design.dates):
        return design.dates
    found = find_counts(design.source.frame) if design.source else None
    return None if found is None else design.keys_for(found)


def _require_unique(name: str, *indexes: pd.Index) -> None:
    if not all(index.is_unique for index in indexes):
        raise ValueError(f"The rows of {name} cannot be matched, since their labels repeat.")


def _by_label(design: Design, index: pd.Index, name: str) -> Array:
    _require_unique(name, index, design.full_index)
    return np.asarray(design.full_index.get_indexer(index))


def _by_number(design: Design, index: pd.Index, name: str) -> Array:
    """An index of numbers that names no column may hold row labels, or counts of periods.

    One that starts at 0 says nothing: pandas numbers the rows of any file in that way.
    """
    labels, counts = design.full_index, _counts(design)
    own = design.source.frame.index if design.source else labels
    if index.name is not None and index.name == labels.name:
        return _by_label(design, index, name)
    are_labels = index.name is None and index.isin(own).all()
    are_periods = counts is not None and not counts.equals(labels) and index.isin(counts).any()
    if index[0] == 0 or are_labels == are_periods:
        by = "date" if counts is None else repr(counts.name)
        raise ValueError(
            f"{name} has no dates, and its row numbers may not match the data's. Index it by {by}. "
            "If they are the data's own row labels, pass it with .reindex(data.index)."
        )
    if counts is None or are_labels:
        return _by_label(design, index, name)
    return np.asarray(counts.get_indexer(index))


def period_of_each(design: Design, series: pd.Series, name: str) -> Array:
    """The period of each of its values; -1 where there is none."""
    index, source = series.index, design.source
    keys = design.keys_for(index)
    if keys is None and index.equals(design.full_index):
        return np.arange(len(index))
    if keys is None and source and index.equals(source.frame.index):
        return np.asarray(pd.Index(source.rows).get_indexer(pd.RangeIndex(len(index))))
    if keys is None and source and _is_part_of(source.frame, series):
        return _by_label(design, index, name)
    dated = design.times is not design.full_index or design.dates is not None
    if dated and not (are_counts(design.dates) and is_numeric_dtype(index)):
        dates = find_dates(pd.DataFrame(index=index), strict=True)
        # Numbers that the data's own column holds are matched to it, even if they look like years.
        if dates is not None and (keys is None or not index.isin(keys).any()):
            return Calendar(design.times, design.full_index).place(dates, name)
    if keys is not None:
        return np.asarray(keys.get_indexer(index))
    return (_by_number if is_numeric_dtype(index) else _by_label)(design, index, name)


def read_proxy(design: Design, given: Any) -> tuple[str, Array]:
    """The proxy's name, and its value in each of the design's periods: NaN where it has none."""
    series = as_series(design, given, "proxy")
    name = "the proxy" if series.name is None else repr(str(series.name))
    values = as_numbers(series, name)
    if len(series) and series.isna().all():
        raise ValueError(f"Every value of {name} is missing.")
    if values is None or np.isinf(values).any() or not len(values):
        raise ValueError(f"The values of {name} must be finite numbers, or NaN where unknown.")
    placed, places = np.full(len(design.full_index), np.nan), period_of_each(design, series, name)
    _require_unique(name, pd.Index(places[places >= 0]))
    placed[places[places >= 0]] = values[places >= 0]
    known = placed[design.used][np.isfinite(placed[design.used])]
    if len(known) < FEWEST_PERIODS:
        matched = np.isin(np.arange(len(placed)), places)[design.used].sum()
        first, last = (show(label) for label in series.index[[0, -1]])
        cause = (
            f"it is missing in {matched - len(known)} more"
            if matched >= FEWEST_PERIODS
            else f"its own index runs from {first} to {last}"
        )
        raise ValueError(
            f"Only {len(known)} values of {name} match the VAR's periods, "
            f"{show(design.times[design.lags])} to {show(design.times[-1])}; {cause}. At least "
            f"{FEWEST_PERIODS} are needed."
        )
    if not np.ptp(known):
        raise ValueError(f"The values of {name} do not vary over the VAR's periods.")
    return name, placed


# Read ``fit(volatility=)``: "garch", the dates at which regimes begin, or each period's regime.

MOST_BREAKS = 10  # a longer list with repeats is taken for an indicator
FORMS = (
    "volatility takes 'garch', a list of the dates at which new regimes begin, or a Series or "
    "column with each period's regime."
)


def with_volatility(estimator: Estimator, design: Regressed, given: Any) -> Estimator:
    """The likelihood `estimator`, with the changing scales that `given` names."""
    is_garch = isinstance(given, str) and given == "garch"
    regimes = None if is_garch else _regimes(design, given)
    idle = _idle_rows(design, regimes)
    return VolatileLikelihood(
        estimator.orders,
        estimator.rank,
        True,
        regimes=None if regimes is None else regimes[None],
        idle=idle[None] if idle.any() else None,
    )


def _fewest_in_regime(design: Regressed) -> int:
    return max(8, limits.spare_rows(len(design.names)))


def _idle_rows(design: Regressed, regimes: Array | None) -> Array:
    """The rows (n,) that say nothing of the scales: a variable stands still, or a dummy fits."""
    still, fewest = still_periods(design, regimes), _fewest_in_regime(design)
    idle = still.any(axis=0) | design.stage.all_rows().fitted_exactly
    if regimes is not None:  # what is left of a regime may be too little to measure its scale
        idle |= np.bincount(regimes, weights=~idle)[regimes] < fewest
    if still.any() and (~idle).sum() < len(design.exog_names) + fewest:
        j = still.sum(axis=1).argmax()
        raise ValueError(
            f"{design.names[j]!r} hardly moves in {still[j].sum()} of the {design.nobs} periods, "
            "which leaves too few to measure the shocks' volatility. Leave that variable out, or "
            "fit data of a lower frequency."
        )
    return np.asarray(idle)


def _are_labels(design: Regressed, given: Any) -> bool:
    """Whether `given` has a value for each period. Otherwise it names the dates of breaks."""
    if isinstance(given, pd.Series | pd.DataFrame):
        return True
    frame = design.source.frame if design.source else None
    if isinstance(given, str):
        return frame is not None and design.column_names(given) in [*frame, *frame.index.names]
    lengths = [len(design.full_index), design.nobs, *([] if frame is None else [len(frame)])]
    return is_list_like(given) and hasattr(given, "__len__") and len(given) in lengths


def _regimes(design: Regressed, given: Any) -> Array:
    """The number of each row's regime. Each has enough rows to measure a scale."""
    if isinstance(given, bool | dict) or (isinstance(given, str) and given.lower() == "garch"):
        raise ValueError(f"{FORMS} It got {given!r}.")
    read = _from_labels if _are_labels(design, given) else _from_dates
    regimes, names = read(design, given)
    if len(names) < 2:
        raise ValueError(f"volatility gives only one regime, and needs at least two. {FORMS}")

    counts, fewest = np.bincount(regimes, minlength=len(names)), _fewest_in_regime(design)
    if counts.min() < fewest:
        raise ValueError(
            f"The regime {names[counts.argmin()]} is too short: it has {counts.min()} periods in "
            f"the fit, and with {len(design.names)} variables each regime needs {fewest}. Merge it "
            "with another, use volatility='garch', or leave a few wild periods out with skip=."
        )
    return regimes


def _start(calendar: Calendar, date: Any) -> int:
    """The first row that is not before a `date`, which need not have a row of its own."""
    if isinstance(date, slice):
        raise ValueError("A slice is no date. Give its first date, and the first after its end.")
    not_before, not_after = calendar.sides(date, "volatility")
    if not (not_before.any() and not_after.any()):
        raise calendar.absent(date, "volatility")
    return int(not_before.argmax())


def _from_dates(design: Regressed, given: Any) -> tuple[Array, list[str]]:
    """A date that spans several periods, such as a year, begins a regime at its first period."""
    calendar = Calendar(design.times, design.full_index)
    if not isinstance(given, str) and np.size(given) > MOST_BREAKS and len(set(given)) < len(given):
        raise ValueError(
            f"volatility has {len(given)} values, but an indicator of the regimes needs one for "
            f"each of the {len(design.full_index)} periods, or of the {design.nobs} in the fit."
        )
    try:
        starts = np.unique([_start(calendar, own) for own in calendar.parts(given, "volatility")])
    except ValueError as error:
        raise ValueError(f"{error} {FORMS}") from None
    names = [f"before {show(design.times[start])}" for start in starts[:1]]
    names += [f"from {show(design.times[start])}" for start in starts]
    periods = np.arange(len(design.full_index))[design.used]
    return np.searchsorted(starts, periods, side="right"), names


def _from_labels(design: Regressed, given: Any) -> tuple[Array, list[str]]:
    """Labels are matched to the periods as a proxy's values are, and each period needs one."""
    series = as_series(design, given, "regime indicator")
    if series.empty:
        raise ValueError(f"volatility is empty. {FORMS}")
    (codes, labels), places = pd.factorize(series), period_of_each(design, series, "volatility")
    if pd.Index(places[places >= 0]).has_duplicates:
        raise ValueError("volatility gives more than one regime for the same period.")
    placed = np.full(len(design.full_index), -1)
    placed[places[places >= 0]] = codes[places >= 0]
    placed = placed[design.used]
    if (unknown := np.flatnonzero(placed < 0)).size:
        raise ValueError(
            f"volatility gives no regime for {len(unknown)} of the {len(placed)} periods, the "
            f"first of which is {design.row_names(unknown[:1])[0]}. A Series needs a label for "
            "every period. To give the dates of breaks, pass them as a list."
        )
    regimes, used = pd.factorize(placed)
    return regimes, [repr(label) for label in labels[used].tolist()]
