import itertools

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import hocsem
from tests.support import SIGNS, mixed, random_mixing, skewed

NAN = np.nan


@pytest.fixture(scope="module")
def steep():
    """Demand q = -2 p and supply p = 1.5 q, which the default convention labels the wrong way."""
    errors = skewed(np.random.default_rng(0), 5000, 2)
    return hocsem.HOCSystem(
        pd.DataFrame(np.linalg.solve([[1, 2], [-1.5, 1]], errors.T).T, columns=["q", "p"])
    )


@pytest.mark.parametrize(
    "rule",
    [
        {"signs": SIGNS},
        {"signs": {"q": {"p": -1}}},
        {"signs": [[1, 1], [-1, 1]]},
        {"signs": np.array([[NAN, NAN], [-1, NAN]])},
        {"signs": pd.DataFrame([[1, -1], [1, 1]], ["p", "q"], ["p", "q"])},
        {"impact_signs": {"q": {"p": "+"}}},
        {"impact_signs": [[1, -1], [1, 1]]},
    ],
)
def test_each_way_of_giving_signs_finds_demand_and_supply(steep, rule, no_unasked_draws):
    default = steep.fit(cov_type="delta")
    labelled = default.label(**rule)
    assert default.params["q", "p"] > 0
    assert_allclose([labelled.params["q", "p"], labelled.params["p", "q"]], [-2, 1.5], atol=0.2)
    assert labelled.params["q", "p"] == pytest.approx(1 / default.params["p", "q"])
    assert labelled.bse["q", "p"] == pytest.approx(
        default.bse["p", "q"] / default.params["p", "q"] ** 2
    )
    assert "convention" in str(default.summary())
    assert "convention" not in str(labelled.summary())


def test_signs_on_controls_label_too(frame):
    result = hocsem.HOCSystem.from_formula("q + p ~ x + z", frame).fit(cov_type="delta")
    swapped = result.label(signs={"q": {"p": "+", "z": "+"}})
    assert swapped.params["q", "z"] == pytest.approx(
        -result.params["p", "z"] / result.params["p", "q"]
    )
    with pytest.raises(hocsem.LabelingError, match="No labelling"):
        result.label(signs={"q": {"p": "+", "z": "-"}})


def test_the_robust_set_does_not_assume_the_convention_when_controls_chose_the_labels(steep):
    x = np.random.default_rng(1).normal(size=5000)
    shifted = steep.endog + np.outer(x, np.linalg.solve([[1, 2], [-1.5, 1]], [1, 1]))
    result = hocsem.HOCSystem(shifted, x).fit(cov_type="delta").label(signs={"q": {"x1": "+"}})
    assert any(low < -2 < high for low, high in result.robust_conf_set("q", "p"))


def test_distinct_sign_rows_can_still_be_ambiguous():
    data = mixed(skewed(np.random.default_rng(0), 3000, 2), np.linalg.inv([[1, -0.5], [-0.4, 1]]))
    result = hocsem.HOCSystem(data).fit(cov_type="delta")
    with pytest.raises(
        hocsem.LabelingError, match=r"(?s)2 labellings fit.*\(1\) a = \+0\.\d.*\(2\) a = \+2"
    ):
        result.label(signs=[[1, -1], [-1, 1]])
    with pytest.raises(hocsem.LabelingError, match=r"(?s)No labelling fits.*\(2\)"):
        result.label(signs={"a": {"b": "-"}})


@pytest.mark.parametrize("seed", range(15))
def test_labelling_succeeds_exactly_when_one_permutation_fits(seed):
    rng = np.random.default_rng(seed)
    result = hocsem.HOCSystem(mixed(skewed(rng, 3000, 4), random_mixing(rng, 4))).fit(
        cov_type="delta"
    )
    rows = result.structural.to_numpy()
    options = [
        rows[list(p)] / np.diag(rows[list(p)])[:, None] for p in itertools.permutations(range(4))
    ]
    pattern = np.where(rng.random((4, 4)) < 0.8, np.sign(options[rng.integers(24)]), NAN)
    fitting = [o for o in options if ((np.sign(o) == pattern) | np.isnan(pattern)).all()]
    if len(fitting) == 1:
        assert_allclose(result.label(signs=pattern).structural, fitting[0])
    else:
        with pytest.raises(hocsem.LabelingError, match="labellings fit"):
            result.label(signs=pattern)


@pytest.mark.parametrize("order", ["auto", ["c", "a", "b"]])
@pytest.mark.filterwarnings("ignore::hocsem.SpecificationWarning")
def test_causal_order_labels_without_imposing_and_tests_its_zeros(order, no_unasked_draws):
    truth = np.array([[1, 0, -2.0], [1.5, 1, 3], [0, 0, 1]])
    data = mixed(skewed(np.random.default_rng(0), 20_000, 3), np.linalg.inv(truth))
    result = hocsem.HOCSystem(data).fit(cov_type="delta").label(causal_order=order)
    assert_allclose(result.structural, truth, atol=0.15)
    assert result.params["c", "a"] != 0
    zeros = result.test_labeling()
    assert zeros.statistic == pytest.approx(result.wald_test("c:a, c:b, a:b").statistic)
    assert (zeros.df, zeros.pvalue > 0.01) == (3, True)
    assert "c -> a -> b" in hocsem.compare([result]).extra_txt
    assert result.label(causal_order=["b", "a", "c"]).test_labeling().pvalue < 1e-6
    assert_allclose(result.label(signs=np.sign(truth)).structural, result.structural)
    with pytest.raises(hocsem.LabelingError, match="the data reject"):
        result.label(signs=np.eye(3))


def test_names_rename_equations_and_shocks_but_not_variables(steep):
    plain = steep.fit(cov_type="delta").label(signs=SIGNS)
    named = steep.fit(cov_type="delta").label(signs=SIGNS, names={"q": "demand", "p": "supply"})
    assert named.params["demand", "p"] == plain.params["q", "p"]
    assert (
        list(named.shocks)
        == list(named.mixing)
        == list(named.structural.index)
        == ["demand", "supply"]
    )
    assert named.label(signs={"demand": {"p": "-"}}).params.equals(named.params)
    with pytest.raises(hocsem.LabelingError, match="its own name"):
        plain.label(names={"q": "p"})


def test_var_shocks_can_be_named_and_turned_by_their_impact(var_fit):
    named = var_fit.label(impact_signs={"slump": {"a": "-", "b": "-", "c": "+"}})
    assert list(named.impact) == ["a", "slump", "c"]
    assert_allclose(named.irf(3).irfs[..., 1], -var_fit.irf(3).irfs[..., 1])
    assert_allclose(named.irf(3, scale="unit").irfs[0, 1, 1], -1)
    assert_allclose(named.standardized_shocks["slump"], -var_fit.standardized_shocks["b"])
    assert named.irf(3).bootstrap(39).sign_share > 0.9
    shape = [line for line in str(named.summary()).splitlines() if line.startswith("slump  ")][1]
    assert float(shape.split()[3]) == pytest.approx(
        named.standardized_shocks["slump"].skew(), rel=0.01
    )


@pytest.mark.parametrize(
    ("rule", "message"),
    [
        ({"signs": {"qq": {"p": "-"}}}, "Did you mean 'q'"),
        ({"signs": {"q": {"p": "down"}}}, "A sign is"),
        ({"signs": {"q": {"q": "+"}}}, "own equation"),
        ({"signs": {"q": "-"}}, "as a dict"),
        ({"signs": np.ones((3, 3))}, "2 x 2"),
        ({"signs": [[-1, 1], [1, 1]]}, "unit diagonal"),
        ({"impact_signs": {"demand": {"p": "+"}}}, "Unknown shock"),
        ({"causal_order": ["q"]}, "each of"),
        ({"causal_order": "q"}, "or 'auto'"),
        ({"causal_order": ["q", "p"], "signs": SIGNS}, "contradict"),
        ({"names": ["a", "b"]}, "must be a dict"),
    ],
)
def test_bad_rules_say_what_is_wrong(steep, rule, message):
    with pytest.raises(hocsem.LabelingError, match=message):
        steep.fit(cov_type="delta").label(**rule)
