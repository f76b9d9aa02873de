"""The results of HOCSystem."""

import pandas as pd

from hocsem.base.structural_results import StructuralResults
from hocsem.diagnostics.hypothesis import HypothesisTest
from hocsem.report.tables import Summary
from hocsem.system import regressions
from hocsem.system.fitted import FittedSystem
from hocsem.system.summary import summarise


class HOCSystemResults(StructuralResults[FittedSystem], tag="system_results"):
    """A fitted system of simultaneous equations, as returned by `HOCSystem.fit`.

    Coefficients are in regression form: ``lwage = b * educ + controls + error`` gives
    ``params["lwage", "educ"] = b`` and ``structural.loc["lwage", "educ"] = -b``.
    """

    def test_restrictions(self) -> HypothesisTest:
        """Test the zeros that `fit` imposed.

        With ``exclude`` it is Hansen's test of the exclusions against the cumulants, given any
        order; one instrument is enough. With ``recursive`` alone it tests the order, and also
        rejects if an error's variance depends on an earlier variable, which biases nothing.
        """
        return self._checks.restrictions

    def test_exogeneity(self, equation: str) -> HypothesisTest:
        """Test that an equation's slopes equal those of OLS on its own regressors.

        A rejection says that a regressor is endogenous, so that OLS is biased. The test uses the
        joint influence of the two estimates and follows the fit's ``cov_type``. So, unlike
        Hausman's test, it does not need OLS to be efficient.

        Parameters
        ----------
        equation : str
            The name of the equation, or of its left-hand variable.

        Returns
        -------
        HypothesisTest
            A Wald test with one restriction for each left-hand variable on the equation's right.
            Its ``note`` gives the differences.

        See Also
        --------
        compare_iv : The estimate beside 2SLS.
        sensitivity : One coefficient under OLS and other estimators.
        """
        test = regressions.exogeneity_test(self._fitted, self._fitted.locate(equation))
        return self._resting(test, [equation])

    def compare_iv(self, equation: str) -> pd.DataFrame:
        """Set the slopes of an equation that has instruments beside those of 2SLS.

        ``fit(exclude=)`` combines the instruments with the cumulants. If the instruments are weak
        the cumulants decide, and the estimate then rests on their assumptions.

        Parameters
        ----------
        equation : str
            An equation from which ``exclude`` leaves out at least one control for each left-hand
            variable on its right.

        Returns
        -------
        DataFrame
            One row for each such variable, with these columns:

            - ``estimate``, ``std_err``: this fit's.
            - ``iv_estimate``, ``iv_std_err``: those of 2SLS. The standard error is robust, under
              the fit's clusters or HAC lags. Clusters bring the factor G / (G - 1).
            - ``first_stage_f``: the robust Wald statistic of the instruments in that variable's
              first stage, over their number. With several such variables, large values do not
              show that the instruments can tell them apart.
            - ``pvalue``: for the difference between the two estimates, by the fit's ``cov_type``.
              It is NaN if they are the same estimate.
            - ``cumulant_share``: the share of the precision that comes from the cumulants,
              ``1 - (std_err / iv_std_err)**2``, or zero if that is negative.

        Raises
        ------
        ValueError
            If the equation has too few instruments for 2SLS.

        See Also
        --------
        test_restrictions : One test of all the exclusions against the cumulants.
        test_exogeneity : The estimate against OLS.
        """
        return regressions.compare_iv(self._fitted, self._fitted.locate(equation))

    def summary(self, alpha: float = 0.05) -> Summary:
        """A table for each equation, then the errors and the tests.

        Print it, or call ``as_latex()``, ``as_html()`` or ``as_csv()``.
        """
        return summarise(self._checks, alpha)
