"""Refuse a term that follows the order of the rows, as a lag does, where that is not time's."""

import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from hocsem.core.arrays import Array
from hocsem.inputs import ids
from hocsem.inputs.formula.expressions import Expression
from hocsem.inputs.formula.probes import skips_rows, stays_within
from hocsem.inputs.frames import index_levels
from hocsem.inputs.time import dates as time

AS_A_COLUMN = "If the term is what you mean, make it a column of the data."
CROSSES = (
    "It takes values from one unit of a panel into the next. Write it as x.groupby(unit).shift(1)."
)


def _groupings(factor: Expression, frame: pd.DataFrame) -> Iterator[Array]:
    """The codes of each way in which the factor might group the rows."""
    keys = [frame[name] for name in factor.columns]
    if frame.index.nlevels > 1 or frame.index.has_duplicates:
        keys += index_levels(frame)
    for chosen in (*itertools.combinations(keys, 1), *itertools.combinations(keys, 2)):
        codes, levels = ids.read(chosen, factor.name)
        if 1 < len(levels) < len(frame):
            yield codes


def _require_steps(frame: pd.DataFrame, units: Array, dates: pd.Index) -> None:
    """Each row of a unit must be one period after its previous row."""
    time.require_dated(frame, dates)
    ranks, distinct = pd.factorize(dates, sort=True)
    order = np.argsort(units, kind="stable")
    follows = (units[order[1:]] == units[order[:-1]]) & (units[order[1:]] >= 0)
    before, after = order[:-1][follows], order[1:][follows]
    steps, absent = ranks[after] - ranks[before], np.append(time.gaps(distinct), False)
    skips = (steps > 1) | absent[ranks[before]]
    for wrong, problem, remedy in (
        (steps < 0, "the dates descend", "Sort the rows by unit and date."),
        (steps == 0, "a date is repeated", "Group by the unit whose rows are one series."),
        (skips, "there is a gap", "Add the missing rows, filled with NaN."),
    ):
        if wrong.any():
            last, row = before[wrong][0], after[wrong][0]
            raise ValueError(
                f"Within a unit, {problem} from {time.show(dates[last])} to "
                f"{time.show(dates[row])} (row {frame.index[[row]].tolist()[0]}), {wrong.sum()} in "
                f"all. {remedy}"
            )


def _periods(frame: pd.DataFrame, given: Any) -> pd.Index | None:
    """The rows' dates, or else their counts of periods, or the last level of a panel's index."""
    dates = time.dates_of(frame, given)
    dates = time.find_counts(frame) if dates is None else dates
    last = frame.index.get_level_values(-1)
    return last if dates is None and frame.index.nlevels > 1 and last.dtype.kind == "i" else dates


def _require_in_time(
    factor: Expression, frame: pd.DataFrame, effects: Array | None, given: Any
) -> None:
    # Notes above and below the data feed no lag.
    known = np.flatnonzero(frame[factor.columns].notna().all(axis=1))
    rows = slice(known[0], known[-1] + 1)
    frame, levels = frame.iloc[rows], [] if effects is None else list(effects[:, rows])
    dates = _periods(frame, given)
    own = (codes for codes in _groupings(factor, frame) if stays_within(factor, frame, codes))
    if (units := max(own, key=np.max, default=None)) is not None:
        return None if dates is None else _require_steps(frame, units, dates)
    is_panel = bool(levels) if dates is None else dates.nunique() <= len(dates) / 2
    if not is_panel:
        time.require_series(frame, dates)
    elif not any(stays_within(factor, frame, codes) for codes in levels):
        raise ValueError(CROSSES)
    return None


def check_lagged_terms(
    factors: list[Expression], whole: pd.DataFrame, rows: Array, effects: Array | None, given: Any
) -> None:
    """The factors were evaluated on some `rows`, whose absorbed levels are `effects`.

    `given` is what the user named as the dates.
    """
    for factor in (factor for factor in factors if factor.reach == "order"):
        try:
            if skips_rows(factor, whole, rows):
                raise ValueError("It reaches across the rows that subset leaves out.")
            _require_in_time(factor, whole.iloc[rows], effects, given)
        except ValueError as error:
            raise ValueError(
                f"The term {factor.name!r} follows the order of the rows. {error} {AS_A_COLUMN}"
            ) from None
