"""The checks of a labelling."""

import numpy as np
import pytest

import hocsem
from tests.support import SIGNS, allow_weak, factor_data, mixed, skewed

strict = pytest.mark.filterwarnings("error::hocsem.SpecificationWarning")


def fitted(impact, model=lambda data: hocsem.HOCVAR(data, lags=0), n=1500, seed=1):
    return model(mixed(skewed(np.random.default_rng(seed), n, len(impact)), np.array(impact))).fit()


def test_a_sign_within_noise_warns_with_its_z():
    result = fitted([[1, 0.6, 0.5], [0, 1, -0.5], [-0.7, 0.6, 1]])
    z = result.impact.loc["b", "a"] / result.impact_bse.loc["b", "a"]
    signs = {"money": {"a": "+", "b": np.sign(z), "c": "-"}}
    with pytest.warns(hocsem.SpecificationWarning, match=f"'money' on 'b' has z = {abs(z):.1f}"):
        named = result.label(impact_signs=signs)
    assert list(named.checks["passed"][["influence", "labelling"]]) == [True, False]
    assert not result.concerns


def test_a_rival_ruled_out_only_by_noise_warns():
    result = fitted([[1, 0.8], [0, 1]], hocsem.HOCSystem, seed=6)
    assert -1.5 < result.tvalues["b", "a"] < 0
    result = hocsem.HOCVAR(result.model.endog, lags=0).fit(uncorrelated=False)
    with pytest.warns(hocsem.SpecificationWarning, match="'a' could also have the signs of 'boom'"):
        result.label(impact_signs={"boom": {"a": "+", "b": "+"}})


def test_a_systems_slope_within_noise_warns():
    result = fitted([[1, -0.8], [0, 1]], hocsem.HOCSystem, seed=4)
    with pytest.warns(hocsem.SpecificationWarning, match="'b' equation's weight on 'a' has z"):
        result.label(signs={"a": {"b": "-"}, "b": {"a": "+"}})


@strict
def test_clear_signs_pass_in_every_model(frame, var_fit):
    system = hocsem.HOCSystem.from_formula("q + p ~ x + z", frame).fit()
    assert system.checks["passed"].isna()["labelling"]
    labelled = [
        system.label(signs=SIGNS),
        system.label(signs={"q": {"p": "-", "x": "+"}}),
        system.label(impact_signs={"q": {"p": "+"}}),
        var_fit.label(impact_signs={"slump": {"a": "-", "b": "-", "c": "+"}}),
        var_fit.label(impact_signs={"a": {"b": "-", "c": "+"}, "b": {"a": "+", "c": "-"}}),
        hocsem.HOCFactor(factor_data()).fit().label(impact_signs={"f": {"a": "+", "e": "-"}}),
    ]
    assert all(result.checks["passed"]["labelling"] for result in labelled)


def test_a_rejected_causal_order_warns_unless_checks_are_off(frame, recwarn):
    model = hocsem.HOCSystem.from_formula("q + p ~ x + z", frame)
    quiet = model.fit(checks=False).label(causal_order=["q", "p"])
    assert not recwarn
    with pytest.warns(hocsem.SpecificationWarning, match="reject that q:p = 0"):
        result = model.fit().label(causal_order=["q", "p"])
    assert quiet.concerns == result.concerns
    assert result.checks.loc["labelling", "pvalue"] == result.test_labeling().pvalue


@allow_weak
def test_a_true_order_with_heavy_tails_is_seldom_rejected_and_never_refused():
    rng, rejected = np.random.default_rng(0), []
    zeros = [[1, 0, 0], [np.nan, 1, 0], [np.nan, np.nan, 1]]
    for draw in range(30):
        shocks = rng.standard_t(5, (400, 3)) @ [[1, 0.5, 0.3], [0, 1, -0.4], [0, 0, 1]]
        result = hocsem.HOCVAR(shocks, lags=0).fit(order=4, checks=False)
        result = result.label(causal_order=["y1", "y2", "y3"])
        tests = [result.test_labeling(method=m, reps=39, rng=draw) for m in ("asymptotic", "auto")]
        rejected.append([test.pvalue <= 0.05 for test in tests])
        if tests[0].pvalue < 0.001 and sum(row[0] for row in rejected) < 4:
            assert result.label(signs=zeros).params.equals(result.params)
            tried = True
    asymptotic, default = np.sum(rejected, axis=0)
    assert tried
    assert default <= 4 < 7 <= asymptotic
