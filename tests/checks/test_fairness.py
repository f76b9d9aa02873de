"""Checks that few clusters blunt, doubts about the columns, and what the messages say."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter

import hocsem
from tests.support import SIGNS, market, mixed, skewed

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
system = hocsem.HOCSystem.from_formula


@pytest.mark.parametrize("valid", [True, False])
def test_twenty_clusters_neither_hide_a_false_model_nor_doubt_a_true_one(valid):
    (x, e), rows = skewed(np.random.default_rng(0), 2, 12_000), np.arange(12_000)
    data = pd.DataFrame({"y": x + (1 if valid else 1 + x / 2) * e, "x": x})
    groups = [pd.Series(rows // 20, name="firm"), pd.Series(rows % 20, name="year")]
    result = hocsem.HOCSystem(data).fit(cov_type="cluster", cov_kwds={"groups": groups})
    assert result.test_specification().pvalue > 0.001
    assert result.checks.loc["specification", "status"] == ("passed" if valid else "inconclusive")


@pytest.mark.parametrize("valid", [True, False])
def test_a_system_too_short_for_hac_lags_is_tested_without_them(valid):
    errors = skewed(np.random.default_rng(0), 1500, 3)
    errors[:, 0] += 0 if valid else np.abs(errors[:, 1]) * 2
    result = hocsem.HOCSystem(mixed(errors)).fit(cov_type="HAC", cov_kwds={"maxlags": 100})
    assert np.isnan(result.test_specification().pvalue) != valid
    assert result.checks.loc["specification", "status"] == ("passed" if valid else "inconclusive")
    assert (
        "specification test passes even with no" in " ".join(str(result.summary()).split())
    ) == valid


PRODUCTS = ["p * z", "(p - p.mean()) * (x - 3)", "p * (g == 'u')", "p * (z > 4)", "p * q"]


@pytest.mark.parametrize("made", PRODUCTS)
@pytest.mark.parametrize("dask", [False, True])
def test_a_ready_made_interaction_with_a_left_hand_variable_is_named(made, dask, frame):
    data = frame.assign(made=eval(made, {}, frame).astype("float32"))
    data = pytest.importorskip("dask.dataframe").from_pandas(data, 3) if dask else data
    with pytest.warns(UserWarning, match="'made' is a function of the left-hand variable 'p'"):
        system("q + p ~ x + z + g + made", data)


@pytest.mark.filterwarnings("error::UserWarning")
def test_interactions_among_the_controls_are_no_flaw(frame):
    assert len(system("q + p ~ x * z * g + I(x**2)", frame).exog_names) == 13


def test_many_zeros_are_a_control_group_and_a_few_may_be_a_code():
    def model(share):
        rng = np.random.default_rng(0)
        x = rng.uniform(3, 5, 3000) * (rng.random(3000) > share)
        return system("y + x ~ 1", {"y": x + skewed(rng, 3000), "x": x})

    with pytest.warns(UserWarning, match="'x' is 0 in .* control group"):
        assert model(0.3).fit(recursive=["x", "y"]).verdicts.loc["y", "status"] == "passed"
    with pytest.raises(ValueError, match="'x' is 0 in .* code"):
        model(0.03)


def test_each_shocks_message_has_its_own_name_and_p_value_wherever_it_moves(no_unasked_draws):
    rng = np.random.default_rng(1)
    data = np.c_[skewed(rng, 300), rng.normal(size=(300, 4))]
    result = hocsem.HOCVAR(data, lags=1).fit(method="likelihood")
    moved = result.label(events={"y2": {int(result.standardized_shocks["y5"].idxmax()): "+"}})
    for own in (result, pickle.loads(pickle.dumps(moved))):
        weak = own.verdicts.query("not identified")
        assert len(weak) >= 3
        for name, row in weak.iterrows():
            assert row["message"].startswith(f"Weak identification of the shock {name!r}:")
            shown = "p > 0.5" if row["pvalue"] > 0.5 else f"p = {row['pvalue']:.3f}"
            assert f"({shown})" in row["message"]


@pytest.mark.parametrize("options", [{}, {"recursive": ["a", "b"]}, {"uncorrelated": True}])
def test_symmetric_heavy_tails_are_told_of_order_four_which_helps(options):
    errors = np.random.default_rng(1).laplace(size=(5000, 2))
    model = hocsem.HOCSystem(mixed(errors, np.array([[1, 0], [0.5, 1]])))
    try:
        said = " ".join(model.fit(**options).concerns)
    except hocsem.IdentificationError as error:
        said = str(error)
    assert "order=4" in said and "try method='phase'" not in said
    assert not model.fit(order=4, **options).weakly_identified


def test_normal_errors_are_not_told_of_order_four():
    data = lfilter([1], [1, -0.5], np.random.default_rng(0).normal(size=(2000, 2)), axis=0)
    said = " ".join(hocsem.HOCVAR(data, lags=1).fit().concerns)
    assert "Weak identification" in said and "order=4" not in said


@pytest.mark.parametrize(
    ("labels", "step"),
    [
        ({"signs": {"q": {"p": "+"}, "p": {"q": "+"}}}, "fit.recursive="),
        ({"signs": {"q": {"p": 0}, "p": SIGNS["p"]}}, "skewed omitted variable.*Label by signs"),
    ],
)
def test_a_labelling_that_fails_gives_a_next_step(labels, step):
    with pytest.raises(hocsem.LabelingError, match=step):
        system("q + p ~ x + z", market(5000)).fit(checks=False).label(**labels)


def test_heavy_tails_that_the_errors_share_are_not_told_of_order_four():
    rng = np.random.default_rng(0)
    errors = rng.normal(size=(3000, 2)) * rng.lognormal(0, 0.4, (3000, 1))
    model = hocsem.HOCSystem(mixed(errors, np.array([[1, 0], [0.5, 1]])))
    assert model.fit(order=4, uncorrelated=True).weakly_identified
    said = " ".join(model.fit(uncorrelated=True).concerns)
    assert "Weak identification" in said and "order=4" not in said
