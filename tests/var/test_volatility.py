"""fit(volatility=): what it reads, what it estimates, and all that follows from it."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize

import hocsem
from hocsem.checks.checks import checks_of
from hocsem.estimation import Dependence
from hocsem.estimation.estimators.laws import Garch, Laws, relative_sizes
from hocsem.inference.schemes import IndependentErrors
from hocsem.var.resampling import Recursive, keeping_scales
from tests.support import IMPACT, garch_shocks, var_data

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
BREAK = "1976-09"  # the 201st month


def fit(data, volatility="garch", skip=None, **options):
    model = hocsem.HOCVAR(data, lags=2, skip=skip)
    return model.fit(method="likelihood", volatility=volatility, **{"checks": False, **options})


def broken(seed=0, sizes=(3, 1, 1 / 3)):
    shocks = np.random.default_rng(seed).normal(size=(400, 3))
    shocks[200:] *= sizes
    return var_data(400, shocks=shocks)


def worst_angle(impact, truth=IMPACT):
    turned = np.linalg.solve(truth, impact)
    return np.degrees(np.arccos((np.abs(turned) / np.linalg.norm(turned, axis=0)).max(0).min()))


@pytest.fixture(scope="module")
def data():
    return var_data(600, shocks=garch_shocks(600))


@pytest.fixture(scope="module")
def garch(data):
    return fit(data)


@pytest.fixture(scope="module")
def regimes():
    return fit(broken(), [BREAK], cov_kwds={"reps": 49})


def test_normal_shocks_are_recovered_from_their_volatility(garch, regimes):
    for result in (garch, regimes):
        assert worst_angle(result.impact) < 10
        assert result.verdicts["identified"].all()
    ratios = regimes.volatilities.iloc[-1] / regimes.volatilities.iloc[0]
    assert_allclose(np.sort(ratios), [1 / 3, 1, 3], rtol=0.2)


def test_two_regimes_give_the_eigenvectors_of_their_covariances(regimes):
    resid = regimes.resid
    before, after = resid[:"1976-08"].cov(), resid[BREAK:].cov()
    vectors = np.linalg.eig(after @ np.linalg.inv(before))[1]
    assert worst_angle(regimes.impact, vectors * np.linalg.norm(regimes.impact, axis=0)) < 3


def test_the_estimate_maximises_the_likelihood_at_its_scales(garch):
    estimator, resid = checks_of(garch).fitted.estimator, garch.resid.to_numpy().T
    laws = Laws(*estimator.laws[..., None])

    def cost(flat):
        point = flat.reshape(3, 4)
        shocks = (point[:, :3] @ resid + point[:, 3:]) / estimator.scales
        return laws.cost(shocks).sum(axis=0).mean() - np.linalg.slogdet(point[:, :3])[1]

    best = optimize.minimize(cost, estimator.frame.ravel() + 0.05, tol=1e-9).x.reshape(3, 4)
    assert worst_angle(garch.impact, np.linalg.inv(best[:, :3])) < 0.01


def test_the_sandwich_agrees_with_the_jackknife_and_with_a_numerical_derivative(data, garch):
    assert_allclose(fit(data, cov_type="jackknife").impact_bse, garch.impact_bse, rtol=0.2)
    fitted = checks_of(garch).fitted
    own, statistic = fitted.fit, fitted.statistics["impact"]
    influence = own.influence(statistic).rows()[0] / own.stage.nobs
    for row in (5, 300, 597):
        # Leaving a row out and counting it twice give a central difference.
        rows = np.arange(own.stage.nobs)
        moved = []
        for chosen in (np.append(rows, row), np.delete(rows, row)):
            stage = own.sample.on_rows(chosen[None])
            mixing = own.estimator.solve(stage, own.mixing[0])[0]
            mixing = own.estimator.align(mixing, own.mixing[0], own.cov[0])[0]
            moved.append(statistic(mixing, stage.cov, stage.coef)[0])
        gap = (moved[0] - moved[1]) / 2 - influence[:, row]
        assert np.abs(gap).max() < 0.02 * np.abs(influence[:, row]).max()


def test_a_scale_follows_only_the_past():
    sizes = relative_sizes(garch_shocks(50).T)
    garch = Garch(np.array([0.6, 0.9, 0.8]), np.array([0.9, 0.4, 0]))
    path, mean = garch.scales(sizes), np.ones(3)
    for t in range(50):
        assert_allclose(path[:, t], 1 - garch.reaction + garch.reaction * mean)
        assert_allclose(garch.next_scales(path[:, t], sizes[:, t]), path[:, t + 1])
        mean = garch.decay * mean + (1 - garch.decay) * sizes[:, t]


@pytest.mark.parametrize("nobs", [3000, 12_000])
def test_the_grid_finds_the_recursion_that_made_the_shocks(nobs):
    truth = Garch(np.array([0.6, 0.9, 0.8]), np.array([0.4, 0.9, 0.7]))
    sizes, scale = np.abs(np.random.default_rng(0).normal(size=(nobs, 3))) / 0.798, np.ones(3)
    for t in range(nobs):
        sizes[t] *= scale
        scale = truth.next_scales(scale, sizes[t])
    assert_allclose(Garch.best_for(sizes.T), truth)


def test_constant_shocks_keep_the_estimate_without_the_option():
    with_it, without = fit(var_data(400)), fit(var_data(400), None)
    assert (with_it.volatilities == 1).all(axis=None)
    assert_allclose(with_it.impact, without.impact)
    assert with_it.test_identification().pvalue == without.test_identification().pvalue


def test_units_and_column_order_change_nothing(data, garch):
    scale = pd.Series([1e3, 1, 1e-2], list("abc"))
    other = fit((data * scale + 5)[list("cab")])
    assert_allclose(
        other.impact.loc[list("abc"), list("abc")].div(scale, axis=0), garch.impact, 1e-3
    )
    assert_allclose(other.volatilities[list("abc")], garch.volatilities, rtol=1e-3)


def test_volatilities_follow_their_shocks_through_a_label(garch):
    assert_allclose((garch.volatilities**2).mean(), 1)
    assert garch.volatilities.index.equals(garch.resid.index)
    named = garch.label(causal_order=list("cba")).label(names={"a": "first"})
    for name, shock in named.standardized_shocks.items():
        before = garch.standardized_shocks.corrwith(shock).abs().idxmax()
        assert_allclose(named.volatilities[name], garch.volatilities[before])
        assert named.test_constant_impact(name).pvalue == pytest.approx(
            garch.test_constant_impact(before).pvalue, rel=0.02
        )


def test_every_spelling_of_the_regimes_gives_one_fit(regimes):
    data = broken()
    late = pd.Series(np.where(data.index >= BREAK, "late", "early"), data.index)
    spellings = [BREAK, [pd.Timestamp(BREAK)], late, late[::-1], late.to_numpy(), late == "late"]
    results = [fit(data, given) for given in [*spellings, late.to_period("M").astype("category")]]
    model = hocsem.HOCVAR.from_formula("a + b + c ~ 1", data.assign(era=late), lags=2)
    for result in [*results, model.fit(method="likelihood", volatility="era", checks=False)]:
        assert_allclose(result.impact, regimes.impact, rtol=1e-6)


@pytest.mark.parametrize(
    ("volatility", "message"),
    [
        (["2010"], "not in the sample"),
        (["1993-02"], "from 1993-02.* is too short: it has 3"),
        (["1960-01"], "too short: it has 0"),
        ([BREAK, "1976-12"], "too short"),
        ([], "only one regime"),
        ("arch", "takes 'garch'"),
        (True, "takes 'garch'"),
        ([slice("1970", "1980")], "A slice is no date"),
        (np.ones(400), "only one regime"),
        (np.arange(400.0), "too short"),
        (pd.Series(1, pd.date_range("1970", periods=50, freq="MS")), "no regime for 348"),
    ],
)
def test_bad_regimes_are_refused(volatility, message):
    with pytest.raises(ValueError, match=message):
        fit(broken(), volatility)


def test_other_methods_and_models_refuse_it(data, var_fit):
    with pytest.raises(ValueError, match="cannot be combined with method='refined'"):
        hocsem.HOCVAR(data, lags=2).fit(volatility="garch")
    with pytest.raises(TypeError, match="volatility"):
        hocsem.HOCSystem(data).fit(method="likelihood", volatility="garch")
    with pytest.raises(AttributeError, match="volatility="):
        _ = var_fit.volatilities
    with pytest.raises(ValueError, match="volatility="):
        var_fit.plot_volatility()


def test_one_wild_date_heaps_and_skipped_periods_do_not_break_it():
    shocks = garch_shocks(600)
    shocks[400] = [60, -40, 5]
    wild = var_data(600, shocks=shocks)
    skipped = fit(wild, skip=wild.index[400])
    assert wild.index[400] not in skipped.volatilities.index
    assert worst_angle(skipped.impact) < 10
    kept = fit(wild, checks=True)
    assert worst_angle(kept.impact) < 20
    assert kept.volatilities.max(axis=None) < 5

    shocks = garch_shocks(600)
    shocks[np.random.default_rng(0).random(600) < 0.7, 0] = 0
    heaped = hocsem.HOCVAR(shocks @ IMPACT.T, lags=0).fit(method="likelihood", volatility="garch")
    assert worst_angle(heaped.impact) < 10


def test_resamples_keep_each_periods_volatility(regimes):
    fitted, rng = checks_of(regimes).fitted, np.random.default_rng(0)
    own, rows = fitted.fit, np.linalg.inv(regimes.impact)
    schemes = (
        IndependentErrors(own, Dependence()),
        Recursive(fitted.design, fitted.lag_coef, None, keeping_scales(own)),
    )
    expected = regimes.volatilities.iloc[-1] / regimes.volatilities.iloc[0]
    for scheme in schemes:
        shocks = rows @ scheme.draw(rng, 50)[0].resid
        ratios = shocks[..., 198:].std(axis=(0, 2)) / shocks[..., :198].std(axis=(0, 2))
        assert_allclose(ratios, expected, rtol=0.1)
        assert_allclose(shocks.std(axis=(0, 2)), 1, rtol=0.05)


@pytest.mark.parametrize(
    ("cov_type", "cov_kwds"),
    [
        ("HAC", {}),
        ("cluster", {"groups": np.arange(398) // 4}),
        ("auto", {"reps": 49}),
        ("bootstrap", {"reps": 99, "scheme": "pairs"}),
        ("bootstrap", {"reps": 99, "scheme": "block"}),
    ],
)
def test_each_cov_type_agrees_with_the_sandwich(regimes, cov_type, cov_kwds):
    result = fit(broken(), [BREAK], cov_type=cov_type, cov_kwds=cov_kwds)
    widths = np.diff(result.impact_conf_int()) / np.diff(regimes.impact_conf_int())
    assert 0.75 < np.median(widths) < 1.35


@pytest.mark.parametrize("scheme", ["residual", "block"])
def test_bands_are_as_narrow_as_the_volatility_makes_them(regimes, scheme):
    """Draws that lost the volatility would leave these normal shocks all but unidentified."""
    bands = regimes.irf(0).bootstrap(99, alpha=0.32, scheme=scheme, calibrate=True)
    widths = (bands.upper - bands.lower)[0] / (2 * regimes.impact_bse.to_numpy())
    assert 0.7 < np.median(widths) < 1.4


def test_schemes_and_proxies_are_tested():
    shocks = garch_shocks(600)
    data = var_data(600, shocks=shocks)
    proxy = pd.Series(shocks[:, 0] + np.random.default_rng(1).normal(size=600), data.index)
    result = fit(data).label(proxy={"named": proxy})
    assert result.test_proxy(proxy, "named", reps=99).pvalue > 0.05
    assert result.test_proxy(proxy + shocks[:, 1], "named", reps=99).pvalue < 0.05
    assert result.test_impact(recursive=list("abc"), reps=99).pvalue < 0.05
    assert result.irf(1).bootstrap(29).agreement == {"named": 1}
    assert_allclose(result.fevd(3).tidy().groupby(["horizon", "response"])["share"].sum(), 1)


def test_sensitivity_keeps_the_regimes_with_their_rows(regimes, no_unasked_draws):
    rows = regimes.sensitivity("b", "a").tidy().set_index("variant")
    assert "volatility=None" in rows.index
    assert not rows["note"].str.startswith("refused")[-5:].any()
    fewer = rows[rows.index.str.startswith("without")]
    # Dropping the rows that pull hardest moves it steadily, and not far.
    moves = (fewer["estimate"] - rows.loc["this fit", "estimate"]).abs()
    assert moves.is_monotonic_increasing
    assert moves.max() < 3 * rows.loc["this fit", "std_error"]
    assert_allclose(fewer["std_error"], rows.loc["this fit", "std_error"], rtol=0.3)


def first_widths(result):
    _, lower, upper = result.forecast_interval(1, alpha=0.1, reps=999)
    return (upper - lower).to_numpy()[0]


def test_forecast_intervals_start_from_the_latest_volatility(regimes):
    expected = 2 * 1.645 * np.linalg.norm(IMPACT * [3, 1, 1 / 3], axis=1)
    assert_allclose(first_widths(regimes), expected, rtol=0.15)
    widths = []
    for size in (0.2, 3):
        shocks = garch_shocks(600)
        shocks[-20:] = size * np.random.default_rng(0).normal(size=(20, 3))
        widths.append(first_widths(fit(var_data(600, shocks=shocks))))
    assert (widths[1] > 3 * widths[0]).all()


def test_a_saved_fit_gives_the_same_answers(garch, regimes, tmp_path, no_unasked_draws):
    for result in (garch, regimes):
        result.save(tmp_path / "fit.hocsem")
        loaded = hocsem.load(tmp_path / "fit.hocsem")
        pd.testing.assert_frame_equal(loaded.volatilities, result.volatilities)
        assert str(loaded.summary()) == str(result.summary())
        assert_allclose(first_widths(loaded), first_widths(result))


def test_the_summary_says_what_identifies_each_shock(garch, no_unasked_draws):
    text = str(garch.summary())
    for words in ("GARCH", "by shape", "by volatility", "Constant impact", "other eras"):
        assert words in " ".join(text.split())
    assert "volatility='garch'" not in text


def test_the_plot_draws_the_scales(garch, pyplot):
    (panel,) = garch.plot_volatility(start="1970", end="1979", shock="b").axes
    assert_allclose(panel.lines[0].get_ydata(), garch.volatilities.loc["1970":"1979", "b"])


def test_a_fit_without_the_option_says_that_the_volatility_clusters(
    data, var_fit, no_unasked_draws
):
    plain = hocsem.HOCVAR(data, lags=2).fit()
    assert "volatility='garch'" in plain.concerns[0]
    assert "other eras" in " ".join(str(plain.summary()).split())
    assert "clusters" not in str(var_fit.summary())
