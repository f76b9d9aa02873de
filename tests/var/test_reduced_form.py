"""The calls that a statsmodels user types next: tests, criteria, the likelihood, and hints."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import integrate, stats
from statsmodels.tsa.api import VAR

import hocsem
from hocsem.estimation.estimators.laws import Laws
from tests.support import allow_weak, garch_shocks, skewed, var_data


@pytest.fixture(scope="module")
def data():
    return var_data(600)


@pytest.mark.parametrize("kind", ["f", "wald"])
@pytest.mark.parametrize(("caused", "causing"), [("a", "c"), (["c", "a"], ["b"]), ("a", None)])
def test_causality_equals_statsmodels(var_fit, data, kind, caused, causing):
    ours = var_fit.test_causality(caused, causing, kind=kind, method="asymptotic")
    theirs = VAR(data).fit(2).test_causality(caused, causing or ["b", "c"], kind)
    assert_allclose([ours.statistic, ours.pvalue], [theirs.test_statistic, theirs.pvalue])
    assert ours.df == np.ravel(theirs.df)[0] and "statistic" in repr(ours)


def test_causality_adds_an_untested_lag_if_there_may_be_a_unit_root():
    walks = pd.DataFrame(
        skewed(np.random.default_rng(0), 300, 2).cumsum(axis=0), columns=["a", "b"]
    )
    ours = hocsem.HOCVAR(walks, lags=2).fit(checks=False).test_causality("a")
    lags = sm.add_constant(pd.concat([walks.shift(j) for j in (1, 2, 3)], axis=1).to_numpy())
    theirs = sm.OLS(walks["a"][3:], lags[3:]).fit().f_test(np.eye(7)[[2, 4]])
    assert ours.statistic == pytest.approx(theirs.fvalue)
    # The wild bootstrap allows for heteroskedasticity, so it agrees with a robust test.
    robust = sm.OLS(walks["a"][3:], lags[3:]).fit(cov_type="HC2").f_test(np.eye(7)[[2, 4]])
    assert ours.pvalue == pytest.approx(robust.pvalue, abs=0.1) and "one more lag" in ours.note


def test_causality_finds_a_true_effect_in_any_units(data):
    plain, scaled = (
        hocsem.HOCVAR(own, lags=2).fit(checks=False).test_causality("b", "a")
        for own in (data, data * [1e12, 1, 1e-3] + [1e13, 0, 0])
    )
    assert plain.pvalue == scaled.pvalue == 0.001
    assert plain.statistic == pytest.approx(scaled.statistic)


def test_causality_needs_lags_and_known_names(var_fit, data):
    with pytest.raises(ValueError, match="Unknown variable 'aa'"):
        var_fit.test_causality("aa", "b")
    with pytest.raises(ValueError, match="at least one variable"):
        var_fit.test_causality(["a", "b", "c"])


def test_normality_equals_statsmodels_and_leaves_skipped_periods_out(var_fit, data):
    assert_allclose(
        var_fit.test_normality().statistic, VAR(data).fit(2).test_normality().test_statistic
    )
    res = hocsem.HOCVAR(data, lags=2, skip=slice("1970", "1979")).fit(checks=False)
    resid = res.resid.to_numpy()
    white = np.linalg.solve(np.linalg.cholesky(resid.T @ resid), resid.T)
    assert_allclose(res.test_normality().statistic, sum(stats.jarque_bera(e)[0] for e in white))


@allow_weak
def test_arch_finds_clustered_volatility_alone(var_fit):
    res = hocsem.HOCVAR(var_data(600, shocks=garch_shocks(600)), lags=2).fit(checks=False)
    assert res.test_arch().pvalue < 1e-6 and var_fit.test_arch().pvalue > 0.01
    assert var_fit.test_arch().method == "bootstrap"
    skipping = hocsem.HOCVAR(var_data(600), lags=2, skip="1980-01").fit(checks=False)
    assert skipping.test_arch().pvalue > 0.01
    assert res.test_arch(2).df == 2 and res.test_arch(2).statistic != res.test_arch().statistic
    with pytest.raises(ValueError, match="nlags"):
        res.test_arch(0)


@pytest.mark.parametrize("trend", ["n", "c", "ct"])
@pytest.mark.parametrize("lags", [1, 9])
def test_the_criteria_equal_statsmodels(data, trend, lags):
    table = hocsem.HOCVAR(data, lags=lags, trend=trend).select_order(6)
    theirs = VAR(data).select_order(6, trend)
    assert table.idxmin().to_dict() == theirs.selected_orders
    assert_allclose(table, pd.DataFrame(theirs.ics)[table.columns])


def test_the_criteria_keep_exogenous_terms_and_skipped_dates(data):
    exog = pd.DataFrame({"x": np.random.default_rng(0).normal(size=600)}, data.index)
    options = {"skip": ["1960-04", "1980-01"]}
    table = hocsem.HOCVAR(data, exog, lags=2, **options).select_order(6)
    theirs = VAR(data, exog.assign(d=1.0 * (data.index == "1980-01-01"))).select_order(6)
    assert_allclose(table["aic"], theirs.ics["aic"])
    assert table["bic"].idxmin() == hocsem.HOCVAR(data, exog, lags="bic", maxlags=6, **options).k_ar
    later = hocsem.HOCVAR(data, exog, lags=8).select_order(6)
    assert_allclose(later["aic"], VAR(data[2:], exog[2:]).select_order(6).ics["aic"])
    with pytest.raises(ValueError, match="Too few rows"):
        hocsem.HOCVAR(data, lags=2).select_order(300)


@pytest.mark.parametrize("law", [(3, 0, 0), (1.5, 0.6, 0), (60, -0.9, 0), (60, 0, 4), (60, 0, 8)])
def test_each_law_is_a_density(law):
    laws = Laws(*np.reshape(law, (3, 1, 1)) * 1.0)

    def density(s):
        return np.exp(laws.log_constants() - laws.cost(np.array([[s]]))).item()

    assert integrate.quad(density, -np.inf, np.inf)[0] == pytest.approx(1, abs=1e-6)


def test_the_likelihood_is_close_to_that_of_the_true_laws():
    shocks = np.random.default_rng(0).standard_t(4, (2900, 3))
    data = var_data(2900, shocks=shocks)
    res = hocsem.HOCVAR(data, lags=2).fit(method="likelihood", checks=False)
    impact = np.linalg.lstsq(shocks[2:], res.resid.to_numpy(), None)[0]
    true = stats.t.logpdf(shocks[2:], 4).sum() - 2898 * np.linalg.slogdet(impact)[1]
    assert abs(res.llf - true) < 20 and res.llf > res.var_results.llf + 500
    count = 3 * 7 + 9 + 6
    assert_allclose([res.aic, res.bic], -2 * res.llf + count * np.array([2, np.log(2898)]))
    scaled = hocsem.HOCVAR(data * [10, 1, 1], lags=2).fit(method="likelihood", checks=False)
    assert scaled.llf == pytest.approx(res.llf - 2898 * np.log(10), abs=0.01)


def test_the_likelihood_counts_changing_scales():
    scales = np.where(np.arange(1200)[:, None] < 600, 1, [3, 0.3, 1.7])
    shocks = np.random.default_rng(0).normal(size=(1200, 3)) * scales
    data = var_data(1200, shocks=shocks)
    res = hocsem.HOCVAR(data, lags=2).fit(method="likelihood", volatility=[data.index[600]])
    halves = np.split(res.resid.to_numpy(), [598])
    normal = sum(stats.multivariate_normal.logpdf(e, cov=e.T @ e / len(e)).sum() for e in halves)
    assert abs(res.llf - normal) < 12
    assert (res.aic + 2 * res.llf) / 2 == pytest.approx(3 * 7 + 9 + 3)  # no law was fitted


def test_other_methods_have_no_likelihood(var_fit):
    with pytest.raises(AttributeError, match=r"aic needs fit\(method='likelihood'\)"):
        _ = var_fit.aic


def test_cumulated_shares_are_those_of_the_levels(var_fit, tmp_path):
    squares = (var_fit.irf(7).cum_effects ** 2).cumsum(axis=0).swapaxes(0, 1)
    levels = squares / squares.sum(axis=-1, keepdims=True)
    assert_allclose(var_fit.fevd(8, cumulative=True).decomp, levels)
    some = var_fit.fevd(8, cumulative="b").bootstrap(99)
    assert_allclose(some.decomp, [var_fit.fevd(8).decomp[0], levels[1], var_fit.fevd(8).decomp[2]])
    assert_allclose(some.upper[1], var_fit.fevd(8, cumulative=True).bootstrap(99).upper[1])
    some.save(tmp_path / "shares")
    loaded = hocsem.load(tmp_path / "shares")
    assert_allclose(loaded.decomp, some.decomp)
    assert "cumulated for b" in repr(loaded)


def test_tidy_tables_carry_dates_that_were_a_column(data):
    res = hocsem.HOCVAR.from_formula(
        "a + b + c ~ 1", data.reset_index(), lags=2, time="index"
    ).fit()
    assert list(res.historical_decomposition().tidy()["time"].unique()) == list(data.index[2:])
    assert res.forecast_interval(1, reps=99).tidy()["time"][0] == pd.Timestamp("2010-01-01")


def test_one_shock_alone_keeps_its_colour(var_fit, pyplot):
    from matplotlib.colors import to_hex

    history = var_fit.historical_decomposition()
    panel = history.plot(shock="c", variable="a").axes[0]
    assert panel.get_legend_handles_labels()[1] == ["c", "data less baseline"]
    heights = panel.collections[0].get_paths()[0].vertices[:, 1]
    assert heights.max() == history.contributions[:, 0, 2].max()
    (alone,) = var_fit.plot_shocks(shock="c").axes
    assert_allclose(alone.lines[0].get_ydata(), var_fit.standardized_shocks["c"])
    colours = [
        panel.collections[0].get_facecolor()[0],
        alone.lines[0].get_color(),
        var_fit.plot_shocks().axes[2].lines[0].get_color(),
        var_fit.irf(2).plot(shock="c").axes[0].lines[0].get_color(),
        var_fit.cholesky().irf(2).plot(shock="c").axes[0].lines[0].get_color(),
        var_fit.fevd(1).plot().axes[0].patches[2].get_facecolor(),
        var_fit.plot_coefficients().axes[2].lines[0].get_color(),
    ]
    assert len(set(map(to_hex, colours))) == 1
