"""Forecast intervals by the bootstrap of Pascual, Romo and Ruiz (2004)."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from hocsem.core.arrays import Array, transpose
from hocsem.inference.bootstrap import quantiles
from hocsem.inference.runner import run_chunks
from hocsem.inputs import limits
from hocsem.report.canvas import Canvas
from hocsem.storage.archive import Saveable
from hocsem.var import dynamics
from hocsem.var import plots as var_plots
from hocsem.var.fitted import FittedVAR
from hocsem.var.resampling import Recursive
from hocsem.var.responses.paths import long_table


def _futures(
    scheme: Recursive, recent: Array, fixed: Array, rng: np.random.Generator, draws: range
) -> Array:
    """Paths (B, steps, d) on from the `recent` data, each under a draw's own coefficients."""
    lag_coef, others = scheme.coefficients(scheme.shocks[scheme.rows(rng, len(draws))])
    shocks = scheme.shocks[rng.integers(len(scheme.shocks), size=(len(draws), fixed.shape[1]))]
    impulses = shocks + transpose(others @ fixed)
    return dynamics.propagate(lag_coef, impulses[..., None], recent.T)[..., 0]


def forecast_ends(fitted: FittedVAR, fixed: Array, alpha: float, reps: int, seed: int) -> Array:
    """The lower and upper ends (2, steps, d), given the regressors other than the lags."""
    design = fitted.design
    limits.check_draws(reps, len(design.names) * fixed.shape[1], "Ask for fewer draws or steps.")
    scheme = Recursive(design, fitted.lag_coef, None)
    task = partial(_futures, scheme, design.recent, fixed)
    chunks = run_chunks(
        task,
        reps,
        scheme.chunk,
        seed,
        n_jobs=fitted.options.n_jobs,
        progress=fitted.options.progress,
    )
    return quantiles(np.concatenate(chunks), [alpha / 2, 1 - alpha / 2])


@dataclass(frozen=True, repr=False, eq=False)
class ForecastInterval(Saveable, tag="forecast_interval"):
    """What ``forecast_interval`` returns. It unpacks to forecast, lower and upper."""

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
        """One row for each time and variable."""
        columns = zip(
            ("forecast", "lower", "upper"), (f.to_numpy() for f in self._frames), strict=True
        )
        return long_table({"time": self[0].index, "variable": self[0].columns}, dict(columns))

    @property
    def _title(self) -> str:
        return f"Forecasts with {100 * (1 - self._alpha):g}% bootstrap intervals"

    def plot(self, *, ax: Any = None, fig: Any = None) -> Any:
        """Plot each variable's recent data and its intervals. Returns the figure."""
        return var_plots.fan(self._past, self._frames, self._title, Canvas(ax, fig))

    def __repr__(self) -> str:
        rows = self.tidy().to_string(index=False, max_rows=30, float_format="{:.4g}".format)
        return f"{self._title}\n{rows}"
