import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.formula.api import ols

import hocsem
from tests.support import CARD_CONTROLS


def test_the_matrices_and_errors_fit_together(card, card_fit):
    fit = card_fit
    assert fit.structural.loc["lwage", "educ"] == -fit.params["lwage", "educ"]
    assert_allclose(fit.structural.to_numpy() @ fit.mixing.to_numpy(), np.eye(2), atol=1e-12)
    assert_allclose(fit.resid["educ"], ols(f"educ ~ {CARD_CONTROLS}", card).fit().resid, atol=1e-9)
    assert_allclose(fit.fittedvalues + fit.resid, card[["lwage", "educ"]])
    equation = fit.params["lwage"]
    explained = card.assign(Intercept=1)[equation.index] @ equation
    assert_allclose(fit.shocks["lwage"], card["lwage"] - explained, atol=1e-10)
    pd.testing.assert_frame_equal(fit.predict(card[5:9]), fit.fittedvalues[5:9])


def test_intervals_pvalues_and_tidy_are_the_normal_ones(card_fit):
    fit, critical = card_fit, stats.norm.isf(0.05)
    assert_allclose(
        fit.conf_int(0.1), np.column_stack([fit.params + s * critical * fit.bse for s in (-1, 1)])
    )
    assert_allclose(fit.pvalues, 2 * stats.norm.sf(abs(fit.params / fit.bse)))
    assert_allclose(np.sqrt(np.diag(fit.cov_params())), fit.bse)
    row = fit.tidy().iloc[0]
    assert (row["equation"], row["term"], row["std_error"]) == ("lwage", "educ", fit.bse.iloc[0])


@pytest.mark.parametrize(
    "restriction",
    [
        "lwage:educ = 0.1",
        "educ = .1",
        "10 * lwage:educ - 1",
        ["lwage:educ = 1e-1"],
        {("lwage", "educ"): 0.1},
        (np.eye(32)[0], 0.1),
    ],
)
def test_each_way_of_writing_a_restriction(card_fit, restriction):
    expected = (card_fit.params.iloc[0] - 0.1) / card_fit.bse.iloc[0]
    assert card_fit.t_test(restriction).statistic == pytest.approx(expected)
    assert card_fit.wald_test(restriction).pvalue == pytest.approx(2 * stats.norm.sf(abs(expected)))


def test_joint_tests(card_fit):
    keys = [("lwage", "black"), ("educ", "black")]
    values, cov = card_fit.params[keys], card_fit.cov_params().loc[keys, keys]
    joint = card_fit.wald_test("lwage:black = educ:black = 0")
    assert (joint.statistic, joint.df) == (pytest.approx(values @ np.linalg.solve(cov, values)), 2)
    each = card_fit.t_test("lwage:black, educ:black")
    assert_allclose(each.conf_int(), card_fit.conf_int().loc[keys])
    assert "H0: lwage:black = 0, educ:black = 0" in repr(each)
    assert "redundant" in card_fit.wald_test("educ = 0, 2 * educ = 0").note


def test_every_test_returns_one_kind_of_object(card_fit, var_fit):
    tests = [card_fit.t_test("educ"), card_fit.wald_test("educ"), card_fit.test_labeling()]
    tests += [
        var_fit.test_overid(reps=19),
        var_fit.test_identification(),
        var_fit.test_diagonality(),
        var_fit.test_whiteness(),
    ]
    assert len({type(test) for test in tests}) == 1
    assert all(test.null and 0 <= test.pvalue <= 1 and "p-value" in repr(test) for test in tests)


def test_pairs_are_the_test_on_each_subsystem(var_fit):
    pairs = var_fit.test_overid_pairs(reps=49)
    assert list(pairs.index) == [("a", "b"), ("a", "c"), ("b", "c")]
    assert (
        pairs.loc[("a", "c"), "pvalue"] == var_fit.test_overid(variables=["c", "a"], reps=49).pvalue
    )
    subsystem = hocsem.HOCSystem(var_fit.model.endog[["a", "c"]], var_fit.model.exog).fit(
        uncorrelated=True
    )
    assert subsystem.test_overid(method="asymptotic").statistic == pytest.approx(
        pairs.loc[("a", "c"), "statistic"]
    )


@pytest.mark.parametrize(
    "name",
    [
        "params",
        "bse",
        "structural",
        "mixing",
        "resid",
        "shocks",
        "fittedvalues",
        "impact",
        "impact_bse",
        "sigma_u",
        "coefs",
    ],
)
def test_results_are_read_only(var_fit, name):
    before, handed = np.array(getattr(var_fit, name)), getattr(var_fit, name)
    handed[:] = 0
    assert_allclose(getattr(var_fit, name), before, rtol=0)
    with pytest.raises(AttributeError):
        setattr(var_fit, name, handed)


def test_arrays_of_responses_are_read_only(var_fit):
    with pytest.raises(ValueError, match="read-only"):
        var_fit.irf(2).irfs[0] = 0


@pytest.mark.parametrize(
    ("cov_type", "kwds"), [("HC1", {}), ("cluster", {"groups": "age"}), ("HAC", {"maxlags": 3})]
)
def test_the_first_stage_is_statsmodels_on_the_users_rows(card, cov_type, kwds):
    data = card.set_index("id").assign(age=lambda d: d.index % 60)
    model = hocsem.HOCSystem.from_formula("lwage + educ ~ exper + IQ + C(south)", data)
    fit = model.fit(cov_type=cov_type.replace("HC1", "delta"), cov_kwds=kwds)
    data = data.dropna(subset="IQ")
    theirs = ols("educ ~ exper + IQ + C(south)", data).fit(
        cov_type=cov_type, cov_kwds={k: data[v] if k == "groups" else v for k, v in kwds.items()}
    )
    first = fit.first_stage["educ"]
    assert type(first) is type(theirs)
    pd.testing.assert_series_equal(first.bse, theirs.bse, check_like=True, check_index_type=False)
    pd.testing.assert_series_equal(first.resid, fit.resid["educ"], check_names=False)
    coef = np.array([result.params for result in fit.first_stage.values()])
    assert_allclose(fit.structural.to_numpy()[0] @ coef, fit.params["lwage"].iloc[1:])
