"""Bad input gets an error that names the column and the cause."""

import io

import numpy as np
import pandas as pd
import pytest

import hocsem
from tests.inputs.test_messy_frames import MODELS

DATA_FAULTS = {
    "infinity": (
        lambda d: d.assign(x=d["x"].mask(d.index == 5, np.inf)),
        "'x' has 1 infinite values.*row 5",
    ),
    "text": (lambda d: d.assign(q=d["g"]), "'q' is text"),
    "categorical": (lambda d: d.assign(q=d["z"].astype("category")), "'q' is categorical"),
    "dates": (lambda d: d.assign(q=pd.Timestamp("2020")), "'q' is a date"),
    "decimal commas": (
        lambda d: d.assign(q=[f"{v:.2f}".replace(".", ",") for v in d["q"]]),
        "'q'.*decimal commas",
    ),
    "thousands": (
        lambda d: d.assign(q=[f"{1e5 * v:,.1f}" for v in d["q"]]),
        "'q'.*thousands marks",
    ),
    "missing code": (lambda d: d.assign(q=[".", *map(str, d["q"][1:])]), r"'q'.*except for '\.'"),
    "control of text numbers": (lambda d: d.assign(x=d["x"].astype(str)), "control 'x' is text"),
    "control of dates": (lambda d: d.assign(x=pd.Timestamp("2020")), "'x' holds dates"),
    "brackets": (lambda d: d.assign(q=[*map(str, d["q"][1:]), "(1.5)"]), r"such as '\(1.5\)'"),
    "spaces in a name": (lambda d: d.rename(columns={"x": " x"}), "stray spaces"),
    "complex": (lambda d: d.assign(x=d["x"] + 1j), "'x' holds complex"),
    "constant": (lambda d: d.assign(p=0.1), "'p' is constant"),
    "collinear": (lambda d: d.assign(p=2 * d["q"] + d["x"]), "'p' is collinear with 'q'|L1.p"),
    "explained": (lambda d: d.assign(p=d["x"] - d["z"]), "'p' is collinear with the controls"),
    "few rows": (lambda d: d[:6], "Too few rows"),
    "no rows": (lambda d: d.assign(z=np.nan), "Too few rows.*'z' in 1200"),
    "same name twice": (lambda d: pd.concat([d, d["x"]], axis=1), "2 columns named 'x'"),
    "wrong separator": (lambda d: pd.read_csv(io.StringIO(d.to_csv(sep=";"))), "right separator"),
}


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("fault", DATA_FAULTS)
def test_faults_in_the_data(frame, model, fault):
    (build, options), (spoil, message) = MODELS[model], DATA_FAULTS[fault]
    with pytest.raises(ValueError, match=message):
        build("q + p ~ x + z", spoil(frame)).fit(**options)


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("q ~ p + x", "At least two.*only 'q'"),
        ("q + p", "needs a '~'"),
        ("q + p ~ p + x", "'p' is on both sides"),
        ("np.exp(q) + p ~ I(q**2)", "'q' is on both sides"),
        ("q + Q('q') ~ 1", "'q' appears twice"),
        ("q * p ~ x", "single variables"),
        ("C(z) + q ~ x", r"'C\(z\)' is categorical"),
        ("bs(x, df=3) + q ~ 1", "more than one column"),
        ("q + p ~ xx", "Unknown variable 'xx'. Did you mean 'x'"),
        ("q + p ~ Z", "Did you mean 'z'"),
        ("q + p ~ id", "Unknown variable 'id'"),
        ("q + p ~ log(z)", "Write np.log"),
        ("q + p ~ np.log(z)", r"'np.log\(z\)' has \d+ infinite"),
        ("q + p ~ np.log(g)", "'g' is not numeric"),
        ("q + p ~ x.mean()", "one value for each"),
        ("q + p ~ log wage", r'Q\("the name"\)'),
        ("q + p ~ (x", "Cannot read the formula"),
        ("q + p ~ C(g, Treatment('t'))", "Cannot code the levels"),
    ],
)
def test_faults_in_the_formula(frame, model, formula, message):
    with pytest.raises(ValueError, match=message):
        MODELS[model][0](formula, frame)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"order": 2}, "at least 3"),
        ({"order": 3.5}, "integer"),
        ({"order": 10**6}, "limit of 8"),
        ({"method": "gmm"}, "'refined', 'eigen'"),
        ({"uncorrelated": "yes"}, "True or False"),
        ({"w1": [1, 2]}, "method='eigen'"),
        ({"method": "eigen", "w1": [1, 2, 3]}, "2 finite numbers"),
        ({"method": "eigen", "w1": [2, 2]}, "proportional"),
        ({"rng": 0.5}, "rng must be"),
        ({"cov_type": "HC1"}, "cov_type must be"),
        ({"cov_type": "delta", "cov_kwds": {"reps": 99}}, "Unknown cov_kwds key 'reps'"),
        ({"cov_type": "HAC", "cov_kwds": {"maxlags": -1}}, "maxlags"),
        ({"cov_type": "cluster"}, "needs cov_kwds"),
        ({"cov_type": "cluster", "cov_kwds": {"groups": "gg"}}, "Did you mean 'g'"),
        ({"cov_type": "cluster", "cov_kwds": {"groups": [1, 2]}}, "2 rows"),
        ({"cov_type": "cluster", "cov_kwds": {"groups": [1] * 1200}}, "single cluster"),
        ({"cov_type": "cluster", "cov_kwds": {"groups": [None, 1, 2] * 400}}, "missing in 400"),
        (
            {"cov_type": "cluster", "cov_kwds": {"groups": pd.Series(1, range(5, 1205))}},
            "does not match",
        ),
        ({"cov_type": "bootstrap", "cov_kwds": {"scheme": "wild"}}, "scheme must be"),
        ({"cov_type": "bootstrap", "cov_kwds": {"scheme": "pairs", "groups": "g"}}, "goes with"),
        ({"cov_type": "bootstrap", "cov_kwds": {"reps": 0}}, "reps"),
    ],
)
def test_faults_in_the_options(frame, options, message):
    with pytest.raises(ValueError, match=message):
        hocsem.HOCSystem.from_formula("q + p ~ x + z", frame).fit(**options)


def test_faults_in_using_a_result(frame):
    result = hocsem.HOCSystem.from_formula("q + p ~ x + z + g", frame).fit()
    for call, message in [
        (lambda: result.predict(frame.assign(g="t")), "'g' has the unseen level 't'"),
        (lambda: result.predict(frame.drop(columns="z")), "Unknown column 'z'"),
        (lambda: result.predict(frame.assign(z="1")), "'z' was numeric"),
        (lambda: result.conf_int(95), "between 0 and 1"),
        (lambda: result.conf_int(bias_correct=True), "jackknife"),
        (lambda: result.t_test("q:zz = 0"), "Did you mean 'q:z'"),
        (lambda: result.t_test("x = 0"), "equation:term"),
        (lambda: result.t_test(np.ones(3)), "12 columns"),
        (lambda: result.test_overid(variables=["q"]), "two or more"),
        (lambda: hocsem.datasets.load("cards"), "Did you mean 'card'"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
    frame.loc[1, "g"] = None
    assert result.predict(frame[:3])["q"].isna().tolist() == [False, True, False]
    with pytest.raises(ValueError, match="'g' in 1 rows"):
        hocsem.HOCSystem.from_formula("q + p ~ g", frame, missing="raise")


@pytest.mark.filterwarnings("ignore:No standard error can")
def test_doubtful_columns_are_named(frame):
    with pytest.warns(UserWarning, match="'q' takes only two values"):
        hocsem.HOCSystem(frame[["q", "p"]].assign(q=frame["q"] > 1))
    with pytest.raises(ValueError, match="'g' differ only in case, spacing"):
        hocsem.HOCSystem.from_formula("q + p ~ g", frame.assign(g=["U ", *frame["g"][1:]]))


def test_sizes_past_the_limits_are_refused_before_memory_is_taken():
    rng = np.random.default_rng(0)
    with pytest.raises(ValueError, match="41 left-hand variables; the limit is 40"):
        hocsem.HOCSystem(rng.normal(size=(200, 41)))
    with pytest.raises(ValueError, match="6 variables at this order"):
        hocsem.HOCSystem(rng.normal(size=(200, 30))).fit(order=6)
    data = hocsem.simulate.supply_demand(300_000).assign(person=np.arange(300_000))
    with pytest.raises(ValueError, match=r"limit is 2,000.*'C\(person\)' alone gives 300,000"):
        hocsem.HOCSystem.from_formula("q + p ~ C(person)", data)
