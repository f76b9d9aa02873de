"""The check that only a system has: whether uncorrelated errors could be tested."""

from hocsem.diagnostics.assumptions import rests_on_uncorrelated
from hocsem.diagnostics.checks import Checks
from hocsem.diagnostics.outcome import Outcome
from hocsem.system.fitted import FittedSystem


class SystemChecks(Checks[FittedSystem], serves=FittedSystem):
    def correlation(self) -> Outcome:
        """A VAR's shocks are uncorrelated by definition. For a system's errors it is a claim."""
        doubt = self.fitted.estimator.uncorrelated and rests_on_uncorrelated(self.fitted)
        return doubt or super().correlation()
