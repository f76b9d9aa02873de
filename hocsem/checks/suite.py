"""All the tests of one fit, each computed once."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Generic

from hocsem.checks import overid
from hocsem.checks.diagonality import diagonality_test
from hocsem.checks.hypothesis import HypothesisTest, not_applicable
from hocsem.checks.identification import identification_test
from hocsem.checks.restrictions import zeros_test
from hocsem.errors import LabelingError
from hocsem.estimators.eigen import Eigen
from hocsem.estimators.fit import Fit
from hocsem.fitted.base import F
from hocsem.influence.dependence import Dependence
from hocsem.inputs.options import Seed, draw_seed, generator
from hocsem.storage.codec import record

ZERO_LEVEL = 0.001

TESTS: dict[str, Callable[[Fit, Dependence], HypothesisTest]] = {
    "identification": identification_test,
    "diagonality": diagonality_test,
}


@record("checks")
@dataclass(frozen=True, eq=False)
class Checks(Generic[F]):
    """`known` holds the tests run so far that no labelling changes; `selection` chose the rank."""

    fitted: F
    doubts: list[str]
    selection: tuple[HypothesisTest, ...] = ()
    known: dict[str, HypothesisTest] = field(default_factory=dict)

    def test(self, name: str) -> HypothesisTest:
        fitted = self.fitted
        if name not in fitted.estimator.tests:
            reason = f"it is not valid for method={fitted.estimator.name!r}."
            return not_applicable(f"{name.capitalize()} test", "none", reason)
        if name not in self.known:
            self.known[name] = TESTS[name](fitted.fit, fitted.options.dependence)
        return self.known[name]

    @cached_property
    def zeros(self) -> HypothesisTest:
        return zeros_test(self.fitted)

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
        chosen, settings = chosen or list(range(stage.size)), estimator.settings
        if len(chosen) < stage.size:
            stage, settings = stage.select(chosen), {}
        if method == "paper":
            paper = Eigen(estimator.orders, stage.size)
            paper = paper.configured(stage.size, settings, generator(rng))
            return overid.paper_test(stage, paper, options.dependence)
        seed = draw_seed(rng)
        key = f"overid {method} {reps} {seed} {chosen}"
        if key not in self.known:
            self.known[key] = overid.overid_test(
                stage, estimator.orders, options, method, reps, seed
            )
        return self.known[key]

    def relabelled(self, fitted: F, require_zeros: bool) -> "Checks[F]":
        if require_zeros and fitted.mixing is not self.fitted.mixing:
            analytic = replace(fitted.options, cov_type="delta")
            test = zeros_test(replace(fitted, options=analytic, assessed={}))
            if test.pvalue < ZERO_LEVEL:
                raise LabelingError(
                    "No labelling fits these restrictions: even for the closest candidate the data "
                    f"reject {test.null} (p = {test.pvalue:.2g})."
                )
        return replace(self, fitted=fitted)

    def for_saving(self) -> dict[str, Any]:
        self.test("identification")
        return {}
