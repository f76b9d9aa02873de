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
    result = hocsem.HOCFactor(factor_data()).fit()
    assert_allclose(result.plot_loadings().axes[1].lines[0].get_xdata(), result.loadings["f2"])
    line = result.plot_diagnostics().axes[10].lines[0]
    slope = np.diff(line.get_ydata()) / np.diff(line.get_xdata())
    assert slope.item() == pytest.approx(
        result.loadings.loc["c", "f1"] / result.loadings.loc["a", "f1"]
    )


def test_names_are_not_read_as_mathematics(pyplot):
    result = hocsem.HOCVAR(var_data(300).set_axis([r"$\oops{$", "_b", "c"], axis=1), lags=1).fit()
    figure = result.historical_decomposition().plot()
    figure.canvas.draw()
    assert len(figure.legends[0].texts) == 4


def test_diagnostics_count_weights_as_repeated_rows(frame, pyplot):
    counts = 1 + 2 * (frame["q"] > frame["q"].median())
    fits = (
        hocsem.HOCSystem.from_formula("q + p ~ x + z", frame, weights=counts),
        hocsem.HOCSystem.from_formula("q + p ~ x + z", frame.loc[frame.index.repeat(counts)]),
    )
    weighted, repeated = (model.fit(checks=False).plot_diagnostics().axes for model in fits)
    assert weighted[0].get_title() == repeated[0].get_title()
    slopes = [
        [line.get_ydata()[1] / line.get_xdata()[1] for line in axes[2].lines]
        for axes in (weighted, repeated)
    ]
    assert_allclose(*slopes)
