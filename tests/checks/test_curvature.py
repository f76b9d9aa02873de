"""A control's curvature must not pass for skewness."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import hocsem
from hocsem.checks import curvature
from hocsem.checks.checks import checks_of
from tests.support import DELTA, IMPACT, skewed

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
ORDER = {"recursive": ["x", "y"], **DELTA}


def sample(curve=lambda w, z: 0.5 * w**2, own=1.0, n=3000, seed=0):
    """The slope is 1. `own` is the size of x's own skewed error."""
    rng = np.random.default_rng(seed)
    w, z, u, v = rng.normal(size=(4, n))
    x = w + curve(w, z) + u + own * skewed(rng, n)
    columns = {"y": x + curve(w, z) + 2 * v, "x": x, "w": w, "z": z}
    return pd.DataFrame(columns).assign(g=np.arange(n) // 10, weight=rng.uniform(1, 2, n))


def fit(data, controls="w + z", weights=None, **options):
    model = hocsem.HOCSystem.from_formula(f"y + x ~ {controls}", data, weights=weights)
    return model.fit(**ORDER | options)


def finding(result):
    return result.checks.loc["curvature", ["status", "message"]]


@pytest.mark.parametrize(
    ("curve", "named", "remedy"),
    [
        (lambda w, z: 0.5 * w**2, "The control 'w' has a curved effect", "I(w**2)"),
        (lambda w, z: 1.5 * np.abs(z), "The control 'z' has a curved effect", "bs(z, df=6)"),
        (lambda w, z: w * z + 0.6 * w**2, "'w' and 'z' interact", "w:z + I(w**2)"),
    ],
)
def test_a_curve_is_named_and_the_advised_term_mends_the_fit(curve, named, remedy):
    data = sample(curve)
    result = fit(data)
    assert abs(result.params["y", "x"] - 1) > 2 * result.bse["y", "x"]
    status, message = finding(result)
    assert status == "inconclusive" and named in message and remedy.split(" + ")[0] in message
    mended = fit(data, f"w + z + {remedy}")
    assert finding(mended)["status"] == "passed"
    assert abs(mended.params["y", "x"] - 1) < 2 * mended.bse["y", "x"]


@pytest.mark.parametrize(
    "options", [{"controls": "w + z | g"}, {"weights": "weight"}, {"exclude": {"y": ["z"]}}]
)
def test_it_is_found_with_effects_weights_and_instruments(options):
    status, message = finding(fit(sample(), **options))
    assert status == "inconclusive" and "'w'" in message


def test_a_straight_control_and_an_instruments_curve_are_not_doubted():
    straight = sample(lambda w, z: 0 * w, own=1.5)
    assert finding(fit(straight))["status"] == "passed"
    bent = straight.eval("x = x + z**2").eval("y = y + z**2")  # y moves only through x
    assert fit(bent, exclude={"y": ["z"]}).verdicts.loc["y", "status"] == "passed"


def test_the_flexible_row_of_a_sensitivity_table_is_the_fit_with_those_terms():
    data = sample(lambda w, z: 0 * w, own=1.5, n=1000)
    rows = fit(data).sensitivity("y", "x").tidy().set_index("variant")
    by_hand = fit(data, "w + z + I(w**2) + I(z**2) + w:z")  # the fitted values' squares add w:z
    expected = by_hand.params["y", "x"], by_hand.bse["y", "x"]
    assert_allclose(rows.loc["flexible controls", ["estimate", "std_error"]].tolist(), expected)
    assert "flexible controls" not in set(fit(data).sensitivity("y", "w").tidy()["variant"])


def test_a_dask_frame_and_a_sample_of_the_rows_find_the_same(monkeypatch):
    dd = pytest.importorskip("dask.dataframe")
    monkeypatch.setattr(curvature, "SAMPLED", 1500)
    data = sample(n=6000)
    pandas, dask = (fit(own, weights="weight") for own in (data, dd.from_pandas(data, 3)))
    assert finding(dask).tolist() == finding(pandas).tolist()
    assert "the estimates move by" in finding(dask)["message"]


def test_a_sample_of_a_panel_keeps_its_units_whole():
    design = checks_of(fit(sample(), "w | g", checks=False)).fitted.design
    assert set(np.bincount(design.sample(1500).codes[0])) == {10}


def test_a_vars_exogenous_term_and_a_factor_models_control_are_checked_too():
    rng = np.random.default_rng(0)
    w = rng.normal(size=1000)
    data = rng.normal(size=(1000, 3)) @ IMPACT.T + np.outer(w**2, [1, 0.5, -0.5])
    control = pd.Series(w, name="w")
    var = hocsem.HOCVAR(data, control, lags=1).fit(**DELTA)
    factor = hocsem.HOCFactor(data, control).fit(n_factors=1, **DELTA)
    for result in (var, factor):
        assert result.verdicts["identified"].any()
        assert "passed" not in set(result.verdicts["status"])
        assert "The control 'w'" in finding(result)["message"]
