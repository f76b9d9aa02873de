import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import hocsem
from hocsem.checks.checks import checks_of
from tests.support import IMPACT, shared_data, skewed, var_data

pytestmark = pytest.mark.filterwarnings("error::hocsem.SpecificationWarning")
SHOCKS = skewed(np.random.default_rng(0), 600, 3)  # those of `var_fit`
DATES = var_data(600).index
NOISE = np.random.default_rng(1).normal(size=600)
PROXY = pd.Series(NOISE - SHOCKS[:, 1], DATES, name="z")[200:]


def clarity(result):
    return checks_of(result).failures().message("labelling")


def test_a_proxy_names_and_turns_the_shock_that_it_follows(var_fit):
    named = var_fit.label(proxy={"news": PROXY})
    assert_allclose(named.impact["news"], -IMPACT[:, 1], atol=0.15)
    correlations = named.standardized_shocks.corrwith(PROXY)
    assert f"over 400 periods: {correlations['news']:.3g} against" in clarity(named)
    assert named.irf(0, scale="unit").irfs[0, 1, 1] == -1
    assert named.irf(2).bootstrap(49).agreement == {"news": 1}
    assert "'news' by its correlation with 'z'" in str(named.summary())


def test_a_proxy_is_matched_by_date_however_that_is_written(var_fit):
    expected, months = clarity(var_fit.label(proxy={"news": PROXY})), PROXY.index.to_period("M")
    beyond = pd.concat([PROXY, pd.Series(1.0, pd.date_range("2010", periods=5, freq="MS"))])
    for series in (
        PROXY[::-1],
        PROXY.set_axis(months),
        PROXY.set_axis(PROXY.index + pd.offsets.MonthEnd()),
        PROXY.set_axis([f"{p.year}m{p.month}" for p in months]),
        PROXY.reindex(DATES).to_frame(),
        beyond.rename("z"),
    ):
        assert clarity(var_fit.label(proxy={"news": series})) == expected
    frame = var_data(600).assign(z=PROXY).reset_index()
    result = hocsem.HOCVAR.from_formula("a + b + c ~ 1", frame, lags=2).fit(cov_type="delta")
    for series in ("z", frame["z"].dropna(), PROXY):
        assert clarity(result.label(proxy={"news": series})) == expected
    with pytest.raises(ValueError, match="has no dates"):
        result.test_proxy(PROXY.reset_index(drop=True).rename("other"), "b", method="asymptotic")


@pytest.mark.parametrize(
    ("series", "message"),
    [
        (PROXY.resample("QS").sum(), "the VAR's frequency"),
        (PROXY.resample("D").ffill(), "the VAR's frequency"),
        (PROXY.shift(900, "MS"), "Only 0 values of 'z' match"),
        (PROXY * 0, "do not vary"),
        (PROXY.astype(str), "must be finite numbers"),
        (PROXY.to_numpy(), "one value for each of the 600 periods"),
    ],
)
def test_proxies_that_cannot_be_matched(var_fit, series, message):
    with pytest.raises(ValueError, match=message):
        var_fit.label(proxy={"news": series})


def test_gertler_and_karadis_proxy_names_the_rate_shock():
    data = shared_data("gertler_karadi.csv", index_col=None, parse_dates=False)
    with pytest.warns(hocsem.WeakIdentificationWarning):
        result = hocsem.HOCVAR.from_formula("logcpi + logip + gs1 + ebp ~ 1", data, lags=12).fit(
            cov_type="delta"
        )
    with pytest.warns(hocsem.SpecificationWarning, match="0.294 against 0.118"):
        named = result.label(proxy={"policy": data["ff4_tc"]})
    assert_allclose(named.impact["policy"], result.impact["gs1"])


def test_the_largest_share_is_that_of_the_decomposition(var_fit):
    named, shares = var_fit.label(max_share={"main": ("c", 5)}), var_fit.fevd(5).decomp[2, -1]
    assert list(named.impact) == ["a", "b", "main"]
    assert f"{shares[2]:.3g} against {shares[:2].max():.3g}" in clarity(named)
    with pytest.raises(hocsem.IdentificationError, match="do not add up"):
        var_fit.model.fit(uncorrelated=False, checks=False, cov_type="delta").label(
            max_share={"main": ("c", 5)}
        )


def test_events_name_the_shock_of_those_dates_even_if_they_are_skipped(var_fit):
    dates = DATES[np.argsort(SHOCKS[:, 0])[-2:]]
    events = {"bust": dict.fromkeys(dates, "-")}
    named = var_fit.label(events=events)
    assert_allclose(named.impact["bust"], -IMPACT[:, 0], atol=0.15)
    assert f"{-named.standardized_shocks['bust'][dates].mean():.3g} standard dev" in clarity(named)
    without = (
        hocsem.HOCVAR(var_data(600), lags=2, skip=dates).fit(cov_type="delta").label(events=events)
    )
    assert_allclose(without.impact, named.impact, atol=0.07)
    with pytest.raises(hocsem.LabelingError, match="covers 12 periods"):
        var_fit.label(events={"bust": {"1970": "-"}})


def test_signs_must_hold_at_every_horizon(var_fit):
    signs = {"boom": {"a": "+", "b": "+"}}
    named = var_fit.label(impact_signs=signs, horizons=range(3))
    assert (named.irf(2).irfs[:, :2, 1] > 0).all()
    assert list(named.impact) == ["a", "boom", "c"]
    assert named.irf(2).bootstrap(49).sign_share == 1
    with pytest.raises(hocsem.LabelingError, match="Several labellings"):
        var_fit.label(impact_signs=signs, horizons=[5])
    with pytest.raises(hocsem.LabelingError, match="none"):
        var_fit.label(impact_signs={"x": {"a": "+", "b": "-", "c": "+"}}, horizons=range(6))


def test_unclear_choices_warn_and_the_draws_disagree(var_fit):
    shocks = var_fit.standardized_shocks
    quiet = shocks.abs().max(axis=1).idxmin()
    both = shocks["a"] + shocks["b"] + NOISE[2:]
    low, high = shocks["a"].idxmin(), shocks["a"].idxmax()
    for options, message in (
        ({"events": {"x": {quiet: "+"}}}, "not unusually large"),
        ({"events": {"x": {low: "+", high: "+"}}}, f"wrong sign in {low.date()}"),
        ({"impact_signs": {"x": {"a": "+", "c": "+"}}, "horizons": [0, 30]}, "at horizon 30"),
        ({"proxy": {"x": both}}, "a lead of z"),
    ):
        with pytest.warns(hocsem.SpecificationWarning, match=f"Doubtful labelling.*{message}"):
            named = var_fit.label(**options)
    assert 0.3 < named.irf(0).bootstrap(199).agreement["x"] < 0.9


def test_the_lead_has_the_spread_that_resampling_gives():
    """Its z ratio is standard normal, up to the sign, when two shocks tie."""
    ratios = []
    for seed in range(60):
        rng = np.random.default_rng(seed)
        shocks = skewed(rng, 400, 3)
        series = 0.4 * (shocks[:, 0] + shocks[:, 1]) + rng.normal(size=400)
        result = hocsem.HOCVAR(var_data(400, shocks=shocks), lags=2).fit(
            checks=False, cov_type="delta"
        )
        outcome = checks_of(result.label(proxy={"x": series})).outcome("labelling")
        ratios.append(stats.norm.isf(outcome.pvalue))
    assert np.mean(np.square(ratios)) == pytest.approx(1, abs=0.4)


def test_rules_add_up_over_calls_and_survive_saving_and_refitting(var_fit, tmp_path):
    # No chance correlation with the other shocks, or every refit's check would need a bootstrap.
    others = var_fit.standardized_shocks.loc[PROXY.index, ["a", "c"]]
    others -= others.mean()
    proxy = PROXY - others @ np.linalg.lstsq(others, PROXY, rcond=None)[0]
    together = var_fit.label(proxy={"news": proxy}, max_share={"main": ("c", 5)})
    in_turn = var_fit.label(proxy={"x": proxy}, names={"x": "news"}).label(
        max_share={"main": ("c", 5)}
    )
    in_turn.save(tmp_path / "r")
    for result in (in_turn, hocsem.load(tmp_path / "r")):
        pd.testing.assert_frame_equal(result.impact, together.impact)
        assert result.irf(1).bootstrap(39).agreement == {"news": 1, "main": 1}
    third = in_turn.label(impact_signs={"up": {"a": "+", "b": "-", "c": "+"}})
    assert list(third.impact) == ["up", "news", "main"]
    assert (in_turn.sensitivity("b", "news").tidy()["estimate"].dropna() < 0).all()
    moved = in_turn.label(proxy={"news": pd.Series(SHOCKS[:, 0], DATES)})
    assert_allclose(moved.impact, var_fit.impact)
    with pytest.raises(hocsem.LabelingError, match="a shock of its own"):
        together.label(max_share={"other": ("b", 1)})
    with pytest.raises(hocsem.LabelingError, match="impact_signs has named 'up'"):
        var_fit.label(impact_signs={"up": {"a": "+", "b": "+"}}, proxy={"news": PROXY})


def test_a_variables_name_moves_the_shock_to_its_equation(var_fit):
    swapped = var_fit.label(proxy={"a": PROXY})
    assert list(swapped.impact) == ["a", "b", "c"]
    assert_allclose(swapped.impact["a"], -var_fit.impact["b"])
    assert_allclose(swapped.impact["b"].abs(), var_fit.impact["a"].abs())
    assert_allclose(np.diag(swapped.structural), 1)


@pytest.mark.parametrize("horizons", [None, [0]])
@pytest.mark.parametrize("rule", ["events", "proxy", "max_share"])
def test_a_score_breaks_a_tie_between_signs(rule, horizons, tmp_path):
    shocks = skewed(np.random.default_rng(0), 600, 3)
    shocks[100] = [0, 4, 6]  # the largest shock on that date does not have the signs
    data = var_data(600, shocks=shocks)
    result = hocsem.HOCVAR(data, lags=2).fit(cov_type="delta")
    # The first shock has these signs too, once it is turned around.
    signs = {"impact_signs": {"s": {"b": "+", "c": "-"}}, "horizons": horizons}
    with pytest.raises(hocsem.LabelingError, match="labellings fit"):
        result.label(**signs)
    given = {
        "events": {"1968-05": "+"},
        "proxy": pd.Series(shocks @ [0, 1, 2], data.index),
        "max_share": ("b", 1),
    }
    named = result.label(**signs, **{rule: {"s": given[rule]}})
    assert_allclose(named.impact["s"], IMPACT[:, 1], atol=0.25)
    named.save(tmp_path / "named")
    assert hocsem.load(tmp_path / "named").impact.equals(named.impact)
    assert "against" in named.checks.loc["labelling", "message"]
