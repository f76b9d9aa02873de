"""Time is never spliced."""

import warnings

import numpy as np
import pandas as pd
import pytest

import hocsem
from tests.support import same_numbers, shared_data, var_data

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
    with pytest.raises(ValueError, match=f"gap between .* and {date}"):
        hocsem.HOCVAR(data.iloc[np.arange(300) != 99], lags=1)
    with pytest.raises(ValueError, match=f"{date}.* is duplicated"):
        hocsem.HOCVAR(data.iloc[[*range(101), *range(100, 300)]], lags=1)
    with pytest.raises(ValueError, match="descend"):
        hocsem.HOCVAR(data[::-1], lags=1)


def test_an_interior_missing_value_is_an_error_and_the_ends_are_trimmed():
    data = DATA.copy()
    data.iloc[[0, 1, 299], 0] = np.nan
    result = hocsem.HOCVAR(data, lags=2).fit(cov_type="delta")
    same_numbers(result, hocsem.HOCVAR(DATA[2:-1], lags=2).fit(cov_type="delta"))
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
    holed = DATA.drop(DATA.index[100])
    for new in (holed, holed.shift(3000, "MS")):  # the second is too far ahead to be placed
        assert np.flatnonzero(var_fit.predict(new)["a"].isna()).tolist() == [0, 1, 100, 101]
    with pytest.raises(ValueError, match="indexed like"):
        hocsem.HOCVAR(DATA.to_numpy(), lags=1, trend="ct").fit(cov_type="delta").predict(
            DATA.to_numpy()[-9:]
        )


@pytest.mark.parametrize("label", ["Total", None])
def test_a_row_without_a_date_is_an_error(label):
    data = DATA.set_axis(pd.Index([*DATA.index.strftime("%Y-%m-%d")[:-1], label], name="date"))
    for frame in (data, data.reset_index()):
        with pytest.raises(ValueError, match="has no date"):
            hocsem.HOCVAR.from_formula("a + b + c ~ 1", frame, lags=1)


def test_a_descending_numeric_index_is_refused():
    with pytest.raises(ValueError, match="74.5 comes after 74.75"):
        hocsem.HOCVAR(DATA.set_axis(np.arange(300) / 4)[::-1], lags=1)


def test_a_date_column_is_checked_when_the_index_has_no_dates():
    data = DATA.rename_axis("date").reset_index()
    with pytest.raises(ValueError, match="descend"):
        hocsem.HOCVAR.from_formula("a + b + c ~ 1", data[::-1].reset_index(drop=True), lags=1)


@pytest.mark.filterwarnings("error")
def test_trading_days_and_an_index_without_a_frequency_are_fine():
    trading = pd.bdate_range("2000-01-03", periods=310).delete(np.arange(10) * 30 + 4)
    assert list(
        hocsem.HOCVAR(DATA.set_axis(trading), lags=1).fit(cov_type="delta").forecast(2).index
    ) == [1, 2]
    result = hocsem.HOCVAR(DATA.set_axis(pd.DatetimeIndex(list(DATA.index))), lags=1).fit(
        cov_type="delta"
    )
    assert result.forecast(2).index[1] == pd.Timestamp("1985-02-01")
    assert result.shocks.index.equals(DATA.index[1:])


MONTHS = pd.date_range("1955-01-01", periods=300, freq="MS")
QUARTERS = pd.period_range("1940Q1", periods=300, freq="Q")
DAYS = pd.date_range("1999-11-20", periods=300)
YEARS = np.arange(1700, 2000)
SPELLINGS = {
    **{
        form: (MONTHS.strftime(form), MONTHS)
        for form in (
            *("%YM%m", "%Y-M%m", "%Y:%m", "%Y%b", "%b %Y", "%B %Y", "%Y.%m.%d", "%Y%m"),
            *("%m/%d/%Y", "%d.%m.%Y", "%d/%m/%Y", "%Y-%m", "%m/%Y", "%d%b%Y", "%Y.%m"),
        )
    },
    **{
        form: (QUARTERS.strftime(form), QUARTERS.to_timestamp())
        for form in ("%Yq%q", "%Y-Q%q", "%Y Q%q", "%Y:%q", "Q%q %Y", "%qQ%Y", "%Y.%q", "%Y-%q")
    },
    **{
        f"daily {form}": (DAYS.strftime(form), DAYS)
        for form in ("%m/%d/%Y", "%d/%m/%Y", "%Y%m%d", "%b %d, %Y", "%YM%mD%d")
    },
    "1979m7": ([f"{d.year}m{d.month}" for d in MONTHS], MONTHS),
    "1/1/1959": ([f"{d.month}/1/{d.year}" for d in MONTHS], MONTHS),
    "199001": (MONTHS.year * 100 + MONTHS.month, MONTHS),
    "19900101": (MONTHS.strftime("%Y%m%d").astype(int), MONTHS),
    "1990.083": (np.round(1955 + np.arange(300) / 12, 3), MONTHS),
    "1990.01": (MONTHS.year + MONTHS.month / 100, MONTHS),
    "19901": (QUARTERS.year * 10 + QUARTERS.quarter, QUARTERS.to_timestamp()),
    "1990.25": (1940 + np.arange(300) / 4, QUARTERS.to_timestamp()),
    "1990 [YR1990]": ([f"{y} [YR{y}]" for y in YEARS], YEARS),
    "text years": (YEARS.astype(str), YEARS),
    "1990h1": ([f"{1800 + i // 2}h{i % 2 + 1}" for i in range(300)], None),
    "1990w1": ([f"{1990 + i // 52}w{i % 52 + 1}" for i in range(300)], None),
    "1990-W01": (pd.date_range("1990-01-01", periods=300, freq="7D").strftime("%G-W%V"), None),
}


def check_faults(frame, **options):
    def build(rows):
        return hocsem.HOCVAR.from_formula("a + b + c ~ 1", rows, lags=1, **options)

    def renumbered(rows):
        return (
            frame.iloc[rows].reset_index(drop=True)
            if frame.index.equals(pd.RangeIndex(300))
            else frame.iloc[rows]
        )

    with warnings.catch_warnings():
        warnings.simplefilter("error")
        model = build(frame)
    cut = np.random.default_rng(len(frame.columns)).integers(20, 280)
    with pytest.raises(ValueError, match="gap between"):
        build(renumbered(np.delete(np.arange(300), [cut, cut + 1])))
    with pytest.raises(ValueError, match="descend"):
        build(renumbered(np.arange(300)[::-1]))
    for rows in (np.sort(np.append(np.arange(300), cut)), np.tile(np.arange(300), 2)):
        with pytest.raises(ValueError, match="is duplicated"):
            build(renumbered(rows))
    return model


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_every_spelling_ends_as_a_datetime_index_does(spelling):
    labels, truth = SPELLINGS[spelling]
    check_faults(DATA.reset_index(drop=True).assign(when=np.asarray(labels)))
    dates = check_faults(DATA.set_axis(pd.Index(labels)))._design.dates
    if truth is not None:
        read = dates.to_timestamp() if isinstance(dates, pd.PeriodIndex) else dates
        assert read.tolist() == truth.tolist()


@pytest.mark.parametrize(
    ("columns", "time"),
    [
        ({"year": QUARTERS.year, "quarter": QUARTERS.quarter}, None),
        ({"Year": MONTHS.year, "Month": MONTHS.strftime("%b")}, None),
        ({"year": DAYS.year, "month": DAYS.month, "day": DAYS.day}, None),
        ({"date": MONTHS, "month": MONTHS.to_period("M"), "tags": [[1]] * 300}, None),
        ({"u": QUARTERS.year, "v": QUARTERS.quarter}, ["u", "v"]),
        ({"t": np.arange(300) - 40}, "t"),
    ],
)
def test_dates_in_several_columns_or_named_by_time(columns, time):
    frame = DATA.reset_index(drop=True).assign(**columns)
    check_faults(frame, time=time)
    if len(columns) == 2:
        check_faults(frame.set_index(list(columns)), time=time)


def test_time_takes_its_column_out_of_the_variables_and_dates_the_outputs():
    frame = DATA.reset_index(drop=True).assign(t=QUARTERS.strftime("%Yq%q"))
    frame.loc[200, list("abc")] += [-30, 25, 10]
    result = hocsem.HOCVAR(frame, lags=1, time="t").fit(checks=False, cov_type="delta")
    assert result.model.endog_names == list("abc")
    assert result.forecast(1).index[0] == QUARTERS[-1] + 1
    assert "without row 1990Q1," in result.checks.loc["influence", "message"]
    for time, message in (
        ("tt", "Did you mean 't'"),
        (["a", "b"], "Cannot read 'a', 'b' as dates"),
    ):
        with pytest.raises(ValueError, match=message):
            hocsem.HOCVAR.from_formula("a + b ~ 1", frame, lags=1, time=time)


@pytest.mark.parametrize("dates", [YEARS[:60], MONTHS[:60]])
@pytest.mark.parametrize("units", [list("vwxyz"), range(5)])
def test_a_stacked_panel_is_never_one_series(dates, units):
    panel = DATA.reset_index(drop=True).assign(country=np.repeat(units, 60), t=np.tile(dates, 5))
    for frame in (
        panel,
        panel.sort_values("t", ignore_index=True),
        panel.set_index(["country", "t"]),
    ):
        with pytest.raises(ValueError, match="a panel, stacked by 'country'"):
            hocsem.HOCVAR.from_formula("a + b ~ 1", frame, lags=1)
    one = hocsem.HOCVAR.from_formula(
        "a + b ~ 1", panel, lags=1, subset=panel["country"] == units[1]
    )
    assert len(one.endog) == 59


@pytest.mark.filterwarnings("error")
def test_numbers_that_only_look_like_dates_are_left_alone_and_the_summary_says_so():
    rng = np.random.default_rng(0)
    frame = DATA.reset_index(drop=True).assign(
        sales=rng.integers(1800, 2100, 300),
        price=rng.integers(7600, 8000, 300) / 4,
        vintage="2020-01-01",
    )
    result = hocsem.HOCVAR.from_formula("a + b + c ~ 1", frame, lags=1).fit(
        cov_type="HAC", checks=False
    )
    assert "order could not be checked" in result.summary().extra_txt


def test_row_numbers_out_of_order_are_refused():
    with pytest.raises(ValueError, match="descend.*in the index.*reset_index"):
        hocsem.HOCVAR(DATA.reset_index(drop=True).sample(frac=1, random_state=0), lags=1)


def test_forecasts_step_as_the_data_do():
    by_month = DATA.set_axis(QUARTERS.asfreq("M"))
    assert (
        hocsem.HOCVAR(by_month, lags=1).fit(cov_type="delta").forecast(2).index[1]
        == by_month.index[-1] + 6
    )
    mid_month = DATA.set_axis(pd.DatetimeIndex(list(MONTHS + pd.Timedelta(days=14))))
    assert hocsem.HOCVAR(mid_month, lags=1).fit(cov_type="delta").forecast(1).index[
        0
    ] == pd.Timestamp("1980-01-15")


@pytest.mark.parametrize(
    "options", [("HAC", {}), ("auto", {"maxlags": 2}), ("bootstrap", {"block_size": 4})]
)
@pytest.mark.filterwarnings("ignore::hocsem.WeakIdentificationWarning")
def test_hac_and_blocks_need_only_that_neighbours_are_neighbours_in_time(options):
    def fit(data):
        model = hocsem.HOCSystem(data[["a", "b"]])
        return model.fit(cov_type=options[0], cov_kwds=options[1], uncorrelated=True, checks=False)

    panel = pd.concat({"u": DATA, "v": DATA}, names=["firm"])
    short = DATA.set_axis(pd.MultiIndex.from_product([range(100), MONTHS[:3]]))
    shuffled = [data.sample(frac=1, random_state=0) for data in (DATA, short)]
    for data in (*shuffled, panel.sort_index(level=1)):
        with pytest.raises(ValueError, match="follows the order of the rows"):
            fit(data)
    for data in (DATA[::-1], DATA.drop(DATA.index[7]), panel, short):
        assert fit(data).nobs == len(data)


def test_a_published_file_with_statas_dates_is_read_as_it_is():
    data = shared_data("gertler_karadi.csv", index_col=None, parse_dates=False)
    formula = "logcpi + logip + gs1 + ebp ~ 1"
    assert str(hocsem.HOCVAR.from_formula(formula, data, lags=12)._design.dates[0]) == "1979-07"
    with pytest.raises(ValueError, match="descend"):
        hocsem.HOCVAR.from_formula(formula, data[::-1].reset_index(drop=True), lags=12)


@pytest.mark.parametrize("form", ["%b-%y", "%m/%d/%y"])
def test_years_of_two_digits_are_refused_and_the_advice_works(form):
    data = DATA.reset_index(drop=True).assign(date=MONTHS.shift(240).strftime(form))
    with pytest.raises(ValueError, match=r"century.*pd.to_datetime\(data\['date'\], format="):
        hocsem.HOCVAR.from_formula("a + b ~ 1", data, lags=1)
    data["date"] = pd.to_datetime(data["date"], format=form)
    result = hocsem.HOCVAR.from_formula("a + b ~ 1", data, lags=1).fit(checks=False)
    assert result.forecast(1).index[0] == pd.Timestamp("2000-01-01")


def test_rows_that_are_consecutive_whatever_their_dates_can_be_numbered():
    data = DATA.drop(DATA.index[100])
    with pytest.raises(ValueError, match="pass time='t'"):
        hocsem.HOCVAR(data, lags=1)
    assert len(hocsem.HOCVAR(data.assign(t=range(len(data))), lags=1, time="t").endog) == 298


def test_without_lags_or_a_trend_any_rows_may_be_left_out():
    holed = DATA.assign(b=DATA["b"].mask(np.arange(300) % 50 == 7))
    for data, subset in ((holed, None), (DATA, holed["b"].notna()), (holed.dropna(), None)):
        result = hocsem.HOCVAR.from_formula("a + b + c ~ 1", data, lags=0, subset=subset)
        assert result.endog.equals(holed.dropna())
        for options in ({"lags": 0, "trend": "ct"}, {"lags": "bic"}):
            with pytest.raises(ValueError, match="splice|gap"):
                hocsem.HOCVAR.from_formula("a + b + c ~ 1", data, subset=subset, **options)


@pytest.mark.parametrize("index", [MONTHS, MONTHS + pd.offsets.MonthEnd(), QUARTERS])
def test_a_calendar_with_many_gaps_is_not_taken_for_irregular_dates(index):
    with pytest.raises(ValueError, match="gap between"):
        hocsem.HOCVAR(DATA.set_axis(index).sample(frac=0.5, random_state=0).sort_index(), lags=1)
