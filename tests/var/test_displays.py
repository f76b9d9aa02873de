"""Tables of responses, and figures over time."""

import itertools

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import hocsem
from hocsem.tables import number
from tests.support import skewed, var_data


def test_a_table_holds_the_estimates_and_each_band(var_fit):
    bands = var_fit.irf(12).bootstrap(49, alpha=(0.32, 0.1))
    (table,) = bands.table([0, 8], shock="b", response=["c", "a"]).tables
    cells = [[cell.data for cell in row] for row in table]
    assert cells[0] == ["horizon", "c", "a"]
    assert cells[4] == ["8", number(bands.irfs[8, 2, 1]), number(bands.irfs[8, 0, 1])]
    for row, alpha in ((5, 0.32), (6, 0.1)):
        assert cells[row][1] == "[{}, {}]".format(
            *(number(end[8, 2, 1]) for end in bands.band(alpha))
        )
    assert f"{{[}}${number(bands.lower[0, 1, 0])}$, $" in bands.table().as_latex()
    assert r"68\% and 90\% pointwise bands" in bands.table().as_latex()


def test_shares_count_from_one_step_and_printing_shows_numbers(var_fit):
    shares = var_fit.fevd(24)
    assert [row[0].data for row in shares.table().tables[0]][1:] == [
        "1",
        "4",
        "8",
        "12",
        "16",
        "20",
        "24",
    ]
    assert number(shares.decomp[0, 3, 1]) in shares.table(4, shock="b").as_csv()
    assert number(shares.decomp[2, -1, 0]) in repr(shares)
    assert number(var_fit.irf(0).irfs[0, 1, 2]) in repr(var_fit.irf(0))
    for horizons in ([0], [25], [], [1.5]):
        with pytest.raises((ValueError, TypeError), match="horizon"):
            shares.table(horizons)


def test_a_wide_table_is_split_and_its_printout_says_what_it_leaves_out():
    responses = (
        hocsem.HOCVAR(skewed(np.random.default_rng(0), 3000, 7), lags=1)
        .fit(checks=False)
        .cholesky()
        .irf(1)
    )
    assert len(responses.table().tables) == 14
    assert "See table()" in repr(responses)


def dates_of(figure, line=0):
    return pd.DatetimeIndex(figure.axes[0].lines[line].get_xdata())


def test_every_plot_over_time_takes_a_window(var_fit, pyplot):
    history = var_fit.historical_decomposition()
    for plot in (var_fit.plot_shocks, history.plot):
        shown = dates_of(plot(start="1980", end="1981Q2"))
        assert shown.equals(pd.date_range("1980-01", "1981-06", freq="MS"))
    values = history.plot(start="2009-12", variable="b").axes[0].lines[0].get_ydata()
    assert_allclose(values, history.contributions[-1:, 1].sum(axis=-1))
    fan = var_fit.forecast_interval(6, reps=99)
    figure = fan.plot(start="1999", end="2010-02")
    assert dates_of(figure)[0] == pd.Timestamp("1999")
    assert_allclose(figure.axes[0].lines[1].get_ydata()[1:], fan.forecast["a"][:2])
    assert len(dates_of(fan.plot())) == 24
    with pytest.raises(ValueError, match="not in the sample"):
        var_fit.plot_shocks(start="2050")


@pytest.fixture(scope="module")
def daily():
    days = pd.bdate_range("2000-01-03", periods=6300)
    days = days[np.arange(6300) % 21 != 9]  # holidays
    names = ["a_rather_long_name_of_a_series", "another_long_name_of_a_series", "c"]
    data = var_data(6000).set_axis(days).set_axis(names, axis=1)
    return hocsem.HOCVAR(data, lags=1).fit(uncorrelated=False, checks=False)


def test_a_long_history_is_averaged_unless_the_window_is_short(daily, pyplot):
    history = daily.historical_decomposition()
    figure = history.plot()
    assert "averages of 30 periods" in figure.get_suptitle()
    first = figure.axes[0].lines[0].get_ydata()[0]
    assert first == pytest.approx(history.contributions[:30, 0].sum() / 30)
    assert "averages" not in history.plot(start="2010", end="2011").get_suptitle()


def test_a_forecast_of_trading_days_is_drawn_over_dates(daily, pyplot):
    figure = daily.forecast_interval(10, reps=39).plot()
    last = daily.resid.index[-1]
    assert dates_of(figure, 1).equals(pd.bdate_range(last, periods=11))
    assert "approximate dates" in figure.get_suptitle()


def test_no_title_is_clipped_and_no_dates_overprint(daily, pyplot):
    figures = [
        daily.irf(8).plot(),
        daily.irf(8).plot(shock="c"),
        daily.cholesky().fevd(8).plot(),
        daily.plot_coefficients(),
        daily.plot_shocks(start="2010-03", end="2010-05"),
        daily.forecast_interval(10, reps=39).plot(),
    ]
    for figure in figures:
        figure.canvas.draw()
        titles = [t.get_window_extent() for t in [*figure.texts, *(a.title for a in figure.axes)]]
        assert all(box.x0 >= 0 and box.x1 <= figure.bbox.width for box in titles)
        ticks = [label.get_window_extent() for label in figure.axes[-1].get_xticklabels()]
        for boxes in (titles, ticks):
            assert not any(a.overlaps(b) for a, b in itertools.combinations(boxes, 2))


def test_the_coefficient_plot_shows_impacts_unless_slopes_are_asked_for(var_fit, pyplot):
    def points(**options):
        return var_fit.plot_coefficients(**options).axes[1].lines[0].get_xdata()

    assert_allclose(points(), var_fit.impact["b"])
    assert_allclose(points(slopes=True), var_fit.params["b"][["a", "c"]])
    assert_allclose(points(terms=["L1.a"]), var_fit.params["b", "L1.a"])


@pytest.mark.usefixtures("no_unasked_draws")
def test_sensitivity_shows_choleskys_scheme_under_its_name(pyplot):
    data = skewed(np.random.default_rng(0), 800, 2)
    table = hocsem.HOCVAR(data, lags=1).fit(cov_type="delta").sensitivity("y2", "y1")
    assert "OLS" not in str(table)
    assert "Cholesky" in [label.get_text() for label in table.plot().axes[0].get_yticklabels()]


def test_a_table_with_stars_says_what_they_mean_even_on_its_own(var_fit):
    scheme = var_fit.cholesky()
    tables = {"excludes zero": scheme.summary(), "0.01.": hocsem.compare([scheme], stars=True)}
    for words, summary in tables.items():
        table = summary.tables[0]
        for text in (str(table), table.as_html(), table.as_latex_tabular(), table.as_csv()):
            assert words in text
        assert str(summary).count(words) == 1
