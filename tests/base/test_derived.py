import math
import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose

import hocsem
from hocsem.diagnostics.checks import checks_of
from hocsem.inference.bootstrap import errors_and_ratios
from hocsem.inference.uncertainty import redraw
from tests.support import SIGNS, factor_data, market

COV_TYPES = [
    {},
    {"cov_type": "jackknife"},
    {"cov_type": "cluster", "cov_kwds": {"groups": np.arange(1200) // 20}},
    {"cov_type": "bootstrap", "cov_kwds": {"reps": 99}},
    {"cov_type": "bootstrap", "cov_kwds": {"reps": 99, "scheme": "pairs"}},
]


def fit(**options):
    model = hocsem.HOCSystem.from_formula("q + p ~ x + z", market())
    return model.fit(rng=0, checks=False, **options).label(signs=SIGNS)


def pass_through(params):
    return 1 / (1 - params["q", "p"] * params["p", "q"])


@pytest.mark.parametrize("options", COV_TYPES)
def test_a_coefficient_itself_has_the_fits_own_interval(options):
    result = fit(**options)
    row = result.derived({"slope": lambda p: p["q", "p"]}, alpha=0.1).loc["slope"]
    expected = [result.params["q", "p"], result.bse["q", "p"], *result.conf_int(0.1).loc["q", "p"]]
    assert_allclose(row, expected, rtol=1e-7)


def test_the_standard_error_is_the_delta_methods():
    result, keys = fit(), [("q", "p"), ("p", "q")]
    gradient = pass_through(result.params) ** 2 * result.params[keys].to_numpy()[::-1]
    expected = np.sqrt(gradient @ result.cov_params().loc[keys, keys] @ gradient)
    row = pickle.loads(pickle.dumps(result)).derived({"rate": pass_through}).loc["rate"]
    assert row["std_err"] == pytest.approx(expected, rel=1e-7)
    assert row["conf_low"] < 1 / 1.4 < row["conf_high"]


def test_a_bootstrap_interval_studentises_the_function_in_each_draw():
    result = fit(**COV_TYPES[3])
    fitted, place = checks_of(result).fitted, result.params.index.get_loc(("p", "q"))
    draws = redraw(fitted.fit, fitted.statistics["params"], fitted.options, errors_and_ratios)
    (errors, ratios), slope = draws[..., place].T, result.params["p", "q"]
    of_logs = np.log1p(errors / slope) * (slope + errors) * ratios / errors
    ends = np.quantile(of_logs, [0.975, 0.025], method="weibull") * result.bse["p", "q"] / slope
    row = result.derived({"log": lambda p: math.log(p["p", "q"])}).loc["log"]
    assert_allclose(row[["conf_low", "conf_high"]], np.log(slope) - ends, rtol=1e-6)


def test_it_serves_a_factor_model_and_leaves_the_result_alone():
    result = hocsem.HOCFactor(factor_data(2000)).fit(n_factors=2, checks=False)
    before = result.params

    def spoil(params):
        params *= 2
        return params.iloc[0]

    assert result.derived({"a": spoil}).loc["a", "std_err"] == pytest.approx(2 * result.bse.iloc[0])
    assert result.params.equals(before)


def test_a_denominator_that_may_be_zero_warns():
    with pytest.warns(UserWarning, match="far from linear"):
        fit().derived({"ratio": lambda p: 1 / p["q", "z"]})


def test_draws_without_a_value_warn():
    result = fit(**COV_TYPES[3])
    edge = result.params["p", "q"] - 0.5 * result.bse["p", "q"]
    with pytest.warns(UserWarning) as caught:
        result.derived({"root": lambda p: math.sqrt(p["p", "q"] - edge)})
    assert "is not defined in" in str(caught[-1].message)


@pytest.mark.parametrize(
    ("functions", "error", "words"),
    [
        (pass_through, TypeError, "takes a dict"),
        ({"a": "q:p"}, TypeError, "must be given a function"),
        ({"a": lambda p: p["q"]}, TypeError, "one real number, not Series"),
        ({"a": lambda p: np.log(p["q", "p"])}, ValueError, "not a finite number"),
        ({"a": lambda p: 3.0}, ValueError, "does not change"),
        ({"a": lambda p: p["q", "price"]}, KeyError, "price"),
    ],
)
def test_a_function_that_cannot_serve_is_named(functions, error, words):
    with pytest.raises(error, match=words):
        fit().derived(functions)
