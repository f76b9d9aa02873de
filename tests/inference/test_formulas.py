"""P-values, intervals and robust sets equal their definitions."""

import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import hocsem
from hocsem.inference import bootstrap, uncertainty
from hocsem.inference.covariance import CovOptions
from hocsem.inference.runner import run_chunks
from tests import dense
from tests.dense import DEPENDENCE, GROUPS, N, Sample, any_dependence, lopsided

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
TWO = Sample.of(lopsided, lopsided)


def fit(**options):
    return hocsem.HOCSystem(*TWO.data).fit(checks=False, **options)


@any_dependence
def test_a_wald_test_is_chi_squared_or_with_clusters_hotellings(kind):
    result = fit(**DEPENDENCE[kind])
    near = result.structural.to_numpy()
    slopes, influence = TWO.linearised(lambda w: -dense.two_equations(TWO, near, w)[[0, 1], [1, 0]])
    test = result.wald_test("a:b = 0.3, b:a = -0.4")
    dense.assert_wald(test, slopes - [0.3, -0.4], influence, kind)


@pytest.mark.parametrize(
    ("groups", "df"), [(GROUPS, 44), (np.column_stack([GROUPS, np.arange(N) % 12]), 11)]
)
def test_clusters_give_students_law_with_one_less_than_the_fewest(groups, df):
    result = fit(cov_type="delta", cov_kwds={"groups": groups})
    assert_allclose(result.pvalues, 2 * stats.t.sf(abs(result.params / result.bse), df))
    assert_allclose(result.conf_int(0.1).T, stats.t.interval(0.9, df, result.params, result.bse))


@pytest.mark.parametrize(("orders", "kind"), [((3,), "clusters"), ((3,), "lags"), ((3, 4), "rows")])
def test_a_robust_set_ends_where_the_least_statistic_is_critical(orders, kind):
    def tensors(resid, w):
        return np.concatenate([dense.cumulant(resid, w, h).ravel() for h in orders])

    values, influence = TWO.moments(tensors, np.eye(2))
    cov = dense.covariance(influence, kind)

    def statistic(other, slope):
        """Of the cross-cumulants of the two errors that these slopes give."""
        rows, picks = np.array([[1, -slope], [-other, 1]]), []
        for entry in dense.entries(2, orders):
            if len(set(entry)) == 2:
                own = np.ones(1)
                for i in entry:
                    own = np.kron(own, rows[i])
                picks.append(np.hstack([own if h == len(entry) else [0] * 2**h for h in orders]))
        picks = np.array(picks)
        return dense.about_zero(picks @ values, picks @ cov @ picks.T, kind)

    result = fit(order=orders, **DEPENDENCE[kind]).label(signs={"a": {"b": "+"}, "b": {"a": "-"}})
    (ends,) = result.robust_conf_set("a", "b", 0.1)
    for end in ends:
        least = optimize.minimize_scalar(statistic, bounds=(-1, 0), args=(end,), method="bounded")
        assert least.fun == pytest.approx(stats.chi2.isf(0.1, sum(orders) - len(orders)), rel=1e-5)


def test_a_bootstrap_pvalue_counts_the_estimate_and_ties_but_no_failed_draw():
    draws = np.array([1, 2, 3, 4, 5, 6, 7, 8, 9, np.nan])
    assert [bootstrap.upper_tail(draws, x) for x in (0, 7, 7.5, 10)] == [1, 0.4, 0.3, 0.1]
    assert [bootstrap.equal_tails(draws, x) for x in (0, 2, 5, 7.5)] == [0.2, 0.6, 1, 0.6]
    assert np.isnan([bootstrap.upper_tail(draws, np.nan), bootstrap.upper_tail(draws[9:], 1)]).all()


def test_bootstrap_quantiles_are_order_statistics_and_warn_only_past_the_last():
    draws = np.random.default_rng(0).normal(size=(39, 2))
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        found = bootstrap.quantiles(draws, [0.025, 0.25, 0.975])
    assert_allclose(found, np.sort(draws, axis=0)[[0, 9, 38]])
    with pytest.warns(UserWarning, match="38 bootstrap draws.*at least 39"):
        bootstrap.quantiles(draws[1:], [0.025, 0.975])


def test_the_pairs_bootstrap_is_the_percentile_t_of_real_refits(monkeypatch):
    picks = np.random.default_rng(0).integers(N, size=(19, N))
    monkeypatch.setattr(
        "hocsem.inference.schemes.Rows._rows",
        lambda self, rng, count: (picks, hocsem.estimation.Dependence()),
    )
    plain, result = fit(), fit(cov_type="bootstrap", cov_kwds={"scheme": "pairs", "reps": 19})
    refits = [
        hocsem.HOCSystem(*(part.iloc[rows].reset_index(drop=True) for part in TWO.data)).fit(
            checks=False
        )
        for rows in picks
    ]
    ratios = np.sort([(refit.params - plain.params) / refit.bse for refit in refits], axis=0)
    assert_allclose(result.cov_params(), np.cov([refit.params for refit in refits], rowvar=False))
    ends = [plain.params - plain.bse * ratios[place] for place in (17, 1)]
    assert_allclose(result.conf_int(0.2).T, ends)
    above = (ratios >= plain.tvalues.to_numpy()).sum(axis=0)
    assert_allclose(result.pvalues, 2 * (1 + np.minimum(above, 19 - above)) / 20)


def test_a_bootstrap_needs_two_draws_with_a_solution():
    uncertainty.require_draws(2, 100)
    with pytest.raises(hocsem.IdentificationError, match="99 of 100"):
        uncertainty.require_draws(1, 100)


@pytest.mark.parametrize("observed", [-1.0, 0.8, 1.3, 1.7, 3.0])
@pytest.mark.parametrize("two_sided", [False, True])
def test_the_draws_stop_early_only_where_the_p_value_exceeds_a_tenth(observed, two_sided):
    def task(rng, draws):
        return rng.normal(size=len(draws))

    every = np.concatenate(run_chunks(task, 999, 20, 0))
    whole = (bootstrap.equal_tails if two_sided else bootstrap.upper_tail)(every, observed)
    found = bootstrap.monte_carlo(task, 20, observed, CovOptions(), two_sided)
    assert (found.made < 999) == (whole > 0.11)
    assert found.pvalue == pytest.approx(whole, rel=0.25 if whole > 0.1 else 1e-12)


def test_the_overidentification_test_is_the_same_from_the_intervals_draws():
    alone, after = (fit(cov_type="bootstrap", cov_kwds={"reps": 399}) for _ in range(2))
    after.conf_int()
    assert after.test_overid().pvalue == alone.test_overid().pvalue
