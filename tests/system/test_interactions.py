"""An effect that varies with a control, against 2SLS by hand, subgroups and derivatives."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import hocsem
from hocsem.checks.checks import checks_of
from hocsem.inference.schemes import IndependentErrors
from tests.support import DELTA, skewed

ORDER = ["x", "y"]


def sample(n=3000, seed=0, skew=True):
    """The slope of x is 1 + 0.5 g + 0.3 c, and a normal confounder biases OLS."""
    rng = np.random.default_rng(seed)
    g, (c, z, common) = rng.integers(2, size=n), rng.normal(size=(3, n))
    v = skewed(rng, n) if skew else rng.normal(size=n)
    x = 1 + 0.5 * g + 0.3 * c + z + v + 0.7 * common
    y = x * (1 + 0.5 * g + 0.3 * c) - g + c + rng.normal(size=n) + 0.7 * common
    others = {
        "kind": rng.choice(list("abc"), n),
        "firm": np.arange(n) // 10,
        "w": 1 + rng.random(n),
    }
    return pd.DataFrame({"y": y, "x": x, "g": g, "c": c, "z": z, **others})


FORMULA = "y + x ~ g + c + z + x:g + x:c"


def fit(formula=FORMULA, data=None, model=None, **options):
    data = sample() if data is None else data
    made = hocsem.HOCSystem.from_formula(formula, data, **model or {})
    return made.fit(**{"recursive": ORDER, **DELTA} | options)


@pytest.fixture(scope="module")
def result():
    return fit()


def test_it_is_two_stage_least_squares_with_the_squared_error(result):
    data = sample()
    square = smf.ols("x ~ g + c + z", data).fit().resid ** 2
    controls = np.c_[np.ones(len(data)), data[["g", "c", "z"]]]
    factors = np.c_[np.ones(len(data)), data[["g", "c"]]]
    regressors, instruments = (
        np.c_[factors * own.to_numpy()[:, None], controls] for own in (data["x"], square)
    )
    expected = np.linalg.solve(instruments.T @ regressors, instruments.T @ data["y"])
    assert result.params["y"].index.tolist() == ["x", "x:g", "x:c", "Intercept", "g", "c", "z"]
    assert_allclose(result.params["y"], expected, rtol=1e-7)
    assert_allclose(result.shocks["y"], data["y"] - regressors @ expected, atol=1e-7)
    assert (abs(result.params["y"][:3] - [1, 0.5, 0.3]) < 3 * result.bse["y"][:3]).all()
    assert set(result.verdicts["status"]) == {"passed"}
    assert "x:g" in str(result.summary())


def test_with_its_own_controls_it_is_the_difference_between_subgroups():
    data = sample()
    whole = fit("y + x ~ g * (c + z) + x * g", data, checks=False)
    parts = [fit("y + x ~ c + z", data[data["g"] == g], checks=False) for g in (0, 1)]
    slopes, errors = np.transpose([(own.params["y", "x"], own.bse["y", "x"]) for own in parts])
    assert whole.params["y", "x:g"] == pytest.approx(slopes[1] - slopes[0])
    assert whole.bse["y", "x:g"] == pytest.approx(np.hypot(*errors), rel=1e-6)
    found = whole.derived({"treated": lambda p: p["y", "x"] + p["y", "x:g"]}).loc["treated"]
    assert_allclose(found[["estimate", "std_err"]], [slopes[1], errors[1]], rtol=1e-5)


@pytest.mark.filterwarnings("ignore::hocsem.WeakIdentificationWarning")
@pytest.mark.parametrize("effects", ["", " | firm"])
def test_the_influence_is_the_derivative_in_the_weights(effects):
    data = sample(600)
    data["u"] = data["y"] * (0.5 + 0.2 * data["g"]) + skewed(np.random.default_rng(5), 600)
    direction = np.random.default_rng(1).normal(size=600)

    def weighted(step):
        weights = {"weights": data["w"] * (1 + step * direction)}
        formula = "u + y + x ~ g + c + z + x:c + g:y" + effects
        return fit(formula, data, weights, recursive=["x", "y", "u"], checks=False)

    numerical = (weighted(1e-5).params - weighted(-1e-5).params) / 2e-5
    assert ("u", "g:y") in numerical.index and ("y", "g:y") not in numerical.index
    assert_allclose(direction @ weighted(0).influence(), numerical, atol=1e-6)


@pytest.mark.parametrize(
    "options",
    [
        {"cov_type": "auto", "cov_kwds": {"reps": 99}},
        {"cov_type": "cluster", "cov_kwds": {"groups": "firm", "reps": 99}},
        {"cov_type": "HAC", "cov_kwds": {"maxlags": 2, "reps": 99}},
        {"cov_type": "bootstrap", "cov_kwds": {"scheme": "pairs", "reps": 99}},
        {"cov_type": "jackknife"},
    ],
    ids=lambda options: options["cov_type"],
)
def test_every_kind_of_interval_is_near_the_analytic_one(result, options):
    found, plain = (own.conf_int().loc["y"] for own in (fit(checks=False, **options), result))
    assert_allclose(np.diff(found), np.diff(plain), rtol=0.45)


def test_categories_are_contrasted_with_their_base_and_units_do_not_matter():
    data = sample()
    found = fit("y + x ~ kind + x:kind", data.assign(x=1e9 * data["x"]), checks=False).params["y"]
    dummies = data.assign(b=1 * (data["kind"] == "b"), d=1 * (data["kind"] == "c"))
    expected = fit("y + x ~ b + d + x:b + x:d", dummies, checks=False).params["y"]
    assert_allclose(1e9 * found[["x", "x:kind[T.b]", "x:kind[T.c]"]], expected[:3], rtol=1e-6)


def test_the_summary_names_the_intervals_that_it_shows():
    data = sample().assign(rare=lambda d: 1 * (d.index % 20 == 0))
    own = fit("y + x ~ rare + x:rare", data, cov_type="auto", cov_kwds={"reps": 49}, checks=False)
    assert own.cov_type == checks_of(own).shown.options.cov_type == "bootstrap"
    assert "scheme 'errors'" in str(own.summary())


def test_a_control_that_the_effects_absorb_needs_no_term():
    absorbed, plain = (fit(f"y + x ~ x:g {end}", checks=False) for end in ("| g", "+ g"))
    assert_allclose(absorbed.params["y"], plain.params["y"][:2])
    assert_allclose(absorbed.equation("y").predict(sample()), plain.equation("y").predict())


def test_instruments_identify_it_without_skewness():
    data, formula = sample(skew=False), FORMULA + " + z:g + z:c"
    found = fit(formula, data, exclude={"y": ["z", "z:g", "z:c"]})
    assert found.verdicts.loc["y", "status"] == "passed"
    beside = found.compare_iv("y")
    assert_allclose(beside["estimate"], beside["iv_estimate"], atol=0.02)
    assert_allclose(beside["std_err"], beside["iv_std_err"], rtol=0.1)
    with pytest.warns(hocsem.WeakIdentificationWarning, match="instrument times the control"):
        weak = fit(data=data, exclude={"y": ["z"]}, cov_type="auto")
    assert weak.bse["y"].isna().all()


@pytest.mark.parametrize("rows", [False, True])
def test_predictions_with_effects_survive_saving_and_renaming(rows, tmp_path):
    data = sample()
    own = fit(FORMULA + " | firm", data).label(causal_order=ORDER, names={"y": "outcome"})
    own.save(tmp_path / "saved", data=rows)
    loaded = hocsem.load(tmp_path / "saved")
    assert str(loaded.summary()) == str(own.summary())
    assert rows or (tmp_path / "saved").stat().st_size < 60_000
    equation = loaded.equation("outcome")
    assert_allclose(equation.predict(data), data["y"] - own.shocks["outcome"], atol=1e-7)
    change = equation.predict(data.assign(x=data["x"] + 1)) - equation.predict(data)
    assert_allclose(change, np.c_[np.ones(3000), data[["g", "c"]]] @ equation.params[:3])
    means = loaded.predict(data.drop(columns=["x", "y"]))
    assert_allclose(means["y"], equation.predict(data.assign(x=means["x"])), atol=1e-7)
    assert_allclose(means, data[["y", "x"]] - own.resid, atol=1e-7)


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        (FORMULA, {"recursive": None}, "fit each subgroup.*With feedback"),
        (FORMULA, {"recursive": ["y", "x"]}, "comes last"),
        (FORMULA, {"exclude": {"y": ["x:g"]}}, "cannot be excluded on its own"),
        (FORMULA, {"order": 4}, "needs order=3"),
        ("y + x ~ c + x:g", {}, "needs 'g' as a control"),
        ("y + x ~ c + x:y", {}, "two left-hand variables"),
        ("y + x ~ c + I(x * c)", {}, "write x:g"),
    ],
)
def test_what_cannot_be_fitted_says_why(formula, options, message):
    with pytest.raises(ValueError, match=message):
        fit(formula, **options)


def test_tools_for_constant_effects_refuse(result):
    for tool in (result.sensitivity, result.confounding, result.robust_conf_set):
        with pytest.raises(ValueError, match="is for constant effects"):
            tool("y", "x")
    with pytest.raises(ValueError, match="both sides"):
        hocsem.HOCVAR.from_formula(FORMULA, sample(), lags=1)


def test_a_bootstrap_draw_keeps_each_product_equal_to_its_variable_times_the_control(result):
    joint = checks_of(result).shown
    scheme = IndependentErrors(joint.fit, joint.options.dependence)
    stage = scheme.draw(np.random.default_rng(0), 1)[0]
    _, x, *products = stage.coef[0] @ joint.design.exog + stage.resid[0]
    assert_allclose(products, x * sample()[["g", "c"]].to_numpy().T, atol=1e-8)
    assert abs(np.corrcoef(stage.resid[0, 1], joint.fit.stage.resid[0, 1])[0, 1]) < 0.1
