"""Figures of a VAR's dynamics. Each draws on a canvas and returns the figure."""

import itertools
import textwrap
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from hocsem.core.arrays import Array
from hocsem.errors import require
from hocsem.results.plots import PALETTE, Canvas, colours, text, time_axis, without_overprints
from hocsem.var.fitted import FittedVAR

MOST_PERIODS, RUNS = 800, 200  # a longer history is averaged in this many runs


class Line(NamedTuple):
    """Paths (horizon, response, shock), and their `bands` (level, 2, horizon, response, shock)."""

    label: str
    paths: Array
    bands: Array


class Shock(NamedTuple):
    name: str
    colour: Any


def shock_colours(fitted: FittedVAR) -> list[Shock]:
    """A shock has the colour of its own variable, in every figure and under every scheme."""
    every = colours(len(fitted.design.names))
    pairs = zip(fitted.labels.names, fitted.labels.targets, strict=True)
    return [Shock(name, every[target]) for name, target in pairs]


def _over_time(panel: Any, name: object, time: Array) -> None:
    panel.set_title(text(name), fontsize=10)
    panel.margins(x=0)
    if time.dtype.kind == "M":  # short labels, which do not run into each other
        dates = require("matplotlib.dates", "plot", "Plotting")
        panel.xaxis.set_major_locator(locator := dates.AutoDateLocator(minticks=4, maxticks=10))
        panel.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator))


def path_grid(
    horizons: Array,
    lines: list[Line],
    responses: list[str],
    shocks: list[Shock],
    title: str,
    canvas: Canvas,
) -> Any:
    """One panel for each response and shock, with each line over its bands.

    The first line has its shock's colour, and those that it is compared with are grey. Their bands
    are outlined, so that they can be told from its own.
    """
    if len(shocks) == 1 and len(responses) <= 4:  # one shock's responses go across the page
        axes = canvas.panels(1, len(responses), (3.1, 2.8), sharex=True).T
        bottom = axes[:, 0]
    else:
        axes = canvas.panels(len(responses), len(shocks), (3.1, 2.1), sharex=True, sharey="row")
        bottom = axes[-1]
    dashes = itertools.chain("-", itertools.cycle(["--", "-.", ":"]))
    styles = list(itertools.islice(dashes, len(lines)))
    for (i, j), panel in np.ndenumerate(axes):
        shown = np.concatenate([part[..., i, :].ravel() for _, *parts in lines for part in parts])
        reach = np.abs(shown[np.isfinite(shown)]).max(initial=0)
        far = 100 * reach  # an unbounded band runs off the panel
        tints = itertools.chain([shocks[j].colour], itertools.cycle(["0.15", "0.5"]))
        for (label, paths, bands), colour, style in zip(lines, tints, styles, strict=False):
            look = {"alpha": 0.2, "lw": 0} if style == "-" else {"fc": "#8882", "lw": 0.6}
            for band in bands[..., i, j]:
                panel.fill_between(horizons, *band.clip(-far, far), color=colour, ls=style, **look)
            marker = "o" if len(horizons) == 1 else None
            panel.plot(
                horizons, paths[:, i, j], color=colour, ls=style, marker=marker, label=text(label)
            )
        if np.isinf(shown).any():
            typical = max(np.nanmax(np.abs(line.paths[:, i]), initial=0) for line in lines)
            panel.set_ylim(np.array([-1.05, 1.05]) * min(reach * 2, 5 * typical))
        panel.axhline(0, color="0.3", linewidth=0.7)
        words = f"{shocks[j].name} shock \N{RIGHTWARDS ARROW} {responses[i]}"
        panel.set_title(text(textwrap.fill(words, 32)), fontsize=10)
        panel.xaxis.get_major_locator().set_params(integer=True)
        if len(horizons) > 1:
            panel.set_xlim(horizons[0], horizons[-1])
    for panel in bottom:
        panel.set_xlabel("horizon", fontsize=9)
    if any(np.isinf(line.bands).any() for line in lines):
        title += ". Some ranges are unbounded, and run off their panels"
    return canvas.finish(axes, title, len(lines) > 1)


def stacked_shares(
    horizons: Array,
    shares: Array,
    responses: list[str],
    shocks: list[Shock],
    title: str,
    canvas: Canvas,
) -> Any:
    """`shares` is (horizon, response, shock)."""
    axes = canvas.panels(1, len(responses), (3.1, 2.9), sharey=True)
    for i, panel in enumerate(axes.flat):
        below = np.zeros(len(horizons))
        for j, (name, colour) in enumerate(shocks):
            panel.bar(horizons, shares[:, i, j], 1, below, color=colour, label=text(name))
            below = below + shares[:, i, j]
        panel.xaxis.get_major_locator().set_params(integer=True)
        panel.set(xlim=(0.5, horizons[-1] + 0.5), ylim=(0, 1))
        panel.set_title(text(responses[i]), fontsize=10)
        panel.set_xlabel("horizon", fontsize=9)
    return canvas.finish(axes, title, True)


def history(
    index: pd.Index, parts: Array, variables: list[str], shocks: dict[int, Shock], canvas: Canvas
) -> Any:
    """Stack some shocks' `parts` (time, variable, shock), under a line for the sum of them all."""
    axes = canvas.panels(len(variables), 1, (9, 2.2), sharex=True)
    time, title = time_axis(index), "Historical decomposition"
    if len(time) > MOST_PERIODS:
        width = -(-len(time) // RUNS)
        starts = np.arange(0, len(time), width)
        lengths = np.diff(starts, append=len(time))
        parts = np.add.reduceat(parts, starts) / lengths[:, None, None]
        time = time[starts + lengths // 2]
        title += f", in averages of {width} periods"
    for i, panel in enumerate(axes.flat):
        stacks = np.zeros((2, len(time)))
        for j, (name, colour) in shocks.items():
            for side, clip in enumerate((np.maximum, np.minimum)):
                top = stacks[side] + clip(parts[:, i, j], 0)
                label = None if side else text(name)
                panel.fill_between(
                    time, stacks[side], top, step="mid", color=colour, linewidth=0, label=label
                )
                stacks[side] = top
        panel.plot(
            time, parts[:, i].sum(axis=1), color="black", linewidth=0.8, label="data less baseline"
        )
        _over_time(panel, variables[i], time)
    return canvas.finish(axes, title, True)


def shock_series(values: pd.DataFrame, shocks: list[Shock], canvas: Canvas) -> Any:
    axes, time = canvas.panels(len(shocks), 1, (9, 1.8), sharex=True), time_axis(values.index)
    for panel, (name, colour) in zip(axes.flat, shocks, strict=True):
        panel.plot(time, values[name].to_numpy(), color=colour, linewidth=0.8)
        panel.axhline(0, color="0.3", linewidth=0.7)
        _over_time(panel, name, time)
    return canvas.finish(axes, "Structural shocks, in standard deviations")


def volatility_series(
    values: pd.DataFrame, scales: pd.DataFrame, shocks: list[Shock], canvas: Canvas
) -> Any:
    """Each panel ends at three times its largest scale. Taller shocks get their size as text."""
    axes, time = canvas.panels(len(shocks), 1, (9, 1.8), sharex=True), time_axis(values.index)
    for panel, (name, colour) in zip(axes.flat, shocks, strict=True):
        sizes, scale = np.abs(values[name].to_numpy()), scales[name].to_numpy()
        top = 3 * np.nanmax(scale, initial=1)
        panel.vlines(time, 0, sizes, color="0.7", linewidth=0.8, label="size of the shock")
        panel.plot(time, scale, color=colour, drawstyle="steps-mid", label="its scale")
        for at in np.flatnonzero(sizes > top)[np.argsort(-sizes[sizes > top])[:3]]:
            panel.text(time[at], top, f" {sizes[at]:.1f}", fontsize=7, color="0.4", va="top")
        panel.set_ylim(0, min(top, panel.get_ylim()[1]))
        _over_time(panel, name, time)
    labels = [label for panel in axes.flat for label in panel.texts]
    figure = canvas.finish(axes, "Volatility of the shocks, in standard deviations", True)
    without_overprints(labels)
    return figure


def fan(index: pd.Index, lines: Sequence[pd.DataFrame], title: str, canvas: Canvas) -> Any:
    """`lines` are the data, the forecast, and its lower and upper ends: NaN where there is none."""
    axes, time = canvas.panels(lines[0].shape[1], 1, (7, 1.9), sharex=True), time_axis(index)
    for panel, name in zip(axes.flat, lines[0], strict=True):
        past, middle, *ends = (line[name].to_numpy() for line in lines)
        known, ahead = ~np.isnan(past), ~np.isnan(middle)
        panel.plot(time[known], past[known], color="black", linewidth=1)
        band = (end[ahead] for end in ends)
        panel.fill_between(time[ahead], *band, color=PALETTE[0], alpha=0.2, linewidth=0)
        panel.plot(time[ahead], middle[ahead], color=PALETTE[0])
        _over_time(panel, name, time)
    return canvas.finish(axes, title)
