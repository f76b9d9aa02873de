"""All the tests and checks of one fit, each computed once."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Generic, Protocol, TypeVar

import numpy as np
import pandas as pd

from hocsem.diagnostics import advice
from hocsem.diagnostics.diagonality import diagonality_test
from hocsem.diagnostics.hypothesis import HypothesisTest, not_applicable
from hocsem.diagnostics.identification import check as identification
from hocsem.diagnostics.influence.check import influence_check
from hocsem.diagnostics.labelling.implied_zeros import Zeros
from hocsem.diagnostics.labelling.signs import signs_check
from hocsem.diagnostics.outcome import Outcome, failures, judge
from hocsem.diagnostics.overidentification import check as overid
from hocsem.diagnostics.specification import phases as bounded
from hocsem.diagnostics.specification.means import specification_test
from hocsem.errors import SpecificationWarning, WeakIdentificationWarning, warn
from hocsem.estimation.estimators.eigen import Eigen
from hocsem.estimation.estimators.fit import Fit
from hocsem.estimation.variance.dependence import Dependence
from hocsem.inputs.options import Seed, draw_seed, generator
from hocsem.storage.codec import record
from hocsem.structure.fitted import Fitted
from hocsem.system.restrictions import tests as imposed
from hocsem.system.restrictions.estimator import Restricted
from hocsem.var.fitted import FittedVAR
from hocsem.var.labels.check import rules_check

F = TypeVar("F", bound=Fitted, covariant=True)
G = TypeVar("G", bound=Fitted)

CHECKS = ("identification", "specification", "diagonality", "influence", "labelling")
# A test fails below its level. These are strict, so that a warning is rare when all is well,
# and strictest for the test whose terms have the heaviest tails.
LEVELS = {"mean": 0.001}
USUAL_LEVEL = 0.01

TESTS: dict[str, Callable[[Fit, Dependence], HypothesisTest]] = {
    "rank": identification.identification_test,
    "jacobian": identification.identification_test,
    "asymmetry": bounded.asymmetry_test,
    "mean": specification_test,
    "phase": bounded.phase_test,
    "diagonality": diagonality_test,
}


@record("checks")
@dataclass(frozen=True, eq=False)
class Checks(Generic[F]):
    """A fitted model with what is known of it so far.

    `doubts` are the reasons to think it weakly identified, and `selection` the tests that chose its
    rank. `known` holds the tests that no labelling changes. Without `eager`, the checks other than
    identification wait until they are asked for, and never warn.
    """

    fitted: F
    doubts: list[str] = field(default_factory=list)
    selection: tuple[HypothesisTest, ...] = ()
    known: dict[str, HypothesisTest] = field(default_factory=dict)
    outcomes: dict[str, Outcome] = field(default_factory=dict)
    eager: bool = True

    @classmethod
    def waived(cls, fitted: G) -> "Checks[G]":
        """For a scheme that assumes its identification, so that no check applies."""
        return Checks(
            fitted, outcomes=dict.fromkeys(CHECKS, Outcome(None, "The scheme is assumed."))
        )

    def identified(self) -> "Checks[F]":
        """Find the doubts about a new fit."""
        fit, dependence = self.fitted.fit, self.fitted.options.dependence
        sure = identification.surely_identified(fit, dependence)
        test = None if sure else self.test("identification")
        doubts = identification.doubts(fit, dependence, self.fitted.offers, test)
        which = imposed.undetermined(self.fitted, identification.LEVEL) if doubts else ""
        return replace(self, doubts=[doubt + which for doubt in doubts])

    def announced(self) -> "Checks[F]":
        """Warn of all that fails."""
        for doubt in self.doubts:
            warn(doubt, WeakIdentificationWarning)
        return self.warned(CHECKS[1:])

    def warned(self, names: Iterable[str]) -> "Checks[F]":
        for outcome in map(self.outcome, names) if self.eager else ():
            if outcome.passed is False:
                warn(outcome.message, SpecificationWarning)
        return self

    # The verdict.

    def outcome(self, name: str) -> Outcome:
        if name not in self.outcomes:
            self.outcomes[name] = self._check(name)
        return self.outcomes[name]

    def _check(self, name: str) -> Outcome:
        if name == "identification":
            passes = "The data reject, at 5%, that the model is not identified."
            return Outcome(not self.doubts, " ".join(self.doubts) or passes)
        if name == "influence":
            return influence_check(self.fitted)
        if name == "labelling":
            found, fitted = self._labelling(), self.fitted
            if isinstance(fitted, FittedVAR) and fitted.labels.rules and found.passed is not False:
                return rules_check(fitted)
            return found
        meaning = advice.misspecified(self.fitted.estimator, self.fitted.offers)
        return judge(self.test(name), self.level(name), f"The {name} test fails", meaning)

    def _labelling(self) -> Outcome:
        """Imposed zeros come first: they name their equations, unless they are too weak to."""
        fitted, estimator, zeros = self.fitted, self.fitted.estimator, self.zeros.outcome()
        if zeros.passed is False:
            return zeros
        if not isinstance(estimator, Restricted):
            return signs_check(fitted) or zeros
        found = Outcome(None, "The imposed order names the equations; see test_restrictions().")
        if estimator.excluded.any():
            found = imposed.exclusions_outcome(self.restrictions)
        if found.passed is False:
            return found
        if not self.doubts and (rival := imposed.rival(fitted, estimator)):
            return signs_check(fitted) or rival
        return (
            found if len(estimator.pinned) >= estimator.rank - 1 else signs_check(fitted) or found
        )

    def level(self, name: str) -> float:
        return LEVELS.get(self.fitted.estimator.tests.get(name, ""), USUAL_LEVEL)

    def verdict(self) -> dict[str, Outcome]:
        return {name: self.outcome(name) for name in CHECKS}

    def failed(self) -> list[str]:
        return failures(self.verdict())

    def concerns(self) -> list[str]:
        return [self.outcome(name).message for name in self.failed()]

    def brief(self, run: bool = True) -> str:
        """The verdict in a few words. Without `run`, it computes no check that was put off."""
        waiting = not (run or self.eager or set(CHECKS[1:4]) <= set(self.outcomes))
        failed = ["identification"] * bool(self.doubts) if waiting else self.failed()
        if failed:
            return f"FAILED: {', '.join(failed)}" + " (others not run)" * waiting
        return "not run" if waiting else "passed"

    def caveat(self) -> str:
        """What a figure must say, if anything."""
        weak = " (weakly identified)" * bool(self.doubts)
        return f"Checks {self.brief()}{weak}" * bool(self.failed())

    def table(self) -> pd.DataFrame:
        outcomes = self.verdict()
        pvalues = {name: outcome.pvalue for name, outcome in outcomes.items()}
        pvalues["identification"] = self.test("identification").pvalue
        if self.zeros.test().df:
            pvalues["labelling"] = self.zeros.test().pvalue
        columns = {
            "passed": pd.array([outcome.passed for outcome in outcomes.values()], "boolean"),
            "pvalue": np.array(list(pvalues.values()), dtype=float),
            "message": [outcome.message for outcome in outcomes.values()],
        }
        return pd.DataFrame(columns, pd.Index(CHECKS, name="check"))

    # The tests.

    def test(self, name: str) -> HypothesisTest:
        fitted = self.fitted
        if name not in fitted.estimator.tests:
            kind = (
                "a fit with these imposed zeros"
                if fitted.estimator.pinned
                else f"method={fitted.estimator.name!r}"
            )
            reason = f"{kind} does not rest on it."
            return not_applicable(f"{name.capitalize()} test", f"{name} holds", reason)
        test = TESTS[fitted.estimator.tests[name]]
        fit = fitted.even_fit if name == "specification" else fitted.fit
        return self._once(name, lambda: test(fit, fitted.options.dependence))

    def _once(self, key: str, run: Callable[[], HypothesisTest]) -> HypothesisTest:
        if key not in self.known:
            self.known[key] = run()
        return self.known[key]

    @cached_property
    def zeros(self) -> Zeros:
        return Zeros(self.fitted, weak=bool(self.doubts))

    @property
    def restrictions(self) -> HypothesisTest:
        """The test of the exclusions, given any order. Without exclusions, that of the order."""
        if not isinstance(estimator := self.fitted.estimator, Restricted):
            reason = "the fit imposes none. See recursive= and exclude=."
            return not_applicable(imposed.NAME, "the imposed zeros hold", reason)
        if not estimator.excluded.any():
            return self.order(estimator)
        return self._once("exclusions", lambda: imposed.exclusions_test(self.fitted, estimator))

    def order(self, estimator: Restricted) -> HypothesisTest:
        return self._once("order", lambda: imposed.order_test(self.fitted, estimator))

    def suspects_feedback(self, estimator: Restricted) -> bool:
        """Whether the order is rejected and feedback can explain that: the free model passes.

        A variance that depends on an earlier variable usually fails its specification test.
        """
        if not self.order(estimator).pvalue < USUAL_LEVEL:
            return False
        return not self._once("feedback", lambda: imposed.feedback_test(self.fitted)).pvalue < 0.05

    def overid(
        self, method: str = "auto", chosen: list[int] | None = None, reps: int = 999, rng: Seed = 0
    ) -> HypothesisTest:
        """Test that the errors are uncorrelated, in the subsystem of the `chosen` variables."""
        stage = self.fitted.fit.stage
        estimator = self.fitted.estimator
        options = self.fitted.options
        if chosen is None and estimator.rank < stage.size:
            reason = "correlations with the shocks that were left out are not identified."
            return not_applicable(overid.NAME, overid.NULL, reason)
        chosen = chosen or list(range(stage.size))
        settings = {} if estimator.pinned else estimator.settings
        own = self.fitted.fit if estimator.pinned else None
        if len(chosen) < stage.size:
            stage, settings, own = stage.select(chosen), {}, None
        if method == "paper":
            paper = Eigen(estimator.orders, stage.size)
            paper = paper.configured(stage.size, settings, generator(rng))
            return overid.paper_test(stage, paper, options.dependence)
        seed = draw_seed(rng)
        key = f"overid {method} {reps} {seed} {chosen}"
        return self._once(
            key,
            lambda: overid.overid_test(stage, estimator.orders, options, method, reps, seed, own),
        )

    def relabelled(self, fitted: G, require_zeros: bool) -> "Checks[G]":
        kept = {name: outcome for name, outcome in self.outcomes.items() if name != "labelling"}
        checks = Checks(fitted, self.doubts, self.selection, self.known, kept, self.eager)
        if fitted.mixing is self.fitted.mixing:  # only the names are new
            if (
                not fitted.design.stage.has_rows
            ):  # its message keeps the names that it was saved with
                kept["labelling"] = self.outcome("labelling")
            return checks
        if require_zeros:
            checks.zeros.require()
        return checks.warned(["labelling"])

    def for_saving(self) -> dict[str, Any]:
        self.test("identification")
        if not self.fitted.design.stage.in_memory:  # the rows are not saved, so their sums must be
            _ = self.verdict(), self.overid(), self.zeros.test(), self.restrictions
            _ = self.fitted.leakage, self.fitted.shapes
            estimator = self.fitted.estimator
            if isinstance(estimator, Restricted) and estimator.recursive:
                self.suspects_feedback(estimator)
        return {}


class Holder(Protocol[F]):
    @property
    def _checks(self) -> Checks[F]: ...


def checks_of(results: Holder[F]) -> Checks[F]:
    """What a result holds, for the package's functions that take results as arguments."""
    return results._checks
