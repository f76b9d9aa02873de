"""One verdict, wherever a user looks."""

import pickle

import numpy as np
import pandas as pd
import pytest

import hocsem
from hocsem.checks import checks as suite
from tests.support import ROOT, allow_weak, market, mixed, shared_data, skewed, var_data

NAMES = ["identification", "specification", "diagonality", "influence", "labelling"]


@pytest.fixture(scope="module")
def spoilt():
    data = market(2000)
    data.loc[5, "p"] = -990
    return hocsem.HOCSystem.from_formula("q + p ~ x + z", data)


@pytest.fixture(scope="module")
def failing(spoilt):
    with pytest.warns(hocsem.SpecificationWarning) as caught:
        result = spoilt.fit()
    assert {warning.filename for warning in caught} == {__file__}
    assert [str(warning.message) for warning in caught] == result.concerns
    return result


def test_card_passes(card_fit):
    checks = card_fit.checks
    assert (list(checks.index), list(checks)) == (
        [*NAMES, "curvature"],
        ["passed", "pvalue", "message", "status"],
    )
    assert checks["passed"].tolist() == [True, True, pd.NA, True, True, True]
    assert checks["pvalue"]["identification"] == card_fit.test_identification().pvalue
    assert card_fit.concerns == []
    assert "checks passed" in repr(card_fit)
    assert str(card_fit.summary()).startswith("Verdict: the checks pass")


@pytest.mark.parametrize("form", ["as_text", "as_html", "as_latex", "as_csv"])
def test_a_failure_heads_every_summary(failing, form):
    text = getattr(failing.summary(), form)()
    parts = "VERDICT: do not rely", "driven by a few rows", "Simultaneous", "Equation: ", "row 5"
    assert sorted(parts, key=text.index) == list(parts)


def test_a_failure_shows_in_the_repr_comparisons_and_plots(failing, card_fit, pyplot):
    assert "FAILED" in repr(failing)
    table = hocsem.compare({"good": card_fit, "bad": failing})
    row = next(line for line in str(table).splitlines() if line.startswith("Checks"))
    assert row.split()[1:] == ["passed", "passed", "FAILED", "FAILED"]
    assert "WARNING (bad): A few rows" in str(table)
    for plot in (failing.plot_coefficients, failing.plot_diagnostics, table.plot):
        assert "FAILED" in plot().texts[0].get_text()
    assert (
        "FAILED" in failing.plot_coefficients(ax=pyplot.subplots(2)[1]).axes[0].texts[0].get_text()
    )
    assert "FAILED" not in card_fit.plot_coefficients().texts[0].get_text()


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_every_plot_of_a_failing_var_says_so(pyplot):
    data = var_data(400)
    data.iloc[300] += [-30, 25, 10]
    result = hocsem.HOCVAR(data, lags=2).fit()
    outputs = result.irf(2), result.fevd(2), result.historical_decomposition()
    for plot in (result.plot_shocks, *(output.plot for output in outputs)):
        assert "FAILED" in plot().texts[0].get_text()
    assert "FAILED" in repr(outputs[0])


def test_each_test_row_says_ok_or_fails():
    def outcomes(**options):
        model = hocsem.HOCSystem.from_formula("q + p ~ x + z", market(4000, common=1))
        summary = model.fit(checks=False, cov_type="HAC", **options).summary()
        return {row[0].data.split()[0]: row[-1].data for row in summary.tables[-1][1:]}

    free, imposed = outcomes(), outcomes(uncorrelated=True)
    assert list(free.values()) == ["ok", "ok", "allowed"]
    assert imposed["Overidentification"] == "see below"


def test_the_verdict_is_saved_and_not_computed_again(failing, monkeypatch):
    stream = pickle.dumps(failing)
    monkeypatch.setattr(suite, "influence_check", None)
    pd.testing.assert_frame_equal(pickle.loads(stream).checks, failing.checks)


def test_checks_can_be_put_off(spoilt, failing, recwarn):
    result = spoilt.fit(checks=False)
    assert "checks not run" in repr(pickle.loads(pickle.dumps(result)))
    assert result.concerns == failing.concerns
    assert repr(result) == repr(failing)
    assert not recwarn


def test_a_rejected_diagonality_test_warns():
    rng = np.random.default_rng(0)
    data = mixed(skewed(rng, 8000, 3) + 0.7 * skewed(rng, 8000, 1))
    with pytest.warns(hocsem.SpecificationWarning) as caught:
        hocsem.HOCSystem(data).fit()
    assert any("The diagonality test fails" in str(warning.message) for warning in caught)


@allow_weak
@pytest.mark.parametrize("order", [4, (3, 4), 6])
@pytest.mark.parametrize("uncorrelated", [True, False])
def test_a_shared_scale_is_not_identification(order, uncorrelated):
    def fit(data):
        model = hocsem.HOCSystem(data)
        return model.fit(order=order, uncorrelated=uncorrelated, checks=False).nobs

    def broken(rng):
        return mixed(rng.normal(size=(1500, 3)) * np.repeat([1, 3], [1000, 500])[:, None])

    draws = hocsem.simulate.monte_carlo(broken, fit, reps=6)
    assert (draws["weak"] | (draws["error"] != "")).all()


@pytest.mark.filterwarnings("error")
def test_kurtoses_of_opposite_sign_still_identify():
    rng = np.random.default_rng(0)
    errors = np.column_stack([rng.logistic(size=4000), rng.uniform(size=4000)])
    assert (
        hocsem.HOCSystem(errors).fit(order=4, uncorrelated=True).test_identification().pvalue < 1e-4
    )


def test_published_data_that_should_not_be_believed_fail():
    census = shared_data("angrist_krueger.csv.gz", index_col=None, parse_dates=False)
    firms = pd.read_stata(ROOT.parent / "shared/data/erickson_whited.dta")
    clustered = {"cov_type": "cluster", "cov_kwds": {"groups": "gvkey"}}
    for formula, data, options in (
        ("lnw + s ~ C(yob)", census, {}),
        ("ik + q ~ cfk + C(fyear)", firms, clustered),
    ):
        with pytest.warns(hocsem.SpecificationWarning, match="specification test fails"):
            hocsem.HOCSystem.from_formula(formula, data).fit(**options)
