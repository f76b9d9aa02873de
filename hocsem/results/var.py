"""The results of HOCVAR."""

import warnings
from collections.abc import Sequence
from functools import cached_property
from typing import Any, Literal

import numpy as np
import pandas as pd
from scipy import stats
from statsmodels.tools.sm_exceptions import ValueWarning
from statsmodels.tsa.vector_ar.var_model import VAR

from hocsem.checks.hypothesis import HypothesisTest, not_applicable
from hocsem.core import dynamics, statistics
from hocsem.core.arrays import Array
from hocsem.errors import IdentificationError
from hocsem.inputs import options as check
from hocsem.inputs.constraints import select
from hocsem.inputs.design import TRENDS, time_powers
from hocsem.inputs.reading import caller_namespace
from hocsem.inputs.time import dates
from hocsem.labeling.equations import rows_identified
from hocsem.report import var_plots, var_summary
from hocsem.report.tables import Summary
from hocsem.results.structural import StructuralResults
from hocsem.var.history import HistoricalDecomposition
from hocsem.var.responses import ImpulseResponses, VarianceDecomposition


class HOCVARResults(StructuralResults, tag="var_results"):
    """A fitted structural VAR, as returned by `HOCVAR.fit`.

    `params` holds the structural equations in regression form, lags included. `impact` is the
    matrix that most users want.
    """

    _kind = "var"

    @property
    def _inflation(self) -> float:
        return self.nobs / self._fit.stage.df_resid

    @property
    def _default_scale(self) -> str:
        return "sd" if rows_identified(self._fit) else "unit"

    def _impact(self, scale: str) -> statistics.Impact:
        if scale == "sd":
            self._require_rows("One-standard-deviation shocks are")
            return statistics.Impact(None, np.sqrt(self._inflation))
        targets = list(self._labels.targets)
        falls = self._fit.mixing[0, targets, np.arange(len(targets))] < 0
        chosen = (np.abs(self._labels.impact_signs) == 1).any(axis=1)
        return statistics.Impact(self._labels.targets, np.where(falls & chosen, -1.0, 1.0))

    def _statistics(self) -> dict[str, statistics.Statistic]:
        impact: dict[str, statistics.Statistic] = {"impact": self._impact(self._default_scale)}
        return impact | (
            {"params": super()._statistics()["params"]} if rows_identified(self._fit) else {}
        )

    def _errors(self) -> pd.DataFrame:
        """The structural errors, signed as in `impact`."""
        if not rows_identified(self._fit):
            return super()._errors()
        return self.shocks * np.sign(np.diag(self._rows() @ self._fit.mixing[0]))

    @property
    def _lag_coef(self) -> Array:
        return self._fit.stage.coef[..., self._design.lag_rows]

    def _run(self, fixed: Array, history: Array) -> Array:
        """The path (d, T) without shocks, from `history` (d, p) and the other regressors."""
        drift = np.delete(self._fit.stage.coef[0], self._design.lag_rows, axis=1) @ fixed
        return dynamics.propagate(self._lag_coef, drift.T[None, ..., None], history.T)[0, ..., 0].T

    @property
    def k_ar(self) -> int:
        """The number of lags."""
        return self._design.lags

    @property
    def coefs(self) -> Array:
        """The reduced-form lag matrices, an array (lag, equation, variable)."""
        size = len(self._design.names)
        return self._lag_coef.reshape(size, self.k_ar, size).swapaxes(0, 1).copy()

    @property
    def sigma_u(self) -> pd.DataFrame:
        """The residual covariance, divided by the degrees of freedom as in statsmodels."""
        resid, names = self._fit.stage.raw_resid()[0], self._design.names
        return pd.DataFrame(resid @ resid.T * self._inflation / self.nobs, list(names), list(names))

    @cached_property
    def _var_results(self) -> Any:
        design = self._design
        endog = pd.DataFrame(design.series.T, design.full_index, design.names, copy=True)
        own = slice(design.lag_rows.stop, None)
        # statsmodels wants exogenous rows for the presample too, and never uses them.
        padded = np.pad(design.exog[own], [(0, 0), (design.lags, 0)], mode="edge")
        exog = (
            pd.DataFrame(padded.T, design.full_index, design.exog_names[own])
            if design.picks
            else None
        )
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ValueWarning)
            return VAR(endog, exog).fit(design.lags, trend=list(TRENDS)[design.n_deterministic])

    @property
    def var_results(self) -> Any:
        """The reduced form as a statsmodels ``VARResults``."""
        return self._var_results

    @property
    def impact(self) -> pd.DataFrame:
        """The effect of each shock (columns) on each variable on impact, scaled as in `irf`."""
        return self._by_shock(self._fit.value(self._statistics()["impact"]))

    @property
    def impact_bse(self) -> pd.DataFrame:
        """Standard errors of `impact`."""
        return self._by_shock(self._uncertainty("impact").bse)

    def impact_conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Intervals for `impact`, indexed by (variable, shock), by the fit's `cov_type`."""
        index = pd.MultiIndex.from_product(
            [self._design.names, self._labels.names], names=["variable", "shock"]
        )
        return pd.DataFrame(self._uncertainty("impact").conf_int(alpha), index, ["lower", "upper"])

    @property
    def standardized_shocks(self) -> pd.DataFrame:
        """The shocks in standard deviations, signed as in `impact`."""
        self._require_rows("The shocks are")
        rows = statistics.demixing(self.impact.to_numpy(), self._fit.cov[0])
        return self._by_row(rows @ self._fit.stage.raw_resid()[0], self._labels.names)

    @cached_property
    def _largest_root(self) -> float:
        return float(dynamics.largest_root(self._lag_coef)[0])

    def is_stable(self) -> bool:
        """Whether every root of the companion matrix lies inside the unit circle."""
        return self._largest_root < 1

    def test_whiteness(self, nlags: int | None = None) -> HypothesisTest:
        """The adjusted portmanteau test of residual autocorrelation up to `nlags`.

        The default is 12 lags more than the VAR has.
        """
        nlags = (
            min(self.k_ar + 12, self.nobs - 1)
            if nlags is None
            else check.integer("nlags", nlags, 1, self.nobs - 1)
        )
        name, null = "Portmanteau test", f"the residuals have no autocorrelation up to lag {nlags}"
        if nlags <= self.k_ar:
            return not_applicable(name, null, f"nlags must exceed the VAR's {self.k_ar} lags.")
        white = self._fit.cumulants.whitener[0] @ self._fit.stage.resid[0]
        statistic, df = dynamics.portmanteau(white, nlags), len(white) ** 2 * (nlags - self.k_ar)
        return HypothesisTest(name, null, statistic, df, float(stats.chi2.sf(statistic, df)))

    def irf(
        self,
        periods: int = 10,
        *,
        scale: Literal["sd", "unit"] | None = None,
        cumulative: bool = False,
    ) -> ImpulseResponses:
        """Impulse responses at horizons 0 to `periods`.

        Parameters
        ----------
        periods : int
        scale : {"sd", "unit"}, optional
            Shocks of one standard deviation, or shocks that move their own variable by one on
            impact. The default is "sd", except where the shocks' variances are not identified
            (`n_shocks` with ``uncorrelated=False``).
        cumulative : bool
            Sum the responses over the horizons.
        """
        chosen = (
            self._default_scale if scale is None else check.choice("scale", scale, ("sd", "unit"))
        )
        self._impact(chosen)
        return ImpulseResponses(
            self,
            check.integer("periods", periods, 0),
            None,
            chosen,
            check.flag("cumulative", cumulative),
        )

    def fevd(self, periods: int = 10) -> VarianceDecomposition:
        """Each shock's share of the forecast-error variance, 1 to `periods` steps ahead."""
        if not self._fit.estimator.uncorrelated:
            raise IdentificationError(
                "Variance shares do not add up when the shocks are correlated, since the "
                "covariance terms belong to no one shock. Fit with uncorrelated=True."
            )
        return VarianceDecomposition(self, check.integer("periods", periods, 1), None)

    def historical_decomposition(self) -> HistoricalDecomposition:
        """Split the data into a baseline and each shock's contribution."""
        self._require_rows("The shocks' contributions are")
        return HistoricalDecomposition(self)

    def counterfactual(self, off: str | Sequence[str]) -> pd.DataFrame:
        """The path the data would have taken with the shocks named in `off` set to zero."""
        history, design = self.historical_decomposition(), self._design
        removed = history.contributions[..., sorted(set(select(off, "shock", history.shocks)))]
        return self._by_row(design.endog - removed.sum(axis=2).T, design.names)

    def forecast(self, steps: int, *, exog: Any = None) -> pd.DataFrame:
        """Forecast `steps` periods past the sample.

        `exog` holds the exogenous columns for those periods, if the model has any. The index
        continues the data's where that is regular, and otherwise counts the steps from one.
        """
        design, steps = self._design, check.integer("steps", steps, 1)
        if bool(design.picks) != (exog is not None):
            need = f"needs {steps} future rows of its" if design.picks else "has no"
            raise ValueError(f"This model {need} exogenous terms (exog=).")
        own = (
            design.new_controls(exog, caller_namespace(0)) if design.picks else np.empty((0, steps))
        )
        if own.shape[1] != steps or np.isnan(own).any():
            raise ValueError(f"exog must have {steps} complete rows, one for each step.")
        length = design.series.shape[1]
        fixed = np.concatenate([time_powers(design.n_deterministic, length, steps), own])
        path = self._run(fixed, design.series[:, length - design.lags :])
        index = dates.continuation(self._time_index(), steps)
        index = pd.RangeIndex(1, steps + 1, name="step") if index is None else index
        return pd.DataFrame(path.T, index, list(design.names))

    def _time_index(self) -> pd.Index:
        found = dates.as_dates(self._design.index)
        return self._design.index if found is None else found

    def plot_shocks(self, *, ax: Any = None, fig: Any = None) -> Any:
        """Plot the standardised shocks over time, one panel for each. Returns the figure."""
        return var_plots.shock_series(
            self.standardized_shocks.set_axis(self._time_index()), ax, fig
        )

    def summary(self, alpha: float = 0.05, *, lags: bool = False) -> Summary:
        """The impact matrix, the shocks' shapes, stability and the tests.

        `lags` adds the structural equations with their lag coefficients. The reduced form's are
        in ``var_results.summary()``.
        """
        return var_summary.summarize(self, check.level(alpha), check.flag("lags", lags))
