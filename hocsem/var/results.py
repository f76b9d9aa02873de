"""The results of HOCVAR."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, Literal

import numpy as np
import pandas as pd

from hocsem.checks.calibration import Calibration, Method
from hocsem.inference.hypothesis import HypothesisTest, not_applicable
from hocsem.inputs import options as check
from hocsem.inputs.names import select
from hocsem.results.model import Column, Date, Signs
from hocsem.results.plots import Axes, Canvas, Figure, interval_panels, interval_title
from hocsem.results.structural import StructuralResults
from hocsem.tables import Summary
from hocsem.var import plots
from hocsem.var.checks import VARChecks
from hocsem.var.constant_impact import constant_impact_test
from hocsem.var.fitted import FittedVAR
from hocsem.var.labels.options import proxy_rule, read_rules
from hocsem.var.reduced_form import ReducedForm
from hocsem.var.responses.history import design_window
from hocsem.var.responses.results import Dynamics
from hocsem.var.scheme_tests import PROXY_TEST, proxy_test, zeros_test
from hocsem.var.schemes import (
    CholeskyResults,
    LongRunResults,
    ProxyResults,
    long_run,
    persistence,
    proxy_svar,
    strength,
)
from hocsem.var.signs.fitted import sign_svar, with_the_data
from hocsem.var.signs.results import SignChecks, SignResults
from hocsem.var.signs.sign_test import signs_test
from hocsem.var.signs.theory import read_theory
from hocsem.var.summary import summarise

Ratios = Mapping[str, Mapping[tuple[str, str], tuple[float | None, float | None]]]
VOLATILITY_FIT = "fit(method='likelihood', volatility=...)"


class HOCVARResults(ReducedForm, Dynamics, StructuralResults[FittedVAR], tag="var_results"):
    """A fitted structural VAR, as `HOCVAR.fit` returns it.

    `impact` is the matrix that most users want. `params` holds the structural equations in
    regression form, lags included. A result never changes, and computes what is costly when it is
    first asked for.

    Attributes
    ----------
    k_ar : int
        The number of lags.
    coefs : array
        The reduced-form lag matrices, an array (lag, equation, variable).
    sigma_u : DataFrame
        The residual covariance, divided by the degrees of freedom as in statsmodels.
    var_results : object
        The reduced form as a statsmodels ``VARResults``.
    impact : DataFrame
        The effect of each shock (columns) on each variable on impact, scaled as in `irf`.
    impact_bse : DataFrame
        Standard errors of `impact`.
    standardized_shocks : DataFrame
        The shocks in standard deviations, signed as in `impact`.
    structural : DataFrame
        The matrix Lambda in ``Lambda y = controls + errors``, equations by variables.
    mixing : DataFrame
        The effect of each error on each variable: the inverse of `structural`.
    shocks : DataFrame
        The structural errors, with one column for each equation.
    shock_laws : DataFrame
        For ``method="likelihood"``, the distribution that was fitted to each shock.
    llf : float
        For ``method="likelihood"``, the log likelihood with all its constants.
    aic : float
        For ``method="likelihood"``, ``-2 * llf + 2 * k``.
    bic : float
        For ``method="likelihood"``, ``-2 * llf + k * log(nobs)``, with k as in `aic`.
    volatilities : DataFrame
        For a fit with ``volatility``, each shock's scale in each period.
    model : object
        The model that was fitted.
    nobs : int
        The number of rows used.
    df_resid : int
        The number of rows, less the number of controls and fixed effects.
    cov_type : str
        The kind of standard errors. After "auto", it is the kind that was chosen.
    weakly_identified : bool
        Whether `fit` warned that the data may not determine the estimates.
    n_failed : int
        How many bootstrap draws or jackknife fits had no real solution and were left out.
    params : Series
        The estimates, indexed by (equation, term).
    bse : Series
        The standard errors of `params`.
    tvalues : Series
        The estimates over their standard errors.
    pvalues : Series
        Two-sided p-values: normal, Student's t with clusters, or from the bootstrap.
    resid : DataFrame
        The residuals of each variable's regression on the controls (the reduced form).
    fittedvalues : DataFrame
        The fitted values of each variable's regression on the controls.
    first_stage : dict
        By name, each variable's regression on the controls, as statsmodels results.
    eigenvalues : array
        For ``method="eigen"``, the paper's eigenvalues, in decreasing order.
    eigenvectors : array
        For ``method="eigen"``, the matching eigenvectors, as rows of unit length.
    checks : DataFrame
        One row for each check, with ``passed``, ``pvalue``, ``message`` and ``status``.
    verdicts : DataFrame
        One row for each equation, shock or factor: how far to believe its estimates.
    concerns : list of str
        The messages of the checks that fail. `verdicts` says what each affects.

    See Also
    --------
    HOCVARResults.summary : The verdict and the tables.
    HOCVARResults.irf : Impulse responses.

    Examples
    --------
    >>> import hocsem
    >>> from statsmodels.datasets import macrodata
    >>> data = macrodata.load_pandas().data[1:]
    >>> res = hocsem.HOCVAR.from_formula("unemp + infl ~ 1", data, lags=3).fit()
    >>> print(res.verdicts[["status", "identified"]])
                 status  identified
    shock
    unemp  inconclusive        True
    infl   inconclusive        True
    """

    @property
    def volatilities(self) -> pd.DataFrame:
        """For a fit with ``volatility``, each shock's scale in each period.

        Each column has a root mean square of one, so 2 marks a time when that shock is twice its
        usual size. A shock that keeps a constant scale has ones throughout. In a spell in which
        some variable does not move, every shock is given its usual scale.
        """
        fitted = self._fitted
        scales = fitted.by_product("volatilities", VOLATILITY_FIT)
        return fitted.design.by_row(list(fitted.labels.names), lambda _: scales)

    def test_constant_impact(self, shock: str | None = None) -> HypothesisTest:
        """Test that the shocks' impacts do not change over time.

        A fit with ``volatility`` assumes that only the shocks' sizes change, and runs this test as
        one of its checks. With a few long regimes, it compares the regimes. Otherwise it looks for
        a slow drift, or a break, anywhere in the sample. Any fit with uncorrelated shocks can be
        tested.

        Parameters
        ----------
        shock : str, optional
            Test only this shock: whether it mixes with the others more at some times than at other
            times. The default is to test all the shocks together.

        Returns
        -------
        HypothesisTest
            A chi-squared test. A small p-value means that the impacts change.

        See Also
        --------
        volatilities : The changes in size that the fit allows.

        Notes
        -----
        With two regimes and normal shocks, some constant impacts always fit the data. The test then
        has no power, and a pass says nothing.
        """
        own = None if shock is None else self._fitted.locate(shock)
        return constant_impact_test(self._fitted, own)

    def label(
        self,
        *,
        signs: Signs | None = None,
        impact_signs: Signs | None = None,
        causal_order: Sequence[str] | Literal["auto"] | None = None,
        names: Mapping[str, str] | None = None,
        proxy: Mapping[str, Any] | None = None,
        max_share: Mapping[str, tuple[str, int]] | None = None,
        events: Mapping[str, Mapping[Any, Any]] | None = None,
        horizons: Iterable[int] | None = None,
    ) -> "HOCVARResults":
        """Name the shocks, and set their signs.

        The data identify the shocks, but do not say which is the monetary one. A label only chooses
        among them, and moves no estimate. The labelling check says how clear the choice was. The
        rules of earlier calls stay in force. If several shocks have a name's `impact_signs`, give
        that name `proxy`, `max_share` or `events` too, and those choose among them.

        Parameters
        ----------
        signs : dict or matrix, optional
            Signs of coefficients, as ``{equation: {term: "+" or "-"}}``. Any subset will do. A
            square matrix of 1, -1, 0 and NaN gives the signs of `structural` instead, as in the
            paper.
        impact_signs : dict or matrix, optional
            ``{name: {variable: "+" or "-"}}``. The one shock whose impacts have those signs, after
            its own sign is reversed if need be, takes that name. The other shocks need no signs.
        causal_order : list of str, or "auto", optional
            The variables, most exogenous first. The equations are arranged to come as close to that
            order as they can. No zero is imposed; `test_labeling` tests the zeros. "auto" finds the
            order that fits best.
        names : dict, optional
            New names for the equations and their shocks, as ``{old: new}``.
        proxy : dict, optional
            ``{name: series}`` names the shock that is most correlated with the series, and signs it
            like the series. Give a column name, or a Series that is matched by date and may cover
            only some periods.
        max_share : dict, optional
            ``{name: (variable, horizon)}`` names the shock with the largest share of that
            variable's forecast variance, so many steps ahead. Its largest response up to then is
            made positive.
        events : dict, optional
            ``{name: {date: "+" or "-"}}`` names the shock that on average was largest, with those
            signs, on those dates. They may be skipped dates.
        horizons : list of int, optional
            The horizons at which `impact_signs` must hold. The default is 0, the impact, alone.

        Returns
        -------
        HOCVARResults
            A new result. This one is unchanged.

        Raises
        ------
        LabelingError
            If no labelling fits, or several do, or two names fall on one shock.

        Warns
        -----
        SpecificationWarning
            If the choice is within noise.

        See Also
        --------
        sign_svar : Impose signs, where the data alone do not identify the shock.
        proxy_svar : Use a proxy to identify a shock, and not just to name it.

        Examples
        --------
        >>> import hocsem
        >>> from statsmodels.datasets import macrodata
        >>> data = macrodata.load_pandas().data[1:]
        >>> res = hocsem.HOCVAR.from_formula("unemp + infl ~ 1", data, lags=3).fit()
        >>> res = res.label(impact_signs={"supply": {"unemp": "+", "infl": "+"}})
        >>> print(res.impact["supply"].round(2))
        unemp    0.19
        infl     1.10
        Name: supply, dtype: float64
        """
        fitted = self._fitted
        scoring = {"proxy": proxy, "max_share": max_share, "events": events}
        rules, impact_signs = read_rules(
            fitted.view, fitted.left_variables, impact_signs, horizons, **scoring
        )
        fitted = fitted.labelled(signs, impact_signs, causal_order, names, rules)
        return HOCVARResults(
            self._model, fitted, self._checks.relabelled(fitted, causal_order is None)
        )

    def cholesky(self, order: Sequence[str] | None = None) -> CholeskyResults:
        """Identify the same VAR by a recursive order, to set beside this fit.

        The impact matrix is the Cholesky factor of `sigma_u`: no shock moves an earlier variable on
        impact.

        Parameters
        ----------
        order : list of str, optional
            The variables, most exogenous first. The default is the order of the data.

        Returns
        -------
        CholeskyResults
            It has impacts, responses, variance shares and a historical decomposition.

        See Also
        --------
        test_impact : Test this scheme against the shocks that the fit identifies.
        long_run : Blanchard and Quah's scheme.
        proxy_svar : An external instrument.

        Examples
        --------
        >>> import hocsem
        >>> from statsmodels.datasets import macrodata
        >>> data = macrodata.load_pandas().data[1:]
        >>> res = hocsem.HOCVAR.from_formula("unemp + infl ~ 1", data, lags=3).fit()
        >>> print(res.cholesky(["infl", "unemp"]).impact.round(2))
               unemp  infl
        unemp   0.24 -0.04
        infl    0.00  2.26
        """
        return CholeskyResults(VARChecks.waived(self._fitted.recursive(order)))

    def long_run(self, order: Sequence[str] | None = None) -> LongRunResults:
        """Identify the same VAR by Blanchard and Quah's long-run zeros, to set beside this fit.

        The responses summed over all horizons, ``inv(I - A_1 - ... - A_p) @ impact``, form a
        triangular matrix. For a variable that enters in differences, that sum is the lasting effect
        on its level.

        Parameters
        ----------
        order : list of str, optional
            The variables. A shock has no summed effect on those before its own. With
            ``["growth", "unemployment"]``, only the first shock moves output for good. The default
            is the order of the data.

        Returns
        -------
        LongRunResults
            It has impacts, responses, variance shares and a historical decomposition.

        Raises
        ------
        IdentificationError
            If the VAR is unstable, so that its responses have no sum.

        Warns
        -----
        WeakIdentificationWarning
            If the data cannot rule out a unit root at 5%, or the largest root is above 0.98.

        See Also
        --------
        test_long_run : Test this scheme against the shocks that the fit identifies.
        cholesky : A recursive order.
        proxy_svar : An external instrument.
        """
        fitted = long_run(self._fitted, order)
        return LongRunResults(VARChecks.waived(fitted, persistence(fitted)))

    def proxy_svar(self, proxy: Mapping[str, Any], *, variable: str | None = None) -> ProxyResults:
        """Identify one shock of the same VAR by an external instrument, or proxy.

        The impacts are proportional to the covariances of the residuals with the proxy, over the
        periods in which it is known. The shock has a standard deviation of one in the whole sample,
        and is signed like the proxy. Its bands always redraw the proxy with the residuals, in
        moving blocks as Jentsch and Lunsford propose.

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
            It has impacts, responses, variance shares and ``first_stage_f``.

        Warns
        -----
        WeakIdentificationWarning
            If the effective first-stage F is below 10, as it is with three events or fewer.

        See Also
        --------
        label : Use a proxy only to name one of the fit's own shocks.
        test_proxy : Test that a proxy is uncorrelated with the other shocks.
        """
        fitted = proxy_svar(self._fitted, proxy, variable)
        return ProxyResults(VARChecks.waived(fitted, strength(fitted)))

    def sign_svar(
        self,
        impact_signs: Signs,
        *,
        horizons: Iterable[int] | None = None,
        events: Mapping[str, Mapping[Date, str | int]] | None = None,
        ratios: Ratios | None = None,
        theory_only: bool = False,
    ) -> SignResults:
        """Identify some shocks of the same VAR by sign restrictions, together with the data.

        The shocks that this fit identifies stay as they are, and the others may be rotated among
        themselves. A named shock is any of the first, or any rotation of the others, that obeys its
        restrictions. So the answer is a set of models, which is smaller than by theory alone.

        Parameters
        ----------
        impact_signs : dict
            ``{name: {variable: "+", "-" or 0}}``, for one shock or several. A 0 is a zero on
            impact. List first the variable that the shock is named after, if there is one.
        horizons : list of int, optional
            The horizons at which the signs must hold, such as ``range(6)``. The default is 0, the
            impact, alone.
        events : dict, optional
            ``{name: {date: "+" or "-"}}`` gives a shock's sign on some dates.
        ratios : dict, optional
            ``{name: {(variable, per_variable): (low, high)}}`` bounds a ratio of a shock's impacts,
            such as an elasticity. None is no bound. The impact on ``per_variable`` needs a sign.
        theory_only : bool, default False
            Rotate every shock, as the textbook scheme does, and keep none of the fit's.

        Returns
        -------
        SignResults
            Its responses and variance shares have the identified set, and bands that hold it.

        Raises
        ------
        LabelingError
            If the data reject the theory at 5%, or if no rotation obeys it at all.

        See Also
        --------
        test_signs : Test the theory.
        label : Name the fit's shocks by signs, and impose nothing.

        Examples
        --------
        >>> import hocsem
        >>> from statsmodels.datasets import macrodata
        >>> data = macrodata.load_pandas().data[1:]
        >>> res = hocsem.HOCVAR.from_formula("unemp + infl ~ 1", data, lags=3).fit()
        >>> supply = {"supply": {"unemp": "+", "infl": "+"}}
        >>> irf = res.sign_svar(supply, theory_only=True).irf(0)
        >>> print(irf.tidy()[["response", "lowest", "highest"]].round(2))
          response  lowest  highest
        0    unemp     0.0     0.24
        1     infl     0.0     2.23
        """
        theory = read_theory(self._fitted.design, impact_signs, horizons, events, ratios)
        alone = check.flag("theory_only", theory_only)
        fitted, outcomes = sign_svar(self._checks, impact_signs, theory, alone)
        return SignResults(SignChecks(fitted, outcomes=outcomes))

    def test_signs(
        self,
        impact_signs: Signs,
        *,
        horizons: Iterable[int] | None = None,
        events: Mapping[str, Mapping[Date, str | int]] | None = None,
        ratios: Ratios | None = None,
        reps: int | None = None,
        rng: check.Seed = 0,
        n_jobs: int | None = None,
        progress: bool | None = None,
    ) -> HypothesisTest:
        """Test that sign restrictions can be reconciled with the shocks that this fit identifies.

        The null is that some model keeps those shocks and obeys every restriction. If one does in
        the estimate, the p-value is 1. Otherwise the statistic is the largest violation of the
        nearest model, in standard errors, and its p-value is from the bootstrap.

        Parameters
        ----------
        impact_signs : dict
            ``{name: {variable: "+", "-" or 0}}``, for one shock or several. A 0 is a zero on
            impact. List first the variable that the shock is named after, if there is one.
        horizons : list of int, optional
            The horizons at which the signs must hold, such as ``range(6)``. The default is 0, the
            impact, alone.
        events : dict, optional
            ``{name: {date: "+" or "-"}}`` gives a shock's sign on some dates.
        ratios : dict, optional
            ``{name: {(variable, per_variable): (low, high)}}`` bounds a ratio of a shock's impacts,
            such as an elasticity. None is no bound. The impact on ``per_variable`` needs a sign.
        reps : int, optional
            The number of bootstrap draws. The default is the fit's, or 399 if that is more.
        rng : int or numpy Generator, default 0
            Seeds the random draws.
        n_jobs : int, optional
            The number of workers; -1 uses every core. The default is the fit's. No result depends
            on it.
        progress : bool, optional
            Whether to show a progress bar. By default one appears after two seconds.

        Returns
        -------
        HypothesisTest
            Its ``note`` names the restriction that the data resist most.

        See Also
        --------
        sign_svar : Impose the restrictions.

        Examples
        --------
        >>> import hocsem
        >>> from statsmodels.datasets import macrodata
        >>> data = macrodata.load_pandas().data[1:]
        >>> res = hocsem.HOCVAR.from_formula("unemp + infl ~ 1", data, lags=3).fit()
        >>> res.test_signs({"supply": {"unemp": "+", "infl": "+"}}).pvalue
        1.0
        """
        theory = read_theory(self._fitted.design, impact_signs, horizons, events, ratios)
        search = with_the_data(self._checks, theory)
        test, _ = signs_test(search, self._fitted.options.for_test(reps, rng, n_jobs, progress))
        kept = [self._fitted.labels.names[i] for i in search.identified]
        return self._resting(test, kept) if kept else test

    def test_impact(
        self,
        zeros: Mapping[str, Sequence[str]] | None = None,
        *,
        recursive: Sequence[str] | None = None,
        method: Method = "auto",
        reps: int | None = None,
        rng: check.Seed = 0,
        n_jobs: int | None = None,
        progress: bool | None = None,
    ) -> HypothesisTest:
        """Test that some shocks do not move some variables on impact.

        This fit imposes no zeros, so it can test those that Cholesky's scheme assumes. It is a Wald
        test on entries of `impact`. Its bootstrap rebuilds the series under the null, and refits.

        Parameters
        ----------
        zeros : dict, optional
            ``{shock: [variables]}``: the variables that each shock does not move.
        recursive : list of str, optional
            In place of `zeros`, a whole Cholesky scheme: the variables, most exogenous first. The
            identified shocks take whichever places suit it best, so their labels play no part.
        method : {"auto", "asymptotic", "bootstrap"}, default "auto"
            Where the p-value comes from. The asymptotic test rejects far too often in a short
            series, so "auto" bootstraps unless the sample is very large.
        reps : int, optional
            The most bootstrap draws to make. The default is the fit's, or 399 if that is more.
            They stop early once the p-value is sure to exceed 0.1.
        rng : int or numpy Generator, default 0
            Seeds the random draws.
        n_jobs : int, optional
            The number of workers; -1 uses every core. The default is the fit's. No result depends
            on it.
        progress : bool, optional
            Whether to show a progress bar. By default one appears after two seconds.

        Returns
        -------
        HypothesisTest
            Its p-value is NaN if a shock that it is about is not identified.

        See Also
        --------
        cholesky : Estimate the recursive scheme.
        test_long_run : The same test for long-run effects.

        Examples
        --------
        >>> import hocsem
        >>> from statsmodels.datasets import macrodata
        >>> data = macrodata.load_pandas().data[1:]
        >>> res = hocsem.HOCVAR.from_formula("unemp + infl ~ 1", data, lags=3).fit()
        >>> test = res.test_impact(recursive=["infl", "unemp"], reps=199)
        >>> print(test.method, round(test.pvalue, 2))
        bootstrap 0.01
        """
        how = Calibration.of(self._fitted, method, reps, rng, n_jobs, progress)
        return self._resting(zeros_test(self._checks, zeros, recursive, False, how), zeros)

    def test_long_run(
        self,
        zeros: Mapping[str, Sequence[str]] | None = None,
        *,
        recursive: Sequence[str] | None = None,
        method: Method = "auto",
        reps: int | None = None,
        rng: check.Seed = 0,
        n_jobs: int | None = None,
        progress: bool | None = None,
    ) -> HypothesisTest:
        """Test that some shocks have no long-run effect on some variables.

        A long-run effect is the sum of the responses over all horizons, an entry of
        ``inv(I - A_1 - ... - A_p) @ impact``. For a variable that enters in differences, it is the
        lasting effect on its level.

        Parameters
        ----------
        zeros : dict, optional
            ``{shock: [variables]}``: the variables on which each shock has no long-run effect.
        recursive : list of str, optional
            In place of `zeros`, a whole scheme. ``["growth", "unemployment"]`` is Blanchard and
            Quah's: one shock leaves the level of output alone.
        method : {"auto", "asymptotic", "bootstrap"}, default "auto"
            Where the p-value comes from. The asymptotic test rejects far too often in a short
            series, so "auto" bootstraps unless the sample is very large.
        reps : int, optional
            The most bootstrap draws to make. The default is the fit's, or 399 if that is more.
            They stop early once the p-value is sure to exceed 0.1.
        rng : int or numpy Generator, default 0
            Seeds the random draws.
        n_jobs : int, optional
            The number of workers; -1 uses every core. The default is the fit's. No result depends
            on it.
        progress : bool, optional
            Whether to show a progress bar. By default one appears after two seconds.

        Returns
        -------
        HypothesisTest
            A Wald test. Its p-value is NaN if the VAR may have a unit root, or if a shock that it
            is about is not identified.

        See Also
        --------
        long_run : Estimate the long-run scheme.
        test_impact : The same test for impacts.
        """
        how = Calibration.of(self._fitted, method, reps, rng, n_jobs, progress)
        return self._resting(zeros_test(self._checks, zeros, recursive, True, how), zeros)

    def test_proxy(
        self,
        series: Column,
        shock: str,
        *,
        method: Method = "auto",
        reps: int | None = None,
        rng: check.Seed = 0,
        n_jobs: int | None = None,
        progress: bool | None = None,
    ) -> HypothesisTest:
        """Test that a proxy for one shock is uncorrelated with every other shock.

        A proxy SVAR has to assume this. Here the shocks are identified without the proxy, so their
        correlations with it can be tested by a Wald test.

        Parameters
        ----------
        series : str or Series
            The proxy: a column name, or a Series that is matched by date and may cover only some
            periods.
        shock : str
            The shock that it is meant to measure.
        method : {"auto", "asymptotic", "bootstrap"}, default "auto"
            Where the p-value comes from. The asymptotic test rejects far too often in a short
            series, so "auto" bootstraps unless the sample is very large.
        reps : int, optional
            The most bootstrap draws to make. The default is the fit's, or 399 if that is more.
            They stop early once the p-value is sure to exceed 0.1.
        rng : int or numpy Generator, default 0
            Seeds the random draws.
        n_jobs : int, optional
            The number of workers; -1 uses every core. The default is the fit's. No result depends
            on it.
        progress : bool, optional
            Whether to show a progress bar. By default one appears after two seconds.

        Returns
        -------
        HypothesisTest
            Its ``note`` gives the proxy's correlation with `shock` itself.

        See Also
        --------
        proxy_svar : Identify a shock by the proxy.
        label : Name a shock by the proxy.
        """
        fitted, how = (
            self._fitted,
            Calibration.of(self._fitted, method, reps, rng, n_jobs, progress),
        )
        fitted.require_equations("The shocks are")
        own, proxy = fitted.locate(shock), proxy_rule(fitted.design, series)
        if refusal := self._checks.reported.refusal([own]):
            return not_applicable(PROXY_TEST, f"the proxy measures {shock!r} alone", refusal)
        return self._resting(proxy_test(fitted, proxy, own, how), [shock])

    def plot_coefficients(
        self,
        terms: Sequence[str] | None = None,
        *,
        alpha: float = 0.05,
        slopes: bool = False,
        ax: Axes = None,
        fig: "Figure | None" = None,
    ) -> Figure:
        """Plot the entries of `impact` with their intervals, in one panel for each shock.

        Parameters
        ----------
        terms : list of str, optional
            Plot these coefficients of the structural equations, such as ``["L1.x"]``, instead.
        alpha : float, default 0.05
            One minus the confidence level: 0.05 gives 95% intervals.
        slopes : bool, default False
            Plot the structural equations' coefficients on the current variables instead.
        ax : matplotlib Axes or array of them, optional
            Axes to draw on, one for each panel.
        fig : matplotlib Figure, optional
            A figure to draw on. By default a new one is made.

        Returns
        -------
        matplotlib.figure.Figure
            The figure. It carries a warning if anything that it shows does not pass the checks.

        See Also
        --------
        impact_conf_int : The intervals behind it.
        """
        if check.flag("slopes", slopes) or terms is not None:
            return super().plot_coefficients(terms, alpha=alpha, ax=ax, fig=fig)
        rows = self._checks.rows("impact", self._fitted.impact_index, alpha).reset_index()
        title = interval_title("Impacts", alpha)
        rows = rows.assign(shock=rows["shock"] + " shock")
        palette = [shock.colour for shock in plots.shock_colours(self._fitted)]
        return interval_panels(
            rows,
            "shock",
            "variable",
            title,
            Canvas(ax, fig, self._checks.caveat_on_intervals()),
            palette=palette,
        )

    def plot_shocks(
        self,
        *,
        start: Date | None = None,
        end: Date | None = None,
        shock: str | Sequence[str] | None = None,
        ax: Axes = None,
        fig: "Figure | None" = None,
    ) -> Figure:
        """Plot the shocks over time, in standard deviations and in one panel each.

        Parameters
        ----------
        start, end : date, optional
            The first and last dates to show, such as ``"1980"`` or ``"1980Q2"``.
        shock : str or list of str, optional
            The shocks to show. The default is all.
        ax : matplotlib Axes or array of them, optional
            Axes to draw on, one for each panel.
        fig : matplotlib Figure, optional
            A figure to draw on. By default a new one is made.

        Returns
        -------
        matplotlib.figure.Figure
            The figure. It carries a warning if anything that it shows does not pass the checks.

        See Also
        --------
        standardized_shocks : The series behind it.
        """
        values = self._dated(self.standardized_shocks, start, end)
        return plots.shock_series(values, *self._panels(shock, ax, fig))

    def _panels(self, shock: Any, ax: Any, fig: Any) -> tuple[list[plots.Shock], Canvas]:
        shown = select(shock, "shock", list(self._fitted.labels.names))
        every = plots.shock_colours(self._fitted)
        return [every[j] for j in shown], Canvas(ax, fig, self._checks.caveat(shown))

    def _dated(self, values: pd.DataFrame, start: Any, end: Any) -> pd.DataFrame:
        """Some `values` of the rows in use, by date and with gaps at the skipped periods."""
        design = self._fitted.design
        used = design.has_equation
        every = values.set_axis(np.flatnonzero(used)).reindex(range(len(used)))
        return every.set_axis(design.times[design.lags :]).iloc[design_window(design, start, end)]

    def plot_volatility(
        self,
        *,
        start: Date | None = None,
        end: Date | None = None,
        shock: str | Sequence[str] | None = None,
        ax: Axes = None,
        fig: "Figure | None" = None,
    ) -> Figure:
        """Plot each shock's scale over its absolute sizes, after a fit with ``volatility``.

        Parameters
        ----------
        start, end : date, optional
            The first and last dates to show, such as ``"1980"`` or ``"1980Q2"``.
        shock : str or list of str, optional
            The shocks to show. The default is all.
        ax : matplotlib Axes or array of them, optional
            Axes to draw on, one for each panel.
        fig : matplotlib Figure, optional
            A figure to draw on. By default a new one is made.

        Returns
        -------
        matplotlib.figure.Figure
            The figure. It carries a warning if anything that it shows does not pass the checks.

        See Also
        --------
        volatilities : The scales behind it.
        plot_shocks : The shocks with their signs.
        """
        if not self._fitted.estimator.has_scales:
            raise ValueError(f"This fit does not model changing volatility. Use {VOLATILITY_FIT}.")
        values, scales = (
            self._dated(own, start, end) for own in (self.standardized_shocks, self.volatilities)
        )
        return plots.volatility_series(values, scales, *self._panels(shock, ax, fig))

    def summary(self, alpha: float = 0.05, *, lags: bool = False) -> Summary:
        """Give the verdict, the impact matrix, the shocks' sizes and shapes, and the tests.

        Parameters
        ----------
        alpha : float, default 0.05
            One minus the confidence level: 0.05 gives 95% intervals.
        lags : bool, default False
            Also show the structural equations, with their lag coefficients. Those of the reduced
            form are in ``var_results.summary()``.

        Returns
        -------
        Summary
            Print it, or call its ``as_latex()``, ``as_html()`` or ``as_csv()``.

        See Also
        --------
        verdicts : The verdict on each shock.
        """
        return summarise(self._checks, check.level(alpha), check.flag("lags", lags))
