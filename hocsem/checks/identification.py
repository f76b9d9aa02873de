"""Do the data identify the model? The tests, and the warnings and errors that follow."""

import numpy as np
from scipy import stats

from hocsem.checks.hypothesis import HypothesisTest, not_applicable
from hocsem.checks.rank import rank_statistic, surely_rejects
from hocsem.core.statistics import Separation
from hocsem.errors import IdentificationError
from hocsem.estimators.base import Estimator
from hocsem.estimators.fit import Fit, try_fit
from hocsem.estimators.refined import Refined
from hocsem.first_stage.stage import FirstStage
from hocsem.influence.dependence import Dependence

LEVEL = 0.05
# Stricter than LEVEL, since a spurious extra factor is unidentified and spoils the others.
SELECTION_LEVEL = 0.01


def cumulant_words(orders: tuple[int, ...]) -> str:
    names = {3: "skewness", 4: "excess kurtosis"}
    return " and ".join(names.get(order, f"cumulant of order {order}") for order in orders)


def ways_out(estimator: Estimator, offers: tuple[str, ...]) -> str:
    """What a user can try, of the options that the model `offers`. The last gives fewer shocks."""
    ways = []
    if estimator.name != Refined.name:
        ways.append("method='refined'")
    if "uncorrelated" in offers and not estimator.uncorrelated:
        ways.append("uncorrelated=True, if that is credible")
    others = [
        text
        for orders, text in (((4,), "order=4"), ((3, 4), "order=(3, 4)"), ((3,), "order=3"))
        if orders != estimator.orders
    ]
    ways.append(" or ".join(others[:2]))
    if "robust_conf_set" in offers and estimator.rank == 2:
        ways.append("robust_conf_set(), which the model offers too")
    if estimator.rank > 1:
        ways.append(f"fewer shocks ({offers[-1]})")
    return "Ways out: " + "; ".join(ways) + "."


def require_fit(stage: FirstStage, estimator: Estimator, offers: tuple[str, ...]) -> Fit:
    fit = try_fit(stage, estimator)
    if fit is None:
        raise IdentificationError(
            f"The model is not identified in these data: it has no real, non-singular solution "
            f"({estimator.failure}). Either some error has too little "
            f"{cumulant_words(estimator.orders)}, or the cumulant tensor is not diagonal. "
            f"{ways_out(estimator, offers)}"
        )
    return fit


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
    note = "A small p-value is good news."
    return HypothesisTest(name, null, statistic, df, float(stats.chi2.sf(statistic, df)), note=note)


def _short_rank(fit: Fit) -> int:
    """The largest number of non-Gaussian shocks that would leave the model unidentified.

    Uncorrelated errors leave only one direction for the last shock, so it may be Gaussian.
    """
    size, rank = fit.mixing.shape[1:]
    return (min(rank, size - 1) if fit.estimator.uncorrelated else rank) - 1


def identification_test(fit: Fit, dependence: Dependence) -> HypothesisTest:
    return rank_test(fit.stage, fit.estimator.orders, _short_rank(fit), dependence)


def exceeds_rank(
    stage: FirstStage, orders: tuple[int, ...], rank: int, dependence: Dependence
) -> bool:
    """Whether the rank test rejects, computing it in full only when that is in doubt."""
    return (
        surely_rejects(stage, orders, rank, dependence, LEVEL)
        or rank_test(stage, orders, rank, dependence).pvalue <= LEVEL
    )


def _nearly_collinear(fit: Fit, dependence: Dependence) -> bool:
    """Whether the estimate is within sampling error of having no real solution."""
    columns = fit.cumulants.whitener[0] @ fit.mixing[0]
    if np.linalg.svd(columns, compute_uv=False)[-1] > 0.35:
        return False
    variance = fit.covariance(Separation(), dependence).item()
    return not fit.value(Separation()).item() ** 2 > stats.chi2.isf(2 * LEVEL, 1) * variance


def doubts(fit: Fit, dependence: Dependence, offers: tuple[str, ...]) -> list[str]:
    """The reasons to distrust a fit, for warnings and for its summary."""
    size, rank = fit.mixing.shape[1:]
    found = []
    if not exceeds_rank(fit.stage, fit.estimator.orders, _short_rank(fit), dependence):
        test = identification_test(fit, dependence)
        evidence = "too few rows to test" if np.isnan(test.pvalue) else f"p = {test.pvalue:.3f}"
        found.append(
            f"Weak identification: the data cannot rule out that {test.null} ({evidence}), so the "
            f"estimates and standard errors may mean nothing. {ways_out(fit.estimator, offers)}"
        )
    elif _nearly_collinear(fit, dependence):
        found.append(
            "Weak identification: the estimated errors are nearly collinear, within sampling error "
            f"of a model with no real solution. {ways_out(fit.estimator, offers)}"
        )
    if rank < size and not fit.estimator.uncorrelated:
        excess = rank_test(fit.stage, fit.estimator.orders, rank, dependence)
        if excess.pvalue < SELECTION_LEVEL:
            found.append(
                f"Too few shocks: the data reject that {excess.null} (p = {excess.pvalue:.3f}). "
                "The ones left out bias the columns that are estimated; ask for more."
            )
    return found


def count_factors(
    stage: FirstStage, orders: tuple[int, ...], dependence: Dependence
) -> tuple[int, tuple[HypothesisTest, ...]]:
    """The smallest rank that is not rejected, and the tests that led there."""
    tests: tuple[HypothesisTest, ...] = ()
    for rank in range(stage.size):
        tests += (rank_test(stage, orders, rank, dependence),)
        if not tests[-1].pvalue < SELECTION_LEVEL:
            if not rank:
                raise IdentificationError(
                    f"No factor is identified: the data cannot rule out that {tests[0].null} "
                    f"(p = {tests[0].pvalue:.3f}). Try another order, such as 4 or (3, 4)."
                )
            return rank, tests
    return stage.size, tests
