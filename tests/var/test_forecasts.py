import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from statsmodels.tsa.api import VAR

import hocsem
from tests.support import allow_weak, var_data


@allow_weak
def test_with_normal_shocks_they_are_statsmodels_intervals(tmp_path, pyplot):
    rng = np.random.default_rng(0)
    data, x = var_data(1500, shocks=rng.normal(size=(1500, 3))), rng.normal(size=(1504, 1))
    data = data + x[:1500] + np.arange(1500)[:, None] / 100
    ours = hocsem.HOCVAR(data, x[:1500], lags=2, trend="ct").fit(checks=False)
    found = ours.forecast_interval(4, 0.1, exog=x[1500:], reps=2999)
    theirs = (
        VAR(data, x[:1500])
        .fit(2, trend="ct")
        .forecast_interval(data.to_numpy()[-2:], 4, 0.1, x[1500:])
    )
    assert_allclose(found.forecast, theirs[0])
    assert_allclose(list(found), theirs, atol=0.2)
    found.save(tmp_path / "r")
    pd.testing.assert_frame_equal(hocsem.load(tmp_path / "r").tidy(), found.tidy())
    assert found.tidy()["time"].iloc[0] == pd.Timestamp("2085-01-01")
    assert len(found.plot().axes) == 3


def test_one_step_ahead_they_are_the_quantiles_of_the_skewed_residuals(var_fit):
    point, lower, upper = var_fit.forecast_interval(1, reps=3999)
    assert_allclose(
        pd.concat([lower - point, upper - point]), var_fit.resid.quantile([0.025, 0.975]), rtol=0.15
    )
    assert (upper - point)["b"].item() > 1.3 * (point - lower)["b"].item()
    with pytest.raises(ValueError, match="alpha must be between"):
        var_fit.forecast_interval(1, 95)


def test_they_widen_with_the_error_of_the_coefficients():
    data, x = var_data(200), np.random.default_rng(0).normal(size=(200, 1))
    result = hocsem.HOCVAR(data, x, lags=2).fit(checks=False)
    near, far = (result.forecast_interval(1, exog=np.array([[value]])) for value in (0.0, 100.0))
    error = 100 * result.first_stage["a"].bse["x1"]
    assert (far.upper - far.lower)["a"].item() == pytest.approx(2 * 1.96 * error, rel=0.25)
    assert (near.upper - near.lower)["a"].item() < error
