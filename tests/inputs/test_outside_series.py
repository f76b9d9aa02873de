"""Proxies, exog and masks meet the right periods when a column counts those."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import hocsem
from hocsem import HOCVAR
from hocsem.var.outside_series import read_proxy
from tests.support import var_data

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
DATED = var_data(400).assign(x=np.cos(np.arange(400)))
DATA = DATED.reset_index(drop=True).assign(qdate=np.arange(40, 440))
BY_COUNT = DATA.set_index("qdate")


def fit(data=DATA[:300], right="1", **options):
    return HOCVAR.from_formula(f"a + b + c ~ {right}", data, lags=2, **options).fit(checks=False)


def reloaded(result, folder):
    result.save(folder / "result")
    return hocsem.load(folder / "result")


def placed(result, proxy):
    return read_proxy(result.model._design, proxy)[1]


def test_a_proxy_is_matched_by_the_column_that_indexes_it(tmp_path):
    named = fit(time="qdate")
    for result in (
        named,
        reloaded(named, tmp_path),
        fit(),
        fit(DATA[:300].set_axis(DATED.index[:300])),
    ):
        assert_allclose(placed(result, BY_COUNT["x"][::-1]), DATA["x"][:300])
        # These counts happen to equal the row labels.
        early = BY_COUNT["x"].reindex(pd.RangeIndex(300, name="qdate"))
        assert_allclose(placed(result, early)[:260], DATA["x"][:260])
    for own in ("x", DATA["x"][:300], DATA["x"][:300].rename("own"), DATA["x"][:300].to_numpy()):
        assert_allclose(placed(named, own), DATA["x"][:300])


@pytest.mark.parametrize("time", [None, "qdate"])
def test_an_index_without_a_name_is_refused_if_it_could_be_either(time):
    result = fit(time=time)
    assert_allclose(placed(result, BY_COUNT["x"].rename_axis(None)), DATA["x"][:300])
    either = 2 * DATA["x"][50:300]
    with pytest.raises(ValueError, match="Index it by 'qdate'.*reindex"):
        placed(result, either)
    assert_allclose(placed(result, either.reindex(DATA[:300].index))[50:], either)
    far = fit(DATA.assign(qdate=DATA["qdate"] + 1000), time=time)
    assert_allclose(placed(far, DATA["x"].set_axis(DATA["qdate"].to_numpy() + 1000)), DATA["x"])


def test_a_column_of_the_data_keeps_its_rows_whatever_else_has_its_name():
    dated = DATA.set_axis(DATED.index)
    assert_allclose(
        placed(fit(dated, time="qdate", subset=slice("1961", None)), "x"), DATA["x"][12:]
    )
    levels = [DATED.index.year.rename("year"), DATED.index.month.rename("month")]
    result = fit(DATED.reset_index(names="date"))
    for index in (levels, DATED.index.tz_localize("UTC"), DATED.index.to_period()):
        assert_allclose(placed(result, DATED["x"].set_axis(index)), DATA["x"])


def test_a_proxy_without_values_is_told_from_one_without_periods():
    result = fit(DATED)
    for proxy, message in (
        (DATED["x"] * np.nan, "Every value of 'x' is missing"),
        (DATED["x"].where(np.arange(400) < 7), "Only 5 .* missing in 393 more"),
        (DATED["x"].shift(500, "MS"), "Only 0 .* its own index runs from 2001-09-01"),
    ):
        with pytest.raises(ValueError, match=message):
            placed(result, proxy)


def test_exog_and_new_rows_are_matched_by_count(tmp_path):
    result, twin = fit(right="x", time="qdate", trend="ct"), fit(DATED[:300], "x", trend="ct")
    expected = twin.forecast(3, exog=DATED)
    for own in (result, reloaded(result, tmp_path)):
        for exog in (DATA, DATA[300:], BY_COUNT, DATA[300:303][::-1], DATA[["x"]][300:303]):
            assert_allclose(own.forecast(3, exog=exog), expected)
        assert_allclose(own.predict(DATA[310:].reset_index(drop=True)), twin.predict(DATED[310:]))
    with pytest.raises(ValueError, match="or the data's row labels"):
        result.forecast(3, exog=DATA[["x"]])
    with pytest.raises(
        ValueError, match="starts at 337, but the forecast is for the 3 periods after 339"
    ):
        result.forecast(3, exog=DATA[297:300])


def test_masks_controls_and_groups_are_matched_by_count():
    wide = BY_COUNT.reindex(pd.RangeIndex(440, name="qdate"))
    result = fit(time="qdate", skip=pd.Series(wide.index == 100, wide.index))
    assert DATA.index[2:300].difference(result.resid.index).tolist() == [60]
    model = HOCVAR(DATA[["a", "b", "qdate"]], wide["x"], lags=1, time="qdate")
    assert_allclose(model.exog["x"], DATA["x"][1:])
    assert_allclose(model._design.per_row(wide["x"], "groups"), DATA["x"][1:])


def test_a_lag_in_a_forecast_continues_from_the_samples_last_row():
    ragged = DATED[:303].assign(a=DATED["a"][:300])
    found, expected = (fit(d, "x.shift(1)").forecast(3, exog=DATED) for d in (ragged, DATED[:300]))
    assert_allclose(found, expected)


@pytest.mark.parametrize("part", ["quarter", "month_name()"])
def test_seasons_come_from_the_index_of_the_new_rows(part, tmp_path):
    data = DATED[:300]
    result = HOCVAR.from_formula(f"a + b + c ~ C(data.index.{part})", data, lags=2).fit(
        checks=False
    )
    seasons = DATED.assign(s=eval(f"DATED.index.{part}"))
    twin = fit(seasons[:300], "C(s)")
    for own in (result, reloaded(result, tmp_path)):
        assert_allclose(own.forecast(5, exog=DATED[[]]), twin.forecast(5, exog=seasons))
        assert_allclose(own.predict(DATED[290:]), twin.predict(seasons[290:]))


def test_seasons_of_other_dates_must_be_made_a_column():
    data, other = DATED[:300], DATED[1:301]
    model = HOCVAR.from_formula(
        "a + b ~ C(other.index.month)", data, lags=1, eval_env={"other": other}
    )
    with pytest.raises(ValueError, match="make it a column of the data"):
        model.fit(checks=False).forecast(2, exog=DATED)
