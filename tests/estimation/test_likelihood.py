"""The likelihood estimator. `test_contract` covers its derivative, cov_types and invariance."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, optimize, stats

import hocsem
from hocsem.checks.checks import checks_of
from hocsem.estimation.estimators import likelihood
from hocsem.estimation.estimators.laws import Laws, _pearson_costs, choose_laws
from tests.support import DELTA, IMPACT, column_error, market, mixed, shared_data, skewed, var_data

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

LAWS = Laws(np.array([[3.0], [8], [5]]), np.array([[0.0], [0.7], [0]]), np.array([[0], [0], [4]]))
INDEPENDENT = {"method": "likelihood", "uncorrelated": True, "checks": False}


def fit(shocks, lags=0, **options):
    return hocsem.HOCVAR(mixed(shocks), lags=lags).fit(**DELTA | INDEPENDENT | options)


def test_the_scores_are_the_derivatives_of_the_cost():
    points, step = np.random.default_rng(0).normal(size=(3, 20)) * 2, 1e-5
    first, second = LAWS.scores(points)
    assert_allclose(first, (LAWS.cost(points + step) - LAWS.cost(points - step)) / (2 * step), 1e-5)
    change = LAWS.scores(points + step)[0] - LAWS.scores(points - step)[0]
    assert_allclose(second, change / (2 * step), 1e-5)


def test_without_asymmetry_the_law_is_students():
    points = np.tile(np.linspace(-5, 5, 11), (3, 1))
    gap = LAWS.cost(points)[0] + stats.t.logpdf(points[0] * (3 / 4) ** 0.5, 3)
    assert np.ptp(gap) < 1e-12


@pytest.mark.parametrize("point", [(0, 0, -1.5, 0), (0.4, 1, -2, 1.2), (-0.5, -2, -3, -2)])
def test_pearsons_density_integrates_to_one_and_its_gradient_is_right(point):
    def costs(at, values):
        values = np.atleast_2d(values)
        return _pearson_costs(np.array(at, float)[:, None], values, np.ones_like(values))

    total = integrate.quad(lambda x: np.exp(-costs(point, x)[0][0]), -np.inf, np.inf)[0]
    assert total == pytest.approx(1, abs=1e-6)
    numerical = optimize.approx_fprime(point, lambda at: costs(at, 0.7)[0][0], 1e-7)
    assert_allclose(costs(point, 0.7)[1][:, 0], numerical, atol=1e-4, rtol=1e-4)


def test_the_chosen_law_is_scipys_for_students_t():
    shock = 3 + 10 * np.random.default_rng(0).standard_t(4, (1, 5000))
    chosen = choose_laws(shock, np.ones(5000), np.ones(1), None)
    df, centre, _ = stats.t.fit(shock[0])
    assert chosen.laws.tail_index[0, 0] == pytest.approx(df, rel=0.05)
    assert chosen.mode[0] == pytest.approx(centre, abs=0.5)


def test_the_estimate_is_the_maximum_that_a_general_optimiser_finds():
    rng = np.random.default_rng(0)
    result = fit(np.c_[rng.standard_t(4, (400, 2)), skewed(rng, 400)])
    estimator, resid = checks_of(result).fitted.estimator, result.resid.to_numpy().T
    laws = Laws(*estimator.laws[..., None])

    def cost(flat):
        point = flat.reshape(3, 4)
        shocks = point[:, :3] @ resid + point[:, 3:]
        return laws.cost(shocks).mean(axis=1).sum() - np.linalg.slogdet(point[:, :3])[1]

    best = optimize.minimize(cost, 1.05 * estimator.frame.ravel() + 0.02).x.reshape(3, 4)
    assert column_error(result.impact.to_numpy(), np.linalg.inv(best[:, :3])) < 1e-4


SHOCKS = {
    "symmetric": (lambda rng: rng.standard_t(4, (1500, 3)), 0.08),
    "skewed": (lambda rng: skewed(rng, 1500, 3), 0.015),
    "thin": (lambda rng: rng.uniform(-1, 1, (1500, 3)), 0.04),
    "no variance": (lambda rng: rng.standard_t(1.2, (1500, 3)), 0.02),
    "heaps": (lambda rng: rng.standard_t(3, (1500, 3)) * (rng.random((1500, 3)) < 0.6), 0.02),
    "two values": (
        lambda rng: np.c_[3 * (rng.random(1500) < 0.3), rng.laplace(size=(1500, 2))],
        0.08,
    ),
}


@pytest.mark.parametrize("kind", SHOCKS)
@pytest.mark.parametrize("seed", [0, 1])
def test_it_finds_the_impacts_whatever_the_tails(kind, seed):
    draw, tolerance = SHOCKS[kind]
    result = fit(draw(np.random.default_rng(seed)))
    assert column_error(result.impact.to_numpy(), IMPACT) < tolerance
    assert np.isfinite(result.impact_bse).all(axis=None)
    assert result.verdicts["identified"].all()


@pytest.mark.usefixtures("no_unasked_draws")
def test_each_shock_has_its_own_law_which_follows_it_through_labels():
    rng = np.random.default_rng(0)
    result = fit(np.c_[rng.standard_t(3, 3000), skewed(rng, 3000), rng.uniform(-2, 2, 3000)])
    laws = result.shock_laws
    assert laws["law"].tolist() == ["Pearson IV", "Pearson IV", "thin-tailed"]
    assert laws.loc["a", "tail_index"] == pytest.approx(3, abs=0.5)
    assert laws.loc["b", "asymmetry"] > 0.8
    assert "thin-tailed" in str(result.summary())
    turned = result.label(impact_signs=np.sign(IMPACT)[:, [1, 2, 0]] * [-1, 1, 1])
    assert_allclose(turned.impact, result.impact.iloc[:, [1, 2, 0]] * [-1, 1, 1])
    assert_allclose(turned.impact_bse, result.impact_bse.iloc[:, [1, 2, 0]], rtol=1e-6)
    assert turned.shock_laws.loc["a", "asymmetry"] == -laws.loc["b", "asymmetry"]
    assert turned.shock_laws.loc["b", "law"] == "thin-tailed"
    assert not hasattr(result.model.fit(checks=False, cov_type="delta"), "shock_laws")


def test_no_seed_matters_and_a_long_sample_takes_one_start(monkeypatch):
    shocks = np.random.default_rng(0).standard_t(5, (600, 3))
    result = fit(shocks, rng=1)
    assert result.params.equals(fit(shocks, rng=2).params)
    monkeypatch.setattr(likelihood, "ONE_START_FROM", 0)
    monkeypatch.setattr(likelihood, "MOST_FOR_ORDER_4", 2)
    assert_allclose(fit(shocks).impact, result.impact, atol=0.01)


def test_whole_weights_act_as_repeated_rows_and_effects_as_dummies():
    data = market(500, common=0)
    weights = np.random.default_rng(0).integers(1, 4, 500)
    system = hocsem.HOCSystem.from_formula
    weighted = system("q + p ~ x + z | g", data, weights=weights).fit(**DELTA | INDEPENDENT)
    repeated = system("q + p ~ x + z + C(g)", data.loc[data.index.repeat(weights)])
    gap = weighted.params - repeated.fit(**DELTA | INDEPENDENT).params
    assert (gap / weighted.bse).abs().max() < 0.25  # the laws are fitted to bins of rows
    assert abs(weighted.params["q", "p"] + 0.8) < 3 * weighted.bse["q", "p"]


@pytest.fixture(scope="module")
def var():
    rng = np.random.default_rng(0)
    shocks = np.c_[rng.standard_t(3, (600, 2)), skewed(rng, 600)]
    model = hocsem.HOCVAR(var_data(600, shocks=shocks), lags=2, skip="1990")
    return model.fit(method="likelihood", cov_type="delta"), shocks


def test_a_var_has_shares_and_a_history_that_add_up(var):
    result, shocks = var
    assert result.nobs == 600 - 2 - 12
    assert (result.verdicts["status"] == "passed").all()
    assert_allclose(result.fevd(8).decomp.sum(axis=-1), 1)
    history = result.historical_decomposition()
    assert_allclose(
        history.baseline + history.contributions.sum(axis=-1), var_data(600, shocks=shocks)[2:]
    )
    assert "3, independent" in str(result.summary())


def test_its_bands_match_its_standard_errors(var):
    result, _ = var
    bands = result.irf(2).bootstrap(99, alpha=0.32, calibrate=True, rng=0, progress=False)
    ratio = (bands.upper - bands.lower)[0] / (2 * result.impact_bse.to_numpy())
    assert np.median(ratio) == pytest.approx(1, abs=0.25)
    assert bands.n_failed == 0


def test_rules_and_tests_of_schemes_work(var):
    result, shocks = var
    noise = np.random.default_rng(1).normal(size=600)
    proxy = pd.Series(noise - shocks[:, 1], var_data(600).index)
    named = result.label(proxy={"policy": proxy})
    assert_allclose(named.impact["policy"], -result.impact["b"])
    assert named.test_proxy(proxy, "policy", reps=39, rng=0).pvalue > 0.05
    assert result.test_impact(recursive=list("abc"), reps=39, rng=0).pvalue < 0.05
    assert result.test_long_run(recursive=list("abc"), reps=39, rng=0).pvalue < 0.05


@pytest.mark.usefixtures("no_unasked_draws")
def test_sensitivity_runs_from_it_and_to_it():
    shocks = skewed(np.random.default_rng(0), 300, 2)
    result = hocsem.HOCVAR(mixed(shocks, IMPACT[:2, :2]), lags=1).fit(**DELTA | INDEPENDENT)
    from_it = result.sensitivity("a", "b").tidy().set_index("variant")["estimate"]
    default = result.model.fit(checks=False, cov_type="delta")
    assert from_it["method='refined'"] == pytest.approx(default.impact.loc["a", "b"])
    to_it = default.sensitivity("a", "b").tidy().set_index("variant")["estimate"]
    assert to_it["method='likelihood'"] == pytest.approx(result.impact.loc["a", "b"])


def test_one_heavy_tailed_shock_is_identified_among_normal_ones():
    rng = np.random.default_rng(0)
    result = fit(np.c_[rng.standard_t(3, 1000), rng.normal(size=(1000, 2))], lags=1)
    assert result.verdicts["identified"].tolist() == [True, False, False]


def test_a_shared_volatility_identifies_nothing_and_the_test_keeps_its_size():
    def pvalue(seed):
        rng = np.random.default_rng(seed)
        pair = rng.normal(size=(400, 2)) * rng.lognormal(0, 0.5, (400, 1))
        return hocsem.HOCSystem(pair).fit(**DELTA | INDEPENDENT).test_identification().pvalue

    assert np.mean([pvalue(seed) <= 0.05 for seed in range(30)]) <= 0.15


def test_a_shock_that_follows_the_size_of_another_fails_the_specification_test():
    rng = np.random.default_rng(0)
    returns = rng.standard_t(4, 3000)
    series = np.c_[returns, 0.3 * np.abs(returns) + rng.normal(size=3000)]
    with pytest.warns(hocsem.SpecificationWarning, match="size of another"):
        hocsem.HOCVAR(series, lags=1).fit(method="likelihood", cov_type="delta")


def test_the_influence_check_names_a_wrong_row_but_not_a_large_shock():
    shocks = np.random.default_rng(1).laplace(size=(200, 3))
    shocks[50, 0] = 40
    assert fit(shocks).checks.loc["influence", "status"] == "passed"
    shocks[50] = 60, -50, 0  # takes a column for itself, and leaves another shock almost normal
    assert "50" in fit(shocks).checks.loc["influence", "message"]


@pytest.mark.parametrize(
    ("options", "reason"),
    [
        ({"uncorrelated": False}, "needs independent shocks"),
        ({"order": 4}, "whole distribution"),
        ({"n_shocks": 1}, "estimates every shock"),
    ],
)
def test_what_it_cannot_serve_is_refused_with_the_reason(options, reason):
    with pytest.raises(ValueError, match=reason):
        fit(skewed(np.random.default_rng(0), 200, 3), **options)


def test_zeros_confounding_and_partitions_are_refused():
    data, formula = market(300), "q + p ~ x + z"
    model = hocsem.HOCSystem.from_formula(formula, data)
    for zeros in ({"exclude": {"q": ["z"]}}, {"recursive": ["p", "q"]}):
        with pytest.raises(ValueError, match="method="):
            model.fit(**INDEPENDENT, **zeros)
    with pytest.raises(ValueError, match="likelihood"):
        model.fit(**DELTA | INDEPENDENT).confounding("q", "p")
    partitions = pytest.importorskip("dask.dataframe").from_pandas(data, 2)
    with pytest.raises(ValueError, match="likelihood"):
        hocsem.HOCSystem.from_formula(formula, partitions).fit(**DELTA | INDEPENDENT)


def test_it_finds_jarocinskis_shocks():
    data = shared_data("fomc.csv", index_col=None, parse_dates=False)
    model = hocsem.HOCVAR.from_formula("MP1 + TFUT02 + TFUT10 + SP500 ~ 1", data, lags=0)
    ours = model.fit(**DELTA | INDEPENDENT).shocks
    assert np.corrcoef(ours.T, data[["u1", "u2", "u3", "u4"]].T).diagonal(4).min() > 0.99


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(("share", "n"), [(0.4, 2000), (0.2, 300), (0.3, 6000), (0.01, 2000)])
def test_shocks_that_are_often_zero_are_found_or_refused(share, n):
    for seed in range(3):
        rng = np.random.default_rng(seed)
        data = mixed(rng.normal(size=(n, 3)) * (rng.random((n, 3)) < share))
        try:
            result = hocsem.HOCVAR(data, lags=0).fit(
                method="likelihood", checks=False, cov_type="delta"
            )
        except hocsem.IdentificationError as error:
            assert share < 0.05 and "nearly always zero" in str(error)
        else:
            assert column_error(result.impact, IMPACT) < 0.05
