"""The recursive scheme, on the reduced form of a fitted VAR."""

from typing import Any

import pandas as pd

from hocsem.diagnostics.checks import Checks
from hocsem.inputs.options import level
from hocsem.inputs.statsmodels_hints import StatsmodelsHints
from hocsem.report import plots
from hocsem.report.canvas import Canvas
from hocsem.report.tables import Summary
from hocsem.storage.archive import Saveable
from hocsem.var.fitted import FittedVAR
from hocsem.var.responses.results import Dynamics
from hocsem.var.summary import summarise_scheme


class CholeskyResults(Dynamics, Saveable, StatsmodelsHints, tag="cholesky_results"):
    """What `HOCVARResults.cholesky` returns.

    Each shock has its variable's name, and both stay in the data's order whatever the scheme's.
    Standard errors are analytic, under the fit's clusters or HAC lags.
    """

    def __init__(self, _checks: Checks[FittedVAR]) -> None:
        self._checks, self._fitted = _checks, _checks.fitted

    def tidy(self, alpha: float = 0.05) -> pd.DataFrame:
        """One row for each entry of `impact`, with its inference."""
        return self._fitted.impact_rows(alpha).reset_index()

    def plot(self, *, alpha: float = 0.05, ax: Any = None, fig: Any = None) -> Any:
        """Plot the impacts with intervals, one panel for each variable. Returns the figure."""
        rows, title = self.tidy(alpha), f"Recursive impacts with {100 * (1 - alpha):g}% intervals"
        rows = rows.assign(shock=rows["shock"] + " shock")
        return plots.interval_panels(rows, "variable", "shock", title, Canvas(ax, fig))

    def summary(self, alpha: float = 0.05) -> Summary:
        """The impact matrix."""
        return summarise_scheme(self._fitted, level(alpha))

    def __repr__(self) -> str:
        return repr(self.summary())
