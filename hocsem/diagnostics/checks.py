"""All the tests and checks of one fit, each computed once."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, ClassVar, Generic, Protocol, TypeVar

import numpy as np
import pandas as pd

from hocsem.diagnostics import advice
from hocsem.diagnostics import overidentification as overid
from hocsem.diagnostics.diagonality import diagonality_test
from hocsem.diagnostics.hypothesis import HypothesisTest, Test, not_applicable
from hocsem.diagnostics.identification import check as identification
from hocsem.diagnostics.identification.asymmetry import asymmetry_test
from hocsem.diagnostics.influence.check import influence_check
from hocsem.diagnostics.labelling.implied_zeros import ImpliedZeros
from hocsem.diagnostics.labelling.signs import signs_check
from hocsem.diagnostics.outcome import USUAL_LEVEL, Outcome, SideTest, failures, judge
from hocsem.diagnostics.specification import phase_test, specification_test
from hocsem.errors import SpecificationWarning, WeakIdentificationWarning, warn
from hocsem.estimation import Estimator, Refined
from hocsem.estimation.estimators.eigen import Eigen
from hocsem.inputs.options import METHODS, Seed, draw_seed, generator
from hocsem.storage.codec import record
from hocsem.structure.fitted import Fitted

F = TypeVar("F", bound=Fitted, covariant=True)
G = TypeVar("G", bound=Fitted)

CHECKS = ("identification", "specification", "diagonality", "influence", "labelling")
# A test fails below its level. These are strict, so that a warning is rare when all is well,
# and strictest for the test whose terms have the heaviest tails.
LEVELS = {"mean": 0.001}

_KINDS: dict[type, type["Checks[Any]"]] = {}


def make_checks(fitted: G, *known: Any, **fields: Any) -> "Checks[G]":
    """The checks that the fit's estimator supplies, or else its model, or else the usual ones."""
    kind = _KINDS.get(type(fitted.estimator)) or _KINDS.get(type(fitted), Checks)
    return kind(fitted, *known, **fields)


@record("checks", make_checks)
@dataclass(frozen=True, eq=False)
class Checks(Generic[F]):
    """A fitted model with what is known of it so far.

    `doubts` are the reasons to think it weakly identified, and `selection` the tests that chose its
    rank. `known` holds the tests that no labelling changes. Without `eager`, the checks other than
    identification wait until they are asked for, and never warn.

    A model or an estimator with checks of its own has a subclass, which says whom it `serves`.
    """

    fitted: F
    doubts: list[str] = field(default_factory=list)
    selection: tuple[HypothesisTest, ...] = ()
    known: dict[str, HypothesisTest] = field(default_factory=dict)
    outcomes: dict[str, Outcome] = field(default_factory=dict)
    eager: bool = True

    runners: ClassVar[dict[str, Test]] = {
        "rank": identification.identification_test,
        "asymmetry": asymmetry_test,
        "mean": specification_test,
        "phase": phase_test,
        "diagonality": diagonality_test,
    }
    """The tests, by the names that an estimator's `tests` gives them."""

    def __init_subclass__(cls, serves: type) -> None:
        super().__init_subclass__()
        _KINDS[serves] = cls

    def identified(self) -> "Checks[F]":
        """Find the doubts about a new fit."""
        fit, dependence = self.fitted.fit, self.fitted.options.dependence
        sure = identification.surely_identified(fit, dependence)
        test = None if sure else self.test("identification")
        return replace(
            self, doubts=identification.doubts(fit, dependence, self.fitted.offers, test)
        )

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
            test = self.runners[self.fitted.estimator.tests["identification"]]
            return influence_check(self.fitted, test)
        if name == "labelling":
            return self.labelling()
        meaning = advice.misspecified(self.fitted.estimator, self.fitted.offers)
        return judge(self.test(name), self.level(name), f"The {name} test fails", meaning)

    def labelling(self) -> Outcome:
        zeros = self.zeros.outcome()
        return zeros if zeros.passed is False else signs_check(self.fitted) or zeros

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
        failed = (["identification"] if self.doubts else []) if waiting else self.failed()
        if failed:
            return f"FAILED: {', '.join(failed)}" + (" (others not run)" if waiting else "")
        return "not run" if waiting else "passed"

    def caveat(self) -> str:
        """What a figure must say, if anything."""
        weak = " (weakly identified)" if self.doubts else ""
        return f"Checks {self.brief()}{weak}" if self.failed() else ""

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
            kind = "these imposed zeros" if fitted.estimator.pinned else "this method"
            reason = f"a fit with {kind} does not rest on it."
            return not_applicable(f"{name.capitalize()} test", f"{name} holds", reason)
        test = self.runners[fitted.estimator.tests[name]]
        fit = fitted.even_fit if name == "specification" else fitted.fit
        return self._once(name, lambda: test(fit, fitted.options.dependence))

    def _once(self, key: str, run: Callable[[], HypothesisTest]) -> HypothesisTest:
        if key not in self.known:
            self.known[key] = run()
        return self.known[key]

    @cached_property
    def zeros(self) -> ImpliedZeros:
        return ImpliedZeros(self.fitted, weak=bool(self.doubts))

    @property
    def restrictions(self) -> HypothesisTest:
        """The test of the zeros that the fit imposes."""
        reason = "the fit imposes none. See recursive= and exclude=."
        return not_applicable("Test of the restrictions", "the imposed zeros hold", reason)

    def side_tests(self) -> list[SideTest]:
        """The tests that a summary of equations shows beside the checks."""
        assumed = self.fitted.estimator.uncorrelated
        meaning = "The overidentification test finds that the errors are correlated, which " + (
            "this fit rules out and is biased by. Try uncorrelated=False."
            if assumed
            else "this fit allows."
        )
        return [SideTest("Overidentification (H0: uncorrelated)", self.overid(), assumed, meaning)]

    def notes(self) -> list[str]:
        """What a summary should say of the estimator."""
        return []

    def alternatives(self) -> Iterator[tuple[str, Estimator]]:
        """Estimators that each differ from this one in one option, as far as the others allow."""
        own, size = self.fitted.estimator, len(self.fitted.design.names)
        plain, rng = {"w1": None, "w2": None}, np.random.default_rng
        for name, kind in ((name, kind) for name, kind in METHODS.items() if name != own.name):
            other = (
                kind((3,), size) if kind.bounded else kind(own.orders, own.rank, own.uncorrelated)
            )
            if other.rank == own.rank:
                yield f"method={name!r}", other.configured(size, plain, rng(0))
        base = Refined(own.orders, own.rank, own.uncorrelated) if own.bounded else own
        yield from other_orders(base)
        yield (
            f"uncorrelated={not own.uncorrelated}",
            replace(base, uncorrelated=not own.uncorrelated),
        )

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
        checks = make_checks(fitted, self.doubts, self.selection, self.known, kept, self.eager)
        if fitted.mixing is self.fitted.mixing:  # only the names are new
            if not fitted.design.has_rows:  # its message keeps the names that it was saved with
                kept["labelling"] = self.outcome("labelling")
            return checks
        if require_zeros:
            checks.zeros.require()
        return checks.warned(["labelling"])

    def for_saving(self) -> dict[str, Any]:
        self.test("identification")
        if not self.fitted.design.stage.in_memory:  # the rows are not saved, so their sums must be
            _ = self.verdict(), self.side_tests(), self.zeros.test()
            _ = self.fitted.leakage, self.fitted.shapes
        return {}


def other_orders(estimator: Estimator) -> Iterator[tuple[str, Estimator]]:
    for orders, text in (((3,), "3"), ((4,), "4"), ((3, 4), "(3, 4)")):
        if orders != estimator.orders:
            yield f"order={text}", replace(estimator, orders=orders)


class Holder(Protocol[F]):
    @property
    def _checks(self) -> Checks[F]: ...


def checks_of(results: Holder[F]) -> Checks[F]:
    """What a result holds, for the package's functions that take results as arguments."""
    return results._checks
