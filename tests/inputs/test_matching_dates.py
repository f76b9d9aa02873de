"""The user's dates meet the sample's in one way for skip, events, proxies and exog."""

import io
from contextlib import nullcontext

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from statsmodels.tsa.api import VAR

from hocsem import HOCVAR
from hocsem.inputs.time.calendar import Calendar
from hocsem.var.outside_series import read_proxy
from tests.support import var_data

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
NEW_YORK = "America/New_York"
HOURS = pd.date_range("2021-11-01", periods=400, freq="60min", tz=NEW_YORK)  # the clocks go back
DAYS = pd.date_range("2021-01-04", periods=400, tz="Europe/Berlin")
MONTHS = pd.date_range("1990", periods=400, freq="MS")
FISCAL = pd.period_range("1940Q1", periods=400, freq="Q-MAR")


def series(index):
    return var_data(len(index)).set_axis(index).assign(m=np.cos(np.arange(len(index))))


def model(data, right="1", **options):
    return HOCVAR.from_formula(f"a + b + c ~ {right}", data, lags=2, **options)


def skipped(data, skip):
    return np.flatnonzero(~data.index[2:].isin(model(data, skip=skip).endog.index)) + 2


@pytest.mark.parametrize(
    "index", [HOURS, DAYS, MONTHS, FISCAL, pd.date_range("2020", periods=400, freq="100ms")]
)
def test_every_own_label_and_its_spelling_name_one_row(index):
    calendar, every = Calendar(index), np.arange(len(index))
    assert np.concatenate(calendar.find(index, "skip")).tolist() == every.tolist()
    assert np.concatenate(calendar.find(calendar.spell(every), "skip")).tolist() == every.tolist()
    assert calendar.place(index[50:], "it").tolist() == every[50:].tolist()


@pytest.mark.parametrize("zone", ["UTC", "Asia/Tokyo", "America/Los_Angeles"])
@pytest.mark.parametrize("index", [HOURS, DAYS])
def test_the_same_instants_match_in_any_zone(index, zone):
    data, moved = series(index), index.tz_convert(zone)
    assert skipped(data, [moved[146], slice(moved[200], moved[202])]).tolist() == [
        146,
        200,
        201,
        202,
    ]
    placed = read_proxy(model(data)._design, data["m"].tz_convert(zone)[5:])[1]
    assert_allclose(placed[5:], data["m"][5:])
    result = model(data[:-3], "m").fit(checks=False)
    expected = result.forecast(3, exog=data[-3:])
    assert_allclose(result.forecast(3, exog=data[-9:].tz_convert(zone)), expected)
    named = result.label(events={"news": {moved[146]: "+"}})
    assert named.standardized_shocks["news"].loc[index[146]] > 0


def test_midnights_of_another_zone_are_its_calendar_days():
    days = pd.date_range("2021-01-04", periods=400, tz=NEW_YORK)
    assert Calendar(days).place(DAYS[3:], "it").tolist() == list(range(3, 400))


def test_a_day_in_hourly_data_is_all_its_hours_but_its_midnight_is_one():
    data = series(HOURS)
    assert len(skipped(data, "2021-11-07")) == len(skipped(data, HOURS[146].date())) == 25
    assert skipped(data, HOURS[48]).tolist() == [48]


def test_where_two_readings_are_possible_it_refuses():
    with pytest.raises(ValueError, match="clocks show 2021-11-07 01:00:00 twice"):
        skipped(series(HOURS), pd.Timestamp("2021-11-07 01:00"))
    with pytest.raises(ValueError, match="Only one of it and the VAR has a time zone"):
        Calendar(HOURS).place(HOURS[:100].tz_localize(None), "it")
    with pytest.raises(ValueError, match="a fiscal year or a calendar year"):
        skipped(series(FISCAL), "2020")


@pytest.mark.parametrize("label", ["2020Q2", "2020-Q2", "Q2 2020"])
def test_quarters_are_those_of_the_index(label):
    assert list(map(str, FISCAL[skipped(series(FISCAL), label)])) == ["2020Q2"]


def test_a_column_of_zeros_and_ones_is_a_mask():
    data = series(MONTHS).reset_index(names="date")
    data["crisis"] = 1 * (data["date"].dt.year == 2008)
    own = data["crisis"]
    for mask in ("crisis", own, own[::-1], own.to_numpy(float), own.tolist(), own.astype("Int8")):
        assert skipped(data, mask).tolist() == list(range(216, 228))


def test_in_dated_data_a_number_is_a_year_and_never_a_row():
    data = series(pd.bdate_range("2000", periods=2100)).reset_index(names="date")
    assert len(skipped(data, "2005")) == len(skipped(data, 2005)) == 260
    for rows in ([500, 2005], slice(1799, 1801), slice(2020, 2021)):
        with pytest.raises(ValueError, match="not in the sample"):
            skipped(data, rows)
    with pytest.raises(ValueError, match="given row labels"):
        skipped(data, data.index[[2005]])


@pytest.mark.parametrize(
    ("skip", "years"),
    [
        (slice(1999, 2000), [2000]),
        (slice(1995, "2000"), [2000]),
        (slice(2007, 2030), [2007, 2008]),
        ([2007, slice(2008, None)], [2007, 2008]),
    ],
)
def test_a_slice_of_years_may_run_past_the_sample(skip, years):
    data = series(pd.bdate_range("2000", periods=2100)).reset_index(names="date")
    found = skipped(data, skip)
    assert found.tolist() == data.index[2:][data["date"][2:].dt.year.isin(years)].tolist()


def test_numbers_are_the_counts_that_time_names():
    calendar = Calendar(pd.Index(np.arange(40, 280), name="qdate"), pd.RangeIndex(240))
    assert calendar.window(50, 52).tolist() == [10, 11, 12]
    assert calendar.window(278, 300).tolist() == [238, 239]
    assert calendar.find(pd.Index([50], name="qdate"), "skip") == [10]
    assert calendar.window(30, 41).tolist() == [0, 1]
    with pytest.raises(ValueError, match="given row labels"):
        calendar.find(calendar.labels[[50]], "skip")


def test_a_proxy_of_a_lower_frequency_is_refused_even_with_holes():
    calendar = Calendar(MONTHS)
    for coarse in (MONTHS[::3], MONTHS[::3] + pd.offsets.QuarterEnd(), MONTHS[::6], MONTHS[::12]):
        with pytest.raises(ValueError, match="frequency"):
            calendar.place(coarse.delete(4), "it")
    meetings = MONTHS[0] + pd.to_timedelta(np.cumsum(np.resize([42, 49, 42, 56], 100)), "D")
    assert (MONTHS[calendar.place(meetings, "it")].month == meetings.month).all()


def test_a_renumbered_proxy_is_refused_unless_it_is_the_datas_own_rows():
    data = series(MONTHS).reset_index(names="date")
    design = model(data)._design
    read_proxy(design, data["m"][:300])
    with pytest.raises(ValueError, match="row number"):
        read_proxy(design, data["m"][100:].reset_index(drop=True))


def test_exog_is_matched_by_period_however_it_is_stamped():
    data = series(MONTHS)
    result = model(data[:-3], "m").fit(checks=False)
    expected = result.forecast(3, exog=data[-3:])
    for index in (MONTHS + pd.offsets.MonthEnd(), MONTHS.to_period(), MONTHS.strftime("%Ym%m")):
        assert_allclose(result.forecast(3, exog=data.set_axis(index)[-20:]), expected)


@pytest.mark.parametrize("index", [HOURS, DAYS])
def test_text_dates_with_two_offsets_are_read(index):
    read = pd.read_csv(io.StringIO(series(index).to_csv()), index_col=0)
    assert skipped(read, index[300]).tolist() == [300]
    with pytest.raises(ValueError, match="descend"):
        model(read[::-1])


def test_intraday_data_may_pause_overnight_but_not_for_weeks():
    days = pd.bdate_range("2018", periods=60)
    stamps = pd.DatetimeIndex([day + pd.Timedelta(hours=h) for day in days for h in range(9, 16)])
    model(series(stamps))
    with pytest.raises(ValueError, match="gap between 2018-01-05 15:00"):
        model(series(stamps.delete(slice(35, 140))))


@pytest.mark.parametrize("by", ["unit", "t"])
def test_a_stacked_panel_with_numbered_periods_is_refused(by):
    data = series(range(240)).assign(unit=np.arange(240) // 60, t=np.arange(240) % 60)
    with pytest.raises(ValueError, match="In 't', .* a panel, stacked by 'unit'"):
        model(data.sort_values(by, ignore_index=True, kind="stable"))


def unused_columns(n):
    rng, days = np.random.default_rng(0), pd.date_range("2000", periods=n)
    yield {"quarter": np.r_[np.nan, np.ones(n - 1)], "mon": np.r_[np.inf, np.ones(n - 1)]}
    yield {"revised": days.where(np.arange(n) != 9), "released": rng.permutation(days)}
    yield {"note": np.where(np.arange(n) == 9, "see below", days.strftime("%Y-%m-%d"))}
    yield {
        "tags": [[i] for i in range(n)],
        "when": [*days[:-1].tz_localize("UTC"), days[-1].date()],
    }


@pytest.mark.parametrize("dated", [True, False])
@pytest.mark.parametrize("columns", list(unused_columns(300)))
def test_columns_that_the_model_does_not_use_cannot_break_it(columns, dated):
    data = series(range(300)).assign(
        **({"year": 1700 + np.arange(300)} if dated else {}), **columns
    )
    doubted = "revised" in columns and not dated
    with pytest.raises(ValueError, match="row 9 is missing") if doubted else nullcontext():
        result = model(data, "m.shift(1)").fit(cov_type="HAC", checks=False)
        first = result.forecast(1, exog=data[["m"]][:1]).index[0]
        assert first == (
            2000 if dated else pd.Timestamp("2000-10-27") if "when" in columns else 300
        )


@pytest.mark.parametrize("criterion", ["aic", "bic", "hqic"])
@pytest.mark.parametrize("seed", range(4))
def test_a_criterion_with_skipped_periods_is_statsmodels_with_dummies(criterion, seed):
    data = var_data(120, seed)
    dummies = np.eye(120)[:, 60:80]
    expected = getattr(VAR(data.to_numpy(), dummies).select_order(5), criterion)
    assert HOCVAR(data, lags=criterion, maxlags=5, skip=data.index[60:80]).k_ar == expected


def test_huge_ranges_are_refused_before_they_are_listed(var_fit):
    huge = range(10**10)
    for call in (
        lambda: var_fit.label(impact_signs={"s": {"a": "+"}}, horizons=huge),
        lambda: model(series(MONTHS), skip=huge),
        lambda: model(series(MONTHS), subset=huge),
        lambda: (
            HOCVAR(var_data(30_000)[["a", "b"]], lags=1, skip=slice(9000, None))
            .fit(checks=False)
            .var_results
        ),
    ):
        with pytest.raises(ValueError, match="limit|but the data have"):
            call()
