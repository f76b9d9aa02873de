"""The checks of one fit, which judge its tests, and the verdict that follows."""

from collections.abc import Callable, Hashable, Iterable, Iterator
from dataclasses import dataclass, field, replace
from functools import cache, cached_property, partial
from typing import Any, Generic, Protocol, TypeVar

import numpy as np
import pandas as pd

from hocsem.checks import advice, assumptions, identification, specification
from hocsem.checks.curvature import curvature_check, flexible
from hocsem.checks.identification import IDENTIFICATION_LEVEL
from hocsem.checks.influence import extreme_units, extremes, influence_check
from hocsem.checks.labelling import ImpliedZeros, signs_check, tie_check
from hocsem.checks.profiles import profile
from hocsem.checks.refits import Refits
from hocsem.checks.tests import SUGGESTIVE, Tests
from hocsem.checks.verdict import (
    ABSENT,
    USUAL_LEVEL,
    WHICH,
    Outcome,
    Reported,
    SideTest,
    Units,
    Verdict,
    about_each,
    cannot_tell,
    judge,
    p_text,
)
from hocsem.core.arrays import Array, transpose, unit_rows
from hocsem.errors import SpecificationWarning, WeakIdentificationWarning, quoted, warn, watching
from hocsem.estimation import Eigen, Estimator, Likelihood, Phase, Refined, try_fit
from hocsem.estimation.regressed import Regressed
from hocsem.estimation.short_panels import suit_panel
from hocsem.inference.covariance import CovOptions
from hocsem.inference.hypothesis import HypothesisTest, not_applicable
from hocsem.inference.runner import run_each
from hocsem.labels.fitted import Fitted
from hocsem.storage.codec import record

F = TypeVar("F", bound=Fitted, covariant=True)
G = TypeVar("G", bound=Fitted)

CHECKS = ("identification", "specification", "diagonality", "influence", "labelling")
"""The checks that every fit has. These can fail; most others can only be inconclusive."""
OF_THE_LABELS = ("labelling", "tie", "proxy", "Lewbel")  # run again when the labels change


_KINDS: dict[type, type["Checks[Any]"]] = {}


def make_checks(fitted: G, *fields_in_order: Any, **fields: Any) -> "Checks[G]":
    """The checks that the fit's estimator supplies, or else its model, or else the usual ones."""
    kind = _KINDS.get(type(fitted.estimator)) or _KINDS.get(type(fitted), Checks)
    return kind(fitted, *fields_in_order, **fields)


@record("checks", make_checks)
@dataclass(frozen=True, eq=False)
class Checks(Tests, Generic[F]):
    """A fitted model with what is known of it so far.

    `doubts` are the reasons to think it weakly identified, and `selection` the tests that chose its
    rank. `tests` holds the other tests that have been run. Without `eager`, the checks other than
    identification wait until they are asked for, and never warn.

    A model or an estimator with checks of its own has a subclass, which says whom it `serves`.
    """

    fitted: F
    doubts: list[str] = field(default_factory=list)
    selection: tuple[HypothesisTest, ...] = ()
    tests: dict[Hashable, HypothesisTest] = field(default_factory=dict)
    outcomes: dict[str, Outcome] = field(default_factory=dict)
    eager: bool = True

    def __init_subclass__(cls, serves: type | None = None) -> None:
        super().__init_subclass__()
        if serves:
            _KINDS[serves] = cls

    @property
    def shown(self) -> F:
        """The fit whose coefficients are reported. It is the one that is checked, as a rule."""
        return self.fitted

    @property
    def can_fail(self) -> tuple[str, ...]:
        """The checks that warn when they fail, and so are run by `fit`."""
        return CHECKS

    def doubting_checks(self) -> dict[str, Callable[[], Outcome]]:
        """The checks that can only be inconclusive. They wait until a verdict is asked for."""
        return {
            "variables": partial(assumptions.variables, self.fitted),
            "estimator": lambda: assumptions.against_default(self.fitted.tested),
            "curvature": self.curvature,
            "correlation": self.correlation,
            "other equations": self.other_equations,
            "jackknife": partial(assumptions.jackknife, self.fitted),
            "tie": partial(tie_check, self.fitted),
        }

    def identified(self) -> "Checks[F]":
        """Find the doubts about a new fit."""
        fitted, dependence = self.fitted, self.fitted.tested_under
        model = type(fitted), fitted.design, fitted.options
        steps = cache(partial(advice_if_weak, *model, fitted.estimator))
        surely_rejects = self.runners["identification"].surely_rejects
        sure = surely_rejects and surely_rejects(fitted.fit, dependence)
        passes = sure or self.test("identification").pvalue <= IDENTIFICATION_LEVEL
        doubts = identification.doubts_of_all(fitted.fit, dependence, passes, steps)
        if passes:
            return replace(self, doubts=doubts)

        tests, weak = self.unit_tests(), self._weak_units()
        found = Outcome(False, self.weak_message({i: tests[i] for i in weak}, steps()))
        own = {i: self.weak_message({i: tests[i]}, steps()) for i in weak}
        outcomes = {} if doubts else {"identification": about_each(found, own)}
        return replace(self, doubts=[found.message, *doubts], outcomes=outcomes)

    def _weak_units(self) -> list[int]:
        return [
            i for i, test in enumerate(self.unit_tests()) if not test.pvalue <= IDENTIFICATION_LEVEL
        ]

    def weak_message(self, tests: dict[int, HypothesisTest], steps: str) -> str:
        """Why the equations or shocks in some positions are not identified, and what to try."""
        null = self.test("identification").null
        return identification.weak_message([replace(t, null=null) for t in tests.values()], steps)

    def announced(self) -> "Checks[F]":
        """Warn of all that fails."""
        if self.doubts:
            which = self.verdict([]).which(self.outcome("identification").touches)
            for doubt in self.doubts:
                warn(doubt.replace(WHICH, which), WeakIdentificationWarning)
        if reason := self.fitted.options.no_intervals:
            warn(reason)
        return self.warned(self.can_fail[1:])

    def warned(self, names: Iterable[str]) -> "Checks[F]":
        for message in self.verdict(names).messages("failed") if self.eager else ():
            warn(message, SpecificationWarning)
        return self

    # The verdict.

    def outcome(self, name: str) -> Outcome:
        if name not in self.outcomes:
            if name in self.can_fail:
                self.outcomes[name] = self.check(name)
            else:  # a result that was saved without its rows has only the checks it was saved with
                run = self.doubting_checks()[name]
                self.outcomes[name] = run() if self.fitted.design.has_rows else ABSENT
        return self.outcomes[name]

    def verdict(self, names: Iterable[str] | None = None) -> Verdict:
        """That of the checks `names`, or by default of them all."""
        every = [*self.can_fail, *self.doubting_checks()]
        names = every if names is None else list(names)
        if {"specification", "influence"} <= set(names) - set(self.outcomes):
            self._gather()
        outcomes = {name: self.outcome(name) for name in names}
        # A tie among the default labels is a matter of the labelling check.
        if (tie := outcomes.pop("tie", ABSENT)).inconclusive:
            own = outcomes["labelling"]
            outcomes |= {"default labels": tie} if own.passed is False else {"labelling": tie}
        shown = {name: own for name, own in outcomes.items() if own.message}
        return Verdict(shown, self.fitted.labels.names, self.fitted.unit)

    def _gather(self) -> None:
        """Run the costly checks side by side: on several workers, or in shared passes of Dask."""
        fitted, fit, options = self.fitted, self.fitted.fit, self.fitted.options
        tasks: list[Callable[[], object]] = [
            partial(self.outcome, "specification"),
            partial(extreme_units, fit, options.dependence),
            partial(extremes, fit),
            partial(self.outcome, "diagonality"),
        ]
        if fit.stage.in_memory:
            run_each(tasks, options.n_jobs, options.unasked_bar, "checks")
        elif fitted.design.has_rows:
            others = self.unit_tests, lambda: fitted.leakage, lambda: fitted.shapes
            fit.stage.together(*tasks, *others, partial(flexible, fitted))

    def failures(self) -> Verdict:
        """The verdict of the checks that can fail, which is quicker."""
        return self.verdict(self.can_fail)

    def caveat(self, units: Units = None) -> str:
        """What a figure of some equations or shocks must say, if anything."""
        return self.verdict().caveat(units)

    def caveat_on_intervals(self, units: Units = None) -> str:
        """The same for a figure of intervals, which must also say why any is missing."""
        chosen = None if units is None else list(units)
        return "\n".join(filter(None, [self.caveat(chosen), self.reported.why_none(chosen)]))

    def brief(self) -> str:
        """The verdict in a few words, without running the checks that were put off."""
        if self.eager or set(CHECKS[1:4]) <= set(self.outcomes):
            return self.verdict().brief()
        if not self.doubts:
            return "not run"
        return f"{self.verdict(['identification']).of_group('failed')} (others not run)"

    def table(self) -> pd.DataFrame:
        pvalues = {"identification": self.test("identification").pvalue}
        if self.zeros.test().df:
            pvalues["labelling"] = self.zeros.test().pvalue
        return self.verdict().by_check(pvalues)

    def blind_spot(self) -> str:
        return self.fitted.blind_spot

    # The checks.

    def check(self, name: str) -> Outcome:
        if name == "identification":
            return self.identification_outcome()
        if name == "influence":
            return influence_check(self.refits)
        return self.labelling() if name == "labelling" else self._model_holds(name)

    def identification_outcome(self) -> Outcome:
        if not self.doubts:
            return Outcome(
                True, "The model is identified: the test of no identification rejects at 5%."
            )
        outcome, weak = Outcome(False, " ".join(self.doubts)), self._weak_units()
        return outcome.about(weak) if weak and len(self.doubts) == 1 else outcome

    def _model_holds(self, name: str) -> Outcome:
        """The specification check, or the diagonality check."""
        fitted, test = self.fitted, self.test(name)
        if name not in self.runners:
            return Outcome(None, test.note)
        failure = (
            f"The {name} test fails for {WHICH} ({{p}}), so the estimates are probably biased. "
            f"{advice.if_misspecified(fitted)}"
        )
        runner = self.runners[name]
        outcome = self.judged(test, partial(self.run, name), runner.level, failure)
        if outcome.status == "n/a" and name == "specification":
            return cannot_tell(f"{test.note} So the model behind {WHICH} is untested.")
        if name == "specification" and outcome.passed and test.pvalue < SUGGESTIVE:
            outcome = cannot_tell(
                f"The specification test rejects at 5% for {WHICH} ({p_text(test.pvalue)}), so "
                "the estimates may be biased. One valid model in twenty is rejected by chance. "
                f"{advice.if_misspecified(fitted)}",
                test.pvalue,
            )
        if not outcome.passed and test.pvalue < SUGGESTIVE and runner.by_shock:
            fit, dependence = fitted.tested.even_fit, fitted.tested.tested_under
            return outcome.about(specification.touched_by(runner.by_shock(fit), fit, dependence))
        return outcome

    def labelling(self) -> Outcome:
        zeros = self.zeros.outcome()
        return zeros if zeros.passed is False else signs_check(self.fitted) or zeros

    def correlation(self) -> Outcome:
        """Hold the assumption of uncorrelated errors against the data."""
        if not self.fitted.estimator.uncorrelated:
            return ABSENT
        test = self.overid()
        if np.isnan(test.pvalue) and not np.isnan(test.statistic):  # it could not be bootstrapped
            return cannot_tell(f"The errors of {WHICH} are assumed to be uncorrelated. {test.note}")
        failure = (
            "The overidentification test finds that the errors are correlated ({p}), but this fit "
            f"assumes that they are not. So the estimates of {WHICH} may be biased."
        )
        outcome = judge(test, USUAL_LEVEL, failure)
        return cannot_tell(outcome.message, test.pvalue) if outcome.passed is False else outcome

    def other_equations(self) -> Outcome:
        """With correlated errors, an equation's estimate uses the errors of all the others."""
        fitted = self.fitted
        if not self.doubts or fitted.estimator.uncorrelated or not fitted.needs[1]:
            return ABSENT
        remedy = "Report robust_conf_set()." if fitted.estimator.rank == 2 else ""
        return assumptions.irregular(
            fitted.estimator.imposed.pairs, self.identified_units(), remedy
        )

    def curvature(self) -> Outcome:
        return curvature_check(self.refits)

    @property
    def refits(self) -> Refits:
        return Refits(self.fitted, self.identified_units(), self._pvalues_in)

    def identified_units(self) -> Array:
        return ~Reported(self.fitted, self.verdict(["identification"])).unidentified

    # What a summary, and the other tools, ask for.

    @property
    def reported(self) -> Reported:
        return Reported(self.shown, self.verdict(["identification"]))

    def statuses(self, units: Array) -> Array:
        """The status of the equation or shock in each of these positions."""
        verdict = self.verdict()
        return np.array([verdict.status([i]) for i in range(len(verdict.names))])[units]

    def rows(self, what: str, index: pd.Index, alpha: float) -> pd.DataFrame:
        """Each entry of "params" or "impact", with its inference and its status."""
        columns = self.reported.uncertainty(what).columns(alpha)
        status = self.statuses(self.shown.units_of(what))
        return pd.DataFrame(columns | {"status": status}, index, copy=True)

    def tidy(self, alpha: float) -> pd.DataFrame:
        return self.rows("params", self.shown.index, alpha).reset_index()

    @cached_property
    def zeros(self) -> ImpliedZeros:
        return ImpliedZeros(self.fitted, self.tests)

    @property
    def restrictions(self) -> HypothesisTest:
        """The test of the zeros that the fit imposes."""
        reason = "the fit imposes none. See recursive= and exclude=."
        return not_applicable("Test of the restrictions", "the imposed zeros hold", reason)

    def side_tests(self) -> list[SideTest]:
        """The tests that a summary of equations shows beside the checks."""
        meaning = (
            "The overidentification test finds that the errors are correlated, as this fit allows."
        )
        name = "Overidentification (H0: uncorrelated)"
        return [SideTest(name, self.overid(), "correlation", meaning)]

    def notes(self) -> list[str]:
        """What a summary should say of the estimator."""
        fitted = self.fitted
        if not (laws := fitted.by_products.get("shock_laws")):
            return []
        notes = [
            "The likelihood assumes shocks that are independent, apart from any common volatility."
        ]
        if wild := np.compress(laws["tail_index"] <= 2, fitted.labels.names).tolist():
            notes.append(
                f"The tails of {quoted(wild)} are so heavy (a tail index of 2 or less) that the "
                "variance is infinite, and a standard deviation describes only this sample. Report "
                "ratios of impacts, as irf(scale='unit') does."
            )
        return notes

    def alternatives(self) -> Iterator[tuple[str, Estimator]]:
        """Estimators that each differ from this one in one option, as far as the others allow."""
        own, size = self.fitted.estimator, len(self.fitted.design.names)
        base = Refined((3,), own.rank, own.uncorrelated) if own.bounded else own
        shared = base.orders, own.rank, own.uncorrelated
        others: list[Estimator] = [Refined(*shared), Eigen(*shared)]
        others += [Phase((3,), size), Likelihood((3,), size, True)] if own.rank == size else []
        for other in (other for other in others if other.name != own.name):
            option = profile(own).differences.get(other.name, f"method={other.name!r}")
            yield option, other.configured(size, {}, np.random.default_rng(0))
        yield from other_orders(base)
        yield (
            f"uncorrelated={not own.uncorrelated}",
            replace(base, uncorrelated=not own.uncorrelated),
        )

    def relabelled(self, fitted: G, require_zeros: bool) -> "Checks[G]":
        """Keep all that the labels do not change, with each shock in its new place."""
        before, after = (unit_rows(transpose(part.mixing[0])) for part in (self.fitted, fitted))
        gaps = np.minimum(
            *(np.abs(before[:, None] - side * after).sum(axis=-1) for side in (1, -1))
        )
        places, is_renaming = gaps.argmin(axis=1), fitted.labels.only_renames(self.fitted.labels)
        moved: dict[Hashable, Hashable] = {
            ("identification", i): ("identification", j) for i, j in enumerate(places)
        }
        tests = {moved.get(key, key): test for key, test in self.tests.items()}
        if not is_renaming:
            tests.pop("labelling", None)
        # A result that was saved without its rows can only be renamed, and keeps its old words.
        stale = OF_THE_LABELS if fitted.design.has_rows else ()
        kept = {name: own.moved(places) for name, own in self.outcomes.items() if name not in stale}
        checks = make_checks(fitted, self.doubts, self.selection, tests, kept, self.eager)
        if is_renaming:
            return checks
        if require_zeros:
            checks.zeros.require()
        return checks.warned(["labelling"])

    def measure_all(self) -> None:
        """Run every test that a summary shows or a method returns, while the rows are at hand."""
        _ = self.verdict(), self.side_tests(), self.zeros.test(), self.unit_tests()
        _ = self.test("specification"), self.test("diagonality")
        self.reported.for_stars(self.shown.main)
        self.fitted.measure_all()

    def _as_saved(self, rows: bool | None) -> dict[str, Any]:
        """The standard errors are stored, so that a later release prints what was published."""
        self.test("identification")
        self.reported.uncertainty(self.fitted.main)
        if self.fitted.loses_rows(rows):
            self.measure_all()
        return {}


def advice_if_weak(
    kind: type[Fitted], design: Regressed, options: CovOptions, estimator: Estimator
) -> str:
    """What to try if an `estimator` does not identify a model of this `kind`."""

    def helps(other: Estimator) -> bool:
        with watching(mute=True):
            other, rows = suit_panel(other, design)
            if (fit := try_fit(rows.reduced_stage, other)) is None:
                return False
            fitted = kind(rows, *kind.default_labels(fit, rows), options)
            return not make_checks(fitted, eager=False).identified().doubts

    return advice.if_weak(kind, design, estimator, helps)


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
