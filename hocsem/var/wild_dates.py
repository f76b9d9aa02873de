"""Dates with huge residuals, such as April 2020. They can blind a test, or bend the responses."""

import math
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from scipy.linalg import eigh

from hocsem.core.arrays import Array
from hocsem.core.statistics import Statistic
from hocsem.diagnostics.influence.extreme_units import distances, largest
from hocsem.estimation import Dependence, Fit, InMemoryStage
from hocsem.estimation.estimators.cholesky import Cholesky
from hocsem.estimation.first_stage.trimmed import bulk
from hocsem.estimation.regressed import Regressed
from hocsem.inputs import limits
from hocsem.var.statistics import responses

FAR_OUT = 5.0  # standard deviations, past the usual length of a period's residuals
DOMINANT = 1 / 3  # of the variance in some direction
HORIZONS = [1, 2, 4, 8, 12]


def outlying(design: Regressed) -> Array:
    """The few periods after the first lags, skipped or not, whose residuals lie furthest out."""
    stage = design.stage.all_rows()
    rest = bulk(stage).within(0)
    lengths = distances(rest.whitener[0], design.all_resid - stage.offset.T - rest.centre[0])
    furthest = largest(lengths, math.isqrt(design.nobs))
    return np.sort(furthest[lengths[furthest] > math.sqrt(stage.size) + FAR_OUT])


def _rows_in_use(design: Regressed, periods: Array) -> Array:
    """The rows of those `periods` that have an equation. There are none if too few would remain."""
    rows = np.flatnonzero(np.isin(np.flatnonzero(design.has_equation), periods))
    has_room = design.stage.df_resid - len(rows) >= limits.spare_rows(len(design.names))
    return rows if has_room else rows[:0]


def dominant_rows(design: Regressed) -> Array:
    """The outlying rows, if together they hold so much variance as to drown the others."""
    stage, rows = design.stage.all_rows(), _rows_in_use(design, outlying(design))
    own = stage.resid[0][:, rows]
    share = eigh(own @ own.T / stage.nobs, stage.cov[0], eigvals_only=True)[-1]
    return rows if share > DOMINANT else rows[:0]


def rows_reached(design: Regressed) -> Array:
    """The outlying rows, and those in which an outlying period is a lag."""
    return _rows_in_use(design, np.add.outer(outlying(design), np.arange(design.lags + 1)))


@dataclass(frozen=True)
class _Propagation(Statistic):
    """The responses (horizon, variable, shock) to a fixed `impact`, which only the lags move."""

    lags: slice
    impact: Array
    uses_coef: ClassVar[bool] = True

    def __call__(self, mixing: Array, cov: Array, coef: Array) -> Array:
        paths = responses(coef[..., self.lags], self.impact, HORIZONS[-1])[..., HORIZONS, :, :]
        flat = paths.reshape(*paths.shape[:-3], -1)
        return np.asarray(flat + np.zeros(cov.shape[:-1])[..., :1])  # with the others' batch axes


def response_moves(fit: Fit, lags: slice, rest: InMemoryStage) -> Array:
    """How far each shock's responses move on the `rest` of the rows, in their standard errors."""
    size, rank = fit.mixing.shape[1:]
    scheme = Cholesky((3,), size, True, tuple(range(size)))
    other, statistic = Fit(rest, scheme, scheme.solve(rest)[0]), _Propagation(lags, fit.mixing[0])
    gaps = other.value(statistic) - fit.value(statistic)
    ratios = np.abs(gaps) / other.influence(statistic).errors(Dependence())
    return np.asarray(np.nan_to_num(ratios).reshape(-1, rank).max(axis=0))
