"""The default estimator: least squares on the whole cumulant tensor."""

import numpy as np

from hocsem.core.arrays import Array, complete_basis, inverse, solve, transpose, unit_rows
from hocsem.core.cumulants import (
    Cumulants,
    Tensors,
    contract_to_vectors,
    order_weight,
    principal_axes,
    strength,
    take,
    transform,
)
from hocsem.core.monomials import distinct_entries
from hocsem.estimation.estimators import least_squares
from hocsem.estimation.estimators.base import Derivative
from hocsem.estimation.estimators.least_squares import are_collinear, explained, minimize, retract
from hocsem.estimation.estimators.tensor import Moves, TensorEstimator, place, symmetric_units
from hocsem.estimation.first_stage.stage import FirstStage
from hocsem.estimation.variance.moments import bent_cumulants, joint_cumulants

# The search for the least-squares minimum, from eigenvector starts drawn from the data.

SWEEPS = 6
RETRIES = 3
# A start that misfits this many times worse than the best one is not worth refining.
HOPELESS = 20
NEAR = 0.9  # the cosine of a turn that is too small to have reached another minimum


def _pencil_starts(tensors: Tensors, size: int, rank: int, orthogonal: bool, count: int) -> Array:
    """Solve `count` eigenvector problems of each kind: (B, starts, r, d).

    The matrices are fixed mixtures of the tensors' own singular matrices, which span the
    a_i a_i'. A change of units or of column order therefore only rotates the starts.
    """
    axes = principal_axes(tensors, size)[:, :rank]
    batch = len(axes)
    unfolded = np.concatenate(
        [
            order_weight(h) ** 0.5 * transform(t, axes, h).reshape(batch, rank * rank, -1)
            for h, t in tensors.items()
        ],
        axis=-1,
    )
    left, singular, _ = np.linalg.svd(unfolded, full_matrices=False)
    matrices = transpose(left)[:, :rank]
    traces = matrices[:, :, :: rank + 1].sum(axis=-1)
    # Square roots of distinct integers give phases that never repeat, without a seed.
    mixtures = np.cos(np.outer(np.sqrt(np.arange(count) + 2.5), np.arange(1, rank + 1) ** 2))
    scale = np.where(traces < 0, -1, 1) * np.sqrt(singular[:, :rank])
    mixed = ((mixtures * scale[:, None]) @ matrices).reshape(batch, count, rank, rank)
    starts = transpose(np.linalg.eigh(mixed)[1])
    if not orthogonal:
        # The member of the span nearest the identity is the safest one to invert.
        base = (traces[:, None] @ matrices).reshape(batch, 1, rank, rank)
        pencil = np.nan_to_num(transpose(solve(np.broadcast_to(base, mixed.shape), mixed)))
        vectors = transpose(np.linalg.eig(pencil)[1])
        # A complex pair v, conj(v) becomes two real vectors in the same plane.
        starts = np.concatenate([starts, unit_rows(vectors.real + vectors.imag)], axis=1)
    return starts @ axes[:, None]


def _duals(directions: Array) -> Array:
    """Unit rows that each see one direction and none of the others."""
    gram = directions @ transpose(directions) + 1e-9 * np.eye(directions.shape[1])
    return unit_rows(solve(gram, directions))


def _sweep(tensors: Tensors, starts: Array, orthogonal: bool) -> Array:
    """Iterate ``a_i <- T[l_i, ..., l_i, .]``, with l the duals, where that improves the fit.

    It is cheap and settles fast, but can run away when the errors are strongly correlated.
    """
    repeated = take(tensors, np.repeat(np.arange(len(starts)), starts.shape[1]))
    flat = swept = starts.reshape(-1, *starts.shape[2:])
    for _ in range(SWEEPS):
        duals, update = swept if orthogonal else _duals(swept), np.zeros_like(swept)
        for order, tensor in repeated.items():
            vectors = contract_to_vectors(tensor, duals, order)
            update += (
                order * order_weight(order) * (vectors * duals).sum(-1, keepdims=True) * vectors
            )
        swept = retract(update, orthogonal)
    improved = (explained(repeated, swept) > explained(repeated, flat)) & ~are_collinear(swept)
    return np.where(improved[:, None, None], swept, flat).reshape(starts.shape)


def _finalists(values: Array, total: Array, most: int) -> tuple[Array, Array]:
    """The starts worth refining, as (member, start) pairs sorted by member and then by merit.

    `values` (B, starts) is how much of the squared norm `total` (B,) each start explains.
    """
    ranking = np.argsort(-values, axis=1, kind="stable")
    ranked = np.take_along_axis(values, ranking, axis=1)
    misfit = np.abs(total[:, None] - ranked)
    worthy = ~(misfit > HOPELESS * misfit[:, :1])
    # A start that fits as well as the one before it is that one again.
    worthy[:, 1:] &= ranked[:, 1:] < ranked[:, :-1] * (1 - 1e-5)
    members, places = np.nonzero(worthy & (worthy.cumsum(axis=1) <= most))
    return members, ranking[members, places]


def _best_of_each(members: Array, merit: Array) -> Array:
    """For each member, the position of its candidate of greatest merit. `members` is sorted."""
    firsts = np.unique(members, return_index=True)[1]
    return np.lexsort((-merit, members))[firsts]


def _refine(
    tensors: Tensors, starts: Array, orthogonal: bool, finalists: int
) -> tuple[Array, Array, Array]:
    """Minimise from the best distinct `starts` (B, starts, r, d), and keep each member's best.

    Returns its directions (B, r, d), its misfit, and whether it is a proper minimum.
    """
    batch, count = starts.shape[:2]
    total = np.sum([order_weight(h) * (t**2).sum(axis=1) for h, t in tensors.items()], axis=0)
    repeated = take(tensors, np.repeat(np.arange(batch), count))
    values = explained(repeated, starts.reshape(-1, *starts.shape[2:])).reshape(batch, count)
    members, chosen = _finalists(values, total, finalists)
    found, value, converged = minimize(take(tensors, members), starts[members, chosen], orthogonal)
    # If a drift toward collinear directions fits best, no minimiser exists, and a worse local
    # minimum must not stand in for it. A tie goes to the one that converged.
    value = value * (1 + 1e-9 * converged)
    best = _best_of_each(members, value)
    return found[best], total - value[best], converged[best] & (value[best] > 1e-24)


def _reopen(tensors: Tensors, directions: Array) -> Array:
    """Move the most redundant direction to the strongest axis that the others leave uncovered."""
    batch, rank, size = directions.shape
    axes = principal_axes(tensors, size)[:, :rank]
    left, _, right = np.linalg.svd(directions @ transpose(axes))
    reopened = directions.copy()
    reopened[np.arange(batch), np.abs(left[:, :, -1]).argmax(axis=1)] = (right[:, -1:] @ axes)[:, 0]
    return reopened


def search_near(tensors: Tensors, guess: Array, orthogonal: bool) -> tuple[Array, Array]:
    """Solve resamples from the `guess` (B, r, d) alone, and search only where that moves far."""
    start = _sweep(tensors, guess[:, None], orthogonal)[:, 0]
    found, _, proper = minimize(tensors, start, orthogonal)
    strayed = np.flatnonzero(~proper | (np.abs((found * guess).sum(axis=-1)).min(axis=1) < NEAR))
    if strayed.size:
        _, rank, size = guess.shape
        searched = search(take(tensors, strayed), size, rank, orthogonal, guess[strayed])
        found[strayed], proper[strayed] = searched
    return found, proper


def search(
    tensors: Tensors, size: int, rank: int, orthogonal: bool, guess: Array | None
) -> tuple[Array, Array]:
    """Look for the global minimiser. Returns directions, and where a proper one was found.

    A resample brings a good `guess` (B, r, d) and then needs fewer starts.
    """
    count, finalists = (8, 8 if size <= 10 else 2) if guess is None else (2, 2)
    starts = _pencil_starts(tensors, size, rank, orthogonal, count)
    if guess is not None:
        starts = np.concatenate([guess[:, None], starts], axis=1)
    found, misfit, proper = _refine(
        tensors, _sweep(tensors, starts, orthogonal), orthogonal, finalists
    )
    if guess is not None or orthogonal:
        return found, proper
    weakest = strength(tensors, _duals(found)).min(axis=1)
    if (proper & (misfit / size < weakest / 8)).all():
        return found, proper
    # A misfit for each variable that nears the weakest shock may hide a better minimum. Rotations
    # cannot collapse, so look again from the best of those, and from the pencils as they came.
    rotations = _sweep(tensors, _sweep(tensors, starts[:, :count], True), True)
    starts = np.concatenate([rotations, starts[:, count:]], axis=1)
    for _ in range(RETRIES):
        again, less, also = _refine(tensors, starts, False, finalists)
        better = less < misfit
        found = np.where(better[:, None, None], again, found)
        misfit, proper = np.where(better, less, misfit), np.where(better, also, proper)
        if proper.all():
            break
        starts = _reopen(tensors, again)[:, None]
    return found, proper


def binary_cubic(tensor: Array) -> tuple[Array, Array]:
    """Decompose a 2 x 2 x 2 tensor exactly. Returns directions, and where they are real.

    With t_j the entry that has j ones, both directions (cos, sin) solve the quadratic whose
    coefficients are the cross product of (t0, t1, t2) and (t1, t2, t3).
    """
    t0, t1, t2, t3 = tensor[:, [0, 1, 3, 7]].T
    c0, c1, c2 = t1 * t3 - t2 * t2, t1 * t2 - t0 * t3, t0 * t2 - t1 * t1
    radius = np.hypot(c1, c0 - c2)
    real = (np.abs(c0 + c2) < radius) & (radius > 1e-13 * (1 + (tensor**2).sum(axis=1)))
    spread = np.arccos(np.where(real, -(c0 + c2), 0) / np.where(real, radius, 1))
    angles = (np.arctan2(c1, c0 - c2)[:, None] + spread[:, None] * [1, -1]) / 2
    directions = np.stack([np.cos(angles), np.sin(angles)], axis=-1)
    return directions, real & ~least_squares.are_collinear(directions)


class Refined(TensorEstimator):
    name = "refined"
    options = ()
    takes_zeros = True

    def directions(
        self, cumulants: Cumulants, guess: Array | None, nearby: bool
    ) -> tuple[Array, Array]:
        tensors, size, orthogonal = cumulants.tensors, cumulants.root.shape[-1], self.uncorrelated
        if self.orders == (3,) and size == self.rank == 2 and not orthogonal:
            return binary_cubic(tensors[3])
        if guess is None:
            return search(tensors, size, self.rank, orthogonal, None)
        start = least_squares.retract(transpose(cumulants.whitener @ guess), orthogonal)
        if not nearby:
            return search_near(tensors, start, orthogonal)
        directions, _, found = least_squares.minimize(tensors, start, orthogonal)
        return directions, found

    def moves(self, cumulants: Cumulants, directions: Array) -> Moves:
        """Least squares sees only r * d entries of each tensor: cum(y_i, ..., y_i, y_j)."""
        _, rank, size = directions.shape
        forms = complete_basis(directions)
        back = transpose(inverse(forms))
        entries = distinct_entries(size, 2)
        total = len(entries) + len(self.orders) * rank * size
        d_cov = place(transpose(back)[:, None] @ symmetric_units(size) @ back[:, None], 0, total)
        units, d_vectors = _entry_units(back, rank), {}
        for order in self.orders:
            d_vectors[order] = place(units, len(entries), total)
            entries += tuple((i,) * (order - 1) + (j,) for i in range(rank) for j in range(size))
        d_directions = least_squares.differentiate(
            cumulants.tensors, directions, self.uncorrelated, d_vectors, d_cov
        )
        return Moves(forms, entries, d_directions, d_cov)

    def differentiate(self, stage: FirstStage, mixing: Array) -> Derivative:
        """A wide system at order 3 has a form with a third fewer features, and half the cost.

        The covariance then moves the estimate only as the metric of the misfit R. That is as if
        it moved each ``T[a_i, a_i, .]`` by ``-2 R[a_i, d_cov a_i, .]``, so it is folded into those.
        """
        if self.orders != (3,) or self.uncorrelated or mixing[0].size <= least_squares.WIDE:
            return super().differentiate(stage, mixing)
        cumulants, (_, size, rank) = stage.cumulants((3,)), mixing.shape
        whitened = transpose(cumulants.whitener @ mixing)
        length = np.linalg.norm(whitened, axis=-1, keepdims=True)
        newton = least_squares.Newton(cumulants.tensors, whitened / length, False)
        forms = complete_basis(newton.directions)
        back = inverse(forms)
        bends = -2 * forms[:, None] @ newton.terms[0].misfits @ back[:, None]
        pulls = bent_cumulants(stage, forms @ cumulants.whitener, bends)
        moved = newton.response({3: _entry_units(transpose(back), rank)}) * length[:, None]
        covariances = joint_cumulants(stage, cumulants.whitener, distinct_entries(size, 2))[1]
        root = cumulants.root[:, None]
        d_cov = root @ symmetric_units(size) @ transpose(root)
        total = rank * size + d_cov.shape[1]
        return Derivative(
            pulls.followed_by(covariances),
            place(root @ transpose(moved), 0, total),
            place(d_cov, rank * size, total),
        )


def _entry_units(back: Array, rank: int) -> Array:
    """The changes (B, r * d, r, d) of ``T[a_i, ..., a_i, .]`` that move one entry (i, j) each."""
    batch, size, _ = back.shape
    units = np.zeros((batch, rank, size, rank, size))
    units[:, np.arange(rank), :, np.arange(rank)] = back
    return units.reshape(batch, -1, rank, size)
