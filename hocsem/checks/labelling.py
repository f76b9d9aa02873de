"""The labelling check: do the labels' zeros hold, and was the choice of labels clear?"""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy import stats
from scipy.optimize import linear_sum_assignment

from hocsem.checks.calibration import Calibration, calibrated
from hocsem.checks.verdict import (
    ABSENT,
    ON_LABELS,
    WHICH,
    Outcome,
    about_each,
    cannot_tell,
    judge,
    p_text,
)
from hocsem.checks.wald import analytic_statistic, analytic_wald
from hocsem.core.arrays import Array, diagonal, transpose
from hocsem.core.memory import once
from hocsem.core.statistics import Contrasts, ShockWeights, Statistic, demixing
from hocsem.errors import LabelingError
from hocsem.inference.bootstrap import MonteCarlo
from hocsem.inference.hypothesis import HypothesisTest, not_applicable
from hocsem.inference.uncertainty import assess, bootstrap_wald
from hocsem.labels.fitted import Fitted
from hocsem.labels.labeler import best_assignments

# The test of the zeros that a causal order, or a sign pattern, implies.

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


# Were the signs that chose a labelling more than noise?
#
# Two things can go wrong. A sign that the chosen shock was asked to have may be within noise of
# zero. Or another shock may have been ruled out only by such a sign.

NOISE = 1.0  # a sign that was asked for has no support below this z ratio
CLEAR = 1.645  # a rival is ruled out by a sign that is wrong at 5%, one-sided
ADVICE = f"Put signs only on clearly nonzero coefficients or impacts. {ON_LABELS}"


def could_have(ratios: Array, pattern: Array) -> Array:
    """Which shocks, by their z ratios (r, m), could have the signs `pattern` (m,) either way up."""
    signed, zeros = np.abs(pattern) == 1, pattern == 0
    along = ratios[:, signed] * pattern[signed]
    either = (along > -CLEAR).all(axis=1) | (along < CLEAR).all(axis=1)
    return np.asarray(either & (np.abs(ratios[:, zeros]) < 1.96).all(axis=1))


def _patterns(fitted: Fitted, i: int, on_rows: Array) -> list[Array]:
    """The sets of relative signs, over `ShockWeights`, that label i demands of its shock."""
    labels, width = fitted.labels, len(on_rows)
    impacts = np.concatenate([np.full(width, np.nan), labels.impact_signs[i]])
    if labels.turned:
        return [impacts]
    own, rows = labels.targets[i], np.concatenate([on_rows, labels.impact_signs[i] * np.nan])
    rows[own] = 1
    # An equation's error has the sign of its own entry, unless a VAR's is given another.
    if not (fitted.flips and abs(impacts[width + own]) == 1):
        impacts[own if fitted.fit.rows_identified else width + own] = 1
    return [pattern for pattern in (rows, impacts) if np.isfinite(pattern).sum() > 1] or [impacts]


def signs_check(fitted: Fitted) -> Outcome | None:
    """None if no sign was given."""
    labels, design, fit = fitted.labels, fitted.design, fitted.fit
    size, rank = fit.mixing.shape[1:]
    given = np.abs(np.hstack([labels.signs, labels.impact_signs]))
    if not (given == 1).any():
        return None
    controls = np.flatnonzero(np.isfinite(labels.signs[:, len(design.names) :]).any(axis=0))
    statistic = ShockWeights(design.independent[1], controls)
    errors = fit.influence(statistic).errors(fitted.options.dependence)
    ratios = (fit.value(statistic) / errors).reshape(rank, -1)
    terms = design.names[:size] + [design.exog_names[k] for k in controls]
    words = [f"the {{}} equation's weight on {term!r}" for term in terms]
    words += [f"the impact of {{}} on {name!r}" for name in design.names]

    on_rows = labels.signs[:, [*range(size), *(size + controls)]]
    restricted = np.flatnonzero(np.isfinite(given).any(axis=1)).tolist()
    demands = {i: _patterns(fitted, i, on_rows[i]) for i in restricted}
    asked = [
        (abs(ratios[i, entry]), i, entry)
        for i, patterns in demands.items()
        for entry in np.flatnonzero((np.abs(patterns) == 1).any(axis=0)).tolist()
    ]

    def in_words(ratio: float, i: int, entry: int) -> str:
        return f"{words[entry].replace('{}', repr(labels.names[i]), 1)} has z = {ratio:.1f}"

    problems: dict[int, str] = {}  # by the label in doubt, the gravest first
    for ratio, i, entry in sorted(asked):
        if ratio < NOISE:
            weakest = in_words(ratio, i, entry)
            problems.setdefault(
                i, f"one sign is that of an estimate within noise of zero: {weakest}."
            )

    possible = np.array(
        [np.all([could_have(ratios, p) for p in demands[i]], axis=0) for i in restricted]
    )
    if fitted.estimator.imposed.restricted:
        possible &= fitted.estimator.imposed.may_swap[restricted]
    possible[np.arange(len(restricted)), restricted] = True
    for other in best_assignments(np.where(possible, 0, np.inf), 2):
        for i, rival in ((i, j) for i, j in zip(restricted, other, strict=True) if i != j):
            problems.setdefault(
                i,
                f"the shock now called {labels.names[rival]!r} could also have the signs of "
                f"{labels.names[i]!r}, within sampling error.",
            )

    pvalue = float(stats.norm.sf(min(asked)[0]))
    if not problems:
        weakest = in_words(*min(asked))
        return Outcome(
            True, f"The signs pick one labelling clearly. For the weakest, {weakest}.", pvalue
        )
    messages = {i: f"Doubtful labelling of {WHICH}: {why} {ADVICE}" for i, why in problems.items()}
    outcome = Outcome(False, next(iter(messages.values())), pvalue)
    # New names go to single shocks. Equations are assigned together, so one doubt touches all.
    return about_each(outcome, messages) if labels.turned else outcome


# Did the convention that names shocks by default choose clearly, or could noise swap them?

CLOSE, REMOTE = 0.9, 0.05  # ratios that are a tie, and that are none, whatever their error
CLEAR_LEAD = 1.96


def _weights(mixing: Array, cov: Array, by_rows: bool) -> Array:
    """How strongly each shock is tied to each standardised variable: (..., r, d)."""
    scale = np.sqrt(diagonal(cov))[..., None, :]
    return demixing(mixing, cov) * scale if by_rows else transpose(mixing) / scale


@dataclass(frozen=True)
class _Ratios(Statistic):
    """The product of the weights under each of some `rivals` (m, r), over that under `targets`."""

    targets: Array
    rivals: Array
    by_rows: bool

    def __call__(self, mixing: Array, cov: Array, coef: Array) -> Array:
        weights, shocks = _weights(mixing, cov, self.by_rows), np.arange(len(self.targets))
        own = weights[..., shocks, self.targets][..., None, :]
        return np.asarray((weights[..., shocks, self.rivals] / own).prod(axis=-1))


def _rivals(score: Array, targets: Array, movable: Array, shocks: Array) -> Array:
    """For each of `shocks`, the best assignment (r,) that gives it another variable."""
    free = np.setdiff1d(np.arange(score.shape[1]), targets[~movable])
    found = np.tile(targets, (len(shocks), 1))
    for rival, shock in zip(found, shocks, strict=True):
        barred = score.copy()
        barred[shock, targets[shock]] = -1e6
        rival[movable] = free[linear_sum_assignment(barred[movable][:, free], maximize=True)[1]]
    return found


def tie_check(fitted: Fitted) -> Outcome:
    """The default gives the shocks the variables with the largest product of weights."""
    labels, fit, targets = fitted.labels, fitted.fit, np.array(fitted.labels.targets)
    chosen = np.isfinite(np.hstack([labels.signs, labels.impact_signs])).any(axis=1)
    chosen[list(fitted.estimator.imposed.pinned)] = True
    # A shock with a new name keeps the variable that the default gave it.
    movable = np.ones_like(chosen) if labels.turned else ~chosen
    chosen[list(labels.rules)] = True
    if not targets.size or chosen.all() or fit.stage.size - (~movable).sum() < 2:
        return ABSENT
    shocks = np.flatnonzero(~chosen)
    score = np.log(np.abs(_weights(fit.mixing, fit.cov, fit.rows_identified)[0]) + 1e-300)
    if (imposed := fitted.estimator.imposed).order:  # no name can leave its block
        score = np.where(imposed.may_swap, score, -1e5)
    statistic = _Ratios(targets, _rivals(score, targets, movable, shocks), fit.rows_identified)
    ratios = np.abs(fit.value(statistic)[0])
    if ratios.max() < REMOTE:
        return ABSENT
    errors = fit.influence(statistic).errors(fitted.options.dependence)[0]
    tied = (ratios > CLOSE) | ((ratios >= REMOTE) & (1 - ratios < CLEAR_LEAD * errors))
    message = (
        f"The default label of {WHICH} is nearly a tie: another variable's name would fit about "
        "as well, so the names and signs could swap in another sample. Name them with label(). "
        f"{ON_LABELS}"
    )
    return cannot_tell(message).about(shocks[tied]) if tied.any() else ABSENT
