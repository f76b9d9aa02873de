"""What every plot needs: axes to draw on, colours, and names that stay text."""

import itertools
import textwrap
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from hocsem.core.arrays import Array
from hocsem.errors import require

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
