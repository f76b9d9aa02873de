"""Nothing that statsmodels computes for us depends on the units of the data."""

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import hocsem
from tests.support import DELTA, market, var_data

DOLLARS = np.array([1e11, 0.002, 1e-7])


@pytest.fixture(scope="module")
def fits():
    data = var_data(300)
    exog = pd.Series(np.random.default_rng(1).normal(size=300), data.index, name="e")
    pairs = (data, exog), (data * DOLLARS + [2e13, 0.05, 0], 1e12 * exog)
    models = (hocsem.HOCVAR(*pair, lags=2, trend="ct", skip="1970-03") for pair in pairs)
    return [model.fit(checks=False, **DELTA) for model in models]


@pytest.mark.parametrize(
    "number",
    [
        lambda res: res.model.select_order(4).drop(columns="fpe").diff().iloc[1:],
        lambda res: res.var_results.tvalues.iloc[1:],
        lambda res: res.var_results.test_causality("b", "c").pvalue,
        lambda res: res.var_results.fevd(5).decomp,
        lambda res: res.test_causality("b", "c", method="asymptotic").pvalue,
        lambda res: res.test_normality().statistic,
        lambda res: res.first_stage["a"].tvalues.iloc[1:],
        lambda res: [res.first_stage["b"].fvalue, res.first_stage["b"].df_resid],
        lambda res: res.first_stage["c"].f_test("e = 0, L1.a = 0, L2.c = 0").pvalue,
    ],
)
def test_dollars_beside_fractions_change_nothing(fits, number):
    assert_allclose(number(fits[1]), number(fits[0]), rtol=1e-4)


def test_var_results_has_the_fits_own_coefficients(fits):
    assert_allclose(fits[1].var_results.coefs, fits[1].coefs)
    assert_allclose(fits[1].var_results.sigma_u, fits[1].sigma_u)


def test_a_systems_first_stage_has_the_same_clustered_errors_in_any_units():
    data, options = market(), {"cov_kwds": {"groups": np.arange(1200) % 50}, "checks": False}
    plain, scaled = (
        hocsem.HOCSystem.from_formula("q + p ~ x + z", own).fit(**options).first_stage["q"]
        for own in (data, data.assign(x=1e13 * data["x"], z=1e-5 * data["z"]))
    )
    assert_allclose(scaled.tvalues, plain.tvalues)


def test_select_order_refuses_an_empty_table_and_leaks_no_warning():
    quarters = pd.period_range("1980Q1", periods=80, freq="Q").astype(str)
    model = hocsem.HOCVAR(var_data(80).set_axis(quarters), lags=1, trend="n")
    with pytest.raises(ValueError, match="maxlags must be positive"):
        model.select_order(0)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert model.select_order(3).index.tolist() == [1, 2, 3]
