"""The identification, diagonality and overidentification tests, against their nulls."""

import itertools

import numpy as np
import pytest
from scipy import stats

import hocsem
from hocsem.checks import rank
from hocsem.checks.rank import rank_statistic, surely_rejects
from hocsem.core.cumulants import principal_axes
from hocsem.estimation.first_stage.regression import partial_out
from hocsem.estimation.variance.dependence import Dependence
from tests.support import allow_weak, market, mixed, random_mixing, skewed


def mild(rng, n, size):
    """Skewed but bounded, so that asymptotics apply at small n."""
    return rng.beta(1, 5, (n, size)) * 7


def assert_uniform(pvalues):
    assert stats.kstest(pvalues, "uniform").pvalue > 0.005


def centred(data):
    return partial_out(np.asarray(data).T, np.ones((1, len(data))))[0]


@pytest.mark.parametrize(
    ("size", "rank", "orders"), [(2, 1, (3,)), (4, 2, (3,)), (3, 0, (3,)), (3, 2, (3, 4))]
)
def test_rank_test_is_chi_squared_under_its_null(size, rank, orders):
    rng, pvalues = np.random.default_rng(0), []
    for _ in range(150):
        errors = np.hstack([mild(rng, 4000, rank), rng.normal(size=(4000, size - rank))])
        sample = centred(errors @ random_mixing(rng, size).T)
        pvalues.append(stats.chi2.sf(*rank_statistic(sample, orders, rank, Dependence())))
    assert_uniform(pvalues)


def test_a_normal_error_seldom_passes_for_one_with_kurtosis():
    rng, passes = np.random.default_rng(0), 0
    for _ in range(400):
        sample = centred(rng.normal(size=(700, 2)))
        test = rank_statistic(sample, (4,), 0, Dependence())
        passes += stats.chi2.sf(*test) <= 0.05
    assert passes <= 24


def test_the_shortcut_rejects_only_where_the_full_rank_test_does():
    rng, outcomes = np.random.default_rng(0), set()
    for n in rng.integers(50, 600, 100):
        sample = centred(mixed(skewed(rng, n, 3)))
        arguments = sample, (3,), 2, Dependence()
        full = stats.chi2.sf(*rank_statistic(*arguments)) <= 0.05
        outcomes.add((surely_rejects(*arguments, 0.05), bool(full)))
    assert outcomes == {(True, True), (False, True), (False, False)}


def test_symmetric_errors_warn_or_refuse_and_name_the_ways_out():
    flagged = hocsem.simulate.monte_carlo(
        lambda rng: mixed(rng.laplace(size=(1000, 3))),
        lambda data: hocsem.HOCSystem(data).fit(checks=False).nobs,
        reps=40,
    )
    assert (flagged["weak"] | (flagged["error"] == "IdentificationError")).mean() >= 0.9
    data = mixed(np.random.default_rng(0).laplace(size=(1000, 3)))
    with pytest.warns(
        hocsem.WeakIdentificationWarning, match="of every equation.*causal order or an instrument"
    ) as caught:
        result = hocsem.HOCSystem(data).fit(uncorrelated=True, cov_type="HAC")
    assert caught[0].filename == __file__
    assert result.weakly_identified
    assert "WARNING: Weak identification" in str(result.summary())


@allow_weak
def test_uncorrelated_errors_tolerate_one_gaussian_shock_but_not_two():
    rng = np.random.default_rng(1)
    one, two = (
        mixed(np.hstack([skewed(rng, 4000, 3 - k), rng.normal(size=(4000, k))])) for k in (1, 2)
    )
    assert hocsem.HOCSystem(one).fit(uncorrelated=True).test_identification().pvalue < 1e-4
    assert hocsem.HOCSystem(one).fit().weakly_identified
    assert hocsem.HOCSystem(two).fit(uncorrelated=True).weakly_identified


def test_errors_within_sampling_error_of_collinear_warn_although_the_rank_test_passes():
    # E[x y^2] alone is nonzero in this population: the border of the real decompositions.
    def border(rng):
        y = rng.choice([-1.0, 0, 0, 1], 5000)
        return np.column_stack([y**2, y]) + 0.3 * rng.normal(size=(5000, 2))

    draws = hocsem.simulate.monte_carlo(
        border,
        lambda d: hocsem.HOCSystem(d).fit(checks=False).test_identification().pvalue,
        reps=40,
    )
    passed = draws[draws["value"] < 0.05]
    assert len(passed) >= 10
    assert passed["weak"].mean() > 0.7


@pytest.mark.parametrize(("size", "order", "df"), [(3, 3, 1), (4, 3, 4), (2, 4, 1)])
def test_diagonality_is_chi_squared_with_correlated_errors(size, order, df):
    rng, pvalues = np.random.default_rng(0), []
    for _ in range(100):
        own = mild(rng, 3000, size) if order == 3 else rng.uniform(-2, 2, (3000, size))
        test = (
            hocsem.HOCSystem(own + 0.4 * rng.normal(size=(3000, 1)))
            .fit(checks=False, order=order)
            .test_diagonality()
        )
        pvalues.append(test.pvalue)
    assert test.df == df
    assert_uniform(pvalues)


@pytest.mark.parametrize("options", [{}, {"method": "eigen"}, {"uncorrelated": True}])
@pytest.mark.filterwarnings("ignore::hocsem.SpecificationWarning")
def test_diagonality_detects_a_skewed_omitted_variable(options):
    rng = np.random.default_rng(0)
    data = mixed(skewed(rng, 8000, 3) + 0.7 * skewed(rng, 8000, 1))
    assert hocsem.HOCSystem(data).fit(**options).test_diagonality().pvalue < 0.001


def test_diagonality_does_not_apply_when_exactly_identified(card_fit):
    test = card_fit.test_diagonality()
    assert np.isnan(test.pvalue)
    assert "exactly identified" in repr(test)


@allow_weak
@pytest.mark.parametrize(
    ("size", "gaussian", "order"), [(2, 0, 3), (3, 0, 3), (2, 1, 3), (2, 0, (3, 4))]
)
def test_overid_is_chi_squared_under_its_null(size, gaussian, order):
    rng, tests = np.random.default_rng(1), []
    for _ in range(100):
        errors = np.hstack([mild(rng, 4000, size - gaussian), rng.normal(size=(4000, gaussian))])
        result = hocsem.HOCSystem(errors @ random_mixing(rng, size).T).fit(
            checks=False, uncorrelated=True, order=order
        )
        tests.append(result.test_overid(method="asymptotic"))
    assert_uniform([test.pvalue for test in tests])
    assert np.mean(["score test" in test.note for test in tests]) == pytest.approx(
        gaussian, abs=0.15
    )


@pytest.mark.parametrize(
    ("method", "order"),
    [*itertools.product(["asymptotic", "bootstrap"], [3, 4, (3, 4)]), ("paper", 3)],
)
def test_overid_never_imposes_what_it_tests(method, order):
    model = hocsem.HOCSystem.from_formula("q + p ~ x + z", market(8000, common=0.8))
    free, imposed = (
        model.fit(checks=False, uncorrelated=u, order=order).test_overid(method=method, reps=99)
        for u in (False, True)
    )
    assert imposed.pvalue == pytest.approx(free.pvalue, rel=1e-9) and free.pvalue <= 0.02
    assert imposed.method == method


def test_default_overid_ignores_units_and_column_order_but_the_papers_does_not(frame):
    scaled = frame.assign(q=100 * frame["q"])
    before = hocsem.HOCSystem.from_formula("q + p ~ x + z", frame).fit()
    after = hocsem.HOCSystem.from_formula("p + q ~ x + z", scaled).fit()
    assert after.test_overid().statistic == pytest.approx(before.test_overid().statistic)
    assert after.test_overid().pvalue == before.test_overid().pvalue
    paper = [result.test_overid(method="paper").statistic for result in (before, after)]
    assert paper[0] != pytest.approx(paper[1], rel=0.02)


def test_auto_says_which_method_it_used(frame):
    model = hocsem.HOCSystem(frame[["q", "p"]], frame[["x", "z"]])
    assert model.fit().test_overid().method == "bootstrap"
    assert model.fit(cov_type="HAC").test_overid().method == "bootstrap"
    assert (
        hocsem.HOCSystem(hocsem.simulate.supply_demand(30_000)).fit().test_overid().method
        == "asymptotic"
    )


@pytest.mark.parametrize("seed", range(6))
def test_the_cheap_rank_bound_of_a_wide_system_never_exceeds_the_test(seed):
    rng, idle = np.random.default_rng(seed), seed % 3
    errors = np.hstack([skewed(rng, 3000, 9 - idle), rng.normal(size=(3000, idle))])
    stage = partial_out((errors @ random_mixing(rng, 9).T).T, np.ones((1, 3000)))[0]
    cumulants = stage.cumulants((3,))
    axes = principal_axes(cumulants.tensors, 9)[0]
    for short in (7, 8):
        bound = rank._slice_test(stage, cumulants, axes[: short + 1], Dependence())[0]
        assert 0 < bound <= rank.rank_statistic(stage, (3,), short, Dependence())[0]
