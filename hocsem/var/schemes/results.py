"""The results of the conventional schemes, on the reduced form of a fitted VAR."""

from typing import Any, ClassVar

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
from hocsem.var.schemes import proxy
from hocsem.var.summary import summarise_scheme


class SchemeResults(Dynamics, Saveable, StatsmodelsHints):
    """A conventional scheme. Standard errors are analytic, under the fit's clusters or HAC lags."""

    _scheme: ClassVar[str]
    _test: ClassVar[str]

    def __init__(self, _checks: Checks[FittedVAR]) -> None:
        self._checks, self._fitted = _checks, _checks.fitted

    def tidy(self, alpha: float = 0.05) -> pd.DataFrame:
        """One row for each entry of `impact`, with its inference."""
        return self._fitted.impact_rows(alpha).reset_index()

    def plot(self, *, alpha: float = 0.05, ax: Any = None, fig: Any = None) -> Any:
        """Plot the impacts with intervals, one panel for each variable. Returns the figure."""
        rows, title = (
            self.tidy(alpha),
            f"{self._scheme}: impacts with {100 * (1 - alpha):g}% intervals",
        )
        rows = rows.assign(shock=rows["shock"] + " shock")
        return plots.interval_panels(
            rows, "variable", "shock", title, Canvas(ax, fig, self._checks.caveat())
        )

    def summary(self, alpha: float = 0.05) -> Summary:
        """The impact matrix."""
        lead = f"{self._scheme}, identified {self._fitted.labels.rule}. {self._test} tests it."
        return summarise_scheme(self._checks, lead, level(alpha))

    def __repr__(self) -> str:
        return repr(self.summary())


class CholeskyResults(SchemeResults, tag="cholesky_results"):
    """What `HOCVARResults.cholesky` returns.

    Each shock has its variable's name, and both stay in the data's order whatever the scheme's.
    Standard errors are analytic, under the fit's clusters or HAC lags.
    """

    _scheme, _test = "Cholesky's scheme", "test_impact(recursive=)"


class LongRunResults(SchemeResults, tag="long_run_results"):
    """What `HOCVARResults.long_run` returns. It has the members of `CholeskyResults`.

    Each shock has its variable's name, and a positive summed effect on that variable.
    """

    _scheme, _test = "Blanchard and Quah's scheme", "test_long_run(recursive=)"


class ProxyResults(SchemeResults, tag="proxy_results"):
    """What `HOCVARResults.proxy_svar` returns. It has the members of `CholeskyResults`.

    There is one shock, of one standard deviation and signed like the proxy.
    """

    _scheme, _test = "A proxy SVAR", "test_proxy()"

    @property
    def first_stage_f(self) -> float:
        """The robust F of the shock's own variable's residual on the proxy; weak below 10."""
        return proxy.first_stage_f(self._fitted)
