"""The outcome of one check, and the verdict on them all."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from hocsem.diagnostics.hypothesis import HypothesisTest
from hocsem.storage.codec import record


@record("outcome")
@dataclass(frozen=True)
class Outcome:
    """`passed` is None where the check does not apply. `remark` is worth a note even on a pass."""

    passed: bool | None
    message: str
    pvalue: float = np.nan
    remark: str = ""
    culprits: tuple[int, ...] = ()  # the positions of the rows that made it fail
    standouts: tuple[int, ...] = ()  # and of others that a plot should point out


def p_text(pvalue: float) -> str:
    return "p < 1e-15" if pvalue < 1e-15 else f"p = {pvalue:.2g}"


def judge(test: HypothesisTest, level: float, subject: str, meaning: str) -> Outcome:
    """The outcome of a test whose null is good news. `meaning` explains a rejection."""
    if np.isnan(test.pvalue):
        return Outcome(None, test.note)
    finding = f"that {test.null} ({p_text(test.pvalue)})."
    if test.pvalue >= level:
        return Outcome(True, f"The data do not reject {finding}", test.pvalue)
    return Outcome(False, f"{subject}: the data reject {finding} {meaning}", test.pvalue)


def failures(outcomes: Mapping[str, Outcome]) -> list[str]:
    return [name for name, outcome in outcomes.items() if outcome.passed is False]


class SideTest(NamedTuple):
    """A test shown beside the checks. A rejection is bad news only if its null is `assumed`.

    That is None if the null holds more than the fit assumes, so that a rejection may be harmless.
    """

    name: str
    test: HypothesisTest
    assumed: bool | None
    meaning: str  # of a rejection, unless a check or the test's note gives it

    @property
    def rejects(self) -> bool:
        return bool(self.test.pvalue < USUAL_LEVEL)


USUAL_LEVEL = 0.01
