"""Minimum-distance tests: are some cumulants zero, once the parameters absorb what they can?"""

import math

import numpy as np

from hocsem.core.arrays import Array, quadratic_form
from hocsem.estimation import Dependence, Influence, under_null

MAX_ENTRIES = 2500
ROWS_PER_ENTRY = 3


def distance(
    values: Array,
    influence: Influence,
    contrasts: Array | None,
    dependence: Dependence,
    floor: Array | float = 0.0,
) -> tuple[float, int]:
    """The statistic and degrees of freedom for ``contrasts @ values = 0``, or for all values.

    Each value's variance, times n, is taken to be at least `floor`.
    """
    nobs, cov = influence.stage.nobs, influence.covariance(dependence)[0]
    np.fill_diagonal(cov, np.maximum(np.diag(cov), floor / nobs))
    if contrasts is not None:
        values, cov = values @ contrasts.T, contrasts @ cov @ contrasts.T
    return float(under_null(quadratic_form(values[0], cov), dependence.units(nobs))), len(cov)


def left_null_space(jacobian: Array) -> Array:
    if not jacobian.size:
        return np.eye(len(jacobian))
    return np.linalg.qr(jacobian, mode="complete")[0][:, jacobian.shape[1] :].T


def count_entries(size: int, orders: tuple[int, ...]) -> int:
    return sum(math.comb(size + order - 1, order) for order in orders)


def affordable(count: int, nobs: int, dependence: Dependence) -> bool:
    return count <= min(MAX_ENTRIES, dependence.units(nobs) / ROWS_PER_ENTRY)
