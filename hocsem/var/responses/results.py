"""What any identified VAR offers, whether cumulants or a recursive order identify it."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Literal

import pandas as pd

from hocsem.diagnostics.checks import Checks
from hocsem.inputs import options as check
from hocsem.inputs.names import select
from hocsem.var.fitted import FittedVAR
from hocsem.var.responses.history import HistoricalDecomposition
from hocsem.var.responses.impulse_responses import (
    ImpulseResponses,
    VarianceDecomposition,
    read_sizes,
)


class Dynamics:
    _checks: Checks[FittedVAR]
    _fitted: FittedVAR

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
        ends = self._fitted.impact_rows(alpha)[["conf_low", "conf_high"]]
        return ends.set_axis(["lower", "upper"], axis=1)

    @property
    def standardized_shocks(self) -> pd.DataFrame:
        """The shocks in standard deviations, signed as in `impact`."""
        fitted = self._fitted
        return fitted.design.by_row(
            list(fitted.labels.names), lambda _: fitted.standardized_shocks()
        )

    def irf(
        self,
        periods: int = 10,
        *,
        scale: Literal["sd", "unit"] | None = None,
        cumulative: bool | str | Sequence[str] = False,
        size: Mapping[str, tuple[str, float]] | None = None,
    ) -> ImpulseResponses:
        """Impulse responses at horizons 0 to `periods`.

        Parameters
        ----------
        periods : int
        scale : {"sd", "unit"}, optional
            Shocks of one standard deviation, or shocks that move their own variable by one on
            impact. The default is "sd", except where the shocks' variances are not identified
            (`n_shocks` with ``uncorrelated=False``).
        cumulative : bool or list of str
            Sum the responses over the horizons: all, or those of the variables named, as suits
            the ones that enter in differences.
        size : dict, optional
            ``{shock: (variable, 0.25)}`` makes that shock move that variable by 0.25 on impact,
            in the estimate and in every draw. The other shocks follow `scale`.
        """
        chosen = (
            self._fitted.default_scale
            if scale is None
            else check.choice("scale", scale, ("sd", "unit"))
        )
        self._fitted.impact(chosen)
        periods = check.integer("periods", periods, 0)
        names = self._fitted.design.names
        summed: bool | tuple[str, ...]
        if isinstance(cumulative, Iterable):
            summed = tuple(names[i] for i in sorted(set(select(cumulative, "variable", names))))
        else:
            summed = check.flag("cumulative", cumulative)
        return ImpulseResponses(
            self._checks, periods, None, chosen, summed, read_sizes(self._fitted, size)
        )

    def fevd(self, periods: int = 10) -> VarianceDecomposition:
        """Each shock's share of the forecast-error variance, 1 to `periods` steps ahead."""
        self._fitted.require_shares()
        return VarianceDecomposition(self._checks, check.integer("periods", periods, 1), None)

    def historical_decomposition(self) -> HistoricalDecomposition:
        """Split the data into a baseline and each shock's contribution."""
        self._fitted.require_equations("The shocks' contributions are")
        return HistoricalDecomposition(self._checks)

    def counterfactual(self, off: str | Sequence[str]) -> pd.DataFrame:
        """The path the data would have taken with the shocks named in `off` set to zero."""
        history, design = self.historical_decomposition(), self._fitted.design
        removed = history.contributions[..., sorted(set(select(off, "shock", history.shocks)))]
        return self._fitted.by_period(design.series[:, design.lags :] - removed.sum(axis=2).T)
