"""One equation's summary, and its structural prediction."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import hocsem
from tests.support import SIGNS, market


def fit(data, formula="q + p ~ x + z + C(g)", **options):
    return hocsem.HOCSystem.from_formula(formula, data).fit(**options).label(signs=SIGNS)


def test_the_prediction_is_the_coefficients_times_the_regressors(frame):
    res = fit(frame, "q + p ~ x + z")
    b, new = res.params["q"], market(50, 1).drop(columns="q")
    expected = b["Intercept"] + new[["p", "x", "z"]] @ b[["p", "x", "z"]]
    assert_allclose(res.equation("q").predict(new), expected)
    new.loc[3, "p"] = np.nan
    assert res.equation("q").predict(new).isna().tolist() == [i == 3 for i in range(50)]
    with pytest.raises(ValueError, match="lack a column"):
        res.equation("q").predict(new.drop(columns="p"))


@pytest.mark.parametrize("options", [{}, {"exclude": {"q": ["z"]}}])
@pytest.mark.parametrize("controls", ["x + z + C(g)", "x + z | h", "x + z + x:z"])
def test_in_the_sample_it_leaves_the_equations_error(frame, controls, options):
    frame["h"] = np.arange(len(frame)) % 7
    res = fit(frame, f"q + p ~ {controls}", **options)
    for data in None, frame:
        assert_allclose(res.equation("q").predict(data), frame["q"] - res.shocks["q"], atol=1e-9)


def test_it_needs_no_instrument_and_takes_transformed_variables(frame):
    frame["price"] = np.exp(frame["p"])
    model = hocsem.HOCSystem.from_formula("q + np.log(price) ~ z + x + C(g)", frame)
    res = model.fit(exclude={"q": ["z"]})
    new = frame[["price", "x", "g"]]
    gain = res.equation("q").predict(new.eval("price = 2 * price")) - res.equation("q").predict()
    assert_allclose(gain, np.log(2) * res.params["q", "np.log(price)"])


def test_a_vars_equation_uses_its_lags(var_fit):
    data = var_fit.model.endog
    found = var_fit.equation("b").predict(data)
    assert found[:2].isna().all()
    assert_allclose(found[2:], (data["b"] - var_fit.shocks["b"])[2:])


def test_dask_predicts_lazily(frame):
    dd = pytest.importorskip("dask.dataframe")
    lazy = dd.from_pandas(frame, 2)
    equation, expected = fit(lazy, checks=False).equation("q"), fit(frame).equation("q").predict()
    for found in equation.predict(), equation.predict(lazy.drop(columns="q")):
        assert_allclose(found.compute(), expected)


def test_the_reduced_form_points_to_it_when_a_variable_is_changed(frame):
    res = fit(frame)
    grid = pd.DataFrame({"p": [0, 1], "x": 0, "z": 1, "g": "u"}, ["low", "high"])
    for new in frame.assign(p=frame["p"] + 1), frame[:1].assign(p=0), grid, grid.assign(q=1):
        with pytest.raises(ValueError, match=r"new data set 'p'.*equation\('q'\)\.predict"):
            res.predict(new)


@pytest.mark.filterwarnings("error")
def test_new_observations_and_new_controls_get_no_warning(frame):
    res, other = fit(frame), market(50, 1)
    for new in (
        frame,
        frame.assign(x=0),
        other,
        other[:1],
        other[["x", "z", "g"]],
        frame[["p", "x", "z", "g"]],
    ):
        assert res.predict(new).shape == (len(new), 2)


def test_the_summary_has_one_table_and_its_own_verdict(frame):
    res = fit(frame).label(names={"q": "demand"})
    text = str(res.equation("demand").summary(alpha=0.1))
    assert "Equation: demand" in text and "Equation: p" not in text and "passed" in text
    assert f"{res.conf_int(0.1).loc[('demand', 'p'), 'lower']:.4f}" in text
