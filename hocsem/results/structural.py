"""Results that are a system of equations: simultaneous equations and VARs."""

import itertools
import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from types import SimpleNamespace
from typing import Any, Literal, TypeVar, cast

import numpy as np
import pandas as pd

from hocsem.checks.calibration import Calibration
from hocsem.checks.checks import Checks, checks_of
from hocsem.checks.verdict import WORDS
from hocsem.core.arrays import Array
from hocsem.estimation.regressed import DesignRows
from hocsem.inference.hypothesis import HypothesisTest
from hocsem.inference.runner import run_each
from hocsem.inputs import options as check
from hocsem.inputs.formula.parsing import caller_namespace
from hocsem.inputs.names import listed, select
from hocsem.inputs.options import level
from hocsem.labels.equations import E
from hocsem.labels.robust_set import ConfidenceSet
from hocsem.results import plots
from hocsem.results.confounding import Confounding, confounding
from hocsem.results.model import Column, Data, Signs
from hocsem.results.peers import MakeTablesSource, refuse_statsmodels_probe
from hocsem.results.plots import Axes, Canvas, Figure
from hocsem.results.results import Results
from hocsem.results.sensitivity import Sensitivity, sensitivity
from hocsem.results.summary import one_equation
from hocsem.storage.archive import Saveable
from hocsem.tables import Summary

S = TypeVar("S", bound="StructuralResults")
OveridMethod = Literal["auto", "asymptotic", "bootstrap", "paper"]


@dataclass(frozen=True, repr=False, eq=False)
class Equation(Saveable, MakeTablesSource, tag="equation"):
    """One equation of a result, shaped like a single regression.

    The result's ``equation`` method returns it. statsmodels' ``summary_col`` and maketables'
    ``ETable`` both take it.

    Attributes
    ----------
    params : Series
        The estimates, by term.
    bse : Series
        The standard errors of `params`.
    tvalues : Series
        The estimates over their standard errors.
    pvalues : Series
        Two-sided p-values.
    nobs : int
        The number of rows used.
    model : SimpleNamespace
        The names that statsmodels' tables read: ``endog_names`` and ``exog_names``.
    verdict : Series
        The equation's row of the result's ``verdicts``.

    See Also
    --------
    hocsem.compare : A ready-made table of several results.
    """

    _results: Results[Any]
    _name: str
    _variable: str

    def tidy(self, alpha: float = 0.05) -> pd.DataFrame:
        """List the equation's coefficients with their inference, one in each row.

        Parameters
        ----------
        alpha : float, default 0.05
            One minus the confidence level: 0.05 gives 95% intervals.

        Returns
        -------
        DataFrame
            The columns ``equation``, ``term``, ``estimate``, ``std_error``, ``statistic``,
            ``pvalue``, ``conf_low``, ``conf_high`` and ``status``.

        See Also
        --------
        params : The estimates alone.
        """
        rows = self._results.tidy(alpha)
        return rows[rows["equation"] == self._name].reset_index(drop=True)

    @property
    def _checks(self) -> Checks[Any]:
        return checks_of(self._results)

    def _own(self, every: pd.Series) -> pd.Series:
        own = every.loc[self._name]
        return pd.Series(own.to_numpy(), own.index.tolist())

    @property
    def params(self) -> pd.Series:
        """The estimates, by term."""
        refuse_statsmodels_probe()
        return self._own(self._results.params)

    @property
    def bse(self) -> pd.Series:
        """The standard errors of `params`."""
        return self._own(self._results.bse)

    @property
    def tvalues(self) -> pd.Series:
        """The estimates over their standard errors."""
        return self._own(self._results.tvalues)

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided p-values."""
        return self._own(self._results.pvalues)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Give confidence intervals for the equation's coefficients.

        Parameters
        ----------
        alpha : float, default 0.05
            One minus the confidence level: 0.05 gives 95% intervals.

        Returns
        -------
        DataFrame
            The columns ``lower`` and ``upper``, indexed by term.

        See Also
        --------
        tidy : The estimates with all their inference.
        """
        return self._results.conf_int(alpha).loc[self._name].rename_axis(None)

    def summary(self, alpha: float = 0.05) -> Summary:
        """Give the equation's verdict and its table of coefficients.

        Parameters
        ----------
        alpha : float, default 0.05
            One minus the confidence level: 0.05 gives 95% intervals.

        Returns
        -------
        Summary
            Print it, or call its ``as_latex()``, ``as_html()`` or ``as_csv()``.

        See Also
        --------
        tidy : The same numbers, unrounded.
        """
        checks = checks_of(self._results)
        return one_equation(checks, checks.fitted.locate(self._name), level(alpha))

    def predict(self, data: Data | None = None) -> pd.Series:
        """Predict the equation's left-hand variable from the variables on its right.

        This is the structural prediction: `params` times the other jointly determined variables and
        the controls, plus any absorbed effects. Raising a regressor by one raises it by that
        regressor's coefficient, with the others held fixed. So differences between predictions are
        causal effects, if the model is right. It is not the best forecast, since the equation's
        error may be correlated with the regressors.

        Parameters
        ----------
        data : DataFrame, optional
            The rows to predict. They need not hold the equation's own variable, except for a VAR's
            lags. The default is the rows of the fit.

        Returns
        -------
        Series
            It is NaN in rows where a regressor is missing.

        See Also
        --------
        HOCSystemResults.predict : Every variable from the controls alone, by the reduced form.

        Examples
        --------
        >>> import hocsem
        >>> card = hocsem.datasets.load("card")
        >>> formula = "lwage + educ ~ exper + expersq + black + south + smsa"
        >>> res = hocsem.HOCSystem.from_formula(formula, card).fit(recursive=["educ", "lwage"])
        >>> wage = res.equation("lwage")
        >>> gain = wage.predict(card.assign(educ=card["educ"] + 1)) - wage.predict(card)
        >>> print(round(gain.mean(), 3))
        0.106
        """
        fitted = checks_of(self._results).shown
        design, i = fitted.design, fitted.locate(self._name)
        own, name = fitted.labels.targets[i], self._variable
        if data is None:

            def less_error(piece: DesignRows) -> Array:
                return np.asarray(piece.endog[[own]] - fitted.shocks(piece.stage)[[i]])

            return design.by_row([name], less_error)[name]
        return fitted.predict_equation(i, data, caller_namespace(0))[name]

    @property
    def nobs(self) -> int:
        """The number of rows used."""
        return self._results.nobs

    @property
    def model(self) -> SimpleNamespace:
        """The names that statsmodels' tables read: ``endog_names`` and ``exog_names``."""
        return SimpleNamespace(endog_names=self._variable, exog_names=self.params.index.tolist())

    @property
    def verdict(self) -> pd.Series:
        """The equation's row of the result's ``verdicts``."""
        return self._results.verdicts.loc[self._name]

    def _verdict(self) -> tuple[str, float]:
        return WORDS[self.verdict["status"]], self.verdict["pvalue"]

    def _table_rows(self) -> tuple[str, pd.DataFrame, Any]:
        return self._variable, self.tidy().set_index("term"), self._results

    def __repr__(self) -> str:
        checks = checks_of(self._results)
        brief = checks.verdict().brief([checks.fitted.locate(self._name)])
        return f"{self.tidy().to_string(index=False)}\nChecks {brief}"


class StructuralResults(Results[E]):
    def _linear(self, what: str) -> E:
        """The fit, for a tool that has no meaning where an effect varies with a control."""
        if interactions := self._checks.shown.design.interactions:
            raise ValueError(
                f"{what} is for constant effects, and this fit has the interaction "
                f"{interactions.names[0]!r}. Use it on a fit to each subgroup."
            )
        return self._fitted

    @property
    def structural(self) -> pd.DataFrame:
        """The matrix Lambda in ``Lambda y = controls + errors``, equations by variables.

        Each equation has a one on its left-hand variable, and minus its slopes on the others.
        """
        self._linear("structural").require_equations("Lambda is")
        return self._fitted.by_shock(self._fitted.rows().T).T

    @property
    def mixing(self) -> pd.DataFrame:
        """The effect of each error on each variable: the inverse of `structural`.

        Where the rows of Lambda are not identified, each column moves its own variable by one.
        """
        return self._fitted.by_shock(self._linear("mixing").columns())

    @property
    def shocks(self) -> pd.DataFrame:
        """The structural errors, with one column for each equation.

        They are ``resid @ structural.T``, plus what ``exclude`` leaves in them.
        """
        fitted = self._fitted
        return fitted.design.by_row(
            list(fitted.labels.names), lambda piece: fitted.shocks(piece.stage)
        )

    @property
    def shock_laws(self) -> pd.DataFrame:
        """For ``method="likelihood"``, the distribution that was fitted to each shock.

        Moments of an order below ``tail_index`` exist, as for the degrees of freedom of Student's
        t. ``asymmetry`` lies between -1 and 1, and is positive if the right tail is the longer.
        ``law`` is "Pearson IV", or "thin-tailed" for a shock with thinner tails than a normal one.
        """
        columns = self._fitted.by_product("shock_laws", "method='likelihood'")
        return pd.DataFrame(columns, pd.Index(self._fitted.labels.names, name="shock"))

    def _likelihood(self, name: str) -> tuple[float, int]:
        """The log likelihood, and the number of parameters."""
        if (found := self._fitted.by_products.get("likelihood")) is None:
            raise AttributeError(
                f"{name} needs fit(method='likelihood'). The reduced form's is in first_stage, or "
                "for a VAR in var_results."
            )
        return cast(tuple[float, int], found)

    @property
    def llf(self) -> float:
        """For ``method="likelihood"``, the log likelihood with all its constants.

        It covers the `nobs` rows in use: in a VAR, neither the first lags nor the skipped periods.
        Compare only fits to the same rows. If no period is skipped, those are the rows of the
        normal likelihood in ``var_results.llf``. The coefficients on the controls and lags are
        those of OLS. Any sampling weights are scaled to a mean of one.
        """
        return self._likelihood("llf")[0]

    @property
    def aic(self) -> float:
        """For ``method="likelihood"``, ``-2 * llf + 2 * k``.

        k counts the coefficients, the impacts, and the parameters of the shocks' distributions and
        scales. A shock that is taken as normal, or keeps a constant scale, adds none for that.
        This is the form of statsmodels' OLS and VARMAX. Its ``VARResults.aic`` drops the constants
        and divides by the number of periods, so compare a VAR by `llf`.
        """
        llf, count = self._likelihood("aic")
        return -2 * llf + 2 * count

    @property
    def bic(self) -> float:
        """For ``method="likelihood"``, ``-2 * llf + k * log(nobs)``, with k as in `aic`."""
        llf, count = self._likelihood("bic")
        return -2 * llf + count * math.log(self.nobs)

    def equation(self, name: str) -> Equation:
        """Take out one equation, shaped like a single regression.

        Table packages such as statsmodels' ``summary_col`` and maketables can then set it beside
        other regressions.

        Parameters
        ----------
        name : str
            The name of the equation, or of its left-hand variable.

        Returns
        -------
        Equation
            Its coefficients are indexed by term alone.

        See Also
        --------
        hocsem.compare : A ready-made table of several results.

        Examples
        --------
        >>> import hocsem
        >>> data = hocsem.simulate.supply_demand(5000, 0.2, rng=1)
        >>> res = hocsem.HOCSystem(data).fit().label(signs={"q": {"p": "-"}})
        >>> print(res.equation("q").params.round(2))
        p           -1.51
        Intercept    1.00
        dtype: float64
        """
        i = self._fitted.locate(name)
        return Equation(self, self._fitted.labels.names[i], self._fitted.left_variables[i])

    def label(
        self: S,
        *,
        signs: Signs | None = None,
        impact_signs: Signs | None = None,
        causal_order: Sequence[str] | Literal["auto"] | None = None,
        names: Mapping[str, str] | None = None,
    ) -> S:
        """Say which estimated equation is which.

        The data identify a set of equations, but not which of them is demand and which supply.
        Until you call this, a convention decides. Labelling only reorders and rescales the
        equations; it restricts nothing.

        Parameters
        ----------
        signs : dict or matrix, optional
            Signs of coefficients, as ``{equation: {term: "+" or "-"}}``. Any subset will do. A
            square matrix of 1, -1, 0 and NaN gives the signs of `structural` instead, as in the
            paper.
        impact_signs : dict or matrix, optional
            Signs of the errors' effects on the variables, as
            ``{equation: {variable: "+" or "-"}}``. These are entries of `mixing`.
        causal_order : list of str, or "auto", optional
            The variables, most exogenous first. The equations are arranged to come as close to that
            order as they can. No zero is imposed; `test_labeling` tests the zeros. "auto" finds the
            order that fits best.
        names : dict, optional
            New names for the equations and their shocks, as ``{old: new}``.

        Returns
        -------
        HOCSystemResults
            A new result, with matching standard errors. This one is unchanged.

        Raises
        ------
        LabelingError
            If no labelling fits, or several do. The message shows the candidates.

        Warns
        -----
        SpecificationWarning
            If the signs that chose the labelling are within noise, or its zeros are rejected.

        See Also
        --------
        test_labeling : Test the zeros of a causal order.
        hocsem.HOCSystem.fit : Its ``recursive`` imposes an order.

        Examples
        --------
        >>> import hocsem
        >>> data = hocsem.simulate.supply_demand(5000, 0.2, rng=1)
        >>> res = hocsem.HOCSystem(data).fit()
        >>> res = res.label(signs={"q": {"p": "-"}}, names={"q": "demand", "p": "supply"})
        >>> print(res.params["demand"].round(2))
        term
        p           -1.51
        Intercept    1.00
        Name: params, dtype: float64
        """
        fitted = self._fitted.labelled(signs, impact_signs, causal_order, names)
        checks = self._checks.relabelled(fitted, causal_order is None)
        return type(self)(self._model, fitted, checks)

    def _resting(self, test: HypothesisTest, names: Iterable[str] | None) -> HypothesisTest:
        """A test, with a note if the equations or shocks that it is about fail a check."""
        units = None if names is None else map(self._fitted.locate, names)
        caveat = self._checks.failures().caveat(units)
        note = f"{test.note} {caveat}: this test is only as reliable as that fit.".strip()
        return replace(test, note=note) if caveat else test

    def test_overid(
        self,
        *,
        method: OveridMethod = "auto",
        variables: Sequence[str] | None = None,
        reps: int | None = None,
        rng: check.Seed = 0,
        n_jobs: int | None = None,
        progress: bool | None = None,
    ) -> HypothesisTest:
        """Test that the structural errors are uncorrelated.

        This is the paper's overidentification test. The errors' correlations are estimated without
        being restricted, and then tested by a Wald test. A rejection does no harm to a fit with
        ``uncorrelated=False``, and shows that methods which assume uncorrelated errors are biased.

        Parameters
        ----------
        method : {"auto", "asymptotic", "bootstrap", "paper"}, default "auto"
            Where the p-value comes from. "auto" bootstraps, unless the sample is large enough to
            do without. "paper" is the paper's statistic, which changes with the units of the data.
        variables : list of str, optional
            Test the smaller system made of these variables' residuals. The default is all.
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
            Its ``method`` says which p-value was used, and its ``note`` gives any caution.

        See Also
        --------
        test_overid_pairs : The same test for each pair of variables.

        Examples
        --------
        >>> import hocsem
        >>> data = hocsem.simulate.supply_demand(5000, 0.2, rng=1)
        >>> res = hocsem.HOCSystem(data).fit().label(signs={"q": {"p": "-"}})
        >>> res.test_overid(method="asymptotic")
        Overidentification test
        H0: the structural errors are uncorrelated
        statistic = 50.742, df = 1, p-value = 0.0000 (asymptotic)
        """
        check.choice("method", method, ("auto", "asymptotic", "bootstrap", "paper"))
        names = self._fitted.design.names
        chosen = None
        if variables is not None:
            chosen = sorted(select(variables, "variable", names))
            if len(chosen) < 2 or len(set(chosen)) < len(chosen):
                raise ValueError(
                    f"variables must name two or more different variables, not {variables!r}."
                )
        chosen = None if chosen is None or len(chosen) == len(names) else chosen
        if method == "paper":
            return self._checks.paper_overid(chosen, rng)
        how = Calibration.of(self._fitted, method, reps, rng, n_jobs, progress)
        return self._checks.overid(how, chosen)

    def test_overid_pairs(
        self,
        *,
        method: OveridMethod = "auto",
        reps: int | None = None,
        rng: check.Seed = 0,
        n_jobs: int | None = None,
        progress: bool | None = None,
    ) -> pd.DataFrame:
        """Run `test_overid` on each pair of variables.

        A pair passes if just two uncorrelated shocks drive it, as when one of the two variables is
        first in the causal order.

        Parameters
        ----------
        method : {"auto", "asymptotic", "bootstrap", "paper"}, default "auto"
            Where the p-value comes from. "auto" bootstraps, unless the sample is large enough to
            do without. "paper" is the paper's statistic, which changes with the units of the data.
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
        DataFrame
            One row for each pair, with ``statistic``, ``df``, ``pvalue``, ``method`` and ``note``.

        See Also
        --------
        test_overid : The test of the whole system.
        """
        pairs = list(itertools.combinations(self._fitted.design.names, 2))
        test = partial(
            self.test_overid, method=method, reps=reps, rng=rng, n_jobs=n_jobs, progress=False
        )
        tasks = [partial(test, variables=pair) for pair in pairs]
        shown = self._fitted.options.worked_by(None, progress).progress
        tests = run_each(tasks, 1, shown, "pairs")
        columns = {
            name: [getattr(test, name) for test in tests]
            for name in ("statistic", "df", "pvalue", "method", "note")
        }
        return pd.DataFrame(columns, pd.MultiIndex.from_tuples(pairs, names=["first", "second"]))

    def robust_conf_set(self, equation: str, term: str, alpha: float = 0.05) -> ConfidenceSet:
        """Find a confidence set for one slope that is valid under weak identification.

        As in Anderson and Rubin's method, nothing is estimated: a value is in the set if the
        errors that it implies pass a test. Without imposed zeros the system must have two
        equations, and the test is of the errors' cross-moments, under this result's labels.

        After ``exclude`` or ``recursive``, the equation must have one endogenous regressor. If it
        has instruments, the test uses those alone, and is Anderson and Rubin's own.

        Parameters
        ----------
        equation : str
            The name of the equation, or of its left-hand variable.
        term : str
            The jointly determined variable on its right.
        alpha : float, default 0.05
            One minus the confidence level: 0.05 gives 95% intervals.

        Returns
        -------
        ConfidenceSet
            A list of ``(lower, upper)`` intervals. It is unbounded if the other equation's error
            has too little skewness, and may be in pieces or empty.

        See Also
        --------
        conf_int : The usual intervals, which need strong identification.
        hocsem.HOCSystem.robust_conf_set : The same set where the model has no solution.

        Examples
        --------
        >>> import hocsem
        >>> data = hocsem.simulate.supply_demand(5000, 0.2, rng=1)
        >>> res = hocsem.HOCSystem(data).fit().label(signs={"q": {"p": "-"}})
        >>> res.robust_conf_set("q", "p")
        [(-1.6245, -1.3768)]
        """
        return self._linear("robust_conf_set()").conf_set(equation, term, level(alpha))

    def sensitivity(
        self,
        equation: str,
        term: str,
        *,
        alpha: float = 0.05,
        n_jobs: int | None = None,
        progress: bool | None = None,
    ) -> Sensitivity:
        """Estimate one coefficient again by other methods, and without extreme rows.

        The variants are OLS, 2SLS and Lewbel's estimate where they apply, the other estimators and
        orders, the fit with flexible controls, and the fit without its most influential rows or its
        tails. Each is labelled by this result's rule, and checked.

        Parameters
        ----------
        equation, term : str
            The coefficient, as in `params`. In a VAR, give a variable and a shock: the number is
            then their entry of ``impact``, and Cholesky's scheme takes the place of OLS.
        alpha : float, default 0.05
            One minus the confidence level: 0.05 gives 95% intervals.
        n_jobs : int, optional
            The number of workers; -1 uses every core. The default is the fit's. No result depends
            on it.
        progress : bool, optional
            Whether to show a progress bar. By default one appears after two seconds.

        Returns
        -------
        Sensitivity
            A table with one row for each variant. Print it, or call its ``plot()`` or ``tidy()``.

        See Also
        --------
        confounding : How far a skewed omitted variable would move the coefficient.

        Examples
        --------
        >>> import hocsem
        >>> card = hocsem.datasets.load("card")
        >>> formula = "lwage + educ ~ exper + expersq + black + south + smsa"
        >>> res = hocsem.HOCSystem.from_formula(formula, card).fit()
        >>> rows = res.sensitivity("lwage", "educ").tidy()
        >>> print(rows[["variant", "estimate"]].head(4).round(3))
                  variant  estimate
        0        this fit     0.106
        1             OLS     0.074
        2  method='eigen'     0.106
        3  method='phase'     0.101
        """
        self._linear("sensitivity()").design.stage.all_rows("sensitivity()")
        options = self._fitted.options.worked_by(n_jobs, progress)
        return sensitivity(self._checks, equation, term, check.level(alpha), options)

    def confounding(
        self,
        equation: str,
        term: str,
        *,
        loadings: Mapping[str, float] | None = None,
        benchmark: Column | None = None,
    ) -> Confounding:
        """Find how far a skewed omitted variable would move one coefficient.

        The method assumes that whatever the errors share is symmetric. This drops that assumption
        for one omitted variable, the confounder. With skewness g and correlations r with the
        errors, it adds ``g * r_i * r_j * r_k`` to their standardised third cross-moments, and the
        model is solved again with that taken out.

        Parameters
        ----------
        equation, term : str
            The coefficient, as in `params`. In a VAR, give a variable and a shock.
        loadings : dict, optional
            The confounder's correlations with the errors, by name. By default they are 0.5 for the
            errors of the equation and of the term.
        benchmark : str, Series or array, optional
            In place of `loadings`, an observed variable whose correlations and skewness, given the
            controls, stand for the confounder's. It may be one of the controls, and may have
            missing values.

        Returns
        -------
        Confounding
            Print it, or call its ``estimate()``, ``breakdown()`` or ``plot()``.

        See Also
        --------
        sensitivity : The coefficient under other estimators and rows.

        Examples
        --------
        >>> import hocsem
        >>> card = hocsem.datasets.load("card")
        >>> formula = "lwage + educ ~ exper + expersq + black + south + smsa"
        >>> res = hocsem.HOCSystem.from_formula(formula, card).fit()
        >>> print(round(res.confounding("lwage", "educ", benchmark="IQ").estimate(), 3))
        0.106
        """
        self._linear("confounding()")
        return confounding(self._checks, equation, term, loadings, benchmark)

    def plot_coefficients(
        self,
        terms: Sequence[str] | None = None,
        *,
        alpha: float = 0.05,
        ax: Axes = None,
        fig: "Figure | None" = None,
    ) -> Figure:
        """Plot coefficients with their intervals, in one panel for each equation.

        Parameters
        ----------
        terms : list of str, optional
            The terms to show. The default is the jointly determined variables.
        alpha : float, default 0.05
            One minus the confidence level: 0.05 gives 95% intervals.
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
        tidy : The numbers behind it.
        """
        design = self._checks.shown.design
        known = design.names + design.exog_names
        wanted = [] if terms is None else listed(terms, known)
        shown = [known[i] for i in select(wanted or design.names, "term", known)]
        rows = self.tidy(alpha)
        rows = rows[rows["term"].isin(shown)]
        units = map(self._fitted.locate, rows["equation"].unique())
        rows = rows.assign(equation=rows["equation"] + " equation")
        return plots.interval_panels(
            rows,
            "equation",
            "term",
            f"Estimates with {100 * (1 - alpha):g}% intervals",
            Canvas(ax, fig, self._checks.caveat_on_intervals(units)),
        )
