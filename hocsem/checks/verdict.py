"""The outcomes of the checks, the verdict on each equation, and which get an interval."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import stats

from hocsem.core.arrays import Array
from hocsem.core.statistics import Statistic
from hocsem.errors import quoted
from hocsem.estimation.variance.influence_functions import Factored
from hocsem.inference.covariance import usual_reps
from hocsem.inference.hypothesis import HypothesisTest
from hocsem.inference.uncertainty import Uncertainty, assess
from hocsem.labels.fitted import Fitted
from hocsem.storage.codec import record

# The outcome of one check.

USUAL_LEVEL = 0.01
ON_IDENTIFICATION = "See help(hocsem.WeakIdentificationWarning)."
ON_CHECKS = "See help(hocsem.SpecificationWarning)."
ON_LABELS = "See help(hocsem.LabelingError)."
WHICH = "{which}"
"""Stands in a message for the equations or shocks that it touches, whose names may change."""


@record("outcome")
@dataclass(frozen=True)
class Outcome:
    """`passed` is None where the check does not apply, or is `inconclusive`.

    `remark` is worth a note even on a pass. `own_messages` stand in for the `message` where one
    equation or shock is shown alone, and give the evidence on that one.
    """

    passed: bool | None
    message: str
    pvalue: float = np.nan
    remark: str = ""
    culprits: tuple[int, ...] = ()  # the positions of the rows that made it fail
    standouts: tuple[int, ...] = ()  # and of others that a plot should point out
    inconclusive: bool = False
    touches: tuple[int, ...] | None = None  # the equations or shocks in doubt; None for all
    own_messages: dict[int, str] = field(default_factory=dict)

    @property
    def status(self) -> str:
        if self.passed is None:
            return "inconclusive" if self.inconclusive else "n/a"
        return "passed" if self.passed else "failed"

    def about(self, units: Any) -> "Outcome":
        """The same outcome, touching only the equations or shocks in these positions."""
        return replace(self, touches=tuple(sorted(set(np.ravel(units).tolist()))))

    def moved(self, places: Array) -> "Outcome":
        """The same outcome, once each equation or shock i has moved to ``places[i]``."""
        messages = {int(places[i]): text for i, text in self.own_messages.items()}
        moved = replace(self, own_messages=messages)
        return moved if self.touches is None else moved.about(places[list(self.touches)])


ABSENT = Outcome(None, "")
"""A check that has nothing to say of a fit, and gets no row."""


ASSUMED = Outcome(None, "The identifying restrictions are assumed, and not tested.")


def about_each(outcome: Outcome, messages: dict[int, str]) -> Outcome:
    """The `outcome`, touching only the equations or shocks that have one of these `messages`."""
    return replace(outcome.about(list(messages)), own_messages=messages)


def cannot_tell(message: str, pvalue: float = np.nan) -> Outcome:
    return Outcome(None, message, pvalue, inconclusive=True)


def p_text(pvalue: float) -> str:
    return "p < 1e-15" if pvalue < 1e-15 else f"p = {pvalue:.2g}"


def can_reject(level: float, df: int, units: float) -> bool:
    """Whether a chi-squared test has enough independent `units` behind it.

    A statistic whose variance is taken about zero cannot exceed their number, and comes near that
    only if the null is wildly wrong.
    """
    return not stats.chi2.isf(level, df) > 0.75 * units


def judge(test: HypothesisTest, level: float, failure: str, units: float = np.inf) -> Outcome:
    """The outcome of a test whose null is good news. In `failure`, "{p}" stands for its p-value."""
    if np.isnan(test.pvalue):
        return Outcome(None, test.note)
    if test.pvalue < level:
        return Outcome(False, failure.replace("{p}", p_text(test.pvalue)), test.pvalue)
    if not can_reject(level, test.df, units):
        return cannot_tell(
            f"The {test.name.lower()} could hardly have rejected, with only {units:.0f} "
            f"independent clusters or stretches of time. So the estimates of {WHICH} assume, "
            f"untested, that {test.null}.",
            test.pvalue,
        )
    return Outcome(
        True, f"The data do not reject that {test.null} ({p_text(test.pvalue)}).", test.pvalue
    )


class SideTest(NamedTuple):
    """A test that a summary shows beside the checks, and the `check` that judges it, if any."""

    name: str
    test: HypothesisTest
    check: str = ""
    meaning: str = ""  # of a rejection that no check judges


# What the checks say of each equation, shock or factor.

Units = Iterable[int] | None
"""The positions of some equations or shocks; None for all."""
WORDS = {"passed": "passed", "inconclusive": "inconclusive", "failed": "FAILED"}


@dataclass(frozen=True)
class Verdict:
    """The `outcomes` of the checks, for `names` that are each a `unit`, such as a "shock"."""

    outcomes: dict[str, Outcome]
    names: Sequence[str]
    unit: str

    def _chosen(self, units: Units) -> list[int]:
        return list(range(len(self.names)) if units is None else units)

    def which(self, units: Units) -> str:
        """Some equations or shocks, in words."""
        names = [self.names[i] for i in self._chosen(units)]
        if len(names) == len(self.names) > 1:
            return f"every {self.unit}"
        return f"the {self.unit}{'s' if len(names) > 1 else ''} {quoted(names, 3)}"

    def message(self, check: str, units: Units = None) -> str:
        """What a check says. To one equation or shock alone, it speaks of that one."""
        outcome, chosen = self.outcomes[check], self._chosen(units)
        touches_all = len(self._chosen(outcome.touches)) == len(self.names)
        if len(chosen) > 1 or (touches_all and not outcome.own_messages):
            return outcome.message.replace(WHICH, self.which(outcome.touches))
        own = outcome.own_messages.get(chosen[0], outcome.message)
        return own.replace(WHICH, self.which(chosen))

    def checks(self, status: str, units: Units = None) -> list[str]:
        """The checks that have this status for any of the `units`."""
        chosen = set(self._chosen(units))
        return [
            name
            for name, outcome in self.outcomes.items()
            if outcome.status == status and chosen & set(self._chosen(outcome.touches))
        ]

    def status(self, units: Units = None) -> str:
        """The worst status among the `units`."""
        chosen = self._chosen(units)
        return next((s for s in ("failed", "inconclusive") if self.checks(s, chosen)), "passed")

    def messages(self, status: str, units: Units = None) -> list[str]:
        return [self.message(check, units) for check in self.checks(status, units)]

    def groups(self, units: Units = None) -> dict[str, list[int]]:
        """The `units` by their status, the best first."""
        chosen = self._chosen(units)
        found = {status: [i for i in chosen if self.status([i]) == status] for status in WORDS}
        return {status: members for status, members in found.items() if members}

    def of_group(self, status: str, units: Units = None) -> str:
        """A few words on the `units` that have one status, such as "FAILED for 'b': influence"."""
        groups = self.groups(units)
        members = groups[status]
        whom = f" for {quoted((self.names[i] for i in members), 4)}" if len(groups) > 1 else ""
        why = "" if status == "passed" else f": {', '.join(self.checks(status, members))}"
        return WORDS[status] + whom + why

    def brief(self, units: Units = None) -> str:
        chosen = self._chosen(units)
        return "; ".join(self.of_group(status, chosen) for status in self.groups(chosen))

    def caveat(self, units: Units = None) -> str:
        """What a figure of these `units` must say, if anything."""
        chosen = self._chosen(units)
        weak = " (weakly identified)" if "identification" in self.checks("failed", chosen) else ""
        return "" if self.status(chosen) == "passed" else f"Checks {self.brief(chosen)}{weak}"

    def by_unit(self, pvalues: Sequence[float], blind_spot: str) -> pd.DataFrame:
        rows = []
        for i, pvalue in enumerate(pvalues):
            status, identified = (
                self.status([i]),
                "identification" not in self.checks("failed", [i]),
            )
            found = self.messages("failed", [i]) + self.messages("inconclusive", [i])
            rows.append(
                (status, identified, pvalue, " ".join(found) or f"The checks pass. {blind_spot}")
            )
        columns = ["status", "identified", "pvalue", "message"]
        return pd.DataFrame(rows, pd.Index(self.names, name=self.unit), columns)

    def by_check(self, pvalues: dict[str, float]) -> pd.DataFrame:
        """`pvalues` replace those of some outcomes."""
        outcomes = self.outcomes
        columns = {
            "passed": pd.array([outcome.passed for outcome in outcomes.values()], "boolean"),
            "pvalue": [float(pvalues.get(name, own.pvalue)) for name, own in outcomes.items()],
            "message": list(map(self.message, outcomes)),
            "status": [outcome.status for outcome in outcomes.values()],
        }
        return pd.DataFrame(columns, pd.Index(outcomes, name="check"))


# Which estimates get an interval. One that is not identified gets none, and no standard error.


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

    def for_stars(self, what: str) -> Array:
        """The p-values with the usual number of bootstrap draws, whatever the fit's."""
        fitted, reps = self.fitted, usual_reps(len(self.fitted.design.left))
        if fitted.options.cov_type != "bootstrap" or fitted.options.reps == reps:
            return self.uncertainty(what).pvalues()
        again = replace(fitted, options=replace(fitted.options, reps=reps), assessed={})
        found = fitted.from_rows(
            ("for stars", what), lambda: replace(self, fitted=again).uncertainty(what).pvalues()
        )
        return self.uncertainty(what).pvalues() if found is None else found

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
