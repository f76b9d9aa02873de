"""The results of HOCVAR."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, Literal, get_args

import numpy as np
import pandas as pd

from hocsem.base.structural_results import StructuralResults
from hocsem.core.arrays import Array
from hocsem.diagnostics.hypothesis import HypothesisTest
from hocsem.inputs import limits
from hocsem.inputs import options as check
from hocsem.inputs.formula.names import caller_namespace
from hocsem.report.plots import interval_panels
from hocsem.report.tables import Summary
from hocsem.var import plots
from hocsem.var.checks import VARChecks, whiteness_test
from hocsem.var.fitted import FittedVAR, autoregression
from hocsem.var.forecasts import ForecastInterval, forecast_ends, future_regressors
from hocsem.var.labels.options import proxy_rule, scoring_rules, sign_rules
from hocsem.var.responses.history import design_window
from hocsem.var.responses.results import Dynamics
from hocsem.var.scheme_tests import Calibration, proxy_test, zeros_test
from hocsem.var.schemes.long_run import long_run, persistence
from hocsem.var.schemes.proxy import proxy_svar, strength
from hocsem.var.schemes.results import CholeskyResults, LongRunResults, ProxyResults
from hocsem.var.summary import summarise

Method = Literal["auto", "asymptotic", "bootstrap"]


class HOCVARResults(Dynamics, StructuralResults[FittedVAR], tag="var_results"):
    """A fitted structural VAR, as returned by `HOCVAR.fit`.

    `params` holds the structural equations in regression form, lags included. `impact` is the
    matrix that most users want.
    """

    @property
    def k_ar(self) -> int:
        """The number of lags."""
        return self._fitted.design.lags

    @property
    def coefs(self) -> Array:
        """The reduced-form lag matrices, an array (lag, equation, variable)."""
        size = len(self._fitted.design.names)
        return self._fitted.lag_coef.reshape(size, self.k_ar, size).swapaxes(0, 1).copy()

    @property
    def sigma_u(self) -> pd.DataFrame:
        """The residual covariance, divided by the degrees of freedom as in statsmodels."""
        names = self._fitted.design.names
        return pd.DataFrame(self._fitted.sigma_u(), list(names), list(names))

    @cached_property
    def _var_results(self) -> Any:
        return autoregression(self._fitted.design)

    @property
    def var_results(self) -> Any:
        """The reduced form as a statsmodels ``VARResults``."""
        return self._var_results

    def is_stable(self) -> bool:
        """Whether every root of the companion matrix lies inside the unit circle."""
        return self._fitted.largest_root < 1

    def test_whiteness(self, nlags: int | None = None) -> HypothesisTest:
        """The adjusted portmanteau test of residual autocorrelation up to `nlags`.

        The default is 12 lags more than the VAR has.
        """
        return whiteness_test(self._fitted, nlags)

    def label(
        self,
        *,
        signs: Any = None,
        impact_signs: Any = None,
        causal_order: Sequence[str] | Literal["auto"] | None = None,
        names: Mapping[str, str] | None = None,
        proxy: Mapping[str, Any] | None = None,
        max_share: Mapping[str, tuple[str, int]] | None = None,
        events: Mapping[str, Mapping[Any, Any]] | None = None,
        horizons: Iterable[int] | None = None,
    ) -> "HOCVARResults":
        """Name the shocks. Returns a new result, whose labelling check says how clear that was.

        The first four options are those of `HOCSystemResults.label`. Each of the others is a rule
        that picks one shock, names it and turns it. The rules of earlier calls stay in force.

        Parameters
        ----------
        proxy : dict, optional
            ``{name: series}``: the shock most correlated with the series, signed like it. That is
            a column name, or a Series that is matched by date and may cover only some periods.
        max_share : dict, optional
            ``{name: (variable, horizon)}``: the shock with the largest share of that variable's
            forecast variance, so many steps ahead. Its largest response up to then is positive.
        events : dict, optional
            ``{name: {date: sign}}``: the shock that on average was largest, with those signs, on
            those dates. They may be skipped dates.
        horizons : list of int, optional
            `impact_signs` must hold at each of these horizons, of which 0 is the impact.

        Raises
        ------
        LabelingError
            If no labelling fits, or several do, or two names fall on one shock.

        Warns
        -----
        SpecificationWarning
            If the choice is within noise.
        """
        fitted = self._fitted
        rules = list(scoring_rules(fitted.design, proxy=proxy, max_share=max_share, events=events))
        if horizons is not None:
            rules += sign_rules(fitted.design, fitted.left_variables, impact_signs, horizons)
            impact_signs = None
        fitted = fitted.labelled(signs, impact_signs, causal_order, names, rules)
        return HOCVARResults(self._model, self._checks.relabelled(fitted, causal_order is None))

    def cholesky(self, order: Sequence[str] | None = None) -> CholeskyResults:
        """The recursive scheme on the same reduced form, to set beside this one.

        `order` lists the variables, most exogenous first; the default is the data's order.
        """
        return CholeskyResults(VARChecks.waived(self._fitted.recursive(order)))

    def long_run(self, order: Sequence[str] | None = None) -> LongRunResults:
        """Blanchard and Quah's long-run scheme on the same reduced form, to set beside this one.

        The responses summed over all horizons form a triangular matrix. For a variable that enters
        in differences, that sum is the lasting effect on its level.

        Parameters
        ----------
        order : list of str, optional
            The variables. A shock has no summed effect on those before its own. With
            ``["growth", "unemployment"]``, only the first shock moves output for good. The default
            is the data's order.

        Returns
        -------
        LongRunResults
            It has the members of `cholesky`'s result.

        Raises
        ------
        IdentificationError
            If the VAR is unstable, so that its responses have no sum. A root above 0.98 warns.

        See Also
        --------
        test_long_run : Tests this scheme against the shocks that the fit identifies.
        cholesky, proxy_svar : The other conventional schemes.
        """
        fitted = long_run(self._fitted, order)
        return LongRunResults(VARChecks.waived(fitted, persistence(fitted)))

    def proxy_svar(self, proxy: Mapping[str, Any], *, variable: str | None = None) -> ProxyResults:
        """One shock from an external instrument, on the same reduced form.

        The impacts are proportional to the covariances of the residuals with the proxy, over the
        periods in which it is known. The shock has a standard deviation of one in the whole
        sample, and is signed like the proxy. Its bands always redraw the proxy with the residuals,
        in moving blocks as Jentsch and Lunsford propose.

        Parameters
        ----------
        proxy : dict
            ``{name: series}``, for one shock. The series is a column name, or a Series that is
            matched by date and may cover only some periods.
        variable : str, optional
            The shock's own variable: the one in the first stage, which ``irf(scale="unit")`` moves
            by one. The default is the one whose residual is most correlated with the proxy.

        Returns
        -------
        ProxyResults
            It has the members of `cholesky`'s result, and ``first_stage_f``.

        Warns
        -----
        WeakIdentificationWarning
            If the first-stage F is below 10.

        See Also
        --------
        label : ``label(proxy=)`` uses a proxy only to name one of the fit's own shocks.
        test_proxy : Tests that a proxy is uncorrelated with the other shocks.
        cholesky, long_run : The other conventional schemes.
        """
        fitted = proxy_svar(self._fitted, proxy, variable)
        return ProxyResults(VARChecks.waived(fitted, strength(fitted)))

    def _calibration(
        self, method: Any, reps: Any, rng: Any, n_jobs: Any, progress: Any
    ) -> Calibration:
        method = check.choice("method", method, get_args(Method))
        options = self._fitted.options.worked_by(n_jobs, progress)
        return Calibration(
            method, replace(options, reps=check.reps(reps), seed=check.draw_seed(rng))
        )

    def test_impact(
        self,
        zeros: Mapping[str, Sequence[str]] | None = None,
        *,
        recursive: Sequence[str] | None = None,
        method: Method = "auto",
        reps: int = 999,
        rng: check.Seed = 0,
        n_jobs: int | None = None,
        progress: bool | None = None,
    ) -> HypothesisTest:
        """Test that some shocks do not move some variables on impact.

        Parameters
        ----------
        zeros : dict, optional
            ``{shock: [variables]}``.
        recursive : list of str, optional
            In place of `zeros`, a whole Cholesky scheme: the variables, most exogenous first. The
            shocks take whichever places suit it best, so their labels play no part.
        method : {"auto", "asymptotic", "bootstrap"}
            "auto" bootstraps unless the sample or the system is large.
        reps : int
        rng : int or Generator
        """
        how = self._calibration(method, reps, rng, n_jobs, progress)
        return self._resting(zeros_test(self._fitted, zeros, recursive, False, how), zeros)

    def test_long_run(
        self,
        zeros: Mapping[str, Sequence[str]] | None = None,
        *,
        recursive: Sequence[str] | None = None,
        method: Method = "auto",
        reps: int = 999,
        rng: check.Seed = 0,
        n_jobs: int | None = None,
        progress: bool | None = None,
    ) -> HypothesisTest:
        """As `test_impact`, for the responses summed over all horizons.

        Blanchard and Quah's scheme is ``recursive=["growth", "unemployment"]``: one shock leaves
        the level of output alone in the long run.
        """
        how = self._calibration(method, reps, rng, n_jobs, progress)
        return self._resting(zeros_test(self._fitted, zeros, recursive, True, how), zeros)

    def test_proxy(
        self,
        series: Any,
        shock: str,
        *,
        method: Method = "auto",
        reps: int = 999,
        rng: check.Seed = 0,
        n_jobs: int | None = None,
        progress: bool | None = None,
    ) -> HypothesisTest:
        """Test that a proxy for `shock` is uncorrelated with every other shock.

        `series` is as in ``label(proxy=)``, and the other options are those of `test_impact`.
        """
        fitted, how = self._fitted, self._calibration(method, reps, rng, n_jobs, progress)
        fitted.require_equations("The shocks are")
        own = fitted.locate(shock)
        return self._resting(
            proxy_test(fitted, proxy_rule(fitted.design, series), own, how), [shock]
        )

    def _future(self, steps: int, exog: Any) -> tuple[pd.DataFrame, Array]:
        """The point forecast, and the regressors other than the lags."""
        design, steps = self._fitted.design, check.size("steps", steps, 1, limits.MAX_STEPS)
        index, fixed = future_regressors(design, steps, exog, caller_namespace(0))
        path = self._fitted.run(fixed, design.recent)
        return pd.DataFrame(path.T, index, list(design.names)), fixed

    def forecast(self, steps: int, *, exog: Any = None) -> pd.DataFrame:
        """Forecast `steps` periods past the sample.

        `exog` holds the exogenous columns for those periods, if the model has any. Its rows are
        matched by date where it has them, and its lags continue from the sample. The index
        continues the data's dates where they are regular, and otherwise counts the steps from one.
        """
        return self._future(steps, exog)[0]

    def forecast_interval(
        self,
        steps: int,
        alpha: float = 0.05,
        *,
        exog: Any = None,
        reps: int = 1999,
        rng: check.Seed = 0,
        n_jobs: int | None = None,
        progress: bool | None = None,
    ) -> ForecastInterval:
        """`forecast`, with bootstrap intervals at level 1 - `alpha`.

        They allow for the error of the coefficients, and keep the shocks' skewness. Only the
        reduced form is used, so they need no identification.
        """
        point, fixed = self._future(steps, exog)
        design = self._fitted.design
        alpha = check.level(alpha)
        draws = self._calibration("bootstrap", reps, rng, n_jobs, progress).draws
        ends = forecast_ends(self._fitted, fixed, alpha, draws)
        frames = point, *(pd.DataFrame(end, point.index, point.columns) for end in ends)
        past = pd.DataFrame(design.series.T, design.times, point.columns)
        return ForecastInterval(frames, past, alpha)

    def plot_coefficients(
        self,
        terms: Sequence[str] | None = None,
        *,
        alpha: float = 0.05,
        slopes: bool = False,
        ax: Any = None,
        fig: Any = None,
    ) -> Any:
        """Plot the entries of `impact` with their intervals, one panel for each shock.

        Parameters
        ----------
        terms : list of str, optional
            Plot these coefficients of the structural equations, such as ``["L1.x"]``, instead.
        alpha : float
            The intervals have level 1 - `alpha`.
        slopes : bool
            Plot the structural equations' coefficients on the current variables instead.
        ax, fig : optional
            Axes, one for each panel, or a figure to draw on.

        Returns
        -------
        matplotlib.figure.Figure
        """
        if check.flag("slopes", slopes) or terms is not None:
            return super().plot_coefficients(terms, alpha=alpha, ax=ax, fig=fig)
        rows = self._fitted.impact_rows(alpha).reset_index()
        title = f"Impacts with {100 * (1 - alpha):g}% intervals"
        rows = rows.assign(shock=rows["shock"] + " shock")
        return interval_panels(rows, "shock", "variable", title, self._canvas(ax, fig))

    def plot_shocks(
        self, *, start: Any = None, end: Any = None, ax: Any = None, fig: Any = None
    ) -> Any:
        """Plot the standardised shocks over time, one panel for each. Returns the figure.

        `start` and `end` are the first and last dates to show, written as for ``skip``.
        """
        design = self._fitted.design
        used, shown = design.has_equation, design_window(design, start, end)
        shocks = self.standardized_shocks.set_axis(np.flatnonzero(used)).reindex(range(len(used)))
        dated = shocks.set_axis(design.times[design.lags :])
        return plots.shock_series(dated.iloc[shown], self._canvas(ax, fig))

    def summary(self, alpha: float = 0.05, *, lags: bool = False) -> Summary:
        """The impact matrix, the shocks' sizes and shapes, stability and the tests.

        `lags` adds the structural equations with their lag coefficients. The reduced form's are
        in ``var_results.summary()``.
        """
        return summarise(self._checks, check.level(alpha), check.flag("lags", lags))
