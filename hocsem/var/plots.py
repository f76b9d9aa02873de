"""Figures of a VAR's dynamics. Each draws on a canvas and returns the figure."""

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from hocsem.core.arrays import Array
from hocsem.report.canvas import PALETTE, Canvas, colours, text, time_axis


def _whole_horizons(panel: Any, horizons: Array) -> None:
    panel.xaxis.get_major_locator().set_params(integer=True)
    if len(horizons) > 1:
        panel.set_xlim(horizons[0], horizons[-1])


def path_grid(
    horizons: Array,
    lines: list[tuple[str, Array]],
    bands: Array,
    names: tuple[list[str], list[str]],
    title: str,
    canvas: Canvas,
) -> Any:
    """Labelled `lines` (horizon, response, shock), over the first one's `bands` (level, 2, ...)."""
    responses, shocks = names
    if len(shocks) == 1 and len(responses) <= 4:  # one shock's responses go across the page
        axes = canvas.panels(1, len(responses), (3.1, 2.8), sharex=True).T
        bottom = axes[:, 0]
    else:
        axes = canvas.panels(len(responses), len(shocks), (3.1, 2.1), sharex=True, sharey="row")
        bottom = axes[-1]
    dashes = itertools.chain("-", itertools.cycle(["--", "-.", ":"]))
    styles = list(zip(colours(len(lines)), dashes, strict=False))
    for (i, j), panel in np.ndenumerate(axes):
        for band in bands:
            panel.fill_between(horizons, *band[..., i, j], color=PALETTE[0], alpha=0.2, linewidth=0)
        for (label, path), (colour, style) in zip(lines, styles, strict=True):
            marker = "o" if len(horizons) == 1 else None
            panel.plot(
                horizons, path[:, i, j], color=colour, ls=style, marker=marker, label=text(label)
            )
        panel.axhline(0, color="0.3", linewidth=0.7)
        panel.set_title(
            f"{text(shocks[j])} shock \N{RIGHTWARDS ARROW} {text(responses[i])}", fontsize=10
        )
        _whole_horizons(panel, horizons)
    for panel in bottom:
        panel.set_xlabel("horizon", fontsize=9)
    return canvas.finish(axes, title, len(lines) > 1)


def stacked_shares(
    horizons: Array,
    shares: Array,
    responses: list[str],
    shocks: list[str],
    title: str,
    canvas: Canvas,
) -> Any:
    """`shares` is (horizon, response, shock)."""
    axes = canvas.panels(1, len(responses), (3.1, 2.9), sharey=True)
    for i, panel in enumerate(axes.flat):
        below = np.zeros(len(horizons))
        for j, colour in enumerate(colours(len(shocks))):
            panel.bar(horizons, shares[:, i, j], 1, below, color=colour, label=text(shocks[j]))
            below = below + shares[:, i, j]
        panel.xaxis.get_major_locator().set_params(integer=True)
        panel.set(xlim=(0.5, horizons[-1] + 0.5), ylim=(0, 1))
        panel.set_title(text(responses[i]), fontsize=10)
        panel.set_xlabel("horizon", fontsize=9)
    return canvas.finish(axes, title, True)


def history(
    index: pd.Index,
    parts: Array,
    variables: list[str],
    shocks: list[str],
    canvas: Canvas,
) -> Any:
    """Stack `parts` (time, variable, shock) above and below zero, under a line for their sum."""
    axes = canvas.panels(len(variables), 1, (9, 2.2), sharex=True)
    time = time_axis(index)
    for i, panel in enumerate(axes.flat):
        stacks = np.zeros((2, len(time)))
        for j, colour in enumerate(colours(len(shocks))):
            for side, clip in enumerate((np.maximum, np.minimum)):
                top = stacks[side] + clip(parts[:, i, j], 0)
                label = None if side else text(shocks[j])
                panel.fill_between(
                    time, stacks[side], top, step="mid", color=colour, linewidth=0, label=label
                )
                stacks[side] = top
        panel.plot(
            time, parts[:, i].sum(axis=1), color="black", linewidth=0.8, label="data less baseline"
        )
        panel.set_title(text(variables[i]), fontsize=10)
        panel.margins(x=0)
    return canvas.finish(axes, "Historical decomposition", True)


def shock_series(shocks: pd.DataFrame, canvas: Canvas) -> Any:
    axes = canvas.panels(shocks.shape[1], 1, (9, 1.8), sharex=True)
    for panel, (name, values), colour in zip(
        axes.flat, shocks.items(), colours(len(axes)), strict=True
    ):
        panel.plot(time_axis(shocks.index), values.to_numpy(), color=colour, linewidth=0.8)
        panel.axhline(0, color="0.3", linewidth=0.7)
        panel.set_title(text(name), fontsize=10)
        panel.margins(x=0)
    return canvas.finish(axes, "Structural shocks, in standard deviations")


def fan(past: pd.DataFrame, frames: Sequence[pd.DataFrame], title: str, canvas: Canvas) -> Any:
    """The recent `past`, then the forecast between its lower and upper ends, as in `frames`."""
    axes = canvas.panels(past.shape[1], 1, (7, 1.9), sharex=True)
    time = time_axis(past.index.append(frames[0].index))
    for panel, name in zip(axes.flat, past, strict=True):
        middle, *ends = (np.append(past[name].iloc[-1], frame[name]) for frame in frames)
        panel.plot(time[: len(past)], past[name].to_numpy(), color="black", linewidth=1)
        panel.fill_between(time[len(past) - 1 :], *ends, color=PALETTE[0], alpha=0.2, linewidth=0)
        panel.plot(time[len(past) - 1 :], middle, color=PALETTE[0])
        panel.set_title(text(name), fontsize=10)
        panel.margins(x=0)
    return canvas.finish(axes, title)
