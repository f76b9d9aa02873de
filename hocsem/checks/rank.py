"""The rank test: how many shocks have a nonzero cumulant?"""

import itertools

import numpy as np
from scipy import stats
from scipy.special import chdtrc

from hocsem.core.arrays import Array, cholesky, inverse, quadratic_form
from hocsem.core.cumulants import Cumulants, principal_axes, transform
from hocsem.core.memory import remembered
from hocsem.core.monomials import Entry, distinct_entries, repeats
from hocsem.estimation import Dependence, FirstStage, Fit, joint_cumulants, under_null
from hocsem.estimation.first_stage.residuals import Terms
from hocsem.inference.hypothesis import (
    GOOD_NEWS,
    HypothesisTest,
    affordable,
    count_entries,
    distance,
    left_null_space,
)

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


# The test that the shocks differ from normal ones that share a scale.
#
# Normal shocks times one common volatility have excess kurtosis in every direction, and identify
# nothing: their law is the same after any rotation. Write a whitened pair of shocks as ``z = r
# exp(i theta)``. If rotation leaves its law alone, ``w(r) exp(i m theta)`` has mean zero for every
# harmonic m. Cumulants of order h show in harmonic h, unless h is even and the two shocks' have
# opposite signs, when they show in harmonic h - 2.

CAP = 3.0  # w(r) = min(r, CAP)^3, so that no single row decides


def _harmonics(stage: FirstStage, pair: Array, wanted: list[int]) -> Terms:
    """The real and imaginary parts of each harmonic, for the errors ``pair @ resid``."""
    white = inverse(cholesky(pair @ stage.cov @ pair.T)) @ pair

    def polar(resid: Array) -> tuple[Array, Array, Array]:
        x, y = (white @ resid).swapaxes(0, 1)[:, :, None]
        radius = np.sqrt(x * x + y * y) + 1e-300
        capped = np.minimum(radius, CAP)
        return radius, capped * capped * capped, x / radius + 1j * (y / radius)

    def response(resid: Array) -> tuple[Array, Array]:
        radius, size, _ = polar(resid)
        return size, np.where(radius < CAP, 2.5, 1.0)

    # Whitening makes the mean of z^2 zero, and takes E[w + r w' / 2] / 4 times it from harmonic 2.
    share = stage.average(response, 8) / 4

    def values(resid: Array) -> list[Array]:
        radius, size, turn = polar(resid)
        parts = [(size - share * radius**2 if m == 2 else size) * turn**m for m in wanted]
        return [side for part in parts for side in (part.real, part.imag)]

    return Terms.of(2 * len(wanted), values)


def _pair_statistics(fit: Fit, pair: Array, wanted: list[int], dependence: Dependence) -> Array:
    """One chi-squared(2) statistic for each harmonic, with its variance about zero."""
    stage, terms = fit.stage, _harmonics(fit.stage, pair, wanted)
    means = stage.project(terms, 0).means[0]
    cov = dependence.covariance(stage.without_controls(), lambda piece: piece.features([terms]))[0]
    own = np.array([cov[i : i + 2, i : i + 2] for i in range(0, terms.size, 2)])
    return quadratic_form(means.reshape(-1, 2), own)


def _pair_tests(fit: Fit, dependence: Dependence) -> dict[tuple[int, int], HypothesisTest]:
    """The test of each pair. Its harmonics share the level, by Bonferroni's rule."""
    orders, tests = fit.estimator.orders, {}
    shares = {h - 2: 1 for h in orders if h % 2 == 0} | dict.fromkeys(orders, 4)
    factors = sum(shares.values()) / np.array(list(shares.values()))
    null = "two shocks are normal apart from a volatility that they share"
    for i, j in itertools.combinations(range(fit.stage.size), 2):
        if i < fit.estimator.rank:
            found = np.nan_to_num(
                _pair_statistics(fit, fit.forms[[i, j]], list(shares), dependence)
            )
            pvalue, statistic = map(
                float, min(zip(stats.chi2.sf(found, 2) * factors, found, strict=True))
            )
            tests[i, j] = HypothesisTest(
                "Identification test", null, statistic, 2, min(pvalue, 1.0), note=GOOD_NEWS
            )
    return tests


@remembered
def rotation_tests(fit: Fit, dependence: Dependence) -> list[HypothesisTest]:
    """For each shock, the test of its least favourable pair."""
    tests = _pair_tests(fit, dependence)
    pairs = ([test for pair, test in tests.items() if j in pair] for j in range(fit.estimator.rank))
    return [max(own, key=lambda test: (test.pvalue, -test.statistic)) for own in pairs]
