import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

import hocsem
from hocsem.estimation.first_stage.leave_one_out import leave_one_out
from hocsem.estimation.first_stage.regression import partial_out
from hocsem.inputs import design, frames
from tests.support import market, same_numbers, skewed


@pytest.mark.parametrize("constant", [1.0, 7.0, None])
def test_first_stage_equals_statsmodels_ols(constant):
    rng = np.random.default_rng(0)
    exog, endog = rng.normal(3, 2, size=(4, 9000)), rng.normal(5, size=(2, 9000))
    if constant:
        exog[0] = constant
    stage, kept = partial_out(endog, exog)
    assert list(kept) == [0, 1, 2, 3]
    for i in range(2):
        ols = sm.OLS(endog[i], exog.T).fit()
        assert_allclose(stage.coef[0, i], ols.params, atol=1e-12)
        assert_allclose(stage.raw_resid()[0, i], ols.resid, atol=1e-11)
    assert_allclose(stage.controls.leverage()[0], ols.get_influence().hat_matrix_diag)
    assert stage.df_resid == ols.df_resid
    assert_allclose(stage.controls.to_basis[0] @ exog, stage.controls.basis[0], atol=1e-11)


@pytest.mark.parametrize("refit", [True, False])
@pytest.mark.parametrize("constant", [True, False])
def test_leaving_a_row_out_equals_starting_again_without_it(constant, refit):
    rng = np.random.default_rng(0)
    exog, endog = rng.normal(1, 1, size=(3, 40)), skewed(rng, 2, 40) + 1
    if constant:
        exog[0] = 1
    whole = partial_out(endog, exog)[0]
    (samples,) = (batch() for batch in leave_one_out(whole, refit, 1))

    def products(resid):
        return np.sin(resid), np.exp(resid)

    for row in (0, 17, 39):
        fresh = partial_out(np.delete(endog, row, 1), np.delete(exog, row, 1))[0]
        assert_allclose(samples.coef[row], fresh.coef[0])
        if not refit:
            fresh = partial_out(np.delete(whole.resid[0], row, 1), np.ones((1, 39)))[0]
        assert_allclose(samples.cov[row], fresh.cov[0])
        assert_allclose(samples.average(products, 4)[row], fresh.average(products, 4)[0])
        assert_allclose(
            samples[np.array([row])].cumulants((3, 4)).tensors[4],
            fresh.cumulants((3, 4)).tensors[4],
        )


@pytest.mark.parametrize("rows", [[3], [0, 1, 9], list(range(5, 25))])
def test_dropping_rows_equals_starting_again_without_them(rows):
    """Rows 0 and 1 are the only ones with the dummy, whose coefficient is then lost."""
    rng = np.random.default_rng(0)
    exog = np.array([np.ones(60), rng.normal(size=60), np.arange(60) < 2])
    endog = skewed(rng, 2, 60)
    updated = partial_out(endog, exog)[0].without(np.array(rows))
    fresh, kept = partial_out(np.delete(endog, rows, 1), np.delete(exog, rows, 1))
    assert_allclose(updated.resid, fresh.resid, atol=1e-12)
    assert_allclose(updated.controls.leverage(), fresh.controls.leverage(), atol=1e-12)
    assert_allclose(updated.coef[..., kept], fresh.coef, atol=1e-12)
    assert np.isnan(np.delete(updated.coef, kept, axis=-1)).all()
    assert_allclose(
        updated.controls.to_basis[0] @ np.delete(exog, rows, 1),
        updated.controls.basis[0],
        atol=1e-12,
    )


@pytest.mark.parametrize("weights", [None, "w"])
def test_tall_controls_are_not_copied_and_the_caller_cannot_change_them(
    weights, monkeypatch, tmp_path
):
    if not frames.copies_on_write(frame := market(3000).assign(w=1 + np.arange(3000) % 3)):
        pytest.skip("before pandas 3, the controls are always copied")
    formula, before = "q + p ~ x + z + g", frame.copy()
    copied = hocsem.HOCSystem.from_formula(formula, frame, weights=weights)
    monkeypatch.setattr(design, "TALL", 0)
    model = hocsem.HOCSystem.from_formula(formula, frame, weights=weights)
    assert np.shares_memory(model._design.columns[1], frame["x"].to_numpy())
    frame.loc[:, "x"] = 0.0
    frame.iloc[:5, 3] = 99.0
    for options in ({}, {"cov_type": "jackknife"}, {"exclude": {"q": ["z"]}}):
        same_numbers(model.fit(**options), copied.fit(**options), rtol=1e-10)
    model.save(tmp_path / "m", data=True)
    for found in (model, hocsem.load(tmp_path / "m")):
        assert found.exog["x"].equals(before["x"])
