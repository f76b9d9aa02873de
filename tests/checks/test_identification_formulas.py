"""Each test of identification equals its definition."""

import itertools
import math

import numpy as np
import pytest
from scipy import integrate, optimize, stats

from hocsem import HOCSystem
from tests import dense
from tests.dense import DEPENDENCE, N, Sample, any_dependence, assert_test, lopsided, normal

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def fit(sample, kind="rows", **options):
    return HOCSystem(*sample.data).fit(checks=False, **DEPENDENCE[kind], **options)


def white(rows):
    return np.linalg.inv(np.linalg.cholesky(np.cov(rows, bias=True)))


def two_point(rng, n):
    return (rng.random(n) < 0.5) + 0.1 * rng.normal(size=n)


def rank_statistic(sample, orders, kind):
    """Are the cumulants along the weakest axis zero, but for what tilting it would absorb?"""
    size, whitener = len(sample.y), white(sample.resid())
    tensors = {h: dense.cumulant(whitener @ sample.resid(), sample.equal, h) for h in orders}
    unfolded = np.hstack(
        [t.reshape(size, -1) / math.factorial(h) ** 0.5 for h, t in tensors.items()]
    )
    forms = np.linalg.svd(unfolded)[0].T @ whitener
    wanted = [entry for entry in dense.entries(size, orders) if size - 1 in entry]
    values, influence = sample.moments(dense.cumulants(wanted), forms)
    cov = dense.covariance(influence, kind)
    for i, entry in enumerate(wanted):
        if len(entry) > 3:  # no variance is less than for normal data
            cov[i, i] = max(cov[i, i], math.prod(map(math.factorial, np.bincount(entry))) / N)
    strong = forms[:-1] @ sample.resid()
    tilts = dense.jacobian(
        lambda t: dense.cumulants(wanted)(np.vstack([strong, t @ strong]), sample.equal),
        np.zeros(size - 1),
    )
    return dense.distance(values, cov, tilts, kind)


@any_dependence
@pytest.mark.parametrize("size", [2, 3])
def test_the_rank_test(size, kind):
    sample = Sample.of(*[lopsided] * size)
    assert_test(fit(sample, kind).test_identification(), *rank_statistic(sample, (3,), kind))


@pytest.mark.parametrize("orders", [(4,), (3, 4)])
def test_the_rank_test_floors_the_variances_of_thin_tails(orders):
    sample = Sample.of(two_point, two_point)
    test = fit(sample, order=orders).test_identification()
    assert_test(test, *rank_statistic(sample, orders, "rows"))


@any_dependence
def test_each_shocks_own_test_is_raised_for_the_search(kind):
    mixing = np.eye(4) + 0.2 * np.random.default_rng(0).normal(size=(4, 4))
    sample = Sample.of(lopsided, lopsided, normal, normal, mixing=mixing)
    result = fit(sample, kind, uncorrelated=True)

    def squared_ratios(function):
        values, influence = sample.moments(function, sample.standardised(result.structural))
        variances = np.diag(dense.covariance(influence, kind))
        return values**2 / (variances + values**2 / dense.units(kind))

    own = squared_ratios(lambda errors, w: errors**3 @ w)
    sines = squared_ratios(lambda errors, w: np.sin(1.25 * errors) @ w)
    pvalues, raised = stats.chi2.sf(own, 1), 0
    ranking = sorted(range(4), key=lambda j: (pvalues[j] > 0.05, -sines[j]))
    for searched, j in zip((4, 3, 2, 1), ranking, strict=True):
        raised = max(raised, min(2 ** (searched - 1) * stats.chi2.sf(sines[j], searched), 1))
        pvalues[j] = max(pvalues[j], raised)
    assert result.test_identification().pvalue > 0.05  # so the whole vouches for no part
    assert pvalues[ranking[1]] > stats.chi2.sf(own[ranking[1]], 1)
    for j in ranking[:3]:
        assert_test(result.test_identification(result.structural.index[j]), own[j], 1, pvalues[j])


def harmonic(terms, kind):
    parts = np.array([terms.real, terms.imag]) / N
    return dense.wald(parts.sum(axis=1), dense.covariance(parts, kind))


def rotation_statistic(pair, factors, kind):
    z = [1, 1j] @ white(pair) @ pair
    r, found = np.abs(z), []
    size, slope = np.minimum(r, 3) ** 3, 3 * r**2 * (r < 3)
    for m, factor in factors.items():
        whitening = (m == 2) * (size + r * slope / 2).mean() / 4 * r**2
        statistic = harmonic((size - whitening) * (z / r) ** m, kind)
        found.append((min(factor * stats.chi2.sf(statistic, 2), 1), statistic))
    return min(found)


@pytest.mark.parametrize(
    ("order", "factors", "laws", "kind"),
    [
        (4, {2: 5, 4: 5 / 4}, [lopsided] * 3, "rows"),
        (4, {2: 5, 4: 5 / 4}, [two_point] * 2, "clusters"),
        (4, {2: 5, 4: 5 / 4}, [two_point, lambda rng, n: rng.standard_t(4, n)], "rows"),
        ((3, 4), {2: 9, 3: 9 / 4, 4: 9 / 4}, [lopsided] * 2, "lags"),
    ],
)
def test_the_rotation_test(order, factors, laws, kind):
    sample = Sample.of(*laws)
    result = fit(sample, kind, order=order, uncorrelated=True)
    pairs = itertools.combinations(result.structural.to_numpy() @ sample.resid(), 2)
    pvalue, statistic = max(rotation_statistic(np.array(pair), factors, kind) for pair in pairs)
    assert_test(result.test_identification(), statistic, 2, pvalue)


def spherical_statistic(pair, kind):
    for _ in range(300):  # Student's t(3) estimate of the centre and the scatter
        w = 1 / (3 + (pair**2).sum(axis=0))
        pair = pair - np.average(pair, axis=1, weights=w)[:, None]
        pair = np.linalg.solve(np.linalg.cholesky(np.cov(pair, aweights=w, bias=True)), pair)
    z, total = [1, 1j] @ pair, 0
    r = np.abs(z)

    def response(weight, m):
        """How harmonic m of an elliptical law moves with the centre (1) or the shape (2)."""
        slope = (weight(r + 1e-6) - weight(r - 1e-6)) / 2e-6
        return (r ** (m - 1) * (slope + m * weight(r) / r)).mean()

    for m, power, count in ((1, 1.5, 1), (2, 2, 1), (3, 1, 1), (4, 1, 3)):

        def weight(r, power=power):
            return np.log(1 + r**2 / 2) ** power

        def fitted(r, m=m):
            return r**m / (3 + r**2)

        share = response(weight, m) / response(fitted, m) if m <= 2 else 0
        total += count * harmonic((weight(r) - share * fitted(r)) * (z / r) ** m, kind)
    return total


@pytest.mark.parametrize(("law", "kind"), [(normal, "rows"), (lopsided, "clusters")])
def test_the_likelihoods_spherical_test_and_its_law(law, kind):
    sample = Sample.of(lambda rng, n: rng.standard_t(4, n), law)
    result = fit(sample, kind, method="likelihood", uncorrelated=True)
    statistic = spherical_statistic(result.structural.to_numpy() @ sample.resid(), kind)
    # Chi-squared(6) plus three times an independent chi-squared(2).
    below = integrate.quad(
        lambda x: stats.chi2.pdf(x, 6) * stats.chi2.sf((statistic - x) / 3, 2), 0, statistic
    )[0]
    assert_test(result.test_identification(), statistic, 8, below + stats.chi2.sf(statistic, 6))


@any_dependence
def test_the_phase_estimators_asymmetry_test(kind):
    sample = Sample.of(lopsided, lopsided)
    result, statistics = fit(sample, kind, method="phase"), []

    def gap(error, w):
        return np.angle(np.exp(2j * error) @ w / (np.exp(1j * error) @ w) ** 2)

    def excess(u, error):
        return abs(np.exp(1j * u * error).mean()) - 0.87

    for row in sample.standardised(result.structural):
        u = optimize.brentq(excess, 0.1, 1, (row @ sample.resid(),))
        value, influence = sample.moments(gap, u * row)
        statistics.append(dense.about_zero(value, dense.covariance(influence, kind), kind))
    assert_test(result.test_identification(), min(statistics), 1)
    # An equation is identified by the other one's error.
    for name, statistic in zip(result.structural.index, statistics[::-1], strict=True):
        assert_test(result.test_identification(name), statistic, 1)
