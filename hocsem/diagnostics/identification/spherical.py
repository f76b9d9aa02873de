"""The likelihood's identification test: is a pair of shocks the same after every rotation?

Independent shocks are identified unless two of them form an elliptical pair, as two normal ones do,
with or without a shared volatility. As in the rotation test, the pair is whitened and written as
``r exp(i theta)``, and ``w(r) exp(i m theta)`` then has mean zero for each harmonic m. Here the
whitening is Student's t(3) estimate, and w grows only as a log, so heavy tails cost no power.
"""

import itertools

import numpy as np
from scipy import stats

from hocsem.core.arrays import Array, cholesky, inverse, quadratic_form, transpose
from hocsem.core.memory import remembered
from hocsem.diagnostics.hypothesis import GOOD_NEWS, HypothesisTest
from hocsem.diagnostics.identification.check import least_favourable
from hocsem.estimation import Dependence, Fit, InMemoryStage
from hocsem.estimation.variance.clusters import given

EXPONENTS = np.array([1.5, 2, 1, 1])[:, None]  # of w, for the harmonics 1 to 4
MOST_STEPS = 200
WIDEST = 1e30  # The estimate shrinks without end onto a heap of shocks that are zero.


def whitened_pair(fit: Fit, i: int, j: int) -> Array:
    """Two shocks as n complex numbers, centred and whitened by the t(3) estimate."""
    stage = fit.sample
    pair = inverse(fit.mixing[0])[[i, j]] @ stage.resid[0]
    pair -= np.median(pair, axis=1, keepdims=True)
    weights = stage.controls.weigh(np.ones((1, 1, stage.nobs)))[0, 0]
    for _ in range(MOST_STEPS):
        own = weights / (3 + np.einsum("in,in->n", pair, pair))
        own /= own.sum()
        centre = pair @ own
        pair = pair - centre[:, None]
        root = cholesky(pair * own @ transpose(pair) + 1e-12 * np.eye(2))
        pair = inverse(root) @ pair
        has_settled = max(np.abs(root - np.eye(2)).max(), np.abs(centre).max()) < 1e-9
        if has_settled or np.abs(pair).max() > WIDEST:
            break
    return np.asarray(pair[0] + 1j * pair[1])


def _harmonics(stage: InMemoryStage, z: Array) -> Array:
    """Each row's term in each harmonic (4, n), less what the centring and whitening take up."""
    squares = np.maximum(z.real**2 + z.imag**2, 1e-200)
    radius, size = np.sqrt(squares), np.log1p(squares / 2)
    w = size**EXPONENTS
    slopes = EXPONENTS[:2] * size ** (EXPONENTS[:2] - 1) * 2 * squares / (2 + squares)  # r w'(r)
    # With these weights t, the estimate makes r t and r^2 t average zero in harmonics 1 and 2.
    t = 1 / (3 + squares)
    t_slope = -2 * squares * t * t
    moves = [
        (slopes[0] + w[0]) / radius,
        2 * t + t_slope,
        2 * w[1] + slopes[1],
        squares * (4 * t + t_slope),
    ]
    means = stage.controls.mean_of(np.array([moves]))[0]
    w[0] -= means[0] / means[1] * radius * t
    w[1] -= means[2] / means[3] * squares * t
    return np.asarray(w * np.cumprod(np.tile(z / radius, (4, 1)), axis=0))


def pair_test(stage: InMemoryStage, pair: Array, dependence: Dependence) -> HypothesisTest:
    """Symmetric shocks show in the fourth harmonic alone, so that one counts three times."""
    terms = _harmonics(stage, pair)
    values = stage.controls.weigh(np.stack([terms.real, terms.imag], axis=1))
    each = np.nan_to_num(
        quadratic_form(values.mean(axis=-1), dependence.covariance(stage, given(values)))
    )
    statistic = float(each @ [1, 1, 1, 3])
    # The tail of chi-squared(6) plus three times chi-squared(2).
    through = 1.5**3 * np.exp(-statistic / 6) * stats.chi2.cdf(2 * statistic / 3, 6)
    pvalue = float(stats.chi2.sf(statistic, 6) + through)
    null = "two shocks are normal apart from a volatility that they share"
    return HypothesisTest("Identification test", null, statistic, 8, pvalue, note=GOOD_NEWS)


@remembered
def shock_tests(fit: Fit, dependence: Dependence) -> list[HypothesisTest]:
    """For each shock, the test of its least favourable pair."""
    stage, every = fit.sample, range(fit.stage.size)
    tests = {
        pair: pair_test(stage, whitened_pair(fit, *pair), dependence)
        for pair in itertools.combinations(every, 2)
    }
    return [least_favourable([test for pair, test in tests.items() if j in pair]) for j in every]


def whole_test(fit: Fit, dependence: Dependence) -> HypothesisTest:
    return least_favourable(shock_tests(fit, dependence))
