"""The delete-1 jackknife."""

from functools import partial

import numpy as np

from hocsem.core.arrays import Array
from hocsem.core.statistics import Statistic
from hocsem.estimation import Fit
from hocsem.estimation.first_stage.leave_one_out import Batch, leave_one_out
from hocsem.inference.covariance import CovOptions
from hocsem.inference.runner import run_each

PARTS = 16  # into which the rows are shared out, however many workers there are


def _sums(fit: Fit, statistic: Statistic, value: Array, batches: list[Batch]) -> Array:
    """The summed products of (1, shift) over some fits. Those with no solution are left out."""
    estimate, sums = fit.mixing[0], np.zeros((1 + len(value),) * 2)
    for batch in batches:
        samples = batch()
        mixing, found = fit.estimator.solve(samples, estimate, nearby=True)
        if found.any():
            mixing, _ = fit.estimator.align(mixing[found], estimate, fit.cov[0])
            shifts = statistic(mixing, samples.cov[found], samples.coef[found]) - value
            shifts = np.column_stack([np.ones(len(shifts)), shifts])
            sums += shifts.T @ shifts
    return sums


def jackknife(fit: Fit, statistic: Statistic, options: CovOptions) -> tuple[Array, Array, int]:
    """The covariance (p, p) and bias (p,), and the number of fits that had no solution.

    They are n - 1 times the replicates' covariance, and n - 1 times their mean less the estimate.
    """
    stage, nobs = fit.sample, fit.stage.nobs
    width = max(stage.size ** max(fit.estimator.orders), fit.mixing.size**2, stage.n_scores)
    batches = leave_one_out(stage, options.refit, width)
    value = fit.value(statistic)[0]
    count = min(PARTS, len(batches), 1 + 2**24 // value.size**2)  # each part keeps its own sums
    tasks = [partial(_sums, fit, statistic, value, batches[i::count]) for i in range(count)]
    sums = sum(run_each(tasks, options.n_jobs, options.progress, "jackknife"), np.zeros(()))
    used, total, squares = int(sums[0, 0]), sums[0, 1:], sums[1:, 1:]
    mean = total / used if used else total * np.nan
    cov = (nobs - 1) * (squares / max(used, 1) - np.outer(mean, mean))
    return cov, (nobs - 1) * mean, nobs - used
