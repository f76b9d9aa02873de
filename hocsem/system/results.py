"""The results of HOCSystem."""

from collections.abc import Sequence
from typing import cast

import numpy as np
import pandas as pd

from hocsem.checks.instruments import WEAK_F
from hocsem.checks.profiles import profile
from hocsem.inference.hypothesis import HypothesisTest
from hocsem.inputs.options import level
from hocsem.results import summary as blocks
from hocsem.results.structural import StructuralResults
from hocsem.system.checks import SystemChecks
from hocsem.system.fitted import FittedSystem
from hocsem.system.instruments import Roles, beside_two_stage, compare_iv, exogeneity_test
from hocsem.system.lewbel import compare_lewbel
from hocsem.tables import Summary, Table, number, table


class HOCSystemResults(StructuralResults[FittedSystem], tag="system_results"):
    """A fitted system of simultaneous equations, as `HOCSystem.fit` returns it.

    Coefficients are in regression form: ``lwage = b * educ + controls + error`` gives
    ``params["lwage", "educ"] = b`` and ``structural.loc["lwage", "educ"] = -b``. A result never
    changes, and computes what is costly when it is first asked for.

    Attributes
    ----------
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
    HOCSystemResults.summary : The verdict and the tables.
    HOCSystemResults.label : Say which equation is which.

    Examples
    --------
    >>> import hocsem
    >>> data = hocsem.simulate.supply_demand(5000, 0.2, rng=1)
    >>> res = hocsem.HOCSystem(data).fit().label(signs={"q": {"p": "-"}})
    >>> print(res.verdicts[["status", "identified"]])
              status  identified
    equation
    q         passed        True
    p         passed        True
    """

    def test_restrictions(self) -> HypothesisTest:
        """Test the zeros that ``fit`` imposed.

        After ``exclude``, it is Hansen's J test of the instruments against the cumulants, given any
        causal order. One instrument is enough. After ``recursive`` alone, it tests the order. That
        test also rejects if an error's variance depends on an earlier variable, which biases
        nothing.

        Returns
        -------
        HypothesisTest
            A chi-squared test. Its p-value is NaN if the fit imposes no zeros.

        See Also
        --------
        compare_iv : One equation's estimate beside 2SLS.
        test_labeling : Test a causal order without imposing it.
        """
        return self._checks.restrictions

    def test_exogeneity(self, equation: str) -> HypothesisTest:
        """Test that an equation's slopes equal those of OLS on its own regressors.

        A rejection says that a regressor is endogenous, so that OLS is biased. It is a Wald test of
        ``b - b_OLS = 0`` that uses the joint covariance of the two estimates, and follows the fit's
        ``cov_type``. So, unlike Hausman's test, it does not need OLS to be efficient.

        Parameters
        ----------
        equation : str
            The name of the equation, or of its left-hand variable.

        Returns
        -------
        HypothesisTest
            It has one restriction for each jointly determined variable on the equation's right. Its
            ``note`` gives the differences.

        See Also
        --------
        compare_iv : The estimate beside 2SLS.
        sensitivity : One coefficient under OLS and other estimators.

        Examples
        --------
        >>> import hocsem
        >>> data = hocsem.simulate.supply_demand(5000, 0.2, rng=1)
        >>> res = hocsem.HOCSystem(data).fit().label(signs={"q": {"p": "-"}})
        >>> res.test_exogeneity("q")
        Exogeneity test
        H0: the slopes of the equation 'q' equal those of OLS
        p-value = 0.0020 (bootstrap)
        This estimate minus that of OLS: p -0.455.
        """
        test = exogeneity_test(self._checks, self._fitted.locate(equation))
        return self._resting(test, [equation])

    def compare_iv(self, equation: str) -> pd.DataFrame:
        """Set the slopes of an equation that has instruments beside those of 2SLS.

        ``fit(exclude=)`` combines the instruments with the cumulants. If the instruments are weak
        the cumulants decide, and the estimate then rests on their assumptions.

        Parameters
        ----------
        equation : str
            An equation from which ``exclude`` leaves out at least one control for each jointly
            determined variable on its right.

        Returns
        -------
        DataFrame
            One row for each such variable, with these columns.

            - ``estimate``, ``std_err``: this fit's.
            - ``iv_estimate``, ``iv_std_err``: those of 2SLS. The standard error is robust, under
              the fit's clusters or HAC lags. G clusters bring the factor G / (G - 1).
            - ``first_stage_f``: the robust Wald statistic of the instruments in that variable's
              first stage, over their number. Where that cannot be measured, because a few rows or
              clusters carry the instruments, it is that variable's effective F.
            - ``pvalue``: for the difference between the two estimates, by the fit's ``cov_type``.
              It is NaN if they are the same estimate.
            - ``cumulant_share``: how much of the estimate comes from the cumulants, from 0 to 1. It
              is their share of the precision, ``1 - (std_err / iv_std_err)**2``. If they move the
              estimate further than that would explain, it is the square of the move, in units of
              ``1.96 * iv_std_err``.
            - ``effective_f``: the effective F of Montiel Olea and Pflueger, given the other such
              variables. This is the figure to judge by: below 10 the instruments are weak.

        Raises
        ------
        ValueError
            If the equation has too few instruments for 2SLS.

        See Also
        --------
        test_restrictions : One test of all the exclusions against the cumulants.
        test_exogeneity : The estimate against OLS.

        Examples
        --------
        >>> import hocsem
        >>> card = hocsem.datasets.load("card")
        >>> formula = "lwage + educ ~ nearc4 + exper + expersq + black + south + smsa"
        >>> res = hocsem.HOCSystem.from_formula(formula, card).fit(exclude={"lwage": ["nearc4"]})
        >>> print(res.compare_iv("lwage")[["estimate", "iv_estimate", "pvalue"]].round(3))
              estimate  iv_estimate  pvalue
        term
        educ     0.112        0.132   0.624
        """
        return compare_iv(self._checks, self._fitted.locate(equation))

    def compare_lewbel(self, equation: str, by: str | Sequence[str] | None = None) -> pd.DataFrame:
        """Set an equation's slopes beside those from Lewbel's heteroskedasticity instruments.

        It is a second opinion that needs no outside instrument, as in Stata's ``ivreg2h``. With v a
        regressor's residual on the controls z, the instruments are ``(z - mean(z)) * v``. They are
        relevant if the variance of v depends on z, and valid if the errors' covariance does not.

        So each method can be right where the other is wrong. A skewed measurement error or omitted
        variable biases the cumulants. One whose variance depends on a control biases Lewbel's
        estimate. If these instruments are strong and the two estimates differ at 5%, the equation's
        verdict is inconclusive.

        Parameters
        ----------
        equation : str
            An equation whose regressors all come earlier in a causal order, which was given to
            ``fit(recursive=)`` or to ``label(causal_order=)``.
        by : str or list of str, optional
            The controls to build instruments from, as the formula spells them. The default is all
            of them, but not absorbed effects. The verdict and `sensitivity` build them from at most
            20, without rare dummies, and from none that is related to a panel unit's length.

        Returns
        -------
        DataFrame
            One row for each jointly determined regressor, with these columns.

            - ``estimate``, ``std_err``: this fit's.
            - ``lewbel_estimate``, ``lewbel_std_err``: those of 2SLS with the built instruments and
              all the controls. The standard error is robust, under the fit's clusters or HAC lags.
              It allows for the estimation of v and of the mean of z, which most programs ignore.
            - ``first_stage_f``: the robust F of the instruments, as in `compare_iv`.
            - ``j_pvalue``: Hansen's test that the instruments agree with each other. It is NaN if
              there is only one for each regressor, or if there are too few clusters.
            - ``pvalue``: for the difference between the two estimates, from their joint covariance.
              It is analytic, whatever the fit's ``cov_type``.
            - ``effective_f``: the effective F, given the other regressors. Below 10 the instruments
              are weak, and neither Lewbel's estimate nor these tests can be trusted.

        Raises
        ------
        ValueError
            If a regressor may respond to this equation's variable, or the model has no controls.

        See Also
        --------
        compare_iv : The estimate beside 2SLS with outside instruments.
        sensitivity : One coefficient under this and other estimators.

        Examples
        --------
        >>> import hocsem
        >>> card = hocsem.datasets.load("card")
        >>> formula = "lwage + educ ~ exper + expersq + black + south + smsa"
        >>> res = hocsem.HOCSystem.from_formula(formula, card).fit(recursive=["educ", "lwage"])
        >>> print(res.compare_lewbel("lwage")[["estimate", "lewbel_estimate", "pvalue"]].round(3))
              estimate  lewbel_estimate  pvalue
        term
        educ     0.106            0.076   0.315
        """
        unit = self._fitted.locate(equation)
        table = compare_lewbel(self._linear("compare_lewbel()"), unit, by)
        if self._checks.reported.withheld[unit]:
            table[["std_err", "pvalue"]] = np.nan
        return table

    def summary(self, alpha: float = 0.05) -> Summary:
        """Give the verdict, a table for each equation, the errors' shapes and the tests.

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
        tidy : The coefficients, unrounded, as a DataFrame.
        verdicts : The verdict on each equation.

        Examples
        --------
        >>> import hocsem
        >>> card = hocsem.datasets.load("card")
        >>> formula = "lwage + educ ~ exper + expersq + black + south + smsa"
        >>> res = hocsem.HOCSystem.from_formula(formula, card).fit()
        >>> print(res.summary())  # doctest: +ELLIPSIS
        Verdict: the checks pass...
        educ             0.1057      0.0299     3.533    0.000      0.0471      0.1643
        ...
        """
        return summarise(cast(SystemChecks, self._checks), level(alpha))


# The summary of a system of equations.


def _beside_two_stage(fitted: FittedSystem) -> tuple[list[Table], list[str]]:
    """A table of the slopes that have instruments, and the notes on it."""
    found = {
        fitted.labels.names[i]: beside_two_stage(fitted, i)
        for i in fitted.estimator.imposed.restricted
    }
    if not (parts := {name: rows for name, rows in found.items() if rows is not None}):
        return [], []
    rows = pd.concat(parts)
    cells = [
        [
            ":".join(row.Index),
            *map(number, (row.estimate, row.iv_estimate, row.iv_std_err)),
            f"{row.effective_f:.1f}",
            f"{row.cumulant_share:.0%}",
        ]
        for row in rows.itertuples()
    ]
    header = ["", "estimate", "2SLS", "its std err", "effective F", "from cumulants"]
    notes = ["From cumulants: the share of the estimate's precision that they add to 2SLS."]
    if (rows["cumulant_share"] > 0.5).any():
        notes[0] += (
            " Above 50% the cumulants outweigh the instruments, and a skewed omitted variable "
            "would bias this estimate but not 2SLS."
        )
    if (rows["effective_f"] < WEAK_F).any():
        notes.append(
            f"With an effective first-stage F below {WEAK_F:g}, 2SLS is itself unreliable."
        )
    return [table("Beside 2SLS", header, cells)], notes


def _robust_sets(checks: SystemChecks, alpha: float) -> tuple[list[Table], list[str]]:
    """A table of the sets that take the place of intervals, and the note on it."""
    fitted, cells = checks.fitted, []
    for i, pieces in checks.robust_sets(alpha).items():
        slope = fitted.design.names[Roles.of(fitted, i).right[0]]
        shown = " or ".join(f"{number(low)} to {number(high)}" for low, high in pieces)
        cells.append([f"{fitted.labels.names[i]}:{slope}", shown or "empty"])
    title = f"Robust {100 * (1 - alpha):g}% confidence sets"
    note = (
        "A robust set is valid however weak the identification, if the labels are right. It may be "
        "unbounded or in pieces. robust_conf_set() returns it."
    )
    return ([table(title, ["", "values not rejected"], cells)], [note]) if cells else ([], [])


def summarise(checks: SystemChecks, alpha: float) -> Summary:
    fitted, free = checks.fitted, not checks.fitted.estimator.uncorrelated
    extra = [
        ("Equations:", len(fitted.labels.names)),
        ("Errors:", "may correlate" if free else profile(fitted.estimator).unrelated),
    ]
    instrumented, notes = _beside_two_stage(checks.shown)
    robust, on_robust = _robust_sets(checks, alpha)
    tables = [
        blocks.heading(checks, "Simultaneous equations", extra),
        *blocks.equations(checks, alpha),
        *robust,
        *instrumented,
        *blocks.shapes("Structural errors", fitted, correlations=free),
    ]
    return blocks.assemble(checks, tables, checks.side_tests(), on_robust + checks.notes() + notes)
