"""What any identified VAR offers, whether cumulants or a recursive order identify it."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any, Literal

import pandas as pd

from hocsem.checks.checks import Checks
from hocsem.inputs import options as check
from hocsem.inputs.names import select
from hocsem.var.fitted import FittedVAR
from hocsem.var.responses.history import HistoricalDecomposition
from hocsem.var.responses.impulse_responses import (
    ImpulseResponses,
    VarianceDecomposition,
    read_sizes,
)
from hocsem.var.responses.projections import require_rows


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
        return self._fitted.by_shock(self._checks.reported.standard_errors("impact").bse)

    def impact_conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Give confidence intervals for the entries of `impact`.

        Parameters
        ----------
        alpha : float, default 0.05
            One minus the confidence level: 0.05 gives 95% intervals.

        Returns
        -------
        DataFrame
            The columns ``lower`` and ``upper``, indexed by (variable, shock). They follow the fit's
            ``cov_type``.

        See Also
        --------
        impact_bse : The standard errors.
        irf : Responses, and their bands, at later horizons.
        """
        rows = self._checks.rows("impact", self._fitted.impact_index, alpha)
        return rows[["conf_low", "conf_high"]].set_axis(["lower", "upper"], axis=1)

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
        """Trace the responses of the variables to the structural shocks.

        The response at horizon 0 is `impact`. At horizon h it is
        ``A_1 R_(h-1) + ... + A_p R_(h-p)``, for the lag matrices A and the earlier responses R.

        Parameters
        ----------
        periods : int, default 10
            The last horizon.
        scale : {"sd", "unit"}, optional
            Shocks of one standard deviation, or shocks that move their own variable by one on
            impact. The default is "sd", except where the shocks' variances are not identified
            (``n_shocks`` with ``uncorrelated=False``).
        cumulative : bool or list of str, default False
            Sum the responses over the horizons. Give names to sum only those variables', as suits
            the ones that enter in differences.
        size : dict, optional
            ``{shock: (variable, 0.25)}`` makes that shock move that variable by 0.25 on impact, in
            the estimate and in every bootstrap draw. The other shocks follow `scale`.

        Returns
        -------
        ImpulseResponses
            Call its ``bootstrap()`` for bands, and its ``plot()``, ``table()`` or ``tidy()`` to see
            them.

        See Also
        --------
        fevd : Each shock's share of the forecast-error variance.

        Examples
        --------
        >>> import hocsem
        >>> from statsmodels.datasets import macrodata
        >>> data = macrodata.load_pandas().data[1:]
        >>> res = hocsem.HOCVAR.from_formula("unemp + infl ~ 1", data, lags=3).fit()
        >>> print(res.irf(8).irfs[8].round(2))  # variables by shocks, after two years
        [[ 0.38 -0.01]
         [ 0.14  0.49]]
        """
        chosen = self._fitted.default_scale
        if scale is not None:
            chosen = check.choice("scale", scale, ("sd", "unit"))
        self._fitted.impact(chosen)  # refuses a scale that this fit does not identify
        periods = check.integer("periods", periods, 0)
        summed, sizes = self._summed(cumulative), read_sizes(self._fitted, size)
        return ImpulseResponses(self._checks, periods, None, summed, chosen, sizes)

    def local_projections(
        self,
        periods: int = 10,
        *,
        scale: Literal["sd", "unit"] | None = None,
        cumulative: bool | str | Sequence[str] = False,
        size: Mapping[str, tuple[str, float]] | None = None,
    ) -> ImpulseResponses:
        """Trace the responses by local projections, which rely less on the VAR's lags.

        At horizon h, ``y[t + h]`` is regressed on the VAR's regressors for ``y[t + 1]``, which are
        ``y[t]``, its lags and any exogenous terms. The coefficients on ``y[t]`` multiply `impact`.
        So horizons 0 and 1 equal those of `irf`. No projection reaches across a skipped period.

        Parameters
        ----------
        periods : int, default 10
            The last horizon.
        scale : {"sd", "unit"}, optional
            Shocks of one standard deviation, or shocks that move their own variable by one on
            impact. The default is that of `irf`.
        cumulative : bool or list of str, default False
            Sum the responses over the horizons. Give names to sum only those variables'.
        size : dict, optional
            ``{shock: (variable, 0.25)}`` makes that shock move that variable by 0.25 on impact.

        Returns
        -------
        ImpulseResponses
            Its ``bootstrap()`` gives bands that count the error in the impacts too.

        See Also
        --------
        irf : The VAR's own responses, which are more precise if it has enough lags.

        Examples
        --------
        >>> import hocsem
        >>> from statsmodels.datasets import macrodata
        >>> data = macrodata.load_pandas().data[1:]
        >>> res = hocsem.HOCVAR.from_formula("unemp + infl ~ 1", data, lags=3).fit()
        >>> figure = res.irf(12).plot(compare={"projections": res.local_projections(12)})
        >>> len(figure.axes)
        4
        """
        responses = self.irf(periods, scale=scale, cumulative=cumulative, size=size)
        require_rows(self._fitted.design, responses.periods)
        return replace(responses, projected=True)

    def _summed(self, cumulative: Any) -> bool | tuple[str, ...]:
        if not isinstance(cumulative, Iterable):
            return check.flag("cumulative", cumulative)
        names = self._fitted.design.names
        return tuple(names[i] for i in sorted(set(select(cumulative, "variable", names))))

    def fevd(
        self, periods: int = 10, *, cumulative: bool | str | Sequence[str] = False
    ) -> VarianceDecomposition:
        """Split each variable's forecast-error variance among the shocks.

        A shock's share, h steps ahead, is the sum of its squared responses at horizons 0 to h - 1,
        over the whole variance of that forecast error.

        Parameters
        ----------
        periods : int, default 10
            The longest forecast, in steps.
        cumulative : bool or list of str, default False
            Use the responses summed over the horizons, as in `irf`. For a variable that enters in
            differences, the shares are then those of its level.

        Returns
        -------
        VarianceDecomposition
            Call its ``bootstrap()`` for bands, and its ``plot()``, ``table()`` or ``tidy()`` to see
            them.

        Raises
        ------
        IdentificationError
            If the shocks may be correlated, since their shares would not add up.

        See Also
        --------
        irf : The responses behind it.
        historical_decomposition : What each shock did in the sample.

        Examples
        --------
        >>> import hocsem
        >>> from statsmodels.datasets import macrodata
        >>> data = macrodata.load_pandas().data[1:]
        >>> res = hocsem.HOCVAR.from_formula("unemp + infl ~ 1", data, lags=3).fit()
        >>> print(res.fevd(8).decomp[:, -1].round(2))  # variables by shocks
        [[0.82 0.18]
         [0.16 0.84]]
        """
        self._fitted.require_shares()
        periods = check.integer("periods", periods, 1)
        return VarianceDecomposition(self._checks, periods, None, self._summed(cumulative))

    def historical_decomposition(self) -> HistoricalDecomposition:
        """Split the data into a path without shocks and each shock's contribution.

        A shock's contribution in period t sums, over the earlier periods s and t itself, its value
        in s times its response at horizon t - s.

        Returns
        -------
        HistoricalDecomposition
            Call its ``plot()`` or ``tidy()``.

        See Also
        --------
        counterfactual : The data without some of the shocks.
        """
        self._fitted.require_equations("The shocks' contributions are")
        return HistoricalDecomposition(self._checks)

    def counterfactual(self, off: str | Sequence[str]) -> pd.DataFrame:
        """Give the path that the data would have taken without some shocks.

        Parameters
        ----------
        off : str or list of str
            The shocks to set to zero in every period.

        Returns
        -------
        DataFrame
            The data less those shocks' contributions, from the first period after the initial lags.

        See Also
        --------
        historical_decomposition : Every shock's contribution.
        """
        history, design = self.historical_decomposition(), self._fitted.design
        removed = history.contributions[..., sorted(set(select(off, "shock", history.shocks)))]
        return self._fitted.by_period(design.series[:, design.lags :] - removed.sum(axis=2).T)
