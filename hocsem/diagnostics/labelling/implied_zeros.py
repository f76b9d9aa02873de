"""The test of the zeros that a causal order, or a sign pattern, implies."""

from collections.abc import Hashable
from dataclasses import replace
from functools import partial

import numpy as np

from hocsem.core.arrays import Array
from hocsem.core.memory import once
from hocsem.core.statistics import Contrasts
from hocsem.diagnostics.calibration import Calibration, calibrated
from hocsem.diagnostics.hypothesis import HypothesisTest, not_applicable
from hocsem.diagnostics.outcome import ON_LABELS, WHICH, Outcome, cannot_tell, judge, p_text
from hocsem.diagnostics.wald import analytic_statistic, analytic_wald
from hocsem.errors import LabelingError
from hocsem.inference.bootstrap import MonteCarlo
from hocsem.inference.uncertainty import assess, bootstrap_wald
from hocsem.structure.fitted import Fitted

NAME = "Labelling test"
WARNING_LEVEL = 0.01
REFUSAL_LEVEL = 0.001
CAUSES = (
    "The cause may be feedback, the wrong order, or a skewed omitted variable or measurement "
    f"error. Label by signs from theory instead. {ON_LABELS}"
)


def _restrictions(fitted: Fitted) -> tuple[str, Array, str] | None:
    """The statistic, matrix and words for the zeros in Lambda if it has any, else the impacts'."""
    labels, variables = fitted.labels, fitted.design.names + fitted.design.exog_names
    if (labels.signs == 0).any():
        present = fitted.present
        if not (zeros := (labels.signs == 0) & present).any():
            return None
        what, positions = "params", np.flatnonzero(zeros[present])
        words = [f"{labels.names[i]}:{variables[j]}" for i, j in np.argwhere(zeros)]
    elif (zeros := labels.impact_signs.T == 0).any():
        what, positions = "impact", np.flatnonzero(zeros)
        words = [f"impact of {labels.names[i]} on {variables[j]}" for j, i in np.argwhere(zeros)]
    else:
        return None
    matrix = np.zeros((len(words), fitted.value(what).size))
    matrix[np.arange(len(words)), positions] = 1
    return what, matrix, " = ".join([*words, "0"])


def recursive_hint(fitted: Fitted) -> str:
    """How to impose the labelling's zeros, if they are those of a causal order."""
    zeros, names = fitted.labels.slope_signs == 0, fitted.design.names
    order = np.argsort(-zeros.sum(axis=1))
    if not fitted.takes_zeros or (np.tri(len(names)) == zeros[np.ix_(order, order)]).any():
        return ""
    return (
        f"If theory rules out feedback, fit(recursive={[names[j] for j in order]}) imposes this "
        "order, and needs weaker assumptions about the errors."
    )


def zeros_test(fitted: Fitted, how: Calibration) -> HypothesisTest:
    """The Wald test of the zeros. `label` waits for it, so it makes no draws that it can spare."""
    if (found := _restrictions(fitted)) is None:
        return not_applicable(NAME, "the implied zeros hold", "the labelling implies no zeros.")
    (what, matrix, null), options = found, fitted.options
    statistic = Contrasts(fitted.statistics[what], matrix)
    uses_main = options.cov_type != "bootstrap" and what == fitted.main
    if uses_main and options.dependence.linear:
        contrasts = fitted.uncertainty(what).combine(matrix)
    else:
        compute = partial(assess, fitted.fit, statistic, options.as_analytic())
        contrasts = once(fitted.assessed, "zeros", compute)
    test = analytic_wald(NAME, null, contrasts, np.zeros(len(matrix)))

    def draw() -> MonteCarlo:
        wald = analytic_statistic(fitted, statistic, np.zeros(len(matrix)))
        return bootstrap_wald(fitted.fit, statistic, wald, how.draws.as_bootstrap())

    return calibrated(test, fitted, how.method, draw, sparing=True)


class ImpliedZeros:
    """The check of one labelling's zeros. Their test is kept among the fit's `tests`."""

    def __init__(self, fitted: Fitted, tests: dict[Hashable, HypothesisTest]) -> None:
        self.fitted, self.tests, self.found = fitted, tests, _restrictions(fitted)

    def test(self, how: Calibration | None = None) -> HypothesisTest:
        usual = Calibration.of(self.fitted)
        if how and not how.gives_the_same_as(usual):
            return zeros_test(self.fitted, how)
        if self.found is None:
            return zeros_test(self.fitted, usual)
        test = once(self.tests, "labelling", partial(zeros_test, self.fitted, how or usual))
        return replace(test, null=self.found[2])  # the equations may have new names

    def outcome(self) -> Outcome:
        if self.found is None:
            return Outcome(None, "No sign or causal order has chosen the labels.")
        zeros = f"that {self.found[2]}" if len(self.found[1]) <= 3 else "its zeros"
        failure = f"Doubtful labelling of {WHICH}: the data reject {zeros} ({{p}}). {CAUSES}"
        test = self.test()
        if np.isnan(test.pvalue) and not np.isnan(test.statistic):  # it could not be bootstrapped
            return cannot_tell(f"The labelling of {WHICH} is untested. {test.note}")
        outcome = judge(test, WARNING_LEVEL, failure)
        passes = f"The data do not reject that {test.null}."
        remark = recursive_hint(self.fitted)
        return replace(outcome, message=passes, remark=remark) if outcome.passed else outcome

    def require(self) -> None:
        test, reps = self.test(), Calibration.of(self.fitted).draws.reps
        # Draws resolve no smaller p-value than one over their number.
        if test.pvalue < (2 / (1 + reps) if test.method == "bootstrap" else REFUSAL_LEVEL):
            raise LabelingError(
                "No labelling fits these restrictions: even for the closest candidate the data "
                f"reject {test.null} ({p_text(test.pvalue)}). {CAUSES}"
            )
