"""The outcome of one check."""

from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
from scipy import stats

from hocsem.core.arrays import Array
from hocsem.diagnostics.hypothesis import HypothesisTest
from hocsem.storage.codec import record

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
