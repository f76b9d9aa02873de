"""The checks that only a system has."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from functools import partial
from typing import cast

import numpy as np

from hocsem.checks import assumptions
from hocsem.checks.assumptions import rests_on_uncorrelated
from hocsem.checks.checks import CHECKS, Checks, other_orders
from hocsem.checks.identification import IDENTIFICATION_LEVEL
from hocsem.checks.instruments import WEAK_F
from hocsem.checks.labelling import signs_check
from hocsem.checks.profiles import OF_CUMULANTS, PROFILES, Profile, Runner
from hocsem.checks.verdict import (
    ABSENT,
    ON_CHECKS,
    USUAL_LEVEL,
    WHICH,
    Outcome,
    Reported,
    SideTest,
    cannot_tell,
    judge,
    p_text,
)
from hocsem.core.arrays import Array
from hocsem.errors import quoted
from hocsem.estimation import Dependence, Estimator, Fit, Refined
from hocsem.inference.hypothesis import HypothesisTest
from hocsem.labels.fitted import Fitted
from hocsem.labels.robust_set import ConfidenceSet
from hocsem.system.fitted import FittedSystem
from hocsem.system.gmm import Restricted
from hocsem.system.instruments import Roles, effective_fs, has_strong_instruments, pull_toward_ols
from hocsem.system.lewbel import lewbel_check
from hocsem.system.restriction_tests import (
    against_cumulants,
    among_instruments,
    by_strong_instruments,
    equation_tests,
    exclusions,
    exclusions_test,
    identification_test,
    order_test,
    rival,
    weakest,
    without_weak_instruments,
)
from hocsem.system.robust import RobustlyReported


class SystemChecks(Checks[FittedSystem], serves=FittedSystem):
    def doubting_checks(self) -> dict[str, Callable[[], Outcome]]:
        return super().doubting_checks() | {"Lewbel": self._second_opinion}

    def robust_sets(self, alpha: float) -> dict[int, ConfidenceSet]:
        """Those of the equations that get no interval, where they have one."""
        units = np.flatnonzero(self.reported.withheld).tolist()
        found = {i: self.fitted.robust_set(i, alpha) for i in units}
        return {i: own for i, own in found.items() if own is not None}

    def measure_all(self) -> None:
        super().measure_all()
        self.robust_sets(0.05)

    def _second_opinion(self) -> Outcome:
        return lewbel_check(self.fitted, self.identified_units())

    def correlation(self) -> Outcome:
        """A VAR's shocks are uncorrelated by definition. For a system's errors it is a claim."""
        doubt = self.fitted.estimator.uncorrelated and rests_on_uncorrelated(self.fitted)
        return doubt or super().correlation()


# The checks of a system with imposed zeros.

Runs = Callable[[Fitted, Restricted, Dependence], HypothesisTest]


MOST_DISTORTION = 0.36  # up to which 95% intervals miss in under 7% of samples, with normal errors
NOT_HARMLESS = "feedback, a skewed omitted variable or a skewed measurement error"

PROFILES[Restricted] = Profile(
    {**OF_CUMULANTS.tests, "identification": Runner(identification_test)},
    "the moments leave some equation undetermined",
)


class RestrictedChecks(SystemChecks, serves=Restricted):
    @property
    def runners(self) -> Mapping[str, Runner]:
        unused = ["diagonality"] if self.estimator.recursive else []
        if not self.estimator.use_cumulants:
            unused = ["specification", "diagonality"]
        return {name: own for name, own in super().runners.items() if name not in unused}

    @property
    def estimator(self) -> Restricted:
        return cast(Restricted, self.fitted.estimator)

    @property
    def can_fail(self) -> tuple[str, ...]:
        return (*CHECKS, "exclusions") if self.estimator.excluded.any() else CHECKS

    def doubting_checks(self) -> dict[str, Callable[[], Outcome]]:
        own = {"variables": self._variables, "order": self._order_holds}
        return super().doubting_checks() | own | {"instruments": self._strong_enough}

    def blind_spot(self) -> str:
        if not self.estimator.use_cumulants:
            return "The checks cannot detect an invalid instrument, unless another contradicts it."
        if not self.estimator.recursive:
            return super().blind_spot()
        return (
            "The checks can miss a mildly nonlinear relation, or a skewed measurement error in a "
            "regressor."
        )

    def tests_by_unit(self, fit: Fit, dependence: Dependence) -> list[HypothesisTest]:
        return equation_tests(fit, dependence)

    # The instruments.

    def _instrumented(self) -> list[int]:
        """The equations that have both slopes and instruments."""
        roles = {i: Roles.of(self.fitted, i) for i in self.estimator.imposed.pinned}
        return [i for i, own in roles.items() if own.right.size and own.instruments.size]

    def _weakly_instrumented(self) -> list[int]:
        return [i for i in self._instrumented() if not has_strong_instruments(self.fitted, i)]

    def stricter_tests(self) -> dict[int, HypothesisTest]:
        """Instruments count if they are strong, and not whenever the rank test rejects.

        A weak one makes that test reject long before the intervals can be trusted.
        """
        fitted, others = self.fitted, {}
        for i in self._instrumented():
            with_all_instruments = self.unit_tests()[i]  # which also stores the other equations'
            if not has_strong_instruments(fitted, i):
                others[i] = without_weak_instruments(fitted, i)
            elif not with_all_instruments.pvalue <= IDENTIFICATION_LEVEL:
                others[i] = by_strong_instruments(fitted, i)
        return others

    def identified(self) -> Checks[FittedSystem]:
        if others := self.stricter_tests():
            self.tests.update({("identification", i): test for i, test in others.items()})
            self.tests["identification"] = weakest(self.unit_tests())
        return super().identified()

    def weak_message(self, tests: dict[int, HypothesisTest], steps: str) -> str:
        fitted, findings = self.fitted, []
        if unsolved := sorted(set(tests) & set(self.estimator.unsolved)):
            block = next(own for own in self.estimator.imposed.blocks if unsolved[0] in own)
            findings.append(
                f"The block of {quoted(fitted.design.names[j] for j in block)} has no real "
                "solution, so its coefficients are arbitrary. The other blocks do not need them."
            )
        for i in sorted(set(tests) & set(self._weakly_instrumented())):
            if (roles := Roles.of(fitted, i)).instrumented:
                found = cast(Array, effective_fs(fitted, i))
                regressor = fitted.design.names[roles.right[found.argmin()]]
                findings.append(
                    f"The instruments for {regressor!r} are too weak to establish identification: "
                    f"their effective first-stage F is {found.min():.1f}, below {WEAK_F:g}."
                )
        return super().weak_message(tests, " ".join([*findings, steps]))

    def _distortion(self, equation: int) -> float:
        """How far the t ratio is from normal, in a measure that rises with the rate of misses.

        Each spare moment biases it. Its skewness adds about as much as two more would, unless the
        cumulants clearly identify the equation: the bootstrap then sees to the intervals.
        """
        fitted, estimator = self.fitted, self.estimator
        spare = estimator.used(estimator.imposed.pairs)[:, equation].sum() - len(
            Roles.of(fitted, equation).right
        )
        is_clear = self.unit_tests()[equation].pvalue < 0.001
        skewness = 0 if is_clear and not has_strong_instruments(fitted, equation) else 2
        return float((spare + skewness) * pull_toward_ols(fitted, equation))

    def _strong_enough(self) -> Outcome:
        """An F of 10 is too little if the regressor is very endogenous, or the instruments many."""
        identified = self.identified_units()
        doubted = [
            i
            for i in self._instrumented()
            if identified[i] and self._distortion(i) > MOST_DISTORTION
        ]
        if not doubted:
            return ABSENT
        finding = (
            "The instruments of {} are not strong enough for the usual intervals, given their "
            "number and how endogenous the regressors may be. The estimate may lean toward OLS"
        )
        if not all(map(self.has_robust_interval, doubted)):
            advice = "If there are several, keep only those that theory says are strongest."
            return cannot_tell(f"{finding.format(WHICH)}. {advice}").about(doubted)
        remark = (
            f"{finding.format(self.verdict([]).which(doubted))}, so the intervals and p-values are "
            "from Anderson and Rubin's test, which holds at any strength."
        )
        return Outcome(True, remark, remark=remark).about(doubted)

    def has_robust_interval(self, equation: int) -> bool:
        """The paper's intervals are given as they are, when they are asked for."""
        return not self.fitted.options.for_every_estimate and bool(
            self.fitted.robust_set(equation, 0.05)
        )

    @property
    def reported(self) -> Reported:
        plain = super().reported
        if not self._instrumented() or not (outcome := self.outcome("instruments")).passed:
            return plain
        return RobustlyReported(self.fitted, plain.identification, outcome.touches or ())

    def identification_outcome(self) -> Outcome:
        """Doubts about the other errors do not touch an equation that its instruments identify."""
        found = super().identification_outcome()
        others = [
            i for i in range(self.estimator.rank) if not has_strong_instruments(self.fitted, i)
        ]
        touches_all = found.passed is False and found.touches is None
        return found.about(others) if touches_all and others else found

    def _variables(self) -> Outcome:
        """A variable with two values does no harm to an equation that uses instruments alone."""
        found, design = assumptions.variables(self.fitted), self.fitted.design
        if self.estimator.use_cumulants or len(design.flaws) > len(design.binary):
            return found
        touched = np.flatnonzero(~self.estimator.imposed.instrumented)
        return found.about(touched) if touched.size else ABSENT

    def curvature(self) -> Outcome:
        return super().curvature() if self.estimator.use_cumulants else ABSENT

    def check(self, name: str) -> Outcome:
        return self._exclusions() if name == "exclusions" else super().check(name)

    def _judged(self, name: str, run: Runs, level: float, failure: str) -> Outcome:
        """The outcome of one of this estimator's own tests."""
        own = partial(run, self.fitted, self.estimator)
        return self.judged(self._own_test(name, run), own, level, failure)

    def _own_test(self, name: str, run: Runs) -> HypothesisTest:
        return self.test_of_model(name, partial(run, self.fitted, self.estimator))

    def _exclusions(self) -> Outcome:
        """With spare instruments the test's two parts are judged too, lest one dilute the other."""
        each_other = (
            f"The instruments disagree with each other ({{p}}), so no one slope fits {WHICH}. "
            "Either an instrument is invalid, or they identify different local effects. Fit with "
            f"one at a time to compare. {ON_CHECKS}"
        )
        cumulants = (
            f"The exclusions and the cumulants disagree ({{p}}), so the estimates of {WHICH} are "
            "probably biased. Either an excluded term belongs in its equation, or the cumulants' "
            "assumptions fail, as under a skewed omitted variable. compare_iv() gives the "
            f"estimate from the instruments alone. {ON_CHECKS}"
        )
        among = self._own_test("among instruments", among_instruments)
        if among.df in (0, self.restrictions.df):
            failure = each_other if among.df else cumulants
            return self._judged("exclusions", exclusions_test, USUAL_LEVEL, failure)

        against = self._own_test("against cumulants", against_cumulants)
        likelier = each_other if among.pvalue < against.pvalue else cumulants
        outcomes = [
            judge(among, USUAL_LEVEL / 2, each_other),
            self._judged("against cumulants", against_cumulants, USUAL_LEVEL / 2, cumulants),
            self._judged("exclusions", exclusions_test, USUAL_LEVEL, likelier),
        ]
        faults = [
            own for status in ("failed", "inconclusive") for own in outcomes if own.status == status
        ]
        return faults[0] if faults else outcomes[2] if outcomes[2].passed else outcomes[1]

    # The other checks.

    def labelling(self) -> Outcome:
        """Imposed zeros name their equations, unless they are too weak to."""
        fitted, estimator = self.fitted, self.estimator
        if (zeros := self.zeros.outcome()).passed is False:
            return zeros
        imposed, named = (
            estimator.imposed,
            Outcome(None, "The causal order fixes which equation is which."),
        )
        if not imposed.is_triangular and estimator.excluded.any():
            named = Outcome(None, "The exclusions fix which equation is which.")
            if not self.doubts:
                if doubt := rival(fitted, estimator):
                    return signs_check(fitted) or doubt
                named = Outcome(True, "No other shock obeys an equation's exclusions.")
        elif estimator.blocks:
            named = Outcome(None, "Within a block, the causal order leaves the names open.")
        all_named = imposed.may_swap.sum() == estimator.rank
        return named if all_named else signs_check(fitted) or named

    def other_equations(self) -> Outcome:
        """An equation that its instruments identify does not rely on the other errors."""
        if not self.doubts:
            return ABSENT
        relies = self.estimator.imposed.pairs.copy()
        relies[
            [i for i in self.estimator.imposed.pinned if has_strong_instruments(self.fitted, i)]
        ] = False
        relies[:, list(self.estimator.unsolved)] = False
        remedy = "An instrument for the unidentified equation would solve this."
        return assumptions.irregular(relies, self.identified_units(), remedy)

    def _order_holds(self) -> Outcome:
        """Feedback, measurement error and a harmless heteroskedasticity all reject an order."""
        if not (self.estimator.recursive and self.estimator.use_cumulants):
            return ABSENT
        rests = (
            "The cause may be a variance that depends on an earlier variable, which is harmless. "
            f"Or it may be {NOT_HARMLESS}, any of which would bias {WHICH}. The data cannot tell "
            "these apart."
        )
        failure = f"The data reject the order of the variables ({{p}}). {rests}"
        outcome = self._judged("order", order_test, USUAL_LEVEL, failure)
        if outcome.passed is False:
            return cannot_tell(outcome.message, outcome.pvalue)
        free = assumptions.refit(self.fitted, Refined(self.estimator.orders, self.estimator.rank))
        if test := assumptions.misspecification(self.fitted, free):
            found = (
                "Refitted without recursive=, the model fails its specification test "
                f"({p_text(test.pvalue)})."
            )
            return cannot_tell(f"{found} {rests}", test.pvalue)
        return outcome

    @property
    def restrictions(self) -> HypothesisTest:
        """The test of the exclusions, given any order. Without exclusions, that of the order."""
        if not self.estimator.excluded.any():
            return self.order()
        return self._own_test("exclusions", exclusions_test)

    def order(self) -> HypothesisTest:
        return self._own_test("order", order_test)

    def side_tests(self) -> list[SideTest]:
        rows = super().side_tests()
        if self.estimator.excluded.any():
            name = "Restrictions (H0: the exclusions hold)"
            rows.append(SideTest(name, self.restrictions, "exclusions"))
        if self.estimator.recursive:
            test = self.order()
            # If it rejects, the verdict's own message says what that may mean.
            test = test if np.isnan(test.pvalue) else replace(test, note="")
            rows.append(SideTest("Order (H0: no feedback)", test, "order"))
        return rows

    def notes(self) -> list[str]:
        names = self.fitted.design.names
        blocks = [[names[j] for j in block] for block in self.estimator.imposed.blocks]
        chain = " -> ".join(f"({', '.join(own)})" if own[1:] else own[0] for own in blocks)
        imposed = [f"the order {chain}"] if self.estimator.recursive else []
        if self.estimator.excluded.any():
            imposed.append(exclusions(self.fitted, self.estimator))
        notes = [f"Imposed: {', and '.join(imposed)}."]
        if not self.estimator.use_cumulants:
            notes.append("An equation with enough instruments uses them alone, and no cumulants.")
        return notes

    def alternatives(self) -> Iterator[tuple[str, Estimator]]:
        own = replace(self.estimator, use_cumulants=True)
        yield "no imposed zeros", Refined(own.orders, own.rank)
        if own.recursive and own.excluded.any():
            yield "without exclude", replace(own, excluded=np.zeros_like(own.excluded))
            yield "without recursive", replace(own, recursive=(), blocks=())
        yield from other_orders(own)
