"""The delete-1 jackknife."""

from collections.abc import Iterator

import numpy as np

from hocsem.core.arrays import Array
from hocsem.core.statistics import Statistic
from hocsem.estimation import Fit
from hocsem.estimation.first_stage.leave_one_out import leave_one_out


def _replicates(fit: Fit, statistic: Statistic, refit: bool) -> Iterator[Array]:
    """The statistic without each row, in blocks (rows, p). Fits with no solution are left out."""
    estimate = fit.mixing[0]
    width = max(fit.stage.size ** max(fit.estimator.orders), estimate.size**2, fit.stage.n_scores)
    for samples in leave_one_out(fit.sample, refit, width):
        mixing, found = fit.estimator.solve(samples, estimate, nearby=True)
        if found.any():
            mixing, _ = fit.estimator.align(mixing[found], estimate, fit.cov[0])
            yield statistic(mixing, samples.cov[found], samples.coef[found])


def jackknife(fit: Fit, statistic: Statistic, refit: bool) -> tuple[Array, Array, int]:
    """The covariance (p, p) and bias (p,), and the number of fits that had no solution.

    They are n - 1 times the replicates' covariance, and n - 1 times their mean less the estimate.
    """
    estimate, nobs = fit.value(statistic)[0], fit.stage.nobs
    total, squares, used = np.zeros(len(estimate)), np.zeros((len(estimate),) * 2), 0
    for values in _replicates(fit, statistic, refit):
        shifts = values - estimate
        total += shifts.sum(axis=0)
        squares += shifts.T @ shifts
        used += len(shifts)
    mean = total / used if used else total * np.nan
    cov = (nobs - 1) * (squares / max(used, 1) - np.outer(mean, mean))
    return cov, (nobs - 1) * mean, nobs - used
