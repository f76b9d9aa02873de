"""Forecasts, and their bootstrap intervals."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from hocsem.core.arrays import Array, inverse, transpose
from hocsem.estimation import InMemoryStage
from hocsem.estimation.estimators.laws import Garch, relative_sizes
from hocsem.estimation.prediction import new_frame, shared_counts, with_date_fields
from hocsem.estimation.regressed import Regressed
from hocsem.inference.bootstrap import quantiles
from hocsem.inference.covariance import CovOptions
from hocsem.inference.runner import draws_per_chunk, run_chunks
from hocsem.inference.schemes import standardised
from hocsem.inputs import limits
from hocsem.inputs.design import time_powers
from hocsem.inputs.formula.expressions import Expression
from hocsem.inputs.time.calendar import Calendar, are_counts, unique_positions
from hocsem.inputs.time.dates import continuation, find_dates, require_series, show
from hocsem.results.model import Date
from hocsem.results.plots import Axes, Canvas, Figure
from hocsem.storage.archive import Saveable
from hocsem.tables import long_table
from hocsem.var import dynamics, plots
from hocsem.var.fitted import FittedVAR
from hocsem.var.resampling import leverage_shrinkage
from hocsem.var.unusual_periods import has_clustered_volatility

# Draw the residuals of the periods after the sample, for forecast intervals.

Ahead = Callable[[np.random.Generator, int, int], Array]
"""From a count of draws and of steps to residuals (B, steps, d)."""


def _at_random(values: Array, rng: np.random.Generator, count: int, steps: int) -> Array:
    return values[rng.integers(len(values), size=(count, steps))]


def _by_garch(
    garch: Garch, shocks: Array, impact: Array, rng: np.random.Generator, count: int, steps: int
) -> Array:
    """Start from the scales that the last shocks imply, and let each new shock move them on."""
    sizes = relative_sizes(shocks)
    path = garch.scales(sizes)
    draws, scales = standardised(shocks, path[:, :-1])
    units, surprises = scales[:, 0] / path[:, 0], sizes / path[:, :-1]
    surprises /= surprises.mean(axis=1, keepdims=True)

    rows = rng.integers(shocks.shape[1], size=(count, steps))
    future, scale = draws.T[rows] * units, path[:, -1]
    for step in range(steps):
        future[:, step] *= scale
        scale = garch.next_scales(scale, scale * surprises.T[rows[:, step]])
    return np.asarray(future @ impact.T)


def _by_regime(
    regimes: Array,
    split: tuple[Array, Array],
    impact: Array,
    rng: np.random.Generator,
    count: int,
    steps: int,
) -> Array:
    """Start from the last regime, and leave it as often as the sample did. A break is for good."""
    draws, scales = split
    order = np.argsort(regimes[:-1], kind="stable")
    lengths = np.bincount(regimes[:-1])
    starts = lengths.cumsum() - lengths

    future, period = _at_random(draws.T, rng, count, steps), np.full(count, len(regimes) - 1)
    for step in range(steps):
        now = regimes[period]
        period = 1 + order[starts[now] + rng.integers(lengths[now])]  # follows one in that regime
        future[:, step] *= scales.T[period]
    return np.asarray(future @ impact.T)


def future_residuals(fitted: FittedVAR) -> Ahead:
    """The shocks of one period stay together, so any volatility that they share is kept too.

    If the volatility clusters and the fit has no model of it, each residual gets its own GARCH.
    """
    fit, estimator = fitted.fit, fitted.estimator
    resid = fit.sample.resid[0] * np.sqrt(fitted.inflation)
    if (scales := estimator.scales_in(fit.stage)) is None:
        if not has_clustered_volatility(fitted.design):
            return partial(_at_random, resid.T)
        return partial(_by_garch, Garch.best_for(relative_sizes(resid)), resid, np.eye(len(resid)))
    impact = fit.mixing[0]
    shocks = inverse(impact) @ resid
    if estimator.recursion is not None:
        return partial(_by_garch, estimator.recursion, shocks, impact)
    regimes = np.asarray(estimator.regimes_in(fit.stage))
    return partial(_by_regime, regimes, standardised(shocks, scales), impact)


# The intervals.


def _coefficients(stage: InMemoryStage, rng: np.random.Generator, count: int) -> Array:
    """Estimates (B, d, k) from the sample's own regressors, and its residuals with random signs.

    A forecast starts from the actual data, so what counts is how well the coefficients fit those.
    A rebuilt series of a VAR in levels wanders far from them, and its estimates would not.
    """
    errors = stage.resid / leverage_shrinkage(stage)
    return stage.with_errors(errors * rng.choice([-1.0, 1.0], (count, 1, stage.nobs))).coef


def _futures(
    stage: InMemoryStage,
    lag_rows: slice,
    ahead: Ahead,
    recent: Array,
    fixed: Array,
    rng: np.random.Generator,
    draws: range,
) -> Array:
    """Paths (B, steps, d) on from the `recent` data, each under a draw's own coefficients."""
    coef = _coefficients(stage, rng, len(draws))
    drift = transpose(np.delete(coef, lag_rows, axis=-1) @ fixed)
    impulses = drift + ahead(rng, len(draws), fixed.shape[1])
    return dynamics.propagate(coef[..., lag_rows], impulses[..., None], recent.T)[..., 0]


def forecast_ends(fitted: FittedVAR, fixed: Array, alpha: float, draws: CovOptions) -> Array:
    """The lower and upper ends (2, steps, d), given the regressors other than the lags."""
    design, stage, reps = fitted.design, fitted.fit.sample, draws.reps
    limits.check_draws(reps, len(design.names) * fixed.shape[1], "Ask for fewer draws or steps.")
    task = partial(_futures, stage, design.lag_rows, future_residuals(fitted), design.recent, fixed)
    chunk = draws_per_chunk(stage.resid.size + stage.coef.size)
    chunks = run_chunks(task, reps, chunk, draws.seed, draws.n_jobs, draws.progress, "forecasts")
    return quantiles(np.concatenate(chunks), [alpha / 2, 1 - alpha / 2])


def likely_dates(dates: pd.DatetimeIndex, steps: int) -> pd.DatetimeIndex:
    """Roughly the next `steps` of irregular dates: weekdays for trading days, else even steps."""
    recent = dates[-60:]
    lengths = recent[1:] - recent[:-1]
    daily = pd.Timedelta(hours=20) < lengths.median() < pd.Timedelta(hours=28)
    if daily and (recent.day_of_week < 5).all():
        return pd.date_range(dates[-1], periods=steps + 1, freq="B")[1:]
    return pd.DatetimeIndex(dates[-1] + pd.to_timedelta(np.arange(1, steps + 1) * lengths.mean()))


@dataclass(frozen=True, repr=False, eq=False)
class ForecastInterval(Saveable, tag="forecast_interval"):
    """Forecasts with their intervals, as `HOCVARResults.forecast_interval` returns them.

    It unpacks to three DataFrames: ``forecast, lower, upper = res.forecast_interval(8)``.

    Attributes
    ----------
    forecast : DataFrame
        The point forecast.
    lower : DataFrame
        The intervals' lower ends.
    upper : DataFrame
        The intervals' upper ends.

    See Also
    --------
    HOCVARResults.forecast : The point forecast alone.
    """

    _frames: tuple[pd.DataFrame, ...]
    _past: pd.DataFrame
    _alpha: float

    def __getitem__(self, place: int) -> pd.DataFrame:
        return self._frames[place].copy()

    def __iter__(self) -> Iterator[pd.DataFrame]:
        return (frame.copy() for frame in self._frames)

    def __len__(self) -> int:
        return len(self._frames)

    @property
    def forecast(self) -> pd.DataFrame:
        """The point forecast."""
        return self[0]

    @property
    def lower(self) -> pd.DataFrame:
        """The intervals' lower ends."""
        return self[1]

    @property
    def upper(self) -> pd.DataFrame:
        """The intervals' upper ends."""
        return self[2]

    def tidy(self) -> pd.DataFrame:
        """List the forecasts, with one row for each period and variable.

        Returns
        -------
        DataFrame
            The columns ``time``, ``variable``, ``forecast``, ``lower`` and ``upper``.

        See Also
        --------
        plot : The same as a figure.
        """
        forecast, lower, upper = (frame.to_numpy() for frame in self._frames)
        axes = {"time": self[0].index, "variable": self[0].columns}
        return long_table(axes, {"forecast": forecast, "lower": lower, "upper": upper})

    @property
    def _title(self) -> str:
        return f"Forecasts with {100 * (1 - self._alpha):g}% bootstrap intervals"

    def plot(
        self,
        *,
        start: Date | None = None,
        end: Date | None = None,
        ax: Axes = None,
        fig: "Figure | None" = None,
    ) -> Figure:
        """Plot each variable's recent data, its forecast and the intervals.

        Where the data's dates are irregular, as trading days are, the forecast's are approximate.

        Parameters
        ----------
        start, end : date, optional
            The first and last dates to show, such as ``"1980"`` or ``"1980Q2"``.
        ax : matplotlib Axes or array of them, optional
            Axes to draw on, one for each panel.
        fig : matplotlib Figure, optional
            A figure to draw on. By default a new one is made.

        Returns
        -------
        matplotlib.figure.Figure
            The figure.

        See Also
        --------
        tidy : The numbers behind it.
        """
        past, future, title = self._past, self[0].index, self._title
        if isinstance(past.index, pd.DatetimeIndex) and not isinstance(future, pd.DatetimeIndex):
            future, title = likely_dates(past.index, len(future)), f"{title}, at approximate dates"
        times = past.index.append(future)
        shown = Calendar(times).window(start, end)
        if start is None:
            shown = shown[shown >= min(len(past), shown[-1]) - max(3 * len(future), 24)]
        # The forecast and its ends start from the last data.
        lines = [past, *(pd.concat([past[-1:], frame]) for frame in self._frames)]
        starts = [0, *[len(past) - 1] * len(self._frames)]
        placed = [
            line.set_axis(first + np.arange(len(line))).reindex(shown)
            for line, first in zip(lines, starts, strict=True)
        ]
        return plots.fan(times[shown], placed, title, Canvas(ax, fig))

    def __repr__(self) -> str:
        rows = self.tidy().to_string(index=False, max_rows=30, float_format="{:.4g}".format)
        return f"{self._title}\n{rows}"


def _rows_ahead(times: pd.Index, labels: pd.Index, steps: int) -> Array | None:
    """Where the periods after the sample's `times` stand among `labels`, if they all do."""
    if (future := continuation(times, steps)) is None or labels.nlevels > 1:
        return None
    if isinstance(labels, pd.PeriodIndex) and isinstance(future, pd.DatetimeIndex):
        rows = Calendar(labels).positions(future)
    else:
        ahead = Calendar(times.append(future)).positions(labels) - len(times)
        rows = unique_positions(pd.Index(ahead), np.arange(steps))
    return rows if (rows >= 0).all() else None


def _for_dates(design: Regressed, frame: pd.DataFrame, steps: int) -> pd.DataFrame:
    """The rows of `frame` for the periods ahead: by date where it has them, else in order."""
    dates, counted = find_dates(frame), are_counts(design.dates)
    shared = shared_counts(design, frame) if dates is None or counted else None
    times, labels = shared or (design.times, frame.index if dates is None else dates)
    if (rows := _rows_ahead(times, labels, steps)) is not None:
        by_label = _rows_ahead(design.full_index, labels, steps) if counted and not shared else None
        if by_label is not None and (by_label != rows).any():
            raise ValueError(
                f"The index of exog could hold values of {times.name!r}, or the data's row labels. "
                f"Give exog the column {times.name!r}."
            )
        return frame.iloc[rows]
    if len(frame) != steps:
        raise ValueError(
            f"exog must have {steps} rows, one for each step, or rows for those dates."
        )
    if dates is not None:
        require_series(frame, dates)
    future = continuation(times, steps)
    # Where the periods ahead have no known dates, those of exog must at least not be the sample's.
    is_known = future is not None and not (isinstance(future, pd.RangeIndex) and not future.name)
    if (shared or dates is not None) and (is_known or Calendar(times).positions(labels).max() >= 0):
        raise ValueError(
            f"exog starts at {show(labels[0])}, but the forecast is for the {steps} periods after "
            f"{show(times[-1])}. Give it those dates. To use its rows whatever their dates, drop "
            "the dates, as with exog.reset_index(drop=True)."
        )
    return frame


def _up_to_the_end(factor: Expression, labels: pd.Index) -> Expression:
    """A lag continues from the sample's last row, and not from rows that were trimmed after it."""
    history = factor.history
    if history is None or factor.reach != "order":
        return factor
    ends = np.flatnonzero(history.index.isin(labels[-1:]))
    return replace(factor, history=history.iloc[: ends[-1] + 1]) if ends.size else factor


def future_regressors(
    design: Regressed, steps: int, exog: Any, namespace: Mapping[str, Any]
) -> tuple[pd.Index, Array]:
    """The index of a forecast, and its regressors other than the lags."""
    if bool(design.picks) != (exog is not None):
        need = f"needs {steps} future rows of its" if design.picks else "has no"
        raise ValueError(f"This model {need} exogenous terms (exog=).")
    future, own = continuation(design.times, steps), np.empty((0, steps))
    if design.picks:
        factors = [_up_to_the_end(factor, design.full_index) for factor in design.coding.factors]
        frame = _for_dates(design, with_date_fields(design, new_frame(exog, factors)), steps)
        coding = replace(design.coding, factors=factors)
        own = coding.build(frame, namespace, follows=True)[design.picks]
        for i, step in np.argwhere(np.isnan(own))[:1]:
            name = design.coding.names[design.picks[i]]
            date = "" if future is None or design.dates is None else f" ({show(future[step])})"
            raise ValueError(
                f"exog must have {steps} complete rows, but {name!r} is missing in step "
                f"{step + 1}{date}."
            )
    time = time_powers(design.n_deterministic, design.series.shape[1], steps)
    index = pd.RangeIndex(1, steps + 1, name="step") if future is None else future
    return index, np.concatenate([time, own])
