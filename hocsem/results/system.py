"""The results of HOCSystem."""

from hocsem.report import summaries
from hocsem.report.tables import Summary
from hocsem.results.structural import StructuralResults


class HOCSystemResults(StructuralResults, tag="system_results"):
    """A fitted system of simultaneous equations, as returned by `HOCSystem.fit`.

    Coefficients are in regression form: ``lwage = b * educ + controls + error`` gives
    ``params["lwage", "educ"] = b`` and ``structural.loc["lwage", "educ"] = -b``.
    """

    _kind = "system"

    def summary(self, alpha: float = 0.05) -> Summary:
        """A table for each equation, then the errors and the tests.

        Print it, or call ``as_latex()``, ``as_html()`` or ``as_csv()``.
        """
        free = not self._fit.estimator.uncorrelated
        extra = [
            ("Equations:", len(self._labels.names)),
            ("Errors:", "may correlate" if free else "uncorrelated"),
        ]
        tests, notes = summaries.tests(
            self, [("Overidentification (H0: uncorrelated)", self.test_overid())]
        )
        tables = [
            summaries.heading(self, "Simultaneous equations from higher-order cumulants", extra),
            *summaries.equations(self, alpha),
            *summaries.shapes("Structural errors", self.shocks, correlations=free),
            tests,
        ]
        return Summary(tables, summaries.notes(self, notes))
