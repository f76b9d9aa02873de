import numpy as np
import pytest
from numpy.testing import assert_allclose
from statsmodels.stats import sandwich_covariance as sandwich

from hocsem.core import statistics
from hocsem.core.cumulants import Cumulants
from hocsem.core.statistics import match
from hocsem.estimation.estimators.eigen import Eigen
from hocsem.estimation.estimators.fit import try_fit
from hocsem.estimation.estimators.refined import Refined
from hocsem.estimation.first_stage.regression import partial_out
from hocsem.estimation.variance.dependence import Dependence
from tests.support import brute_cumulants, on_blocks, random_mixing, skewed

N = 2000


def heteroskedastic(size, rank, constant=True):
    rng = np.random.default_rng([size, rank])
    exog = np.array([np.ones(N), rng.normal(size=N), rng.random(N) < 0.4])[0 if constant else 1 :]
    errors = np.vstack([skewed(rng, rank, N), rng.normal(size=(size - rank, N))]) * (1 + exog[-1])
    return random_mixing(rng, size) @ errors + rng.normal(size=(size, len(exog))) @ exog + 0.3, exog


def reweighted(fit, endog, exog, weights):
    """The mixing matrix, covariance and OLS coefficients under row weights, from scratch."""
    coef = np.linalg.solve((exog * weights) @ exog.T, (exog * weights) @ endog.T).T
    resid = endog - coef @ exog
    tensors = {h: brute_cumulants(resid, h, weights).reshape(1, -1) for h in fit.estimator.orders}
    cov = brute_cumulants(resid, 2, weights)[None]
    mixing = fit.estimator.decompose(Cumulants.whiten(cov, tensors))[0]
    return match(mixing, fit.mixing[0], cov[0])[0], cov, coef[None]


@pytest.mark.parametrize("method", ["refined", "eigen"])
@pytest.mark.parametrize("uncorrelated", [False, True])
@pytest.mark.parametrize(
    ("size", "rank", "orders", "constant"),
    [
        (2, 2, (3,), True),
        (4, 4, (3,), True),
        (3, 3, (3,), False),
        (2, 2, (4,), True),
        (3, 3, (3, 4), True),
        (2, 2, (5,), True),
        (2, 2, (6,), True),
        (4, 2, (3,), True),
        (4, 3, (3,), True),
        (3, 1, (4,), True),
    ],
)
def test_influence_equals_the_derivative_in_row_weights(
    size, rank, orders, constant, uncorrelated, method
):
    endog, exog = heteroskedastic(size, rank, constant)
    paper = Eigen(orders, rank, uncorrelated, np.linspace(0.9, 0.1, size), np.ones(size))
    estimator = paper if method == "eigen" else Refined(orders, rank, uncorrelated)
    fit = try_fit(partial_out(endog, exog)[0], estimator)
    rows = statistics.demixing(fit.mixing, fit.cumulants.cov)[0]
    reported = [
        statistics.Coefficients(tuple(np.abs(rows).argmax(axis=1))),
        statistics.Impact(),
        statistics.Loadings(np.eye(size)),
    ]
    if rank == size and not uncorrelated:
        reported += [
            statistics.Correlations(),
            statistics.UnitRowCovariances(),
            statistics.Separation(),
        ]
    # A random direction in the weights checks every row's influence at once.
    direction, step = np.random.default_rng(1).normal(size=N), 1e-4
    up, down = (reweighted(fit, endog, exog, 1 + side * step * direction) for side in (1, -1))
    for statistic in reported:
        influence = fit.influence(statistic).rows()[0]
        numerical = (statistic(*up) - statistic(*down))[0] / (2 * step)
        assert_allclose(influence @ direction / N, numerical, atol=1e-5 * np.abs(numerical).max())
        expected = influence @ influence.T / N**2
        assert_allclose(
            fit.covariance(statistic, Dependence())[0], expected, atol=1e-9 * expected.max()
        )


def blocks(rows):
    return (part[None] for part in np.split(rows, [3, 4, 90], axis=1))


@pytest.mark.parametrize("maxlags", [0, 1, 7])
def test_hac_equals_statsmodels_across_block_edges(maxlags):
    rows = np.random.default_rng(0).normal(size=(3, 200))
    expected = sandwich.S_hac_simple(rows.T, nlags=maxlags) / 200**2
    assert_allclose(Dependence(maxlags=maxlags).covariance(*on_blocks(blocks(rows)))[0], expected)


def test_clustering_equals_statsmodels_across_block_edges():
    rng = np.random.default_rng(0)
    rows, groups = rng.normal(size=(3, 200)), rng.integers(12, size=200)
    expected = sandwich.S_crosssection(rows.T, groups) / 200**2 * 12 / 11
    assert_allclose(Dependence(groups).covariance(*on_blocks(blocks(rows)))[0], expected)
