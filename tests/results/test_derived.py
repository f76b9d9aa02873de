import math
import pickle
import threading
import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_allclose

import hocsem
from hocsem.checks.checks import checks_of
from hocsem.inference.bootstrap import errors_and_ratios
from hocsem.inference.uncertainty import redraw
from hocsem.results.derived import ROUGH
from tests.support import DELTA, SIGNS, allow_weak, factor_data, market

COV_TYPES = [
    {},
    {"cov_type": "jackknife"},
    {"cov_type": "delta", "cov_kwds": {"groups": np.arange(1200) // 20}},
    {"cov_type": "bootstrap", "cov_kwds": {"reps": 99}},
    {"cov_type": "bootstrap", "cov_kwds": {"reps": 99, "scheme": "pairs"}},
]


def fit(**options):
    model = hocsem.HOCSystem.from_formula("q + p ~ x + z", market())
    return model.fit(rng=0, checks=False, **DELTA | options).label(signs=SIGNS)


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
    # A function of one coefficient alone would take the ends of that coefficient's interval.
    row = result.derived({"log": lambda p: math.log(p["p", "q"]) + 1e-8 * p["q", "p"]}).loc["log"]
    assert_allclose(row[["conf_low", "conf_high"]], np.log(slope) - ends, rtol=1e-6)


def test_it_serves_a_factor_model_and_leaves_the_result_alone():
    result = hocsem.HOCFactor(factor_data(2000)).fit(n_factors=2, checks=False, cov_type="delta")
    before = result.params

    def spoil(params):
        params *= 2
        return params.iloc[0]

    assert result.derived({"a": spoil}).loc["a", "std_err"] == pytest.approx(2 * result.bse.iloc[0])
    assert result.params.equals(before)


def test_a_denominator_that_may_be_zero_warns():
    with pytest.warns(UserWarning, match="far from linear"):
        fit().derived({"ratio": lambda p: 1 / p["q", "z"]})


def test_a_function_that_many_draws_leave_undefined_gets_no_interval():
    result = fit(**COV_TYPES[3])
    edge = result.params["p", "q"] - 0.5 * result.bse["p", "q"]
    with pytest.warns(UserWarning, match="'root' gets no standard error or interval"):
        found = result.derived({"root": lambda p: math.sqrt(p["p", "q"] - edge)})
    assert found.loc["root"].isna().tolist() == [False, True, True, True]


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


def in_errors(result, params, key):
    """How many standard errors a coefficient is from its estimate."""
    return (params[key] - result.params[key]) / result.bse[key]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("options", [COV_TYPES[0], COV_TYPES[3]])
@pytest.mark.parametrize(
    "rounded",
    [
        lambda a, b: np.float32(a) * np.float32(b),
        lambda a, b: float(np.float32(a * b + 100)) - 100,
        lambda a, b: float(np.float32(a)) * b,
        lambda a, b: round(a * b, 5),
    ],
)
def test_rounding_does_not_swamp_the_derivative(options, rounded):
    result = fit(**options)
    exact = result.derived({"f": lambda p: p["q", "p"] * p["p", "z"]})
    found = result.derived({"f": lambda p: rounded(p["q", "p"], p["p", "z"])})
    # Past this share of the standard error, the function counts as rough and gets none.
    assert_allclose(found, exact, atol=ROUGH * exact.loc["f", "std_err"], rtol=0)


@pytest.mark.parametrize("digits", [1, 2, 3, 4])
@pytest.mark.parametrize("shift", [0, 0.003, 0.007])
def test_coarse_rounding_is_right_or_gets_no_standard_error(digits, shift, recwarn):
    result = fit()
    exact = result.derived({"f": lambda p: p["q", "p"] + p["p", "q"]})
    found = result.derived({"f": lambda p: round(p["q", "p"] + shift, digits) + p["p", "q"]})
    warned = any("rounding" in str(own.message) for own in recwarn)
    assert warned or found.loc["f", "std_err"] == pytest.approx(exact.loc["f", "std_err"], rel=0.03)


@pytest.mark.parametrize(
    "kinked",
    [
        lambda a, b: min(a, 20 * (b + 1.8)),
        lambda a, b: a + 30 * (b > 1.8),
        lambda a, b: a + 100 * (b > 0.9 and a > 0.9),
        lambda a, b: np.where(b > 1, 20, a),
        lambda a, b: abs(a + 0.3),
        lambda a, b: np.clip(a, -0.7, 0.7),
        lambda a, b: max(a + 0.01, 0),
    ],
)
def test_a_kink_within_reach_warns_and_one_beyond_it_does_not(kinked, recwarn):
    result, keys = fit(), [("q", "x"), ("p", "x")]
    with pytest.warns(UserWarning, match="no standard error or interval"):
        result.derived({"near": lambda p: kinked(*(in_errors(result, p, key) for key in keys))})
    recwarn.clear()
    far = result.derived({"far": lambda p: min(p["q", "p"], p["p", "q"])})
    assert far.loc["far", "std_err"] == pytest.approx(result.bse["q", "p"])
    assert not recwarn


@pytest.mark.parametrize(
    "root", [lambda x: x**0.5, lambda x: max(x**0.5, 0), lambda x: math.exp(math.log(x**0.5))]
)
def test_a_power_that_turns_complex_is_undefined_there(root):
    result = fit(**COV_TYPES[3])
    with pytest.warns(UserWarning, match="no standard error or interval"):
        found = result.derived({"f": lambda p: root(float(in_errors(result, p, ("q", "x"))) + 1)})
    assert_allclose(found.loc["f", ["estimate", "std_err"]], [1, np.nan])


@allow_weak
@pytest.mark.parametrize(("n_jobs", "limit"), [(1, 10**9), (2, 10**5)])
def test_a_bootstrap_does_not_hold_every_draws_covariance(n_jobs, limit, monkeypatch):
    pytest.importorskip("joblib")
    data = market(300).assign(g=np.arange(300) % 30)
    model = hocsem.HOCSystem.from_formula("q + p ~ C(g)", data)
    result = model.fit(checks=False, n_jobs=n_jobs, **COV_TYPES[3])
    _, held = result.bse, []
    monkeypatch.setattr("hocsem.inputs.limits.MAX_CELLS", limit)

    def total(params):
        held[:] = [max([tracemalloc.get_traced_memory()[0], *held])]
        return params.to_numpy().sum()

    tracemalloc.start()
    try:
        result.derived({"total": total})
    finally:
        tracemalloc.stop()
    assert held[0] < 8 * 99 * len(result.params) ** 2


def test_workers_change_no_number_and_are_not_sent_the_function():
    pytest.importorskip("joblib")
    lock = threading.Lock()  # which cannot be pickled

    def locked(params):
        with lock:
            return pass_through(params)

    found = [fit(n_jobs=n_jobs, **COV_TYPES[3]).derived({"f": locked}) for n_jobs in (1, 2)]
    assert_allclose(*found, rtol=1e-9)


def test_a_term_may_be_spelled_as_in_the_formula():
    model = hocsem.HOCSystem.from_formula("q + p ~ z + I(z**2)", market())
    result, key = model.fit(checks=False, cov_type="delta").label(signs=SIGNS), ("q", "I(z ** 2)")
    row = result.derived({"f": lambda p: p["q", "I(z**2)"]}).loc["f"]
    assert_allclose(row[["estimate", "std_err"]], [result.params[key], result.bse[key]])


def test_an_unknown_name_is_answered_with_the_nearest():
    with pytest.raises(KeyError, match="Unknown term 'intercept'. Did you mean 'Intercept'"):
        fit().derived({"f": lambda p: p["q", "intercept"]})
    with pytest.raises(KeyError, match="Unknown equation 'x'"):
        fit().derived({"f": lambda p: p["x", "p"]})


@pytest.mark.filterwarnings("error")
def test_a_monotone_function_of_one_coefficient_transforms_its_interval():
    result = fit(cov_type="auto", cov_kwds={"reps": 99})
    low, high = result.conf_int().loc["q", "p"]
    row = result.derived({"steep": lambda p: np.exp(-40 * p["q", "p"])}).loc["steep"]
    assert_allclose(row[["conf_low", "conf_high"]], np.exp([-40 * high, -40 * low]))
    assert np.isnan(row["std_err"])
    pole, near = (3 * low + high) / 4, result.params["p", "q"] + 0.5 * result.bse["p", "q"]
    for other in (lambda p: 1 / (p["q", "p"] - pole), lambda p: p["q", "p"] + (p["p", "q"] > near)):
        with pytest.warns(UserWarning, match="no standard error or interval"):
            assert result.derived({"f": other})["conf_low"].isna().all()
