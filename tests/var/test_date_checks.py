"""Spells in which a variable stands still, and dates with huge residuals."""

import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from statsmodels.tsa.api import VAR

import hocsem
from hocsem.checks.checks import checks_of
from hocsem.var import unusual_periods as wild_dates
from tests.support import DELTA, IMPACT, garch_shocks, skewed, var_data

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
MONTHS = pd.period_range("1985-01", periods=600, freq="M")
LIKELIHOOD = {"method": "likelihood", "checks": False, "cov_kwds": {"reps": 49}}


def at_floor(noise=0.0):
    """b keeps its last value from 2009 to 2018. Otherwise a's shock moves it by -0.4."""
    rng = np.random.default_rng(0)
    y = skewed(rng, 600, 2) @ [[1, -0.4], [0.5, 1]]
    for t in range(1, 600):
        y[t] += np.array([[0.5, 0.1], [0, 0.9]]) @ y[t - 1]
        if 2009 <= MONTHS.year[t] <= 2018:
            y[t, 1] = y[t - 1, 1] + noise * rng.normal()
    return pd.DataFrame(y, MONTHS, ["a", "b"])


def advised_skip(message):
    return eval(re.search(r"skip=(\[.*\])\)", message)[1], {"slice": slice})


@pytest.mark.parametrize(("volatility", "noise"), [("garch", 0), (["2009", "2019"], 0.03)])
def test_a_spell_gets_no_special_weight_and_its_dates_are_named(volatility, noise):
    data = at_floor(noise)
    result = hocsem.HOCVAR(data, lags=1).fit(volatility=volatility, **LIKELIHOOD)
    assert result.impact.loc["b", "a"] < -0.2
    status, message = result.checks.loc["still spell", ["status", "message"]]
    assert status == "inconclusive" and "'b' hardly moves in 2009-01 to 2018-12" in message
    rest = hocsem.HOCVAR(data, lags=1, skip=advised_skip(message)).fit(**LIKELIHOOD)
    assert rest.nobs == 479 and "still spell" not in rest.checks.index
    assert abs(rest.impact.loc["b", "a"] + 0.4) < 3 * rest.impact_bse.loc["b", "a"]


def test_calm_times_are_no_spell():
    shared = np.random.default_rng(0).normal(size=(600, 3)) * np.repeat([20, 1], 300)[:, None]
    for shocks in (shared, *(garch_shocks(600, seed) for seed in range(5))):
        assert not checks_of(hocsem.HOCVAR(shocks, lags=0).fit(**DELTA)).fitted.still.any()


def test_a_regime_of_zeros_does_not_reject_constant_impacts():
    is_open = np.arange(700) % 7 < 5
    data = skewed(np.random.default_rng(0), 700, 3) * is_open[:, None] @ IMPACT.T
    result = hocsem.HOCVAR(data, lags=0).fit(volatility=is_open, **LIKELIHOOD)
    assert result.test_constant_impact().pvalue > 0.05


@pytest.mark.parametrize("volatility", [None, "garch"])
@pytest.mark.parametrize("every", [3, 15, 100])
def test_series_that_are_mostly_zero_end_in_a_result_or_our_own_error(every, volatility):
    shocks = np.random.default_rng(1).normal(size=(600, 3))
    shocks[np.arange(600) % every > 0, :2] = 0
    model = hocsem.HOCVAR(shocks @ np.tril(IMPACT).T, lags=0)
    try:
        assert np.isfinite(model.fit(volatility=volatility, **LIKELIHOOD).impact).all(axis=None)
    except ValueError as error:
        assert re.search("hardly moves in 594 of|nearly always zero", str(error))


def with_wild_shock(size=40):
    shocks = skewed(np.random.default_rng(0), 500, 3).clip(max=4)
    shocks[300, 0] = size
    return var_data(500, shocks=shocks)


def test_the_tests_of_the_model_are_those_without_a_wild_date():
    data = with_wild_shock()
    kept, skipped = (
        hocsem.HOCVAR(data, lags=2, skip=skip).fit(**LIKELIHOOD) for skip in (None, "1985-01")
    )
    for name in ("whiteness", "specification", "constant_impact", "overid"):
        ours, theirs = (getattr(own, f"test_{name}")() for own in (kept, skipped))
        assert ours.statistic == pytest.approx(theirs.statistic, rel=1e-3)
        assert "leave out 1985-01" in ours.note and "leave out" not in theirs.note
    plain = VAR(data).fit(2).test_whiteness(14, adjusted=True)
    assert kept.test_whiteness(method="asymptotic").pvalue == pytest.approx(plain.pvalue)


def test_a_wild_date_does_not_hide_a_missing_lag():
    data = with_wild_shock(0)
    data.iloc[-1] += 100 * IMPACT[:, 0]
    result = hocsem.HOCVAR(data, lags=1).fit(**LIKELIHOOD)
    assert result.test_whiteness(method="asymptotic").pvalue > 0.05
    assert result.test_whiteness().pvalue < 0.01


def test_a_typing_error_that_moves_only_the_lags_fails_and_a_true_shock_does_not():
    true_shock = hocsem.HOCVAR(with_wild_shock(), lags=2).fit(**LIKELIHOOD)
    assert true_shock.checks.loc["influence", "status"] == "passed"
    data = with_wild_shock(0)
    data.loc["1985-01-01"] += 40 * IMPACT[:, 0]  # it looks like a shock, but has no sequel
    result = hocsem.HOCVAR(data, lags=2, skip="1985-01").fit(**LIKELIHOOD)
    status, message = result.checks.loc["influence", ["status", "message"]]
    assert status == "failed" and "decide the responses" in message
    mended = hocsem.HOCVAR(data, lags=2, skip=advised_skip(message)).fit(**LIKELIHOOD)
    assert mended.checks.loc["influence", "status"] == "passed"
    assert_allclose(mended.coefs, true_shock.coefs, atol=0.15)


def test_the_moves_are_in_robust_standard_errors_of_the_other_rows(monkeypatch):
    monkeypatch.setattr(wild_dates, "HORIZONS", [1])
    data = with_wild_shock()
    fitted = checks_of(hocsem.HOCVAR(data, lags=1).fit(**LIKELIHOOD)).fitted
    rows, impact = np.array([299, 300]), fitted.mixing[0]
    x = np.delete(np.c_[np.ones(499), data[:-1]], rows, axis=0)
    y, weights = np.delete(data[1:].to_numpy(), rows, axis=0), np.linalg.pinv(x)
    coef = weights @ y
    errors = np.sqrt((impact.T @ weights[1:]) ** 2 @ (y - x @ coef) ** 2)  # (shock, variable)
    expected = np.abs(impact.T @ (coef[1:] - fitted.lag_coef[0].T)) / errors
    found = wild_dates.response_moves(fitted.fit, slice(1, 4), fitted.fit.sample.without(rows))
    assert_allclose(found, expected.max(axis=1))
