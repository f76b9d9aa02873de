"""The table and the figure of several results side by side."""

import textwrap
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from hocsem.inputs.names import select
from hocsem.results import plots
from hocsem.results.plots import Axes, Canvas, Figure
from hocsem.storage.archive import Saveable
from hocsem.tables import Summary, number, table

STARS = (0.1, 0.05, 0.01)
TWO_LINES = 160  # characters


@dataclass(repr=False, eq=False)
class Comparison(Saveable, Summary, tag="comparison"):
    """Several results side by side, as `compare` returns them.

    It prints and exports like a summary.

    Attributes
    ----------
    params : DataFrame
        The estimates, terms by models.
    bse : DataFrame
        The standard errors, terms by models.
    tables : list
        The printed table, as a statsmodels ``SimpleTable``.

    See Also
    --------
    hocsem.compare : The function that returns it.
    """

    _rows: pd.DataFrame
    _models: list[str]
    _footer: dict[str, list[Any]]
    _remarks: list[str]
    _alpha: float
    _stars: bool
    _failures: dict[str, str]  # the verdict on each model that does not pass
    _digits: int | None
    _own_notes: list[str] | None

    def _number(self, value: float) -> str:
        if self._digits is None or not np.isfinite(value):
            return number(value)
        return f"{round(value, self._digits) + 0.0:.{self._digits}f}"

    @property
    def _legend(self) -> str:
        levels = " * p<0.1, ** p<0.05, *** p<0.01." if self._stars else ""
        return f"Standard errors in parentheses.{levels}"

    def __post_init__(self) -> None:
        cells = []
        for term, own in self._rows.groupby("term", sort=False):
            found = own.set_index("model").reindex(self._models)
            marks = ["*" * int(count) if self._stars else "" for count in found["stars"].fillna(0)]
            shown = map(str.__add__, map(self._number, found["estimate"]), marks)
            errors = ("" if np.isnan(se) else f"({self._number(se)})" for se in found["std_error"])
            cells += [[term, *shown], ["", *errors]]
        cells += [[name, *values] for name, values in self._footer.items()]
        shown_alone = [self._legend] if self._stars else []
        estimates = table("Comparison of estimates", ["", *self._models], cells, *shown_alone)
        estimates.footer = len(self._footer)
        default = [self._legend, *self._remarks]
        super().__init__([estimates], default if self._own_notes is None else self._own_notes)

    @property
    def _latex_notes(self) -> list[str]:
        """A paper has room for the legend, and for the names of the checks that do not pass."""
        if self._own_notes is not None:
            return self._notes
        doubts = (f"{name}: checks {text.split('. ')[0]}." for name, text in self._failures.items())
        brief = textwrap.shorten(" ".join(doubts), TWO_LINES, placeholder=" ...")
        return [self._legend, brief] if brief else [self._legend]

    def _wide(self, column: str) -> pd.DataFrame:
        wide = self._rows.pivot(index="term", columns="model", values=column)
        return wide.reindex(index=self._rows["term"].unique(), columns=self._models)

    @property
    def params(self) -> pd.DataFrame:
        """The estimates, terms by models."""
        return self._wide("estimate")

    @property
    def bse(self) -> pd.DataFrame:
        """The standard errors, terms by models."""
        return self._wide("std_error")

    def tidy(self) -> pd.DataFrame:
        """List the estimates, with one row for each model and term.

        Returns
        -------
        DataFrame
            The columns ``model``, ``term``, ``estimate``, ``std_error``, ``pvalue``, ``conf_low``,
            ``conf_high`` and ``status``. That is the verdict, or "n/a" for another package.

        See Also
        --------
        params : The estimates alone, terms by models.
        """
        return self._rows.drop(columns=["joint", "stars"])

    def plot(
        self, terms: Sequence[str] | None = None, *, ax: Axes = None, fig: "Figure | None" = None
    ) -> Figure:
        """Plot the models' estimates and intervals, in one panel for each term.

        Parameters
        ----------
        terms : list of str, optional
            The terms to show. The default is the jointly determined variables, if the table has
            any.
        ax : matplotlib Axes or array of them, optional
            Axes to draw on, one for each panel.
        fig : matplotlib Figure, optional
            A figure to draw on. By default a new one is made.

        Returns
        -------
        matplotlib.figure.Figure
            The figure. An estimate that fails the checks is hollow and grey, with a warning.

        See Also
        --------
        tidy : The numbers behind it.
        """
        rows, known = self._rows, list(self._rows["term"].unique())
        if terms is None:
            shown = list(rows.loc[rows["joint"], "term"]) or known
        else:
            shown = [known[i] for i in select(terms, "term", known)]
        drawn = set(rows.loc[rows["term"].isin(shown), "model"])
        failing = (
            f"{m}: checks {text}"
            for m, text in self._failures.items()
            if m in drawn or m not in self._models
        )
        caveat = "\n".join(failing)
        title = plots.interval_title("Estimates", self._alpha)
        return plots.interval_panels(
            rows[rows["term"].isin(shown)], "term", "model", title, Canvas(ax, fig, caveat)
        )
