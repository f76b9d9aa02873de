import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import hocsem
from hocsem.checks.checks import checks_of
from hocsem.checks.specification import Moments, at_estimate
from hocsem.estimation.first_stage.regression import partial_out
from hocsem.estimation.first_stage.residuals import at_level, cos_sin
from tests.support import Reweighted, factor_data, mixed, random_mixing, skewed

N = 1500


def by_definition(samples, forms, rank):
    """z_ij with complex exponentials, real parts first."""
    errors = forms @ samples.resid[0]
    mean = samples.weights
    z = np.array(
        [
            (errors[i] * np.exp(1j * errors[j])) @ mean / (np.exp(1j * errors[j]) @ mean)
            - 1j * (errors[i] * errors[j]) @ mean
            for i in range(len(errors))
            for j in range(rank)
            if i != j
        ]
    )
    return np.concatenate([z.real, z.imag])


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(0)
    exog = np.array([np.ones(N), rng.random(N) < 0.4])
    return random_mixing(rng, 3) @ (skewed(rng, 3, N) * (1 + exog[1])), exog


@pytest.mark.parametrize("rank", [3, 2])
def test_moments_influence_and_jacobian_equal_their_definitions(data, rank):
    rng = np.random.default_rng(1)
    forms = 0.5 * random_mixing(rng, 3)
    direction = rng.normal(size=N)
    turn = rng.normal(size=(3, 3))
    pairs = np.argwhere(~np.eye(3, rank, dtype=bool)).T
    moments = Moments(partial_out(*data)[0], forms[None], pairs, (3, 4))
    influence, jacobian = moments.influence()

    def at(weight=0.0, turned=0.0):
        samples = Reweighted(*data, 1 + weight * direction)
        return by_definition(samples, forms + turned * turn @ forms, rank)

    assert_allclose(moments.values[0], at())
    assert_allclose(influence.rows()[0] @ direction / N, (at(1e-5) - at(-1e-5)) / 2e-5, rtol=1e-5)
    numerical = (at(turned=1e-6) - at(turned=-1e-6)) / 2e-6
    assert_allclose((jacobian[0] * turn).sum(axis=(1, 2)), numerical, rtol=1e-5)


def test_the_estimates_own_influence_is_counted(data):
    fit = checks_of(hocsem.HOCSystem(data[0].T, data[1].T).fit()).fitted.fit
    forms, direction = fit.forms * [[0.5], [1], [2]], np.random.default_rng(1).normal(size=N)
    influence = at_estimate(
        fit,
        *Moments(fit.stage, forms[None], np.argwhere(1 - np.eye(3)).T, (3, 4)).influence(),
        forms[None],
    )

    def at(step):
        samples = Reweighted(*data, 1 + step * direction)
        moved = np.linalg.inv(
            forms @ fit.estimator.solve(samples, fit.mixing[0], nearby=True)[0][0]
        )
        return by_definition(samples, moved / np.diag(moved)[:, None] @ forms, 3)

    assert_allclose(influence.rows()[0] @ direction / N, (at(1e-5) - at(-1e-5)) / 2e-5, rtol=1e-4)


def test_frequencies_reach_their_level_even_beside_a_gross_outlier():
    errors = skewed(np.random.default_rng(0), 2, 2000)
    errors[0, 0] = -999
    stage = partial_out(errors, np.ones((1, 2000)))[0]
    angles = at_level(stage, np.eye(2)[None], 0.55) @ stage.resid
    assert_allclose(np.abs(np.exp(1j * angles).mean(axis=-1)), 0.55, atol=0.02)
    assert_allclose(cos_sin(angles), [np.cos(angles), np.sin(angles)], atol=1e-14)


@pytest.mark.parametrize("options", [{}, {"order": 4}, {"method": "eigen"}])
def test_it_is_chi_squared_with_shared_noise_and_heteroskedastic_controls(options):
    rng, pvalues = np.random.default_rng(0), []
    for _ in range(80):
        x = rng.integers(2, size=(2000, 1))
        own = (rng.random((2000, 2)) < 0.1) + 0.1 * (1 + x) * rng.normal(size=(2000, 1)) * (
            not options
        )
        model = hocsem.HOCSystem(own + 0.2 * rng.normal(size=(2000, 2)) @ [[1, 1], [0, 1]] + x, x)
        pvalues.append(model.fit(checks=False, **options).test_specification().pvalue)
    assert stats.kstest(pvalues, "uniform").pvalue > 0.005


def test_it_rejects_a_variance_that_depends_on_the_regressor():
    rng = np.random.default_rng(0)
    x = rng.exponential(size=10_000)
    data = pd.DataFrame({"y": x + (1 + x) * skewed(rng, 10_000) / 2, "x": x})
    with pytest.warns(hocsem.SpecificationWarning, match="variance that depends on another"):
        result = hocsem.HOCSystem(data).fit()
    assert result.params["y", "x"] < 0.9
    assert (result.test_specification().df, result.checks["passed"]["specification"]) == (2, False)


@pytest.mark.filterwarnings("ignore::hocsem.WeakIdentificationWarning")
def test_it_sees_skewed_noise_beside_the_factors():
    clean = factor_data(20_000)
    spoilt = clean.assign(c=clean["c"] + 0.5 * np.sign(clean["a"] - 2) * np.abs(clean["e"]))
    tests = [
        hocsem.HOCFactor(data).fit(n_factors=2, checks=False).test_specification()
        for data in (clean, spoilt)
    ]
    assert tests[0].df == 8
    assert tests[0].pvalue > 0.01 > 1e-6 > tests[1].pvalue


def test_copies_of_a_row_count_once_when_clustered():
    data = mixed(skewed(np.random.default_rng(0), 800, 3))
    copies = hocsem.HOCSystem(data.loc[data.index.repeat(3)]).fit(
        cov_type="cluster", cov_kwds={"groups": np.arange(2400) // 3}
    )
    once = hocsem.HOCSystem(data).fit().test_specification()
    assert copies.test_specification().statistic == pytest.approx(once.statistic, rel=0.005)


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_it_says_where_it_does_not_apply(frame):
    result = hocsem.HOCSystem.from_formula("q + p ~ x + z", frame).fit(order=5)
    assert "does not apply: above order 4" in result.test_specification().note
    assert result.checks["passed"]["specification"] is pd.NA
