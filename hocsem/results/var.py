"""The results of HOCVAR."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any, Literal

import numpy as np
import pandas as pd

from hocsem.checks.hypothesis import HypothesisTest
from hocsem.checks.whiteness import whiteness_test
from hocsem.core.arrays import Array
from hocsem.errors import IdentificationError
from hocsem.fitted import reduced_form
from hocsem.fitted.var import FittedVAR
from hocsem.inputs import limits
from hocsem.inputs import options as check
from hocsem.inputs.constraints import select
from hocsem.inputs.formula.names import caller_namespace
from hocsem.inputs.new_data import future_regressors
from hocsem.report import summaries, var_plots
from hocsem.results.structural import StructuralResults
from hocsem.tables import Summary
from hocsem.var.history import HistoricalDecomposition
from hocsem.var.responses import ImpulseResponses, VarianceDecomposition


class HOCVARResults(StructuralResults[FittedVAR], tag="var_results"):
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
        return reduced_form.autoregression(self._fitted.design)

    @property
    def var_results(self) -> Any:
        """The reduced form as a statsmodels ``VARResults``."""
        return self._var_results

    @property
    def impact(self) -> pd.DataFrame:
        """The effect of each shock (columns) on each variable on impact, scaled as in `irf`."""
        return self._fitted.by_shock(self._fitted.value("impact"))

    @property
    def impact_bse(self) -> pd.DataFrame:
        """Standard errors of `impact`."""
        return self._fitted.by_shock(self._fitted.uncertainty("impact").bse)

    def impact_conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Intervals for `impact`, indexed by (variable, shock), by the fit's `cov_type`."""
        index = pd.MultiIndex.from_product(
            [self._fitted.design.names, self._fitted.labels.names], names=["variable", "shock"]
        )
        return pd.DataFrame(
            self._fitted.uncertainty("impact").conf_int(alpha), index, ["lower", "upper"]
        )

    @property
    def standardized_shocks(self) -> pd.DataFrame:
        """The shocks in standard deviations, signed as in `impact`."""
        return self._fitted.by_row(self._fitted.standardized_shocks(), self._fitted.labels.names)

    def is_stable(self) -> bool:
        """Whether every root of the companion matrix lies inside the unit circle."""
        return self._fitted.largest_root < 1

    def test_whiteness(self, nlags: int | None = None) -> HypothesisTest:
        """The adjusted portmanteau test of residual autocorrelation up to `nlags`.

        The default is 12 lags more than the VAR has.
        """
        return whiteness_test(self._fitted, nlags)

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
            self._fitted.default_scale
            if scale is None
            else check.choice("scale", scale, ("sd", "unit"))
        )
        self._fitted.impact(chosen)
        periods = check.integer("periods", periods, 0)
        cumulative = check.flag("cumulative", cumulative)
        return ImpulseResponses(self._checks, periods, None, chosen, cumulative)

    def fevd(self, periods: int = 10) -> VarianceDecomposition:
        """Each shock's share of the forecast-error variance, 1 to `periods` steps ahead."""
        if not self._fitted.estimator.uncorrelated:
            raise IdentificationError(
                "Variance shares do not add up when the shocks are correlated, since the "
                "covariance terms belong to no one shock. Fit with uncorrelated=True."
            )
        return VarianceDecomposition(self._checks, check.integer("periods", periods, 1), None)

    def historical_decomposition(self) -> HistoricalDecomposition:
        """Split the data into a baseline and each shock's contribution."""
        self._fitted.require_rows("The shocks' contributions are")
        return HistoricalDecomposition(self._checks)

    def counterfactual(self, off: str | Sequence[str]) -> pd.DataFrame:
        """The path the data would have taken with the shocks named in `off` set to zero."""
        history, design = self.historical_decomposition(), self._fitted.design
        removed = history.contributions[..., sorted(set(select(off, "shock", history.shocks)))]
        return self._fitted.by_period(design.series[:, design.lags :] - removed.sum(axis=2).T)

    def forecast(self, steps: int, *, exog: Any = None) -> pd.DataFrame:
        """Forecast `steps` periods past the sample.

        `exog` holds the exogenous columns for those periods, if the model has any. Its rows are
        matched by date where it has them, and its lags continue from the sample. The index
        continues the data's dates where they are regular, and otherwise counts the steps from one.
        """
        design, steps = self._fitted.design, check.size("steps", steps, 1, limits.MAX_STEPS)
        index, fixed = future_regressors(design, steps, exog, caller_namespace(0))
        path = self._fitted.run(fixed, design.series[:, design.series.shape[1] - design.lags :])
        return pd.DataFrame(path.T, index, list(design.names))

    def plot_shocks(self, *, ax: Any = None, fig: Any = None) -> Any:
        """Plot the standardised shocks over time, one panel for each. Returns the figure."""
        design = self._fitted.design
        used = design.has_equation
        shocks = self.standardized_shocks.set_axis(np.flatnonzero(used)).reindex(range(len(used)))
        return var_plots.shock_series(
            shocks.set_axis(design.times[design.lags :]), self._canvas(ax, fig)
        )

    def summary(self, alpha: float = 0.05, *, lags: bool = False) -> Summary:
        """The impact matrix, the shocks' shapes, stability and the tests.

        `lags` adds the structural equations with their lag coefficients. The reduced form's are
        in ``var_results.summary()``.
        """
        return summaries.var(self._checks, check.level(alpha), check.flag("lags", lags))
