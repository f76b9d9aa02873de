"""Sign restrictions, against closed forms, random rotations and known shocks."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.stats import ortho_group

import hocsem
from tests.support import IMPACT, garch_shocks, skewed, var_data

pytestmark = pytest.mark.filterwarnings("ignore::hocsem.WeakIdentificationWarning")

FIRST = {"first": {"a": "+", "b": "-", "c": "+"}}  # the signs of the first column of IMPACT alone
NO_SHOCK = {"odd": {"a": "+", "b": "+", "c": "+"}}


def normal_fit(size, seed=0, lags=1):
    rng = np.random.default_rng(seed)
    path = rng.normal(size=(300, size)) @ (np.eye(size) + 0.4 * rng.normal(size=(size, size)))
    slopes = 0.5 * np.eye(size) + 0.1 * rng.normal(size=(size, size))
    for t in range(1, len(path)):
        path[t] += slopes @ path[t - 1]
    data = pd.DataFrame(path, columns=list("abcdef")[:size])
    return hocsem.HOCVAR(data, lags=lags).fit(checks=False)


def one_skewed(column, n=1500):
    rng = np.random.default_rng(3)
    shocks = rng.normal(size=(n, 3))
    shocks[:, column] = skewed(rng, n)
    return var_data(n, shocks=shocks)


@pytest.fixture(scope="module")
def mixed_fit():
    """Only the second shock is identified."""
    return hocsem.HOCVAR(one_skewed(1), lags=2).fit(cov_kwds={"reps": 49})


def random_responses(result, periods, count=200_000):
    """The responses (count, horizon, variable) to uniform directions, and those directions."""
    directions = np.random.default_rng(1).normal(size=(count, len(result.sigma_u)))
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    paths = np.einsum("hij,nj->nhi", result.var_results.orth_ma_rep(periods), directions)
    return paths, directions


def same_ends(found, kept, shock=0, within=0.03):
    """The set holds every model that was `kept`, and its ends are near their extremes."""
    low, high = kept.min(axis=0), kept.max(axis=0)
    for gap in (low - found.lowest[..., shock], found.highest[..., shock] - high):
        assert (gap > -0.005 * (high - low) - 1e-9).all()
        assert (gap < within * (high - low) + 1e-9).all()


@pytest.mark.parametrize("seed", range(4))
def test_two_variables_give_the_closed_form(seed):
    result = normal_fit(2, seed)
    sd = np.sqrt(np.diag(result.sigma_u))
    correlation = result.sigma_u.iloc[0, 1] / sd.prod()
    found = result.sign_svar({"s": {"a": "+", "b": "+"}}, theory_only=True).irf(0)
    highest = sd * np.sqrt(1 - min(correlation, 0) ** 2)
    assert_allclose(found.lowest.ravel(), 0, atol=1e-6)
    assert_allclose(found.highest.ravel(), highest, rtol=1e-6)


@pytest.mark.parametrize("size", [4, 5, 6])
def test_the_ends_are_those_of_a_long_random_search(size):
    result = normal_fit(size)
    found = result.sign_svar({"s": {"a": "+", "b": "-"}}, horizons=range(3), theory_only=True)
    maps, rng = result.var_results.orth_ma_rep(4), np.random.default_rng(0)
    trials = rng.normal(size=(100_000, size))
    for step in 0.8 ** np.arange(4, 24):  # each round looks closer around the extremes so far
        trials /= np.linalg.norm(trials, axis=1, keepdims=True)
        paths = np.einsum("hij,nj->nhi", maps, trials)
        obeys = (paths[:, :3, :2] * [1, -1] >= 0).all(axis=(1, 2))
        kept = paths[obeys]
        best = trials[obeys][np.ravel([kept.argmin(axis=0), kept.argmax(axis=0)])]
        trials = np.vstack([best, *(best + step * rng.normal(size=(200, *best.shape)))])
    same_ends(found.irf(4), kept, within=0.02)


def test_events_ratios_shares_sums_and_sizes_match_random_rotations():
    result = hocsem.HOCVAR(var_data(400), lags=2).fit(checks=False)
    scheme = result.sign_svar(
        {"s": {"a": "+", "b": "-"}},
        events={"s": {"1975-03": "-"}},
        ratios={"s": {("b", "a"): (-2, -0.1), ("c", "a"): (-3, 3)}},
        theory_only=True,
    )
    paths, directions = random_responses(result, 5, 600_000)
    a, b, c = paths[:, 0].T
    residual = result.var_results.resid.loc["1975-03"].to_numpy()[0]
    shock = directions @ np.linalg.solve(np.linalg.cholesky(result.sigma_u), residual)
    kept = paths[(a > 0) & (b > -2 * a) & (b < -0.1 * a) & (abs(c) < 3 * a) & (shock < 0)]
    same_ends(scheme.irf(5), kept)
    same_ends(scheme.irf(5, cumulative=True), kept.cumsum(axis=1))
    same_ends(scheme.irf(5, size={"s": ("a", 0.25)}), 0.25 * kept / kept[:, :1, :1])
    total = (result.var_results.orth_ma_rep(5) ** 2).sum(axis=2).cumsum(axis=0)
    same_ends(scheme.fevd(6), ((kept**2).cumsum(axis=1) / total).swapaxes(1, 2))
    assert scheme.standardized_shocks.loc["1975-03", "s"].item() < 0


def test_two_named_shocks_are_uncorrelated_in_every_model():
    result = normal_fit(3)
    theory = {"supply": {"a": "+", "b": "-"}, "demand": {"a": "+", "b": "+", "c": "+"}}
    scheme = result.sign_svar(theory, theory_only=True)
    turns = ortho_group.rvs(3, 60_000, random_state=0)[..., :2]
    paths = np.einsum("hij,njk->nhik", result.var_results.orth_ma_rep(2), turns)
    paths *= np.sign(paths[:, :1, :1])
    kept = paths[(paths[:, 0, 1, 0] < 0) & (paths[:, 0, 1:, 1] > 0).all(axis=1)]
    for shock in (0, 1):
        same_ends(scheme.irf(2), kept[..., shock], shock, within=0.06)
    assert_allclose(scheme.standardized_shocks.corr(), np.eye(2), atol=1e-6)


def test_enough_zeros_give_choleskys_shock():
    result = normal_fit(3)
    found = result.sign_svar({"c": {"c": "+", "a": 0, "b": 0}}, theory_only=True).irf(4)
    for own in (found.irfs, found.lowest, found.highest):
        assert_allclose(own[..., 0], result.cholesky().irf(4).irfs[..., 2], atol=1e-9)
    assert not found.bootstrap(49).upper[0, :2].any()


def test_an_impact_that_may_be_zero_makes_a_sized_set_unbounded(pyplot):
    scheme = normal_fit(2).sign_svar({"s": {"a": "+", "b": "+"}}, theory_only=True)
    found = scheme.irf(2, size={"s": ("a", 1)}).bootstrap(49)
    assert found.highest[0, 1, 0] == found.upper[0, 1, 0] == np.inf
    assert "unbounded" in found.plot().get_suptitle()
    with pytest.raises(ValueError, match="that impact needs a sign"):
        normal_fit(2).sign_svar({"s": {"a": "+"}}, theory_only=True).irf(size={"s": ("b", 1)})


def test_an_identified_shock_with_the_signs_stays_as_it_is(var_fit):
    found = var_fit.sign_svar(FIRST).irf(4)
    for own in (found.irfs, found.lowest, found.highest):
        assert_allclose(own[..., 0], var_fit.irf(4).irfs[..., 0], atol=1e-9)


def test_the_other_shocks_turn_in_the_plane_that_the_identified_one_leaves(mixed_fit):
    scheme, root = mixed_fit.sign_svar(FIRST), np.linalg.cholesky(mixed_fit.sigma_u)
    fixed = np.linalg.solve(root, mixed_fit.impact["b"])
    _, directions = random_responses(mixed_fit, 0, 20_000)
    directions -= np.outer(directions @ fixed, fixed) / (fixed @ fixed)
    impacts = directions / np.linalg.norm(directions, axis=1, keepdims=True) @ root.T
    same_ends(scheme.irf(0), impacts[(impacts * [1, -1, 1] > 0).all(axis=1)][:, None])
    text = " ".join(str(scheme.summary()).split())
    assert "keeping what the fit identifies: 'b'" in text
    assert "by theory alone: 'first' " in text
    assert "Binding at an end of the set: 'first' " in text


def test_bands_hold_the_set_and_the_truth(mixed_fit):
    scheme = mixed_fit.sign_svar(FIRST)
    for found in (scheme.irf(3).bootstrap(99), scheme.fevd(3).bootstrap(49)):
        assert (found.lower <= found.lowest).all()
        assert (found.upper >= found.highest).all()
        assert (found.upper - found.lower).sum() > 1.05 * (found.highest - found.lowest).sum()
    rows = scheme.tidy()
    assert ((rows["conf_low"] < IMPACT[:, 0]) & (IMPACT[:, 0] < rows["conf_high"])).all()


def test_a_theory_that_the_data_reject_is_refused_with_the_way_out(var_fit):
    assert var_fit.test_signs(FIRST).pvalue == 1
    test = var_fit.test_signs(NO_SHOCK, reps=99)
    assert test.pvalue < 0.05
    assert "resist most the restriction that 'odd' raises" in test.note
    with pytest.raises(
        hocsem.LabelingError, match="resist most the restriction that 'odd'.*theory_only=True"
    ):
        var_fit.sign_svar(NO_SHOCK)
    assert (var_fit.sign_svar(NO_SHOCK, theory_only=True).impact > 0).all().all()
    with pytest.raises(hocsem.LabelingError, match=r"sign_svar\(\)"):
        var_fit.label(impact_signs=NO_SHOCK)


def test_a_miss_within_noise_gives_an_empty_set_and_no_pass(var_fit):
    ratio = var_fit.impact.loc["c", "a"] / var_fit.impact.loc["a", "a"]
    with pytest.warns(UserWarning, match="No model obeys the theory exactly"):
        scheme = var_fit.sign_svar(FIRST, ratios={"first": {("c", "a"): (ratio + 0.01, None)}})
    assert "empty" in str(scheme.summary())
    assert set(scheme.tidy()["status"]) == {"inconclusive"}


@pytest.mark.parametrize("theory_only", [False, True])
def test_restrictions_that_contradict_each_other_are_named(var_fit, theory_only):
    theory = {name: {"a": "+", "b": 0, "c": 0} for name in ("one", "two")}
    with pytest.raises(hocsem.LabelingError, match="No rotation fits.*does not move"):
        var_fit.sign_svar(theory, theory_only=theory_only)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"impact_signs": {}}, "impact_signs"),
        ({"impact_signs": {"s": {"a": 0}}}, "at least one sign"),
        ({"impact_signs": {"s": {"z": "+"}}}, "'z'"),
        ({"horizons": 6}, "must list them"),
        ({"events": {"other": {"1975-03": "+"}}}, "'other'"),
        ({"events": {"first": {"1875-03": "+"}}}, "1875"),
        ({"ratios": {"first": {"a": (0, 1)}}}, "ratios are a dict"),
        ({"ratios": {"first": {("b", "a"): (1, 0)}}}, "must rise"),
        ({"impact_signs": {"s": {"a": "+"}}, "ratios": {"s": {("a", "b"): (0, 1)}}}, "the sign of"),
    ],
)
def test_a_bad_theory_is_named(var_fit, options, message):
    with pytest.raises((ValueError, KeyError), match=message):
        var_fit.sign_svar(**{"impact_signs": FIRST} | options)


def test_correlated_shocks_are_refused():
    result = hocsem.HOCVAR(var_data(400), lags=2).fit(uncorrelated=False, checks=False)
    with pytest.raises(ValueError, match="uncorrelated=True"):
        result.sign_svar(FIRST)


@pytest.mark.parametrize(
    "options",
    [
        {"n_shocks": 1},
        {"order": (3, 4)},
        {"method": "likelihood"},
        {"method": "likelihood", "volatility": "garch"},
    ],
    ids=str,
)
def test_every_estimator_with_skip_exog_and_saving(options, tmp_path):
    data = (
        var_data(900, shocks=garch_shocks(900)) if "volatility" in options else one_skewed(0, 900)
    )
    model = hocsem.HOCVAR.from_formula(
        "a + b + c ~ trend", data.assign(trend=np.arange(900)), lags=2, skip="1990"
    )
    scheme = model.fit(cov_kwds={"reps": 49}, **options).sign_svar(FIRST)
    bands = scheme.irf(3).bootstrap(49)
    assert (bands.lower[0, :, 0] < 1.1 * IMPACT[:, 0] + 0.1).all()
    assert (bands.upper[0, :, 0] > 0.9 * IMPACT[:, 0] - 0.1).all()
    for saved in (scheme, bands):
        saved.save(tmp_path / "saved")
        pd.testing.assert_frame_equal(hocsem.load(tmp_path / "saved").tidy(), saved.tidy())


def test_the_one_model_has_a_history_and_lies_over_other_schemes(mixed_fit, pyplot):
    scheme = mixed_fit.sign_svar(FIRST)
    history = scheme.historical_decomposition()
    first_period = history.contributions[0, :, 0]
    expected = scheme.impact["first"] * scheme.standardized_shocks["first"].dropna().iloc[0]
    assert_allclose(first_period, expected)
    own, cholesky = scheme.irf(4), mixed_fit.cholesky().irf(4)
    over = cholesky.plot(shock="a", response="b", compare={"signs": own}).axes[0]
    (shading,) = over.collections
    heights = shading.get_paths()[0].vertices[:, 1]
    assert_allclose(
        [heights.min(), heights.max()], [own.lowest[:, 1].min(), own.highest[:, 1].max()]
    )
    assert "identified set" in own.plot(compare={"Cholesky": cholesky}).get_suptitle()
    assert "first" in str(hocsem.compare({"signs": scheme, "Cholesky": mixed_fit.cholesky()}))


def test_a_zero_that_the_test_rejects_is_refused_though_it_is_near():
    shocks = np.random.default_rng(1).exponential(size=(1000, 2)) - 1
    data = pd.DataFrame(shocks @ np.array([[1, 0.04], [0.5, 1]]).T, columns=["a", "b"])
    result, theory = hocsem.HOCVAR(data, lags=1).fit(), {"s": {"a": 0, "b": "+"}}
    assert 0.01 < result.test_signs(theory).pvalue <= 0.05
    with pytest.raises(hocsem.LabelingError, match="reject this theory"):
        result.sign_svar(theory)
