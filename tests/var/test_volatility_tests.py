"""The tests that go with changing volatility, each against a calculation of its own."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.tsa.stattools import acf

import hocsem
from hocsem.checks import likelihood_identification as volatility
from hocsem.checks.checks import checks_of
from hocsem.estimation import Dependence
from hocsem.estimation.estimators.laws import Laws
from hocsem.var import constant_impact
from hocsem.var import unusual_periods as clustering
from tests.support import IMPACT, garch_shocks, skewed

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def fit(shocks, volatility="garch", **options):
    model = hocsem.HOCVAR(shocks @ IMPACT.T, lags=0)
    return model.fit(method="likelihood", volatility=volatility, **options)


def turned(shocks, degrees=40):
    """In the second half, the first two shocks mix."""
    cos, sin, shocks = np.cos(np.radians(degrees)), np.sin(np.radians(degrees)), shocks.copy()
    shocks[len(shocks) // 2 :, :2] = shocks[len(shocks) // 2 :, :2] @ [[cos, sin], [-sin, cos]]
    return shocks


@pytest.mark.parametrize("decay", volatility.DECAYS)
def test_persistence_is_a_quadratic_form_with_its_exact_moments(decay):
    rng, n = np.random.default_rng(0), 60
    x = rng.uniform(0, 2, n) * np.exp(1j * rng.uniform(0, 7, n))
    gaps = np.abs(np.subtract.outer(np.arange(n), np.arange(n)))
    form, centre = np.where(gaps, decay ** (gaps - 1.0) / 2, 0), np.eye(n) - 1 / n
    weighted = form * np.abs(x) ** 2
    centred = centre @ form @ centre
    variance = np.trace(weighted @ weighted)
    ratio = ((x.conj() @ centred @ x).real - np.diag(centred) @ np.abs(x) ** 2) / variance**0.5
    skewness = 2 * np.trace(weighted @ weighted @ weighted) / variance**1.5
    assert_allclose(volatility.persistence(x, decay), [ratio, skewness])


def test_the_volatility_tests_hold_their_size_under_a_shared_volatility():
    rng, regimes = np.random.default_rng(0), np.arange(300) // 100
    scale = np.exp(np.sin(np.arange(300) / 20))
    pairs = scale * (rng.normal(size=(400, 300)) + 1j * rng.normal(size=(400, 300)))
    by_regime = [volatility.regimes_pvalue(pair, regimes) for pair in pairs]
    assert stats.kstest(by_regime, "uniform").pvalue > 0.01
    assert 0 < np.mean([volatility.persistence_pvalue(pair) < 0.05 for pair in pairs]) < 0.07


def test_two_regimes_are_a_two_sample_test_of_the_directions():
    rng = np.random.default_rng(0)
    pair = rng.normal(size=200) * np.repeat([1, 1.3], [120, 80]) + 1j * rng.normal(size=200)
    a, b = volatility.directions(pair[:120]), volatility.directions(pair[120:])
    variance = sum((np.abs(x) ** 2).mean() / len(x) for x in (a, b)) / 2
    expected = stats.chi2.sf(abs(a.mean() - b.mean()) ** 2 / variance, 2)
    assert volatility.regimes_pvalue(pair, 1 * (np.arange(200) >= 120)) == pytest.approx(expected)


def test_each_shock_gets_fishers_combination_against_its_closest_partner():
    shocks = np.random.default_rng(0).normal(size=(800, 3))
    shocks[:, 0] = garch_shocks(800)[:, 0]
    result = fit(shocks, checks=False)
    assert result.verdicts["identified"].tolist() == [True, False, False]
    first, second, third = volatility.evidence(checks_of(result).fitted.fit, Dependence())
    assert (second.partner, third.partner) == (2, 1)
    expected = stats.combine_pvalues([first.shape, first.volatility]).pvalue
    assert result.verdicts["pvalue"].iloc[0] == pytest.approx(expected, rel=1e-9, abs=0)


def test_a_shared_volatility_identifies_nothing():
    shocks = np.random.default_rng(0).normal(size=(600, 3))
    shocks[300:] *= 4
    for given in ("garch", [300]):
        assert not fit(shocks, given, checks=False).verdicts["identified"].any()


def test_the_drifts_do_not_move_with_an_error_in_the_estimate():
    rng, laws = np.random.default_rng(0), Laws(*np.array([[4, 9], [0.3, 0], [0, 0]])[..., None])
    shocks, patterns = rng.standard_t(5, (2, 300)), rng.normal(size=(3, 300)) + 0.5
    whole, fitted = constant_impact.drifts(shocks, *laws.scores(shocks), patterns)

    def means(shares):
        mixed = shocks + np.array(shares)[:, None] * shocks[::-1]
        products = laws.scores(mixed)[0] * mixed[::-1]
        return np.r_[products.mean(axis=1), (products[:, None] * patterns).mean(axis=-1).ravel()]

    jacobian = np.array([(means(step) - means(-step)) / 2e-6 for step in 1e-6 * np.eye(2)]).T
    assert_allclose(whole.mean(axis=1), means([0, 0])[2:])
    expected = jacobian[2:] @ np.linalg.solve(jacobian[:2], means([0, 0])[:2])
    assert_allclose(fitted.mean(axis=1), expected, rtol=1e-5)


def test_the_constant_impact_statistic_is_a_score_test():
    result = hocsem.HOCVAR(skewed(np.random.default_rng(0), 400, 2), lags=0).fit(checks=False)
    cosines = np.cos(np.pi * np.outer([1, 2, 3], np.arange(0.5, 400)) / 400)
    scores = constant_impact._scores(checks_of(result).fitted.fit)
    whole, fitted = constant_impact.drifts(*scores, cosines)
    rest = whole - fitted
    variance = rest @ rest.T + 0.02 * np.diag((whole**2).sum(axis=1))
    test = result.test_constant_impact()
    assert test.df == 6
    assert test.statistic == pytest.approx(rest.sum(1) @ np.linalg.solve(variance, rest.sum(1)))


def test_impacts_that_turn_fail_only_their_own_shocks():
    shocks = skewed(np.random.default_rng(1), 800, 3)
    assert fit(shocks).checks.loc["constant impact", "status"] == "passed"
    with pytest.warns(hocsem.SpecificationWarning, match="impacts of .* change") as caught:
        result = fit(turned(shocks))
    assert any("'y1', 'y2'" in str(warning.message) for warning in caught)
    said = result.verdicts["message"].str.contains("change over the sample")
    assert said.tolist() == [True, True, False]
    by_regime = fit(turned(shocks), [400], checks=False).test_constant_impact()
    assert (by_regime.df, by_regime.pvalue < 1e-6) == (6, True)


def test_constant_impacts_need_every_shock(var_fit):
    with pytest.raises(ValueError, match="uncorrelated=True"):
        var_fit.model.fit(uncorrelated=False, checks=False).test_constant_impact()


def test_clustering_weighs_statsmodels_autocorrelations():
    sizes = np.abs(garch_shocks(300).T)
    weights = 0.85 ** np.arange(12) / np.linalg.norm(0.85 ** np.arange(12))
    expected = [300**0.5 * weights @ acf(own, nlags=12)[1:] for own in sizes]
    assert_allclose(clustering.clustering_ratios(sizes), expected)


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_event_dummies_are_not_taken_for_a_calm_spell():
    data, events = np.random.default_rng(4).normal(size=(300, 6)), list(range(240, 250))
    dummies, skipped = (
        hocsem.HOCVAR(data, lags=2, **own).fit(checks=False).test_arch()
        for own in ({"exog": np.eye(300)[:, events]}, {"skip": events})
    )
    assert dummies.statistic == pytest.approx(skipped.statistic)
    assert dummies.pvalue > 0.05


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_many_short_regimes_are_tested_for_a_drift():
    shocks, years = turned(skewed(np.random.default_rng(1), 800, 3)), np.arange(800) // 12 % 66
    test = fit(shocks, years, checks=False).test_constant_impact()
    assert (test.df, test.pvalue < 1e-4) == (18, True)


@pytest.mark.parametrize(
    ("given", "options"), [("garch", {"cov_kwds": {"groups": np.arange(400) // 25}}), ([390], {})]
)
def test_constant_impacts_get_no_pass_from_a_test_that_could_not_reject(given, options):
    result = fit(skewed(np.random.default_rng(1), 400, 3), given, checks=False, **options)
    assert checks_of(result).outcome("constant impact").status == "inconclusive"
