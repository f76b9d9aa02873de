"""Figures of coefficients, errors and robustness, and the canvas that every figure is drawn on."""

import itertools
import textwrap
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
import pandas as pd
from scipy import stats

from hocsem.core.arrays import Array
from hocsem.errors import require

# What every plot needs: axes to draw on, colours, and names that stay text.

if TYPE_CHECKING:  # matplotlib is an extra
    import matplotlib.axes
    import matplotlib.figure

Axes: TypeAlias = "matplotlib.axes.Axes | Sequence[matplotlib.axes.Axes] | Array | None"
Figure: TypeAlias = "matplotlib.figure.Figure"

# Okabe and Ito's palette, which readers with colour blindness can tell apart.
PALETTE = ["#0072B2", "#E69F00", "#009E73", "#CC79A7", "#56B4E9", "#D55E00", "#F0E442"]
WARNING = "#A50F15"


def pyplot() -> Any:
    return require("matplotlib.pyplot", "plot", "Plotting")


def colours(count: int) -> list[Any]:
    if count <= len(PALETTE):
        return PALETTE[:count]
    return list(pyplot().get_cmap("turbo")(np.linspace(0.05, 0.95, count)))


def text(name: object) -> str:
    """Keep matplotlib from reading dollar signs as mathematics, or hiding a leading underscore.

    Apply it once, and after any wrapping, which could part a dollar sign from its backslash.
    """
    plain = str(name).replace("$", r"\$" if pyplot().rcParams["text.parse_math"] else "$")
    return " " + plain if plain.startswith("_") else plain


@dataclass(frozen=True)
class Canvas:
    """Where the caller wants a plot, if anywhere, and a `caveat` that it must carry."""

    ax: Any
    fig: Any
    caveat: str = ""

    def panels(self, rows: int, columns: int, size: tuple[float, float], **shared: Any) -> Array:
        """A rows x columns array of axes: the caller's, or new ones of `size` each."""
        if self.ax is not None:
            axes = np.array(self.ax, dtype=object)
            if axes.size != rows * columns:
                raise ValueError(
                    f"This plot needs {rows} x {columns} axes, but ax has {axes.size}."
                )
            return axes.reshape(rows, columns)
        fig = self.fig
        if fig is None:
            figsize = (max(size[0] * columns, 4.5), size[1] * rows + (0.7 if self.caveat else 0.5))
            fig = pyplot().figure(figsize=figsize, layout="constrained")
        elif len(fig.axes) == rows * columns:
            return replace(self, ax=fig.axes).panels(rows, columns, size)
        axes = fig.subplots(rows, columns, squeeze=False, **shared)
        for panel in axes.flat:
            panel.spines[["top", "right"]].set_visible(False)
            panel.tick_params(labelsize=9)
        return np.asarray(axes)

    def finish(self, axes: Array, title: str, legend: bool = False) -> Any:
        """Add the title and legend, and return the figure. The caller's own layout has no title.

        The title is plain text: it is escaped here.
        """
        first, own = axes.flat[0], self.ax is None
        fig, caveat = first.figure, self.caveat
        if own:
            width = int(11 * fig.bbox.width / fig.dpi)
            lines = [text(textwrap.fill(line, width)) for line in (title, *caveat.splitlines())]
            fig.suptitle("\n".join(lines), fontsize=11, **({"color": WARNING} if caveat else {}))
        elif caveat:
            first.text(
                0.01, 0.99, text(caveat), transform=first.transAxes, va="top", size=8, color=WARNING
            )
        if legend:
            handles, names = first.get_legend_handles_labels()
            outside = own and fig.get_constrained_layout()
            target, place = (fig, "outside lower center") if outside else (first, "best")
            target.legend(
                handles, names, loc=place, ncols=min(len(names), 5), frameon=False, fontsize=9
            )
        return fig


def time_axis(index: pd.Index) -> Array:
    """Dates or rising numbers where the index holds them, else row numbers."""
    if isinstance(index, pd.PeriodIndex):
        index = index.to_timestamp()
    if isinstance(index, pd.DatetimeIndex):
        return index.tz_localize(None).to_numpy()
    if pd.api.types.is_numeric_dtype(index) and index.is_monotonic_increasing and index.is_unique:
        return index.to_numpy(dtype=float)
    return np.arange(len(index))


def without_overprints(labels: Iterable[Any], taken: Iterable[Any] = ()) -> None:
    """Once a figure is complete, keep `labels` off each other and off the texts that are `taken`.

    An annotation tries the other side of its point, and then lower places. Any other label that
    is in the way is removed.
    """
    if not (labels := list(labels)):
        return
    labels[0].get_figure().canvas.figure.draw_without_rendering()  # which settles the layout
    boxes = [other.get_window_extent() for other in taken]
    for label in labels:
        turns = itertools.cycle([0, 3])
        while (box := label.get_window_extent()).count_overlaps(boxes) and hasattr(label, "xyann"):
            label.xyann = -label.xyann[0], label.xyann[1] - next(turns)
            label.set_horizontalalignment("left" if label.xyann[0] > 0 else "right")
        if box.count_overlaps(boxes):
            label.remove()
        else:
            boxes.append(box)


# Figures of coefficients, loadings and errors. Each draws on a canvas and returns the figure.

MOST_POINTS = 5000
OUTERMOST = 500


def interval_title(subject: str, alpha: float) -> str:
    return f"{subject} with {100 * (1 - alpha):g}% intervals"


def _intervals(panel: Any, rows: pd.DataFrame, places: Array, colour: Any) -> None:
    """An estimate that fails the checks is hollow and grey. An unbounded interval runs off."""
    fails = np.asarray(rows.get("status", "") == "failed") & np.ones(len(rows), dtype=bool)
    ends = rows[["conf_low", "conf_high"]].to_numpy(float)
    shown = np.r_[0, rows["estimate"], ends.ravel()]
    low, high = shown[np.isfinite(shown)].min(), shown[np.isfinite(shown)].max()
    if np.isinf(ends).any():
        panel.set_xlim(low - (high - low) / 2, high + (high - low) / 2)
        ends = ends.clip(*panel.get_xlim())
    for chosen, tint, face, style in ((~fails, colour, colour, "-"), (fails, "0.5", "white", ":")):
        if chosen.any():
            panel.hlines(
                places[chosen], *ends[chosen].T, color=tint, linewidth=1.8, linestyle=style
            )
            panel.plot(rows["estimate"][chosen], places[chosen], "o", color=tint, mfc=face)
    panel.axvline(0, color="0.4", linewidth=0.7, zorder=0)


def interval_panels(
    rows: pd.DataFrame,
    by: str,
    along: str,
    title: str,
    canvas: Canvas,
    sharex: bool = False,
    palette: Sequence[Any] = (),
) -> Any:
    """One panel of estimates and intervals for each value of the column `by`."""
    groups, names = list(dict.fromkeys(rows[by])), list(dict.fromkeys(rows[along]))
    across = len(groups) if len(groups) <= 4 or canvas.ax is not None else 3
    shape = (-(-len(groups) // across), across)
    size = (3.6, 1.1 + 0.3 * len(names))
    axes = canvas.panels(*shape, size, sharex=sharex)
    palette = palette or (colours(len(groups)) if sharex else PALETTE[:1] * len(groups))
    for panel, group, colour in zip(axes.flat, groups, palette, strict=False):
        own = rows[rows[by] == group]
        places = np.arange(len(own))
        _intervals(panel, own, places, colour)
        panel.set_yticks(places, [text(name) for name in own[along]])
        panel.locator_params(axis="x", nbins=5)
        panel.set_ylim(len(own) - 0.5, -0.5)
        panel.set_title(text(group), fontsize=10)
    for panel in axes.flat[len(groups) :]:
        panel.set_visible(False)
    return canvas.finish(axes, title)


def _histogram(panel: Any, errors: pd.Series, weights: Array | None, colour: Any) -> None:
    values = errors.to_numpy() - np.average(errors, weights=weights)
    values = values / np.sqrt(np.average(values**2, weights=weights))
    skewness, fourth = (np.average(values**order, weights=weights) for order in (3, 4))
    grid = np.linspace(values.min(), values.max(), 200)
    bins = min(50, int(len(values) ** 0.5) + 3)
    panel.hist(values, bins=bins, weights=weights, density=True, color=colour, alpha=0.7)
    panel.plot(grid, stats.norm.pdf(grid), color="0.2", linewidth=1)
    shape = f"skewness {skewness:.2f}, excess kurtosis {fourth - 3:.2f}"
    panel.set_title(f"{text(errors.name)}\n{shape}", fontsize=9)
    panel.set_xlabel("standard deviations", fontsize=9)


def _thinned(points: Array) -> Array:
    """Evenly spaced rows of `points` (n, 2), and the outermost ones, which thinning would hide."""
    if len(points) <= MOST_POINTS:
        return points
    white = np.linalg.svd(points - points.mean(axis=0), full_matrices=False)[0]
    outermost = np.argpartition(-(white**2).sum(axis=1), OUTERMOST)[:OUTERMOST]
    return points[np.union1d(np.arange(0, len(points), -(-len(points) // MOST_POINTS)), outermost)]


def _scatter(
    panel: Any,
    pair: pd.DataFrame,
    weights: Array | None,
    columns: pd.DataFrame,
    marked: dict[int, str],
) -> None:
    """Two residuals, with each of `columns` (2, r) as a direction, OLS, and the `marked` rows."""
    points, spread = pair.to_numpy(), pair.to_numpy().std(axis=0)
    panel.scatter(*_thinned(points).T, s=5, color="0.45", alpha=0.35, linewidths=0, rasterized=True)
    cov = np.cov(points.T, aweights=weights)
    lines = [
        (text(name), column.to_numpy(), {"color": colour, "linewidth": 1.6})
        for (name, column), colour in zip(columns.items(), colours(columns.shape[1]), strict=True)
    ]
    lines.append(("OLS, y on x", cov[0], {"color": "black", "linestyle": "--", "linewidth": 1}))
    lines.append(("OLS, x on y", cov[1], {"color": "black", "linestyle": ":", "linewidth": 1}))
    for name, step, style in lines:
        if (length := np.abs(step / spread).max()) > 0:
            panel.plot(*np.outer([-4, 4], step / length).T, label=name, **style)
    panel.scatter(*points[list(marked)].T, s=28, facecolors="none", edgecolors=WARNING, zorder=3)
    middle = (points[:, 0].max() + points[:, 0].min()) / 2
    for row, name in marked.items():  # a label goes toward the middle of the panel
        side, align = (-1, "right") if points[row, 0] > middle else (1, "left")
        offset = {"xytext": (5 * side, 2), "textcoords": "offset points"}
        panel.annotate(text(name), points[row], ha=align, fontsize=7, color=WARNING, **offset)
    panel.set_xlabel(f"{text(pair.columns[0])} residual", fontsize=9)
    panel.set_ylabel(f"{text(pair.columns[1])} residual", fontsize=9)


def diagnostics(
    resid: pd.DataFrame,
    errors: pd.DataFrame,
    weights: Array | None,
    columns: pd.DataFrame,
    marked: dict[int, str],
    canvas: Canvas,
) -> Any:
    """Histograms of the errors on the diagonal, and residual pairs with `columns` below it."""
    size, palette = resid.shape[1], colours(columns.shape[1])
    axes = canvas.panels(size, size, (3.0, 2.7))
    for (i, j), panel in np.ndenumerate(axes):
        if j > i or (i == j and i >= errors.shape[1]):
            panel.set_axis_off()
        elif i == j:
            _histogram(panel, errors.iloc[:, i], weights, palette[i])
        else:
            _scatter(panel, resid.iloc[:, [j, i]], weights, columns.iloc[[j, i]], marked)
    handles, names = axes[1, 0].get_legend_handles_labels()
    axes[0, -1].legend(handles, names, title="Direction of", loc="center", frameon=False)
    figure = canvas.finish(axes, "Errors against the normal, and their directions")
    without_overprints(label for panel in axes[np.tril_indices(size, -1)] for label in panel.texts)
    return figure


# Figures of how far an estimate moves. Each draws on a canvas and returns the figure.


def forest(rows: pd.DataFrame, title: str, canvas: Canvas) -> Any:
    """An interval for each variant, over the band of the first. Doubtful ones are hollow."""
    axes = canvas.panels(1, 1, (7, 1.2 + 0.27 * len(rows)))
    panel, first = axes[0, 0], rows.iloc[0]
    panel.axvspan(first["conf_low"], first["conf_high"], color=PALETTE[0], alpha=0.1, linewidth=0)
    panel.axvline(0, color="0.4", linewidth=0.7, zorder=0)
    for doubtful, colour, label in ((False, PALETTE[0], None), (True, WARNING, "fails a check")):
        own = rows[(rows["doubtful"] == doubtful) & rows["estimate"].notna()]
        if len(own):
            panel.hlines(own.index, own["conf_low"], own["conf_high"], color=colour, linewidth=1.6)
            face = "white" if doubtful else colour
            panel.plot(own["estimate"], own.index, "o", color=colour, mfc=face, ms=5, label=label)
    for place in rows.index[rows["estimate"].isna()]:
        where = panel.get_yaxis_transform()
        panel.text(0.02, place, "refused", transform=where, va="center", size=8, color=WARNING)
    # One wild interval must not flatten the rest, so the intervals may run off the sides.
    points, widths = rows["estimate"].dropna(), (rows["conf_high"] - rows["conf_low"]).dropna()
    width = widths.median() if len(widths) else np.inf
    low, high = panel.get_xlim()
    panel.set_xlim(max(low, points.min() - 2 * width), min(high, points.max() + 2 * width))
    panel.set_yticks(rows.index, [text(name) for name in rows["variant"]])
    panel.set_ylim(len(rows) - 0.5, -0.5)
    return canvas.finish(axes, title, bool(panel.get_legend_handles_labels()[0]))


def contours(
    surface: tuple[Array, Array, Array],
    value: float,
    marks: dict[str, tuple[float, float]],
    label: str,
    title: str,
    canvas: Canvas,
) -> Any:
    """`surface` holds skewness, strength and the estimate. The contour at `value` stands out."""
    axes = canvas.panels(1, 1, (6, 4.2))
    panel, estimates = axes[0, 0], surface[2]
    low, high = np.nanquantile(estimates, [0.03, 0.97])
    levels = pyplot().MaxNLocator(10).tick_values(low, high)
    levels = levels[~np.isclose(levels, value)]
    lines = panel.contour(*surface, levels, colors=PALETTE[0], linewidths=0.9, linestyles="solid")
    labels = panel.clabel(lines, fontsize=8, fmt="%.3g", inline=False)
    for own in labels:
        own.set_bbox({"facecolor": "white", "edgecolor": "none", "pad": 0.5})
    if reached := bool(np.nanmin(estimates) < value < np.nanmax(estimates)):
        # Name this contour in the legend, since labels on it would hide its short pieces.
        panel.contour(*surface, [value], colors=WARNING, linewidths=1.8)
        panel.plot([], [], color=WARNING, linewidth=1.8, label=f"estimate = {value:g}")
    if (lost := np.isnan(estimates)).any():
        panel.contourf(*surface[:2], lost, [0.5, 1.5], colors="0.9")
    for name, point in marks.items():
        panel.plot(*point, "D", color="black", markersize=5)
        panel.annotate(text(name), point, xytext=(6, -3), textcoords="offset points", fontsize=9)
    panel.set_xlabel(
        "skewness of the confounder" + (" (grey: no solution)" if lost.any() else ""), fontsize=9
    )
    panel.set_ylabel(text(label), fontsize=9)
    figure = canvas.finish(axes, title, reached)
    without_overprints(labels, [own for own in panel.texts if own not in labels])
    return figure
