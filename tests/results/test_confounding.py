import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import stats

import hocsem
from hocsem.checks.checks import checks_of
from hocsem.estimation.estimators.confounded import Confounded
from hocsem.estimation.estimators.fit import Fit
from tests.support import CARD_CONTROLS, IMPACT, Reweighted, mixed, skewed

ABILITY = {"lwage": 0.2, "educ": 0.45}


@pytest.fixture(scope="module")
def ability(card_fit):
    return card_fit.confounding("lwage", "educ", loadings=ABILITY)


def test_card_gives_the_prototypes_values(card_fit):
    found = card_fit.confounding("lwage", "educ")
    values = [found.estimate(loadings=ABILITY, skewness=g) for g in (-0.3, 0, 0.3)]
    assert_allclose(values, [0.11153, 0.09847, 0.08529], atol=5e-6)


@pytest.mark.parametrize("size", [2, 3])
def test_it_recovers_the_slope_under_a_known_confounder(size):
    rng, effects = np.random.default_rng(0), np.array([0.6, -0.5, 0.4])[:size]
    errors = skewed(rng, 200_000, size) + skewed(rng, 200_000, 1) * effects
    structural = np.linalg.inv(IMPACT[:size, :size])
    truth = -structural[0, 1] / structural[0, 0]
    result = hocsem.HOCSystem(mixed(errors, IMPACT[:size, :size])).fit(checks=False)
    loadings = dict(zip("abc", effects / np.hypot(1, effects), strict=False))
    assert abs(result.params["a", "b"] - truth) > 0.05
    assert result.confounding("a", "b").estimate(loadings, 2) == pytest.approx(truth, abs=0.012)


def test_its_influence_is_the_derivative_in_the_rows_weights():
    rng = np.random.default_rng(0)
    fitted = checks_of(hocsem.HOCSystem(mixed(skewed(rng, 1000, 3))).fit()).fitted
    design, given, direction = fitted.design, np.array([0.5, 0.3, -0.4]), rng.normal(size=1000)
    statistic = fitted.statistics["params"]

    def value(step):
        samples = Reweighted(design.endog, design.exog, 1 + step * direction)
        moved = Confounded(Fit(samples, fitted.estimator, fitted.mixing))
        return statistic(moved.solve(given[None], np.array([1.5])), samples.cov, samples.coef)[0]

    influence = Confounded(fitted.fit).at(given, 1.5).influence(statistic)
    numerical = (value(1e-2) - value(-1e-2)) / 2e-2
    assert_allclose(
        influence.rows()[0] @ direction / 1000, numerical, atol=1e-3 * abs(numerical).max()
    )


def test_breakdown_is_where_the_estimate_or_its_interval_arrives(ability, card_fit):
    for value in (0, 0.0747, 0.12):
        assert ability.estimate(skewness=ability.breakdown(value)) == pytest.approx(value, abs=1e-7)
    assert ability.breakdown(0.12) < 0 < ability.breakdown(alpha=0.05) < ability.breakdown()
    assert ability.breakdown(0.0747, alpha=0.05) == 0
    assert ability.breakdown(loadings={"lwage": 0.5}) == np.inf
    plain = ability.tidy().drop(columns="status").set_index("skewness").loc[0]
    assert_allclose(plain[1:], card_fit.conf_int().loc["lwage", "educ"])


@pytest.mark.parametrize("name", ["IQ", "black"])
def test_a_benchmark_is_measured_given_the_other_controls(card, card_fit, name):
    found = card_fit.confounding("lwage", "educ", benchmark=name)
    rows = card.dropna(subset=name).assign(
        error=lambda d: d.lwage - card_fit.params.iloc[0] * d.educ
    )
    controls = CARD_CONTROLS.replace(f"{name} + ", "")
    error, own = (smf.ols(f"{left} ~ {controls}", rows).fit().resid for left in ("error", name))
    assert found.loadings["lwage"] == pytest.approx(error.corr(own))
    assert found.benchmark_skewness == pytest.approx(stats.skew(own))
    assert found.estimate() == found.estimate(found.loadings, found.benchmark_skewness)


def test_it_prints_plots_and_saves(ability, var_fit, pyplot):
    assert f"A skewness of {ability.breakdown():.3g} makes it zero" in repr(ability)
    assert "0.1" in [label.get_text() for label in ability.plot().axes[0].texts]
    legend = ability.plot(0.09).legends[0]
    assert [label.get_text() for label in legend.texts] == ["estimate = 0.09"]
    pd.testing.assert_frame_equal(pickle.loads(pickle.dumps(ability)).tidy(), ability.tidy())
    impact = var_fit.confounding("a", "b")
    assert impact.estimate(skewness=0) == pytest.approx(var_fit.impact.loc["a", "b"])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda r: r.confounding("lwage", "lwage"), "own equation"),
        (lambda r: r.confounding("lwage", "educ", loadings={"wage": 0.1}), "Did you mean 'lwage'"),
        (
            lambda r: r.confounding("lwage", "educ", loadings={"lwage": 0.9, "educ": 0.9}),
            "No variable",
        ),
        (lambda r: r.confounding("lwage", "educ", benchmark="educ"), "left-hand variable"),
        (lambda r: r.confounding("lwage", "educ", loadings=ABILITY, benchmark="IQ"), "combined"),
        (lambda r: r.confounding("lwage", "educ").estimate(), "Give the confounder's skewness"),
        (lambda r: r.confounding("lwage", "educ").estimate(skewness=9), "no solution near the fit"),
        (lambda r: r.model.fit(method="phase").confounding("lwage", "educ"), "method='phase'"),
    ],
)
def test_bad_requests_say_what_is_wrong(card_fit, call, message):
    with pytest.raises(ValueError, match=message):
        call(card_fit)


def recursive_fit(errors):
    """The order is c, a, b, which is not that of the columns."""
    structural = np.array([[1, 0, -0.5], [0.7, 1, -0.3], [0, 0, 1]])
    data = mixed(errors, np.linalg.inv(structural))
    return hocsem.HOCSystem(data).fit(recursive=list("cab"), checks=False)


def test_a_recursive_fit_recovers_its_slopes_under_a_known_confounder():
    rng, effects = np.random.default_rng(0), np.array([0.6, -0.5, 0.7])
    result = recursive_fit(skewed(rng, 200_000, 3) + skewed(rng, 200_000, 1) * effects)
    loadings = dict(zip("abc", effects / np.hypot(1, effects), strict=True))
    for key, truth in {("a", "c"): 0.5, ("b", "a"): -0.7}.items():
        found = result.confounding(*key, loadings=loadings)
        assert abs(result.params[key] - truth) > 0.05
        assert found.estimate(skewness=2) == pytest.approx(truth, abs=0.015)


def test_a_recursive_fit_without_a_confounder_is_itself_and_its_influence_is_right():
    rng = np.random.default_rng(0)
    result = recursive_fit(skewed(rng, 1000, 3) + 0.5 * rng.normal(size=(1000, 1)))
    plain = pickle.loads(pickle.dumps(result.confounding("b", "a"))).tidy().set_index("skewness")
    assert_allclose(
        plain.drop(columns="status").loc[0],
        [result.params["b", "a"], *result.conf_int().loc["b", "a"]],
    )
    fitted, given = checks_of(result).fitted, np.array([0.5, 0.3, -0.4])
    estimator, statistic = fitted.estimator, fitted.statistics["params"]
    direction = rng.normal(size=1000)

    def value(step):
        samples = Reweighted(fitted.design.endog, fitted.design.exog, 1 + step * direction)
        moved = Confounded(Fit(samples, estimator, fitted.mixing))
        return statistic(moved.solve(given[None], np.array([1.5])), samples.cov, samples.coef)[0]

    influence = Confounded(fitted.fit).at(given, 1.5).influence(statistic)
    numerical = (value(1e-2) - value(-1e-2)) / 2e-2
    assert_allclose(
        influence.rows()[0] @ direction / 1000, numerical, atol=1e-3 * abs(numerical).max()
    )
