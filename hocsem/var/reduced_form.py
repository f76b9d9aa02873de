"""The members of a VAR's result that use only its reduced form."""

import warnings
from collections.abc import Sequence
from functools import cached_property
from types import SimpleNamespace
from typing import Any, Literal, get_args

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import ValueWarning
from statsmodels.tsa.vector_ar.var_model import VAR, VARResults, VARResultsWrapper, test_normality

from hocsem.checks.calibration import Calibration, Method
from hocsem.core.arrays import Array
from hocsem.estimation.regressed import Regressed
from hocsem.inference.hypothesis import HypothesisTest
from hocsem.inputs import limits
from hocsem.inputs import options as check
from hocsem.inputs.design import TRENDS
from hocsem.inputs.formula.parsing import caller_namespace
from hocsem.inputs.time.dates import show
from hocsem.results.model import Column, Data
from hocsem.var.causality import causality_test, invertibility_test
from hocsem.var.fitted import FittedVAR
from hocsem.var.forecasts import ForecastInterval, forecast_ends, future_regressors
from hocsem.var.reduced_form_tests import arch_test, whiteness_test


class ReducedForm:
    _fitted: FittedVAR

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
        return var_results(self._fitted.design)

    @property
    def var_results(self) -> Any:
        """The reduced form as a statsmodels ``VARResults``.

        A skipped period has a dummy there, so its ``nobs``, ``llf`` and criteria count that period.
        """
        return self._var_results

    def is_stable(self) -> bool:
        """Say whether the responses to shocks die out.

        Returns
        -------
        bool
            True if every eigenvalue of the companion matrix lies inside the unit circle.

        See Also
        --------
        summary : It shows the largest root.
        """
        return self._fitted.is_stable

    def test_whiteness(
        self, nlags: int | None = None, *, method: Method = "auto"
    ) -> HypothesisTest:
        """Test that the residuals have no autocorrelation.

        This is the portmanteau test, with a p-value that allows for many lags and for changing
        volatility. It leaves out any dates whose residuals are so large that they would drown the
        others, and its ``note`` then names them.

        Parameters
        ----------
        nlags : int, optional
            The longest lag to test. The default is 12 more than the VAR has.
        method : {"auto", "asymptotic", "bootstrap"}, default "auto"
            Where the p-value comes from.

            - "asymptotic" uses the chi-squared distribution, and every date, as statsmodels does.
              That p-value is too small if the VAR has many lags or the volatility changes.
            - "bootstrap" gives each period's residuals a random sign and refits the VAR.
            - "auto" keeps a chi-squared p-value above 0.1, and otherwise bootstraps. A very long
              series gets a statistic that allows for changing volatility instead.

        Returns
        -------
        HypothesisTest
            It has ``d**2 * (nlags - k_ar)`` degrees of freedom, for d variables.

        See Also
        --------
        verdicts : A rejection at 1% makes them inconclusive.
        """
        return whiteness_test(self._fitted, nlags, check.choice("method", method, get_args(Method)))

    def test_causality(
        self,
        caused: str | Sequence[str],
        causing: str | Sequence[str] | None = None,
        *,
        kind: Literal["f", "wald"] = "f",
        method: Method = "auto",
        reps: int | None = None,
        rng: check.Seed = 0,
    ) -> HypothesisTest:
        """Test that some variables' lags do not help to predict others (Granger causality).

        The statistic is statsmodels', and its p-value comes from a wild bootstrap, which allows for
        changing volatility. If the VAR may have a unit root, the regression gets one more lag,
        which is not tested (Toda and Yamamoto 1995).

        Parameters
        ----------
        caused : str or list of str
            The variables to be predicted.
        causing : str or list of str, optional
            The variables whose lags are tested. The default is all the others.
        kind : {"f", "wald"}, default "f"
            The form of the statistic: F, or chi-squared.
        method : {"auto", "asymptotic", "bootstrap"}, default "auto"
            "asymptotic" is statsmodels' test, which assumes a constant volatility and no unit root.
            The other two bootstrap.
        reps : int, optional
            The most bootstrap draws to make. The default is the fit's, or 399 if that is more.
            They stop early once the p-value is sure to exceed 0.1.
        rng : int or numpy Generator, default 0
            Seeds the random draws.

        Returns
        -------
        HypothesisTest
            A small p-value means that those lags do help. That is about prediction, and not about
            the effects of shocks.

        See Also
        --------
        irf : The effects of the structural shocks.

        Examples
        --------
        >>> import hocsem
        >>> from statsmodels.datasets import macrodata
        >>> data = macrodata.load_pandas().data[1:]
        >>> res = hocsem.HOCVAR.from_formula("unemp + infl ~ 1", data, lags=3).fit()
        >>> print(round(res.test_causality("unemp", "infl").pvalue, 2))
        0.52
        """
        check.choice("kind", kind, ("f", "wald"))
        how = Calibration.of(self._fitted, method, reps, rng)
        return causality_test(self._fitted, caused, causing, kind, how)

    def test_invertibility(
        self,
        proxy: Column,
        *,
        method: Method = "auto",
        reps: int | None = None,
        rng: check.Seed = 0,
    ) -> HypothesisTest:
        """Test that the VAR's variables reveal the shock that a proxy measures.

        If they do, the proxy's lags do not help to predict them (Plagborg-Moller and Wolf 2022).
        As many lags are tested as the VAR has, over the periods in which they are known.

        Parameters
        ----------
        proxy : str or Series
            A column name, or a Series that is matched by date and may cover only some periods.
        method : {"auto", "asymptotic", "bootstrap"}, default "auto"
            "asymptotic" gives the chi-squared p-value. The other two use a wild bootstrap, which
            allows for many lags and changing volatility.
        reps : int, optional
            The most bootstrap draws to make. The default is the fit's, or 399 if that is more.
            They stop early once the p-value is sure to exceed 0.1.
        rng : int or numpy Generator, default 0
            Seeds the random draws.

        Returns
        -------
        HypothesisTest
            A small p-value means that the VAR is not invertible for that shock, or lacks lags.

        See Also
        --------
        test_proxy : Test that the proxy is uncorrelated with the other shocks.
        """
        how = Calibration.of(self._fitted, method, reps, rng)
        return invertibility_test(self._fitted, proxy, how)

    def test_normality(self) -> HypothesisTest:
        """Test that the residuals are normal, by their skewness and kurtosis.

        It is statsmodels' Jarque-Bera test, leaving out any skipped periods. Normal shocks of
        constant volatility cannot be identified. But one non-normal shock is enough to reject, and
        may not identify the model.

        Returns
        -------
        HypothesisTest
            A chi-squared test, with two degrees of freedom for each variable.

        See Also
        --------
        test_identification : Whether the shocks are far enough from normal to be told apart.
        """
        return normality_test(self._fitted.design)

    def test_arch(self, nlags: int | None = None) -> HypothesisTest:
        """Test that the volatility does not cluster over time.

        It asks whether large residuals follow large ones, in each variable and in all together. It
        uses their absolute values, capped, so that heavy tails or one outlier do not decide it. A
        small p-value means that the volatility clusters, which ``fit(volatility=)`` can use.

        Parameters
        ----------
        nlags : int, optional
            The longest lag to test. The default is 12, or a quarter of a shorter sample.

        Returns
        -------
        HypothesisTest
            The statistic is the largest z ratio among those series, for a sum of autocorrelations
            with weights that fall by 15% a lag. A normal p-value between 1e-8 and 0.2 is replaced
            by one from refitting the VAR to shuffled residuals, unless the series is very long.

        See Also
        --------
        volatilities : The scales that such a fit finds.
        """
        return arch_test(self._fitted, nlags)

    def _future(self, steps: int, exog: Any) -> tuple[pd.DataFrame, Array]:
        """The point forecast, and the regressors other than the lags."""
        design, steps = self._fitted.design, check.size("steps", steps, 1, limits.MAX_STEPS)
        index, fixed = future_regressors(design, steps, exog, caller_namespace(0))
        path = self._fitted.run(fixed, design.recent)
        return pd.DataFrame(path.T, index, list(design.names)), fixed

    def forecast(self, steps: int, *, exog: Data | None = None) -> pd.DataFrame:
        """Forecast the variables past the end of the sample.

        Parameters
        ----------
        steps : int
            The number of periods ahead.
        exog : DataFrame, optional
            The exogenous variables in those periods, if the model has any. Its rows are matched by
            date where it has dates, and otherwise taken in order.

        Returns
        -------
        DataFrame
            One row for each period. The index continues the data's dates if they are regular, and
            otherwise counts the steps from one.

        See Also
        --------
        forecast_interval : The same with intervals.

        Examples
        --------
        >>> import hocsem
        >>> from statsmodels.datasets import macrodata
        >>> data = macrodata.load_pandas().data[1:]
        >>> res = hocsem.HOCVAR.from_formula("unemp + infl ~ 1", data, lags=3).fit()
        >>> print(res.forecast(2).round(1))
                unemp  infl
        2009Q4    9.7   3.0
        2010Q1    9.6   3.4
        """
        return self._future(steps, exog)[0]

    def forecast_interval(
        self,
        steps: int,
        alpha: float = 0.05,
        *,
        exog: Data | None = None,
        reps: int = 1999,
        rng: check.Seed = 0,
        n_jobs: int | None = None,
        progress: bool | None = None,
    ) -> ForecastInterval:
        """Forecast the variables, with bootstrap intervals.

        Each draw runs on from the last data, with its own re-estimated coefficients and redrawn
        residuals. So the intervals allow for estimation error and
        keep the shocks' skewness. They need no identification. If the volatility clusters, they
        start from its latest level, and so are wider after wild periods than after calm ones.

        Parameters
        ----------
        steps : int
            The number of periods ahead.
        alpha : float, default 0.05
            One minus the confidence level: 0.05 gives 95% intervals.
        exog : DataFrame, optional
            The exogenous variables in those periods, if the model has any. Its rows are matched by
            date where it has dates, and otherwise taken in order.
        reps : int, default 1999
            The number of simulated paths.
        rng : int or numpy Generator, default 0
            Seeds the random draws.
        n_jobs : int, optional
            The number of workers; -1 uses every core. The default is the fit's. No result depends
            on it.
        progress : bool, optional
            Whether to show a progress bar. By default one appears after two seconds.

        Returns
        -------
        ForecastInterval
            It has ``forecast``, ``lower`` and ``upper``, and unpacks to those three.

        See Also
        --------
        forecast : The point forecast alone.

        Examples
        --------
        >>> import hocsem
        >>> from statsmodels.datasets import macrodata
        >>> data = macrodata.load_pandas().data[1:]
        >>> res = hocsem.HOCVAR.from_formula("unemp + infl ~ 1", data, lags=3).fit()
        >>> forecast, lower, upper = res.forecast_interval(2, alpha=0.1, reps=199)
        >>> print(upper.round(1))
                unemp  infl
        2009Q4   10.2  12.6
        2010Q1   10.9  15.5
        """
        point, fixed = self._future(steps, exog)
        design = self._fitted.design
        alpha = check.level(alpha)
        draws = self._fitted.options.for_test(reps, rng, n_jobs, progress)
        ends = forecast_ends(self._fitted, fixed, alpha, draws)
        frames = point, *(pd.DataFrame(end, point.index, point.columns) for end in ends)
        past = pd.DataFrame(design.series.T, design.times, point.columns)
        return ForecastInterval(frames, past, alpha)


# The reduced form as a statsmodels result, and statsmodels' test of its normality.


def _model(design: Regressed) -> VAR:
    """The model, with a dummy for each skipped period."""
    skipped = design.times[design.lags :][~design.has_equation]
    if (cells := len(skipped) * len(design.full_index)) > limits.MAX_CELLS:
        raise ValueError(
            f"statsmodels needs a dummy for each skipped period: {cells:,} cells, past the limit "
            f"of {limits.MAX_CELLS:,}. Use coefs and sigma_u, or shorten the data."
        )
    own = slice(design.lag_rows.stop, None)
    names = design.exog_names[own] + [f"skip[{show(date)}]" for date in skipped]
    columns = np.vstack([design.all_exog[own], design.dummies])
    # statsmodels wants exogenous rows for the presample too, and never uses them.
    padded = np.pad(columns, [(0, 0), (design.lags, 0)], mode="edge")
    endog = pd.DataFrame(design.series.T, design.full_index, design.names, copy=True)
    with warnings.catch_warnings():  # of dates that statsmodels cannot read, or has no step for
        warnings.simplefilter("ignore", ValueWarning)
        warnings.filterwarnings("ignore", "Could not infer format")
        return VAR(endog, pd.DataFrame(padded.T, endog.index, names) if names else None)


def var_results(design: Regressed) -> VARResultsWrapper:
    """It holds this fit's coefficients. statsmodels' own go wrong if the units differ greatly."""
    model, trend = _model(design), list(TRENDS)[design.n_deterministic]
    regressors = model.fit(design.lags, trend=trend).endog_lagged

    stage = design.stage.all_rows()
    trends, lags, others = np.split(stage.coef[0], [design.lag_rows.start, design.lag_rows.stop], 1)
    dummies = design.all_resid[:, ~design.has_equation]
    params, resid = np.hstack([trends, others, dummies, lags]).T, stage.raw_resid()[0]
    results = VARResults(
        model.endog,
        regressors,
        params,
        resid @ resid.T / stage.df_resid,
        design.lags,
        model=model,
        trend=trend,
        names=model.endog_names,
        dates=model.data.dates,
        exog=model.exog,
    )
    return VARResultsWrapper(results)


def normality_test(design: Regressed) -> HypothesisTest:
    # In statsmodels' own result a skipped period has a dummy, whose zero residual would count.
    resid = design.stage.all_rows().resid[0].T
    found = test_normality(SimpleNamespace(resid=resid, nobs=len(resid), neqs=resid.shape[1]))
    statistic, pvalue = float(found.test_statistic), float(found.pvalue)
    return HypothesisTest("Normality test", "the residuals are normal", statistic, found.df, pvalue)
