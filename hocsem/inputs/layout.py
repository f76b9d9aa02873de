"""Are the rows a cross-section, a panel or a time series? The default standard errors follow."""

import contextlib
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from hocsem.core.arrays import Array
from hocsem.errors import quoted
from hocsem.inputs.frames import index_levels
from hocsem.inputs.time.dates import find_counts, find_dates, holds_times
from hocsem.storage.codec import record

# With no dates to go by, an effect's levels count as units if they are this many and this short.
FEWEST_UNITS, MOST_PERIODS = 30, 500
PERSISTENT = 0.3  # a correlation between neighbouring rows that no cross-section shows
FIRST_LOOK = 2000  # rows, which are enough to rule out most columns as a panel's unit


@record("layout")
@dataclass(frozen=True)
class Layout:
    """By default a cross-section, whose rows are independent."""

    unit: str = ""  # the name of a panel's unit
    units: Array | None = None  # each row's unit, numbered from 0
    periods: Array | None = None  # each row's place in time, if the rows are one series
    doubt: str = ""  # why it cannot be told how the rows depend on each other

    def suits(self, nobs: int) -> bool:
        """Whether a saved layout has a valid code for each of a sample's rows."""
        given = [codes for codes in (self.units, self.periods) if codes is not None]
        return all(own.shape == (nobs,) and 0 <= own.min() <= own.max() < nobs for own in given)


def _codes(values: pd.Series | pd.Index | Array) -> Array:
    return np.asarray(pd.factorize(values, use_na_sentinel=False)[0])


def _crossed(first: Array, *others: Array) -> Array:
    """A code for each combination that occurs."""
    for codes in others:
        first = _codes(first * (codes.max() + 1) + codes)
    return first


def _share_repeated(units: Array, times: Array) -> float:
    return float(1 - (_crossed(units, times).max() + 1) / len(units))


def _one_row_each(units: Array, times: Array) -> bool:
    """Whether each unit has one row at each time, bar a few duplicates, and not just by chance."""
    nobs = len(units)
    pairs = [float(counts @ (counts - 1)) for counts in map(np.bincount, (units, times))]
    by_chance = pairs[0] * pairs[1] / (2 * nobs**2)  # the duplicates among unrelated labels
    return by_chance >= 10 and _share_repeated(units, times) <= min(0.02, by_chance / 10 / nobs)


def _possible_units(
    parts: list[pd.Series], effects: Mapping[str, Array], times: Array
) -> Iterator[tuple[str, Array]]:
    """The absorbed effects, singly and together, and then the other `parts` of the frame."""
    yield from sorted(effects.items(), key=lambda effect: effect[1].max())
    if len(effects) > 1:
        yield ":".join(effects), _crossed(*effects.values())
    found = []
    for values in parts:
        with contextlib.suppress(TypeError):  # cells that cannot be compared, such as lists
            head = values.iloc[:FIRST_LOOK]
            has_fractions = head.dtype.kind == "f" and (head % 1 > 0).any()
            if not has_fractions and _share_repeated(_codes(head), times[:FIRST_LOOK]) < 0.1:
                found.append((str(values.name or "the index"), _codes(values)))
    yield from sorted(found, key=lambda part: part[1].max())


def _as_panel(
    frame: pd.DataFrame,
    variables: Collection[str],
    dates: pd.Index | None,
    effects: Mapping[str, Array],
) -> Layout | None:
    levels = [] if frame.index.nlevels == 1 and frame.index.is_unique else index_levels(frame)
    parts = [*levels, *(values for name, values in frame.items() if name not in variables)]
    clocks = [_codes(values) for values in parts if holds_times(values)]  # what may be the periods
    if len(levels) > 1 and not any(map(holds_times, levels)) and frame.index.is_unique:
        clocks.append(_codes(levels[-1]))  # as in linearmodels, an index is (unit, time)
        parts = [*levels[:-1], *parts[len(levels) :]]
    others = [values for values in parts if not holds_times(values)]
    if len(named := [own for own in levels if not holds_times(own) and own.name]) > 1:
        together = _crossed(*map(_codes, named))
        others.append(pd.Series(together, name=":".join(str(own.name) for own in named)))

    clocks += [_crossed(*clocks)] if len(clocks) > 1 else []  # such as years with their quarters
    for times in clocks if dates is None else [_codes(dates), *clocks]:
        for name, units in _possible_units(others, effects, times):
            if _one_row_each(units, times):
                return Layout(name, units)
    return None


def _is_persistent(resid: Array, units: Array) -> bool:
    """Whether some residual (d, n) is much like that of the previous row of its unit."""
    ordered = resid[:, np.argsort(units, kind="stable")]
    correlations = (ordered[:, 1:] * ordered[:, :-1]).sum(axis=1) / (ordered**2).sum(axis=1)
    return bool(correlations.max() > max(PERSISTENT, 4 / np.sqrt(len(units))))


def _by_effects(effects: Mapping[str, Array], resid: Array) -> Layout:
    """With no periods to go by, many short levels are units, and a few long ones are regions."""
    name, *others = sorted(effects, key=lambda name: -effects[name].max())
    codes, count = effects[name], effects[name].max() + 1
    if crossing := [other for other in others if _one_row_each(codes, effects[other])]:
        pair = quoted([name, crossing[0]])
        return Layout(doubt=f"The effects {pair} form a panel, but which is its unit is not clear.")
    if count >= FEWEST_UNITS and len(codes) <= MOST_PERIODS * count:
        return Layout(name, codes)
    if count > 1 and _is_persistent(resid, codes):
        return Layout(
            doubt=f"Neighbouring rows in each level of {name!r} are correlated, as in a panel, but "
            "the data have no dates to confirm that."
        )
    return Layout()


def find_layout(
    frame: pd.DataFrame,
    variables: Collection[str],
    effects: Mapping[str, pd.Series],
    resid: Array,
) -> Layout:
    """From the rows in use, with all their columns and the levels of any absorbed `effects`."""
    dates = find_dates(frame, variables)
    if dates is None:  # a column named obs numbers the rows, and says nothing of time
        dates = find_counts(frame, [*variables, "obs", "Obs", "OBS"])
    is_series = dates is not None and dates.is_unique and not dates.hasnans
    units = {name: _codes(own) for name, own in effects.items() if not holds_times(own)}
    frame = frame.assign(**{name: own.array for name, own in effects.items() if name not in frame})

    if not is_series and (panel := _as_panel(frame, variables, dates, units)):
        return panel
    found = _by_effects(units, resid) if units else Layout()
    if dates is not None and is_series and not found.unit:
        return Layout(periods=dates.argsort().argsort())
    return found
