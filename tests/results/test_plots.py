import numpy as np
import pytest
from numpy.testing import assert_allclose

import hocsem
from tests.support import factor_data, var_data

PLOTS = {
    "responses": (lambda r, **k: r.irf(5).bootstrap(39).plot(**k), 9),
    "one response": (lambda r, **k: r.irf(5).plot(response="a", shock="b", **k), 1),
    "shares": (lambda r, **k: r.fevd(5).plot(**k), 3),
    "share bands": (lambda r, **k: r.fevd(5).bootstrap(39).plot(**k), 9),
    "history": (lambda r, **k: r.historical_decomposition().plot(**k), 3),
    "shocks": (lambda r, **k: r.plot_shocks(**k), 3),
    "diagnostics": (lambda r, **k: r.plot_diagnostics(**k), 9),
    "coefficients": (lambda r, **k: r.plot_coefficients(**k), 3),
    "comparison": (lambda r, **k: hocsem.compare([r]).plot("b", **k), 1),
}


@pytest.mark.parametrize("name", PLOTS)
def test_plots_draw_where_they_are_told_and_return_the_figure(var_fit, pyplot, name):
    plot, panels = PLOTS[name]
    figure = pyplot.figure()
    assert plot(var_fit, fig=figure) is figure
    assert len(figure.axes) == panels
    figure, axes = pyplot.subplots(panels)
    assert plot(var_fit, ax=axes) is figure
    assert figure.axes[0].has_data()
    with pytest.raises(ValueError, match="axes"):
        plot(var_fit, ax=pyplot.subplots(2)[1])


def test_the_response_grid_shows_the_right_numbers(var_fit, pyplot):
    bands = var_fit.irf(5).bootstrap(39)
    panel = bands.plot().axes[5]
    assert panel.get_title() == "c shock → b"
    assert_allclose(panel.lines[0].get_ydata(), bands.irfs[:, 1, 2])
    assert panel.collections[0].get_paths()[0].vertices[:, 1].max() == bands.upper[:, 1, 2].max()


def test_directions_and_loadings_are_the_estimates(pyplot):
    result = hocsem.HOCFactor(factor_data()).fit(cov_type="delta")
    assert_allclose(result.plot_loadings().axes[1].lines[0].get_xdata(), result.loadings["f2"])
    line = result.plot_diagnostics().axes[10].lines[0]
    slope = np.diff(line.get_ydata()) / np.diff(line.get_xdata())
    assert slope.item() == pytest.approx(
        result.loadings.loc["c", "f1"] / result.loadings.loc["a", "f1"]
    )


def test_names_are_not_read_as_mathematics(pyplot):
    result = hocsem.HOCVAR(var_data(300).set_axis([r"$\oops{$", "_b", "c"], axis=1), lags=1).fit(
        cov_type="delta"
    )
    figure = result.historical_decomposition().plot()
    figure.canvas.draw()
    assert len(figure.legends[0].texts) == 4


def test_diagnostics_count_weights_as_repeated_rows(frame, pyplot):
    counts = 1 + 2 * (frame["q"] > frame["q"].median())
    fits = (
        hocsem.HOCSystem.from_formula("q + p ~ x + z", frame, weights=counts),
        hocsem.HOCSystem.from_formula("q + p ~ x + z", frame.loc[frame.index.repeat(counts)]),
    )
    weighted, repeated = (
        model.fit(checks=False, cov_type="delta").plot_diagnostics().axes for model in fits
    )
    assert weighted[0].get_title() == repeated[0].get_title()
    slopes = [
        [line.get_ydata()[1] / line.get_xdata()[1] for line in axes[2].lines]
        for axes in (weighted, repeated)
    ]
    assert_allclose(*slopes)


# The second is long enough to be wrapped in the middle.
AWKWARD = ["_$a$", "b" + "$" * 70, r"$\oops{$"]


def system_fit():
    return hocsem.HOCSystem(var_data(600).set_axis(AWKWARD, axis=1)).fit(
        checks=False, cov_type="delta"
    )


NAMED_PLOTS = {name: plot for name, (plot, _) in PLOTS.items()} | {
    "one response": lambda r: r.irf(2, size={AWKWARD[1]: (AWKWARD[1], 1)}).plot(shock=AWKWARD[1]),
    "overlay": lambda r: r.irf(2).plot(compare={"_$c$": r.cholesky().irf(2)}),
    "comparison": lambda r: hocsem.compare({"_$m$": r}).plot(AWKWARD[0]),
    "scheme": lambda r: r.cholesky().plot(),
    "forecast": lambda r: r.forecast_interval(2, reps=39).plot(),
    "system": lambda _: system_fit().plot_coefficients(),
    "sensitivity": lambda _: system_fit().sensitivity(AWKWARD[0], AWKWARD[2]).plot(),
    "confounding": lambda _: system_fit().confounding(AWKWARD[0], AWKWARD[2]).plot(),
    "loadings": lambda _: (
        hocsem.HOCFactor(factor_data().set_axis([*AWKWARD, "d", "e"], axis=1))
        .fit(cov_type="delta")
        .plot_loadings()
    ),
}


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("name", NAMED_PLOTS)
def test_every_plot_shows_names_as_they_are(pyplot, name):
    result = hocsem.HOCVAR(var_data(600).set_axis(AWKWARD, axis=1), lags=2).fit(cov_type="delta")
    figure = NAMED_PLOTS[name](result)
    figure.canvas.draw()
    lines = [line for own in figure.findobj(pyplot.Text) for line in own.get_text().split("\n")]
    assert any("$" in line for line in lines)
    for line in lines:
        # Each dollar sign has exactly one backslash, which is not drawn.
        assert not set(line.replace(r"\$", "").replace(r"\o", "")) & set("$\\"), line


def test_names_are_not_escaped_where_mathematics_is_switched_off(pyplot):
    with pyplot.rc_context({"text.parse_math": False}):
        assert system_fit().plot_coefficients().axes[2].get_title().startswith(AWKWARD[2])
