"""Warn where a term that follows the order of the rows, as a lag does, does not follow time."""

import itertools
from collections.abc import Iterator

import numpy as np
import pandas as pd

from hocsem.core.arrays import Array
from hocsem.errors import warn
from hocsem.inputs import ids
from hocsem.inputs.formula.expressions import Expression
from hocsem.inputs.formula.reach import crosses_units, skips_rows, stays_within
from hocsem.inputs.panel import Absorbed
from hocsem.inputs.time.calendar import find_dates, panel_dates
from hocsem.inputs.time.dates import gaps, show
from hocsem.inputs.time.order import faults

_CROSSES = (
    "It takes values from one unit of a panel into the next; write it as x.groupby(unit).shift(1)."
)


def _groupings(factor: Expression, frame: pd.DataFrame) -> Iterator[Array]:
    """The codes of each way in which the factor might group the rows."""
    keys = [frame[name] for name in factor.columns]
    if frame.index.nlevels > 1 or frame.index.has_duplicates:
        keys += [pd.Series(frame.index.get_level_values(i)) for i in range(frame.index.nlevels)]
    for count in (1, 2):
        for chosen in itertools.combinations(keys, count):
            codes, levels = ids.read(chosen, factor.name)
            if 1 < len(levels) < len(frame):
                yield codes


def _own_units(factor: Expression, frame: pd.DataFrame) -> Array | None:
    """The finest groups of rows that it does not reach out of; None if it is not grouped."""
    fitting = (codes for codes in _groupings(factor, frame) if stays_within(factor, frame, codes))
    return max(fitting, key=np.max, default=None)


def _within_units(frame: pd.DataFrame, units: Array, dates: pd.Index) -> str:
    """What is wrong with the steps from each row of a unit to its next."""
    ranks, distinct = pd.factorize(dates, sort=True)
    order = np.argsort(units, kind="stable")
    order = order[(units[order] >= 0) & (ranks[order] >= 0)]
    follows = units[order[1:]] == units[order[:-1]]
    before, after = order[:-1][follows], order[1:][follows]
    steps, absent = ranks[after] - ranks[before], np.append(gaps(distinct), False)
    for wrong, problem in (
        (steps < 0, "the dates descend {}. Sort the rows by unit and date."),
        (steps == 0, "a date is repeated {}. Group by the unit whose rows are one series."),
        (
            (steps > 1) | absent[ranks[before]],
            "there is a gap {}, which it skips over. Add the missing rows, filled with NaN.",
        ),
    ):
        if wrong.any():
            last, row = before[wrong][0], after[wrong][0]
            where = (
                f"from {show(dates[last])} to {show(dates[row])} (row "
                f"{frame.index[[row]].tolist()[0]})"
            )
            return "Within a unit, " + problem.format(f"{where}, {wrong.sum()} in all")
    return ""


def _problem(factor: Expression, frame: pd.DataFrame, absorbed: Absorbed | None) -> str:
    if (units := _own_units(factor, frame)) is not None:
        dates = panel_dates(frame, units)
        return "" if dates is None else _within_units(frame, units, dates)
    dates = find_dates(frame)
    found = next(faults(frame, dates), None)
    if found and found.kind in ("order", "gap") and dates is not None:
        return found.message
    # Unless the dates show one series, absorbed levels are units of a panel.
    if found and absorbed and not any(stays_within(factor, frame, c) for c in absorbed.codes):
        return _CROSSES
    if found and found.kind in ("panel", "repeat") and (found.certain or dates is None):
        times = found.times if found.times is not None else dates
        if crosses_units(factor, frame, pd.factorize(times, sort=True)[0]):
            return _CROSSES
    return ""


def check_lagged_terms(
    factors: list[Expression], whole: pd.DataFrame, rows: Array, absorbed: Absorbed | None
) -> None:
    """The factors were evaluated on some `rows` of the frame, which `absorbed` describes too."""
    for factor in (factor for factor in factors if factor.reach == "order"):
        if skips_rows(factor, whole, rows):
            problem = "It reaches across the rows that subset leaves out; make it a column first."
        else:
            problem = _problem(factor, whole.iloc[rows], absorbed)
        if problem:
            warn(f"The term {factor.name!r} follows the order of the rows. {problem}")
