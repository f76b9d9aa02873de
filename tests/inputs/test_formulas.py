"""A formula means what it says, or says that it does not."""

import io
import warnings

import numpy as np
import pandas as pd
import patsy
import pytest
from numpy.testing import assert_allclose

import hocsem
from tests.support import allow_weak, market, var_data

DATA = market(240).assign(
    w=lambda d: d["x"] ** 2 + 1,
    emp=lambda d: d["z"] > 2,
    k=lambda d: d.index % 3,
    unit=lambda d: d.index // 6,
)
strict = pytest.mark.filterwarnings("error")


def model(right, data=DATA, left="q + p", **options):
    return hocsem.HOCSystem.from_formula(f"{left} ~ {right}", data, **{"eval_env": 1} | options)


def columns(right, data=DATA, **options):
    return model(right, data, **{"eval_env": 2} | options).exog.iloc[:, 1:]


OPERANDS = [
    *("x", "z", "w", "g", "emp", "C(k)", "C(g, Sum)", "np.log(w)", "I(x * z)", "I(x > 0)"),
    *("bs(x, df=3)", "center(z)", "x.where(emp, 0)", "np.where(emp, w, 0)", "Q('z')"),
    *("I(x - x.mean())", "x.shift(1)", "x.rank()", "pd.cut(x, [-9, 0, 9])", "w.clip(upper=2)"),
]


def random_terms(rng, depth=2):
    if not depth or rng.random() < 0.25:
        return rng.choice(OPERANDS)
    sign = rng.choice(["+", "+", "+", "*", ":", "-", "/", "**"])
    other = "2" if sign == "**" else f"({random_terms(rng, depth - 1)})"
    return f"({random_terms(rng, depth - 1)}) {sign} {other}"


def test_generated_formulas_span_what_patsy_spans_or_say_why_not():
    rng, compared = np.random.default_rng(0), 0
    for _ in range(70):
        right = random_terms(rng)
        theirs = patsy.dmatrix(right, DATA, return_type="dataframe")
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            try:
                ours = model(right).exog
            except ValueError as error:
                assert "is no arithmetic" in str(error), right
                continue
        compared += 1
        pd.testing.assert_index_equal(ours.index, theirs.index, exact=False)
        ranks = [np.linalg.matrix_rank(m) for m in (ours, theirs, np.hstack([ours, theirs]))]
        assert len(set(ranks)) == 1 or any("counts as 0 or 1" in str(w.message) for w in caught), (
            right
        )
    assert compared > 45


@pytest.mark.parametrize(
    "left", ["q - q.shift(1) + p", "(q - x) + p", "q**2 + p", "q / x + p", "100*q + p"]
)
def test_arithmetic_on_the_left_is_refused(left):
    with pytest.raises(ValueError, match=r"inside I\("):
        model("1", left=left)


@pytest.mark.parametrize(
    "right", ["x + x**2", "x + x*x", "x + x:x", "x - z", "x - (z + w)", "x / z", "x + (x)**2"]
)
def test_arithmetic_on_the_right_is_refused(right):
    with pytest.raises(ValueError, match="is no arithmetic"):
        model(right)


@strict
@pytest.mark.parametrize(
    "right", ["x * z - x:z", "(x + z + w)**2", "g / x", "x + 1", "I(x - z) + I(1e-3 * w)"]
)
def test_the_algebra_of_terms_is_silent(right):
    assert model(right).exog.shape == patsy.dmatrix(right, DATA).shape


def test_a_name_that_operators_cut_apart_points_to_its_quotes():
    with pytest.raises(ValueError, match=r'as Q\("z-w"\)'):
        model("x + z-w", DATA.assign(**{"z-w": DATA["w"]}))


@pytest.mark.parametrize(
    "right",
    [
        *("x^2", "I(k^2)", "(x + z)^2", "poly(x, 2)", "factor(k)", "as.factor(k)", "lag(x)"),
        *("x#z", "i.k", "L.x", "c.x#c.z", "x | g | k", "2 * x"),
    ],
)
def test_habits_from_r_and_stata_are_refused_with_our_syntax(right):
    with pytest.raises(ValueError, match=r"I\("):
        model(right)


@strict
def test_other_ways_to_name_the_same_columns():
    df, X, frame = DATA, DATA[["x", "z"]].to_numpy(), DATA[["x", "z"]][::-1]  # noqa: F841
    as_dict = {"q": DATA["q"], "p": DATA["p"], "M": X}
    for found in (
        columns("X"),
        columns("frame"),
        columns("X[:, 0] + X[:, 1]"),
        columns("df.x + df['z']"),
        columns("M", as_dict),
        columns("x + z", DATA.set_index(["x", "z"])),
        columns("inf + I(nan)", DATA.rename(columns={"x": "inf", "z": "nan"})),
        columns("I(a.b) + np.abs(a.b.c)", DATA.rename(columns={"x": "a.b", "z": "a.b.c"})),
        columns("Q(0) + Q('1')", DATA.rename(columns={"x": 0, "z": 1})),
    ):
        assert_allclose(found, X)
    with pytest.raises(ValueError, match="both sides"):
        model("df.q")
    result = model("M", as_dict).fit(checks=False)
    assert_allclose(result.predict({"M": X[:3]}), result.fittedvalues[:3])


@strict
def test_code_that_needs_booleans_or_integers_gets_them():
    table = np.array([5.0, 7, 6])
    found = columns("x.where(emp, 0) + I(table[k])")
    assert_allclose(found, np.column_stack([DATA["x"].where(DATA["emp"], 0), table[DATA["k"]]]))


def test_a_subset_of_zeros_and_ones_is_a_mask():
    assert len(model("x", subset=DATA["emp"].astype(int)[::-1]).endog) == DATA["emp"].sum()


@allow_weak
def test_columns_named_by_integers_work_everywhere(pyplot):
    data = pd.DataFrame(var_data(300).to_numpy())
    result = hocsem.HOCVAR(data, pd.DataFrame(np.arange(300.0) % 7), lags=1).fit(checks=False)
    assert result.model.exog_names[-1] == "x1"
    named = result.label(causal_order=[2, 0, 1], names={0: "first"})
    assert named.irf(2).plot(shock=1, response=0).axes[0].get_title() == "1 shock → 0"


HOLES = DATA.assign(
    hours=DATA["w"].where(DATA["emp"]),
    x=DATA["x"].mask(DATA.index % 10 == 0),
    g=DATA["g"].mask(DATA.index % 10 == 0),
    flag=DATA["emp"].astype("boolean").mask(DATA.index % 10 == 0),
)
KNOWN = HOLES["x"].notna()


def positive(value):
    return value > 0


@pytest.mark.filterwarnings("ignore:Redundant")
@pytest.mark.parametrize(
    ("term", "kept"),
    [
        ("np.where(emp, hours, 0)", True),
        ("hours.where(emp, 0)", True),
        ("center(np.where(emp, hours, 0))", True),
        ("x.fillna(0)", True),
        ("I(x.fillna(0) > 0)", True),
        ("x.isna()", True),
        ("x.fillna(x.mean())", True),
        ("x.combine_first(z)", True),
        ("np.where(x.notna(), x, 0)", True),
        ("g.fillna('none')", True),
        ("x.ffill()", HOLES.index > 0),
        ("I(x > 0)", KNOWN),
        ("I(x == 2)", KNOWN),
        ("x.gt(0)", KNOWN),
        ("np.where(x > 0, x, 0)", KNOWN),
        ("np.fmax(x, 0)", KNOWN),
        ("x.apply(positive)", KNOWN),
        ("center(1.0 * (x > 0))", KNOWN),
        ("g.isin(['u'])", KNOWN),
        ("C(g == 'u')", KNOWN),
        ("I(~flag)", KNOWN),
        ("z.where(flag, 0)", KNOWN),
        ("I((x > 0) & emp)", KNOWN),
        ("I((x > 0) & (z.fillna(0) >= 0))", KNOWN),
        ("I(x.shift(1) > 0)", HOLES["x"].shift(1).notna()),
    ],
)
@pytest.mark.filterwarnings("ignore:The control")
def test_a_row_is_lost_when_its_value_rests_on_a_missing_one(term, kept):
    expected = HOLES.index[np.broadcast_to(kept, len(HOLES))]
    assert model(term, HOLES).endog.index.tolist() == expected.tolist()


@pytest.mark.parametrize(
    "term",
    [
        "q.diff()",
        "q.ewm(span=3).mean()",
        "q.rolling(3).mean()",
        "q.cumsum()",
        "q.rank()",
        "q.groupby(unit).transform('mean')",
        "I(q.diff() > 0)",
        "I(q.shift(1) * q)",
    ],
)
def test_a_control_made_from_the_same_rows_outcome_is_refused(term):
    with pytest.raises(ValueError, match="'q' is on both sides"):
        model(term)


@strict
@pytest.mark.parametrize(
    "term",
    [
        "q.shift(1)",
        "q.shift(1).rolling(30).mean()",
        "q.diff().shift(1)",
        "q.groupby(late).shift(1)",
        "I(q.groupby(unit).transform('sum') - q)",
    ],
)
def test_other_rows_outcomes_are_allowed(term):
    data = market(1800).assign(late=np.tile(np.arange(600), 3), unit=np.arange(1800) // 6)
    assert model(term, data).exog_names[1].replace(" ", "") == term.replace(" ", "")


def test_a_var_keeps_its_own_past_out_of_the_exogenous_terms():
    data = var_data(300)
    with pytest.raises(ValueError, match="'a.shift.4.' is made from 'a'.*raise lags"):
        hocsem.HOCVAR.from_formula("a + b ~ a.shift(4)", data, lags=1)
    with pytest.raises(ValueError, match="'old' is lag 4 of 'b'"):
        hocsem.HOCVAR.from_formula("a + b ~ old", data.assign(old=data["b"].shift(4)), lags=1)


PANEL = DATA.assign(year=2000 + DATA.index % 6)


@pytest.mark.parametrize(
    ("data", "subset", "problem"),
    [
        (DATA, DATA.index % 4 != 0, "subset leaves out"),
        (PANEL, None, "one unit of a panel into the next"),
        (PANEL.sort_values("year"), None, "one unit of a panel into the next"),
        (DATA.set_index(["unit", DATA.index % 6]), None, "one unit of a panel into the next"),
        (DATA.set_axis(pd.period_range("1950Q1", periods=240, freq="Q"))[::-1], None, "descend"),
    ],
)
def test_a_lag_that_is_not_the_previous_period_is_refused(data, subset, problem):
    with pytest.raises(ValueError, match=problem):
        model("x.shift(1)", data, subset=subset)


@strict
def test_lags_that_are_right_are_silent():
    assert len(model("x.groupby(unit).shift(1) + x.groupby(unit).shift(-1)", PANEL).endog) == 160
    assert len(model("x.shift(1)", subset=DATA.index >= 40).endog) == 199


def test_without_a_constant_a_var_keeps_every_dummy():
    data = var_data(400).assign(s=np.tile(list("ABCD"), 100))
    by_formula = hocsem.HOCVAR.from_formula("a + b + c ~ s", data, lags=1, trend="n")
    by_frames = hocsem.HOCVAR(data[list("abc")], data[["s"]], lags=1, trend="n")
    assert by_formula.exog_names[3:] == by_frames.exog_names[3:] == [f"s[{s}]" for s in "ABCD"]


@pytest.mark.parametrize("cov_type", ["delta", "jackknife", "bootstrap"])
def test_a_dummy_for_one_row_gets_no_standard_error(cov_type):
    with pytest.warns(UserWarning, match="one row alone determines: 'one'"):
        built = model("x + z + one", market().assign(one=lambda d: d.index == 7))
    kwds = {"reps": 49} if cov_type == "bootstrap" else {}
    rows = built.fit(cov_type=cov_type, cov_kwds=kwds).tidy().set_index("term")
    assert rows.loc["one", ["std_error", "pvalue", "conf_low"]].isna().all(axis=None)
    assert rows.drop("one").notna().all(axis=None) and rows["estimate"].notna().all()


def through_stata(data, **options):
    file = io.BytesIO()
    data.to_stata(file, write_index=False, value_labels=options.pop("labels", None))
    return pd.read_stata(io.BytesIO(file.getvalue()), **options)


def test_numbers_that_would_become_dummies_are_refused():
    aged = DATA[["q", "p"]].assign(age=20 + DATA.index % 40)
    with pytest.raises(ValueError, match="except for '59 or more'.*convert_categoricals"):
        model("age", through_stata(aged, labels={"age": {59: "59 or more"}}))
    with pytest.raises(ValueError, match="numbers with flags or units"):
        model(
            "age", aged.assign(age=aged["age"].astype(str) + np.where(aged["age"] > 30, " p", ""))
        )
    with pytest.raises(ValueError, match="'x' holds objects.*convert_missing=False"):
        model("x", through_stata(HOLES[["q", "p", "x"]], convert_missing=True))


@pytest.mark.parametrize("term", ["g", "C(g)"])
@pytest.mark.parametrize("mangled", ["Zürich\x00", "\ufeffZürich", "Zu\u0308rich", "ZÜRICH\xa0"])
def test_a_level_that_looks_like_another_is_refused(term, mangled):
    levels = DATA["g"].replace("u", "Zürich").mask(DATA.index < 2, mangled)
    if levels.nunique() == 3:
        pytest.skip("this pandas ends a string at a NUL, so the level is not mangled")
    with pytest.raises(ValueError, match="'Zürich'"):
        model(term, DATA.assign(g=levels))


def test_a_comparison_of_a_missing_value_is_not_moved_to_another_row():
    with pytest.raises(ValueError, match="rests on a missing one"):
        model("I((x > 0).shift(1))", HOLES)


@pytest.mark.parametrize("left", ["np.log(q)", "np.sqrt(q)", "np.log(q).diff()", "I(q**0.5)"])
def test_rows_are_not_dropped_by_the_value_of_an_outcome(left):
    with pytest.raises(ValueError, match=f"undefined in {(DATA['q'] < 0).sum()} rows.*subset="):
        model("x", left=f"{left} + p")
    if "diff" not in left:
        kept = DATA["q"] > 0
        assert len(model("x", left=f"{left} + p", subset=kept).endog) == kept.sum()
