"""The summary of a system of equations."""

from hocsem.base import summary as blocks
from hocsem.diagnostics.checks import Checks
from hocsem.report.tables import Summary
from hocsem.system.fitted import FittedSystem


def summarise(checks: Checks[FittedSystem], alpha: float) -> Summary:
    fitted, free = checks.fitted, not checks.fitted.estimator.uncorrelated
    extra = [
        ("Equations:", len(fitted.labels.names)),
        ("Errors:", "may correlate" if free else fitted.estimator.unrelated),
    ]
    tables = [
        blocks.heading(checks, "Simultaneous equations", extra),
        *blocks.equations(checks, alpha),
        *blocks.shapes("Structural errors", fitted, correlations=free),
    ]
    return blocks.assemble(checks, tables, checks.side_tests(), checks.notes())
