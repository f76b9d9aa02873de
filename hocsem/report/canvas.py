"""What every plot needs: axes to draw on, colours, and names that stay text."""

from typing import Any

import numpy as np
import pandas as pd

from hocsem.core.arrays import Array
from hocsem.extras import require

# Okabe and Ito's palette, which readers with colour blindness can tell apart.
PALETTE = ["#0072B2", "#E69F00", "#009E73", "#CC79A7", "#56B4E9", "#D55E00", "#F0E442"]


def pyplot() -> Any:
    return require("matplotlib.pyplot", "plot", "Plotting")


def colours(count: int) -> list[Any]:
    if count <= len(PALETTE):
        return PALETTE[:count]
    return list(pyplot().get_cmap("turbo")(np.linspace(0.05, 0.95, count)))


def text(name: object) -> str:
    """Keep matplotlib from reading dollar signs as mathematics, or hiding a leading underscore."""
    plain = str(name).replace("$", r"\$")
    return " " + plain if plain.startswith("_") else plain


def panels(
    rows: int, columns: int, size: tuple[float, float], ax: Any, fig: Any, **shared: Any
) -> tuple[Any, Array]:
    """The figure and a rows x columns array of axes: the caller's, or new ones of `size` each."""
    if ax is not None:
        axes = np.array(ax, dtype=object)
        if axes.size != rows * columns:
            raise ValueError(f"This plot needs {rows} x {columns} axes, but ax has {axes.size}.")
        return axes.flat[0].figure, axes.reshape(rows, columns)
    if fig is None:
        figsize = (max(size[0] * columns, 4.5), size[1] * rows + 0.5)
        fig = pyplot().figure(figsize=figsize, layout="constrained")
    elif len(fig.axes) == rows * columns:
        return panels(rows, columns, size, fig.axes, None)
    axes = fig.subplots(rows, columns, squeeze=False, **shared)
    for panel in axes.flat:
        panel.spines[["top", "right"]].set_visible(False)
        panel.tick_params(labelsize=9)
    return fig, axes


def finish(fig: Any, axes: Array, own: bool, title: str, legend: bool = False) -> Any:
    """Add the title and legend. A figure laid out by the caller keeps its own title."""
    if own and title:
        fig.suptitle(title, fontsize=11)
    if legend:
        handles, names = axes.flat[0].get_legend_handles_labels()
        outside = own and fig.get_constrained_layout()
        target, place = (fig, "outside lower center") if outside else (axes.flat[0], "best")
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
