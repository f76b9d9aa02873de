"""Where the search for a system with imposed zeros begins. Each start obeys the slopes' zeros."""

from collections.abc import Iterator

import numpy as np
from scipy.optimize import linear_sum_assignment

from hocsem.core.arrays import Array, inverse
from hocsem.core.statistics import sd_impact
from hocsem.estimation.estimators.refined import Refined
from hocsem.estimation.first_stage.in_memory import FirstStage


def _explained(stage: FirstStage, excluded: Array) -> Array:
    """The covariance (d, d) of what some controls add to the variables' fitted values."""
    coef, precision = stage.coef[0][:, excluded], stage.controls.precision[0]
    return (
        coef @ inverse(precision[np.ix_(excluded, excluded)]) @ coef.T
        if coef.size
        else np.zeros(())
    )


def regressions(stage: FirstStage, zeros: Array) -> Array:
    """Rows of Lambda by 2SLS, and by OLS in the directions that an equation's instruments miss."""
    size, rows = stage.size, np.zeros((stage.size, stage.size))
    for i, own in enumerate(zeros):
        free, metric = ~own[:size], stage.cov[0] + stage.nobs * _explained(stage, own[size:])
        rows[i, free] = inverse(metric[np.ix_(free, free)])[free[:i].sum()]
    return rows


def from_cumulants(stage: FirstStage, orders: tuple[int, ...], zeros: Array) -> Iterator[Array]:
    """Unrestricted solutions, with each equation given the shock that best obeys its zeros."""
    size, spread = stage.size, np.sqrt(np.diag(stage.cov[0]))
    for uncorrelated in (False, True):
        mixing, found = Refined(orders, size, uncorrelated).solve(stage)
        if not found[0]:
            continue
        rows = inverse(sd_impact(mixing, stage.cov))[0]
        slopes = rows * spread
        cost = zeros[:, :size] @ slopes.T**2 - np.log(np.abs(slopes.T) + 1e-12) / stage.nobs
        for i in np.flatnonzero(zeros[:, size:].any(axis=1)):
            cost[i] += (rows @ _explained(stage, zeros[i, size:]) * rows).sum(axis=1)
        yield rows[linear_sum_assignment(np.nan_to_num(cost))[1]] * ~zeros[:, :size]
