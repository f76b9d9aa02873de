import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import hocsem
from tests.support import IMPACT, LAGS, allow_weak, skewed, var_data

LOWER = np.array([[1.0, 0, 0], [0.5, 1, 0], [-0.4, 0.6, 1]])
ORDER = list("abc")


def fitted(impact, n=500, seed=0, **options):
    shocks = skewed(np.random.default_rng(seed), n, 3)
    shocks[:, options.get("n_shocks", 3) :] = np.random.default_rng(1).normal(size=(n, 1))
    data = var_data(n, shocks=shocks @ np.linalg.solve(IMPACT, impact).T)
    return hocsem.HOCVAR(data, lags=2).fit(checks=False, **options), shocks


def test_one_zero_is_the_square_of_its_t_ratio(var_fit):
    test = var_fit.test_impact({"b": "a"}, method="asymptotic")
    assert test.statistic == pytest.approx((var_fit.impact / var_fit.impact_bse).loc["a", "b"] ** 2)
    assert (test.df, test.null) == (1, "the b shock has no impact on a")


def test_each_scheme_passes_where_it_holds_and_fails_elsewhere():
    impacts = LOWER, (np.eye(3) - LAGS.sum(axis=0)) @ LOWER
    recursive, long_run = (fitted(impact, n=2500)[0] for impact in impacts)
    for result, holds, fails in (
        (recursive, "test_impact", "test_long_run"),
        (long_run, "test_long_run", "test_impact"),
    ):
        test = getattr(result, holds)(recursive=ORDER, reps=199)
        assert (test.pvalue > 0.05, test.df, test.method) == (True, 3, "bootstrap")
        assert getattr(result, fails)(recursive=ORDER, reps=199).pvalue < 0.02
    assert recursive.test_impact(recursive=ORDER[::-1], reps=199).pvalue < 0.02


def test_a_recursive_scheme_is_its_zeros_whatever_the_labels():
    result = fitted(LOWER)[0]
    spelled = result.test_impact({"b": ["a"], "c": ["a", "b"]}, reps=99)
    swapped = result.label(proxy={"a": result.shocks["c"]})
    for test in (r.test_impact(recursive=ORDER, reps=99) for r in (result, swapped)):
        assert_allclose([test.statistic, test.pvalue], [spelled.statistic, spelled.pvalue])


def test_the_statistics_are_those_of_a_jackknife_by_brute_force():
    rng = np.random.default_rng(3)
    data = var_data(1500, shocks=rng.beta(1, 4, (1500, 3)) * 6)
    data = data.assign(
        z=np.where(np.arange(1500) < 400, np.nan, data["c"].diff() + rng.normal(size=1500))
    )

    def numbers(skip=None):
        result = hocsem.HOCVAR(data[ORDER], lags=1, skip=skip).fit(checks=False)
        long_run = np.linalg.solve(np.eye(3) - result.coefs[0], result.impact)[0, 1]
        return result, [long_run, *result.standardized_shocks.corrwith(data["z"])[["a", "b"]]]

    result, values = numbers()
    left_out = np.array([numbers(data.index[start::150])[1] for start in range(150)])
    cov = np.cov(left_out.T) * 149**2 / 150
    test = result.test_long_run({"b": ["a"]}, method="asymptotic")
    assert test.statistic == pytest.approx(values[0] ** 2 / cov[0, 0], rel=0.25)
    test = result.test_proxy(data["z"], "c", method="asymptotic")
    assert test.statistic == pytest.approx(
        values[1:] @ np.linalg.solve(cov[1:, 1:], values[1:]), rel=0.3
    )


@allow_weak
@pytest.mark.parametrize("options", [{}, {"n_shocks": 2}, {"cov_type": "HAC"}])
def test_a_proxy_fails_if_it_follows_another_shock_too(options):
    result, shocks = fitted(IMPACT, **options)
    own = "abc".index(name := result.impact.columns[0])
    noise = np.random.default_rng(5).normal(size=500)
    valid = pd.Series(shocks[:, own] + noise, var_data(500).index)[150:]
    assert result.test_proxy(valid, name, reps=199).pvalue > 0.05
    for other in np.delete(shocks, own, axis=1).T:
        test = result.test_proxy(valid + 0.7 * other[150:], name, reps=199)
        assert test.pvalue < 0.03
        assert test.df == 2
    assert "could be zero" in result.test_proxy(noise, name, reps=19).note


def test_zeros_that_cannot_be_tested(var_fit):
    for call, message in (
        (lambda: var_fit.test_impact({"a": ORDER}), "cannot all hold"),
        (lambda: var_fit.test_impact({"a": []}), "at least one"),
        (lambda: var_fit.test_impact({"a": ["d"]}), "Unknown variable 'd'"),
        (lambda: var_fit.test_impact({"a": ["b"]}, recursive=ORDER), "cannot be combined"),
        (lambda: var_fit.test_long_run(recursive=["a"]), "must list each"),
    ):
        with pytest.raises(ValueError, match=message):
            call()
    with pytest.raises(TypeError, match="or give recursive"):
        var_fit.test_impact()
    path = skewed(np.random.default_rng(0), 300, 2)
    for t in range(1, 300):
        path[t, 0] += 1.02 * path[t - 1, 0]
    with pytest.warns(UserWarning, match="explosive"):
        explosive = hocsem.HOCVAR(path, lags=1).fit()
    assert "responses have no sum" in explosive.test_long_run({"y1": ["y2"]}).note
