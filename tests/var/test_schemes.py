"""The long-run scheme and the proxy SVAR."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

import hocsem
from hocsem.checks.checks import checks_of
from tests.support import IMPACT, Reweighted, shared_data, skewed, var_data

ORDER = list("cab")


@pytest.fixture(scope="module")
def proxied():
    """A fit that skips a year, and a proxy for minus the second shock that starts late."""
    rng = np.random.default_rng(0)
    shocks = skewed(rng, 600, 3)
    data = var_data(600, shocks=shocks)
    proxy = pd.Series(3 - shocks[:, 1] + rng.normal(size=600), data.index, name="z")[200:]
    return hocsem.HOCVAR(data, lags=2, skip="1990").fit(checks=False), proxy


def numerical_influence(fitted, direction, solve):
    def value(step):
        weights = 1 + step * direction
        samples = Reweighted(fitted.design.endog, fitted.design.exog, weights)
        return fitted.statistics["impact"](solve(samples, weights), samples.cov, samples.coef)[0]

    return (value(1e-4) - value(-1e-4)) / 2e-4


def analytic_influence(fitted, direction):
    return fitted.fit.influence(fitted.statistics["impact"]).rows()[0] @ direction / len(direction)


def test_the_summed_responses_are_triangular_and_the_shocks_uncorrelated(var_fit):
    scheme = var_fit.long_run(ORDER)
    sums = pd.DataFrame(
        var_fit.var_results.long_run_effects() @ scheme.impact.to_numpy(), *[list("abc")] * 2
    )
    assert_allclose(np.triu(sums.loc[ORDER, ORDER], 1), 0, atol=1e-12)
    assert (np.diag(sums) > 0).all()
    assert_allclose(scheme.irf(300).cum_effects[-1], sums, atol=1e-9)
    assert_allclose(scheme.impact @ scheme.impact.T, var_fit.sigma_u)
    assert "long-run order c -> a -> b" in str(scheme)


@pytest.mark.parametrize("options", [{}, {"calibrate": True}])
def test_the_long_run_zeros_hold_in_every_draw(var_fit, options):
    bands = var_fit.long_run(ORDER).irf(300, cumulative=True).bootstrap(49, alpha=0.2, **options)
    assert_allclose([bands.lower[-1, 2, :2], bands.upper[-1, 2, :2]], 0, atol=1e-6)
    assert (bands.upper - bands.lower)[0].min() > 0.02


@pytest.mark.parametrize(("lags", "trend"), [(2, "ct"), (0, "c")])
def test_the_long_run_influence_is_the_derivative(lags, trend):
    result = hocsem.HOCVAR(var_data(300), lags=lags, trend=trend).fit(checks=False)
    fitted = checks_of(result.long_run(ORDER)).fitted
    direction = np.random.default_rng(0).normal(size=result.nobs)
    numerical = numerical_influence(fitted, direction, lambda s, _: fitted.estimator.solve(s)[0])
    assert_allclose(analytic_influence(fitted, direction), numerical, atol=1e-7)


@pytest.mark.filterwarnings("ignore:The VAR is unstable")
def test_a_unit_root_warns_and_an_explosive_one_is_refused():
    steps = skewed(np.random.default_rng(0), 2000, 2)
    with pytest.warns(UserWarning, match="in differences"):
        scheme = hocsem.HOCVAR(steps.cumsum(axis=0), lags=1).fit(checks=False).long_run()
    assert "Inconclusive: The VAR's largest root" in str(scheme)
    growing = steps + 1.01 ** np.arange(2000)[:, None] * [1e-5, 0]
    with pytest.raises(hocsem.IdentificationError, match="have no sum"):
        hocsem.HOCVAR(growing, lags=1).fit(checks=False).long_run()


def test_a_proxy_gives_the_regressions_ratios_and_their_robust_f(proxied):
    result, proxy = proxied
    scheme = result.proxy_svar({"policy": proxy})
    rows = result.resid.join(proxy).dropna()
    first = sm.OLS(rows["b"], sm.add_constant(rows["z"])).fit(cov_type="HC0")
    assert scheme.first_stage_f == pytest.approx(first.fvalue)
    impact, covariances = scheme.impact["policy"], rows.cov()["z"][list("abc")]
    assert_allclose(impact / impact["b"], covariances / covariances["b"])
    assert impact @ np.linalg.solve(result.sigma_u, impact) == pytest.approx(1)
    assert (np.abs(impact + IMPACT[:, 1]) < 3 * scheme.impact_bse["policy"]).all()
    assert scheme.standardized_shocks["policy"].corr(proxy) > 0.5
    assert result.proxy_svar({"policy": proxy}, variable="a").irf(0, scale="unit").irfs[0, 0] == 1


def test_the_proxys_influence_is_the_derivative(proxied):
    result, proxy = proxied
    fitted = checks_of(result.proxy_svar({"policy": proxy})).fitted
    z = proxy.reindex(result.resid.index).to_numpy()
    known, direction = np.isfinite(z), np.random.default_rng(0).normal(size=len(z))

    def solve(samples, weights):
        resid = fitted.design.endog - samples.coef[0] @ fitted.design.exog
        return np.cov(resid[:, known], z[known], aweights=weights[known])[None, :3, 3:]

    numerical = numerical_influence(fitted, direction, solve)
    assert_allclose(analytic_influence(fitted, direction), numerical, atol=1e-7)


def test_a_proxys_bands_draw_it_with_the_residuals_in_blocks(proxied):
    result, proxy = proxied
    scheme = result.proxy_svar({"policy": proxy})
    bands = scheme.irf(4).bootstrap(199, alpha=0.32)
    assert_allclose((bands.upper - bands.lower)[0] / 2, scheme.impact_bse, rtol=0.3)
    assert np.array_equal(
        bands.lower, scheme.irf(4).bootstrap(199, alpha=0.32, scheme="block").lower
    )
    assert not np.array_equal(
        bands.lower, scheme.irf(4).bootstrap(199, alpha=0.32, block_size=1).lower
    )


def test_a_weak_proxy_warns_and_marks_what_it_shows(var_fit):
    noise = np.random.default_rng(1).normal(size=600)
    with pytest.warns(hocsem.WeakIdentificationWarning, match="proxy is weak"):
        scheme = var_fit.proxy_svar({"policy": noise})
    assert "WARNING: The proxy is weak" in str(scheme)
    assert "FAILED: identification" in str(scheme.irf(2).table())
    assert "The proxy is weak" in str(hocsem.compare([var_fit, scheme]))
    with pytest.raises(TypeError, match="one shock's name"):
        var_fit.proxy_svar({"one": noise, "two": noise})


def test_both_are_saved_compared_and_decomposed(proxied):
    result, proxy = proxied
    schemes = [result.long_run(), result.proxy_svar({"policy": proxy})]
    for scheme in schemes:
        copy = pickle.loads(pickle.dumps(scheme))
        assert str(copy) == str(scheme)
        assert_allclose(
            *(own.fevd(3).bootstrap(49, calibrate=True).upper for own in (copy, scheme))
        )
        history = scheme.historical_decomposition()
        total = history.baseline + history.contributions.sum(axis=-1)
        assert_allclose(total, result.counterfactual([]))
    columns = hocsem.compare([result.label(proxy={"policy": proxy}), *schemes]).params
    assert list(columns) == ["(1) hocsem", "(2) Long run", "(3) Proxy"]
    assert columns.loc["policy shock -> b"].max() < 0


@pytest.mark.parametrize("options", [{}, {"cumulative": True, "size": {"b": ("a", -1)}}])
def test_a_scheme_is_drawn_with_its_own_band_on_our_scale(proxied, pyplot, options):
    result, proxy = proxied
    scheme = result.proxy_svar({"b": proxy})
    others = {"proxy": scheme.irf(4).bootstrap(49, alpha=0.1)}
    figure = result.irf(4, **options).plot(shock="b", response="c", compare=others)
    expected = scheme.irf(4, **options).bootstrap(49, alpha=0.1)
    ends = np.array([expected.lower, expected.upper])[..., 2, 0] * (1 if options else -1)
    (band,) = figure.axes[0].collections
    assert_allclose(np.unique(band.get_paths()[0].vertices[:, 1]), np.unique(ends))
    assert "proxy (90% band)" in [text.get_text() for text in figure.legends[0].get_texts()]


@pytest.mark.filterwarnings("ignore::hocsem.WeakIdentificationWarning")
def test_gertler_and_karadis_proxy_moves_the_bond_premium():
    data = shared_data("gertler_karadi.csv", index_col=None, parse_dates=False)
    model = hocsem.HOCVAR.from_formula("logcpi + logip + gs1 + ebp ~ 1", data, lags=12)
    impact = model.fit(checks=False).proxy_svar({"policy": "ff4_tc"}).impact["policy"]
    assert impact["ebp"] / impact["gs1"] == pytest.approx(0.58, abs=0.01)
