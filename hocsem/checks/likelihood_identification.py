"""The likelihood's identification test: is a pair of shocks the same after every rotation?

Independent shocks are identified unless two of them form an elliptical pair, as two normal ones do,
with or without a shared volatility. As in the rotation test, the pair is whitened and written as
``r exp(i theta)``, and ``w(r) exp(i m theta)`` then has mean zero for each harmonic m. Here the
whitening is Student's t(3) estimate, and w grows only as a log, so heavy tails cost no power.
"""

import itertools
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy  # its signal module is slow to import, and this way loads on first use
from scipy import stats

from hocsem.checks.identification import least_favourable
from hocsem.core.arrays import Array, cholesky, inverse, quadratic_form, transpose
from hocsem.core.memory import remembered
from hocsem.estimation import Dependence, Fit, InMemoryStage
from hocsem.estimation.estimators.laws import rows_by_regime
from hocsem.estimation.variance.clusters import given
from hocsem.inference.hypothesis import GOOD_NEWS, HypothesisTest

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
def shape_shock_tests(fit: Fit, dependence: Dependence) -> list[HypothesisTest]:
    """For each shock, the test of its least favourable pair."""
    stage, every = fit.sample, range(fit.stage.size)
    tests = {
        pair: pair_test(stage, whitened_pair(fit, *pair), dependence)
        for pair in itertools.combinations(every, 2)
    }
    return [least_favourable([test for pair, test in tests.items() if j in pair]) for j in every]


def shape_test(fit: Fit, dependence: Dependence) -> HypothesisTest:
    return least_favourable(shape_shock_tests(fit, dependence))


# The identification test that counts both the shocks' shapes and their changing volatility.
#
# A pair of shocks is whitened and written as ``r exp(i theta)``, as in the test of their shapes. If
# the two are normal and share one volatility, theta is uniform whatever the past or the regime, and
# nothing tells them apart. If one is at times the larger, ``exp(2 i theta)`` points its way for as
# long as that lasts. A shared volatility moves only r, so it cannot make the test reject.

VOLATILITY_NULL = "neither their shapes nor their volatilities tell two shocks apart"
DECAYS = (0.6, 0.9, 0.98)  # short, medium and long memories


def directions(pair: Array) -> Array:
    """``w exp(2 i theta)`` for a whitened `pair` (n,), where w grows with the rank of r.

    The weight is bounded, so no outlier decides. It vanishes on a heap of shocks that are zero.
    """
    squares = np.maximum(np.abs(pair) ** 2, 1e-200)
    as_if_normal = -np.log1p(-stats.rankdata(squares) / (len(pair) + 1))
    weights = np.minimum(np.minimum(as_if_normal, 2), 20 * squares / np.quantile(squares, 0.9))
    return np.asarray(weights**0.75 * pair**2 / squares)


def _earlier(values: Array, decay: float) -> Array:
    """For each period, the sum of the earlier `values` with weights 1, decay, decay^2, ..."""
    return np.asarray(scipy.signal.lfilter([0, 1], [1, -decay], values))


def persistence(x: Array, decay: float) -> tuple[float, float]:
    """How far the `directions` x agree with the earlier ones: a z ratio, and its skewness.

    The moments are those under uniform angles. The mean allows for the centring of x.
    """
    nobs, squares, centred = len(x), np.abs(x) ** 2, x - x.mean()
    agreement = (centred * _earlier(centred, decay).conj()).real.sum()
    reach = _earlier(np.ones(nobs), decay)
    mean = (reach * (squares.mean() - squares) - _earlier(squares, decay)).sum() / nobs
    pairs = squares * _earlier(squares, decay**2)
    variance = pairs.sum() / 2
    third = 1.5 * decay * (squares * _earlier(pairs, decay**2)).sum()
    return float((agreement - mean) / variance**0.5), float(third / variance**1.5)


def persistence_pvalue(pair: Array) -> float:
    """The three memories' p-values, from a gamma law each, combined by Simes's rule."""
    x = directions(pair)
    ratios, skewness = np.transpose([persistence(x, decay) for decay in DECAYS])
    pvalues = np.sort(stats.pearson3.sf(ratios, skewness))
    return float((pvalues * len(DECAYS) / np.arange(1, len(DECAYS) + 1)).min())


def regimes_pvalue(pair: Array, regimes: Array) -> float:
    """Test that the `directions` have the same mean in every regime."""
    each = [directions(pair[rows]) for rows in rows_by_regime(regimes)]
    means = np.array([x.mean() for x in each])
    precisions = np.array([2 * len(x) / np.mean(np.abs(x) ** 2) for x in each])
    statistic = precisions @ np.abs(means - np.average(means, weights=precisions)) ** 2
    return float(stats.chi2.sf(statistic, 2 * (len(each) - 1)))


class Evidence(NamedTuple):
    """The `test` of a shock against its `partner`, and the p-values of that test's two parts."""

    test: HypothesisTest
    partner: int
    shape: float
    volatility: float


def combined(shape: HypothesisTest, volatility: float) -> HypothesisTest:
    """Fisher's combination, since under the null the two are independent in large samples."""
    statistic = float(-2 * np.log(np.clip([shape.pvalue, volatility], 1e-300, 1)).sum())
    return replace(shape, statistic=statistic, df=4, pvalue=float(stats.chi2.sf(statistic, 4)))


@remembered
def evidence(fit: Fit, dependence: Dependence) -> list[Evidence]:
    """For each shock, the evidence against the other shock that it is hardest to tell from.

    If both keep a constant scale, their estimates owe nothing to volatility, and shape decides.
    """
    scales = fit.estimator.scales_in(fit.stage)
    assert scales is not None
    regimes, size = fit.estimator.regimes_in(fit.stage), fit.stage.size
    changes = np.ptp(scales, axis=1) > 0
    found: list[list[Evidence]] = [[] for _ in range(size)]
    for i, j in itertools.combinations(range(size), 2):
        pair = whitened_pair(fit, i, j)
        shape = replace(pair_test(fit.sample, pair, dependence), null=VOLATILITY_NULL)
        volatility = persistence_pvalue(pair) if regimes is None else regimes_pvalue(pair, regimes)
        test = combined(shape, volatility) if changes[[i, j]].any() else shape
        found[i].append(Evidence(test, j, shape.pvalue, volatility))
        found[j].append(Evidence(test, i, shape.pvalue, volatility))
    return [max(own, key=lambda pair: pair.test.pvalue) for own in found]


def volatility_shock_tests(fit: Fit, dependence: Dependence) -> list[HypothesisTest]:
    return [own.test for own in evidence(fit, dependence)]


def volatility_test(fit: Fit, dependence: Dependence) -> HypothesisTest:
    return least_favourable(volatility_shock_tests(fit, dependence))
