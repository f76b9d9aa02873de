"""The checks of a fit with interactions: those of its linear system, and their identification."""

from dataclasses import dataclass, replace
from typing import Any, cast

import numpy as np

from hocsem.checks.checks import Checks
from hocsem.checks.identification import IDENTIFICATION_LEVEL, least_favourable
from hocsem.core.arrays import cholesky, inverse
from hocsem.errors import quoted
from hocsem.estimation import Influence
from hocsem.inference.hypothesis import GOOD_NEWS, HypothesisTest, chi_squared
from hocsem.labels.robust_set import ConfidenceSet
from hocsem.storage.codec import record
from hocsem.system.checks import RestrictedChecks
from hocsem.system.instruments import has_strong_instruments
from hocsem.system.interactions.estimator import Interacted
from hocsem.system.interactions.fitted import FittedInteractions
from hocsem.system.restriction_tests import by_strong_instruments, short_rank


def _identification(joint: FittedInteractions, equation: int) -> HypothesisTest:
    """Strong instruments identify an equation's slopes. Failing those, the squared errors must."""
    if has_strong_instruments(joint, equation):
        return by_strong_instruments(joint, equation)
    estimator, stage, rows = cast(Interacted, joint.estimator), joint.fit.sample, joint.rows()[None]
    slopes, count = estimator.slopes_of(equation), len(estimator.moments_of(equation)[0])
    name, null = "Identification test", "the moments leave an interaction undetermined"
    if count < len(slopes):
        return HypothesisTest(name, null, 0.0, 1, 1.0, note=GOOD_NEWS)
    forms = inverse(cholesky(stage.cov[0][np.ix_(slopes, slopes)])) @ np.eye(stage.size)[slopes]
    block = estimator.table(stage, rows, equation)[0, :count] @ forms.T
    entries = [estimator.moment_influence(stage, rows, equation, own[None]) for own in forms]
    values = np.stack(entries, axis=2)[:, :count].reshape(1, block.size, -1)
    dependence = joint.options.dependence
    cov = Influence.of_rows(stage, values).covariance(dependence)[0]
    return chi_squared(name, null, *short_rank(block, cov, dependence.units(stage.nobs)), GOOD_NEWS)


@record("interaction_checks")
@dataclass(frozen=True, eq=False, kw_only=True)
class InteractionChecks(RestrictedChecks):
    """`fitted` is the linear system that is left once the `joint` fit's products are taken out."""

    joint: FittedInteractions

    @property
    def shown(self) -> FittedInteractions:
        return self.joint

    def _interacted(self) -> list[int]:
        """The equations that hold a product."""
        products = slice(self.joint.size, self.joint.estimator.rank)
        return list(np.flatnonzero(self.joint.present[:, products].any(axis=1)).tolist())

    def stricter_tests(self) -> dict[int, HypothesisTest]:
        tests = super().stricter_tests()
        for i in self._interacted():
            own = tests.get(i, self.unit_tests()[i])
            tests[i] = least_favourable([own, _identification(self.joint, i)])
        return tests

    def weak_message(self, tests: dict[int, HypothesisTest], steps: str) -> str:
        if any(
            not _identification(self.joint, i).pvalue <= IDENTIFICATION_LEVEL
            for i in set(tests) & set(self._interacted())
        ):
            steps = (
                f"To estimate {quoted(self.joint.interactions.names, 3)}, the variable needs a "
                "skewed error in every group, or over the whole range, of the control. Pool small "
                "groups. Or add an instrument times the control to the formula and to exclude."
            )
        return super().weak_message(tests, steps)

    def robust_sets(self, alpha: float) -> dict[int, ConfidenceSet]:
        return {}

    def has_robust_interval(self, equation: int) -> bool:
        return False

    def notes(self) -> list[str]:
        note = "The tests of the model are run with the interactions' estimated effects taken out."
        return [*super().notes(), note]

    def relabelled(self, fitted: Any, require_zeros: bool) -> Checks[Any]:
        """The causal order fixes the equations' places, so only their names can change."""
        linear, labels = super().relabelled(fitted, require_zeros), self.joint.labels
        names = (*fitted.labels.names, *labels.names[self.joint.size :])
        joint = replace(self.joint, labels=replace(labels, names=names))
        return replace(
            self, fitted=fitted, tests=linear.tests, outcomes=linear.outcomes, joint=joint
        )

    def measure_all(self) -> None:
        super().measure_all()
        self.joint.measure_equations()
        _ = self.joint.leakage
