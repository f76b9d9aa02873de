"""The test that the structural errors are uncorrelated: which form, and which p-value."""

import itertools
import math

import numpy as np

from hocsem.checks.calibration import Calibration, calibrated
from hocsem.checks.identification import exceeds_rank
from hocsem.core.arrays import Array, quadratic_form
from hocsem.core.cumulants import order_weight
from hocsem.core.statistics import Correlations, Statistic, UnitRowCovariances, demixing, sd_impact
from hocsem.estimation import (
    Dependence,
    FirstStage,
    Fit,
    Refined,
    joint_cumulants,
    try_fit,
    under_null,
)
from hocsem.estimation.estimators.eigen import Eigen
from hocsem.inference.bootstrap import (
    MonteCarlo,
    bootstrap_test,
)
from hocsem.inference.hypothesis import HypothesisTest, not_applicable
from hocsem.inference.schemes import IndependentErrors
from hocsem.inference.uncertainty import law, wald_pvalue
from hocsem.labels.fitted import Fitted

NAME, NULL = "Overidentification test", "the structural errors are uncorrelated"


def paper_test(stage: FirstStage, estimator: Eigen, dependence: Dependence) -> HypothesisTest:
    """The paper's Wald test: its estimator, unit-length rows, and the first stage ignored."""
    df = math.comb(stage.size, 2)
    fit = try_fit(stage.without_controls(), estimator)
    if fit is None:
        reason = (
            "the paper's eigenvalue problem has no real solution here. The default form needs none."
        )
        return not_applicable(NAME, NULL, reason, df, "paper")
    pivot = float(wald_pivot(fit, dependence, UnitRowCovariances())[0])
    statistic = pivot**2 if df == 1 else pivot
    note = "The paper's form changes with the units of the data."
    return HypothesisTest(
        NAME, NULL, statistic, df, wald_pvalue(statistic, df, dependence.df), "paper", note
    )


def _by(estimator: Refined, stage: FirstStage, own: Fit | None) -> Fit | None:
    return own if own is not None and own.estimator == estimator else try_fit(stage, estimator)


def overid_test(fitted: Fitted, variables: list[int] | None, how: Calibration) -> HypothesisTest:
    """The unit-free test, in the whole system or in that of some `variables`.

    It never uses the restriction to estimate what it tests. It is a Wald test at the unrestricted
    estimate where that is well identified, and otherwise a score test at the restricted one, which
    always exists and tolerates one Gaussian error.
    """
    own = fitted.fit if variables is None else None
    stage = fitted.fit.stage if variables is None else fitted.fit.stage.select(variables)
    orders, dependence, size = fitted.estimator.orders, fitted.tested_under, stage.size
    df, note = math.comb(size, 2), ""

    restricted = own is not None and own.estimator.imposed.restricted
    strong = not restricted and exceeds_rank(stage, orders, size - 1, dependence)
    fit = _by(Refined(orders, size), stage, own) if strong else own if restricted else None
    is_wald = fit is not None
    if fit is None:
        fit = _by(Refined(orders, size, uncorrelated=True), stage, own)
        note = (
            "The overidentification test is a score test here, and may have little power, since "
            "the model is weakly identified without the restriction."
        )
    measure = wald_pivot if is_wald else score_statistic
    pivot = np.nan if fit is None else float(measure(fit, dependence)[0])
    if fit is None or np.isnan(pivot):
        return not_applicable(NAME, NULL, "the sample cannot determine its statistic.", df)
    signed = is_wald and df == 1
    statistic, clusters = pivot**2 if signed else pivot, dependence.df if is_wald else None
    pvalue = wald_pvalue(statistic, df, clusters)

    def draw() -> MonteCarlo:
        # The user's own fit may know each period's volatility, which the draws should keep.
        scheme = IndependentErrors(own if own and own.estimator.has_scales else fit, dependence)
        return bootstrap_test(fit, scheme, measure, pivot, how.draws, signed)

    test = HypothesisTest(NAME, NULL, statistic, df, pvalue, law(clusters, df), note)
    return calibrated(test, fitted, how.method, draw)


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
