"""Figures of coefficients, loadings and errors. Each takes `ax` or `fig` and returns the figure."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from hocsem.core.arrays import Array
from hocsem.report.canvas import PALETTE, colours, finish, panels, text

MOST_POINTS = 5000


def _intervals(
    panel: Any, places: Array, rows: pd.DataFrame, colour: Any, label: Any = None
) -> None:
    panel.hlines(places, rows["conf_low"], rows["conf_high"], color=colour, linewidth=1.8)
    panel.plot(rows["estimate"], places, "o", color=colour, label=label)
    panel.axvline(0, color="0.4", linewidth=0.7, zorder=0)


def interval_panels(
    rows: pd.DataFrame, by: str, along: str, title: str, ax: Any, fig: Any, sharex: bool = False
) -> Any:
    """One panel of estimates and intervals for each value of the column `by`."""
    groups, names = list(dict.fromkeys(rows[by])), list(dict.fromkeys(rows[along]))
    across = len(groups) if len(groups) <= 4 or ax is not None else 3
    shape = (-(-len(groups) // across), across)
    size = (3.6, 1.1 + 0.3 * len(names))
    figure, axes = panels(*shape, size, ax, fig, sharex=sharex)
    for panel, group, colour in zip(axes.flat, groups, colours(len(groups)), strict=False):
        own = rows[rows[by] == group]
        _intervals(panel, np.arange(len(own)), own, colour if sharex else PALETTE[0])
        panel.set_yticks(np.arange(len(own)), [text(name) for name in own[along]])
        panel.locator_params(axis="x", nbins=5)
        panel.set_ylim(len(own) - 0.5, -0.5)
        panel.set_title(text(group), fontsize=10)
    for panel in axes.flat[len(groups) :]:
        panel.set_visible(False)
    return finish(figure, axes, ax is None, title)


def diagnostics(
    resid: pd.DataFrame, errors: pd.DataFrame, columns: pd.DataFrame, ax: Any, fig: Any
) -> Any:
    """Histograms of the errors on the diagonal, and residual pairs with `columns` below it."""
    size, palette = resid.shape[1], colours(columns.shape[1])
    figure, axes = panels(size, size, (3.0, 2.7), ax, fig)
    points = resid.to_numpy()[:: -(-len(resid) // MOST_POINTS)]
    spread = resid.to_numpy().std(axis=0)
    for (i, j), panel in np.ndenumerate(axes):
        if j > i or (i == j and i >= errors.shape[1]):
            panel.set_axis_off()
        elif i == j:
            values = stats.zscore(errors.iloc[:, i].to_numpy())
            grid = np.linspace(values.min(), values.max(), 200)
            panel.hist(
                values,
                bins=min(50, int(len(values) ** 0.5) + 3),
                density=True,
                color=palette[i],
                alpha=0.7,
            )
            panel.plot(grid, stats.norm.pdf(grid), color="0.2", linewidth=1)
            shape = (
                f"skewness {stats.skew(values):.2f}, excess kurtosis {stats.kurtosis(values):.2f}"
            )
            panel.set_title(f"{text(errors.columns[i])}\n{shape}", fontsize=9)
            panel.set_xlabel("standard deviations", fontsize=9)
        else:
            panel.scatter(
                points[:, j],
                points[:, i],
                s=5,
                color="0.45",
                alpha=0.35,
                linewidths=0,
                rasterized=True,
            )
            for (name, column), colour in zip(columns.items(), palette, strict=True):
                step = column.to_numpy()[[j, i]]
                if (length := np.abs(step / spread[[j, i]]).max()) > 0:
                    ends = np.outer([-4, 4], step / length)
                    panel.plot(*ends.T, color=colour, linewidth=1.6, label=text(name))
            panel.set_xlabel(f"{text(resid.columns[j])} residual", fontsize=9)
            panel.set_ylabel(f"{text(resid.columns[i])} residual", fontsize=9)
    handles, names = axes[1, 0].get_legend_handles_labels()
    axes[0, -1].legend(handles, names, title="Direction of", loc="center", frameon=False)
    return finish(figure, axes, ax is None, "Errors against the normal, and their directions")
