"""A VAR's own checks: whiteness, unit roots and proxies, and what HAC errors change."""

import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter
from statsmodels.tsa.vector_ar.vecm import coint_johansen

import hocsem
from hocsem.checks.checks import checks_of
from hocsem.var.reduced_form_tests import unit_root_statistic
from tests.support import skewed, var_data

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def volatile(seed, n=420, size=3):
    rng = np.random.default_rng(seed)
    return skewed(rng, n, size) * np.exp(lfilter([0.15], [1, -0.95], rng.normal(size=n)))[:, None]


def whiteness(data, lags, method="auto"):
    return hocsem.HOCVAR(data, lags=lags).fit(checks=False).test_whiteness(method=method)


def test_white_noise_is_white_at_long_lags_and_under_changing_volatility():
    usual, fair = (
        [whiteness(volatile(seed), 24, method).pvalue for seed in range(6)]
        for method in ("asymptotic", "auto")
    )
    assert np.median(usual) < 0.02 and min(fair) > 0.01


def test_the_wild_p_value_agrees_with_refits_by_statsmodels():
    result = hocsem.HOCVAR(volatile(0, 200, 2), lags=2).fit(checks=False)
    theirs, rng, draws = result.var_results, np.random.default_rng(1), []
    resid, lags = theirs.resid.to_numpy(), np.hstack(theirs.coefs)
    for _ in range(200):
        path = theirs.endog.copy()
        for t, sign in enumerate(rng.choice([-1, 1], 198), 2):
            path[t] = theirs.intercept + lags @ path[t - 2 : t][::-1].ravel() + sign * resid[t - 2]
        draws.append(
            type(theirs.model)(path).fit(2).test_whiteness(14, adjusted=True).test_statistic
        )
    test = result.test_whiteness(method="bootstrap")
    assert test.statistic == result.test_whiteness().statistic
    assert test.pvalue == pytest.approx(np.mean(np.array(draws) > test.statistic), abs=0.12)


@pytest.mark.parametrize("n", [420, 4000])
def test_an_omitted_lag_is_found_and_more_lags_mend_it(n):
    data = lfilter([1], [1, 0, 0, -0.4], volatile(0, n), axis=0)
    assert whiteness(data, 2).pvalue < 0.001 and whiteness(data, 3).pvalue > 0.01
    assert whiteness(data, 2).method == ("bootstrap" if n < 3000 else "asymptotic")


@pytest.mark.parametrize("method", ["refined", "likelihood"])
def test_hac_errors_change_no_test_behind_the_verdicts(method):
    model = hocsem.HOCVAR(volatile(1, size=4), lags=1)
    plain, hac = (model.fit(method=method, cov_type=kind) for kind in ("delta", "HAC"))
    pd.testing.assert_series_equal(plain.checks["pvalue"], hac.checks["pvalue"])
    pd.testing.assert_series_equal(plain.verdicts["pvalue"], hac.verdicts["pvalue"])
    assert hac.test_identification().pvalue == plain.test_identification().pvalue


def test_many_lags_do_not_fail_the_diagonality_check():
    results = [hocsem.HOCVAR(volatile(s, size=6), lags=12).fit(checks=False) for s in range(12)]
    assert sum(own.test_diagonality().pvalue < 0.01 for own in results) == 0


@pytest.mark.filterwarnings("ignore:Casting complex values:RuntimeWarning:statsmodels")
def test_the_unit_root_statistic_is_johansens_last_eigenvalue():
    data = var_data(300).to_numpy()
    result = hocsem.HOCVAR(data, lags=3).fit(checks=False)
    least = coint_johansen(data, 0, 2).eig[-1].real
    expected = result.df_resid * least / (1 - least)
    assert unit_root_statistic(checks_of(result).fitted) == pytest.approx(expected)


@pytest.mark.parametrize("trend", ["c", "ct"])
def test_a_unit_root_is_doubted_though_its_estimate_is_well_below_one(trend):
    e = skewed(np.random.default_rng(5), 150, 2)
    data = np.c_[e[:, 0], e[:, 1].cumsum()]
    result = hocsem.HOCVAR(data, lags=1, trend=trend).fit(checks=False)
    assert checks_of(result).fitted.largest_root < 0.98
    with pytest.warns(hocsem.WeakIdentificationWarning, match="cannot rule out a unit root"):
        result.long_run()
    test = result.test_long_run(recursive=["y1", "y2"])
    assert np.isnan(test.pvalue) and "unit root" in test.note
    differenced = hocsem.HOCVAR(np.c_[e[1:, 0], np.diff(data[:, 1])], lags=1, trend=trend)
    assert "Inconclusive" not in str(differenced.fit(checks=False).long_run())


@pytest.mark.parametrize(("dates", "lags"), [([150], 0), ([20, 90, 200], 0), (range(88, 96), 10)])
def test_a_few_events_or_one_episode_make_no_strong_proxy(dates, lags):
    shocks = skewed(np.random.default_rng(0), 300, 2)
    shocks[list(dates), 0] = 3
    options = {"cov_type": "HAC", "cov_kwds": {"maxlags": lags}, "checks": False}
    result = hocsem.HOCVAR(shocks, lags=0).fit(**options)
    with pytest.warns(hocsem.WeakIdentificationWarning, match="Too few events"):
        scheme = result.proxy_svar({"s": 1.0 * np.isin(np.arange(300), dates)}, variable="y1")
    assert scheme.first_stage_f < 10
