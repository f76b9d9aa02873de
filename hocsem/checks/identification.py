"""Do the data identify the model? The tests, and the warnings and errors that follow."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from scipy import stats

from hocsem.checks.rank import own_statistics, rank_statistic, rotation_tests, surely_rejects
from hocsem.checks.verdict import ON_IDENTIFICATION, WHICH
from hocsem.core.arrays import Array, cholesky, inverse, unit_rows
from hocsem.core.memory import remembered
from hocsem.core.statistics import Separation
from hocsem.errors import IdentificationError
from hocsem.estimation import Dependence, Estimator, FirstStage, Fit, Influence, under_null
from hocsem.estimation.first_stage.residuals import Terms, bulk, cos_sin
from hocsem.estimation.variance.moments import Phases, usable
from hocsem.inference.hypothesis import GOOD_NEWS, HypothesisTest, chi_squared, not_applicable

IDENTIFICATION_LEVEL = 0.05
# Stricter, since a spurious extra factor is unidentified and spoils the others.
SELECTION_LEVEL = 0.01
MOST_TRIED = 10  # variables. With more, a trial at order 4 for the sake of advice takes too long.


def cumulant_words(orders: tuple[int, ...]) -> str:
    names = {3: "skewness", 4: "excess kurtosis"}
    return " and ".join(names.get(order, f"cumulant of order {order}") for order in orders)


def no_solution(estimator: Estimator, failure: str, advice: str) -> IdentificationError:
    return IdentificationError(
        f"The model is not identified in these data: it has no real, non-singular solution "
        f"({failure}). Some error may have too little "
        f"{cumulant_words(estimator.orders)}, or the model may not hold. {advice}"
    )


def rank_test(
    stage: FirstStage, orders: tuple[int, ...], rank: int, dependence: Dependence
) -> HypothesisTest:
    """Test that at most `rank` shocks have a nonzero cumulant."""
    words, short = cumulant_words(orders), stage.size - rank
    if short == 1:
        null = f"some error has zero {words}"
    elif rank == 0:
        null = f"every error has zero {words}"
    else:
        null = f"at most {rank} of the shocks have nonzero {words.replace(' and ', ' or ')}"
    statistic, df = rank_statistic(stage, orders, rank, dependence)
    name = "Identification test"
    if np.isnan(statistic):
        return not_applicable(name, null, "there are too few rows or clusters.", df)
    return chi_squared(name, null, statistic, df, GOOD_NEWS)


def _short_rank(fit: Fit) -> int:
    """The largest number of non-Gaussian shocks that would leave the model unidentified.

    Uncorrelated errors leave only one direction for the last shock, so it may be Gaussian.
    """
    size, rank = fit.mixing.shape[1:]
    return (min(rank, size - 1) if fit.estimator.uncorrelated else rank) - 1


def least_favourable(tests: list[HypothesisTest]) -> HypothesisTest:
    """Of several tests that must all reject, the one that comes closest to failing."""
    return max(tests, key=lambda test: np.nan_to_num(test.pvalue, nan=2))


def identification_test(fit: Fit, dependence: Dependence) -> HypothesisTest:
    """The rank test. An even order adds the rotation test, since a shared scale has kurtosis too.

    With all shocks uncorrelated, failing to look the same under rotation is all that is needed.
    Otherwise both tests must reject, and the less favourable one is the result.
    """
    estimator, tests = fit.estimator, []
    even = any(order % 2 == 0 for order in estimator.orders)
    if not (even and estimator.uncorrelated and estimator.rank == fit.stage.size):
        tests.append(rank_test(fit.stage, estimator.orders, _short_rank(fit), dependence))
    if even:
        tests += rotation_tests(fit, dependence)
    return least_favourable(tests)


def surely_identified(fit: Fit, dependence: Dependence) -> bool:
    """A cheap sufficient condition for `identification_test` to reject."""
    orders = fit.estimator.orders
    odd = all(h % 2 for h in orders)
    return odd and surely_rejects(
        fit.stage, orders, _short_rank(fit), dependence, IDENTIFICATION_LEVEL
    )


def exceeds_rank(
    stage: FirstStage, orders: tuple[int, ...], rank: int, dependence: Dependence
) -> bool:
    """Whether the rank test rejects, computing it in full only when that is in doubt."""
    return (
        surely_rejects(stage, orders, rank, dependence, IDENTIFICATION_LEVEL)
        or rank_test(stage, orders, rank, dependence).pvalue <= IDENTIFICATION_LEVEL
    )


def _nearly_collinear(fit: Fit, dependence: Dependence) -> bool:
    """Whether the estimate is within sampling error of having no real solution."""
    if fit.estimator.imposed.is_triangular:
        return False
    # A gross outlier makes any two errors look collinear, though it cannot move a bounded fit.
    # And a series that is mostly zero may not vary at all in the bulk of the rows.
    metric = bulk(fit.stage).cov[0] + 1e-9 * fit.cov[0] if fit.estimator.bounded else None
    columns = inverse(cholesky(fit.cov[0] if metric is None else metric)) @ fit.mixing[0]
    if np.linalg.svd(unit_rows(columns.T), compute_uv=False)[-1] > 0.35:
        return False
    separation = Separation(metric)
    variance = fit.covariance(separation, dependence).item()
    return (
        not fit.value(separation).item() ** 2
        > stats.chi2.isf(2 * IDENTIFICATION_LEVEL, 1) * variance
    )


def doubts_of_all(
    fit: Fit, dependence: Dependence, passes: bool, advice: Callable[[], str]
) -> list[str]:
    """Doubts that touch every shock. `passes` says that the identification test rejects."""
    size, rank = fit.mixing.shape[1:]
    found = []
    if passes and _nearly_collinear(fit, dependence):
        found.append(
            "Weak identification: the estimated errors are so nearly collinear that a slightly "
            f"different sample could have no solution at all. {advice()}"
        )
    if rank < size and not fit.estimator.uncorrelated:
        excess = rank_test(fit.stage, fit.estimator.orders, rank, dependence)
        if excess.pvalue < SELECTION_LEVEL:
            found.append(
                f"Too few shocks were asked for: the data reject that {excess.null} (p = "
                f"{excess.pvalue:.3f}). Those left out bias the ones that are estimated, so raise "
                f"their number. {ON_IDENTIFICATION}"
            )
    return found


def shown_pvalue(pvalue: float) -> str:
    """One shock's p-value is an upper bound, which says little once it is large."""
    if np.isnan(pvalue):
        return "no test"
    return "p < 0.001" if pvalue < 0.001 else "p > 0.5" if pvalue > 0.5 else f"p = {pvalue:.3f}"


def weak_message(tests: list[HypothesisTest], advice: str) -> str:
    """The warning for the equations or shocks whose identification `tests` do not reject."""
    worst = least_favourable(tests)
    if np.isnan(worst.pvalue):
        evidence = "too few rows to test"
    else:
        ends = min(test.pvalue for test in tests), worst.pvalue
        evidence = " to ".join(dict.fromkeys(map(shown_pvalue, ends)))
    return (
        f"Weak identification of {WHICH}: the data cannot rule out that {worst.null} ({evidence}). "
        f"{advice}"
    )


def count_factors(
    stage: FirstStage, orders: tuple[int, ...], dependence: Dependence
) -> tuple[int, tuple[HypothesisTest, ...]]:
    """The smallest rank that is not rejected, and the tests that led there."""
    tests: tuple[HypothesisTest, ...] = ()
    for rank in range(stage.size):
        tests += (rank_test(stage, orders, rank, dependence),)
        if not tests[-1].pvalue < SELECTION_LEVEL:
            if not rank:
                raise _no_factor(stage, orders, dependence, tests[0])
            return rank, tests
    return stage.size, tests


def _no_factor(
    stage: FirstStage, orders: tuple[int, ...], dependence: Dependence, test: HypothesisTest
) -> IdentificationError:
    can_try = orders == (3,) and stage.size <= MOST_TRIED
    helps = can_try and rank_test(stage, (4,), 0, dependence).pvalue < SELECTION_LEVEL
    advice = "The data do have excess kurtosis, so try order=4. " if helps else ""
    return IdentificationError(
        f"No factor is identified: the data cannot rule out that {test.null} "
        f"(p = {test.pvalue:.3f}). {advice}{ON_IDENTIFICATION}"
    )


# Is this one shock, or this one equation, identified, whatever the others are?
#
# A shock's column of the mixing matrix is identified if its own cumulant is not zero. With
# uncorrelated shocks, the last column follows from the others. An equation is the row that is
# orthogonal to all the other columns, so it needs those, or its own column and uncorrelated shocks.

FREQUENCY = 1.25  # of the sine, in standard deviations


def _asymmetries(fit: Fit, dependence: Dependence) -> Array:
    """The squared z ratio of each shock's mean sine, which is zero if the shock is symmetric.

    Its terms are bounded, so it is much sharper than the skewness, whose variance the tails drive.
    """
    stage, rank = fit.stage, fit.estimator.rank
    forms = FREQUENCY * fit.forms[None, :rank]
    waves = Terms.of(2 * rank, lambda resid: list(cos_sin(forms @ resid)))
    terms = Terms.of(
        2 * rank + 1,
        lambda resid: [cos_sin(forms @ resid)[1], forms @ resid, np.ones_like(resid[:, :1])],
    )
    calls: list[Callable[[], Any]] = [partial(stage.project, waves, rank)]
    if not stage.in_memory:  # the terms' covariance is taken in the same pass
        every = np.ones((1, 1, terms.size + stage.n_scores))
        calls.append(partial(Influence(stage, (terms,), every, True).variances, dependence))
    projection = stage.together(*calls)[0]

    # A row's influence is sin(S) - mean(sin) - mean(cos) S, less the first stage's term.
    cos, sin = np.split(projection.means[0], 2)
    direct = np.hstack([np.eye(rank), -np.diag(cos), -sin[:, None]])[None]
    through = -forms[..., None] * projection.coordinates[:, :, None]
    influence = Influence.of(stage, terms, direct, projection, through)
    errors = replace(influence, shared=not stage.in_memory).errors(dependence)
    return under_null((sin / errors[0]) ** 2, dependence.units(stage.nobs))


def _own_tests(fit: Fit, dependence: Dependence) -> list[HypothesisTest]:
    """Test each shock's own cumulants, and that they are no product of the estimator's search.

    The estimate picks the directions of greatest cumulant, so among several normal shocks one
    would often pass. The t-th strongest could be the best direction among m = d - t + 1 normal
    ones. By the volume of tubes, the largest squared z ratio over those directions has at most
    about 2^(m - 1) times the tail of a chi-squared(m) variable, up to order 4.
    """
    orders, rank = fit.estimator.orders, fit.estimator.rank
    own = np.nan_to_num(own_statistics(fit.stage, fit.forms[:rank], orders, dependence))
    searched = _asymmetries(fit, dependence) if orders == (3,) else own
    plain = stats.chi2.sf(own, len(orders))
    ranking, others = (
        np.lexsort([-searched, plain > IDENTIFICATION_LEVEL]),
        fit.stage.size - 1 - np.arange(rank),
    )
    tails = max(*orders, 4) ** (others / 2) * stats.chi2.sf(searched[ranking], len(orders) + others)
    # A shock passes only if all the stronger ones do.
    pvalues = np.maximum(plain, np.maximum.accumulate(tails.clip(0, 1))[np.argsort(ranking)])
    return [
        HypothesisTest("", "", statistic, len(orders), pvalue)
        for statistic, pvalue in zip(own.tolist(), pvalues.tolist(), strict=True)
    ]


@remembered
def column_tests(fit: Fit, dependence: Dependence) -> list[HypothesisTest]:
    """For each shock of a cumulant estimator, the test that its column is not identified."""
    estimator = fit.estimator
    complete = estimator.uncorrelated and estimator.rank == fit.stage.size
    if all(order % 2 for order in estimator.orders):
        tests = _own_tests(fit, dependence)
        others = [least_favourable(tests[:j] + tests[j + 1 :] or tests) for j in range(len(tests))]
        return list(map(most_favourable, tests, others)) if complete else tests
    rotations = rotation_tests(fit, dependence)
    if complete:
        return rotations
    return [
        least_favourable([*pair])
        for pair in zip(_own_tests(fit, dependence), rotations, strict=True)
    ]


def most_favourable(*tests: HypothesisTest) -> HypothesisTest:
    """Of several tests that would each show identification, the one that rejects most clearly."""
    return min(tests, key=lambda test: np.nan_to_num(test.pvalue, nan=2))


def reported_tests(
    columns: list[HypothesisTest], uncorrelated: bool, needs: tuple[bool, bool]
) -> list[HypothesisTest]:
    """From the columns' tests, those of what is reported: each shock's column, its row, or both."""
    column, row = needs
    if uncorrelated or not row:
        return columns
    return [
        least_favourable([test for k, test in enumerate(columns) if k != j or column])
        for j in range(len(columns))
    ]


# The phase estimator's identification test, whose terms are bounded as its own are.


@remembered
def asymmetry_tests(fit: Fit, dependence: Dependence) -> list[HypothesisTest]:
    """Test that each error is symmetric, by its gap ``arg psi(2 u) - 2 arg psi(u)``."""
    stage, own = fit.stage, np.tile(np.arange(fit.stage.size), (2, 1))
    phases = Phases(usable(bulk(stage)), inverse(fit.mixing), own, False)
    gaps, influence, _ = phases.influence(stage)
    wald = gaps**2 / np.maximum(influence.variances_and_rows(dependence)[0], 1e-300)
    name, null = "Identification test", "some error is symmetric"
    return [
        chi_squared(name, null, statistic, 1, GOOD_NEWS)
        for statistic in under_null(wald, dependence.units(stage.nobs))[0].tolist()
    ]


def asymmetry_test(fit: Fit, dependence: Dependence) -> HypothesisTest:
    """Every error must be asymmetric, so the statistic is the least of theirs."""
    return min(asymmetry_tests(fit, dependence), key=lambda test: test.statistic)
