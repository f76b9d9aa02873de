"""Whatever the frame looks like, all three models give the numbers of a clean float frame."""

import decimal
from functools import partial

import numpy as np
import pandas as pd
import patsy
import pytest
from numpy.testing import assert_allclose

import hocsem
from tests.support import DELTA, allow_weak, same_numbers

FORMULA = "q + p ~ x + z"
MODELS = {
    "system": (hocsem.HOCSystem.from_formula, {}),
    "var": (partial(hocsem.HOCVAR.from_formula, lags=1), {}),
    "factor": (hocsem.HOCFactor.from_formula, {"n_factors": 2}),
}


@pytest.fixture(params=MODELS)
def fit(request):
    build, options = MODELS[request.param]
    return lambda data, formula=FORMULA, **more: build(formula, data, **{"eval_env": 1} | more).fit(
        checks=False, **DELTA | options
    )


def system(data, formula=FORMULA, **options):
    return hocsem.HOCSystem.from_formula(formula, data, **{"eval_env": 1} | options).fit(
        checks=False, cov_type="delta"
    )


@pytest.mark.parametrize(
    "dtype",
    [
        "Float64",
        "Int64",
        "float32",
        "int16",
        "object",
        "float64[pyarrow]",
        "int32[pyarrow]",
        "Sparse[float64]",
    ],
)
def test_numeric_types(fit, frame, dtype):
    if "pyarrow" in dtype:
        pytest.importorskip("pyarrow")
    clean, formula = (frame[["q", "p", "x", "z"]] * 100).round(), "q + p ~ x + z + I(x**2)"
    same_numbers(fit(clean.astype(dtype), formula), fit(clean, formula))


def test_decimals(fit, frame):
    same_numbers(fit(frame.assign(q=frame["q"].map(decimal.Decimal))), fit(frame))


@pytest.mark.parametrize("dtype", [bool, "boolean", object])
def test_boolean_controls(fit, frame, dtype):
    flags = frame.assign(u=(frame["g"] == "u").astype(dtype), v=(frame["x"] > 0).astype(dtype))
    clean = flags.astype({"u": float, "v": float})
    same_numbers(fit(flags, FORMULA + " + u + I(u + v)"), fit(clean, FORMULA + " + u + I(u + v)"))
    same_numbers(fit(flags, FORMULA + " + I(u & ~v)"), fit(clean, FORMULA + " + I(u * (1 - v))"))


@pytest.mark.parametrize(
    "dtype", ["string", object, "category", pd.CategoricalDtype(list("tuvwx")), "string[pyarrow]"]
)
@pytest.mark.parametrize("term", ["g", "C(g)"])
@pytest.mark.filterwarnings("error")
def test_text_controls_with_unused_levels(fit, frame, dtype, term):
    if "pyarrow" in str(dtype):
        pytest.importorskip("pyarrow")
    dummies = frame.assign(v=1.0 * (frame["g"] == "v"), w=1.0 * (frame["g"] == "w"))
    same_numbers(
        fit(frame.astype({"g": dtype}), f"{FORMULA} + {term}"), fit(dummies, FORMULA + " + v + w")
    )


@pytest.mark.parametrize(
    "name",
    [
        "log wage",
        "a-b & <c>",
        "salário",
        "µ",
        "2019",
        "C",
        "Q",
        "I",
        "np",
        "center",
        "Intercept",
        "class",
    ],
)
def test_awkward_names_work_everywhere(fit, frame, name):
    written = name if name.isidentifier() and name != "class" else f'Q("{name}")'
    plain = fit(frame, "q + p ~ I(x) + np.abs(z) + C(g)")
    if name != "Intercept":
        same_numbers(
            fit(frame.rename(columns={"q": name}), f"{written} + p ~ I(x) + np.abs(z) + C(g)"),
            plain,
        )
    same_numbers(
        fit(frame.rename(columns={"x": name}), f"q + p ~ I({written}) + np.abs(z) + C(g)"), plain
    )
    same_numbers(
        fit(frame.rename(columns={"x": name}), f"q + p ~ {written} + np.abs(z) + C(g)"), plain
    )


@pytest.mark.parametrize("name", ["log wage", "a-b = (c), d", "2019", "salário"])
def test_awkward_names_in_labels_and_constraints(frame, name):
    plain = system(frame)
    result = system(frame.rename(columns={"q": name}), f'Q("{name}") + p ~ x + z')
    for written in (name, f'Q("{name}")'):
        labelled = result.label(signs={written: {"p": "-"}})
        assert labelled.params[name, "p"] == plain.params["q", "p"]
        test = labelled.wald_test(f"{written}:p = -1, p:{written} = 0.5")
        assert test.statistic == pytest.approx(plain.wald_test("q:p = -1, p:q = 0.5").statistic)


def test_the_callers_functions_and_vectors(fit, frame):
    def halve(values, by):
        return values / by

    two, outside, C = 2, frame["z"].to_numpy(), np.eye(2)  # noqa: F841
    same_numbers(
        fit(frame, "q + p ~ halve(x, two) + outside + C(g)"),
        fit(frame.assign(x=frame["x"] / 2), FORMULA + " + g"),
    )


def test_a_function_cannot_change_the_data(frame):
    def spoil(values):
        # pandas copies on write, but numpy code can reach the memory underneath.
        memory = np.asarray(values)
        memory.flags.writeable = True
        memory *= 2
        return values

    before = frame.copy()
    system(frame, "q + p ~ spoil(x) + z")
    pd.testing.assert_frame_equal(frame, before)


@pytest.mark.parametrize(
    "index",
    [
        pd.Index(np.arange(1200) % 7),
        pd.MultiIndex.from_product([range(400), list("abc")]),
        pd.bdate_range("2000-01-03", periods=1200, tz="UTC"),
        pd.period_range("1900Q1", periods=1200, freq="Q"),
        pd.Index([f"row {i}" for i in range(1200)]),
    ],
)
@pytest.mark.filterwarnings("error")
def test_any_index_is_kept(fit, frame, index):
    result = fit(frame.set_axis(index), FORMULA + " + g")
    same_numbers(result, fit(frame, FORMULA + " + g"))
    assert result.resid.index.equals(index[-result.nobs :])


def test_dict_of_arrays(fit, frame):
    same_numbers(fit({name: frame[name].to_numpy() for name in frame}), fit(frame))


def test_polars(fit, frame):
    polars = pytest.importorskip("polars")
    frame.loc[0, ["x", "g"]] = None
    other = polars.DataFrame(frame.astype(object).where(frame.notna(), None).to_dict("list"))
    same_numbers(fit(other, FORMULA + " + g"), fit(frame, FORMULA + " + g"))
    same_numbers(
        fit(other.lazy().with_columns(polars.col("g").cast(polars.Categorical)), FORMULA + " + g"),
        fit(frame, FORMULA + " + g"),
    )


@pytest.mark.parametrize("convert", [pd.DataFrame.copy, pd.DataFrame.convert_dtypes])
@pytest.mark.usefixtures("no_unasked_draws")
def test_missing_values_are_dropped_together_and_counted(fit, frame, convert):
    holes, formula = convert(frame).assign(unused=np.nan), "q + p ~ center(x) + z + I(z > 4) + g"
    for row, name in zip([0, 1, 1198, 1199], ["q", "x", "z", "g"], strict=True):
        holes.loc[row, name] = None
    result = fit(holes, formula)
    same_numbers(result, fit(frame[2:-2], formula))
    assert result.resid.index[-1] == 1197
    assert "Dropped (missing): 4 " in " ".join(str(result.summary()).split())


def test_a_comparison_does_not_turn_a_missing_value_into_false(frame):
    frame.loc[7, "x"] = np.nan
    assert system(frame, "q + p ~ z + I(x > 0)").nobs == 1199
    assert system(frame, "q + p ~ z + x.fillna(0)").nobs == 1200


def test_a_lag_never_spans_a_dropped_row(frame):
    frame.loc[7, "q"] = np.nan
    result = system(frame, FORMULA + " + q.shift(1)")
    same_numbers(result, system(frame.assign(lag=frame["q"].shift(1)).dropna(), FORMULA + " + lag"))


def test_a_transform_that_makes_values_missing_warns(frame):
    with pytest.warns(UserWarning, match=r"'np.sqrt\(x \+ 3\)' is undefined in \d rows"):
        assert system(frame, FORMULA + " + np.sqrt(x + 3)").nobs == (frame["x"] >= -3).sum()


@pytest.mark.parametrize(("scale", "shift"), [([1e8, 1e-8, 1e-8, 1e8], 0), ([1, 1, 1, 1], 1e8)])
def test_extreme_units_and_means(fit, frame, scale, shift):
    clean = frame[["q", "p", "x", "z"]]
    base, moved = fit(clean), fit(clean * scale + shift)
    assert_allclose(moved.resid / scale[:2], base.resid, atol=1e-6)
    assert moved.test_identification().statistic == pytest.approx(
        base.test_identification().statistic, rel=1e-5
    )
    if "Factor" not in type(base).__name__:
        slopes = base.params.index.get_level_values("term") != "Intercept"
        assert_allclose(moved.tvalues[slopes], base.tvalues[slopes], atol=1e-4)


def test_year_and_its_powers(fit, frame):
    years = frame.assign(cohort=1990 + frame["z"].astype(int))
    raw, centred = (fit(years, f"q + p ~ x + {t} + I({t}**2) + I({t}**3)") for t in ("cohort", "z"))
    assert_allclose(raw.resid, centred.resid, atol=1e-6)
    assert raw.bse.iloc[0] == pytest.approx(centred.bse.iloc[0], rel=1e-6)


@pytest.mark.usefixtures("no_unasked_draws")
def test_redundant_controls_are_named_and_change_nothing(fit, frame):
    extra = frame.assign(total=frame["x"] + 2 * frame["z"], five=5.0, zero=0.0)
    with pytest.warns(UserWarning, match="Redundant.*'total', 'five', 'zero'"):
        result = fit(extra, FORMULA + " + total + five + zero")
    same_numbers(result, fit(frame))
    assert_allclose(result.predict(extra[:9]), fit(frame).predict(frame[:9]))
    assert "'total'" in str(result.summary())


def test_redundancy_is_found_through_single_precision_rounding(frame):
    single = frame.assign(total=frame["x"] + frame["z"]).astype(
        {"x": "float32", "total": "float32"}
    )
    with pytest.warns(UserWarning, match="Redundant.*'total'"):
        same_numbers(system(single, FORMULA + " + total"), system(single))


def test_dotted_names_need_no_quotes_and_one_row_can_be_predicted(frame):
    dotted = frame.rename(columns={"x": "log.x"})
    result = system(dotted, "q + p ~ log.x + z + g")
    for row in (dotted.iloc[3], dotted.iloc[3].to_dict()):
        assert_allclose(result.predict(row), system(frame, FORMULA + " + g").fittedvalues[3:4])


def test_a_control_with_one_level_is_redundant(frame):
    with pytest.warns(UserWarning, match="'g' is redundant"):
        same_numbers(system(frame.assign(g="u"), FORMULA + " + g"), system(frame))


@pytest.mark.parametrize(
    "right",
    [
        "z + g + x",
        "x * g + z",
        "z + C(g, Sum):C(z > 4)",
        "bs(x, df=4):g + z",
        "0 + g + z",
        "C(g, Treatment('v')) + C(z, Poly)",
    ],
)
@pytest.mark.filterwarnings("ignore::hocsem.SpecificationWarning")
def test_controls_are_coded_as_patsy_codes_them(frame, right):
    expected = patsy.dmatrix(right, frame, return_type="dataframe")
    ours = hocsem.HOCSystem.from_formula(f"q + p ~ {right}", frame)
    assert_allclose(
        ours.exog[[name.replace(".0]", "]") for name in expected]], expected, atol=1e-12
    )
    assert ours.exog.shape == expected.shape
    result = ours.fit(uncorrelated=True, cov_type="delta")
    assert_allclose(result.predict(frame[:2]), result.fittedvalues[:2])


def test_terms_keep_their_written_order(frame):
    assert list(system(frame, "q + p ~ z + g + x").params["q"].index) == [
        "p",
        "Intercept",
        "z",
        "g[T.v]",
        "g[T.w]",
        "x",
    ]


def test_the_data_are_always_centred(frame):
    with pytest.warns(UserWarning, match="intercept was added"):
        same_numbers(system(frame, "q + p ~ 0 + x + z"), system(frame))
    own = hocsem.HOCSystem(frame[["q", "p"]], frame[["x", "z"]].assign(const=1)).fit(
        cov_type="delta"
    )
    same_numbers(own, system(frame))


def test_exog_and_subset_are_aligned_by_index(frame):
    shuffled = frame.sample(frac=1, random_state=0)
    same_numbers(
        hocsem.HOCSystem(frame[["q", "p"]], shuffled[["x", "z"]]).fit(cov_type="delta"),
        system(frame),
    )
    for subset in (shuffled["z"] > 0, (frame["z"] > 0).to_numpy(), frame.index[frame["z"] > 0]):
        same_numbers(system(frame, subset=subset), system(frame[frame["z"] > 0]))


@allow_weak
def test_groups_may_be_text_are_aligned_and_follow_dropped_rows(frame):
    frame["firm"] = [f"firm {i % 60}" for i in range(1200)]
    frame.loc[[3, 50], "x"] = np.nan
    frame.loc[3, "firm"] = None
    complete = frame.dropna()

    def errors(data, groups):
        return (
            hocsem.HOCSystem.from_formula(FORMULA, data)
            .fit(cov_type="delta", cov_kwds={"groups": groups})
            .bse
        )

    expected = errors(complete, complete.index.to_numpy() % 60)
    for groups in ("firm", frame["firm"][::-1], frame["firm"].to_numpy(), list(complete["firm"])):
        assert_allclose(errors(frame, groups), expected)
    with pytest.warns(UserWarning, match="only 3 clusters"):
        hocsem.HOCSystem.from_formula(FORMULA, frame).fit(cov_kwds={"groups": "g"})
