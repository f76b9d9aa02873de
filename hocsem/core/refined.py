"""The default estimator: eigenvector starts drawn from the data, then least squares."""

import numpy as np

from hocsem.core.arrays import Array, solve, transpose, unit_rows
from hocsem.core.cumulants import (
    Tensors,
    contract_to_vectors,
    order_weight,
    principal_axes,
    take,
    transform,
)
from hocsem.core.least_squares import are_collinear, explained, minimize, retract

SWEEPS = 6
# A start that misfits this many times worse than the best one is not worth refining.
HOPELESS = 20


def binary_cubic(tensor: Array) -> tuple[Array, Array]:
    """Decompose a 2 x 2 x 2 tensor exactly. Returns directions, and where they are real.

    With t_j the entry that has j ones, both directions (cos, sin) solve the quadratic whose
    coefficients are the cross product of (t0, t1, t2) and (t1, t2, t3).
    """
    c0, c1, c2 = np.cross(tensor[:, [0, 1, 3]], tensor[:, [1, 3, 7]]).T
    radius = np.hypot(c1, c0 - c2)
    real = (np.abs(c0 + c2) < radius) & (radius > 1e-13 * (1 + (tensor**2).sum(axis=1)))
    spread = np.arccos(np.where(real, -(c0 + c2), 0) / np.where(real, radius, 1))
    angles = (np.arctan2(c1, c0 - c2)[:, None] + spread[:, None] * [1, -1]) / 2
    directions = np.stack([np.cos(angles), np.sin(angles)], axis=-1)
    return directions, real & ~are_collinear(directions)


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
    left, strength, _ = np.linalg.svd(unfolded, full_matrices=False)
    matrices = transpose(left)[:, :rank]
    traces = matrices[:, :, :: rank + 1].sum(axis=-1)
    # Square roots of distinct integers give phases that never repeat, without a seed.
    mixtures = np.cos(np.outer(np.sqrt(np.arange(count) + 2.5), np.arange(1, rank + 1) ** 2))
    scale = np.where(traces < 0, -1, 1) * np.sqrt(strength[:, :rank])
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


def _sweep(tensors: Tensors, directions: Array, orthogonal: bool) -> Array:
    """One pass of ``a_i <- T[l_i, ..., l_i, .]``, with l the dual rows. It settles fast."""
    duals = directions
    if not orthogonal:
        gram = directions @ transpose(directions) + 1e-9 * np.eye(directions.shape[1])
        duals = unit_rows(solve(gram, directions))
    update = np.zeros_like(directions)
    for order, tensor in tensors.items():
        vectors = contract_to_vectors(tensor, duals, order)
        update += order * order_weight(order) * (vectors * duals).sum(-1, keepdims=True) * vectors
    return retract(update, orthogonal)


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
    batch, count = starts.shape[:2]
    repeated = take(tensors, np.repeat(np.arange(batch), count))
    flat = swept = starts.reshape(-1, rank, size)
    for _ in range(SWEEPS):
        swept = _sweep(repeated, swept, orthogonal)
    before, after = explained(repeated, flat), explained(repeated, swept)
    improved = (after > before) & ~are_collinear(swept)
    starts = np.where(improved[:, None, None], swept, flat).reshape(starts.shape)
    values = np.where(improved, after, before).reshape(batch, count)

    ranking = np.argsort(-values, axis=1, kind="stable")
    ranked = np.take_along_axis(values, ranking, axis=1)
    distinct = np.ones((batch, count), dtype=bool)
    distinct[:, 1:] = ranked[:, 1:] < ranked[:, :-1] * (1 - 1e-5)
    total = np.sum([order_weight(h) * (t**2).sum(axis=1) for h, t in tensors.items()], axis=0)
    misfit = np.abs(total[:, None] - ranked)
    rivals = distinct & ~(misfit > HOPELESS * misfit[:, :1])
    members, places = np.nonzero(rivals & (rivals.cumsum(axis=1) <= finalists))
    found, value, converged = minimize(
        take(tensors, members), starts[members, ranking[members, places]], orthogonal
    )
    # If a drift toward collinear directions fits best, no minimiser exists, and a worse local
    # minimum must not stand in for it.
    by_fit = np.lexsort((-value * (1 + 1e-9 * converged), members))
    best = by_fit[np.searchsorted(members, np.arange(batch))]
    return found[best], converged[best] & (value[best] > 1e-24)
