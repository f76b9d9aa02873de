import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import hocsem
from hocsem.estimation.first_stage.regression import partial_out
from hocsem.inputs.options import draw_seed
from hocsem.var.dynamics import largest_root, remove_bias
from hocsem.var.resampling import Recursive
from hocsem.var.responses.bands import simultaneous_band
from tests.support import skewed, var_data
from tests.var.test_model import TRENDS, with_exog


@TRENDS
@pytest.mark.parametrize("options", [{}, {"scheme": "block"}, {"bias_correct": True}])
def test_bands_surround_the_estimate_and_leave_the_fit_unchanged(trend, options):
    data = with_exog(500) - (
        [1, -2, 3, 0] if trend == "n" else -np.arange(500)[:, None] * 0.01 * (len(trend) > 1)
    )
    result = hocsem.HOCVAR.from_formula("a + b + c ~ x", data, lags=2, trend=trend).fit()
    responses, before = result.irf(6), result.tidy()
    bands = responses.bootstrap(99, **options)
    assert ((bands.lower < bands.irfs) & (bands.irfs < bands.upper)).all()
    assert (bands.upper - bands.lower).max() < 0.6
    assert_array_equal(bands.irfs, responses.irfs)
    assert responses.lower is None
    assert result.tidy().equals(before)


def test_impact_bands_agree_with_the_delta_method(var_fit):
    bands = var_fit.irf(0).bootstrap(499)
    assert_allclose((bands.upper - bands.lower)[0], 2 * 1.96 * var_fit.impact_bse, rtol=0.3)
    assert (bands.n_failed, bands.n_ambiguous) == (0, 0)
    assert np.isnan(bands.sign_share)
    assert "499 draws: 0 failed, 0 matched ambiguously" in repr(bands)


def test_draws_have_the_estimated_dynamics_and_keep_the_skewness(var_fit):
    drawn, *_ = Recursive(var_fit._fitted.design, var_fit._fitted.lag_coef, None).draw(
        np.random.default_rng(0), 200
    )
    assert_allclose(drawn.coef.mean(axis=0), var_fit._fitted.lag_coef[0], atol=0.02)
    assert_allclose((drawn.resid**3).mean(axis=(0, 2)), (var_fit.resid**3).mean(), rtol=0.1)


def test_blocks_keep_volatility_clustering_and_single_rows_do_not():
    shocks = skewed(np.random.default_rng(0), 1000, 2) * np.tile(np.repeat([1, 4], 50), 10)[:, None]
    fit = hocsem.HOCVAR(shocks, lags=1).fit()

    def clustering(block_size):
        drawn, *_ = Recursive(fit._fitted.design, fit._fitted.lag_coef, block_size).draw(
            np.random.default_rng(0), 20
        )
        size = np.abs(drawn.resid[:, 0])
        return np.corrcoef(size[:, 1:].ravel(), size[:, :-1].ravel())[0, 1]

    assert abs(clustering(None)) < 0.05 < 0.15 < clustering(20)


def test_bias_correction_undoes_the_downward_bias_of_a_persistent_var():
    path = skewed(np.random.default_rng(0), 150, 2)
    for t in range(1, 150):
        path[t] += 0.9 * path[t - 1]
    responses = hocsem.HOCVAR(path, lags=1).fit().irf(10)
    plain, corrected = (
        responses.bootstrap(199, alpha=0.9, calibrate=False, bias_correct=b).upper[10, 0, 0]
        for b in (False, True)
    )
    assert plain < responses.irfs[10, 0, 0] < corrected
    assert largest_root(remove_bias(np.array([[[0.98]]]), np.array([[-0.1]])))[0] < 1


def test_simultaneous_bands_hold_whole_paths():
    paths = np.random.default_rng(0).normal(size=(4000, 8, 1))
    lower, upper = simultaneous_band(paths, 0.1)
    assert ((lower <= paths) & (paths <= upper)).all(axis=1).mean() == pytest.approx(0.9, abs=0.005)
    assert upper.mean() == pytest.approx(2.48, abs=0.06)  # Sidak's value for 8 independent normals


def test_share_bands_have_the_shape_of_the_shares_and_simultaneous_ones_are_wider(var_fit):
    shares = var_fit.fevd(5)
    narrow, wide = (shares.bootstrap(199, simultaneous=s) for s in (False, True))
    assert narrow.lower.shape == shares.decomp.shape == (3, 5, 3)
    assert (
        (wide.lower >= 0)
        & (wide.lower <= narrow.lower)
        & (narrow.upper <= wide.upper)
        & (wide.upper <= 1)
    ).all()
    assert (wide.upper > narrow.upper).any()
    assert list(narrow.tidy()) == [
        "horizon",
        "response",
        "shock",
        "share",
        "lower",
        "upper",
        "status",
    ]


def test_there_is_no_wild_scheme(var_fit):
    with pytest.raises(ValueError, match="'residual', 'block'"):
        var_fit.irf(2).bootstrap(scheme="wild")


def test_calibrated_bands_of_a_variance_are_the_percentile_t_interval():
    """With no lags, the first Cholesky impact is the first variable's standard deviation."""
    rng = np.random.default_rng(0)
    data = skewed(rng, 200, 2)
    responses = hocsem.HOCVAR(data, lags=0).fit().cholesky().irf(0)
    bands = responses.bootstrap(3999, alpha=0.1, calibrate=True)

    def log_variance(x):
        squares = (x - x.mean(axis=-1, keepdims=True)) ** 2
        return np.log(squares.mean(-1)), squares.std(-1) / squares.mean(-1) / 200**0.5

    (value, error), (drawn, errors) = map(
        log_variance, (data[:, 0], rng.choice(data[:, 0], (20_000, 200)))
    )
    ends = np.exp((value - error * np.quantile((drawn - value) / errors, [0.95, 0.05])) / 2)
    assert_allclose([bands.lower[0, 0, 0], bands.upper[0, 0, 0]], ends, rtol=0.007)
    plain = responses.bootstrap(3999, alpha=0.1, calibrate=False)
    assert plain.upper[0, 0, 0] < 0.99 * ends[1]
    assert ["percentile" in repr(own) for own in (responses, plain, bands)] == [False, True, False]


def test_a_simultaneous_band_of_few_draws_holds_new_paths_once_they_are_left_out():
    paths, new = np.random.default_rng(0).normal(size=(2, 399, 13, 200))
    for left_out, low, high in ((False, 0.8, 0.885), (True, 0.89, 0.95)):
        lower, upper = simultaneous_band(paths, 0.1, left_out)
        assert low < ((lower <= new) & (new <= upper)).all(axis=1).mean() < high


def test_nested_bands_are_the_single_ones_from_the_same_draws(var_fit, pyplot):
    responses = var_fit.irf(3)
    nested = responses.bootstrap(99, alpha=(0.32, 0.1))
    for alpha, column in ((0.32, "upper_68"), (0.1, "upper_90"), (0.1, "upper")):
        single = responses.bootstrap(99, alpha=alpha)
        assert_array_equal(nested.band(alpha), [single.lower, single.upper])
        assert_array_equal(nested.tidy()[column], single.upper.ravel())
    assert len(nested.plot().axes[0].collections) == 2
    assert "68% and 90% pointwise" in repr(nested)
    with pytest.raises(ValueError, match="no band for alpha=0.05"):
        nested.band(0.05)


def test_a_sized_shock_has_that_impact_in_every_draw_and_only_some_responses_are_summed(var_fit):
    plain = var_fit.irf(5).irfs
    bands = var_fit.irf(5, size={"b": ("c", 0.25)}, cumulative=["a"]).bootstrap(49)
    expected = plain * [1, 0.25 / plain[0, 2, 1], 1]
    assert_allclose(bands.irfs[:, 1:], expected[:, 1:])
    assert_allclose(bands.irfs[:, 0], expected[:, 0].cumsum(axis=0))
    assert_allclose(bands.cum_effects, expected.cumsum(axis=0))
    assert bands.lower[0, 2, 1] == bands.upper[0, 2, 1] == 0.25
    assert "moves c by 0.25" in repr(bands)
    apart = hocsem.HOCVAR(skewed(np.random.default_rng(0), 400, 2), lags=1).fit()
    with pytest.warns(hocsem.WeakIdentificationWarning, match="within noise of zero"):
        apart.irf(size={"y1": ("y2", 1)})


@pytest.mark.parametrize("lags", [1, 2])
def test_bands_are_those_of_a_plain_loop(lags):
    """Each series is rebuilt row by row, refitted by least squares, and factored."""
    data, reps = var_data(200).to_numpy(), 39
    bands = (
        hocsem.HOCVAR(data, lags=lags)
        .fit()
        .cholesky()
        .irf(2)
        .bootstrap(reps, alpha=0.1, calibrate=False, rng=5)
    )

    def regress(series):
        past = [series[lags - j : -j] for j in range(1, lags + 1)]
        x = np.column_stack([np.ones(200 - lags), *past])
        coef = np.linalg.lstsq(x, series[lags:], rcond=None)[0]
        resid = series[lags:] - x @ coef
        return coef, resid * np.sqrt(len(x) / (len(x) - len(coef)))

    coef, resid = regress(data)
    rng, paths = np.random.default_rng([draw_seed(5), 0]), []
    for rows in rng.integers(len(resid), size=(reps, len(resid))):
        series = data.copy()
        for t, row in enumerate(rows, lags):
            series[t] = np.r_[1, series[t - lags : t][::-1].ravel()] @ coef + resid[row]
        drawn, errors = regress(series)
        first, second = drawn[1:4].T, drawn[4:7].T if lags == 2 else np.zeros((3, 3))
        impact = np.linalg.cholesky(errors.T @ errors / len(errors))
        paths.append([impact, first @ impact, (first @ first + second) @ impact])
    ordered = np.sort(paths, axis=0)
    assert_allclose([bands.lower, bands.upper], ordered[[1, -2]], atol=1e-9)


def test_a_regression_on_more_regressors_takes_any_layout_and_changes_nothing():
    rng = np.random.default_rng(0)
    stage = partial_out(np.zeros((2, 50)), np.ones((1, 50)))[0]
    endog, others = (rng.normal(5, 1, (50, 2, 3)).T for _ in range(2))
    before = endog.copy(), others.copy()
    coef = stage.with_regressors(endog, others).coef
    assert_array_equal([endog, others], before)
    expected = np.linalg.lstsq(np.c_[others[1].T, np.ones(50)], endog[1].T, rcond=None)[0]
    assert_allclose(coef[1], expected[:2].T)
