"""The influence check: do a few rows, or clusters, decide the fit?"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from itertools import compress
from typing import NamedTuple

import numpy as np

from hocsem.checks.identification import IDENTIFICATION_LEVEL, cumulant_words
from hocsem.checks.profiles import profile
from hocsem.checks.refits import PValues, Refits, largest_by_unit, leakage_errors, refit_like
from hocsem.checks.verdict import ON_CHECKS, WHICH, Outcome
from hocsem.core.arrays import Array, raised, row_blocks
from hocsem.core.cumulants import contract_to_vectors, order_weight, strength
from hocsem.core.memory import remembered
from hocsem.core.statistics import Leakage
from hocsem.estimation import Dependence, Fit, InMemoryStage
from hocsem.estimation.first_stage.residuals import Rows
from hocsem.estimation.variance.clusters import UnitReducer

SHOWN = 5


def influence_check(refits: Refits) -> Outcome:
    fitted, identified = refits.fitted, refits.identified
    fit, dependence = fitted.fit, fitted.options.dependence
    suspects = extreme_units(fit, dependence)
    unit = "cluster" if dependence.clusters else "row"

    def named(rows: Array) -> str:
        shown = ", ".join(fitted.design.row_names(np.sort(rows[:SHOWN])))
        more = f" and {len(rows) - SHOWN} more" if len(rows) > SHOWN else ""
        return f"{'rows' if len(rows) > 1 else 'row'} {shown}{more}"

    row, share, order, furthest = extremes(fit)
    standouts = tuple(dict.fromkeys(map(int, [*furthest, *suspects.influential_rows()])))
    supply = (
        f"{'all' if share > 0.995 else f'{share:.0%}'} of one shock's {cumulant_words((order,))}"
    )
    dominant = share > 0.5 and not fit.estimator.bounded
    remark = f"Row {fitted.design.row_names([row])[0]} supplies {supply}." if dominant else ""
    if found := suspects.decisive():
        rows, shift = suspects.furthest_rows(found.units), found.shift
        # Rows that make a shock of their own distort them all. An unidentified one moves anyway.
        moved = largest_by_unit(fitted, found.moved)
        touched = np.flatnonzero((moved > 0) | (moved[identified] > GROSS).any())
        culprits = named(rows)
        if dependence.clusters:
            culprits = f"the {'clusters' if len(rows) > 1 else 'cluster'} of {culprits}"
        effect = f"the estimates move by {shift:,.1f} standard errors"
        effect = effect if np.isfinite(shift) else "the model has no solution"
    elif remark and (touched := _identified_by(row, refits.identification, fit, dependence)).size:
        rows = np.array([row])
        culprits, effect = named(rows), "identification fails"
    else:
        message = (
            f"No {unit} moves the estimates by {ALONE:g} standard errors, and no small group by "
            f"{TOGETHER:g}. {remark}"
        )
        return Outcome(True, message.strip(), remark=remark, standouts=standouts)
    message = (
        f"A few {unit}s decide the estimates of {WHICH}: without {culprits}, {effect}. Check the "
        f"data. {fitted.how_to_drop(rows)} {ON_CHECKS}"
    )
    return Outcome(False, message, np.nan, remark, tuple(rows.tolist()), standouts).about(touched)


def _identified_by(row: int, identification: PValues, fit: Fit, dependence: Dependence) -> Array:
    """The equations or shocks that pass their identification test only with this row."""
    rows = np.array([row])
    stage = fit.stage.without(rows)
    mixing, found = fit.estimator.solve(stage, fit.mixing[0])
    if not found[0]:
        return rows[:0]
    refit = Fit(stage, fit.estimator, fit.estimator.align(mixing, fit.mixing[0], fit.cov[0])[0])
    before, after = identification(fit, dependence), identification(refit, dependence.without(rows))
    return np.flatnonzero((before <= IDENTIFICATION_LEVEL) & (after > IDENTIFICATION_LEVEL))


# The rows, or clusters, that stand out in a fit, and what the fit is without them.
#
# A gross outlier becomes a shock of its own, and then has almost no first-order influence. So the
# suspects are the rows of largest Mahalanobis distance as well as those of largest influence, and
# the model is refitted without them. Outliers mask each other, so they are dropped in groups too.

# How many standard errors one unit, and a group, may move the estimate.
ALONE, TOGETHER = 3.0, 4.0
GROSS = 12.0  # a move that shows the rows to be a shock of their own
GROUP_SIZES = (2, 3, 5, 8, 12)
OUTERMOST = 500  # rows, among which the most influential are sought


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
    distance: Array  # their part of the mean cubed distance
    held: Array  # (orders, r, units), a bound on their part of each shock's moments
    moves: Array  # (entries, units), all their first-order moves, in standard errors

    def rows(self, chosen: Array) -> list[Array]:
        """The rows of each of the `chosen` suspects."""
        clusters, units = self.dependence.clusters, self.units[chosen]
        return clusters.rows(self.fit.stage, units) if clusters else list(units[:, None])

    def candidates(self) -> Iterator[Array]:
        """Sets of suspects, the smaller first. Dropping more of a small sample biases any fit."""
        units = (self.dependence.counts or [self.fit.stage.nobs])[0]
        extreme, influential = largest(self.distance, GROUP_SIZES[-1]), largest(self.pull, 3)
        yield from np.array(list(dict.fromkeys([*extreme[:3], *influential])))[:, None]
        for count in (count for count in GROUP_SIZES if count <= math.sqrt(units) / 4):
            yield extreme[:count]
            if count <= len(influential) and set(influential[:count]) != set(extreme[:count]):
                yield influential[:count]

    def harmless(self, chosen: Array, strengths: Array) -> bool:
        """Whether the `chosen` units move the fit little, and hold little of any cumulant."""
        weights = [order_weight(h) for h in self.fit.estimator.orders]
        held = weights @ self.held[..., chosen].sum(axis=-1) ** 2
        move = np.abs(self.moves[:, chosen].sum(axis=1)).max()
        return bool(move < ALONE / 2 and (held < strengths / 16).all())

    def remote(self, chosen: Array, weakest: float) -> bool:
        """Whether they rival the weakest shock, and so may have led the search astray."""
        orders, nobs = np.array(self.fit.estimator.orders), self.fit.stage.nobs
        sizes = (nobs * self.distance[chosen]) ** (orders[:, None] / 3) / nobs
        return bool(([order_weight(h) for h in orders] @ sizes**2).sum() > weakest / 16)

    def worth_refitting(self) -> list[Array]:
        fit, sets = self.fit, list(self.candidates())
        shocks = fit.forms[None, : fit.estimator.rank] @ fit.cumulants.root
        strengths = strength(fit.cumulants.tensors, shocks)[0]
        harmful = np.array([not self.harmless(chosen, strengths) for chosen in sets])
        remote = np.array([self.remote(chosen, strengths.min()) for chosen in sets]) & ~harmful
        # In a wide system many sound rows are remote, and one refit without them all clears them.
        # Dask refits all the sets in the same passes, and would gain nothing.
        if remote.sum() > 1 and fit.stage.in_memory:
            together = np.unique(np.concatenate(list(compress(sets, remote))))
            remote &= self.shifts([together]).max() > 2 * ALONE / 3
        return list(compress(sets, harmful | remote))

    def shifts(self, sets: list[Array]) -> Array:
        """Each entry's move without each set, in standard errors; infinite with no solution."""
        fit, rows = self.fit, [np.concatenate(self.rows(chosen)) for chosen in sets]
        enough = np.flatnonzero([fit.stage.df_resid - len(own) > fit.stage.size for own in rows])
        shifts = np.full((len(sets), len(self.errors)), np.inf)
        if enough.size:
            stages = fit.stage.each_without([rows[i] for i in enough], fit.estimator.orders)
            mixing, found = fit.estimator.solve_each(stages, fit.mixing[0])
            if found.any():
                mixing = fit.estimator.align(mixing[found], fit.mixing[0], fit.cov[0])[0]
                moves = Leakage(fit.forms)(mixing, fit.cov, fit.stage.coef) / self.errors
                shifts[enough[found]] = np.abs(moves)
        if profile(fit.estimator).uses_large_shocks:
            # Rows that hold a quarter of the variance in some direction may have chosen the laws.
            gross = math.sqrt(fit.stage.nobs) / 8
            for i in enough:
                if shifts[i].max() > ALONE or self.distance[sets[i]].sum() > gross:
                    shifts[i] = self._distance_from_rest(rows[i])
        return shifts

    def _distance_from_rest(self, rows: Array) -> Array | float:
        """How far the fit lies from a new one without `rows`, in that one's standard errors.

        A large shock rightly pins its own column down, and so moves it by many of the whole
        sample's standard errors. It is suspect only if the other rows disagree with it.
        """
        fit = self.fit
        if (rest := refit_like(fit, fit.stage.without(rows))) is None:
            return np.inf
        errors = rest.leakage.errors(self.dependence.without(rows))[0]
        return np.asarray(np.abs(fit.value(Leakage(rest.forms))[0]) / errors)

    def decisive(self) -> Decisive | None:
        """The smallest set that does about as much harm as any, if that is too much."""
        sets = self.worth_refitting()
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


def _outermost(piece: InMemoryStage, whitener: Array) -> Array:
    """The rows whose influence can be large: a cubic in the residuals, or those times controls."""

    def of_block(rows: slice) -> Array:
        distance = distances(whitener, piece.resid[0, :, rows])
        reach = (
            raised(distance, 3),
            distance * piece.controls.own_leverage(rows)[0] ** 0.5,
        )
        scores = [distance, *piece.controls.weigh(np.array([reach]), rows)[0]]
        return rows.start + np.unique([largest(own, OUTERMOST) for own in scores])

    blocks = row_blocks(piece.nobs, piece.n_controls, least=50_000)
    return np.concatenate([of_block(rows) for rows in blocks])


@remembered
def extreme_units(fit: Fit, dependence: Dependence) -> ExtremeUnits:
    stage, influence, whitener = fit.stage, fit.leakage, fit.cumulants.whitener[0]
    orders, rank = fit.estimator.orders, fit.estimator.rank
    errors = leakage_errors(fit, dependence)
    forms, terms = fit.forms[:rank], influence.terms
    coefficients, first_move = influence.coefficients / errors[:, None], 1 + len(orders) * rank
    keep = partial(_leaders, 2, GROUP_SIZES[-1])

    def of_rows(piece: InMemoryStage, rows: Rows) -> Array:
        """Each row's cubed distance, its shocks' absolute powers, and its moves."""
        resid = piece.resid[0][:, rows]
        distance, sizes = distances(whitener, resid), np.abs(forms @ resid)
        held = [raised(sizes, order) for order in orders]
        moves = piece.combined(terms, coefficients, rows)[0]
        table = np.vstack([raised(distance, 3), *held, moves])
        return piece.controls.weigh(table[None], rows)

    def values(piece: InMemoryStage) -> Iterator[Array]:
        return (of_rows(piece, rows) for rows in row_blocks(piece.nobs, coefficients.shape[-1]))

    def leaders(sums: Array, units: Array) -> Array:
        moves = sums[0, first_move:]
        pull = np.maximum(moves.max(axis=0), -moves.min(axis=0))
        best = np.union1d(*(largest(score, GROUP_SIZES[-1]) for score in (pull, sums[0, 0])))
        return np.vstack([pull[best], sums[0][:, best], units[best]])

    def of_outermost(piece: InMemoryStage, start: int) -> Array:
        rows = _outermost(piece, whitener)
        return leaders(of_rows(piece, rows), start + rows)

    if not (dependence.clusters or fit.estimator.bounded):
        table = stage.fold(of_outermost, keep)
    else:
        table = dependence.by_unit(stage, values, UnitReducer(leaders, keep))[0]
    pull, distance, held, moves = np.split(table[:-1] / stage.nobs, [1, 2, 1 + first_move])
    held, units = held.reshape(len(orders), rank, -1), table[-1].astype(int)
    return ExtremeUnits(fit, dependence, errors, units, pull[0], distance[0], held, moves)


class Extremes(NamedTuple):
    """The `row` with the largest `share` of a shock's cumulant, and the `furthest` rows."""

    row: int
    share: float
    order: int
    furthest: Array


@remembered
def extremes(fit: Fit) -> Extremes:
    """Shocks whose cumulant is too small to identify anything are passed over."""
    forms, whitener = fit.forms[: fit.estimator.rank], fit.cumulants.whitener[0]
    orders = [order for order in fit.estimator.orders if order <= 4]
    count = len(orders) * len(forms)
    keep = partial(_leaders, 2 * count + 1, 3)

    def leaders(piece: InMemoryStage, start: int) -> Array:
        """The rows that lead a cumulant's terms in either direction, or lie furthest out."""
        rows = _outermost(piece, whitener)
        resid = piece.resid[0][:, rows]
        parts = [raised(forms @ resid, order) - (3 if order == 4 else 0) for order in orders]
        terms = piece.controls.weigh(np.vstack([resid[:0], *parts])[None], rows)[0]
        return keep(np.vstack([terms, -terms, distances(whitener, resid), start + rows]))

    table, best = fit.stage.fold(leaders, keep), (0, 0.0, 3)
    shocks, tensors = forms @ fit.cumulants.root, fit.cumulants.tensors
    own = [(contract_to_vectors(tensors[h], shocks, h) * shocks).sum(axis=-1) for h in orders]
    totals = fit.stage.nobs * np.ravel(own)
    for i, order in enumerate(np.repeat(orders, len(forms)).tolist()):
        if not totals[i] ** 2 > 4 * math.factorial(order) * fit.stage.nobs:
            continue
        shares = table[i] / totals[i]
        if shares.max() > best[1]:
            best = int(table[-1, shares.argmax()]), float(shares.max()), order
    return Extremes(*best, table[-1, largest(table[-2], 3)].astype(int))
