"""The rank test: how many shocks have a nonzero cumulant?"""

import numpy as np
from scipy.special import chdtrc

from hocsem.checks.distance import affordable, count_entries, distance, left_null_space
from hocsem.core.arrays import Array
from hocsem.core.cumulants import Cumulants, principal_axes, transform
from hocsem.core.monomials import Entry, distinct_entries, repeats
from hocsem.first_stage.stage import FirstStage
from hocsem.influence.cumulants import joint_cumulants
from hocsem.influence.dependence import Dependence


def _normal_variances(entries: tuple[Entry, ...]) -> Array:
    """n times the variance of whitened cumulants above order 3 in normal data.

    A normal sample that lacks its share of outliers has both a negative kurtosis and a far too
    small estimate of its variance. Without this floor it would often pass as identified.
    """
    return np.array([(len(entry) > 3) * repeats(entry) for entry in entries])


def _rank_entries(size: int, rank: int, orders: tuple[int, ...]) -> int:
    return count_entries(size, orders) - count_entries(rank, orders)


def rank_statistic(
    stage: FirstStage, orders: tuple[int, ...], rank: int, dependence: Dependence
) -> tuple[float, int]:
    """Test that at most `rank` shocks have a nonzero cumulant (Kleibergen and Paap's rank test).

    On the tensors' principal axes the null makes every entry that involves an axis past `rank`
    zero. Tilting those axes toward the first ones is free, and uses up some of the entries.
    """
    size, cumulants = stage.size, stage.cumulants(orders)
    axes = principal_axes(cumulants.tensors, size)
    if not affordable(_rank_entries(size, rank, orders), stage.nobs, dependence):
        return _own_cumulants_test(stage, cumulants, axes[0, rank:], dependence)
    entries = tuple(e for h in orders for e in distinct_entries(size, h) if e[-1] >= rank)
    rotated = {h: transform(t, axes, h).reshape((size,) * h) for h, t in cumulants.tensors.items()}
    tilts = np.zeros((len(entries), size - rank, rank))
    for row, entry in enumerate(entries):
        if entry[-2] < rank:
            tilts[row, entry[-1] - rank] = rotated[len(entry)][entry[:-1]][:rank]
    joint = joint_cumulants(stage, axes @ cumulants.whitener, entries)
    return distance(
        *joint,
        left_null_space(tilts.reshape(len(entries), -1)),
        dependence,
        _normal_variances(entries),
    )


def surely_rejects(
    stage: FirstStage, orders: tuple[int, ...], rank: int, dependence: Dependence, alpha: float
) -> bool:
    """A cheap sufficient condition: a Wald statistic is at least that of any part of its null.

    The part used is the own cumulants of the first axis past `rank`.
    """
    size, cumulants = stage.size, stage.cumulants(orders)
    count = _rank_entries(size, rank, orders)
    if not affordable(count, stage.nobs, dependence):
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
    return distance(*joint, np.eye(len(entries)), dependence, _normal_variances(entries))
