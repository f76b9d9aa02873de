"""Search for orthonormal directions that obey linear restrictions. It knows nothing of VARs.

Directions are arrays (B, P, k, m): in each of B problems, P trials of k rows of length m.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hocsem.core.arrays import Array, solve, transpose

HEAVY = 1e8  # the weight that makes a Newton step keep to an equality
ROUNDING = 1e-7  # a restriction that is missed by less is met
LONGEST_STEP = 0.5  # radians
FIRST_BARRIER, LAST_BARRIER = 0.01, 1e-8

Gradient = Callable[[Array], Array]
"""From directions to the gradient of each trial's own objective, of about unit length."""


def slacks(values: Array, is_zero: Array) -> Array:
    """How far restrictions are from failing, given `values` that should be positive, or zero."""
    misses = np.abs(values)
    return np.where(is_zero, np.where(misses < ROUNDING, 1, -misses), values)


def _orthogonal_to(vector: Array, others: list[Array]) -> Array:
    """What is left of a vector, at unit length, once the orthonormal `others` are taken out."""
    for other in others:
        vector = vector - np.einsum("...m,...m->...", vector, other)[..., None] * other
    length = np.sqrt(np.einsum("...m,...m->...", vector, vector))[..., None]
    return np.asarray(vector / np.where(length > 1e-10, length, np.inf))


def _step_length(values: Array, changes: Array) -> Array:
    """The share of the `changes`, up to one, that leaves all the `values` safely positive."""
    return np.asarray(1 / np.maximum((-changes / values).max(axis=-1, keepdims=True) / 0.95, 1))


@dataclass(frozen=True)
class Cones:
    """Each of the `rows` (B, C, m), times the direction of its owner, is positive or `is_zero`."""

    rows: Array
    owners: Array  # (C,), numbered from 0 to k - 1
    is_zero: Array  # (C,)

    @property
    def shape(self) -> tuple[int, int]:
        return int(self.owners.max()) + 1, self.rows.shape[-1]

    def __getitem__(self, members: Array) -> "Cones":
        return Cones(self.rows[members], self.owners, self.is_zero)

    @cached_property
    def _wide(self) -> Array:
        """The rows (B, C, k m), for directions that are laid end to end."""
        is_own = self.owners[:, None] == np.arange(self.shape[0])
        return (is_own[..., None] * self.rows[:, :, None]).reshape(*self.rows.shape[:2], -1)

    def values(self, directions: Array) -> Array:
        return np.asarray(directions.reshape(*directions.shape[:2], -1) @ transpose(self._wide))

    def margin(self, directions: Array) -> Array:
        """Each trial's least slack (B, P). It is negative if a restriction fails."""
        return np.asarray(slacks(self.values(directions), self.is_zero).min(axis=-1))

    def best(self, directions: Array, count: int) -> Array:
        """The `count` trials with the largest margins, in falling order."""
        order = np.argsort(-self.margin(directions), axis=1)[:, :count]
        return np.take_along_axis(directions, order[..., None, None], axis=1)

    def orthonormal(self, directions: Array) -> Array:
        """Gram and Schmidt's process, which also meets the zeros wherever there is room to."""
        zeros = [self.rows[:, self.is_zero & (self.owners == j)] for j in range(self.shape[0])]
        done: dict[int, Array] = {}
        for j in sorted(range(len(zeros)), key=lambda j: -zeros[j].shape[1]):
            others = list(done.values())
            if len(others) + zeros[j].shape[1] < self.shape[1]:
                for row in zeros[j].swapaxes(0, 1):
                    others.append(_orthogonal_to(row[:, None], others))
            done[j] = _orthogonal_to(directions[:, :, j], others)
        return np.stack([done[j] for j in sorted(done)], axis=2)

    def at_random(self, count: int) -> Array:
        """Uniform directions, each turned to the side that suits its signs better."""
        normal = np.random.default_rng(0).normal(size=(count, *self.shape))
        directions = self.orthonormal(np.broadcast_to(normal, (len(self.rows), *normal.shape)))
        values = self.values(directions)
        for j in range(self.shape[0]):
            own = values[..., ~self.is_zero & (self.owners == j)]
            directions[own.min(axis=-1) < -own.max(axis=-1), j] *= -1
        return directions

    def _off_limits(self, directions: Array) -> Array:
        """A quadratic form (B, P, k m, k m) in the moves that spoil a zero, length or angle."""
        count, size = self.shape
        within = (
            np.eye(count)[:, None, :, None]
            * (transpose(directions) @ directions)[:, :, None, :, None]
        )
        across = np.einsum("...ja,...ib->...iajb", directions, directions)
        zeros = self._wide[:, self.is_zero]
        form = (within + across).reshape(*directions.shape[:2], count * size, -1)
        return np.asarray(form + (transpose(zeros) @ zeros)[:, None])

    def climb(
        self, start: Array, steps: int, gradient: Gradient | None = None, least_bend: float = 0.01
    ) -> Array:
        """Move each trial to a local maximum of its objective, by a primal-dual interior method.

        The unknowns are the directions and a level, which every signed row must reach. Without a
        `gradient` the level is the objective. With one, it stays at zero, or at the start's margin
        if that is negative, and the last point that reaches it is returned. `least_bend` allows
        for the objective's own curvature.
        """
        signed, zeros = self._wide[:, ~self.is_zero], self._wide[:, self.is_zero]
        signed = np.concatenate([signed, np.full((*signed.shape[:2], 1), -1)], axis=-1)
        size, batch = signed.shape[-1], start.shape[:2]
        squares = (signed[..., None] * signed[..., None, :]).reshape(*signed.shape[:2], -1)
        reached = self.margin(start)
        lowest = self.values(start)[..., ~self.is_zero].min(axis=-1, keepdims=True)
        level = np.minimum(lowest, 0) if gradient else lowest - 0.1
        point = np.concatenate([start.reshape(*batch, -1), level], axis=-1)
        slack = np.maximum(point @ transpose(signed), 1e-4)
        price, directions, kept = FIRST_BARRIER / slack, start, start
        for _ in range(steps):
            aim = np.zeros_like(point)
            if gradient:
                aim[..., :-1] = gradient(directions).reshape(*batch, -1)
            else:
                aim[..., -1] = 1
            barrier = np.maximum(0.15 * (slack * price).mean(axis=-1, keepdims=True), LAST_BARRIER)
            weight, gap = price / slack, point @ transpose(signed) - slack
            # The sphere bends each direction by its part in the gradient of the Lagrangian.
            pull = (aim + price @ signed)[..., :-1].reshape(start.shape)
            bend = np.abs(pull @ transpose(directions)).sum(axis=-1).max(axis=-1) + least_bend
            hessian = (weight @ squares).reshape(*batch, size, size)
            hessian[..., :-1, :-1] += HEAVY * self._off_limits(directions)
            hessian[..., :-1, :-1] += bend[..., None, None] * np.eye(size - 1)
            hessian[..., -1, -1] += HEAVY**2 if gradient else 0
            force = aim + (barrier / slack - weight * gap) @ signed
            force[..., :-1] -= HEAVY * point[..., :-1] @ transpose(zeros) @ zeros
            move = np.nan_to_num(solve(hessian, force[..., None])[..., 0])

            to_slack = move @ transpose(signed) + gap
            to_price = barrier / slack - price - weight * to_slack
            longest = LONGEST_STEP / (np.linalg.norm(move, axis=-1, keepdims=True) + 1e-300)
            length = np.minimum(_step_length(slack, to_slack), longest)
            point, slack = point + length * move, slack + length * to_slack
            price = price + _step_length(price, to_price) * to_price
            directions = self.orthonormal(point[..., :-1].reshape(start.shape))
            point[..., :-1] = directions.reshape(*batch, -1)

            margin = self.margin(directions)
            is_kept = margin > (np.minimum(reached, 0) - ROUNDING if gradient else reached)
            kept = np.where(is_kept[..., None, None], directions, kept)
            reached = reached if gradient else np.maximum(reached, margin)
        return kept
