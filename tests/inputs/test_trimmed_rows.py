"""The order and dates of rows: those that only feed a lag, counted periods, and holes."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from hocsem import HOCVAR, HOCSystem
from tests.support import var_data

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
MONTHS = pd.date_range("1990", periods=200, freq="MS")
DATA = var_data(200).reset_index(drop=True).assign(x=np.cos(np.arange(200)))
TEXT = np.array(MONTHS.strftime("%m/%d/%Y"), dtype=object)
COUNT = np.arange(360, 560)


def var(data, formula="a + b ~ 1", **options):
    return HOCVAR.from_formula(formula, data, lags=1, **options)


def replaced(values, row, value):
    values = list(values)
    values[row] = value
    return values


def spoiled(row):
    """Dates with one fault in the first or the last row, and what time= would call them."""
    step = 1 if row else -1
    for name in ("date", "when"):
        yield {name: replaced(TEXT, row, "Transform:")}, name
        yield {name: replaced(MONTHS, row, "Transform:")}, name
        yield {name: replaced(MONTHS, row, pd.NaT)}, name
        for months in (-1, -5, 3):
            date = MONTHS[row] + pd.DateOffset(months=step * months)
            yield {name: replaced(MONTHS, row, date)}, name
    for count in (np.nan, COUNT[row] - step, COUNT[row] + 9 * step):
        yield {"mdate": replaced(COUNT, row, count)}, "mdate"
    yield {"year": MONTHS.year, "month": replaced(MONTHS.month, row, np.nan)}, ["year", "month"]


@pytest.mark.parametrize(
    ("term", "row"), [("x.diff()", 0), ("x.rolling(3).mean()", 0), ("x.shift(-2)", -1)]
)
def test_a_trimmed_row_is_checked_if_its_values_enter_a_term(term, row):
    for columns, time in spoiled(row):
        data, formula = DATA.assign(**columns), f"a + b ~ {term}"
        with pytest.raises(ValueError, match="follows the order"):
            var(data, formula, time=time)
        # A column that is neither named for the dates nor readable as dates is not taken for them.
        is_text = time == "when" and "Transform:" in columns["when"]
        for frame in [data.set_index(time)] + ([] if is_text else [data]):
            with pytest.raises(ValueError, match="follows the order"):
                HOCSystem.from_formula(formula, frame)


@pytest.mark.parametrize("time", [None, "date"])
def test_a_row_of_notes_is_passed_over_if_it_has_no_values(time):
    clean = DATA.assign(date=TEXT)
    data = DATA[1:-1].reindex(DATA.index).assign(date=["Units:", *TEXT[1:-1], "Source:"])
    formula = "a.diff() + b ~ x.shift(4)"
    assert_allclose(var(data, formula, time=time).endog, var(clean[1:-1], formula).endog)


def test_a_row_of_codes_among_a_spreadsheets_dates_is_refused():
    data = DATA.assign(sasdate=replaced(MONTHS, 0, "Transform:"))
    for frame in (data, data.set_index("sasdate")):
        with pytest.raises(ValueError, match="'Transform:' has no date"):
            var(frame)
        var(frame[1:])


def test_a_units_first_row_needs_a_date():
    panel = DATA.assign(firm=np.arange(200) // 20)
    for dates, stray in ((MONTHS, pd.NaT), (TEXT, "base")):
        data = panel.assign(date=replaced(dates[np.arange(200) % 20], 40, stray))
        with pytest.raises(ValueError, match="row 40 is missing|'base' has no date"):
            HOCSystem.from_formula("a + b ~ x.groupby(firm).diff()", data)


USERS = [
    var,
    lambda data: HOCSystem.from_formula("a + b ~ x.shift(1)", data),
]


@pytest.mark.parametrize("name", ["date", "t", "Time", "period", "qdate", "month", "time_id"])
@pytest.mark.parametrize("use", USERS)
def test_counted_periods_are_held_to_their_order(use, name):
    data = DATA.assign(**{name: COUNT})
    use(data)
    for wrong, problem in (
        (data[::-1], "558 comes after 559"),
        (data[::-1].astype("float32"), "558 comes after 559"),
        (data.sample(frac=1, random_state=0), "comes after"),
        (data.drop(50), "there is a gap between 409 and 411"),
        (data.iloc[np.r_[:51, 50:200]], "410 is duplicated"),
    ):
        with pytest.raises(ValueError, match=problem):
            use(wrong.reset_index(drop=True))


def test_other_numbers_are_no_count_and_weekends_are_no_gap():
    days = (pd.bdate_range("2001", periods=200) - pd.Timestamp("1960")).days
    var(DATA.assign(date=days, month=MONTHS.month[::-1], days_left=COUNT[::-1]))
    var(DATA.assign(date=days), time="date")
    var(DATA.assign(time=np.random.default_rng(0).integers(10**6, size=200)))


@pytest.mark.parametrize(
    ("columns", "time", "date"),
    [
        ({"observation_date": TEXT}, None, "1998-05-01"),
        ({"year": MONTHS.year, "month": MONTHS.month}, None, "1998-05"),
        ({"u": MONTHS.year, "v": MONTHS.month}, ["u", "v"], "1998-05"),
        ({"k": COUNT}, "k", "k 460"),
        ({"mdate": COUNT}, None, "mdate 460"),
    ],
)
def test_a_bad_value_is_named_by_its_date(columns, time, date):
    data = DATA.assign(**columns)
    for value, message in ((np.nan, "missing at"), (np.inf, "first in row")):
        with pytest.raises(ValueError, match=f"{message} {date}[,.]"):
            var(data.assign(b=replaced(data["b"], 100, value)), subset=data.index > 7, time=time)


@pytest.mark.parametrize("time", [None, "date"])
def test_a_blank_row_is_named_by_the_date_before_it(time):
    data = DATA.assign(date=MONTHS)
    with pytest.raises(ValueError, match="missing at the row after 1998-04-01"):
        var(data.drop(100).reindex(data.index), time=time)
    with pytest.raises(ValueError, match=r"row 100 is missing.*after 1998-04-01"):
        var(data.assign(date=replaced(MONTHS, 100, pd.NaT))[5:], time=time)
