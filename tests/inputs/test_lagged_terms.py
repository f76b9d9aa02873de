"""Lags in a panel's formula, against the dates of its rows."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from hocsem import HOCVAR, HOCSystem
from tests.support import market, var_data

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
FIRM, AGE = np.divmod(np.arange(600), 10)
PANEL = market(600).assign(firm=FIRM, ind=FIRM // 6)
TIMES = {
    "year": 2000 + 2 * AGE,
    "wave": AGE + 1,
    "date": pd.date_range("2020", periods=10, freq="QS")[AGE],
}


def previous(values, units):
    return values.groupby(units).shift(1)


def model(term, data, rest="| firm"):
    return HOCSystem.from_formula(f"q + p ~ z + {term} {rest}", data)


@pytest.mark.parametrize("time", TIMES)
@pytest.mark.parametrize(
    "term", ["x.groupby(firm).shift(1)", "x.groupby([ind, firm]).diff()", "previous(x, firm)"]
)
def test_a_grouped_lag_is_held_against_each_units_dates(term, time):
    data = PANEL.assign(**{time: TIMES[time]})
    for sound in (data, data.sort_values(time), data[AGE >= FIRM % 3]):
        model(term, sound)
    for wrong, problem in (
        (data.drop(25), "gap from .* \\(row 26\\), 1 in all"),
        (data[AGE != 4], "gap from .* 60 in all"),
        (data[::-1], "descend"),
        (data.sample(frac=1, random_state=0), "descend"),
    ):
        with pytest.raises(ValueError, match=f"Within a unit, .*{problem}"):
            model(term, wrong)


def test_the_units_and_dates_may_be_the_index():
    data = PANEL.assign(year=TIMES["year"]).set_index(["firm", "year"])
    model("x.groupby(level=0).shift(1)", data)
    with pytest.raises(ValueError, match="gap from 2008 to 2012"):
        model("x.groupby(level=0).shift(1)", data.drop((2, 2010)))


def test_a_lag_within_groups_of_several_units_is_refused():
    with pytest.raises(ValueError, match="Within a unit, the dates descend"):
        model("x.groupby(ind).shift(1)", PANEL.assign(year=TIMES["year"]))


@pytest.mark.parametrize(
    "data", [PANEL, PANEL.assign(wave=AGE), PANEL.iloc[np.argsort(AGE)].reset_index()]
)
def test_a_plain_lag_across_absorbed_units_is_refused(data):
    with pytest.raises(ValueError, match="from one unit of a panel into the next"):
        model("x.shift(1)", data)


def test_a_plain_lag_may_cross_the_seasons_of_one_series():
    data = market(600).set_axis(pd.date_range("1970", periods=600, freq="MS"))
    assert len(model("x.shift(1)", data.assign(s=data.index.quarter), "| s").endog) == 599


@pytest.mark.parametrize(
    "trend", ["np.arange(len(x))", "I(np.arange(x.size)**2 / 100)", "I(x * np.arange(len(x)))"]
)
def test_a_trend_by_position_runs_on_in_a_forecast(trend):
    data = var_data(300).assign(x=np.cos(np.arange(300)))
    data["t"] = eval(trend, {"np": np, "I": lambda v: v, "x": data["x"]})
    found, expected = (
        HOCVAR.from_formula(f"a + b + c ~ {term}", data[:-4], lags=2)
        .fit(checks=False)
        .forecast(4, exog=data[-4:])
        for term in (trend, "t")
    )
    assert_allclose(found, expected)
