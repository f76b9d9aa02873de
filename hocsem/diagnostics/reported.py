"""Which estimates get an interval. One that is not identified gets none, and no standard error."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from hocsem.core.arrays import Array
from hocsem.core.statistics import Statistic
from hocsem.diagnostics.verdict import Units, Verdict
from hocsem.estimation.variance.influence_functions import Factored
from hocsem.inference.uncertainty import Uncertainty, assess
from hocsem.structure.fitted import Fitted


def estimates_alone(values: Array) -> Uncertainty:
    unknown = np.full((len(values), 1), np.nan)
    return Uncertainty(values, Factored(unknown, unknown))


@dataclass(frozen=True)
class Reported:
    """The inference that a fit's tables and figures show, given its `identification` check."""

    fitted: Fitted
    identification: Verdict

    @property
    def unidentified(self) -> Array:
        """Which equations or shocks fail the identification check. That check always runs."""
        units = range(len(self.identification.names))
        return np.array([self.identification.status([i]) != "passed" for i in units])

    @property
    def withheld(self) -> Array:
        """Which of those get no inference. The paper's intervals are given for every estimate."""
        withheld = self.unidentified & (not self.fitted.options.for_every_estimate)
        withheld[list(self.fitted.estimator.imposed.unsolved)] = True  # these have no estimate
        return withheld

    def uncertainty(self, what: str = "params") -> Uncertainty:
        return self._masked(self.fitted.uncertainty, what)

    def standard_errors(self, what: str = "params") -> Uncertainty:
        return self._masked(self.fitted.standard_errors, what)

    def _masked(self, find: Callable[[str], Uncertainty], what: str) -> Uncertainty:
        if self.withheld.all():  # which spares the bootstrap
            return estimates_alone(self.fitted.value(what))
        return find(what).without(self.withheld[self.fitted.units_of(what)])

    def assess(self, statistic: Statistic, unit: int) -> Uncertainty:
        """Another statistic of one equation or shock."""
        if self.withheld[unit]:
            return estimates_alone(self.fitted.fit.value(statistic)[0])
        return assess(self.fitted.fit, statistic, self.fitted.options)

    def refusal(self, units: Units = None) -> str:
        """Why a test that involves some equations or shocks is not run; empty if it is."""
        chosen = self._among(self.withheld, units)
        verb = "are" if 1 < len(chosen) < len(self.withheld) else "is"
        return f"{self.identification.which(chosen)} {verb} not identified." if chosen else ""

    def why_none(self, units: Units = None, what: str = "interval") -> str:
        """Why some equations or shocks are shown with no interval or band, and how to get one."""
        if not (chosen := self._among(self.withheld, units)):
            return self.fitted.options.no_intervals
        return self.not_identified(chosen, what)

    def not_identified(self, units: Units, what: str) -> str:
        """The same for those that are not identified, whatever the fit's `cov_type`."""
        if not (chosen := self._among(self.unidentified, units)):
            return ""
        which, remedy = self.identification.which(chosen), self.fitted.call_to_identify
        return f"Not identified, and so given no {what}: {which}. Try {remedy}."

    @staticmethod
    def _among(flags: Array, units: Units) -> list[int]:
        return [i for i in (range(len(flags)) if units is None else sorted(set(units))) if flags[i]]
