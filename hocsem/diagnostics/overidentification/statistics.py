"""Statistics for the test that the structural errors are uncorrelated."""

import itertools

import numpy as np

from hocsem.core.arrays import Array, quadratic_form
from hocsem.core.cumulants import order_weight
from hocsem.core.statistics import Correlations, Statistic, demixing, sd_impact
from hocsem.estimation.estimators.fit import Fit
from hocsem.estimation.variance.cumulants import joint_cumulants
from hocsem.estimation.variance.dependence import Dependence, under_null


def wald_pivot(fit: Fit, dependence: Dependence, statistic: Statistic | None = None) -> Array:
    """Studentise the errors' correlations at an unrestricted fit: (B,).

    One correlation gives its signed t ratio, several give the Wald statistic.
    """
    statistic = statistic or Correlations()
    values, cov = fit.value(statistic), fit.covariance(statistic, dependence)
    if values.shape[1] == 1:
        return np.sign(values[:, 0]) * np.sqrt(quadratic_form(values, cov))
    return quadratic_form(values, cov)


def score_statistic(fit: Fit, dependence: Dependence) -> Array:
    """The score test at a fit that imposes uncorrelated errors: (B,).

    One Gauss-Newton step without the restriction would move column i toward shock j by
    ``pull_ij / information_i``, and leave a correlation of minus the sum of the two moves. Times
    both informations, that stays meaningful when one of the shocks is Gaussian.
    """
    cov, orders = fit.cov, fit.estimator.orders
    batch, size, _ = cov.shape
    pairs = tuple(itertools.combinations(range(size), 2))
    slices = [(i,) * (h - 1) + (j,) for h in orders for i in range(size) for j in range(size)]
    values, influence = joint_cumulants(
        fit.stage, demixing(sd_impact(fit.mixing, cov), cov), (*slices, *pairs)
    )
    shape = (batch, len(orders), size, size)
    own = np.diagonal(values[:, : len(slices)].reshape(shape), axis1=2, axis2=3)
    pull = own * np.array([h * order_weight(h) for h in orders])[:, None]
    information = (pull * own).sum(axis=1)
    contrasts = np.zeros((batch, len(pairs), len(slices) + len(pairs)))
    for row, (i, j) in enumerate(pairs):
        on_slices = np.zeros(shape)
        on_slices[:, :, i, j] = pull[:, :, i] * information[:, j, None]
        on_slices[:, :, j, i] = pull[:, :, j] * information[:, i, None]
        contrasts[:, row, : len(slices)] = on_slices.reshape(batch, -1)
        contrasts[:, row, len(slices) + row] = -information[:, i] * information[:, j]
    scores = (contrasts @ values[..., None])[..., 0]
    wald = quadratic_form(scores, influence.combine(contrasts).covariance(dependence))
    return under_null(wald, dependence.units(fit.stage.nobs))
