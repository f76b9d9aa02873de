"""The hypothesis tests of one fit, each computed once."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, ClassVar, NamedTuple

import numpy as np

from hocsem.core.arrays import Array
from hocsem.diagnostics import overidentification as overid
from hocsem.diagnostics import specification
from hocsem.diagnostics.diagonality import diagonality_screen, diagonality_test
from hocsem.diagnostics.hypothesis import GOOD_NEWS, HypothesisTest, Test, not_applicable
from hocsem.diagnostics.identification import check as identification
from hocsem.diagnostics.identification import spherical
from hocsem.diagnostics.identification.asymmetry import asymmetry_test, asymmetry_tests
from hocsem.diagnostics.identification.check import LEVEL
from hocsem.diagnostics.identification.each_shock import (
    column_tests,
    most_favourable,
    reported_tests,
)
from hocsem.diagnostics.outcome import USUAL_LEVEL, Outcome
from hocsem.diagnostics.specification import FAILURE_LEVEL
from hocsem.estimation import Dependence, Fit
from hocsem.estimation.estimators.eigen import Eigen
from hocsem.inputs.covariance import CovOptions
from hocsem.inputs.options import Seed, draw_seed, generator
from hocsem.structure.fitted import Fitted


class Runner(NamedTuple):
    """A test, the `level` at which it fails a fit, and what tells the shocks apart in it."""

    test: Test
    level: float = USUAL_LEVEL
    by_shock: Any = None  # each column's test of identification, or the moments of each pair
    screen: Callable[[Fit, Dependence], HypothesisTest | None] | None = None  # see `screens`


class Tests:
    """The part of `Checks` that runs tests. `known` holds those that have been run."""

    fitted: Fitted
    known: dict[str, HypothesisTest]
    outcomes: dict[str, Outcome]

    runners: ClassVar[dict[str, Runner]] = {
        "rank": Runner(identification.identification_test, by_shock=column_tests),
        "asymmetry": Runner(asymmetry_test, by_shock=asymmetry_tests),
        "mean": Runner(
            specification.specification_test,
            FAILURE_LEVEL,
            specification.mean_moments,
            specification.specification_screen,
        ),
        "phase": Runner(specification.phase_test, by_shock=specification.phase_moments),
        "spherical": Runner(spherical.whole_test, by_shock=spherical.shock_tests),
        "even": Runner(specification.even_test, FAILURE_LEVEL, specification.even_moments),
        "diagonality": Runner(diagonality_test, screen=diagonality_screen),
    }
    """The tests, by the names that an estimator's `tests` gives them."""

    def runner(self, name: str) -> Runner:
        return self.runners[self.fitted.estimator.tests[name]]

    def test(self, name: str) -> HypothesisTest:
        fitted = self.fitted
        if name not in fitted.estimator.tests:
            kind = "these imposed zeros" if fitted.estimator.pinned else "this method"
            reason = f"a fit with {kind} does not rest on it."
            return not_applicable(f"{name.capitalize()} test", f"{name} holds", reason)
        test, dependence = self.runner(name).test, fitted.options.dependence
        return self._once(name, lambda: test(self._tested(name), dependence))

    def _tested(self, name: str) -> Fit:
        return self.fitted.even_fit if name == "specification" else self.fitted.fit

    def deciding(self, name: str) -> HypothesisTest:
        """The test behind a check: a wide system's screen if that passes, and else the whole."""
        fitted, key = self.fitted, f"{name} screen"
        screen = name in fitted.estimator.tests and self.runner(name).screen
        is_new = name not in self.outcomes and key not in self.known
        if screen and is_new and (passed := screen(self._tested(name), fitted.options.dependence)):
            self.known[key] = passed
        return self.known.get(key) or self.test(name)

    def tests_by_unit(self, fit: Fit, dependence: Dependence) -> list[HypothesisTest]:
        """The identification test of each equation or shock, in this fit or in one like it."""
        columns = self.runner("identification").by_shock(fit, dependence)
        return reported_tests(columns, fit.estimator.uncorrelated, self.fitted.needs)

    def _with_whole(
        self, fit: Fit, dependence: Dependence, whole: HypothesisTest
    ) -> list[HypothesisTest]:
        """If the `whole` model is identified so is each part, and if not, some part is not."""
        tests = self.tests_by_unit(fit, dependence)
        if whole.pvalue <= LEVEL:
            return [most_favourable(test, whole) for test in tests]
        weakest = identification.least_favourable(tests)
        return [whole if test is weakest and test.pvalue <= LEVEL else test for test in tests]

    def _pvalues_in(self, fit: Fit, dependence: Dependence) -> Array:
        whole = self.runner("identification").test(fit, dependence)
        return np.array([test.pvalue for test in self._with_whole(fit, dependence, whole)])

    def unit_tests(self) -> list[HypothesisTest]:
        fitted, whole = self.fitted, self.test("identification")
        keys = [f"identification {i}" for i in range(len(fitted.labels.names))]
        if keys[0] not in self.known and fitted.design.has_rows:
            tests = self._with_whole(fitted.fit, fitted.options.dependence, whole)
            self.known.update(zip(keys, tests, strict=True))
        return [
            replace(
                self.known.get(key, whole),
                name=whole.name,
                null=f"the {fitted.unit} {name!r} is not identified",
                note=self.known.get(key, whole).note or GOOD_NEWS,
            )
            for key, name in zip(keys, fitted.labels.names, strict=True)
        ]

    def _once(self, key: str, run: Callable[[], HypothesisTest]) -> HypothesisTest:
        if key not in self.known:
            self.known[key] = run()
        return self.known[key]

    def overid(
        self,
        method: str = "auto",
        chosen: list[int] | None = None,
        reps: int = 999,
        rng: Seed = 0,
        options: CovOptions | None = None,
    ) -> HypothesisTest:
        """Test that the errors are uncorrelated, in the subsystem of the `chosen` variables."""
        stage = self.fitted.fit.stage
        estimator = self.fitted.estimator
        options = options or self.fitted.options
        if chosen is None and estimator.rank < stage.size:
            reason = "correlations with the shocks that were left out are not identified."
            return not_applicable(overid.NAME, overid.NULL, reason)
        chosen = chosen or list(range(stage.size))
        settings = {k: v for k, v in estimator.settings.items() if k in ("w1", "w2", "orientation")}
        own: Fit | None = self.fitted.fit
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
