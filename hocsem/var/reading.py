"""Read what only a VAR has: consecutive periods, skipped dates and a lag length."""

import itertools
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from pandas.api.types import infer_dtype, is_list_like

from hocsem.core.arrays import Array, lagged
from hocsem.errors import watching
from hocsem.estimation import partial_out
from hocsem.estimation.regressed import Regressed, regress
from hocsem.inputs import limits
from hocsem.inputs import options as check
from hocsem.inputs.design import Design, Source, time_powers
from hocsem.inputs.frames import column, is_zero_one, subset_rows
from hocsem.inputs.names import spelled
from hocsem.inputs.time.calendar import Calendar
from hocsem.inputs.time.dates import dates_of, require_series, row_name, show

# The checks that make a model's rows a VAR's sample.

IF_CONSECUTIVE = (
    "If the rows are consecutive periods as they stand, number them with "
    "data.assign(t=range(len(data))) and pass time='t'."
)
LONGEST_LAG = 60  # to look for among the controls


def _hole_name(source: Source, hole: int) -> str:
    """The date of the row at this position of the frame; for a blank row, the date before it."""
    frame = source.frame.iloc[np.union1d(source.rows, hole)]
    at = int(np.searchsorted(source.rows, hole))
    name = row_name(frame, at, source.time)
    before = row_name(source.frame.iloc[source.rows], at - 1, source.time)
    undated = name == show(frame.index[at]) and before != show(frame.index[at - 1])
    return f"the row after {before}" if undated or name in ("NaT", "nan") else name


def _require_no_holes(source: Source) -> list[str]:
    """Incomplete rows may only be trimmed from the ends. Returns a note on those."""
    if not source.missing:
        return []
    incomplete = np.unique(np.concatenate(list(source.missing.values())))
    leading, trailing = incomplete < source.rows[0], incomplete > source.rows[-1]
    if (holes := incomplete[~leading & ~trailing]).size:
        name = next(name for name, rows in source.missing.items() if holes[0] in rows)
        raise ValueError(
            f"{name!r} is missing at {_hole_name(source, holes[0])}, inside the sample "
            f"({holes.size} such rows). Dropping the row would splice time: fill it, or shorten "
            "the sample."
        )
    return [
        f"Rows with missing values were trimmed: {leading.sum()} leading and {trailing.sum()} "
        "trailing."
    ]


def _require_even_steps(rows: Array, times: pd.Index) -> None:
    """Even steps are no splice: every third month, say, is a series in its own right."""
    if (steps := np.diff(rows)).size and steps.min() < steps.max():
        cut = int((steps > 1).argmax())
        raise ValueError(
            f"subset skips the rows between {show(times[cut])} and {show(times[cut + 1])}, "
            "which would splice time."
        )


def _require_exogenous(read: Design) -> None:
    """A variable's own past among the exogenous terms is feedback that the responses would omit."""
    advice = "Responses and forecasts would leave its feedback out; raise lags= instead."
    for factor, left in itertools.product(read.coding.factors, read.left):
        if len(left.columns) == 1 and left.columns[0] in factor.columns:
            raise ValueError(
                f"The exogenous term {factor.name!r} is made from {left.name!r}. {advice}"
            )
    lags = np.arange(1, min(LONGEST_LAG, read.nobs // 2))
    for name, control in zip(read.exog_names, read.columns, strict=True):
        for i, at in np.argwhere(read.series[:, -1 - lags] == control[-1]):
            past, later = read.series[i, : -lags[at]], control[lags[at] :]
            if np.ptp(later) and (past == later).all():
                raise ValueError(
                    f"The exogenous term {name!r} is lag {lags[at]} of {read.names[i]!r}. {advice}"
                )


def _as_mask(skip: Any, frame: pd.DataFrame) -> Any:
    """`skip` as booleans, if it is a column of those or of 0 and 1, or names one; else None."""
    if isinstance(name := spelled(skip, frame.columns), str) and name in frame.columns:
        skip = column(frame, name)
    if isinstance(skip, pd.DataFrame) and skip.shape[1] == 1:
        skip = skip.iloc[:, 0]
    if not is_list_like(skip) or isinstance(skip, range) or not hasattr(skip, "__len__"):
        return None
    values = skip if isinstance(skip, pd.Series) else pd.Series(list(skip))
    if not (is_zero_one(values) or infer_dtype(values, skipna=True) == "boolean"):
        return None
    return values.astype("boolean") if values is skip else values.astype("boolean").array


def skipped_periods(read: Design, skip: Any) -> Array | None:
    """The positions that `skip` names, by date or by a mask over the data's rows."""
    if skip is None or (source := read.source) is None:
        return None
    if (mask := _as_mask(skip, source.frame)) is not None:
        found = np.flatnonzero(np.isin(source.rows, subset_rows(source.frame, mask, "skip")))
    else:
        spans = Calendar(read.times, read.full_index).find(skip, "skip")
        found = np.unique(np.concatenate([np.empty(0, dtype=int), *spans]))
    return found if found.size else None


def as_time_series(read: Design, is_static: bool) -> tuple[Design, list[str]]:
    """The design with its dates, and notes. Anything that would splice time is refused.

    A model that `is_static` has neither lags nor a trend, and so may leave out any rows.
    """
    source, notes = read.source, []
    assert source is not None
    outcomes = [name for factor in read.left for name in factor.columns]
    dated = replace(read, dates=dates_of(read.frame, source.time, outcomes))
    if not is_static:
        notes = _require_no_holes(source)
        _require_even_steps(source.rows, dated.times)
    notes += require_series(read.frame, dated.dates, is_static, IF_CONSECUTIVE)
    _require_exogenous(read)
    return dated, notes


# The lag length of a VAR: checked if given, or chosen by a criterion.


class Room(NamedTuple):
    """How many lags fit in some `rows` of `size` variables, beside the `others` regressors."""

    rows: int
    size: int
    others: int

    @property
    def most(self) -> int:
        return max((self.rows - self.others - limits.spare_rows(self.size)) // (self.size + 1), 0)

    def allowed(self, name: str, value: Any) -> int:
        if check.integer(name, value, 0) > self.most:
            raise ValueError(
                f"Too few rows for {name}={value}: with {self.rows} rows and {self.size} "
                f"variables, the limit is {self.most} lags."
            )
        return int(value)

    def maxlags(self, given: Any) -> int:
        """The longest lag to try."""
        if given is None:
            # Near the limit the residuals vanish and every criterion runs to the longest lag.
            usual = round(12 * (self.rows / 100) ** 0.25)
            given = min(usual, self.most // 2, limits.MAX_CANDIDATE_LAGS)
        return limits.at_most("maxlags", self.allowed("maxlags", given), limits.MAX_CANDIDATE_LAGS)


def choose_lags(read: Design, lags: Any, powers: int, maxlags: Any, skipped: Array | None) -> int:
    length = read.nobs - (0 if skipped is None else len(skipped))
    room = Room(length, len(read.names), powers + len(read.picks))
    if not isinstance(lags, str):
        lags = check.integer("lags", lags, 0)
        if maxlags is not None and lags > check.integer("maxlags", maxlags, 0):
            raise ValueError(f"lags={lags} is more than maxlags={maxlags}.")
        return room.allowed("lags", lags)
    check.choice("lags", lags, ("aic", "bic", "hqic"))
    if not (maxlags := room.maxlags(maxlags)):
        return 0
    with watching(mute=True):  # the final design repeats the warnings
        design = regress(read.with_lags(powers, maxlags, skipped)).require_independent()
    return int(criteria(design, maxlags)[lags].idxmin())


# The information criteria of a VAR at each lag length, as statsmodels defines them.


def criteria(design: Regressed, maxlags: int) -> pd.DataFrame:
    """Every length is fitted to the same periods. Each skipped one counts as having a dummy."""
    size, length = design.series.shape
    # Exogenous terms and skipped dates are known only after the model's own first lags.
    has_more = bool(design.picks) or design.skipped is not None
    start = max(maxlags, design.lags if has_more else 0)
    nobs = length - start
    fixed, used = time_powers(design.n_deterministic, start, nobs), np.ones(nobs, dtype=bool)
    if has_more:
        fixed = np.vstack([fixed, design.all_exog[design.lag_rows.stop :, -nobs:]])
        used = design.has_equation[-nobs:]

    lags = lagged(design.series[:, start - maxlags :], maxlags)
    stage = partial_out(np.vstack([lags, design.series[:, start:]])[:, used], fixed[:, used])[0]
    # Below the first p lags' rows, the factor's last columns hold the residuals on those lags.
    factor = np.asarray(np.linalg.qr(stage.raw_resid()[0].T, mode="r"))[:, -size:]

    others = stage.n_controls + (~used).sum()
    lengths = np.arange(0 if others else 1, maxlags + 1)
    if not lengths.size:
        raise ValueError("With trend='n' there is no model without lags: maxlags must be positive.")
    residuals = (factor[p * size :] for p in lengths)
    log_det = np.array([np.linalg.slogdet(own.T @ own / nobs)[1] for own in residuals])
    regressors = lengths * size + others
    penalty = size * regressors / nobs
    table = {
        "aic": log_det + 2 * penalty,
        "bic": log_det + np.log(nobs) * penalty,
        "fpe": np.exp(log_det) * ((nobs + regressors) / (nobs - regressors)) ** size,
        "hqic": log_det + 2 * np.log(np.log(nobs)) * penalty,
    }
    return pd.DataFrame(table, pd.RangeIndex(lengths[0], maxlags + 1, name="lags"))
