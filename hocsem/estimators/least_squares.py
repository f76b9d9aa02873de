"""The refined estimator's objective, its derivatives, and its minimiser.

The objective is ``sum_h |T_h - sum_i k_hi a_i^(x h)|^2 / (2 h!)`` over unit directions a_i in
whitened space, with the weights k concentrated out. `orthogonal` restricts the directions to be
orthonormal, which is to impose uncorrelated errors. Directions are rows: (B, r, d).
"""

from typing import NamedTuple

import numpy as np

from hocsem.core.arrays import Array, solve, transpose, unit_rows
from hocsem.core.cumulants import Tensors, contract, contract_to_vectors, order_weight, take

# Directions this close to dependent imply errors correlated beyond 0.99999. It is where least
# squares ends up when the tensor has no real decomposition, and about where precision gives out.
COLLINEAR = 2e-3
MAX_STEPS = 200


def are_collinear(directions: Array) -> Array:
    return np.linalg.eigvalsh(directions @ transpose(directions))[:, 0] < COLLINEAR**2


def retract(directions: Array, orthogonal: bool) -> Array:
    """The nearest admissible directions."""
    if not orthogonal:
        return unit_rows(directions)
    left, _, right = np.linalg.svd(directions, full_matrices=False)
    return left @ right


def _overlap(directions: Array, order: int) -> Array:
    """Inner products of the rank-one tensors; the ridge keeps equal directions finite."""
    return (directions @ transpose(directions)) ** order + 1e-14 * np.eye(directions.shape[1])


def explained(tensors: Tensors, directions: Array) -> Array:
    """The weighted squared norm that the directions account for, (B,). Larger is better."""
    total = np.zeros(len(directions))
    for order, tensor in tensors.items():
        along = (contract_to_vectors(tensor, directions, order) * directions).sum(axis=-1)
        weights = solve(_overlap(directions, order), along[..., None])[..., 0]
        total += order_weight(order) * (along * weights).sum(axis=-1)
    return np.nan_to_num(total, nan=-np.inf)


def _multipliers(vectors: Array, directions: Array, orthogonal: bool) -> Array:
    """The part of `vectors` normal to the constraints is this matrix times the directions."""
    inner = vectors @ transpose(directions)
    return (inner + transpose(inner)) / 2 if orthogonal else inner * np.eye(inner.shape[-1])


def _tangent(stack: Array, directions: Array, orthogonal: bool) -> Array:
    """Project each of `stack` (B, m, r * d) on the constraints' tangent space."""
    moves = stack.reshape(*stack.shape[:2], *directions.shape[1:])
    frame = directions[:, None]
    if orthogonal:
        normal = _multipliers(moves, frame, True) @ frame
    else:
        normal = np.einsum("bmid,bid->bmi", moves, directions)[..., None] * frame
    return (moves - normal).reshape(stack.shape)


class OrderTerms(NamedTuple):
    """One order's share of the derivatives."""

    slices: Array  # T[a_i, ..., a_i, ., .], (B, r, d, d)
    weights: Array  # k, (B, r)
    feedback: Array  # how the gradient moves with T[a_j, ..., a_j] through k, (B, r, r * d)
    gradient: Array  # (B, r, d)
    hessian: Array  # (B, r * d, r * d)


def _order_terms(tensor: Array, directions: Array, order: int) -> OrderTerms:
    batch, rank, size = directions.shape
    own = np.arange(rank)
    slices = contract(tensor, directions, order)
    vectors = np.einsum("bide,bie->bid", slices, directions)
    overlap = _overlap(directions, order)
    weights = solve(overlap, (vectors * directions).sum(axis=-1)[..., None])[..., 0]
    cosines = directions @ transpose(directions)
    low = cosines ** (order - 2)
    high = low * cosines
    outer = directions[..., :, None] * directions[..., None, :]
    fitted = (low * weights[:, None]) @ outer.reshape(batch, rank, -1)
    residual_slices = slices - fitted.reshape(slices.shape)
    residuals = vectors - (high * weights[:, None]) @ directions

    pairs = weights[:, :, None] * weights[:, None, :]
    hessian = np.einsum("bij,bjd,bie->bidje", (order - 1) * pairs * low, directions, directions)
    for axis in range(size):
        hessian[:, :, axis, :, axis] += pairs * high
    for i in range(rank):
        hessian[:, i, :, i] -= (order - 1) * weights[:, i, None, None] * residual_slices[:, i]
    mixed = (high * weights[:, None])[..., None] * directions[:, :, None]
    mixed[:, own, own] -= residuals
    mixed = mixed.reshape(batch, rank, -1)
    feedback = solve(overlap, mixed)
    concentrated = hessian.reshape(batch, rank * size, -1) - order * transpose(mixed) @ feedback
    scale = order * order_weight(order)
    gradient = -scale * weights[..., None] * residuals
    return OrderTerms(slices, weights, scale * feedback, gradient, scale * concentrated)


def _newton_system(
    tensors: Tensors, directions: Array, orthogonal: bool
) -> tuple[Array, Array, dict[int, OrderTerms]]:
    """The gradient (B, 1, r * d) and the exact Hessian along the constraints."""
    batch, rank, size = directions.shape
    terms = {order: _order_terms(tensor, directions, order) for order, tensor in tensors.items()}
    gradient = np.sum([term.gradient for term in terms.values()], axis=0)
    hessian = np.sum([term.hessian for term in terms.values()], axis=0)
    multipliers = _multipliers(gradient, directions, orthogonal)
    for axis in range(size):
        hessian[:, axis::size, axis::size] -= multipliers
    # Moves that break a constraint get a curvature of the same scale, and no gradient.
    filler = np.abs(hessian).max(axis=(1, 2), keepdims=True) * np.eye(rank * size)
    half = transpose(_tangent(hessian - filler, directions, orthogonal))
    hessian = _tangent(half, directions, orthogonal) + filler
    return _tangent(gradient.reshape(batch, 1, -1), directions, orthogonal), hessian, terms


def descent_step(gradient: Array, hessian: Array, ridge: Array) -> Array:
    """A damped Newton step. Negative curvature is reflected, so saddles repel."""
    ridged = hessian + ridge[:, None, None] * np.eye(hessian.shape[-1])
    try:
        np.linalg.cholesky(hessian)
        return -transpose(solve(ridged, transpose(gradient)))
    except np.linalg.LinAlgError:
        values, vectors = np.linalg.eigh(hessian)
        curvature = np.abs(values) + ridge[:, None]
        return -((gradient @ vectors) / curvature[:, None]) @ transpose(vectors)


def minimize(tensors: Tensors, start: Array, orthogonal: bool) -> tuple[Array, Array, Array]:
    """Descend from `start`. Returns directions, what they explain, and which converged."""
    directions = start.copy()
    value = explained(tensors, directions)
    damping = np.ones(len(start))
    converged = np.zeros(len(start), dtype=bool)
    active = np.flatnonzero(~are_collinear(directions))
    for _ in range(MAX_STEPS):
        if not active.size:
            break
        current, members = directions[active], take(tensors, active)
        gradient, hessian, _ = _newton_system(members, current, orthogonal)
        ridge = damping[active] * np.linalg.norm(gradient, axis=(1, 2)) + 1e-300
        step = np.nan_to_num(descent_step(gradient, hessian, ridge)).reshape(current.shape)
        length = np.linalg.norm(step, axis=(1, 2))
        trial = retract(current + step, orthogonal)
        trial_value = explained(members, trial)
        # The gain from a very short step is below rounding, so it cannot be checked.
        better = (trial_value >= value[active]) | (length < 1e-6)
        directions[active[better]], value[active[better]] = trial[better], trial_value[better]
        damping[active] = np.clip(damping[active] * np.where(better, 0.3, 5), 1e-4, 1e7)
        # Convergence is quadratic, so after a step this short the error is rounding.
        stuck = np.zeros(len(active), bool) if orthogonal else are_collinear(directions[active])
        converged[active] = (length < 2e-7) & ~stuck
        active = active[~converged[active] & ~stuck]
    return directions, value, converged


def differentiate(
    tensors: Tensors, directions: Array, orthogonal: bool, d_vectors: Tensors, d_cov: Array
) -> Array:
    """Move the minimiser with the cumulants, by the implicit function theorem.

    Parameters
    ----------
    d_vectors : by order, arrays (B, m, r, d)
        m changes of ``T[a_i, ..., a_i, .]``, at fixed directions.
    d_cov : array (B, m, d, d)
        The matching changes of the covariance, which moves the metric.

    Returns
    -------
    array (B, m, r, d)
        The changes of the directions, in the unperturbed whitened coordinates.
    """
    _, hessian, terms = _newton_system(tensors, directions, orthogonal)
    batch, count = d_cov.shape[:2]
    stretch = directions[:, None] @ d_cov / 2
    d_gradient = np.zeros((batch, count, hessian.shape[-1]))
    for order, term in terms.items():
        vectors = np.einsum("bide,bie->bid", term.slices, directions)
        turned = (stretch.swapaxes(1, 2) @ term.slices).swapaxes(1, 2)
        rewhitened = d_vectors[order] - vectors[:, None] @ d_cov / 2 - (order - 1) * turned
        direct = order * order_weight(order) * term.weights[:, None, :, None] * rewhitened
        along = np.einsum("bmid,bid->bmi", rewhitened, directions)
        d_gradient += along @ term.feedback - direct.reshape(d_gradient.shape)
    moves = solve(hessian, transpose(_tangent(d_gradient, directions, orthogonal)))
    return stretch - transpose(moves).reshape(stretch.shape)
