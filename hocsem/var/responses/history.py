"""The historical decomposition of a VAR."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from hocsem.checks.checks import Checks
from hocsem.core.arrays import Array
from hocsem.estimation.regressed import Regressed
from hocsem.inputs.names import select
from hocsem.inputs.time.calendar import Calendar
from hocsem.results.model import Date
from hocsem.results.plots import Axes, Canvas, Figure
from hocsem.storage.archive import Saveable
from hocsem.tables import long_table, read_only
from hocsem.var import dynamics, plots
from hocsem.var.fitted import FittedVAR

OTHER, SKIPPED = "(other shocks)", "(skipped dates)"
GREYS = {OTHER: "0.75", SKIPPED: "0.5"}


def design_window(design: Regressed, start: Any, end: Any) -> Array:
    """The positions from `start` to `end` among the periods after the first lags."""
    periods = slice(design.lags, None)
    return Calendar(design.times[periods], design.full_index[periods]).window(start, end)


@dataclass(frozen=True, repr=False, eq=False)
class HistoricalDecomposition(Saveable, tag="historical_decomposition"):
    """The data as a path without shocks, plus each shock's contribution.

    When only some shocks are estimated, the rest are lumped together as one more, and so are the
    residuals of any skipped dates. The parts thus always add up to the data.

    Attributes
    ----------
    shocks : list of str
        The names along the last axis of `contributions`.
    contributions : array
        Each shock's effect on each variable, as an array (period, variable, shock).
    baseline : DataFrame
        The path without shocks: initial values, trend and exogenous terms.

    See Also
    --------
    HOCVARResults.historical_decomposition : The method that returns it.
    """

    _checks: Checks[FittedVAR]

    @cached_property
    def _parts(self) -> Array:
        fitted = self._checks.fitted
        used = fitted.design.has_equation
        resid = fitted.design.all_resid.T
        rank = fitted.estimator.rank
        impulses = np.zeros((*resid.shape, len(self.shocks)))
        impulses[used, :, :rank] = fitted.columns() * fitted.shocks(fitted.fit.sample).T[:, None, :]
        if OTHER in self.shocks:
            impulses[used, :, rank] = resid[used] - impulses[used].sum(axis=2)
        impulses[~used, :, -1] = resid[~used]
        return dynamics.propagate(fitted.lag_coef, impulses[None])[0]

    @property
    def shocks(self) -> list[str]:
        """The names along the last axis of `contributions`."""
        names, design = list(self._checks.fitted.labels.names), self._checks.fitted.design
        names += [OTHER] if len(names) < len(design.names) else []
        return names if design.skipped is None else [*names, SKIPPED]

    @property
    def contributions(self) -> Array:
        """Each shock's effect on each variable, as an array (period, variable, shock)."""
        return read_only(self._parts)

    @property
    def baseline(self) -> pd.DataFrame:
        """The path without shocks: initial values, trend and exogenous terms."""
        fitted, design = self._checks.fitted, self._checks.fitted.design
        fixed = np.delete(design.all_exog, design.lag_rows, axis=0)
        return fitted.by_period(fitted.run(fixed, design.series[:, : design.lags]))

    def tidy(self) -> pd.DataFrame:
        """List the contributions, with one row for each period, variable and shock.

        Returns
        -------
        DataFrame
            The columns ``time``, ``variable``, ``shock``, ``contribution`` and the shock's
            ``status``. ``time`` holds the data's dates, whether those were its index or a column.

        See Also
        --------
        plot : The same as a figure.
        """
        design = self._checks.fitted.design
        levels = {"time": design.times[design.lags :], "variable": design.names}
        rank = self._checks.fitted.estimator.rank
        status = np.append(
            self._checks.statuses(np.arange(rank)), ["n/a"] * (len(self.shocks) - rank)
        )
        columns = {
            "contribution": self._parts,
            "status": np.broadcast_to(status, self._parts.shape),
        }
        return long_table(levels | {"shock": self.shocks}, columns)

    def plot(
        self,
        *,
        variable: str | Sequence[str] | None = None,
        shock: str | Sequence[str] | None = None,
        start: Date | None = None,
        end: Date | None = None,
        ax: Axes = None,
        fig: "Figure | None" = None,
    ) -> Figure:
        """Plot the stacked contributions, in one panel for each variable.

        More than 800 periods cannot be told apart on a page, so neighbouring ones are averaged, as
        the title then says.

        Parameters
        ----------
        variable : str or list of str, optional
            The variables to show. The default is all.
        shock : str or list of str, optional
            The shocks whose contributions to draw. The line still shows the sum of them all.
        start, end : date, optional
            The first and last dates to show, such as ``"1980"`` or ``"1980Q2"``.
        ax : matplotlib Axes or array of them, optional
            Axes to draw on, one for each panel.
        fig : matplotlib Figure, optional
            A figure to draw on. By default a new one is made.

        Returns
        -------
        matplotlib.figure.Figure
            The figure. It carries a warning if anything that it shows does not pass the checks.

        See Also
        --------
        tidy : The numbers behind it.
        """
        design = self._checks.fitted.design
        rows, shown = select(variable, "variable", design.names), design_window(design, start, end)
        index, names = design.times[design.lags :][shown], [design.names[i] for i in rows]
        own, chosen = plots.shock_colours(self._checks.fitted), select(shock, "shock", self.shocks)
        every = own + [plots.Shock(name, GREYS[name]) for name in self.shocks[len(own) :]]
        canvas = Canvas(ax, fig, self._checks.caveat(j for j in chosen if j < len(own)))
        shocks = {j: every[j] for j in chosen}
        return plots.history(index, self._parts[shown][:, rows], names, shocks, canvas)

    def __repr__(self) -> str:
        return (
            f"Historical decomposition of {len(self._parts)} periods into {', '.join(self.shocks)}"
        )
