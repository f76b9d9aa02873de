"""The results of the conventional schemes, on the reduced form of a fitted VAR."""

from typing import Any, ClassVar

import pandas as pd

from hocsem.diagnostics.checks import Checks
from hocsem.inputs.options import level
from hocsem.report import plots
from hocsem.report.canvas import Canvas
from hocsem.report.tables import Summary
from hocsem.storage.archive import Saveable
from hocsem.var.fitted import FittedVAR
from hocsem.var.responses.results import Dynamics
from hocsem.var.schemes import proxy
from hocsem.var.summary import summarise_scheme


class SchemeResults(Dynamics, Saveable):
    """A conventional scheme. Its intervals follow the fit's ``cov_type``."""

    _scheme: ClassVar[str]
    _test: ClassVar[str]

    def __init__(self, _checks: Checks[FittedVAR]) -> None:
        self._checks, self._fitted = _checks, _checks.fitted

    def tidy(self, alpha: float = 0.05) -> pd.DataFrame:
        """List the entries of `impact` with their inference, one in each row.

        Parameters
        ----------
        alpha : float, default 0.05
            One minus the confidence level: 0.05 gives 95% intervals.

        Returns
        -------
        DataFrame
            The columns ``variable``, ``shock``, ``estimate``, ``std_error``, ``statistic``,
            ``pvalue``, ``conf_low``, ``conf_high`` and ``status``.

        See Also
        --------
        summary : The same as a printed table.
        """
        return self._checks.rows("impact", self._fitted.impact_index, alpha).reset_index()

    def plot(self, *, alpha: float = 0.05, ax: Any = None, fig: Any = None) -> Any:
        """Plot the impacts with their intervals, in one panel for each variable.

        Parameters
        ----------
        alpha : float, default 0.05
            One minus the confidence level: 0.05 gives 95% intervals.
        ax : matplotlib Axes or array of them, optional
            Axes to draw on, one for each panel.
        fig : matplotlib Figure, optional
            A figure to draw on. By default a new one is made.

        Returns
        -------
        matplotlib.figure.Figure
            The figure.

        See Also
        --------
        irf : The responses at later horizons.
        """
        rows = self.tidy(alpha)
        title = plots.interval_title(f"{self._scheme}: impacts", alpha)
        rows = rows.assign(shock=rows["shock"] + " shock")
        return plots.interval_panels(
            rows, "variable", "shock", title, Canvas(ax, fig, self._checks.caveat_on_intervals())
        )

    def summary(self, alpha: float = 0.05) -> Summary:
        """Show the impact matrix with its standard errors.

        Parameters
        ----------
        alpha : float, default 0.05
            An impact is starred if its interval at level 1 - `alpha` excludes zero.

        Returns
        -------
        Summary
            Print it, or call its ``as_latex()``, ``as_html()`` or ``as_csv()``.

        See Also
        --------
        hocsem.compare : This matrix beside the fit's own.
        """
        lead = f"{self._scheme}, identified {self._fitted.labels.rule}. {self._test} tests it."
        return summarise_scheme(self._checks, lead, level(alpha))

    def __repr__(self) -> str:
        return repr(self.summary())


class CholeskyResults(SchemeResults, tag="cholesky_results"):
    """A VAR identified by a recursive order, as `HOCVARResults.cholesky` returns it.

    Each shock has its variable's name, and both stay in the order of the data whatever the
    scheme's. Intervals follow the fit's ``cov_type``.

    Attributes
    ----------
    impact : DataFrame
        The effect of each shock (columns) on each variable on impact, scaled as in `irf`.
    impact_bse : DataFrame
        Standard errors of `impact`.
    standardized_shocks : DataFrame
        The shocks in standard deviations, signed as in `impact`.

    See Also
    --------
    HOCVARResults.test_impact : Test this scheme.
    """

    _scheme, _test = "Cholesky's scheme", "test_impact(recursive=)"


class LongRunResults(SchemeResults, tag="long_run_results"):
    """A VAR identified by long-run zeros, as `HOCVARResults.long_run` returns it.

    Each shock has its variable's name, and a positive long-run effect on that variable. Intervals
    follow the fit's ``cov_type``.

    Attributes
    ----------
    impact : DataFrame
        The effect of each shock (columns) on each variable on impact, scaled as in `irf`.
    impact_bse : DataFrame
        Standard errors of `impact`.
    standardized_shocks : DataFrame
        The shocks in standard deviations, signed as in `impact`.

    See Also
    --------
    HOCVARResults.test_long_run : Test this scheme.
    """

    _scheme, _test = "Blanchard and Quah's scheme", "test_long_run(recursive=)"


class ProxyResults(SchemeResults, tag="proxy_results"):
    """One shock identified by an instrument, as `HOCVARResults.proxy_svar` returns it.

    The shock has a standard deviation of one, and is signed like the instrument. Intervals
    follow the fit's ``cov_type``.

    Attributes
    ----------
    first_stage_f : float
        The robust F of the shock's own variable's residual on the proxy; weak below 10.
    impact : DataFrame
        The effect of each shock (columns) on each variable on impact, scaled as in `irf`.
    impact_bse : DataFrame
        Standard errors of `impact`.
    standardized_shocks : DataFrame
        The shocks in standard deviations, signed as in `impact`.

    See Also
    --------
    HOCVARResults.test_proxy : Test the instrument.
    """

    _scheme, _test = "A proxy SVAR", "test_proxy()"

    @property
    def first_stage_f(self) -> float:
        """The robust F of the shock's own variable's residual on the proxy; weak below 10."""
        return proxy.first_stage_f(self._fitted)
