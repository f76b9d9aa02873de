"""The checks turn at the levels that the manual gives."""

import functools

import numpy as np
import pytest
from scipy import optimize, stats

from hocsem import HOCSystem
from hocsem.checks.labelling import could_have
from hocsem.checks.verdict import judge
from hocsem.inference.hypothesis import HypothesisTest
from tests.support import IMPACT, mixed

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
RNG = np.random.default_rng(0)
SKEWED = (RNG.beta(0.6, 3, (2000, 4)) - 1 / 6) / 0.174
NORMAL = RNG.normal(size=2000)


def fading(size):
    return np.column_stack([SKEWED[:, 0], (1 - size) * SKEWED[:, 1] + size * NORMAL])


def dependent(size):
    return np.column_stack([SKEWED[:, 0], SKEWED[:, 1] + 3 * size * np.cos(1.5 * SKEWED[:, 0])])


def rippled(size):
    return np.column_stack([SKEWED[:, 0], SKEWED[:, 1] + size * np.sin(2.5 * SKEWED[:, 0])])


def confounded(size):
    return SKEWED[:, :3] + size * SKEWED[:, 3:]


@pytest.mark.parametrize(
    ("check", "errors", "method", "level", "below", "above"),
    [
        ("identification", fading, "refined", 0.05, "passed", "failed"),
        ("specification", rippled, "refined", 0.05, "inconclusive", "passed"),
        ("specification", rippled, "refined", 0.001, "failed", "inconclusive"),
        ("specification", dependent, "phase", 0.01, "failed", "inconclusive"),
        ("diagonality", confounded, "refined", 0.01, "failed", "passed"),
    ],
)
def test_a_check_turns_where_its_pvalue_crosses_its_level(
    check, errors, method, level, below, above
):
    @functools.cache
    def fit(size):
        values = errors(size)
        data = mixed(values, IMPACT[: values.shape[1], : values.shape[1]])
        return HOCSystem(data).fit(method=method, checks=False)

    def excess(size, pvalue):
        return np.log(getattr(fit(size), f"test_{check}")().pvalue / pvalue)

    for factor, status in ((0.9, below), (1.1, above)):
        size = optimize.brentq(excess, 0, 0.7, (factor * level,), xtol=1e-4)
        assert abs(excess(size, factor * level)) < 0.05
        assert fit(size).checks.loc[check, "status"] == status


@pytest.mark.parametrize("count", [5, 6])
def test_a_test_needs_three_clusters_for_each_restriction(count):
    options = {"cov_type": "cluster", "cov_kwds": {"groups": np.arange(2000) % count}}
    test = (
        HOCSystem(mixed(fading(0), IMPACT[:2, :2]))
        .fit(checks=False, **options)
        .test_specification()
    )
    assert (test.df, np.isnan(test.pvalue)) == (2, count < 6)


def test_a_pass_is_inconclusive_if_rejecting_takes_three_quarters_of_the_largest_statistic():
    test, least = HypothesisTest("A test", "it holds", 1.0, 2, 0.6), stats.chi2.isf(0.01, 2) / 0.75
    found = [judge(test, 0.01, "", factor * least).status for factor in (0.99, 1.01)]
    assert found == ["inconclusive", "passed"]


def test_a_rival_is_ruled_out_by_a_wrong_sign_or_a_false_zero_at_five_percent():
    ratios = np.array([[3, 1.64, 0], [3, 1.65, 0], [-3, -1.64, 1.95], [3, -3, -1.97]])
    assert could_have(ratios, np.array([1, -1, 0])).tolist() == [True, False, True, False]
