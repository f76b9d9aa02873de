import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import hocsem
from tests.support import allow_weak, factor_data, market, var_data

pytestmark = allow_weak
FORMULA = "q + p ~ x + z"


def complaint(fit):
    with pytest.warns(hocsem.SpecificationWarning) as caught:
        result = fit()
    message = result.checks.loc["influence", "message"]
    assert not result.checks["passed"]["influence"]
    assert message in [str(warning.message) for warning in caught]
    return message


@pytest.mark.parametrize("options", [{}, {"method": "eigen"}, {"cov_type": "HAC"}])
def test_a_gross_outlier_is_named_by_its_label(options):
    data = market(2000).set_axis([f"id{i}" for i in range(2000)])
    data.loc["id5", "p"], data.loc["id2", "x"] = -990, np.nan
    model = hocsem.HOCSystem.from_formula(FORMULA, data)
    assert "without row id5, the" in complaint(lambda: model.fit(**options))


def test_outliers_that_mask_each_other_are_found_together():
    data = market(2000)
    data.loc[[7, 8, 9, 10, 11], ["q", "p"]] += [40, 40]
    model = hocsem.HOCSystem.from_formula(FORMULA, data)
    assert "without rows 7, 8, 9, 10, 11, the" in complaint(model.fit)


def test_a_var_names_the_dates():
    data = var_data(400)
    data.iloc[300] += [-30, 25, 10]
    assert "1985-01-01" in complaint(hocsem.HOCVAR(data, lags=2).fit)


def test_clusters_are_dropped_whole():
    data = market(3000).assign(firm=np.arange(3000) // 20)
    data.loc[data["firm"] == 4, ["q", "p"]] += [25, 25]
    model = hocsem.HOCSystem.from_formula(FORMULA, data)
    message = complaint(lambda: model.fit(cov_type="cluster", cov_kwds={"groups": "firm"}))
    assert int(re.search(r"without the cluster of row (\d+),", message)[1]) // 20 == 4


def test_a_factor_made_of_one_row_is_found():
    data = factor_data(2000)
    data.iloc[3] += [0, 0, 60, 0, -60]
    assert "without row 3," in complaint(lambda: hocsem.HOCFactor(data).fit(n_factors=2))


def test_the_shift_reported_is_that_of_a_real_refit():
    data = market(600)
    data.loc[5, ["q", "p"]] += [16, 16]
    full, rest = (hocsem.HOCSystem.from_formula(FORMULA, d) for d in (data, data.drop(5)))
    message, full, rest = complaint(full.fit), full.fit(checks=False), rest.fit(checks=False)
    slopes = [("q", "p"), ("p", "q")]
    expected = ((full.params - rest.params) / full.bse)[slopes].abs().max()
    assert float(re.search(r"by ([\d.]+) standard", message)[1]) == pytest.approx(expected, rel=0.5)


def test_influence_is_the_effect_of_dropping_a_row(frame):
    result = hocsem.HOCSystem.from_formula(FORMULA, frame.set_axis(frame.index + 100)).fit()
    influence = result.influence()
    pd.testing.assert_index_equal(influence.columns, result.params.index)
    assert_allclose(np.sqrt((influence**2).sum()), result.bse)
    for row in (0, 50):
        without = hocsem.HOCSystem.from_formula(FORMULA, frame.drop(row)).fit().params
        assert_allclose(influence.loc[row + 100], result.params - without, rtol=0.05, atol=2e-5)


def test_influence_falls_back_on_the_impacts_where_they_are_all_there_is(var_fit):
    result = var_fit.model.fit(n_shocks=1, uncorrelated=False, checks=False, cov_type="delta")
    assert_allclose(np.sqrt((result.influence() ** 2).sum()), result.impact_bse.stack())


def test_the_plot_draws_and_labels_an_outlier_that_thinning_would_skip(pyplot):
    data = market(12_000)
    data.loc[1001, "p"] = -990
    result = hocsem.HOCSystem.from_formula(FORMULA, data).fit(checks=False)
    panel = result.plot_diagnostics().axes[2]
    assert panel.collections[0].get_offsets()[:, 1].min() == result.resid["p"].min()
    assert panel.texts[0].get_text() == "1001"
    line = next(line for line in panel.lines if line.get_label() == "OLS, y on x")
    slope = np.polyfit(result.resid["q"], result.resid["p"], 1)[0]
    assert_allclose(np.diff(line.get_ydata()) / np.diff(line.get_xdata()), slope)
