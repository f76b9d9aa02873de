"""The hypothesis tests of one fit. Each is run once, for the user and for the checks alike."""

from collections.abc import Callable, Hashable, Mapping
from dataclasses import replace
from functools import partial

import numpy as np
from scipy import stats

from hocsem.checks import identification
from hocsem.checks import overidentification as overid
from hocsem.checks.calibration import Calibration
from hocsem.checks.identification import IDENTIFICATION_LEVEL, most_favourable, reported_tests
from hocsem.checks.profiles import Runner, profile
from hocsem.checks.verdict import USUAL_LEVEL, WHICH, Outcome, cannot_tell, judge, p_text
from hocsem.core.arrays import Array
from hocsem.core.memory import once
from hocsem.estimation import Dependence, Fit
from hocsem.estimation.estimators.eigen import Eigen
from hocsem.inference.hypothesis import GOOD_NEWS, HypothesisTest, not_applicable
from hocsem.inputs.options import Seed, generator
from hocsem.labels.fitted import Fitted

SUGGESTIVE = 0.05  # a p-value that does not fail a fit, but is no reassurance

Run = Callable[[Dependence], HypothesisTest]


def noted(test: HypothesisTest, fitted: Fitted) -> HypothesisTest:
    """A test that was run on `fitted.tested`, with a note of any rows that this leaves out."""
    return replace(test, note=f"{test.note} {fitted.left_out_of_tests}".strip())


class Tests:
    """The part of `Checks` that runs tests. `tests` holds those that have been run."""

    fitted: Fitted
    tests: dict[Hashable, HypothesisTest]

    @property
    def runners(self) -> Mapping[str, Runner]:
        """The test behind each check that applies."""
        return profile(self.fitted.estimator).tests

    def test(self, name: str) -> HypothesisTest:
        fitted = self.fitted
        if name not in self.runners:
            kind = "these imposed zeros" if fitted.estimator.imposed.restricted else "this method"
            reason = f"a fit with {kind} does not assume what it tests."
            return not_applicable(f"{name.capitalize()} test", f"{name} holds", reason)
        if name == "identification":
            run = partial(self.runners[name].test, fitted.fit, fitted.tested_under)
            return once(self.tests, name, run)
        return self.test_of_model(name, partial(self.run, name), self.runners[name].level)

    def run(self, name: str, dependence: Dependence) -> HypothesisTest:
        tested = self.fitted.tested
        fit = tested.even_fit if name == "specification" else tested.fit
        return noted(self.runners[name].test(fit, dependence), self.fitted)

    def test_of_model(self, name: str, run: Run, level: float = USUAL_LEVEL) -> HypothesisTest:
        """A test whose null is good news.

        HAC lags may leave it too few independent stretches of time to reject. It is then run as if
        the rows were independent. That errs toward rejecting, so only a pass is taken from it.
        """

        def find() -> HypothesisTest:
            dependence = self.fitted.tested.tested_under
            test, units = run(dependence), dependence.units(self.fitted.design.nobs)
            if not dependence.maxlags or judge(test, level, "", units).passed is not None:
                return test
            by_rows = run(Dependence())
            note = f"The {test.name.lower()} passes even with no allowance for serial correlation."
            return replace(by_rows, note=note) if by_rows.pvalue >= SUGGESTIVE else test

        return once(self.tests, name, find)

    def judged(self, test: HypothesisTest, run: Run, level: float, failure: str) -> Outcome:
        """The outcome of such a `test`, with a second look if few clusters or long lags blunt it.

        That look `run`s the test as if the rows were independent. It can raise a doubt, but never
        fail a fit.
        """
        dependence = self.fitted.tested_under
        units = dependence.units(self.fitted.design.nobs)
        outcome = judge(test, level, failure, units)
        is_blunt = stats.chi2.isf(level, test.df) > units / 4
        if outcome.passed is False or not (dependence.is_given and is_blunt):
            return outcome
        by_rows = run(Dependence())
        if by_rows.pvalue < level and not (outcome.passed and test.pvalue >= SUGGESTIVE):
            pieces = "clusters" if dependence.clusters else "independent stretches of time"
            return cannot_tell(
                f"If the rows are independent, the data reject that {test.null} "
                f"({p_text(by_rows.pvalue)}), and the estimates of {WHICH} may be biased. With "
                f"only {units:.0f} {pieces}, the test that allows for dependence is too weak to "
                "settle this.",
                test.pvalue,
            )
        if dependence.maxlags and by_rows.pvalue >= SUGGESTIVE:  # see `test_of_model`
            return judge(test, level, failure)
        return outcome

    def tests_by_unit(self, fit: Fit, dependence: Dependence) -> list[HypothesisTest]:
        """The identification test of each equation or shock, in this fit or in one like it."""
        columns = self.runners["identification"].by_shock(fit, dependence)
        return reported_tests(columns, fit.estimator.uncorrelated, self.fitted.needs)

    def _with_whole(
        self, fit: Fit, dependence: Dependence, whole: HypothesisTest
    ) -> list[HypothesisTest]:
        """If the `whole` model is identified so is each part, and if not, some part is not."""
        tests = self.tests_by_unit(fit, dependence)
        if whole.pvalue <= IDENTIFICATION_LEVEL:
            return [most_favourable(test, whole) for test in tests]
        weakest = identification.least_favourable(tests)
        return [
            whole if test is weakest and test.pvalue <= IDENTIFICATION_LEVEL else test
            for test in tests
        ]

    def _pvalues_in(self, fit: Fit, dependence: Dependence) -> Array:
        whole = self.runners["identification"].test(fit, dependence)
        return np.array([test.pvalue for test in self._with_whole(fit, dependence, whole)])

    def unit_tests(self) -> list[HypothesisTest]:
        fitted, whole = self.fitted, self.test("identification")
        keys = [("identification", i) for i in range(len(fitted.labels.names))]
        if keys[0] not in self.tests and fitted.design.has_rows:
            tests = self._with_whole(fitted.fit, fitted.tested_under, whole)
            self.tests.update(zip(keys, tests, strict=True))
        return [
            replace(
                self.tests.get(key, whole),
                name=whole.name,
                null=f"the {fitted.unit} {name!r} is not identified",
                note=self.tests.get(key, whole).note or GOOD_NEWS,
            )
            for key, name in zip(keys, fitted.labels.names, strict=True)
        ]

    def overid(
        self, how: Calibration | None = None, variables: list[int] | None = None
    ) -> HypothesisTest:
        """Test that the errors are uncorrelated, in the whole system or in some `variables`."""
        fitted, usual = self.fitted, Calibration.of(self.fitted)
        if variables is None and fitted.estimator.rank < fitted.fit.stage.size:
            reason = "correlations with the shocks that were left out are not identified."
            return not_applicable(overid.NAME, overid.NULL, reason)
        how = how or usual

        def run() -> HypothesisTest:
            return noted(overid.overid_test(fitted.tested, variables, how), fitted)

        is_usual = variables is None and how.gives_the_same_as(usual)
        return once(self.tests, "overid", run) if is_usual else run()

    def paper_overid(self, variables: list[int] | None, rng: Seed) -> HypothesisTest:
        """The paper's form of that test."""
        fitted, stage, settings = self.fitted, self.fitted.fit.stage, self.fitted.estimator.settings
        if variables is not None:
            stage, settings = stage.select(variables), {}
        elif fitted.estimator.rank < stage.size:
            return self.overid()  # which says why it does not apply
        paper = Eigen(fitted.estimator.orders, stage.size)
        paper = paper.configured(stage.size, settings, generator(rng))  # with the fit's w1 and w2
        return overid.paper_test(stage, paper, fitted.tested_under)
