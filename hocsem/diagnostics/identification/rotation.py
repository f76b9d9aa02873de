"""The test that the shocks differ from normal ones that share a scale.

Normal shocks times one common volatility have excess kurtosis in every direction, and identify
nothing: their law is the same after any rotation. Write a whitened pair of shocks as
``z = r exp(i theta)``. If rotation leaves its law alone, ``w(r) exp(i m theta)`` has mean zero for
every harmonic m. Cumulants of order h show in harmonic h, unless h is even and the two shocks' have
opposite signs, when they show in harmonic h - 2.
"""

import itertools

import numpy as np
from scipy import stats

from hocsem.core.arrays import Array, cholesky, inverse, quadratic_form
from hocsem.diagnostics.hypothesis import HypothesisTest
from hocsem.estimation import Dependence, FirstStage, Fit
from hocsem.estimation.first_stage.residuals import Terms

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

    def values(resid: Array) -> Array:
        radius, size, turn = polar(resid)
        parts = [(size - share * radius**2 if m == 2 else size) * turn**m for m in wanted]
        return np.concatenate([side for part in parts for side in (part.real, part.imag)], axis=1)

    return Terms.of(2 * len(wanted), values)


def _pair_statistics(fit: Fit, pair: Array, wanted: list[int], dependence: Dependence) -> Array:
    """One chi-squared(2) statistic for each harmonic, with its variance about zero."""
    stage, terms = fit.stage, _harmonics(fit.stage, pair, wanted)
    means = stage.project(terms, 0).means[0]
    cov = dependence.covariance(stage.without_controls(), lambda piece: piece.features([terms]))[0]
    own = np.array([cov[i : i + 2, i : i + 2] for i in range(0, terms.size, 2)])
    return quadratic_form(means.reshape(-1, 2), own)


def rotation_test(fit: Fit, dependence: Dependence) -> HypothesisTest:
    """The least favourable pair's result. Its harmonics share the level, by Bonferroni's rule."""
    orders = fit.estimator.orders
    shares = {h - 2: 1 for h in orders if h % 2 == 0} | dict.fromkeys(orders, 4)
    factors = sum(shares.values()) / np.array(list(shares.values()))
    pairs = itertools.combinations(range(fit.stage.size), 2)
    outcomes = []
    for pair in (list(pair) for pair in pairs if pair[0] < fit.estimator.rank):
        statistics = np.nan_to_num(_pair_statistics(fit, fit.forms[pair], list(shares), dependence))
        outcomes.append(min(zip(stats.chi2.sf(statistics, 2) * factors, statistics, strict=True)))
    pvalue, statistic = map(float, max(outcomes))
    null = "two of the shocks are normal, or normal but for a volatility that they share"
    note = "A small p-value is good news."
    return HypothesisTest("Identification test", null, statistic, 2, min(pvalue, 1.0), note=note)
