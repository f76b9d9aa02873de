"""The identified set: every model that keeps the identified shocks and obeys the theory.

A shock is a direction q, whose impacts are ``root @ q`` for the Cholesky factor of the residuals'
covariance. Each shock that the theory names is either one that the fit identified, or a direction
among the rest. A *placement* says which, for all the named shocks at once.

A restriction's *slack* is how far it is from failing, and a model's *margin* is its least slack. A
*cloud* is the models that a search has visited. In shapes, B counts the samples (the *members* of a
batch), P the models tried, C the restrictions, k the named shocks and m the shocks among the rest.
"""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from hocsem.core.arrays import Array, cholesky, complete_basis, inverse, row_blocks, transpose
from hocsem.core.statistics import sd_impact
from hocsem.inputs import limits
from hocsem.storage.codec import record, require
from hocsem.var.fitted import FittedVAR
from hocsem.var.responses.outcomes import Drawn, OfDirection, Outcome
from hocsem.var.signs.rotations import ROUNDING, Cones, slacks
from hocsem.var.signs.theory import Theory

REST = -1  # in a placement, a shock that is not one of the identified ones
POOL, FEWEST_IN_POOL = 1000, 50  # models of each placement, among which the median is taken
MOST_POOLED = 50  # placements


class Effort(NamedTuple):
    """How hard to search: once for the estimate, or again in every bootstrap draw."""

    random: int  # rotations
    centres: int  # the best of those, which climb to where the restrictions hold best
    steps: int  # of each climb
    horizons: int  # at which the ends are sought. Their models bound the other horizons too
    rounds: int  # of climbs to the ends, from different starts


THOROUGH, QUICK = Effort(20_000, 32, 30, 25, 6), Effort(40, 2, 9, 5, 1)


@record("sign_search")
@dataclass(frozen=True, eq=False)
class Search:
    """A `theory`, and the shocks of a `source` fit that are `identified`.

    An estimate is never exactly zero, so `waived` (identified, C) marks the zeros that such a shock
    meets within noise. Unless the theory `is_met`, the models that come nearest to it count.
    """

    source: FittedVAR
    theory: Theory
    identified: Array
    waived: Array
    is_met: bool = True

    @cached_property
    def placements(self) -> Array:
        """For each placement and named shock, its position among the identified ones, or REST."""
        count, named = len(self.identified), len(self.theory.names)
        spare = len(self.source.design.names) - count
        limits.check_rotations((count + 1) ** named, min(named, spare) * spare)
        every = np.array(list(itertools.product(range(REST, count), repeat=named)))
        uses = (every[..., None] == np.arange(REST, count)).sum(axis=1)
        return np.asarray(every[(uses[:, 0] <= spare) & (uses[:, 1:] <= 1).all(axis=1)])

    @cached_property
    def estimate(self) -> "Models":
        fitted = self.source
        return Models(self, fitted.lag_coef, fitted.mixing, fitted.fit.cov, THOROUGH)

    @property
    def degrees_of_freedom(self) -> float:
        """Satterthwaite's, for the draws' variance. That may rest on a few large shocks."""
        return 2 * max(self.source.effective_rows, 1)

    def check_saved(self) -> None:
        shape = len(self.identified), len(self.theory.owners)
        known = set(self.identified) <= set(range(self.source.estimator.rank))
        fits = self.theory.weights.shape[1] == len(self.source.design.names)
        require(known and fits and self.waived.shape == shape, "the identified shocks")


class Rotated(NamedTuple):
    """The named `shocks` that some placements put among the rest, and trials for them there."""

    shocks: Array
    placements: Array  # which ones
    restrictions: Array  # which of the theory's are theirs
    cones: Cones
    centres: Array  # (B, P, shocks, m), the best first


class Models:
    """The admissible models of a batch of B reduced forms."""

    def __init__(
        self, search: Search, lag_coef: Array, mixing: Array, cov: Array, effort: Effort
    ) -> None:
        self.search, self.theory, self.effort = search, search.theory, effort
        self.lag_coef, self.root = lag_coef, cholesky(cov)
        self.rows = self.theory.rows(lag_coef, self.root)
        columns = sd_impact(mixing, cov)[..., search.identified]
        self.fixed = transpose(inverse(self.root) @ columns)  # (B, identified, d)
        self.rest = np.broadcast_to(np.eye(cov.shape[-1]), cov.shape)  # (B, m, d), orthonormal
        if count := len(search.identified):
            self.rest = complete_basis(self.fixed)[:, count:]

    # Which placements are admissible.

    @cached_property
    def _as_named(self) -> tuple[Array, Array]:
        """Each identified shock's margin (B, identified, k) under each name, and its sign."""
        theory, values = self.theory, self.fixed @ transpose(self.rows) * ~self.search.waived
        both = slacks(np.array([values, -values]), theory.is_zero)
        by_name = [both[..., theory.owners == j].min(axis=-1) for j in range(len(theory.names))]
        margins = np.stack(by_name, axis=-1)
        return margins.max(axis=0), 1 - 2 * margins.argmax(axis=0)

    def cones(self, shocks: Array, rows: Array) -> tuple[Array, Cones]:
        """The restrictions of some named `shocks`, and those `rows` as cones among the rest."""
        own = np.isin(self.theory.owners, shocks)
        owners = np.searchsorted(shocks, self.theory.owners[own])
        return own, Cones(rows[:, own] @ transpose(self.rest), owners, self.theory.is_zero[own])

    @cached_property
    def rotated(self) -> list[Rotated]:
        found, in_rest = [], self.search.placements == REST
        for mask in np.unique(in_rest[in_rest.any(axis=1)], axis=0):
            shocks = np.flatnonzero(mask)
            own, cones = self.cones(shocks, self.rows)
            starts = cones.best(cones.at_random(self.effort.random), self.effort.centres)
            centres = cones.best(cones.climb(starts, self.effort.steps), self.effort.centres)
            found.append(Rotated(shocks, (in_rest == mask).all(axis=1), own, cones, centres))
        return found

    @cached_property
    def margins(self) -> Array:
        """The least slack (B, placements) of each placement's best model."""
        placements = self.search.placements
        padded = np.pad(self._as_named[0], [(0, 0), (0, 1), (0, 0)], constant_values=1)  # for REST
        margins = padded[:, placements, np.arange(placements.shape[1])].min(axis=-1)
        for own in self.rotated:
            best = own.cones.margin(own.centres[:, :1])
            margins[:, own.placements] = np.minimum(margins[:, own.placements], best)
        return np.asarray(margins)

    @cached_property
    def level(self) -> Array:
        """The margin (B, 1) that makes a model admissible."""
        nearest = self.margins.max(axis=1, keepdims=True)
        return np.asarray(np.minimum(nearest, 0) * (not self.search.is_met) - ROUNDING)

    @property
    def admissible(self) -> Array:
        return np.asarray(self.margins >= self.level)

    def whole(self, placement: Array, among_rest: Array) -> Array:
        """The first member's models (P, k, d), given the directions (P, some, m) among the rest."""
        named = placement != REST
        models = np.empty((len(among_rest), len(placement), self.root.shape[-1]))
        signs = self._as_named[1][0, placement[named], named]
        models[:, named] = signs[:, None] * self.fixed[0, placement[named]]
        models[:, ~named] = among_rest @ self.rest[0]
        return models

    # The ends of the set.

    def _ends(self, own: Rotated, members: Array, targets: list[OfDirection]) -> Array:
        """Directions (b, P, shocks, m) that make each shock's `targets` least, and greatest."""
        cones, rest, level = own.cones[members], self.rest[members], self.level[members]
        entries, rng = targets[0].spread(self.effort.horizons), np.random.default_rng(0)
        sides = np.repeat([1, -1], len(entries))[:, None]
        entries, count = np.tile(entries, 2), len(sides)

        def gradient(directions: Array) -> Array:
            found = np.zeros_like(directions)
            for j, target in enumerate(targets):
                trials = slice(j * count, (j + 1) * count)
                slopes = target.gradient(directions[:, trials, j] @ rest, entries)
                found[:, trials, j] = sides * slopes @ transpose(rest)
            return found

        centres = own.centres[members]
        cloud = np.where((cones.margin(centres) >= level)[..., None, None], centres, centres[:, :1])
        for remaining in reversed(range(self.effort.rounds)):
            picks = rng.integers(cloud.shape[1], size=(len(rest), count * len(targets)))
            if not remaining:  # the last round starts from the best that is known
                values = [aim.values(cloud[:, :, j] @ rest) for j, aim in enumerate(targets)]
                picks = np.hstack(
                    [(each[..., entries] * sides.T).argmax(axis=1) for each in values]
                )
            starts = np.take_along_axis(cloud, picks[..., None, None], axis=1)
            found = cones.climb(starts, self.effort.steps, gradient, targets[0].bend)
            cloud = np.concatenate([cloud, found], axis=1)
        return cloud

    def _targets(self, outcome: Outcome) -> list[OfDirection]:
        root, named = self.root * np.sqrt(self.search.source.inflation), self.theory.names
        return [outcome.of_direction(self.lag_coef, root, j) for j in range(len(named))]

    def clouds(self, targets: list[OfDirection]) -> Iterator[tuple[Rotated, Array, Array]]:
        """Models that reach the ends of the `targets`, for the members that have any."""
        for own in self.rotated:
            having = np.flatnonzero(self.admissible[:, own.placements].any(axis=1))
            cells = self.root.shape[-1] * len(own.shocks) * (1 + own.centres[0, 0].size) ** 2
            for block in row_blocks(len(having), 4 * cells, least=1):
                members = having[block]
                yield (
                    own,
                    members,
                    self._ends(own, members, [targets[j][members] for j in own.shocks]),
                )

    def bounds(self, outcome: Outcome) -> Array:
        """The least and greatest paths (B, 2, horizon, response, k); NaN with no model."""
        targets = self._targets(outcome)
        ends = np.full((len(self.root), 2, np.prod(targets[0].shape), len(targets)), np.nan)

        def include(members: Array | slice, shock: int, values: Array) -> None:
            for side, extreme in enumerate((np.fmin, np.fmax)):
                known = ends[members, side, :, shock]
                ends[members, side, :, shock] = extreme(known, extreme.reduce(values, axis=1))

        for j, target in enumerate(targets if self.fixed.size else ()):
            is_column = self.search.placements[:, j, None] == np.arange(self.fixed.shape[1])
            values = target.values(self._as_named[1][..., j, None] * self.fixed)
            values[~(self.admissible @ is_column)] = np.nan
            include(slice(None), j, values)
        for own, members, cloud in self.clouds(targets):
            for place, j in enumerate(own.shocks):
                directions = cloud[:, :, place] @ self.rest[members]
                include(members, j, targets[j][members].values(directions))
        return ends.reshape(len(ends), 2, *targets[0].shape, -1)

    # What is reported of the estimate, which is a batch of one.

    def binding(self, outcome: Outcome) -> Array:
        """Which restrictions (C,) hold with equality at some end of the set."""
        binds = np.zeros(len(self.theory.owners), dtype=bool)
        for own, _, cloud in self.clouds(self._targets(outcome)):
            binds[own.restrictions] |= own.cones.values(cloud)[0].min(axis=0) < 1e-4
        return binds

    def median_target(self, outcome: Outcome) -> Array:
        """The directions (k, d) whose paths are nearest to the median ones (Fry and Pagan 2011).

        The median is over uniform rotations, with equal weight on each placement. If hardly any of
        those are admissible, it is over the centres and the ends of the set.
        """
        targets, models = self._targets(outcome), []
        pools: dict[tuple[int, ...], Array] = {(): np.empty((1, 0, self.rest.shape[1]))}
        for own, _, cloud in self.clouds(targets):
            uniform = own.cones.at_random(self.effort.random)
            uniform = uniform[own.cones.margin(uniform) >= 0]
            pools[tuple(own.shocks)] = uniform if len(uniform) >= FEWEST_IN_POOL else cloud[0]
        placements = self.search.placements[self.admissible[0]]
        for placement in np.random.default_rng(0).permutation(placements)[:MOST_POOLED]:
            pool = pools[tuple(np.flatnonzero(placement == REST))]
            picks = np.linspace(0, len(pool) - 1, POOL, dtype=int)
            models.append(self.whole(placement, pool[picks]))
        every = np.concatenate(models)
        paths = np.hstack([aim.values(every[None, :, j])[0] for j, aim in enumerate(targets)])
        sizes = np.abs(paths).max(axis=0)
        spread = paths.std(axis=0) + 1e-6 * sizes + ROUNDING * sizes.max()  # never zero
        distances = (((paths - np.median(paths, axis=0)) / spread) ** 2).sum(axis=1)
        return np.asarray(every[distances.argmin()])


@dataclass(frozen=True)
class Bounds(Drawn):
    """In a bootstrap draw of the source fit, the ends of the set for some `outcome`."""

    search: Search
    outcome: Outcome

    def __call__(self, lag_coef: Array, mixing: Array, cov: Array) -> Array:
        return Models(self.search, lag_coef, mixing, cov, QUICK).bounds(self.outcome)

    def given(self, series: Array, true_lag_coef: Array) -> "Bounds":
        return replace(self, outcome=self.outcome.given(series, true_lag_coef))
