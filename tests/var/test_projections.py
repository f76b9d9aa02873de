"""Local projections, functions of responses, weak proxies and invertibility."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.tsa.tsatools import lagmat

import hocsem
from tests.support import IMPACT, shared_data, skewed, var_data

pytestmark = pytest.mark.filterwarnings("ignore::hocsem.WeakIdentificationWarning")


def by_ols(data, horizon, others=None, dropped=None):
    """The coefficients on y[t] in the regression of y[t + horizon] on y[t] and y[t - 1]."""
    regressors = sm.add_constant(pd.concat([data, data.shift(1), others], axis=1))
    left = data.shift(-horizon) if dropped is None else data.shift(-horizon).mask(dropped)
    return sm.OLS(left, regressors, missing="drop").fit().params.to_numpy()[1:4].T


def test_projections_are_ols_regressions_times_the_impacts(var_fit):
    for scheme in (var_fit, var_fit.cholesky(), var_fit.long_run()):
        found = scheme.local_projections(9)
        assert_allclose(found.irfs[:2], scheme.irf(1).irfs, atol=1e-9)
        for horizon in (2, 9):
            expected = by_ols(var_data(600), horizon) @ scheme.impact.to_numpy()
            assert_allclose(found.irfs[horizon], expected, atol=1e-8)
    summed = var_fit.local_projections(9, cumulative=True, size={"a": ("a", 2)}).irfs[..., 0]
    plain = var_fit.local_projections(9).irfs[..., 0]
    assert_allclose(summed, 2 * plain.cumsum(axis=0) / plain[0, 0])


def test_no_projection_reaches_across_a_skipped_period_and_units_do_not_matter():
    data = var_data(300)
    other = pd.Series(np.random.default_rng(0).normal(size=300), data.index, name="x")
    units = np.array([1e12, 1, 1e-6])
    scheme = hocsem.HOCVAR(data * units, other, lags=2, skip="1970").fit(checks=False).cholesky()
    is_skipped = pd.Series(data.index.year == 1970, data.index)
    crosses = is_skipped.rolling(5).max().shift(-5) == 1
    expected = (
        by_ols(data, 5, other.shift(-1), crosses) @ scheme.impact.div(units, axis=0).to_numpy()
    )
    assert_allclose(scheme.local_projections(5).irfs[5] / units[:, None], expected, atol=1e-7)


@pytest.mark.filterwarnings("ignore:No standard error")
def test_a_dummy_for_a_late_period_and_a_horizon_that_is_too_long():
    data = var_data(120)
    late = pd.Series(1.0 * (np.arange(120) == 117), data.index, name="late")
    scheme = hocsem.HOCVAR(data, late, lags=2).fit(checks=False).cholesky()
    expected = by_ols(data, 6) @ scheme.impact.to_numpy()
    assert_allclose(scheme.local_projections(6).irfs[6], expected, atol=1e-4)
    with pytest.raises(ValueError, match="up to horizon 103, and not 110"):
        scheme.local_projections(110)


def test_their_bands_count_the_impacts_and_the_projections_own_noise(var_fit, tmp_path, pyplot):
    own, bands = var_fit.local_projections(20).bootstrap(199), var_fit.irf(20).bootstrap(199)
    assert_allclose(own.lower[0], bands.lower[0])
    # Far ahead the response is zero, and a projection's error is that of the series' mean.
    error = var_data(600).std().to_numpy()[:, None] / np.sqrt(600)
    assert_allclose((own.upper - own.lower)[20], np.tile(2 * 1.96 * error, 3), rtol=0.3)
    own.save(tmp_path / "own")
    assert_allclose(hocsem.load(tmp_path / "own").irfs, own.irfs)
    for under, over in ((bands, own), (own, bands)):
        panel = under.plot(shock="a", response="b", compare={"other": over}).axes[0]
        assert_allclose(panel.lines[1].get_ydata(), over.irfs[:, 1, 0])


def test_signs_carry_their_set_into_projections(var_fit):
    scheme = var_fit.sign_svar({"s": {"a": "+", "b": "-"}}, theory_only=True)
    found = scheme.local_projections(4).bootstrap(49)
    assert_allclose(found.highest[:2], scheme.irf(1).highest, atol=1e-4)
    assert (found.upper[4] > found.highest[4]).all()
    with pytest.raises(ValueError, match="identify a set"):
        found.derived({"any": lambda r: r.iloc[0, 0]})


def test_a_function_of_one_response_has_its_band(var_fit, tmp_path):
    bands = var_fit.irf(4).bootstrap(99, alpha=(0.32, 0.1))
    functions = {"one": lambda r: r["a", "c"][2], "ratio": lambda r: r["a", "c"].sum() / 2}
    found = bands.derived(functions)
    assert_allclose(
        found.loc["one", ["estimate", "conf_low", "conf_high"]],
        [own[2, 2, 0] for own in (bands.irfs, bands.lower, bands.upper)],
    )
    assert found.loc["ratio", "estimate"] == pytest.approx(bands.cum_effects[4, 2, 0] / 2)
    bands.save(tmp_path / "bands")
    pd.testing.assert_frame_equal(hocsem.load(tmp_path / "bands").derived(functions), found)
    with pytest.raises(ValueError, match=r"Call bootstrap\(\) first"):
        var_fit.irf(4).derived(functions)
    with pytest.raises(TypeError, match="one real number, not Series"):
        bands.derived({"path": lambda r: r["a", "c"]})


def test_a_function_of_a_shock_that_is_not_identified_has_no_interval():
    rng = np.random.default_rng(3)
    shocks = np.c_[skewed(rng, 1500), rng.normal(size=(1500, 2))]
    bands = hocsem.HOCVAR(var_data(1500, shocks=shocks), lags=2).fit().irf(2).bootstrap(49)
    with pytest.warns(UserWarning, match="'all' gets no interval"):
        found = bands.derived({"own": lambda r: r["a"].sum().sum(), "all": lambda r: r.sum().sum()})
    assert found["conf_low"].isna().tolist() == [False, True]


def proxied(strength, seed=0, n=400):
    rng = np.random.default_rng(seed)
    shocks = rng.normal(size=(n, 3))
    data = var_data(n, shocks=shocks)
    proxy = pd.Series(strength * shocks[:, 0] + rng.normal(size=n), data.index)
    return hocsem.HOCVAR(data, lags=2).fit(checks=False), proxy


def without_stretch(ends, result):
    """Take the correction for degrees of freedom off the lower and upper `ends`."""
    centre = np.mean(ends, axis=0)
    return centre + (ends - centre) * np.sqrt(result.df_resid / result.nobs)


def test_a_weak_proxys_band_on_impact_is_anderson_and_rubins(tmp_path):
    result, proxy = proxied(0.09)
    scheme = result.proxy_svar({"z": proxy}, variable="a")
    bands = scheme.irf(3, size={"z": ("a", -2)}).bootstrap(99, alpha=0.1)
    assert scheme.first_stage_f < 10
    assert set(bands.tidy()["status"]) == {"passed"}
    resid = result.var_results.resid
    part = sm.OLS(proxy[2:], sm.add_constant(lagmat(result.var_results.endog, 2)[2:])).fit().resid
    for end in without_stretch(np.array([bands.lower[0, 1, 0], bands.upper[0, 1, 0]]), result):
        terms = part * (resid["b"] - end / -2 * resid["a"])
        ratio = abs(terms.mean()) / terms.std(ddof=0) * np.sqrt(len(terms))
        assert ratio == pytest.approx(stats.norm.isf(0.05), rel=0.01)
    assert bands.lower[0, 1, 0] < -2 * IMPACT[1, 0] < bands.upper[0, 1, 0]
    bands.save(tmp_path / "bands")
    assert "bands, robust to a" in str(hocsem.load(tmp_path / "bands").table())


def test_a_useless_proxy_gives_an_unbounded_band(pyplot):
    result, proxy = proxied(0.0)
    scheme = result.proxy_svar({"z": proxy}, variable="a")
    for responses in (scheme.irf, scheme.local_projections):
        bands = responses(3, scale="unit").bootstrap(49)
        assert np.isinf([bands.lower[1:], bands.upper[1:]]).all()
        assert "[-inf, inf]" in str(bands.table())
    assert "unbounded" in bands.plot().get_suptitle()


def test_the_published_sets_for_kilians_proxy():
    data, proxy = shared_data("kilian2009_oil.csv")[:380], shared_data("kilian2008_proxy.csv")
    result = hocsem.HOCVAR(data, lags=24).fit(checks=False)
    scheme = result.proxy_svar({"oil": proxy["shortfall"]})
    bands = scheme.irf(12, size={"oil": ("d_production", 1)}).bootstrap(49)
    published = np.array([[-0.450, 0.977], [-0.589, 1.354], [-0.532, 1.547]])
    found = np.array([bands.lower[::6, 2, 0], bands.upper[::6, 2, 0]])
    assert_allclose(bands.irfs[::6, 2, 0], [-0.140, -0.179, -0.070], atol=1e-3)
    assert_allclose(without_stretch(found, result).T, published, atol=0.005)
    assert (np.abs(found.T - published) < 0.1 * np.diff(published)).all()


def test_invertibility_is_statsmodels_granger_test_of_the_proxy():
    result, proxy = proxied(1.0)
    wide = sm.tsa.VAR(np.c_[result.var_results.endog, proxy]).fit(2)
    expected = wide.test_causality([0, 1, 2], 3, kind="wald")
    found = result.test_invertibility(proxy, method="asymptotic")
    assert_allclose([found.statistic, found.df], [expected.test_statistic, expected.df])
    assert result.test_invertibility(proxy).pvalue > 0.05
    assert result.test_invertibility(proxy.shift(-1), reps=99).pvalue <= 0.01  # it holds news
    with pytest.raises(ValueError, match="fill it with 0"):
        result.test_invertibility(proxy.where(np.arange(400) % 2 == 0))
