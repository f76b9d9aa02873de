"""Do the data identify the model? The tests, and the warnings and errors that follow."""

import numpy as np
from scipy import stats

from hocsem.checks import rank as surplus
from hocsem.checks.hypothesis import HypothesisTest, not_applicable
from hocsem.core.cumulants import Cumulants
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


def ways_out(estimator: Estimator, kind: str) -> str:
    """What a user of a model of this `kind` ("system", "var", "factor") can try."""
    ways = []
    if estimator.name != Refined.name:
        ways.append("method='refined'")
    if kind != "factor" and not estimator.uncorrelated:
        ways.append("uncorrelated=True, if that is credible")
    others = [
        text
        for orders, text in (((4,), "order=4"), ((3, 4), "order=(3, 4)"), ((3,), "order=3"))
        if orders != estimator.orders
    ]
    ways.append(" or ".join(others[:2]))
    if kind == "system" and estimator.rank == 2:
        ways.append("robust_conf_set(), which the model offers too")
    if estimator.rank > 1:
        fewer = {"system": "HOCFactor", "var": "n_shocks", "factor": "n_factors"}[kind]
        ways.append(f"fewer shocks ({fewer})")
    return "Ways out: " + "; ".join(ways) + "."


def require_fit(stage: FirstStage, estimator: Estimator, kind: str) -> Fit:
    fit = try_fit(stage, estimator)
    if fit is None:
        raise IdentificationError(
            f"The model is not identified in these data: it has no real, non-singular solution "
            f"({estimator.failure}). Either some error has too little "
            f"{cumulant_words(estimator.orders)}, or the cumulant tensor is not diagonal. "
            f"{ways_out(estimator, kind)}"
        )
    return fit


def rank_test(
    stage: FirstStage, cumulants: Cumulants, rank: int, dependence: Dependence
) -> HypothesisTest:
    """Test that at most `rank` shocks have a nonzero cumulant."""
    words, short = cumulant_words(tuple(cumulants.tensors)), stage.resid.shape[1] - rank
    if short == 1:
        null = f"some error has zero {words}"
    elif rank == 0:
        null = f"every error has zero {words}"
    else:
        null = f"at most {rank} of the shocks have nonzero {words.replace(' and ', ' or ')}"
    statistic, df = surplus.rank_test(stage, cumulants, rank, dependence)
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
    return rank_test(fit.stage, fit.cumulants, _short_rank(fit), dependence)


def exceeds_rank(
    stage: FirstStage, cumulants: Cumulants, rank: int, dependence: Dependence
) -> bool:
    """Whether the rank test rejects, computing it in full only when that is in doubt."""
    return (
        surplus.rank_test_surely_rejects(stage, cumulants, rank, dependence, LEVEL)
        or rank_test(stage, cumulants, rank, dependence).pvalue <= LEVEL
    )


def _nearly_collinear(fit: Fit, dependence: Dependence) -> bool:
    """Whether the estimate is within sampling error of having no real solution."""
    columns = fit.cumulants.whitener[0] @ fit.mixing[0]
    if np.linalg.svd(columns, compute_uv=False)[-1] > 0.35:
        return False
    variance = fit.covariance(Separation(), dependence).item()
    return not fit.value(Separation()).item() ** 2 > stats.chi2.isf(2 * LEVEL, 1) * variance


def doubts(fit: Fit, dependence: Dependence, kind: str) -> list[str]:
    """The reasons to distrust a fit, for warnings and for its summary."""
    size, rank = fit.mixing.shape[1:]
    found = []
    if not exceeds_rank(fit.stage, fit.cumulants, _short_rank(fit), dependence):
        test = identification_test(fit, dependence)
        evidence = "too few rows to test" if np.isnan(test.pvalue) else f"p = {test.pvalue:.3f}"
        found.append(
            f"Weak identification: the data cannot rule out that {test.null} ({evidence}), so the "
            f"estimates and standard errors may mean nothing. {ways_out(fit.estimator, kind)}"
        )
    elif _nearly_collinear(fit, dependence):
        found.append(
            "Weak identification: the estimated errors are nearly collinear, within sampling error "
            f"of a model with no real solution. {ways_out(fit.estimator, kind)}"
        )
    if rank < size and not fit.estimator.uncorrelated:
        excess = rank_test(fit.stage, fit.cumulants, rank, dependence)
        if excess.pvalue < SELECTION_LEVEL:
            found.append(
                f"Too few shocks: the data reject that {excess.null} (p = {excess.pvalue:.3f}). "
                "The ones left out bias the columns that are estimated; ask for more."
            )
    return found


def diagonality_test(fit: Fit, dependence: Dependence) -> HypothesisTest:
    name, null = "Diagonality test", "the errors' cross-cumulants are all zero"
    size, rank = fit.mixing.shape[1:]
    df = surplus.diagonality_df(size, rank, fit.estimator.orders)
    if not df:
        return not_applicable(
            name, null, "the model is exactly identified, so no cumulant is left over."
        )
    free = None
    estimator = Refined(fit.estimator.orders, rank)
    if fit.estimator == estimator:
        free = fit
    elif not fit.estimator.uncorrelated or exceeds_rank(
        fit.stage, fit.cumulants, rank - 1, dependence
    ):
        free = try_fit(fit.stage, estimator)
    statistic = surplus.diagonality_test(free or fit, dependence)
    if np.isnan(statistic):
        return not_applicable(
            name, null, f"its {df} restrictions are too many for this sample.", df
        )
    restricted = free is None and fit.estimator.uncorrelated
    note = (
        "The diagonality test assumes uncorrelated errors, since identification needs them."
        if restricted
        else ""
    )
    return HypothesisTest(name, null, statistic, df, float(stats.chi2.sf(statistic, df)), note=note)
