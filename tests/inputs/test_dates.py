"""Time is never spliced."""

import numpy as np
import pandas as pd
import pytest

import hocsem
from tests.support import same_numbers, var_data

DATA = var_data(300)
CALENDARS = {
    "monthly": (DATA.index, "1968-05-01"),
    "quarter ends": (
        pd.date_range("1940-01-01", periods=300, freq=pd.offsets.QuarterEnd()),
        "1965-03-31",
    ),
    "periods": (pd.period_range("1940Q1", periods=300, freq="Q"), "1965Q1"),
    "text": (DATA.index.strftime("%Y-%m-%d"), "1968-05-01"),
    "weekly": (pd.date_range("2000-01-02", periods=300, freq="W"), "2001-12-02"),
    "daily": (pd.date_range("2000-01-01", periods=300), "2000-04-10"),
    "hourly": (pd.date_range("2000-01-01", periods=300, freq="60min"), "2000-01-05 04:00"),
    "years": (pd.Index(np.arange(1700, 2000)), "1800"),
}


@pytest.mark.parametrize("calendar", CALENDARS)
def test_a_gap_a_duplicate_or_a_reversal_names_the_date(calendar):
    index, date = CALENDARS[calendar]
    data = DATA.set_axis(index)
    with pytest.warns(UserWarning, match=f"gap.*{date}"):
        result = hocsem.HOCVAR(data.iloc[np.arange(300) != 100], lags=1).fit()
    assert "gap" in str(result.summary())
    with pytest.raises(ValueError, match=f"{date}.* is duplicated"):
        hocsem.HOCVAR(data.iloc[[*range(101), *range(100, 300)]], lags=1)
    with pytest.raises(ValueError, match="descend"):
        hocsem.HOCVAR(data[::-1], lags=1)


def test_an_interior_missing_value_is_an_error_and_the_ends_are_trimmed():
    data = DATA.copy()
    data.iloc[[0, 1, 299], 0] = np.nan
    result = hocsem.HOCVAR(data, lags=2).fit()
    same_numbers(result, hocsem.HOCVAR(DATA[2:-1], lags=2).fit())
    assert "2 leading and 1 trailing" in str(result.summary())
    data.iloc[100, 1] = np.nan
    with pytest.raises(ValueError, match="'b' is missing at 1968-05-01"):
        hocsem.HOCVAR(data, lags=2)


@pytest.mark.parametrize("index", [None, pd.bdate_range("2000-01-03", periods=300)])
def test_a_subset_cannot_skip_rows(index):
    data = DATA.reset_index(drop=True) if index is None else DATA.set_axis(index)
    with pytest.raises(ValueError, match="splice"):
        hocsem.HOCVAR.from_formula("a + b ~ 1", data, lags=1, subset=np.arange(300) != 9)


def test_prediction_does_not_splice_either(var_fit):
    with pytest.raises(ValueError, match="descend"):
        var_fit.predict(DATA[::-1])
    with pytest.warns(UserWarning, match="1968-05-01 is absent"):
        var_fit.predict(DATA.drop(DATA.index[100]))
    with pytest.raises(ValueError, match="indexed like"):
        hocsem.HOCVAR(DATA.to_numpy(), lags=1, trend="ct").fit().predict(DATA.to_numpy()[-9:])


@pytest.mark.parametrize("label", ["Total", None])
def test_a_row_without_a_date_is_an_error(label):
    data = DATA.set_axis(pd.Index([*DATA.index.strftime("%Y-%m-%d")[:-1], label], name="date"))
    for frame in (data, data.reset_index()):
        with pytest.raises(ValueError, match="has no date"):
            hocsem.HOCVAR.from_formula("a + b + c ~ 1", frame, lags=1)


def test_a_descending_numeric_index_warns():
    with pytest.warns(UserWarning, match="descends from 2034.75"):
        hocsem.HOCVAR(DATA.set_axis(1960 + np.arange(300) / 4)[::-1], lags=1)


def test_a_date_column_is_checked_when_the_index_has_no_dates():
    data = DATA.rename_axis("date").reset_index()
    with pytest.raises(ValueError, match="descend"):
        hocsem.HOCVAR.from_formula("a + b + c ~ 1", data[::-1].reset_index(drop=True), lags=1)


@pytest.mark.filterwarnings("error")
def test_trading_days_and_an_index_without_a_frequency_are_fine():
    trading = pd.bdate_range("2000-01-03", periods=310).delete(np.arange(10) * 30 + 4)
    assert list(hocsem.HOCVAR(DATA.set_axis(trading), lags=1).fit().forecast(2).index) == [1, 2]
    result = hocsem.HOCVAR(DATA.set_axis(pd.DatetimeIndex(list(DATA.index))), lags=1).fit()
    assert result.forecast(2).index[1] == pd.Timestamp("1985-02-01")
    assert result.shocks.index.equals(DATA.index[1:])
