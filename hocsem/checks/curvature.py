"""The curvature check: does a control's curvature supply the skewness?

A control that enters through a curve leaves a skewed remainder in the residuals, which the fit
takes for a shock. So if the residuals show a curve, the model is refitted with flexible controls.
"""

import itertools
from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import stats

from hocsem.checks.refits import Refits, in_words
from hocsem.checks.verdict import ABSENT, WHICH, Outcome, about_each, cannot_tell
from hocsem.core.arrays import Array
from hocsem.core.memory import remembered
from hocsem.errors import quoted
from hocsem.estimation import InMemoryStage, partial_out
from hocsem.estimation.regressed import Regressed, Sample
from hocsem.labels.fitted import Fitted

SAMPLED = 20_000  # rows, on which the curves are sought. The refit uses all the rows.
KNOTS = (0.1, 0.3, 0.5, 0.7, 0.9)  # quantiles
MOST_PAIRED = 6  # continuous controls, whose products are all tried
LEVEL = 0.05  # for all the terms together
ROWS_PER_TERM = 20


class Curve(NamedTuple):
    """Some `terms` (m, rows) made from the controls (k, rows), and the `controls` that they bend.

    That list is empty for a fitted value's square.
    """

    terms: Callable[[Array], Array]
    controls: tuple[str, ...]
    is_square: bool  # the flexible fit has these even where they are not significant


class Flexible(NamedTuple):
    """The `terms` of the flexible fit, their number, and the curves that the residuals show."""

    terms: Callable[[Array], Array]
    size: int
    shown: list[Curve]

    def added_to(self, design: Regressed) -> Regressed:
        return design.with_terms(self.terms, [f"curve {i + 1}" for i in range(self.size)])


class Index(NamedTuple):
    """A combination of the controls, scaled to have a mean of zero and a variance of one."""

    weights: Array
    offset: float

    @classmethod
    def of(cls, weights: Array, exog: Array) -> "Index":
        values = weights @ exog
        return cls(weights / values.std(), values.mean() / values.std())

    def __call__(self, exog: Array) -> Array:
        used = np.flatnonzero(self.weights)
        return np.asarray(self.weights[used] @ exog[used] - self.offset)


def _product(first: Index, second: Index, exog: Array) -> Array:
    return (first(exog) * second(exog))[None]


def _spline(index: Index, knots: Array, exog: Array) -> Array:
    return np.asarray(np.maximum(index(exog) - knots[:, None], 0))


def _is_continuous(values: Array) -> bool:
    return bool(((values > values.min()) & (values < values.max())).any())


def _curves(fitted: Fitted, exog: Array) -> Iterator[Curve]:
    """The curves to try. An instrument gets none: a curve in it would be a valid instrument too.

    Nor does a term of several columns, such as a spline.
    """
    design, eye = fitted.design, np.eye(len(exog))
    instruments = fitted.estimator.imposed.instruments
    own = [j for j, *others in design.term_columns if not others and j not in instruments]
    indexes = {design.exog_names[j]: Index.of(eye[j], exog) for j in own if _is_continuous(exog[j])}
    for name, index in indexes.items():
        yield Curve(partial(_product, index, index), (name,), True)
        yield Curve(partial(_spline, index, np.quantile(index(exog), KNOTS)), (name,), False)
    if len(indexes) <= MOST_PAIRED:
        for a, b in itertools.combinations(indexes, 2):
            yield Curve(partial(_product, indexes[a], indexes[b]), (a, b), False)
    coef = design.reduced_stage.coef[0].copy()
    coef[:, instruments] = 0
    for weights in np.nan_to_num(coef):
        if _is_continuous(weights @ exog):
            index = Index.of(weights, exog)
            yield Curve(partial(_product, index, index), (), True)


def _z_ratios(stage: InMemoryStage, terms: Array) -> Array:
    """Each term's largest robust z ratio for belonging in some regression; 0 if it is redundant."""
    new = stage.unexplained(terms[None])
    is_new = new[0].std(axis=1) > 1e-6 * terms.std(axis=1)
    new, resid = stage.controls.weigh(new)[0], stage.resid[0]
    ratios = np.abs(new @ resid.T) / np.sqrt(new**2 @ resid.T**2 + 1e-300)
    return np.asarray(ratios.max(axis=1) * is_new)


def _terms_of(curves: list[Curve], kept: Array | slice, exog: Array) -> Array:
    return np.vstack([curve.terms(exog) for curve in curves])[kept]


@remembered
def flexible(fitted: Fitted) -> Flexible | None:
    """The flexible fit has the squares, and any other curve that the residuals show.

    It takes the most significant terms first, and at most one for each `ROWS_PER_TERM` rows. It is
    None if no control could be curved.
    """
    if not fitted.design.varying:
        return None
    sample = fitted.design.sample(SAMPLED)
    if not (curves := list(_curves(fitted, sample.exog))):
        return None
    stage = partial_out(*sample)[0]
    ratios = [_z_ratios(stage, curve.terms(sample.exog)) for curve in curves]
    critical = stats.norm.isf(LEVEL / 2 / stage.size / max(sum(map(np.count_nonzero, ratios)), 1))
    strengths = np.array([own.max() for own in ratios])
    ranked = [i for i in np.argsort(-strengths, kind="stable") if strengths[i]]
    chosen = [curves[i] for i in ranked if curves[i].is_square or strengths[i] > critical]
    if not chosen:
        return None
    kept = _independent(sample, _terms_of(chosen, slice(None), sample.exog))
    kept = kept[: max(stage.df_resid // ROWS_PER_TERM, 1)]
    shown = [curves[i] for i in ranked if strengths[i] > critical]
    return Flexible(partial(_terms_of, chosen, kept), len(kept), shown)


def _independent(sample: Sample, terms: Array) -> Array:
    """The positions of the `terms` that neither the controls nor earlier terms explain."""
    exog = np.vstack([sample.exog, terms])
    kept = partial_out(sample.endog[:1], exog, sample.weights, sample.codes)[1] - len(sample.exog)
    return kept[kept >= 0]


def _finding(shown: list[Curve], has_lags: bool) -> tuple[str, str]:
    """What the residuals show, and how to allow for it."""
    named = [curve.controls for curve in shown if curve.controls]
    if not named:
        others = "differences" if has_lags else "add interactions of the controls"
        found = "The residuals depend on the square of a fitted value"
        return found, f"Try logs of the variables, or {others}"
    if len(named[0]) == 2:
        first, second = named[0]
        found = f"The controls {first!r} and {second!r} interact"
        return found, f"Add their product, {first}:{second}, to the formula"
    names = list(dict.fromkeys(own[0] for own in named if len(own) == 1))
    found = f"The control {names[0]!r} has a curved effect"
    if len(names) > 1:
        found = f"The controls {quoted(names, 3)} have curved effects"
    return found, f"Add a square or a spline, as in I({names[0]}**2) or bs({names[0]}, df=6)"


def curvature_check(refits: Refits) -> Outcome:
    fitted = refits.fitted
    if not refits.identified.any() or (found := flexible(fitted)) is None:
        return ABSENT
    if not found.shown:
        return Outcome(True, "The residuals show no curvature in the controls.")
    changes = refits.changes(found.added_to(fitted.design).reduced_stage, fitted.tested_under)
    finding, remedy = _finding(found.shown, bool(fitted.design.lags))
    if not changes:
        return Outcome(True, f"{finding}, but adding squares and splines changes little.")

    def message(change: str) -> str:
        return (
            f"{finding}. The fit may mistake that for a skewed error, which puts {WHICH} in doubt: "
            f"once squares and splines are added, {change}. {remedy}."
        )

    outcome = cannot_tell(message(in_words(changes)))
    return about_each(outcome, {i: message(change) for i, change in changes.items()})
