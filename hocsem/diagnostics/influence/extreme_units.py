"""The rows, or clusters, that stand out in a fit, and what the fit is without them.

A gross outlier becomes a shock of its own, and then has almost no first-order influence. So the
suspects are the rows of largest Mahalanobis distance as well as those of largest influence, and the
model is refitted without them. Outliers mask each other, so they are dropped in groups too.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial, reduce
from typing import NamedTuple

import numpy as np
from scipy.optimize import linear_sum_assignment

from hocsem.core.arrays import Array, row_blocks, transpose, unit_rows
from hocsem.core.cumulants import order_weight, strength
from hocsem.core.statistics import IMPOSED, Leakage
from hocsem.estimation import Dependence, Fit, InMemoryStage, try_fit
from hocsem.estimation.variance.clusters import UnitReducer

# How many standard errors one unit, and a group, may move the estimate.
ALONE, TOGETHER = 3.0, 4.0
GROSS = 12.0  # a move that shows the rows to be a shock of their own
GROUP_SIZES = (2, 3, 5, 8, 12)


def largest(scores: Array, count: int) -> Array:
    """The positions of the `count` largest scores, the largest first."""
    top = np.argpartition(-scores, min(count, len(scores) - 1))[:count]
    return top[np.argsort(-scores[top], kind="stable")]


def _leaders(ranked: int, count: int, *tables: Array) -> Array:
    """The columns of `tables` that are among the `count` largest in one of the first rows."""
    table = np.hstack(tables)
    return table[:, np.unique([largest(scores, count) for scores in table[:ranked]])]


def distances(whitener: Array, resid: Array) -> Array:
    """The Mahalanobis distance of each row of `resid` (d, rows)."""
    white = whitener @ resid
    return np.sqrt(np.einsum("dn,dn->n", white, white))


class Decisive(NamedTuple):
    """Some `units`, and the largest `shift` of the estimate without them."""

    units: Array
    shift: float
    moved: Array  # by entry of `Leakage`, the most that any set moves it, if that is too far


@dataclass(frozen=True)
class ExtremeUnits:
    """The units, which are rows or clusters, that lead by distance or by influence."""

    fit: Fit
    dependence: Dependence
    errors: Array  # the standard errors of the fit's `Leakage`
    units: Array  # their numbers
    pull: Array  # their largest first-order move, in standard errors
    held: Array  # at order 3 and then at the fit's, a bound on their part of any moment

    @classmethod
    def of(cls, fit: Fit, dependence: Dependence, variances: Array) -> "ExtremeUnits":
        influence, whitener = fit.influence(Leakage(fit.forms)), fit.cumulants.whitener[0]
        errors = np.where(variances < IMPOSED**2, np.inf, np.sqrt(variances))
        powers = np.array([3, *fit.estimator.orders])[:, None]
        keep = partial(_leaders, 2, GROUP_SIZES[-1])

        def values(piece: InMemoryStage) -> Iterator[Array]:
            stop = 0
            for block in influence.blocks(piece):
                rows = slice(stop, stop := stop + block.shape[-1])
                held = distances(whitener, piece.resid[0, :, rows]) ** powers
                yield np.concatenate([piece.controls.weigh(held[None], rows), block], axis=1)

        def leaders(sums: Array, units: Array) -> Array:
            held, moves = np.split(sums[0], [len(powers)])
            return keep(np.vstack([np.abs(moves / errors[:, None]).max(axis=0), held, units]))

        table = dependence.by_unit(fit.stage, values, UnitReducer(leaders, keep))[0]
        pull, held = table[0] / fit.stage.nobs, table[1:-1] / fit.stage.nobs
        return cls(fit, dependence, errors, table[-1].astype(int), pull, held)

    def rows(self, chosen: Array) -> list[Array]:
        """The rows of each of the `chosen` suspects."""
        clusters, units = self.dependence.clusters, self.units[chosen]
        return clusters.rows(self.fit.stage, units) if clusters else list(units[:, None])

    def candidates(self) -> Iterator[Array]:
        """Sets of suspects, the smaller first. Dropping more of a small sample biases any fit."""
        units = (self.dependence.counts or [self.fit.stage.nobs])[0]
        extreme, influential = largest(self.held[0], GROUP_SIZES[-1]), largest(self.pull, 3)
        yield from np.array(list(dict.fromkeys([*extreme[:3], *influential])))[:, None]
        for count in (count for count in GROUP_SIZES if count <= math.sqrt(units) / 4):
            yield extreme[:count]
            if count <= len(influential) and set(influential[:count]) != set(extreme[:count]):
                yield influential[:count]

    def harmless(self, chosen: Array, weakest: float) -> bool:
        """Whether the `chosen` units hold so little of any cumulant that no refit is needed."""
        weights = [order_weight(h) for h in self.fit.estimator.orders]
        held = weights @ self.held[1:, chosen].sum(axis=1) ** 2
        return bool(self.pull[chosen].sum() < ALONE / 2 and held < weakest / 16)

    def shifts(self, sets: list[Array]) -> Array:
        """Each entry's move without each set, in standard errors; infinite with no solution."""
        fit, rows = self.fit, [np.concatenate(self.rows(chosen)) for chosen in sets]
        enough = np.flatnonzero([fit.stage.df_resid - len(own) > fit.stage.size for own in rows])
        shifts = np.full((len(sets), len(self.errors)), np.inf)
        if enough.size:
            mixing, found = fit.estimator.solve_each(
                (fit.stage.without(rows[i]) for i in enough), fit.mixing[0]
            )
            if found.any():
                mixing = fit.estimator.align(mixing[found], fit.mixing[0], fit.cov[0])[0]
                moves = Leakage(fit.forms)(mixing, fit.cov, fit.stage.coef) / self.errors
                shifts[enough[found]] = np.abs(moves)
        if fit.estimator.uses_large_shocks:
            # Rows that hold a quarter of the variance in some direction may have chosen the laws.
            gross = math.sqrt(fit.stage.nobs) / 8
            for i in enough:
                if shifts[i].max() > ALONE or self.held[0, sets[i]].sum() > gross:
                    shifts[i] = self._distance_from_rest(rows[i])
        return shifts

    def _distance_from_rest(self, rows: Array) -> Array | float:
        """How far the fit lies from a new one without `rows`, in that one's standard errors.

        A large shock rightly pins its own column down, and so moves it by many of the whole
        sample's standard errors. It is suspect only if the other rows disagree with it.
        """
        fit = self.fit
        if (rest := try_fit(fit.stage.without(rows), fit.estimator)) is None:
            return np.inf
        likeness = np.abs(unit_rows(transpose(rest.forms @ fit.mixing[0])))
        order = linear_sum_assignment(likeness, maximize=True)[1]
        rest = rest.reordered(order, np.ones(len(order)))
        turn = Leakage(rest.forms)
        errors = rest.influence(turn).errors(self.dependence.without(rows))[0]
        return np.asarray(np.abs(fit.value(turn)[0]) / errors)

    def decisive(self) -> Decisive | None:
        """The smallest set that does about as much harm as any, if that is too much."""
        fit = self.fit
        shocks = fit.forms[None, : fit.estimator.rank] @ fit.cumulants.root
        weakest = strength(fit.cumulants.tensors, shocks).min()
        sets = [chosen for chosen in self.candidates() if not self.harmless(chosen, weakest)]
        shifts = self.shifts(sets)
        too_far = (
            shifts > np.array([TOGETHER if len(units) > 1 else ALONE for units in sets])[:, None]
        )
        if not too_far.any():
            return None
        moved = np.where(too_far, shifts, 0)
        harm = moved.max(axis=1)
        first = int(np.argmax(harm >= 0.7 * min(harm.max(), GROSS)))
        return Decisive(sets[first], float(harm[first]), moved.max(axis=0))

    def furthest_rows(self, chosen: Array) -> Array:
        """For each of the `chosen` suspects, its row of largest distance."""
        members, whitener = self.rows(chosen), self.fit.cumulants.whitener[0]

        def leaders(piece: InMemoryStage, start: int) -> Array:
            tables = []
            for i, rows in enumerate(members):
                rows = rows[(start <= rows) & (rows < start + piece.nobs)]
                table = np.zeros((len(members) + 1, len(rows)))
                table[i], table[-1] = 1 + distances(whitener, piece.resid[0][:, rows - start]), rows
                tables.append(table)
            return keep(np.zeros((len(members) + 1, 1)), *tables)

        keep = partial(_leaders, len(members), 1)
        table = self.fit.stage.fold(leaders, keep)
        return table[-1, table[:-1].argmax(axis=1)].astype(int)

    def influential_rows(self) -> Array:
        return self.units[largest(self.pull, 0 if self.dependence.clusters else 3)]


class Extremes(NamedTuple):
    """The `row` with the largest `share` of a shock's cumulant, and the `furthest` rows."""

    row: int
    share: float
    order: int
    furthest: Array


def extremes(fit: Fit) -> Extremes:
    """Shocks whose cumulant is too small to identify anything are passed over."""
    forms, whitener = fit.forms[: fit.estimator.rank], fit.cumulants.whitener[0]
    orders = [order for order in fit.estimator.orders if order <= 4]
    count = len(orders) * len(forms)
    keep = partial(_leaders, 2 * count + 1, 3)

    def merge(left: tuple[Array, Array], right: tuple[Array, Array]) -> tuple[Array, Array]:
        return left[0] + right[0], keep(left[1], right[1])

    def of_block(piece: InMemoryStage, start: int, rows: slice) -> tuple[Array, Array]:
        """The sums of the cumulants' terms, and the rows that lead them in either direction."""
        shocks = forms @ piece.resid[0, :, rows]
        distance = distances(whitener, piece.resid[0, :, rows])
        squares = shocks * shocks
        parts = [squares * shocks if order == 3 else squares * squares - 3 for order in orders]
        terms = piece.controls.weigh(np.vstack([shocks[:0], *parts])[None], rows)[0]
        best = np.unique([*terms.argmax(axis=1), *terms.argmin(axis=1), *largest(distance, 3)])
        table = np.vstack(
            [terms[:, best], -terms[:, best], distance[best], start + rows.start + best]
        )
        return terms.sum(axis=1), table

    def of_piece(piece: InMemoryStage, start: int) -> tuple[Array, Array]:
        return reduce(merge, (of_block(piece, start, b) for b in row_blocks(piece.nobs, 2)))

    (totals, table), best = fit.stage.fold(of_piece, merge), (0, 0.0, 3)
    for i, order in enumerate(np.repeat(orders, len(forms)).tolist()):
        if not totals[i] ** 2 > 4 * math.factorial(order) * fit.stage.nobs:
            continue
        shares = table[i] / totals[i]
        if shares.max() > best[1]:
            best = int(table[-1, shares.argmax()]), float(shares.max()), order
    return Extremes(*best, table[-1, largest(table[-2], 3)].astype(int))
