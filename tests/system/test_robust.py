"""Robust sets and intervals after exclude= and recursive=."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import stats

import hocsem
from tests.support import DELTA, skewed

pytestmark = pytest.mark.filterwarnings("ignore::hocsem.WeakIdentificationWarning")


def sample(strength, n=1000, seed=2, skew=False):
    rng = np.random.default_rng(seed)
    z, c, e, v = rng.normal(size=(4, n))
    x = strength * z + c + 0.9 * e + (skewed(rng, n) if skew else 0.44 * v)
    return pd.DataFrame({"y": 1 + 0.5 * x + c + e, "x": x + 3, "z": z, "c": c})


def fit(data, **options):
    return hocsem.HOCSystem.from_formula("y + x ~ c + z", data).fit(**options)


def anderson_rubin(data, slope):
    """Their p-value, by a regression with robust errors."""
    found = smf.ols("e ~ c + z", data.assign(e=data["y"] - slope * data["x"])).fit(cov_type="HC0")
    return found.pvalues["z"]


@pytest.mark.parametrize("order", [None, ["x", "y"]])
@pytest.mark.parametrize("strength", [0.12, 0.5])
def test_with_one_instrument_it_is_anderson_and_rubins(strength, order):
    data = sample(strength)
    found = fit(data, exclude={"y": ["z"]}, recursive=order, **DELTA).robust_conf_set("y", "x")
    assert len(found) == 1
    assert_allclose([anderson_rubin(data, end) for end in found[0]], 0.05, atol=0.001)


def test_an_irrelevant_instrument_gives_an_unbounded_set_in_the_summary(no_unasked_draws):
    result = fit(sample(0.0), exclude={"y": ["z"]}, recursive=["x", "y"])
    assert not result.robust_conf_set("y", "x").bounded
    assert "Robust 95% confidence sets" in str(result.summary())


def test_a_recursive_set_inverts_the_test_of_one_cumulant():
    data = sample(0.0, skew=True)
    (ends,) = fit(data, recursive=["x", "y"], **DELTA).robust_conf_set("y", "x")
    controls = np.c_[np.ones(1000), data[["c", "z"]]]

    def explained(values):
        return controls @ np.linalg.lstsq(controls, values, None)[0]

    v = data["x"] - explained(data["x"])
    for end in ends:
        e = data["y"] - explained(data["y"]) - end * v
        terms = e * (v**2 - explained(v**2)) - 2 * v * explained(e * v)
        assert terms.sum() ** 2 / (terms**2).sum() == pytest.approx(stats.chi2.isf(0.05, 1), 1e-4)


def test_an_equation_with_feedback_borrows_the_others_instrument():
    rng = np.random.default_rng(0)
    z = rng.normal(size=3000)
    errors = skewed(rng, 3000, 2) + np.outer(z, [0, 1])
    y, x = np.linalg.solve([[1, 0.8], [-0.5, 1]], errors.T)
    result = fit(pd.DataFrame({"y": y, "x": x, "z": z, "c": z**2}), exclude={"y": ["z"]}, **DELTA)
    ((low, high),) = result.robust_conf_set("x", "y")
    assert 0.3 < low < 0.5 < high < 0.7
    with pytest.raises(ValueError, match="one endogenous regressor"):
        result.robust_conf_set("x", "x")


def test_doubtful_strength_prints_the_robust_interval_and_passes(tmp_path):
    data, options = sample(0.12), {"exclude": {"y": ["z"]}, "recursive": ["x", "y"]}
    result, usual = fit(data, cov_kwds={"reps": 99}, **options), fit(data, **options, **DELTA)
    assert result.verdicts.loc["y", "status"] == "passed"
    assert usual.verdicts.loc["y", "status"] == "inconclusive"
    for alpha in (0.05, 0.1):
        (ends,) = result.robust_conf_set("y", "x", alpha)
        assert_allclose(result.conf_int(alpha).loc["y", "x"], ends)
        assert result.t_test({("y", "x"): ends[0]}).pvalue == pytest.approx(alpha, abs=1e-5)
    assert result.pvalues["y", "x"] == pytest.approx(anderson_rubin(data, 0), rel=0.05)
    # The intercept moves against the slope, so its long side is the other one.
    reach = result.conf_int().sub(result.params, axis=0).loc["y"].abs()
    assert reach.loc["x", "lower"] > 1.5 * reach.loc["x", "upper"]
    assert reach.loc["Intercept", "upper"] > 1.5 * reach.loc["Intercept", "lower"]
    result.save(tmp_path / "saved")
    assert str(hocsem.load(tmp_path / "saved").summary()) == str(result.summary())
    assert "Anderson and Rubin" in " ".join(str(result.summary()).split())
