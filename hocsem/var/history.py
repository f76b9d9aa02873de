"""The historical decomposition of a VAR."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from hocsem.checks.suite import Checks
from hocsem.core import dynamics
from hocsem.core.arrays import Array
from hocsem.fitted.var import FittedVAR
from hocsem.inputs.constraints import select
from hocsem.report import var_plots
from hocsem.report.canvas import Canvas
from hocsem.storage.archive import Saveable
from hocsem.var.paths import long_table, read_only

OTHER = "(other shocks)"


@dataclass(frozen=True, repr=False, eq=False)
class HistoricalDecomposition(Saveable, tag="historical_decomposition"):
    """The data as a baseline plus each shock's cumulated effect.

    When only some shocks are estimated, the rest are lumped together as a last one, so that the
    parts always add up to the data.
    """

    _checks: Checks[FittedVAR]

    @cached_property
    def _parts(self) -> Array:
        fitted = self._checks.fitted
        impulses = fitted.columns() * fitted.shocks().T[:, None, :]
        if impulses.shape[2] < impulses.shape[1]:
            rest = fitted.fit.stage.raw_resid()[0].T - impulses.sum(axis=2)
            impulses = np.concatenate([impulses, rest[..., None]], axis=2)
        return dynamics.propagate(fitted.lag_coef, impulses[None])[0]

    @property
    def shocks(self) -> list[str]:
        """The names along the last axis of `contributions`."""
        return [*self._checks.fitted.labels.names, OTHER][: self._parts.shape[2]]

    @property
    def contributions(self) -> Array:
        """An array (time, variable, shock)."""
        return read_only(self._parts)

    @property
    def baseline(self) -> pd.DataFrame:
        """The path without shocks: initial values, trend and exogenous terms."""
        design = self._checks.fitted.design
        path = self._checks.fitted.run(
            np.delete(design.exog, design.lag_rows, axis=0), design.series[:, : design.lags]
        )
        return self._checks.fitted.by_row(path, design.names)

    def tidy(self) -> pd.DataFrame:
        """One row for each time, variable and shock."""
        design = self._checks.fitted.design
        return long_table(
            {"time": design.index, "variable": design.names, "shock": self.shocks},
            {"contribution": self._parts},
        )

    def plot(
        self, *, variable: str | Sequence[str] | None = None, ax: Any = None, fig: Any = None
    ) -> Any:
        """Plot the stacked contributions, one panel for each variable. Returns the figure."""
        design = self._checks.fitted.design
        rows = select(variable, "variable", design.names)
        index, names = self._checks.fitted.row_labels(), [design.names[i] for i in rows]
        canvas = Canvas(ax, fig, self._checks.caveat())
        return var_plots.history(index, self._parts[:, rows], names, self.shocks, canvas)

    def __repr__(self) -> str:
        return (
            f"Historical decomposition of {len(self._parts)} periods into {', '.join(self.shocks)}"
        )
