"""Predictions and forecasts use what the fit learned, continue from the sample, or refuse."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import hocsem
from tests.support import market, var_data

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
DATA = market(300).assign(unit=np.arange(300) // 6)
LEARNED = [
    "I(x - x.mean())",
    "I(x > x.median())",
    "I((x - np.mean(x)) / x.std())",
    "x.clip(upper=x.quantile(0.9))",
    "g.map(x.groupby(g).mean())",
    "bs(x, knots=x.quantile([0.3, 0.6]).to_numpy())",
    "center(x)",
]
POOLED = [
    "x.rank(pct=True)",
    "C(pd.qcut(x, 4, labels=False))",
    "pd.cut(x, 3)",
    "x.groupby(g).transform('mean')",
]
ORDERED = [
    "x.shift(1)",
    "x.diff()",
    "x.rolling(4, min_periods=1).mean()",
    "x.ewm(span=5).mean()",
    "x.cumsum()",
]


def fit(term, data=DATA):
    return hocsem.HOCSystem.from_formula(f"q + p ~ {term}", data).fit(
        uncorrelated=True, checks=False
    )


@pytest.mark.parametrize("term", [*LEARNED, *POOLED, *ORDERED, "x.groupby(unit).shift(1)"])
def test_any_subset_of_the_fitted_rows_gives_their_fitted_values(term):
    rng, result = np.random.default_rng(0), fit(term)
    fitted, loaded = result.fittedvalues, pickle.loads(pickle.dumps(result))
    for rows in (
        fitted.index,
        fitted.index[DATA["x"][fitted.index] > 1],
        rng.choice(fitted.index, 9),
        [50],
    ):
        assert_allclose(loaded.predict(DATA.loc[rows]), fitted.loc[rows])


@pytest.mark.parametrize("term", [*LEARNED, *POOLED, *ORDERED])
def test_the_same_rows_under_other_labels_give_the_same_or_are_refused(term):
    result, rows = fit(term), DATA.index[(DATA["x"] > 1) & (DATA.index > 5)]
    try:
        found = result.predict(DATA.loc[rows].set_axis(rows + 1000))
    except ValueError as error:
        assert term not in LEARNED and "depends on other rows" in str(error)
    else:
        # A lag of scattered rows under new labels is another lag, and rightly so.
        assert term in ORDERED[:2] or np.allclose(found, result.fittedvalues.loc[rows])


@pytest.mark.parametrize("term", ORDERED)
def test_changed_rows_continue_from_those_before_them(term):
    changed = DATA.assign(x=DATA["x"].mask(DATA.index >= 290, 2.0))
    column = hocsem.HOCSystem.from_formula(f"q + p ~ {term}", changed).exog
    coef = np.array([stage.params for stage in fit(term).first_stage.values()])
    assert_allclose(fit(term).predict(changed[290:]), column.loc[290:] @ coef.T)


SERIES = var_data(200).assign(x=np.random.default_rng(1).normal(size=200))


def var(right, data=SERIES[:-6], **options):
    return hocsem.HOCVAR.from_formula(f"a + b + c ~ {right}", data, lags=2, **options).fit(
        checks=False
    )


@pytest.mark.parametrize("term", ORDERED)
def test_a_forecast_continues_lags_and_windows_from_the_sample(term):
    made = SERIES.assign(made=eval(term, {"x": SERIES["x"]}))
    expected = var("made", made[:-6]).forecast(6, exog=made[-6:])
    for exog in (SERIES[-6:], SERIES[::-1], SERIES[["x"]].to_numpy()[-6:]):
        pd.testing.assert_frame_equal(var(term).forecast(6, exog=exog), expected)


def test_exog_is_matched_by_dates_in_any_spelling():
    spelt = SERIES.assign(month=SERIES.index.strftime("%Ym%m")).reset_index(drop=True)
    found = var("x", spelt[:-6]).forecast(6, exog=spelt[::-1].reset_index(drop=True))
    assert_allclose(found, var("x").forecast(6, exog=SERIES[-6:]))
    assert found.index.equals(SERIES.index[-6:].to_period("M"))


def test_exog_for_other_dates_and_too_little_of_it_are_refused():
    result = var("x")
    with pytest.raises(ValueError, match="exog starts at 1960-01-01"):
        result.forecast(6, exog=SERIES[:6])
    with pytest.raises(ValueError, match="must have 6 rows"):
        result.forecast(6, exog=SERIES[-5:])
    with pytest.raises(ValueError, match="'x' is missing in step 1"):
        result.forecast(6, exog=SERIES[-6:].shift(1))


def test_a_var_predicts_nothing_across_rows_that_are_left_out():
    result = var("x", trend="c")
    found = result.predict(SERIES[:-6].drop(SERIES.index[[50, 90]])).dropna()
    assert len(found) == 194 - 2 - 3 * 2
    assert_allclose(found, result.fittedvalues.loc[found.index])
