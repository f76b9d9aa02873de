"""Published series that cannot be shipped. These tests skip where there is no copy."""

import runpy
import sys
import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import hocsem
from hocsem.checks.overidentification import wald_pivot
from hocsem.estimation.estimators.fit import try_fit
from hocsem.estimation.estimators.refined import Refined
from hocsem.estimation.variance.dependence import Dependence
from tests.support import ROOT, allow_weak, shared_data

SERIES = {
    "uncertainty": ("uncertainty.csv", ["uf", "epu", "ip"], 6),
    "macro uncertainty": ("uncertainty.csv", ["uf", "um", "log_ip"], 6),
    "oil": ("kilian2009_oil.csv", ["d_production", "real_activity", "real_oil_price"], 24),
    "usa": ("svars_usa.csv", ["x", "pi", "i"], 6),
}


def model(name):
    file, columns, lags = SERIES[name]
    return hocsem.HOCVAR(shared_data(file)[columns], lags=lags)


@pytest.mark.filterwarnings("ignore::hocsem.SpecificationWarning")
def test_the_papers_form_gives_the_reference_pvalues_and_depends_on_units():
    raw = model("uncertainty").fit().test_overid_pairs(method="paper")["pvalue"]
    assert_allclose(raw[:2], [0.627, 0.036], atol=5e-4)
    assert raw["epu", "ip"] < 0.001
    data = shared_data("uncertainty.csv")[["uf", "epu", "ip"]]
    scaled = hocsem.HOCVAR(data / data.std(), lags=6).fit().test_overid_pairs(method="paper")
    assert scaled["pvalue"]["uf", "epu"] == pytest.approx(0.017, abs=5e-4)
    assert (scaled["pvalue"][1:] < 0.001).all()


def test_the_unit_free_form_gives_the_reference_pvalues_with_the_first_stage_ignored():
    sample = model("uncertainty")._design.stage.without_controls()
    fits = (try_fit(sample.select(pair), Refined((3,), 2)) for pair in ([0, 1], [0, 2], [1, 2]))
    pvalues = [2 * stats.norm.sf(abs(wald_pivot(fit, Dependence())[0])) for fit in fits]
    assert_allclose(pvalues, [0.018, 0.083, 0.001], atol=5e-4)


@allow_weak
@pytest.mark.parametrize("uncorrelated", [True, False])
@pytest.mark.parametrize("method", ["refined", "eigen"])
@pytest.mark.parametrize("name", SERIES)
@pytest.mark.filterwarnings("ignore::hocsem.SpecificationWarning")
def test_every_method_ends_in_a_result_or_a_diagnosis(name, method, uncorrelated, pyplot):
    try:
        result = model(name).fit(method=method, uncorrelated=uncorrelated, cov_kwds={"reps": 99})
    except hocsem.IdentificationError as error:
        assert not uncorrelated
        assert "See help(hocsem.WeakIdentificationWarning)" in str(error)
        return
    bands = result.irf(12).bootstrap(39, alpha=0.2)
    has_band = np.isfinite([bands.lower, bands.upper]).all(axis=(0, 1, 2))
    assert has_band.tolist() == result.verdicts["identified"].tolist()
    assert np.isfinite(result.irf(12).bootstrap(39, alpha=0.2, calibrate=False).lower).all()
    assert np.isfinite(result.forecast(3)).all(axis=None)
    assert np.isfinite(result.counterfactual(bands.shocks[0])).all(axis=None)
    if method == "eigen":
        return
    assert ("WARNING: Weak" in str(result.summary(lags=True))) == result.weakly_identified
    assert result.test_overid_pairs(reps=39)["pvalue"].between(0, 1).all()
    plots = [
        bands.plot,
        result.historical_decomposition().plot,
        result.plot_shocks,
        result.plot_diagnostics,
    ]
    plots += [result.fevd(12).plot] if uncorrelated else []
    assert all(plot().axes for plot in plots)


@pytest.mark.parametrize("name", ["oil", "usa"])
@pytest.mark.filterwarnings("ignore::hocsem.SpecificationWarning")
def test_weakly_identified_series_say_so(name):
    with pytest.warns(hocsem.WeakIdentificationWarning):
        model(name).fit()


@pytest.mark.parametrize("name", ["oil", "macro uncertainty"])
def test_series_without_a_real_solution_are_refused(name):
    with pytest.raises(hocsem.IdentificationError, match="uncorrelated=True"):
        model(name).fit(uncorrelated=False)


def test_trading_days_are_not_gaps():
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert (
            len(hocsem.HOCVAR(shared_data("fulton_fish.csv")[["lquan", "lprice"]], lags=1).endog)
            == 110
        )


@pytest.mark.filterwarnings("ignore::hocsem.SpecificationWarning")
def test_the_replication_script_prints_the_three_forms(monkeypatch, capsys):
    shared_data("uncertainty.csv")
    script, data = (
        ROOT / "docs/replicate_uncertainty.py",
        ROOT.parent / "shared/data/uncertainty.csv",
    )
    monkeypatch.setattr(sys, "argv", [str(script), str(data)])
    runpy.run_path(str(script), run_name="__main__")
    assert "0.627" in capsys.readouterr().out
