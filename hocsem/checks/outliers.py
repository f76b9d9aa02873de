"""The influence check: do a few rows, or clusters, decide the fit?

A gross outlier becomes a shock of its own, and then has almost no first-order influence. So the
suspects are the rows of largest Mahalanobis distance as well as those of largest influence, and the
model is refitted without them. Outliers mask each other, so they are dropped in groups too.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from pandas.api.types import is_numeric_dtype

from hocsem.checks.advice import bounded_option
from hocsem.checks.identification import LEVEL, cumulant_words, identification_test
from hocsem.checks.outcome import Outcome
from hocsem.core.arrays import Array
from hocsem.core.cumulants import order_weight, strength
from hocsem.core.statistics import IMPOSED, Leakage
from hocsem.estimators.fit import Fit, try_fit
from hocsem.fitted.base import Fitted
from hocsem.influence.dependence import Dependence
from hocsem.inputs.time.dates import show
from hocsem.resampling.bootstrap import Reference

# How many standard errors one unit, and a group, may move the estimate.
ALONE, TOGETHER = 3.0, 4.0
GROUP_SIZES = (2, 3, 5, 8, 12)
SHOWN = 5


def largest(scores: Array, count: int) -> Array:
    """The positions of the `count` largest scores, the largest first."""
    top = np.argpartition(-scores, min(count, len(scores) - 1))[:count]
    return top[np.argsort(-scores[top], kind="stable")]


@dataclass(frozen=True)
class Suspects:
    """The units, which are rows or clusters, that stand out in a fit."""

    fit: Fit
    groups: Array | None
    errors: Array  # the standard errors of the fit's `Leakage`
    distance: Array  # by row: the Mahalanobis distance
    pull: Array  # by unit: the largest first-order move, in standard errors

    @classmethod
    def of(cls, fit: Fit, dependence: Dependence) -> "Suspects":
        influence, stage = fit.influence(Leakage(fit.forms)), fit.stage
        errors = np.sqrt(influence.spread(dependence)[0][0])
        errors[errors < IMPOSED] = np.inf
        by_unit = dependence.by_unit(influence.blocks())
        pull = np.concatenate([np.abs(part[0].T / errors).max(axis=1) for part in by_unit])
        return cls(fit, dependence.clusters, errors, stage.distances(), pull / stage.nobs)

    def rows(self, units: Array) -> Array:
        return units if self.groups is None else np.flatnonzero(np.isin(self.groups, units))

    def held(self, order: int, rows: slice | Array = slice(None)) -> Array:
        """A bound on what each of some `rows` adds to n times any standardised moment."""
        return self.fit.stage.controls.weigh(self.distance[None, None, rows] ** order, rows)[0, 0]

    def candidates(self) -> Iterator[Array]:
        """Sets of units, the smaller first. A larger share of a small sample would bias any fit."""
        size = self.held(3)
        size = size if self.groups is None else np.bincount(self.groups, size)
        extreme, influential = largest(size, GROUP_SIZES[-1]), largest(self.pull, 3)
        yield from np.array(list(dict.fromkeys([*extreme[:3], *influential])))[:, None]
        for count in (count for count in GROUP_SIZES if count <= math.sqrt(len(size)) / 4):
            yield extreme[:count]
            if count <= len(influential) and set(influential[:count]) != set(extreme[:count]):
                yield influential[:count]

    def harmless(self, units: Array, weakest: float) -> bool:
        """Whether they hold too little of any cumulant for a refit to outrun the first order."""
        rows, nobs = self.rows(units), len(self.distance)
        held = sum(
            order_weight(h) * (self.held(h, rows).sum() / nobs) ** 2
            for h in self.fit.estimator.orders
        )
        return bool(self.pull[units].sum() < ALONE / 2 and held < weakest / 16)

    def refit(self, units: Array) -> Fit | None:
        stage = self.fit.stage.without(self.rows(units))
        return Reference.of(self.fit).refit(stage).fit if stage.df_resid > stage.size else None

    def shift(self, units: Array) -> float:
        """How many standard errors the estimate moves without them; infinite if it vanishes."""
        if (refit := self.refit(units)) is None:
            return np.inf
        return float(np.abs(refit.value(Leakage(self.fit.forms))[0] / self.errors).max())

    def decisive(self) -> tuple[Array, float] | None:
        """The smallest set that does about as much harm as any, if that is too much."""
        fit = self.fit
        shocks = fit.forms[None, : fit.estimator.rank] @ fit.cumulants.root
        weakest = strength(fit.cumulants.tensors, shocks).min()
        tried = [(u, self.shift(u)) for u in self.candidates() if not self.harmless(u, weakest)]
        failing = [
            (units, shift)
            for units, shift in tried
            if shift > (TOGETHER if len(units) > 1 else ALONE)
        ]
        most = max((min(shift, 4 * ALONE) for _, shift in failing), default=0)
        return next(((units, shift) for units, shift in failing if shift >= 0.7 * most), None)

    def standouts(self) -> tuple[int, ...]:
        """The most extreme rows, and the most influential."""
        influential = largest(self.pull, 3 if self.groups is None else 0)
        return tuple(dict.fromkeys(map(int, [*largest(self.distance, 3), *influential])))


def _dominant_row(fit: Fit) -> tuple[int, float, int]:
    """The row that supplies the largest share of a shock's cumulant, that share, and its order.

    Shocks whose cumulant is too small to identify anything are passed over.
    """
    shocks, best = fit.forms[: fit.estimator.rank] @ fit.stage.resid[0], (0, 0.0, 3)
    for order in (order for order in fit.estimator.orders if order <= 4):
        terms = shocks * shocks * shocks if order == 3 else (shocks * shocks) ** 2 - 3
        terms = fit.stage.controls.weigh(terms[None])[0]
        for values, total in zip(terms, terms.sum(axis=1), strict=True):
            row = int((values * np.sign(total)).argmax())
            if total**2 > 4 * math.factorial(order) * len(values) and values[row] / total > best[1]:
                best = row, float(values[row] / total), order
    return best


def influence_check(fitted: Fitted) -> Outcome:
    fit, dependence, index = fitted.fit, fitted.options.dependence, fitted.row_labels()
    suspects, unit = Suspects.of(fit, dependence), "row" if dependence.groups is None else "cluster"

    def named(rows: Array) -> str:
        shown = ", ".join(show(label) for label in index[np.sort(rows[:SHOWN])])
        more = f" and {len(rows) - SHOWN} more" * (len(rows) > SHOWN)
        return f"row{'s' * (len(rows) > 1)} {shown}{more}"

    row, share, order = _dominant_row(fit)
    supply = (
        f"{'all' if share > 0.995 else f'{share:.0%}'} of one shock's {cumulant_words((order,))}"
    )
    remark = f"Row {show(index[row])} supplies {supply}." * (
        share > 0.5 and not fit.estimator.bounded
    )
    if found := suspects.decisive():
        units, shift = found
        members = [suspects.rows(np.array([one])) for one in units]
        rows = np.array([own[suspects.distance[own].argmax()] for own in members])
        culprits = f"the cluster{'s' * (len(rows) > 1)} of " * (unit == "cluster") + named(rows)
        effect = f"the estimates move by {shift:,.1f} standard errors"
        effect = effect if np.isfinite(shift) else "the model has no solution"
    elif remark and _alone_identifies(fit, dependence, row):
        rows = np.array([row])
        culprits, effect = named(rows), "the model fails its identification test"
    else:
        message = (
            f"No {unit} moves the estimates by {ALONE:g} standard errors, and no small group by "
            f"{TOGETHER:g}. {remark}"
        )
        return Outcome(True, message.strip(), remark=remark, standouts=suspects.standouts())
    message = (
        f"A few {unit}s decide this fit: without {culprits}, {effect}. {remark}{' ' * bool(remark)}"
        "Look for a data error, a missing-value code or an episode that the model does not "
        "describe; plot_diagnostics() shows them. Report the fit with and without them"
        f"{_ways_out(fitted, rows)}."
    )
    return Outcome(False, message, culprits=tuple(rows.tolist()), standouts=suspects.standouts())


def _ways_out(fitted: Fitted, rows: Array) -> str:
    bounded, skip = bounded_option(fitted.estimator, fitted.offers), ""
    if "skip" in fitted.offers:
        design = fitted.design
        periods = design.lags + np.flatnonzero(design.has_equation)[rows]
        earlier = periods[:0] if design.skipped is None else design.skipped
        dates = design.times[np.union1d(earlier, periods)]
        labels = dates.tolist() if is_numeric_dtype(dates) else list(map(show, dates))
        skip = f", by HOCVAR(..., skip={labels})"
    return skip + f", or try {bounded}" * bool(bounded)


def _alone_identifies(fit: Fit, dependence: Dependence, row: int) -> bool:
    rows = np.array([row])
    if (refit := try_fit(fit.stage.without(rows), fit.estimator)) is None:
        return False
    before, after = (
        identification_test(fit, dependence),
        identification_test(refit, dependence.without(rows)),
    )
    return bool(before.pvalue <= LEVEL < after.pvalue)
