"""The checks of a system with imposed zeros."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import cast

import numpy as np
from scipy import stats

from hocsem.diagnostics import assumptions
from hocsem.diagnostics.checks import CHECKS, Checks, other_orders
from hocsem.diagnostics.hypothesis import HypothesisTest
from hocsem.diagnostics.identification.check import LEVEL
from hocsem.diagnostics.labelling.signs import signs_check
from hocsem.diagnostics.outcome import (
    ABSENT,
    USUAL_LEVEL,
    WHICH,
    Outcome,
    SideTest,
    cannot_tell,
    judge,
    p_text,
)
from hocsem.diagnostics.tests import Runner
from hocsem.estimation import Dependence, Estimator, Fit, Refined
from hocsem.structure.fitted import Fitted
from hocsem.system.restrictions import tests
from hocsem.system.restrictions.estimator import Restricted


class RestrictedChecks(Checks[Fitted], serves=Restricted):
    runners = Checks.runners | {"jacobian": Runner(tests.identification_test)}

    @property
    def estimator(self) -> Restricted:
        return cast(Restricted, self.fitted.estimator)

    @property
    def can_fail(self) -> tuple[str, ...]:
        return (*CHECKS, "exclusions") if self.estimator.excluded.any() else CHECKS

    def doubting_checks(self) -> dict[str, Callable[[], Outcome]]:
        return super().doubting_checks() | {"order": self._order_holds}

    def blind_spot(self) -> str:
        if not self.estimator.recursive:
            return super().blind_spot()
        return (
            "No check can see mild curvature, or a skewed measurement error in a nearly symmetric "
            "regressor."
        )

    def tests_by_unit(self, fit: Fit, dependence: Dependence) -> list[HypothesisTest]:
        return tests.equation_tests(fit, dependence)

    def check(self, name: str) -> Outcome:
        if name != "exclusions":
            return super().check(name)
        failure = (
            f"The exclusions and the cumulants disagree ({{p}}), which biases {WHICH}. Either an "
            "excluded term belongs in its equation, or the cumulants' assumptions fail. Fit "
            "without exclude to compare. See docs/restrictions.md."
        )
        return judge(self.restrictions, USUAL_LEVEL, failure, self._units)

    @property
    def _units(self) -> float:
        return self.fitted.options.dependence.units(self.fitted.design.nobs)

    def labelling(self) -> Outcome:
        """Imposed zeros name their equations, unless they are too weak to."""
        fitted, estimator = self.fitted, self.estimator
        if (zeros := self.zeros.outcome()).passed is False:
            return zeros
        named = Outcome(None, "The imposed order names the equations.")
        if not (estimator.recursive or self.doubts):
            if rival := tests.rival(fitted, estimator):
                return signs_check(fitted) or rival
            named = Outcome(True, "No other shock obeys an equation's exclusions.")
        elif not estimator.recursive:
            named = Outcome(None, "The exclusions name the equations.")
        all_named = len(estimator.pinned) >= estimator.rank - 1
        return named if all_named else signs_check(fitted) or named

    def other_equations(self) -> Outcome:
        """An equation that its instruments identify does not rely on the other errors."""
        if not self.doubts:
            return ABSENT
        fitted, relies = self.fitted, self.estimator.pairs.copy()
        found = tests.rank_conditions(fitted.fit, self.estimator, fitted.options.dependence, True)
        for i in range(len(relies)):
            relies[i] &= i in found and not stats.chi2.sf(*found[i]) <= LEVEL
        remedy = "An instrument for that equation would mend this."
        return assumptions.irregular(relies, self.identified_units(), remedy)

    def _order_holds(self) -> Outcome:
        """Feedback, measurement error and a harmless heteroskedasticity all reject an order."""
        if not (self.estimator.recursive and self.estimator.use_cumulants):
            return ABSENT
        rests = (
            f"The estimates of {WHICH} rest on the cause being a variance that depends on an "
            "earlier variable, and not feedback or measurement error; the data cannot tell."
        )
        outcome = judge(
            self.order(), USUAL_LEVEL, f"The data reject the order ({{p}}). {rests}", self._units
        )
        if outcome.passed is False:
            return cannot_tell(outcome.message, outcome.pvalue)
        free = assumptions.refit(self.fitted, Refined(self.estimator.orders, self.estimator.rank))
        if test := assumptions.misspecification(self.fitted, free):
            found = (
                "Without the order, the model fails its specification test "
                f"({p_text(test.pvalue)})."
            )
            return cannot_tell(f"{found} {rests}", test.pvalue)
        return outcome

    @property
    def restrictions(self) -> HypothesisTest:
        """The test of the exclusions, given any order. Without exclusions, that of the order."""
        if not self.estimator.excluded.any():
            return self.order()
        return self._once("exclusions", lambda: tests.exclusions_test(self.fitted, self.estimator))

    def order(self) -> HypothesisTest:
        return self._once("order", lambda: tests.order_test(self.fitted, self.estimator))

    def side_tests(self) -> list[SideTest]:
        rows = super().side_tests()
        if self.estimator.excluded.any():
            name = "Restrictions (H0: the exclusions hold)"
            rows.append(SideTest(name, self.restrictions, "exclusions"))
        if self.estimator.recursive:
            rows.append(SideTest("Order (H0: no feedback)", self.order(), "order"))
        return rows

    def notes(self) -> list[str]:
        chain = " -> ".join(self.fitted.design.names[j] for j in self.estimator.recursive)
        imposed = [f"the order {chain}"] if chain else []
        if self.estimator.excluded.any():
            imposed.append(tests.exclusions(self.fitted, self.estimator))
        return [f"Imposed: {', and '.join(imposed)}."]

    def alternatives(self) -> Iterator[tuple[str, Estimator]]:
        own = replace(self.estimator, use_cumulants=True)
        yield "no imposed zeros", Refined(own.orders, own.rank)
        if own.recursive and own.excluded.any():
            yield "without exclude", replace(own, excluded=np.zeros_like(own.excluded))
            yield "without recursive", replace(own, recursive=())
        yield from other_orders(own)
