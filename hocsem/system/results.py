"""The results of HOCSystem."""

from hocsem.base.structural_results import StructuralResults
from hocsem.diagnostics.hypothesis import HypothesisTest
from hocsem.report.tables import Summary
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

    def summary(self, alpha: float = 0.05) -> Summary:
        """A table for each equation, then the errors and the tests.

        Print it, or call ``as_latex()``, ``as_html()`` or ``as_csv()``.
        """
        return summarise(self._checks, alpha)
