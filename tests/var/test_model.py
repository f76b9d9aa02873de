import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from statsmodels.tsa.api import VAR
from statsmodels.tsa.vector_ar.var_model import ma_rep

import hocsem
from tests.support import IMPACT, LAGS, allow_weak, column_error, skewed, var_data

TRENDS = pytest.mark.parametrize("trend", ["n", "c", "ct", "ctt"])


def with_exog(n=400):
    data = var_data(n)
    x = np.random.default_rng(9).normal(size=n)
    return data.assign(a=data["a"] + 0.5 * x, x=x)


@TRENDS
@pytest.mark.parametrize("lags", [1, 3])
def test_reduced_form_equals_statsmodels(trend, lags):
    data = with_exog()
    ours = hocsem.HOCVAR.from_formula("a + b + c ~ x", data, lags=lags, trend=trend).fit()
    theirs = VAR(data[list("abc")], data[["x"]]).fit(lags, trend=trend)
    assert ours.k_ar == lags
    assert_allclose(ours.coefs, theirs.coefs, atol=1e-8)
    assert_allclose(ours.sigma_u, theirs.sigma_u)
    pd.testing.assert_frame_equal(ours.resid, theirs.resid, atol=1e-8)
    assert_allclose(ours.var_results.params, theirs.params)
    assert ours.test_whiteness(10).statistic == pytest.approx(
        theirs.test_whiteness(10, adjusted=True).test_statistic
    )
    future = pd.DataFrame({"x": [1.0, -1, 2]})
    forecast = ours.forecast(3, exog=future)
    assert_allclose(
        forecast, theirs.forecast(data[list("abc")].to_numpy()[-lags:], 3, future.to_numpy())
    )
    assert forecast.index[0] == data.index[-1] + pd.offsets.MonthBegin()
    pd.testing.assert_frame_equal(ours.predict(data[100:])[lags:], ours.fittedvalues[100:])


@pytest.mark.parametrize("criterion", ["aic", "bic", "hqic"])
@pytest.mark.parametrize("trend", ["c", "ct"])
def test_lag_choice_equals_statsmodels(criterion, trend):
    data = with_exog(200)
    ours = hocsem.HOCVAR(data[list("abc")], data[["x"]], lags=criterion, maxlags=7, trend=trend)
    theirs = VAR(data[list("abc")], data[["x"]]).select_order(7, trend=trend)
    assert ours.k_ar == getattr(theirs, criterion)


def test_zero_lags_is_the_simultaneous_system():
    data = var_data(500)
    result = hocsem.HOCVAR(data, lags=0).fit()
    assert_allclose(result.params, hocsem.HOCSystem(data).fit(uncorrelated=True).params)
    assert not result.irf(3).bootstrap(39).upper[1:].any()
    assert_allclose(result.forecast(1).iloc[0], data.mean())
    assert "Lags:" in str(result.summary(lags=True))
    assert result.var_results.k_ar == 0


@pytest.mark.parametrize("options", [{}, {"uncorrelated": False}])
def test_responses_converge_to_the_true_ones(options):
    result = hocsem.HOCVAR(var_data(60_000), lags=2).fit(**options)
    assert_allclose(result.irf(12).irfs, ma_rep(LAGS, 12) @ IMPACT, atol=0.04)


@pytest.mark.filterwarnings("ignore::hocsem.SpecificationWarning")
def test_eigen_impact_is_within_its_standard_errors_even_with_close_eigenvalues():
    result = hocsem.HOCVAR(var_data(60_000), lags=2).fit(method="eigen")
    assert ((result.impact - IMPACT).abs() < 3.5 * result.impact_bse).all(axis=None)


def test_scales_and_cumulation(var_fit):
    responses = var_fit.irf(8)
    assert_allclose(
        responses.irfs, var_fit.var_results.ma_rep(8) @ var_fit.impact.to_numpy(), atol=1e-12
    )
    assert_allclose(var_fit.impact @ var_fit.impact.T, var_fit.sigma_u)
    assert_allclose(var_fit.irf(8, scale="unit").irfs, responses.irfs / np.diag(responses.irfs[0]))
    assert_allclose(var_fit.irf(8, cumulative=True).irfs, responses.irfs.cumsum(axis=0))
    assert_allclose(responses.cum_effects, responses.irfs.cumsum(axis=0))
    assert_allclose(var_fit.standardized_shocks @ var_fit.impact.T, var_fit.resid, atol=1e-12)
    row = responses.tidy().query("horizon == 3 and response == 'b' and shock == 'c'")
    assert row["estimate"].item() == responses.irfs[3, 1, 2]


def test_variance_shares_equal_statsmodels_and_sum_to_one(var_fit):
    shares = var_fit.fevd(9)
    assert_allclose(shares.decomp, var_fit.var_results.fevd(9, var_fit.impact.to_numpy()).decomp)
    assert_allclose(shares.decomp.sum(axis=2), 1)
    assert shares.tidy().query("horizon == 1 and response == 'b'")["share"].tolist() == list(
        shares.decomp[1, 0]
    )
    with pytest.raises(hocsem.IdentificationError, match="do not add up"):
        var_fit.model.fit(uncorrelated=False).fevd(9)


@allow_weak
@TRENDS
@pytest.mark.parametrize("options", [{}, {"uncorrelated": False}, {"n_shocks": 1}])
@pytest.mark.filterwarnings("ignore::hocsem.SpecificationWarning")
def test_baseline_plus_contributions_is_the_data(trend, options):
    data = with_exog()
    result = hocsem.HOCVAR.from_formula("a + b + c ~ x", data, lags=2, trend=trend).fit(**options)
    history = result.historical_decomposition()
    pd.testing.assert_frame_equal(
        history.baseline + history.contributions.sum(axis=2), data[list("abc")][2:]
    )
    assert history.tidy()["time"].iloc[-1] == data.index[-1]
    pd.testing.assert_frame_equal(result.counterfactual(history.shocks), history.baseline)


def test_counterfactual_equals_simulating_without_the_shock(var_fit):
    path, intercept = var_data(600).to_numpy(copy=True), var_fit.var_results.intercept
    impulses = var_fit.shocks.assign(b=0).to_numpy() @ var_fit.mixing.to_numpy().T
    for t in range(2, 600):
        path[t] = (
            intercept
            + var_fit.coefs[0] @ path[t - 1]
            + var_fit.coefs[1] @ path[t - 2]
            + impulses[t - 2]
        )
    assert_allclose(var_fit.counterfactual("b"), path[2:], atol=1e-9)


@pytest.fixture(scope="module")
def model():
    rng = np.random.default_rng(0)
    shocks = np.column_stack([rng.normal(size=8000), skewed(rng, 8000), rng.normal(size=8000)])
    return hocsem.HOCVAR(var_data(8000, shocks=shocks), lags=2)


class TestOneSkewedShock:
    @pytest.mark.parametrize("method", ["refined", "eigen"])
    def test_uncorrelated_gives_its_column_and_row(self, model, method):
        result = model.fit(n_shocks=1, method=method)
        assert_allclose(result.impact["b"], IMPACT[:, 1], atol=0.08)
        assert column_error(result.structural.T, np.linalg.inv(IMPACT)[[1]].T) < 0.08
        assert result.fevd(4).decomp[1, 0, 0] == pytest.approx(1.44 / 1.73, abs=0.05)
        assert "Equation: b" in str(result.summary(lags=True))

    def test_correlated_gives_only_its_column_at_unit_impact(self, model):
        result = model.fit(n_shocks=1, uncorrelated=False)
        bands = result.irf(4).bootstrap(39)
        assert_allclose(bands.irfs[..., 0], ma_rep(LAGS, 4) @ IMPACT[:, 1] / 1.2, atol=0.06)
        assert bands.scale == "unit"
        assert bands.lower[0, 1, 0] == bands.upper[0, 1, 0] == 1
        assert "Only these impacts are identified" in str(result.summary())
        assert np.isnan(result.test_overid().pvalue)
        for name in ("params", "bse", "structural", "shocks", "standardized_shocks"):
            with pytest.raises(hocsem.IdentificationError, match="uncorrelated=True"):
                getattr(result, name)
        for call in (
            result.conf_int,
            result.tidy,
            result.historical_decomposition,
            result.fevd,
            lambda: result.irf(scale="sd"),
        ):
            with pytest.raises(hocsem.IdentificationError, match="uncorrelated=True"):
                call()


@pytest.mark.filterwarnings("ignore::hocsem.SpecificationWarning")
def test_leaving_out_a_skewed_shock_warns_when_it_biases(var_fit):
    with pytest.warns(hocsem.WeakIdentificationWarning, match="Too few shocks"):
        var_fit.model.fit(n_shocks=1, uncorrelated=False)


def test_a_root_just_above_one_passes():
    walks = (np.random.default_rng(1).exponential(size=(400, 2)) @ IMPACT[:2, :2].T).cumsum(axis=0)
    result = hocsem.HOCVAR(walks, lags=2).fit(cov_type="delta")
    assert not result.is_stable()
    assert (result.verdicts["status"] == "passed").all()
    assert "(near one)" in str(result.summary())


def test_an_explosive_var_warns():
    path = skewed(np.random.default_rng(0), 300, 2)
    for t in range(1, 300):
        path[t, 0] += 1.02 * path[t - 1, 0]
    with pytest.warns(UserWarning, match="explosive"):
        result = hocsem.HOCVAR(path, lags=1).fit()
    assert not result.is_stable()
    assert "EXPLOSIVE" in str(result.summary())


def test_too_many_lags_states_the_limit():
    with pytest.raises(ValueError, match="the limit is 22 lags"):
        hocsem.HOCVAR(var_data(100), lags=23)
    assert hocsem.HOCVAR(var_data(100), lags=22).k_ar == 22
    with pytest.raises(ValueError, match="maxlags=40.*the limit is 22 lags"):
        hocsem.HOCVAR(var_data(100), lags="aic", maxlags=40)


def test_units_and_origin_do_not_reach_the_dynamics():
    data, scale = var_data(400), np.array([1e8, 1, 1e-8])
    base, moved = (
        hocsem.HOCVAR(d, lags="bic").fit().irf(5).bootstrap(39)
        for d in (data, (data + 1e5) * scale)
    )
    assert_allclose(moved.irfs / scale[:, None], base.irfs, atol=1e-7)
    assert_allclose(moved.upper / scale[:, None], base.upper, atol=1e-7)
