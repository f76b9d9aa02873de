"""A verdict for each equation and shock, which may be inconclusive."""

import pickle
import re
import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import hocsem
from hocsem import HOCVAR, HOCFactor, HOCSystem
from tests.support import (
    DELTA,
    IMPACT,
    MARKET,
    ROOT,
    SIGNS,
    factor_data,
    market,
    mixed,
    skewed,
    var_data,
)

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def statuses(result):
    return result.verdicts["status"].tolist()


def one_skewed(n=800, seed=0):
    rng = np.random.default_rng(seed)
    return var_data(n, shocks=np.c_[skewed(rng, n), rng.normal(size=(n, 2))])


def instrumented(n=1500):
    z, u, v = np.random.default_rng(0).normal(size=(3, n))
    x = (z + v + 0.5 * u) / 1.5
    return pd.DataFrame({"y": u - x, "x": x, "z": z, "firm": np.arange(n) // 5})


@pytest.fixture(scope="module")
def partly():
    with pytest.warns(hocsem.WeakIdentificationWarning, match="of the shocks 'b', 'c':"):
        return HOCVAR(one_skewed(), lags=2).fit(cov_kwds={"reps": 99})


def test_one_skewed_shock_passes_among_normal_ones(partly):
    verdicts = partly.verdicts
    assert list(verdicts) == ["status", "identified", "pvalue", "message"]
    assert verdicts["status"].to_dict() == {"a": "passed", "b": "failed", "c": "failed"}
    assert verdicts["identified"].tolist() == [True, False, False]
    assert verdicts["pvalue"].tolist() == [partly.test_identification(n).pvalue for n in "abc"]
    assert "No check can tell" in verdicts.loc["a", "message"]
    assert partly.weakly_identified and partly.concerns
    assert np.abs(partly.impact["a"] - IMPACT[:, 0]).max() < 0.2
    with pytest.raises(ValueError, match="Unknown shock 'd'"):
        partly.test_identification("d")


@pytest.mark.parametrize("order", [3, (3, 4)])
def test_a_normal_shock_beside_another_is_seldom_called_identified(order):
    fits = (HOCVAR(one_skewed(500, s), lags=2).fit(order=order, checks=False) for s in range(40))
    passes = np.array([[f.test_identification(n).pvalue <= 0.05 for n in "abc"] for f in fits])
    assert passes.sum(axis=1).mean() < 1.3


def test_the_verdict_follows_a_shock_through_new_labels_and_a_saved_file(partly):
    moved = partly.label(proxy={"c": partly.shocks["a"]}).label(names={"c": "news"})
    for result in (moved, pickle.loads(pickle.dumps(moved))):
        assert result.verdicts["identified"].to_dict() == {"a": False, "b": False, "news": True}
        assert "shocks 'a', 'b':" in result.concerns[0]
    assert moved.test_identification("news").pvalue == partly.test_identification("a").pvalue


def test_each_display_shows_the_verdict_of_what_it_displays(partly, pyplot):
    assert "passed for 'a'; FAILED for 'b', 'c': identification" in repr(partly)
    assert partly.summary().tables[1].data[-1] == ["Checks", "passed", "FAILED", "FAILED"]
    responses = partly.irf(3)
    assert "Checks" not in responses.plot(shock="a").texts[0].get_text()
    assert "FAILED" in responses.plot(shock="b").texts[0].get_text()
    assert "FAILED" not in partly.test_impact({"a": ["b"]}, method="asymptotic").note
    sound = hocsem.compare([partly], impact=True, terms=["a shock -> b"])
    assert sound.tables[0].data[-1] == ["Checks", "passed"] and "WARNING" not in str(sound)
    assert hocsem.compare([partly], impact=True).tables[0].data[-1][1] == "1 passed, 2 FAILED"
    assert not partly.sensitivity("b", "a").tidy()["doubtful"][0]


@pytest.mark.parametrize("how", ["delta", "cluster", "auto", "dask"])
def test_an_instrumented_equation_passes_beside_one_without_an_instrument(how):
    data, options = instrumented(), {}
    if how in ("cluster", "auto"):
        options = {"cov_type": how, "cov_kwds": {"groups": "firm"}}
    if how == "dask":
        data = pytest.importorskip("dask.dataframe").from_pandas(data, 2)
    result = HOCSystem.from_formula("y + x ~ z", data).fit(exclude={"y": ["z"]}, **options)
    assert statuses(result) == statuses(pickle.loads(pickle.dumps(result))) == ["passed", "failed"]
    if how == "delta":
        assert repr(result.equation("y")).endswith("Checks passed")
        assert result.equation("x").__maketables_stat__("checks") == "FAILED"
        assert [t.title for t in result.summary().tables[1:3]] == [
            "Equation: y",
            "Equation: x [FAILED]",
        ]
        assert "WARNING" not in str(hocsem.compare([result], equation="y"))


@pytest.mark.parametrize("method", ["refined", "eigen", "phase"])
def test_an_equation_whose_own_error_is_normal_is_identified_but_inconclusive(method):
    rng = np.random.default_rng(3)
    errors = np.c_[rng.normal(size=3000), skewed(rng, 3000)]
    result = HOCSystem(mixed(errors, np.linalg.inv(MARKET))).fit(method=method)
    verdicts = result.verdicts.sort_values("pvalue")
    assert verdicts["identified"].tolist() == [True, False]
    assert verdicts["status"].iloc[0] != "passed"
    assert result.checks.loc["other equations", "status"] == "inconclusive"


def test_each_factor_has_its_own_test():
    result = HOCFactor(factor_data()).fit(n_factors=3)
    assert result.verdicts["identified"].tolist() == [True, True, False]


def test_a_failed_specification_test_spares_a_shock_that_it_is_not_about():
    rng = np.random.default_rng(0)
    shocks = skewed(rng, 21_000, 3)
    shocks[:, 2] += 0.5 * (np.cos(2 * shocks[:, 1]) - np.cos(2 * shocks[:, 1]).mean())
    checks = HOCVAR(shocks, lags=0).fit().checks
    assert "fails for the shocks 'y2', 'y3' (p" in checks.loc["specification", "message"]


def inconclusive(result):
    checks = result.checks
    assert checks["passed"][checks["status"] == "inconclusive"].isna().all()
    return list(checks.index[checks["status"] == "inconclusive"])


def false_model(n=6000):
    rng = np.random.default_rng(0)
    x = rng.exponential(size=n)
    return pd.DataFrame({"y": x + (1 + x) * skewed(rng, n) / 2, "x": x})


def system(data, right="1"):
    return HOCSystem.from_formula(f"{data.columns[0]} + {data.columns[1]} ~ {right}", data)


def by(groups):
    return {"cov_type": "cluster", "cov_kwds": {"groups": groups}}


def mismeasured():
    rng = np.random.default_rng(0)
    true, noise = rng.normal(size=(2, 3000))
    return pd.DataFrame({"y": true + skewed(rng, 3000), "x": true + 0.65 * noise})


def stray_proxy():
    rng = np.random.default_rng(0)
    e = skewed(rng, 600, 2)
    proxy = e @ [1, 0.5] + 0.3 * rng.normal(size=600)
    return HOCVAR(e, lags=1).fit().label(proxy={"mp": proxy})


def explosive():
    path = skewed(np.random.default_rng(0), 300, 2)
    for t in range(1, 300):
        path[t] += 1.02 * path[t - 1]
    return HOCVAR(path, lags=1).fit()


CANNOT_TELL = {
    "specification": lambda: system(market(3000), "x + z").fit(**by(np.arange(3000) % 12)),
    "correlation": lambda: system(mismeasured()).fit(uncorrelated=True),
    "order": lambda: system(false_model()).fit(recursive=["x", "y"]),
    "estimator": lambda: system(false_model(12_000)).fit(method="phase", checks=False),
    "labelling": lambda: HOCVAR(
        skewed(np.random.default_rng(0), 650, 2) @ [[1, -1], [1, 1]], lags=1
    ).fit(),
    "variables": lambda: system(market().eval("square = (p + 9)**2"), "x + z + square").fit(
        uncorrelated=True
    ),
    "whiteness": lambda: HOCVAR(var_data(1500), lags=1).fit(),
    "stability": explosive,
    "proxy": stray_proxy,
}


@pytest.mark.parametrize("check", CANNOT_TELL)
def test_what_the_data_cannot_test_is_inconclusive_and_shown(check):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = CANNOT_TELL[check]()
        assert check in inconclusive(result)
    message = result.checks.loc[check, "message"]
    assert message in result.verdicts["message"].iloc[0] and statuses(result)[0] != "passed"
    assert message not in [str(w.message) for w in caught if w.category is not UserWarning]
    assert message not in result.concerns
    assert f"Inconclusive: {message}" in " ".join(str(result.summary()).split())


@pytest.mark.parametrize("function", ["np.log(p + 40)", "np.exp(p / 9)", "p**3", "np.sqrt(p + 40)"])
@pytest.mark.parametrize("dask", [False, True])
def test_a_control_made_from_a_left_hand_variable_is_named(function, dask, frame):
    data = frame.assign(made=eval(function, {"np": np, "p": frame["p"]}).astype("float32"))
    data = pytest.importorskip("dask.dataframe").from_pandas(data, 3) if dask else data
    with pytest.warns(UserWarning, match="'made' is a function of the left-hand variable 'p'"):
        HOCSystem.from_formula("q + p ~ x + z + made", data)


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("distinct", [5, 1000])
def test_repeated_rows_do_not_make_a_control_look_like_a_function(distinct, frame):
    copies = frame.iloc[np.arange(40_000) % distinct].reset_index(drop=True)
    assert HOCSystem.from_formula("q + p ~ x", copies).exog_names == ["Intercept", "x"]


def test_two_values_reach_the_verdict_and_labels_settle_a_tie():
    rng = np.random.default_rng(0)
    x = 1.0 * (rng.random(3000) < 0.2)
    data = pd.DataFrame({"y": x + skewed(rng, 3000), "x": x})
    assert inconclusive(HOCSystem(data).fit(recursive=["x", "y"])) == ["variables"]
    named = CANNOT_TELL["labelling"]().label(impact_signs={"up": {"y1": "+", "y2": "+"}})
    assert named.verdicts.loc["up", "status"] == "passed"


def test_a_few_rows_that_fail_the_default_do_not_unsettle_the_phase_estimator():
    data = market(6000)
    data.loc[:2, ["q", "p"]] += np.array([[25, 0], [0, 30], [-20, -20]])
    result = system(data, "x + z").fit(method="phase").label(signs=SIGNS)
    assert statuses(result) == ["passed", "passed"]


def failing_fits():
    rng, fish = np.random.default_rng(0), hocsem.datasets.load("fish")
    spoilt = var_data(400)
    spoilt.iloc[300:305] += [-30, 25, 10]
    yield lambda: HOCSystem(fish[["ltotqty", "lavgprc"]]).fit()
    yield lambda: HOCSystem(rng.standard_t(5, (500, 7))).fit(order=(3, 4), uncorrelated=True)
    yield lambda: HOCSystem(mixed(skewed(rng, 8000, 3) + 0.7 * skewed(rng, 8000, 1))).fit()
    yield lambda: HOCVAR(spoilt, lags=2).fit().label(causal_order=list("cba"))
    yield lambda: system(instrumented(), "z").fit(exclude={"y": ["z"]})
    yield lambda: system(false_model(12_000)).fit(method="phase")


@pytest.mark.parametrize("make", list(failing_fits()))
def test_a_warning_is_short_and_points_to_a_help_entry(make):
    with pytest.warns(UserWarning) as caught:
        make()
    for message in (
        str(warning.message) for warning in caught if warning.category is not UserWarning
    ):
        assert len(message.split()) <= 50, message
        entry = getattr(hocsem, re.search(r"See help\(hocsem\.(\w+)\)\.$", message)[1])
        assert "Notes" in entry.__doc__


@pytest.mark.parametrize("options", [DELTA, DELTA | {"order": (3, 4)}, {"cov_kwds": {"reps": 49}}])
def test_a_statistic_is_shown_only_beside_the_p_value_that_it_gives(options):
    summary = HOCSystem(mixed(skewed(np.random.default_rng(0), 600, 3))).fit(**options).summary()
    shown = [row for row in summary.tables[-1].data[1:] if row[1]]
    assert len(shown) >= 2
    for _, statistic, df, pvalue, *_ in shown:
        assert stats.chi2.sf(float(statistic), int(df)) == pytest.approx(float(pvalue), abs=0.002)
    assert ("z" in summary.tables[1].data[0]) == ("cov_type" in options)


@pytest.mark.parametrize("name", ["version_1/system", "version_2/panel", "version_3/partitioned"])
def test_files_of_earlier_formats_have_verdicts(name):
    result = hocsem.load(ROOT / f"tests/storage/{name}.hocsem")
    assert set(statuses(result)) <= {"passed", "inconclusive", "failed"}
    assert result.verdicts["identified"].all()
