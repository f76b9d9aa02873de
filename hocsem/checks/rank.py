"""Tests that some cumulants are zero, after the fitted directions have absorbed what they can.

Both are minimum-distance tests, linearised at the estimate.
"""

import math

import numpy as np
from scipy.special import chdtrc

from hocsem.core.arrays import Array, complete_basis, inverse, quadratic_form, transpose
from hocsem.core.cumulants import Cumulants, principal_axes, transform
from hocsem.core.monomials import Entry, distinct_entries, repeats
from hocsem.estimators.fit import Fit
from hocsem.first_stage.stage import FirstStage
from hocsem.influence.cumulants import joint_cumulants
from hocsem.influence.dependence import Dependence
from hocsem.influence.functions import Influence

MAX_ENTRIES = 2500
ROWS_PER_ENTRY = 3


def under_null(wald: Array, units: float) -> Array:
    """Turn a Wald statistic into the one whose variance is taken about zero, as the null says.

    The two agree in large samples. This one does not run wild with many restrictions.
    """
    return wald / (1 + wald / units)


def _distance(
    joint: tuple[Array, Influence],
    surplus: Array,
    dependence: Dependence,
    floor: Array | float = 0.0,
) -> tuple[float, int]:
    """The statistic and degrees of freedom for ``surplus @ cumulants = 0``.

    Each cumulant's variance, times n, is taken to be at least `floor`.
    """
    values, influence = joint
    nobs, cov = influence.stage.nobs, influence.covariance(dependence)[0]
    np.fill_diagonal(cov, np.maximum(np.diag(cov), floor / nobs))
    wald = quadratic_form(surplus @ values[0], surplus @ cov @ surplus.T)
    return float(under_null(wald, dependence.units(nobs))), len(surplus)


def _normal_variances(entries: tuple[Entry, ...]) -> Array:
    """n times the variance of whitened cumulants above order 3 in normal data.

    A normal sample that lacks its share of outliers has both a negative kurtosis and a far too
    small estimate of its variance. Without this floor it would often pass as identified.
    """
    return np.array([(len(entry) > 3) * repeats(entry) for entry in entries])


def _left_null_space(jacobian: Array) -> Array:
    if not jacobian.size:
        return np.eye(len(jacobian))
    return np.linalg.qr(jacobian, mode="complete")[0][:, jacobian.shape[1] :].T


def _count(size: int, orders: tuple[int, ...]) -> int:
    return sum(math.comb(size + order - 1, order) for order in orders)


def _affordable(count: int, nobs: int, dependence: Dependence) -> bool:
    return count <= min(MAX_ENTRIES, dependence.units(nobs) / ROWS_PER_ENTRY)


def _rank_entries(size: int, rank: int, orders: tuple[int, ...]) -> int:
    return _count(size, orders) - _count(rank, orders)


def rank_test(
    stage: FirstStage, cumulants: Cumulants, rank: int, dependence: Dependence
) -> tuple[float, int]:
    """Test that at most `rank` shocks have a nonzero cumulant (Kleibergen and Paap's rank test).

    On the tensors' principal axes the null makes every entry that involves an axis past `rank`
    zero. Tilting those axes toward the first ones is free, and uses up some of the entries.
    """
    size, orders = stage.resid.shape[1], tuple(cumulants.tensors)
    axes = principal_axes(cumulants.tensors, size)
    if not _affordable(_rank_entries(size, rank, orders), stage.nobs, dependence):
        return _own_cumulants_test(stage, cumulants, axes[0, rank:], dependence)
    entries = tuple(e for h in orders for e in distinct_entries(size, h) if e[-1] >= rank)
    rotated = {h: transform(t, axes, h).reshape((size,) * h) for h, t in cumulants.tensors.items()}
    tilts = np.zeros((len(entries), size - rank, rank))
    for row, entry in enumerate(entries):
        if entry[-2] < rank:
            tilts[row, entry[-1] - rank] = rotated[len(entry)][entry[:-1]][:rank]
    joint = joint_cumulants(stage, axes @ cumulants.whitener, entries)
    return _distance(
        joint,
        _left_null_space(tilts.reshape(len(entries), -1)),
        dependence,
        _normal_variances(entries),
    )


def rank_test_surely_rejects(
    stage: FirstStage, cumulants: Cumulants, rank: int, dependence: Dependence, alpha: float
) -> bool:
    """A cheap sufficient condition: a Wald statistic is at least that of any part of its null.

    The part used is the own cumulants of the first axis past `rank`.
    """
    size, orders = stage.resid.shape[1], tuple(cumulants.tensors)
    count = _rank_entries(size, rank, orders)
    if not _affordable(count, stage.nobs, dependence):
        return False
    axis = principal_axes(cumulants.tensors, size)[0, rank : rank + 1]
    statistic, _ = _own_cumulants_test(stage, cumulants, axis, dependence)
    return bool(chdtrc(count - rank * (size - rank), statistic) <= alpha)


def _own_cumulants_test(
    stage: FirstStage, cumulants: Cumulants, idle: Array, dependence: Dependence
) -> tuple[float, int]:
    """Test only each idle axis's own cumulants, for when all the entries are too many.

    The axes are turned to principal components, which the tensors' noise has no say in.
    """
    cov = cumulants.cov[0]
    spread = idle @ cumulants.root[0].T / np.sqrt(np.diag(cov))
    turn = np.linalg.eigh(spread @ spread.T)[1].T
    entries = tuple((i,) * h for h in cumulants.tensors for i in range(len(idle)))
    joint = joint_cumulants(
        stage.combine(turn @ idle @ cumulants.whitener[0]), np.eye(len(idle))[None], entries
    )
    return _distance(joint, np.eye(len(entries)), dependence, _normal_variances(entries))


def diagonality_df(size: int, rank: int, orders: tuple[int, ...]) -> int:
    """Distinct cumulants less the parameters that fit them."""
    return _count(size, orders) - rank * (len(orders) + size - 1)


def diagonality_test(fit: Fit, dependence: Dependence) -> float:
    """Test that the shocks' cross-cumulants are zero; NaN if they are too many for the sample.

    Moving column i toward coordinate j changes only the entries (i, ..., i, j), each in
    proportion to shock i's own cumulant.
    """
    (size, rank), orders = fit.mixing.shape[1:], fit.estimator.orders
    if not _affordable(_count(size, orders), fit.stage.nobs, dependence):
        return np.nan
    whitener = fit.cumulants.whitener
    duals = inverse(transpose(complete_basis(transpose(whitener @ fit.mixing))))
    forms = duals / np.linalg.norm(duals, axis=-1, keepdims=True) @ whitener
    entries = tuple(entry for order in orders for entry in distinct_entries(size, order))
    joint = joint_cumulants(fit.stage, forms, entries)
    row: dict[Entry, int] = {entry: i for i, entry in enumerate(entries)}
    columns = []
    for i in range(rank):
        for j in range(size):
            for group in [(h,) for h in orders] if i == j else [orders]:
                column = np.zeros(len(entries))
                for h in group:
                    moved = row[tuple(sorted((i,) * (h - 1) + (j,)))]
                    column[moved] = 1 if i == j else joint[0][0, row[(i,) * h]]
                columns.append(column)
    return _distance(joint, _left_null_space(np.array(columns).T), dependence)[0]
