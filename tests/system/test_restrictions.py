"""fit(recursive=) and fit(exclude=)."""

import itertools

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import optimize

import hocsem
from hocsem import HOCSystem
from hocsem.checks.checks import checks_of
from tests.support import (
    CARD_FORMULA,
    DELTA,
    MARKET,
    SIGNS,
    Reweighted,
    allow_weak,
    brute_cumulants,
    market,
    mixed,
    same_numbers,
    skewed,
)

CHAIN = np.array([[1, 0, 0], [-0.6, 1, 0], [0, 0.5, 1]])
CASES = [
    {"recursive": ["a", "b", "c"]},
    {"recursive": ["a", "b", "c"], "order": (3, 4)},
    {"recursive": ["a", "b", "c"], "exclude": {"c": ["z", "a"], "b": ["v"]}},
    {"exclude": {"b": ["z", "c"]}},
    {"exclude": {"c": ["z"], "b": ["z", "v"]}, "order": 4},
]


def chain(n=3000, seed=0, last=skewed):
    """a -> b -> c with a common normal effect; z moves a, and v moves c."""
    rng = np.random.default_rng(seed)
    z, v = rng.normal(size=(2, n))
    errors = np.column_stack([skewed(rng, n, 2), last(rng, n)]) + 0.5 * rng.normal(size=(n, 1))
    data = mixed(errors + np.column_stack([z, 0 * z, v]) + 1, np.linalg.inv(CHAIN))
    return data.assign(z=z, v=v)


def model(data):
    return HOCSystem.from_formula("c + a + b ~ z + v", data)


def instrumented(n, seed, errors, leak=0.0, strength=1.0):
    rng = np.random.default_rng(seed)
    x, z = rng.normal(size=(2, n))
    shocks = errors(rng, n, 2) + 0.5 * rng.normal(size=(n, 1))
    q, p = np.linalg.solve(MARKET, shocks.T + [x + leak * z, strength * z])
    return HOCSystem.from_formula("q + p ~ x + z", pd.DataFrame({"q": q, "p": p, "x": x, "z": z}))


def normal(rng, *shape):
    return rng.normal(size=shape)


def test_card_is_a_ratio_of_cumulants(card_model):
    result = card_model.fit(recursive=["educ", "lwage"], cov_type="delta")
    y, x = result.resid.to_numpy().T
    assert_allclose(result.params["lwage", "educ"], (y * x**2).mean() / (x**3).mean(), rtol=1e-10)
    assert_allclose(result.params["lwage", "educ"], 0.0984145, atol=5e-8)
    assert_allclose(result.bse["lwage", "educ"], 0.028487, atol=5e-7)
    assert ("educ", "lwage") not in result.params.index
    assert result.structural.loc["educ", "lwage"] == result.mixing.loc["educ", "lwage"] == 0
    assert result.test_restrictions().df == 1 and result.test_restrictions().pvalue > 0.5


def test_cards_lone_instrument_passes_and_sharpens_the_estimate(card):
    with_z = HOCSystem.from_formula(f"{CARD_FORMULA} + nearc4", card)
    both = with_z.fit(recursive=["educ", "lwage"], exclude={"lwage": ["nearc4"]}, cov_type="delta")
    assert both.test_restrictions().df == 1 and both.test_restrictions().pvalue > 0.5
    assert (
        both.bse["lwage", "educ"]
        < with_z.fit(recursive=["educ", "lwage"], cov_type="delta").bse["lwage", "educ"]
    )


@pytest.mark.parametrize("options", CASES)
def test_it_recovers_the_truth_and_passes_its_checks(options, no_unasked_draws):
    result = model(chain(20_000)).fit(**DELTA | options).label(causal_order=["a", "b", "c"])
    assert_allclose(result.structural.loc[list("abc"), list("abc")], CHAIN, atol=0.12)
    assert not result.concerns and result.test_restrictions().pvalue > 0.01
    for equation, terms in options.get("exclude", {}).items():
        assert not set(terms) & set(result.params[equation].index)


def test_the_estimate_minimises_the_gmm_objective():
    result = instrumented(800, 0, skewed, leak=0.1).fit(
        exclude={"q": ["z"]}, checks=False, cov_type="delta"
    )
    estimator, resid = checks_of(result).fitted.estimator, result.resid.to_numpy().T
    on_z = np.array([regression.params["z"] for regression in result.first_stage.values()])

    def rows(steps):
        return np.array([[1, steps[0]], [steps[1], 1]]) @ estimator.frame

    def objective(steps):
        third = brute_cumulants(rows(steps) @ resid, 3)
        moments = np.array([third[1, 0, 0], third[0, 1, 1], rows(steps)[0] @ on_z])
        return moments @ estimator.weighting @ moments

    best = rows(optimize.minimize(objective, [0, 0], method="Powell", tol=1e-12).x)
    assert_allclose(result.structural, best / np.diag(best)[:, None], atol=1e-5)


@pytest.mark.parametrize("options", CASES)
def test_influence_is_the_numerical_derivative(options):
    """The weighting is held fixed, and the moments are not met in so small a sample."""
    fitted = checks_of(model(chain(1500)).fit(checks=False, **DELTA | options)).fitted
    design, statistic = fitted.design, fitted.statistics["impact"]
    analytic = fitted.fit.influence(statistic).rows()[0] / 1500
    for row in (3, 700):
        values = []
        for step in (1e-3, -1e-3):
            sample = Reweighted(design.endog, design.exog, 1 + step * (np.arange(1500) == row))
            mixing = fitted.estimator.solve(sample)[0]
            mixing = fitted.estimator.align(mixing, fitted.mixing[0], sample.cov[0])[0]
            values.append(statistic(mixing, sample.cov, sample.coef)[0])
        assert_allclose(analytic[:, row], (values[0] - values[1]) / 2e-3, rtol=1e-4, atol=1e-9)


def test_controls_are_those_of_a_regression_without_the_excluded_one(frame):
    result = HOCSystem.from_formula("q + p ~ x + z", frame).fit(
        exclude={"q": "z"}, cov_type="delta"
    )
    net = frame.assign(net=frame["q"] - result.params["q", "p"] * frame["p"])
    ols = smf.ols("net ~ x", net).fit()
    assert_allclose(result.params["q"][["Intercept", "x"]], ols.params)
    assert_allclose(result.shocks["q"], ols.resid, atol=1e-9)


@pytest.mark.parametrize("options", [CASES[0], CASES[2], CASES[3]])
@pytest.mark.parametrize(
    "cov",
    [
        ("jackknife", {}),
        ("bootstrap", {"scheme": "pairs", "reps": 199}),
        ("bootstrap", {"reps": 199}),
    ],
)
def test_every_cov_type_gives_one_estimate_and_like_intervals(options, cov):
    data = model(chain(2000))
    delta = data.fit(checks=False, **DELTA | options)
    other = data.fit(checks=False, cov_type=cov[0], cov_kwds=cov[1], **options)
    assert_allclose(other.params, delta.params)
    gaps = (other.conf_int() - delta.conf_int()).abs().max(axis=1) / delta.bse
    assert gaps.max() < 1.2


@pytest.mark.parametrize("options", CASES[2:4])
def test_units_and_column_order_play_no_part(options):
    data = chain()
    result = model(data).fit(checks=False, **DELTA | options)
    scaled = data * pd.Series({"a": 1e4, "b": 1e-3, "c": 1, "z": 1e5, "v": 1})
    other = HOCSystem.from_formula("a + b + c ~ v + z", scaled).fit(checks=False, **DELTA | options)
    assert_allclose(other.tvalues[result.params.index], result.tvalues, rtol=1e-5)
    assert_allclose(other.test_restrictions().pvalue, result.test_restrictions().pvalue, rtol=1e-5)


def test_recursion_survives_a_variance_that_depends_on_the_regressor():
    rng = np.random.default_rng(0)
    x = rng.exponential(size=50_000)
    data = pd.DataFrame({"y": x + (1 + x) * skewed(rng, 50_000) / 2, "x": x})
    result = HOCSystem(data).fit(recursive=["x", "y"], cov_type="delta")
    assert abs(result.params["y", "x"] - 1) < 3 * result.bse["y", "x"] < 0.1
    text = str(result.summary())
    assert not result.concerns and "causal order in doubt" in text
    with pytest.warns(hocsem.SpecificationWarning, match="variance that depends on another"):
        HOCSystem(data).fit(cov_type="delta")


def test_only_the_last_error_may_be_normal():
    data = model(chain(last=normal))
    assert not data.fit(recursive=["a", "b", "c"], cov_type="delta").concerns
    rng = np.random.default_rng(1)
    first = mixed(np.column_stack([normal(rng, 3000), skewed(rng, 3000, 2)]), np.linalg.inv(CHAIN))
    with pytest.warns(hocsem.WeakIdentificationWarning, match="undetermined.*exclude="):
        HOCSystem(first).fit(recursive=["a", "b", "c"], checks=False, cov_type="delta")


@allow_weak
def test_a_recursive_fit_always_exists():
    for seed in range(20):
        data = mixed(normal(np.random.default_rng(seed), 60, 3))
        result = HOCSystem(data).fit(recursive=["b", "c", "a"], checks=False, cov_type="delta")
        third = brute_cumulants((result.shocks / result.shocks.std()).to_numpy().T, 3)
        for j, i in itertools.combinations([1, 2, 0], 2):
            assert abs(third[i, j, j]) < 1e-6


def test_feedback_and_a_wrong_order_are_rejected(frame):
    feedback = HOCSystem.from_formula("q + p ~ x + z", market(5000))
    ordered = feedback.fit(recursive=["p", "q"], checks=False, cov_type="HAC")
    assert ordered.test_restrictions().pvalue < 1e-3
    assert "Inconclusive: The data reject the order" in str(ordered.summary())
    wrong = model(chain(10_000)).fit(recursive=["b", "a", "c"], checks=False, cov_type="delta")
    assert wrong.test_restrictions().pvalue < 1e-3
    assert np.isnan(feedback.fit(cov_type="delta").test_restrictions().pvalue)


def test_normal_errors_give_2sls():
    iv = pytest.importorskip("linearmodels.iv")
    system = instrumented(3000, 0, normal)
    result = system.fit(exclude={"q": ["z"], "p": ["x"]}, cov_type="delta")
    theirs = iv.IV2SLS.from_formula("q ~ 1 + x + [p ~ z]", system.endog.join(system.exog)).fit()
    terms = theirs.params.index
    assert (abs(result.params["q"][terms] - theirs.params) < 0.3 * theirs.std_errors).all()
    assert_allclose(result.bse["q"][terms], theirs.std_errors, rtol=0.05)


@allow_weak
def test_normal_errors_need_an_instrument_for_each_equation():
    fits = (
        instrumented(500, seed, normal).fit(exclude={"q": "z"}, checks=False, cov_type="delta")
        for seed in range(12)
    )
    assert sum(result.weakly_identified for result in fits) >= 10


def test_an_invalid_instrument_fails_the_checks():
    with pytest.warns(hocsem.SpecificationWarning) as caught:
        result = instrumented(5000, 0, skewed, leak=0.3).fit(exclude={"q": ["z"]}, cov_type="delta")
    assert any("exclusions and the cumulants disagree" in str(w.message) for w in caught)
    assert result.test_restrictions().pvalue < 1e-3
    assert result.checks.loc[["exclusions", "labelling"], "status"].tolist() == ["failed", "passed"]


def test_an_irrelevant_instrument_cannot_name_an_equation():
    with pytest.warns(hocsem.SpecificationWarning, match="also obeys the exclusions"):
        result = instrumented(5000, 1, skewed, strength=0).fit(
            exclude={"q": ["z"]}, cov_type="delta"
        )
    signs = {
        name: {other: "+" if result.params[name, other] > 0 else "-"}
        for name, other in ("qp", "pq")
    }
    assert not result.label(signs=signs).concerns


def test_labels_swap_only_the_equations_without_zeros():
    result = model(chain()).fit(exclude={"b": ["z", "v"]}, cov_type="delta")
    swapped = checks_of(result).fitted.fit.reordered([1, 0, 2], np.ones(3))
    impact = checks_of(result).fitted.statistics["impact"]
    before = checks_of(result).fitted.fit.influence(impact).rows().reshape(3, 3, -1)
    assert_allclose(
        swapped.influence(impact).rows().reshape(3, 3, -1), before[:, [1, 0, 2]], atol=1e-8
    )
    assert_allclose(swapped.estimator.solve(swapped.stage)[0] ** 2, swapped.mixing**2, atol=1e-12)
    with pytest.raises(hocsem.LabelingError, match="imposed zeros already say"):
        result.label(signs={"b": {"a": "-"}})
    assert result.label(names={"b": "middle"}).params["middle", "a"] == result.params["b", "a"]


def test_a_causal_order_points_to_recursive(card_fit):
    assert "fit(recursive=['educ', 'lwage'])" in " ".join(str(card_fit.summary()).split())


def test_a_categorical_term_is_excluded_whole(frame):
    system = HOCSystem.from_formula("q + p ~ x + z + C(g)", frame)
    result = system.fit(exclude={"q": ["z", "C(g)"]}, cov_type="delta")
    assert list(result.params["q"].index) == ["p", "Intercept", "x"]
    assert result.test_restrictions().df == 3


def test_the_tools_take_a_restricted_fit(frame, tmp_path):
    system = HOCSystem.from_formula("q + p ~ x + z", frame)
    result = system.fit(exclude={"q": ["z"], "p": ["x"]}, cov_type="delta").label(signs=SIGNS)
    rows = result.sensitivity("p", "z").tidy().set_index("variant")["estimate"]
    assert_allclose(rows["this fit"], result.params["p", "z"])
    assert_allclose(rows["no imposed zeros"], system.fit(cov_type="delta").params["p", "z"])
    assert_allclose(result.t_test("p:z = 0").sd, result.bse["p", "z"])
    assert result.test_overid(reps=99).pvalue < 0.05
    assert len(hocsem.compare([result, system.fit(cov_type="delta")], equation="q").tidy()) == 3 + 4
    result.save(tmp_path / "gmm.hocsem", data=True)
    loaded = hocsem.load(tmp_path / "gmm.hocsem")
    same_numbers(loaded, result)
    assert_allclose(loaded.influence(), result.influence())
    with pytest.raises(ValueError, match="cannot be combined with exclude"):
        result.confounding("q", "p")
    with pytest.raises(ValueError, match="imposed to be zero"):
        result.sensitivity("q", "z")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"recursive": ["q"]}, "each of 'q', 'p' once"),
        ({"recursive": True}, "each of 'q', 'p' once"),
        ({"recursive": {"q", "p"}}, "most exogenous first"),
        ({"recursive": ["q", "r"]}, "'r'"),
        ({"exclude": ["z"]}, "must be a dict"),
        ({"exclude": {"q": ["cost"]}}, "goes in the formula"),
        ({"exclude": {"q": ["q"]}}, "its own equation"),
        ({"exclude": {"q": ["z"]}, "method": "phase"}, "cannot be combined"),
        ({"recursive": ["p", "q"], "uncorrelated": True}, "is OLS"),
    ],
)
def test_bad_restrictions_name_their_cause(frame, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        HOCSystem.from_formula("q + p ~ x + z", frame).fit(**DELTA | options)


def test_zeros_that_leave_no_slope_give_ols(frame):
    system = HOCSystem.from_formula("q + p ~ x + z", frame)
    result = system.fit(recursive=["p", "q"], exclude={"q": ["p"]}, checks=False, cov_type="delta")
    assert_allclose(result.params["q"], smf.ols("q ~ x + z", frame).fit().params)
    text = str(result.summary())
    assert "VERDICT" in text and "Imposed: the order p -> q, and q:p = 0." in text


def test_on_airline_routes_the_instrument_carries_one_equation_only():
    routes = hocsem.datasets.load("airfare")
    system = HOCSystem.from_formula("lpassen + lfare ~ concen | id + year", routes)
    with pytest.warns(hocsem.WeakIdentificationWarning, match="of the equation 'lfare':"):
        result = system.fit(exclude={"lpassen": ["concen"]}, checks=False, cov_type="delta")
    reduced = [result.first_stage[name].params["concen"] for name in ("lpassen", "lfare")]
    assert_allclose(result.params["lpassen", "lfare"], reduced[0] / reduced[1], atol=0.03)


def test_a_label_cannot_contradict_the_imposed_order(card_model):
    with pytest.raises(hocsem.LabelingError, match="contradicts the order"):
        card_model.fit(recursive=["educ", "lwage"], cov_type="delta").label(
            causal_order=["lwage", "educ"]
        )


def test_one_rows_dummy_is_no_instrument(frame):
    with pytest.warns(UserWarning, match="one row alone"):
        system = HOCSystem.from_formula(
            "q + p ~ x + z + o", frame.assign(o=1.0 * (frame.index == 4))
        )
    with pytest.raises(ValueError, match="'o' cannot be excluded"):
        system.fit(exclude={"q": ["o"]}, cov_type="delta")
