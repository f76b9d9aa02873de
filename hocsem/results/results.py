"""What the results of all three models share."""

from collections.abc import Callable, Mapping
from functools import cached_property
from typing import Any, Generic

import numpy as np
import pandas as pd
from patsy import DesignInfo
from statsmodels.regression.linear_model import OLS, WLS, OLSResults, RegressionResultsWrapper

from hocsem.checks import wald
from hocsem.checks.calibration import Calibration, Method
from hocsem.checks.checks import Checks
from hocsem.checks.verdict import WORDS
from hocsem.core.arrays import Array
from hocsem.errors import quoted
from hocsem.estimation import Dependence
from hocsem.estimation.prediction import changed_variables, predict
from hocsem.estimation.regressed import Regressed
from hocsem.inference.hypothesis import HypothesisTest
from hocsem.inputs import options as check
from hocsem.inputs.formula.parsing import caller_namespace
from hocsem.labels.fitted import F
from hocsem.results import plots
from hocsem.results.derived import derived
from hocsem.results.model import Data, Restrictions
from hocsem.results.peers import MakeTablesSource, refuse_statsmodels_probe
from hocsem.results.plots import Axes, Canvas, Figure
from hocsem.storage.archive import Saveable


class Results(Saveable, MakeTablesSource, Generic[F]):
    """Estimates with their inference. Every access returns a fresh object, so nothing changes."""

    def __init__(self, model: Saveable, fitted: F, checks: Checks[F]) -> None:
        self._model, self._fitted, self._checks = model, fitted, checks

    @classmethod
    def _restore(cls, _model: Saveable, _checks: Checks[F]) -> "Results[F]":
        return cls(_model, _checks.fitted, _checks)

    def _series(self, name: str, values: Any) -> pd.Series:
        index = self._checks.shown.index.copy()  # first, since it raises if they are not identified
        return pd.Series(values(), index, name=name, copy=True)

    @property
    def model(self) -> Any:
        """The model that was fitted."""
        return self._model

    @property
    def nobs(self) -> int:
        """The number of rows used."""
        return self._fitted.fit.stage.nobs

    @property
    def df_resid(self) -> int:
        """The number of rows, less the number of controls and fixed effects."""
        return self._fitted.fit.stage.df_resid

    @property
    def cov_type(self) -> str:
        """The kind of standard errors. After "auto", it is the kind that was chosen."""
        return self._checks.shown.options.cov_type

    @property
    def weakly_identified(self) -> bool:
        """Whether `fit` warned that the data may not determine the estimates."""
        return bool(self._checks.doubts)

    @property
    def n_failed(self) -> int:
        """How many bootstrap draws or jackknife fits had no real solution and were left out."""
        return self._checks.reported.uncertainty(self._fitted.main).failed

    @property
    def params(self) -> pd.Series:
        """The estimates, indexed by (equation, term)."""
        refuse_statsmodels_probe()
        return self._series("params", lambda: self._checks.shown.value("params"))

    @property
    def bse(self) -> pd.Series:
        """The standard errors of `params`."""
        return self._series("bse", lambda: self._checks.reported.standard_errors().bse)

    @property
    def tvalues(self) -> pd.Series:
        """The estimates over their standard errors."""
        return self._series("tvalues", lambda: self._checks.reported.standard_errors().tvalues())

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided p-values: normal, Student's t with clusters, or from the bootstrap."""
        return self._series("pvalues", lambda: self._checks.reported.uncertainty().pvalues())

    def cov_params(self) -> pd.DataFrame:
        """Give the covariance matrix of the estimates.

        Returns
        -------
        DataFrame
            Its rows and columns are indexed like `params`.

        See Also
        --------
        bse : The square roots of its diagonal.
        wald_test : Test several coefficients together.
        """
        index = self._checks.shown.index
        return pd.DataFrame(
            self._checks.reported.standard_errors().cov, index.copy(), index.copy(), copy=True
        )

    def conf_int(self, alpha: float = 0.05, *, bias_correct: bool = False) -> pd.DataFrame:
        """Give confidence intervals for the coefficients.

        An analytic interval is ``params +- z * bse``, with Student's t in place of z under
        clustering. After a bootstrap, the draws' t ratios take the place of z, so the interval need
        not be symmetric.

        Parameters
        ----------
        alpha : float, default 0.05
            One minus the confidence level: 0.05 gives 95% intervals.
        bias_correct : bool, default False
            Centre the intervals on the bias-corrected estimates. This needs
            ``cov_type="jackknife"``.

        Returns
        -------
        DataFrame
            The columns ``lower`` and ``upper``, indexed like `params`.

        See Also
        --------
        tidy : The estimates with all their inference.

        Examples
        --------
        >>> import hocsem
        >>> data = hocsem.simulate.supply_demand(5000, 0.2, rng=1)
        >>> res = hocsem.HOCSystem(data).fit().label(signs={"q": {"p": "-"}})
        >>> print(res.conf_int(alpha=0.1).round(2))
                            lower  upper
        equation term
        q        p          -1.58  -1.42
                 Intercept   0.93   1.07
        p        q           0.44   0.59
                 Intercept   0.96   1.03
        """
        index = self._checks.shown.index.copy()
        ends = self._checks.reported.uncertainty().conf_int(
            alpha, check.flag("bias_correct", bias_correct)
        )
        return pd.DataFrame(ends, index, ["lower", "upper"])

    def tidy(self, alpha: float = 0.05) -> pd.DataFrame:
        """List the coefficients with their inference, one in each row.

        Parameters
        ----------
        alpha : float, default 0.05
            One minus the confidence level: 0.05 gives 95% intervals.

        Returns
        -------
        DataFrame
            The columns ``equation``, ``term``, ``estimate``, ``std_error``, ``statistic``,
            ``pvalue``, ``conf_low`` and ``conf_high``, unrounded, and the verdict as ``status``.
            An estimate that is not identified has NaN for its inference. In a factor model,
            ``equation`` is the variable and ``term`` the factor.

        See Also
        --------
        summary : The same as a printed table, under the verdict.

        Examples
        --------
        >>> import hocsem
        >>> data = hocsem.simulate.supply_demand(5000, 0.2, rng=1)
        >>> res = hocsem.HOCSystem(data).fit().label(signs={"q": {"p": "-"}})
        >>> print(res.tidy()[["equation", "term", "estimate", "std_error"]].round(3))
          equation       term  estimate  std_error
        0        q          p    -1.509      0.048
        1        q  Intercept     1.002      0.044
        2        p          q     0.502      0.045
        3        p  Intercept     0.994      0.021
        """
        return self._checks.tidy(alpha)

    @property
    def resid(self) -> pd.DataFrame:
        """The residuals of each variable's regression on the controls (the reduced form)."""
        design = self._fitted.design
        return design.by_row(design.names, lambda piece: piece.stage.raw_resid()[0])

    @property
    def fittedvalues(self) -> pd.DataFrame:
        """The fitted values of each variable's regression on the controls."""
        design = self._fitted.design
        return design.by_row(design.names, lambda piece: piece.endog - piece.stage.raw_resid()[0])

    @cached_property
    def _regressions(self) -> dict[str, Any]:
        return regressions(self._checks.shown.design, self._fitted.options.dependence)

    @property
    def first_stage(self) -> dict[str, Any]:
        """By name, each variable's regression on the controls, as statsmodels results.

        They are OLS, or WLS with weights. Absorbed effects are taken out of both sides first.
        Their standard errors are robust, and clustered or HAC if the fit's are.
        """
        return dict(self._regressions)

    def predict(self, exog: Data | None = None) -> pd.DataFrame:
        """Predict the jointly determined variables from the controls, by the reduced form.

        For the effect of one of those variables on another, use ``equation(name).predict``.

        A VAR predicts one step ahead, so its new data must hold the variables too. The first
        ``k_ar`` rows are then NaN, as are those after a gap.

        Parameters
        ----------
        exog : DataFrame, optional
            The rows to predict. The default is those of the fit.

        Returns
        -------
        DataFrame
            One column for each variable. It is NaN in rows where a control is missing.

        Raises
        ------
        ValueError
            If the new data change some left-hand variables and not the others, as a scenario would.

        See Also
        --------
        fittedvalues : The prediction for the rows of the fit.
        """
        if exog is None:
            return self.fittedvalues
        return self._predict(exog, caller_namespace(0))

    def _predict(self, new: Data, namespace: Any) -> pd.DataFrame:
        design, given = self._fitted.design, self._checks.shown.design
        if self._fitted.labels.targets and (names := changed_variables(given, new, namespace)):
            outcome = next(name for name in design.names if name not in names)
            raise ValueError(
                f"The new data set {quoted(names)}, but predict() gives every left-hand variable "
                "from the controls alone. For the effect of those values on another variable, use "
                f"equation({outcome!r}).predict(data). Otherwise drop them from the new data."
            )
        return predict(design, new, namespace, self._fitted.reduced_form())

    @property
    def eigenvalues(self) -> Array:
        """For ``method="eigen"``, the paper's eigenvalues, in decreasing order."""
        return self._fitted.by_product("eigenvalues", "method='eigen'")

    @property
    def eigenvectors(self) -> Array:
        """For ``method="eigen"``, the matching eigenvectors, as rows of unit length."""
        return self._fitted.by_product("eigenvectors", "method='eigen'")

    def t_test(self, r_matrix: Restrictions) -> HypothesisTest:
        """Test linear restrictions on the coefficients, one at a time.

        The statistic is ``(R @ params - q) / se``. Its p-value follows the fit's ``cov_type``.

        Parameters
        ----------
        r_matrix : str, list of str, dict, array or tuple
            The restrictions. Write them as text, such as ``"lwage:educ = 0.1"``, where a
            coefficient is ``equation:term``, or just the term if only one equation has it. Or give
            a dict from (equation, term) to a value, a matrix R for ``R @ params = 0``, or a pair
            (R, q) for ``R @ params = q``.

        Returns
        -------
        HypothesisTest
            It also has the estimated ``effect``, its standard error ``sd``, and ``conf_int()``.

        See Also
        --------
        wald_test : Test several restrictions jointly.
        derived : Nonlinear functions of the coefficients.

        Examples
        --------
        >>> import hocsem
        >>> data = hocsem.simulate.supply_demand(5000, 0.2, rng=1)
        >>> res = hocsem.HOCSystem(data).fit().label(signs={"q": {"p": "-"}})
        >>> res.t_test("q:p = -1.5")
        t test
        H0: q:p = -1.5
        estimate = -1.509, std err = 0.04843
        p-value = 0.9340 (bootstrap)
        """
        return wald.t_test(self._checks.reported, r_matrix)

    def wald_test(self, r_matrix: Restrictions) -> HypothesisTest:
        """Test linear restrictions on the coefficients jointly.

        With ``gap = R @ params - q``, the statistic is ``gap' inv(R V R') gap``, where V is
        `cov_params`. Its p-value is from the chi-squared law, from Hotelling's with clusters, or
        from the bootstrap.

        Parameters
        ----------
        r_matrix : str, list of str, dict, array or tuple
            The restrictions. Write them as text, such as ``"lwage:educ = 0.1"``, where a
            coefficient is ``equation:term``, or just the term if only one equation has it. Or give
            a dict from (equation, term) to a value, a matrix R for ``R @ params = 0``, or a pair
            (R, q) for ``R @ params = q``.

        Returns
        -------
        HypothesisTest
            One statistic, with a degree of freedom for each restriction.

        See Also
        --------
        t_test : Test restrictions one at a time.

        Examples
        --------
        >>> import hocsem
        >>> data = hocsem.simulate.supply_demand(5000, 0.2, rng=1)
        >>> res = hocsem.HOCSystem(data).fit().label(signs={"q": {"p": "-"}})
        >>> res.wald_test("q:p = -1.5, p:q = 0.5")
        Wald test
        H0: q:p = -1.5, p:q = 0.5
        p-value = 0.9810 (bootstrap)
        """
        return wald.wald_test(self._checks.reported, r_matrix)

    def derived(
        self, functions: Mapping[str, Callable[[pd.Series], float]], alpha: float = 0.05
    ) -> pd.DataFrame:
        """Estimate functions of the coefficients, such as an elasticity or a pass-through rate.

        The standard error is the delta method's, ``sqrt(g' V g)``, where g is the function's
        numerical gradient and V is `cov_params`. After a bootstrap, the interval comes from the t
        ratios of the draws. It is NaN if the function uses an equation that is not identified. A
        monotone function of one coefficient gets its values at the ends of that coefficient's
        interval, except under the paper's `cov_type` "delta" or "jackknife".

        Parameters
        ----------
        functions : dict
            ``{name: function}``. Each function takes a Series like `params`, returns one number,
            and should be smooth near the estimates. Terms may be spelled as in the formula.
        alpha : float, default 0.05
            One minus the confidence level: 0.05 gives 95% intervals.

        Returns
        -------
        DataFrame
            One row for each name, with ``estimate``, ``std_err``, ``conf_low`` and ``conf_high``.

        Warns
        -----
        UserWarning
            If a function gets no interval, since the delta method fails for it: it is far from
            linear within two standard errors, as a ratio is when its denominator may be zero; has a
            kink there; rounds too coarsely; or is not defined in over 1% of the draws.

        See Also
        --------
        t_test : Linear combinations, with p-values.

        Examples
        --------
        >>> import hocsem
        >>> data = hocsem.simulate.supply_demand(5000, 0.2, rng=1)
        >>> res = hocsem.HOCSystem(data).fit().label(signs={"q": {"p": "-"}})
        >>> found = res.derived({"pass-through": lambda b: 1 / (1 - b["q", "p"] * b["p", "q"])})
        >>> print(found.round(3))
                      estimate  std_err  conf_low  conf_high
        name
        pass-through     0.569    0.023     0.521      0.613
        """
        return derived(self._checks.reported, functions, check.level(alpha))

    @property
    def checks(self) -> pd.DataFrame:
        """One row for each check, with ``passed``, ``pvalue``, ``message`` and ``status``.

        ``status`` is "passed", "failed", "inconclusive" or "n/a". ``passed`` is missing for the
        last two. See `verdicts` for what they mean for each equation or shock.
        """
        return self._checks.table()

    @property
    def verdicts(self) -> pd.DataFrame:
        """One row for each equation, shock or factor: how far to believe its estimates.

        ``status`` is "passed", "failed", or "inconclusive" if a test could not be run, or rejected
        for a reason that may be harmless. ``identified`` and ``pvalue`` give its own identification
        test, and ``message`` the reasons.
        """
        pvalues = [test.pvalue for test in self._checks.unit_tests()]
        return self._checks.verdict().by_unit(pvalues, self._checks.blind_spot())

    @property
    def concerns(self) -> list[str]:
        """The messages of the checks that fail. `verdicts` says what each affects."""
        return self._checks.failures().messages("failed")

    def influence(self) -> pd.DataFrame:
        """Give each row's effect on each estimate, to first order.

        An entry approximates the estimate less the estimate without that row. A gross outlier can
        become a shock of its own, and then shows almost no effect here. The influence check in
        `checks` refits the model, and so finds it.

        Returns
        -------
        DataFrame
            One row for each row of the data, and one column for each coefficient.

        See Also
        --------
        plot_diagnostics : Shows the extreme and influential rows.
        """
        return self._checks.shown.influence()

    def test_specification(self) -> HypothesisTest:
        """Test that the errors fit the model in ways that the estimate did not use.

        It rejects when an error's variance depends on another jointly determined variable, when a
        relation is not linear, or, given many rows, when an omitted variable is skewed. It works
        with only two equations. A small p-value is bad news.

        Returns
        -------
        HypothesisTest
            A chi-squared test, with a restriction for each ordered pair of errors and each order.

        See Also
        --------
        test_diagonality : A test of the left-over cumulants, for three or more variables.
        verdicts : What all the checks mean for each equation or shock.

        Notes
        -----
        At order 3, the restriction for the errors S_i and S_j is that the real part of
        ``E[S_i exp(i u S_j)] / E[exp(i u S_j)]`` is zero, at a frequency u well away from zero.

        Examples
        --------
        >>> import hocsem
        >>> data = hocsem.simulate.supply_demand(5000, 0.2, rng=1)
        >>> res = hocsem.HOCSystem(data).fit().label(signs={"q": {"p": "-"}})
        >>> print(round(res.test_specification().pvalue, 2))
        0.36
        """
        return self._checks.test("specification")

    def test_identification(self, name: str | None = None) -> HypothesisTest:
        """Test the null that the model is not identified, so a small p-value is good news.

        It plays the part of a first-stage F test. It is a rank test of whether enough errors are
        skewed, or at order 4 have excess kurtosis. With ``uncorrelated=True`` one error may be
        normal. At an even order it also tests that the kurtosis is not just a volatility that the
        errors share.

        Parameters
        ----------
        name : str, optional
            An equation, shock or factor to test on its own. It may be identified when others are
            not. By default the whole model is tested.

        Returns
        -------
        HypothesisTest
            The checks count identification as shown if it rejects at 5%.

        See Also
        --------
        verdicts : This p-value for every equation or shock, with the other checks.

        Examples
        --------
        >>> import hocsem
        >>> data = hocsem.simulate.supply_demand(5000, 0.2, rng=1)
        >>> res = hocsem.HOCSystem(data).fit().label(signs={"q": {"p": "-"}})
        >>> res.test_identification()
        Identification test
        H0: some error has zero skewness
        statistic = 128.382, df = 2, p-value = 0.0000 (asymptotic)
        A small p-value is good news.
        """
        if name is None:
            return self._checks.test("identification")
        return self._checks.unit_tests()[self._fitted.locate(name)]

    def test_diagonality(self) -> HypothesisTest:
        """Test that the errors' cross-moments are zero, where the estimate leaves them free.

        At order 3 these are ``E[S_i S_j S_k]`` for three different errors. A skewed variable that
        is left out of several equations makes them nonzero. Two equations leave none to test. A
        small p-value is bad news.

        Returns
        -------
        HypothesisTest
            A chi-squared test. Its p-value is NaN, and its ``note`` says why, if it does not apply.

        See Also
        --------
        test_specification : A test that works for two equations too.
        """
        return self._checks.test("diagonality")

    def test_labeling(
        self,
        *,
        method: Method = "auto",
        reps: int | None = None,
        rng: check.Seed = 0,
        n_jobs: int | None = None,
        progress: bool | None = None,
    ) -> HypothesisTest:
        """Test the zeros that the causal order, or the signs, given to `label` imply.

        `label` imposes no zeros, so this Wald test can reject the order.

        Parameters
        ----------
        method : {"auto", "asymptotic", "bootstrap"}, default "auto"
            Where the p-value comes from. "auto" follows the fit's ``cov_type``, but bootstraps when
            an asymptotic p-value is below 0.2 and the sample is too small to trust it.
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
            Its ``method`` says which p-value was used. That is NaN if the labels imply no zeros.

        See Also
        --------
        label : Give the order or the signs.
        """
        how = Calibration.of(self._fitted, method, reps, rng, n_jobs, progress)
        return self._checks.zeros.test(how)

    def plot_diagnostics(self, *, ax: Axes = None, fig: "Figure | None" = None) -> Figure:
        """Plot each error's distribution, and each pair of residuals with the shocks' directions.

        Skewed shocks show as arms of the cloud of residuals, along the estimated directions. The
        most extreme and influential rows are always drawn, and labelled.

        Parameters
        ----------
        ax : array of matplotlib Axes, optional
            A square array to draw on, with a row and a column for each variable.
        fig : matplotlib Figure, optional
            A figure to draw on. By default a new one is made.

        Returns
        -------
        matplotlib.figure.Figure
            The figure. It carries a warning if anything that it shows does not pass the checks.

        See Also
        --------
        influence : Each row's effect on each estimate.
        """
        fitted, design = self._fitted, self._fitted.design
        design.stage.all_rows("plot_diagnostics()")
        columns, errors = fitted.by_shock(fitted.value("impact")), fitted.errors(fitted.fit.sample)
        named = pd.DataFrame(errors.T, columns=fitted.labels.names[: len(errors)])
        found = self._checks.outcome("influence")
        rows = found.culprits + found.standouts
        marked = dict(zip(rows, design.row_names(rows), strict=True))
        canvas = Canvas(ax, fig, self._checks.caveat())
        return plots.diagnostics(self.resid, named, design.weights, columns, marked, canvas)

    def _verdict(self) -> tuple[str, float]:
        verdict = self._checks.verdict()
        same = len(verdict.groups()) == 1
        return WORDS[
            verdict.status()
        ] if same else verdict.brief(), self.test_identification().pvalue

    def _table_rows(self) -> tuple[str, pd.DataFrame, Any]:
        rows = self.tidy()
        rows.index = [f"{left} ~ {right}" for left, right in self._checks.shown.index]
        return ", ".join(self._fitted.design.names), rows, self

    def __repr__(self) -> str:
        weak = "" if self._checks.identified_units().any() else ", weakly identified"
        state = f"{self.nobs} rows{weak}; checks {self._checks.brief()}"
        names = ", ".join(self._fitted.design.names)
        return f"<{type(self).__name__}: {names}; {state}; see summary()>"


# Each variable's regression on the controls, as a statsmodels result.
#
# statsmodels takes a column in very small units for a redundant one, and then gets the degrees of
# freedom, the robust errors and the F tests wrong. So it is given inverses that ignore the units.


class _ResultsInAnyUnits(OLSResults):
    def wald_test(self, r_matrix: Any, *args: Any, **kwargs: Any) -> Any:
        """Test the same restrictions, each divided by its standard error."""
        given = DesignInfo(self.model.exog_names).linear_constraint(r_matrix)
        errors = np.sqrt(np.diag(given.coefs @ self.cov_params() @ given.coefs.T))[:, None]
        return super().wald_test((given.coefs / errors, given.constants / errors), *args, **kwargs)


def _robust_to(dependence: Dependence) -> tuple[str, dict[str, Any]]:
    if isinstance(dependence.groups, np.ndarray):
        return "cluster", {"groups": dependence.groups.T}
    if dependence.maxlags is not None:
        return "HAC", {"maxlags": dependence.maxlags}
    return "HC1", {}


def _fit(model: WLS, df_resid: int, dependence: Dependence) -> RegressionResultsWrapper:
    lengths = np.linalg.norm(model.wexog, axis=0)
    inverse = np.linalg.pinv(model.wexog / lengths) / lengths[:, None]
    model.pinv_wexog, model.normalized_cov_params = inverse, inverse @ inverse.T
    model.rank, model.df_resid = len(lengths), df_resid
    cov_type, cov_kwds = _robust_to(dependence)
    results = _ResultsInAnyUnits(
        model, inverse @ model.wendog, inverse @ inverse.T, cov_type=cov_type, cov_kwds=cov_kwds
    )
    return RegressionResultsWrapper(results)


def regressions(design: Regressed, dependence: Dependence) -> dict[str, RegressionResultsWrapper]:
    """By variable, with errors robust to the fit's kind of dependence."""
    design.stage.all_rows("first_stage")
    if not design.exog_names:
        raise ValueError(
            "This model has no first stage to show: it has no constant, lags or controls."
        )
    within, weights, found = design.stage.controls.absorb, design.weights, {}
    exog = pd.DataFrame(within(design.exog).T, design.index, design.exog_names, copy=True)
    for name, values in zip(design.names, within(design.endog), strict=True):
        endog = pd.Series(values, design.index, name=name, copy=True)
        model = OLS(endog, exog) if weights is None else WLS(endog, exog, weights.copy())
        found[name] = _fit(model, design.stage.df_resid, dependence)
    return found
