"""The checks of a system with imposed zeros."""

from collections.abc import Iterator
from dataclasses import replace
from typing import cast

import numpy as np
from scipy import stats

from hocsem.diagnostics.checks import Checks, other_orders
from hocsem.diagnostics.hypothesis import HypothesisTest
from hocsem.diagnostics.identification.check import LEVEL
from hocsem.diagnostics.labelling.signs import signs_check
from hocsem.diagnostics.outcome import USUAL_LEVEL, Outcome, SideTest
from hocsem.errors import quoted
from hocsem.estimation import Estimator, Refined
from hocsem.structure.fitted import Fitted
from hocsem.system.restrictions import tests
from hocsem.system.restrictions.estimator import Restricted


class RestrictedChecks(Checks[Fitted], serves=Restricted):
    runners = Checks.runners | {"jacobian": tests.identification_test}

    @property
    def estimator(self) -> Restricted:
        return cast(Restricted, self.fitted.estimator)

    def identified(self) -> Checks[Fitted]:
        """The doubts name the equations that they are about, if the zeros identify some others."""
        checks, fitted = super().identified(), self.fitted
        if not checks.doubts:
            return checks
        found = tests.rank_conditions(fitted.fit, self.estimator, fitted.options.dependence)
        weak = [fitted.design.names[i] for i in found if not stats.chi2.sf(*found[i]) <= LEVEL]
        which = f" The doubt is about the equation for {quoted(weak)} only."
        some = 0 < len(weak) < len(found)
        return (
            replace(checks, doubts=[doubt + which for doubt in checks.doubts]) if some else checks
        )

    def labelling(self) -> Outcome:
        """Imposed zeros come first: they name their equations, unless they are too weak to."""
        fitted, estimator = self.fitted, self.estimator
        if (zeros := self.zeros.outcome()).passed is False:
            return zeros
        found = Outcome(None, "The imposed order names the equations; see test_restrictions().")
        if estimator.excluded.any():
            found = tests.exclusions_outcome(self.restrictions)
        if found.passed is False:
            return found
        if not self.doubts and (rival := tests.rival(fitted, estimator)):
            return signs_check(fitted) or rival
        all_named = len(estimator.pinned) >= estimator.rank - 1
        return found if all_named else signs_check(fitted) or found

    @property
    def restrictions(self) -> HypothesisTest:
        """The test of the exclusions, given any order. Without exclusions, that of the order."""
        if not self.estimator.excluded.any():
            return self.order()
        return self._once("exclusions", lambda: tests.exclusions_test(self.fitted, self.estimator))

    def order(self) -> HypothesisTest:
        return self._once("order", lambda: tests.order_test(self.fitted, self.estimator))

    def suspects_feedback(self) -> bool:
        """Whether the order is rejected and feedback can explain that: the free model passes.

        A variance that depends on an earlier variable usually fails its specification test.
        """
        if not self.order().pvalue < USUAL_LEVEL:
            return False
        return not self._once("feedback", lambda: tests.feedback_test(self.fitted)).pvalue < 0.05

    def side_tests(self) -> list[SideTest]:
        rows = super().side_tests()
        if self.estimator.excluded.any():
            name = "Restrictions (H0: the exclusions hold)"
            rows.append(SideTest(name, self.restrictions, True, ""))
        if self.estimator.recursive:
            meaning = (
                "The data reject the order, and a model with feedback fits them. Unless an error's "
                "variance depends on an earlier variable, this fit is biased. Compare with one "
                "without recursive."
            )
            feedback = self.suspects_feedback() or None
            rows.append(SideTest("Order (H0: no feedback)", self.order(), feedback, meaning))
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
