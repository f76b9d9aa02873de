"""Predict some equations on new data."""

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from hocsem.core.arrays import Array, lagged
from hocsem.errors import quoted, warn, watching
from hocsem.estimation.regressed import Regressed
from hocsem.inputs.design import Design, time_powers
from hocsem.inputs.formula.coding import Coding
from hocsem.inputs.formula.expressions import Expression
from hocsem.inputs.formula.probes import spans_rows
from hocsem.inputs.frames import as_frame, as_index, column_or_level, is_dask
from hocsem.inputs.partitioned.partitions import Partitions, specimen
from hocsem.inputs.partitioned.passes import not_row_wise
from hocsem.inputs.time.calendar import Calendar, are_counts
from hocsem.inputs.time.dates import continuation, find_dates, gaps, require_series, show

# Read the new rows of a prediction or a forecast, and place them in time.

MOST_PERIODS_AHEAD = 2000  # how far past the sample new rows can be placed in time
_OF_THE_INDEX = re.compile(r"\w+\.index\.(\w+)(\(\))?")


def new_frame(new: Any, factors: list[Expression]) -> pd.DataFrame:
    """New data as a frame. An array's columns are those that `factors` read, in order."""
    needed = list(dict.fromkeys(name for factor in factors for name in factor.columns))
    if isinstance(new, pd.Series) and needed and new.index.isin(needed).any():
        new = pd.DataFrame([new.to_dict()], [0 if new.name is None else new.name])
    frame = as_frame(new, "The new data", "x")
    if isinstance(new, np.ndarray | list) and needed:
        frame = frame.T.reset_index(drop=True) if np.ndim(new) == 1 and len(needed) > 1 else frame
        if frame.shape[1] != len(needed):
            raise ValueError(f"The new data need {len(needed)} columns: {quoted(needed)}.")
        frame.columns = needed
    return frame


def _date_field(index: pd.Index, name: str) -> Any:
    """The months of an index of dates, if `name` is ``data.index.month``; likewise other parts."""
    found = _OF_THE_INDEX.fullmatch(name)
    if not found or not isinstance(index, pd.DatetimeIndex | pd.PeriodIndex):
        return None
    values: Any = getattr(index, found[1], None)
    values = values() if found[2] and found[1].endswith("_name") and values else values
    return np.asarray(values) if np.shape(values) == (len(index),) else None


def with_date_fields(design: Design, frame: pd.DataFrame) -> pd.DataFrame:
    """The new rows, with the parts of their dates that the formula took from the data's index."""
    own, new = (getattr(i, "tz", i.dtype) for i in (design.full_index, frame.index))
    fitted = design.source.frame if design.source else None
    fields = {}
    for name in (name for factor in design.coding.factors for name in factor.columns):
        if name in frame.columns or str(own) != str(new):
            continue
        values = _date_field(frame.index, name)
        # The formula may have taken it from the index of another frame, with other dates.
        if values is not None and (
            fitted is None or np.array_equal(_date_field(fitted.index, name), fitted[name])
        ):
            fields[name] = values
    return frame.assign(**fields)


def shared_counts(design: Design, frame: pd.DataFrame) -> tuple[pd.Index, pd.Index] | None:
    """The numbers of the sample's periods and of the new rows, if one column counts both."""
    name = design.times.name if are_counts(design.dates) else None
    given = frame.index
    if name is not None and name in (*frame.columns, *frame.index.names):
        given = as_index(column_or_level(frame, str(name), "column")).rename(name)
    return None if (keys := design.keys_for(given)) is None else (keys, given)


def periods_of(design: Design, frame: pd.DataFrame, dates: pd.Index | None) -> Array:
    """Each new row's period, counted from the sample's first; -1 where that cannot be told."""
    known, labels = design.full_index, frame.index
    if dates is not None and design.dates is not None:
        known, labels = design.dates, dates
    if dates is None or are_counts(design.dates):
        known, labels = shared_counts(design, frame) or (known, labels)
    future = continuation(known, MOST_PERIODS_AHEAD)
    if known.nlevels != labels.nlevels:
        return np.full(len(frame), -1)
    places = Calendar(known if future is None else known.append(future)).positions(labels)
    # Several rows in one period are of another frequency.
    crowded = pd.Index(places).duplicated(keep=False) & ~labels.duplicated(keep=False)
    return np.where(crowded, -1, places)


def breaks(frame: pd.DataFrame, dates: pd.Index | None, periods: Array) -> Array:
    """The new rows after which a period is left out. Rows out of order are refused."""
    is_placed = (periods[1:] >= 0) & (periods[:-1] >= 0)
    require_series(frame, dates, allow_gaps=dates is not None or bool(is_placed.all()))
    by_dates = dates is not None and len(dates) > 2 and gaps(dates)
    return np.flatnonzero(np.where(is_placed, np.diff(periods) != 1, by_dates))


@dataclass(frozen=True)
class Equations:
    """What to predict: m `names`, each from the variables (m, d) and the controls (m, k).

    `errors` (m, d) are the combinations of the variables that any absorbed effects are fitted to.
    """

    names: list[str]
    on_variables: Array
    on_controls: Array
    errors: Array
    effects: Array | None = None  # see `level_effects`

    @classmethod
    def reduced_form(cls, design: Regressed) -> "Equations":
        eye = np.eye(len(design.names))
        return cls(list(design.names), 0 * eye, design.stage.coef[0], eye)

    def controls(self, design: Regressed) -> tuple[Coding, list[int], Array]:
        """A coding of the formula's controls that are used, its columns, and their coefficients."""
        coef = self.on_controls[:, design.lag_rows.stop :]
        if not self.on_variables.any():
            return design.coding, design.picks, coef
        used = np.flatnonzero(coef.any(axis=0))
        coding, picks = design.coding.narrowed([design.picks[j] for j in used])
        return coding, picks, coef[:, used]


def level_effects(design: Regressed, equations: Equations) -> Array:
    """The absorbed effects of some equations, as `Effects.by_level` gives them."""
    effects = design.stage.all_rows("Predicting with absorbed effects").controls.effects
    assert effects is not None
    return effects.by_level(equations.errors @ design.endog - equations.on_controls @ design.exog)


def variables_coding(design: Regressed, chosen: Iterable[int]) -> Coding:
    """How to build some left-hand variables from a frame."""
    left = [design.left[i] for i in chosen]
    plain: list[list[tuple[int, Array | None]]] = [[(i, None)] for i in range(len(left))]
    terms: list[tuple[int, ...]] = [(i,) for i in range(len(left))]
    return Coding(left, [None] * len(left), plain, [factor.name for factor in left], terms)


def predict(design: Regressed, new: Any, namespace: Mapping[str, Any], equations: Equations) -> Any:
    return (_lazy_prediction if is_dask(new) else _prediction)(design, new, namespace, equations)


def _prediction(
    design: Regressed, new: Any, namespace: Mapping[str, Any], equations: Equations
) -> pd.DataFrame:
    """The fitted values of new data; NaN where the rows before it are not given."""
    right = np.flatnonzero(equations.on_variables.any(axis=0))
    left = variables_coding(design, range(len(design.names)) if design.lags else right)
    coding, picks, on_own = equations.controls(design)
    lags = design.lags
    trending = design.n_deterministic > 1
    frame = with_date_fields(design, new_frame(new, left.factors + coding.factors))
    periods, jumps = np.full(len(frame), -1), np.empty(0, dtype=int)
    if lags or trending:
        dates = find_dates(frame, design.names, strict=True)
        periods = periods_of(design, frame, dates) if isinstance(new, pd.DataFrame) else periods
    if lags:
        jumps = breaks(frame, dates, periods)
    starts = set((periods - np.arange(len(frame)))[periods >= 0].tolist())
    if trending and len(starts) != 1:
        raise ValueError(
            "With a trend, the new rows must be a DataFrame of consecutive rows indexed like the "
            "fitted data, so that they can be placed in time."
        )
    series = left.build(frame, namespace)
    past = lagged(np.pad(series, [(0, 0), (lags, 0)], constant_values=np.nan), lags)
    for jump in jumps:
        past[:, jump + 1 : jump + 1 + lags] = np.nan
    time = time_powers(design.n_deterministic, starts.pop() if trending else 0, len(frame))
    fitted = equations.on_controls[:, : design.lag_rows.stop] @ np.concatenate([time, past])
    fitted += on_own @ coding.build(frame, namespace)[picks]
    fitted += equations.on_variables[:, right] @ (series[right] if lags else series)
    if design.absorbed and equations.effects is not None:
        codes, missing = design.absorbed.locate(frame, namespace)
        starts_at = np.cumsum([0, *map(len, design.absorbed.levels[:-1])])
        sums = equations.effects[:, codes + starts_at[:, None]].sum(axis=1)
        fitted += sums[:-1]
        if (unlinked := (np.abs(sums[-1]) > 1e-5) & ~missing).any():
            warn(
                f"{unlinked.sum()} new rows, such as {show(frame.index[unlinked][0])}, combine "
                f"levels of {quoted(design.absorbed.names)} that no rows of the sample connect. "
                "The sum of their effects is not estimated, so their predictions are NaN."
            )
        fitted[:, missing | unlinked] = np.nan
    return pd.DataFrame(fitted.T, frame.index, equations.names)


def _lazy_prediction(
    design: Regressed, new: Any, namespace: Mapping[str, Any], equations: Equations
) -> Any:
    """The fitted values of a Dask frame, as a Dask frame."""
    if design.lags or design.n_deterministic > 1 or design.absorbed:
        raise ValueError("With lags, a trend or absorbed effects, predict needs a pandas frame.")
    right = np.flatnonzero(equations.on_variables.any(axis=0))
    coding, picks, on_own = equations.controls(design)
    left, coding = (
        replace(own, factors=[factor.restored(namespace) for factor in own.factors])
        for own in (variables_coding(design, right), coding)
    )
    factors = left.factors + coding.factors
    for factor in (factor for factor in factors if factor.reach != "row" or spans_rows(factor)):
        raise not_row_wise(factor)
    needed = [name for factor in factors for name in factor.columns]
    for name in needed:
        column_or_level(specimen(new), name, "column")
    intercept = equations.on_controls[:, : design.n_deterministic].sum(axis=1, keepdims=True)

    def fitted(frame: pd.DataFrame) -> pd.DataFrame:
        values = intercept + on_own @ coding.build(frame, {})[picks]
        values += equations.on_variables[:, right] @ left.build(frame, {})
        return pd.DataFrame(values.T, frame.index, equations.names)

    return Partitions(new, needed, len(coding.names)).lazy(fitted, equations.names)


def changed_variables(design: Regressed, new: Any, namespace: Mapping[str, Any]) -> list[str]:
    """The left-hand variables that new data seem to set, as if they were inputs of the prediction.

    New observations bring new values of them all. A scenario changes some, and leaves the outcome
    out, or as it was.
    """
    if design.lags or is_dask(new) or isinstance(new, np.ndarray | list):
        return []
    frame = new_frame(new, design.left + design.coding.factors)
    given = [i for i, left in enumerate(design.left) if set(left.columns) <= set(frame.columns)]
    try:
        with watching(mute=True), np.errstate(all="ignore"):
            values = variables_coding(design, given).build(frame, namespace)
    except (ValueError, TypeError):  # the reduced form has no need of them
        return []
    places = np.full(len(frame), -1)
    if design.index.is_unique and design.index.nlevels == frame.index.nlevels:
        places = design.index.get_indexer(frame.index)
    known = places >= 0
    sample = design.endog[given][:, places[known]]
    as_it_was = np.isclose(values[:, known], sample, rtol=1e-6).all(axis=1) & known.any()
    constant = (values == values[:, :1]).all(axis=1)
    if len(given) < len(design.left) or as_it_was.any():
        changed = ~as_it_was & ~np.isnan(values).all(axis=1)
    else:
        changed = ~constant & constant.any()
    return [design.names[i] for i in np.compress(changed, given)]
