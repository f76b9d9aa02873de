import numpy as np
import pytest
from scipy import stats

import hocsem
from tests.support import MARKET, SIGNS, allow_weak, market, mixed, skewed


def contains(pieces, value):
    return any(low <= value <= high for low, high in pieces)


def direct_statistic(data, slope, others):
    """The smallest Anderson-Rubin statistic over `others`, from the two moments themselves."""
    q, p = (data - data.mean()).to_numpy().T
    a, b = q - slope * p, p - others[:, None] * q
    ab = (a * b).mean(axis=1, keepdims=True)
    moments = np.stack([a * a * b, a * b * b], axis=1)
    rows = moments - np.stack(
        [2 * ab * a + (a * a).mean() * b, 2 * ab * b + (b * b).mean(axis=1, keepdims=True) * a],
        axis=1,
    )
    means = moments.mean(axis=-1, keepdims=True)
    return (
        len(q) ** 2 * means.swapaxes(1, 2) @ np.linalg.solve(rows @ rows.swapaxes(1, 2), means)
    ).min()


def test_the_ends_are_where_a_direct_test_just_rejects():
    data = hocsem.simulate.supply_demand(1500, 0.2, rng=1)
    ((low, high),) = hocsem.HOCSystem(data).fit().label(signs=SIGNS).robust_conf_set("q", "p", 0.1)
    for end in (low, high):
        smallest = direct_statistic(data, end, np.linspace(0.001, 1.5, 1500))
        assert smallest == pytest.approx(stats.chi2.isf(0.1, 2), rel=2e-3)


@pytest.mark.parametrize("options", [{}, {"uncorrelated": True}, {"order": (3, 4)}])
def test_in_a_large_sample_it_is_one_short_interval_around_the_truth(options):
    model = hocsem.HOCSystem.from_formula("q + p ~ x + z", market(100_000, common=0))
    result = model.fit(**options).label(names={"q": "demand"})
    for equation, term, truth in (("demand", "p", -0.8), ("p", "q", 0.5)):
        ((low, high),) = result.robust_conf_set(equation, term)
        assert low < truth < high < low + 0.05


def test_it_covers_when_the_slope_is_not_identified_at_all():
    rng, sets = np.random.default_rng(0), []
    for _ in range(25):
        errors = np.column_stack([skewed(rng, 1000), rng.normal(size=1000)])
        sets.append(
            hocsem.HOCSystem(mixed(errors, np.linalg.inv(MARKET))).robust_conf_set(
                "a", "b", signs={"a": {"b": "-"}}
            )
        )
    assert sum(contains(pieces, -0.8) for pieces in sets) >= 23
    assert sum(not pieces.bounded for pieces in sets) >= 15


@allow_weak
def test_it_says_when_it_is_unbounded_or_in_pieces():
    fish = hocsem.HOCSystem.from_formula(
        "ltotqty + lavgprc ~ mon + tues", hocsem.datasets.load("fish")
    )
    assert "unbounded" in repr(fish.robust_conf_set("ltotqty", "lavgprc"))
    result = hocsem.HOCSystem(hocsem.simulate.supply_demand(1000, 0.2)).fit()
    assert "in 2 pieces" in repr(result.robust_conf_set("q", "p"))
    assert len(result.label(signs=SIGNS).robust_conf_set("q", "p")) == 1


def test_it_follows_a_change_of_units(frame):
    sets = [
        hocsem.HOCSystem.from_formula("q + p ~ x + z", data).fit().robust_conf_set("q", "p")
        for data in (frame, frame.assign(q=frame["q"] * 1e8))
    ]
    np.testing.assert_allclose(np.array(sets[0]) * 1e8, sets[1], rtol=1e-6)


def test_it_refuses_larger_systems_and_controls(var_fit, card_fit):
    with pytest.raises(ValueError, match="two equations"):
        var_fit.robust_conf_set("a", "b")
    with pytest.raises(ValueError, match="slope on 'educ'"):
        card_fit.robust_conf_set("lwage", "exper")


@pytest.mark.filterwarnings("ignore::hocsem.WeakIdentificationWarning")
def test_a_set_that_is_the_whole_line_has_no_finite_end():
    formula = "ltotqty + lavgprc ~ mon + tues + wed + thurs"
    result = hocsem.HOCSystem.from_formula(formula, hocsem.datasets.load("fish")).fit()
    assert list(result.robust_conf_set("ltotqty", "lavgprc")) == [(-np.inf, np.inf)]
