"""The rank test: how many shocks have a nonzero cumulant?"""

import numpy as np
from scipy.special import chdtrc

from hocsem.core.arrays import Array, quadratic_form
from hocsem.core.cumulants import Cumulants, principal_axes, transform
from hocsem.core.memory import remembered
from hocsem.core.monomials import Entry, distinct_entries, repeats
from hocsem.diagnostics.minimum_distance import affordable, count_entries, distance, left_null_space
from hocsem.estimation import Dependence, FirstStage, joint_cumulants, under_null

WIDE = 8


def _normal_variances(entries: tuple[Entry, ...]) -> Array:
    """n times the variance of whitened cumulants above order 3 in normal data.

    A normal sample that lacks its share of outliers has both a negative kurtosis and a far too
    small estimate of its variance. Without this floor it would often pass as identified.
    """
    return np.array([(len(entry) > 3) * repeats(entry) for entry in entries])


def _rank_entries(size: int, rank: int, orders: tuple[int, ...]) -> int:
    return count_entries(size, orders) - count_entries(rank, orders)


@remembered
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


def own_statistics(
    stage: FirstStage, forms: Array, orders: tuple[int, ...], dependence: Dependence
) -> Array:
    """For each standardised error ``forms @ resid``, the statistic for its cumulants being zero."""
    count, entries = len(orders), tuple((j,) * h for j in range(len(forms)) for h in orders)
    values, influence = joint_cumulants(stage, forms[None], entries)
    cov = influence.covariance(dependence)[0]
    np.fill_diagonal(cov, np.maximum(np.diag(cov), _normal_variances(entries) / stage.nobs))
    blocks = np.einsum("jajb->jab", cov.reshape(len(forms), count, len(forms), count))
    wald = quadratic_form(values.reshape(-1, count), blocks)
    return under_null(wald, dependence.units(stage.nobs))


@remembered
def surely_rejects(
    stage: FirstStage, orders: tuple[int, ...], rank: int, dependence: Dependence, alpha: float
) -> bool:
    """A cheap sufficient condition: a Wald statistic is at least that of any part of its null.

    The part used concerns the first axis past `rank`: its own cumulants, or in a wide system, where
    that axis mixes many shocks, its whole slice.
    """
    size, cumulants = stage.size, stage.cumulants(orders)
    count = _rank_entries(size, rank, orders)
    if not affordable(count, stage.nobs, dependence):
        return False
    axes = principal_axes(cumulants.tensors, size)[0]
    if orders == (3,) and size > WIDE:
        statistic, _ = _slice_test(stage, cumulants, axes[: rank + 1], dependence)
    else:
        statistic, _ = _own_cumulants_test(stage, cumulants, axes[rank : rank + 1], dependence)
    return bool(chdtrc(count - rank * (size - rank), statistic) <= alpha)


def _slice_test(
    stage: FirstStage, cumulants: Cumulants, axes: Array, dependence: Dependence
) -> tuple[float, int]:
    """Test one contrast: the last axis' slice M of the third cumulants, in its own direction.

    What a tilt could explain is taken out of M first. With M = U L U', the contrast is the sum of
    L_k cum(v, u_k, u_k), which needs d cumulants and not d^2 / 2.
    """
    rank = len(axes) - 1
    tensor = transform(cumulants.tensors[3], axes[None], 3).reshape((rank + 1,) * 3)
    own, tilts = tensor[-1].copy(), tensor[:-1, :-1, :-1].reshape(rank**2, rank)
    own[:-1, :-1] -= (tilts @ np.linalg.lstsq(tilts, own[:-1, :-1].ravel(), rcond=None)[0]).reshape(
        rank, rank
    )
    values, vectors = np.linalg.eigh(own)
    forms = np.vstack([axes[-1], vectors.T @ axes]) @ cumulants.whitener
    found, influence = joint_cumulants(stage, forms, tuple((0, k, k) for k in range(1, rank + 2)))
    return distance(found @ values[:, None], influence.combine(values[None]), None, dependence)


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
    forms = turn @ idle @ cumulants.whitener[0]
    if stage.in_memory:  # fewer variables are less work, but to Dask they would be new passes
        stage, forms = stage.combine(forms), np.eye(len(idle))
    joint = joint_cumulants(stage, forms[None], entries)
    return distance(*joint, None, dependence, _normal_variances(entries))
