"""Read ``fit(volatility=)``: "garch", the dates at which regimes begin, or each period's regime."""

from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import is_list_like

from hocsem.core.arrays import Array
from hocsem.estimation import Estimator, VolatileLikelihood
from hocsem.estimation.regressed import Regressed
from hocsem.inputs import limits
from hocsem.inputs.time.calendar import Calendar
from hocsem.inputs.time.dates import show
from hocsem.var.inputs.proxy import as_series, period_of_each
from hocsem.var.spells import still_periods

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
