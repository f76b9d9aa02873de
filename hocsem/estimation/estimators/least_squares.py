"""The refined estimator's objective, its derivatives, and its minimiser.

The objective is ``sum_h |T_h - sum_i k_hi a_i^(x h)|^2 / (2 h!)`` over unit directions a_i in
whitened space, with the weights k concentrated out. `orthogonal` restricts the directions to be
orthonormal, which is to impose uncorrelated errors. Directions are rows: (B, r, d).
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from hocsem.core.arrays import Array, complete_basis, raised, solve, transpose, unit_rows
from hocsem.core.cumulants import Tensors, contract, contract_to_vectors, order_weight, take

# Directions this close to dependent imply errors correlated beyond 0.99999. It is where least
# squares ends up when the tensor has no real decomposition, and about where precision gives out.
COLLINEAR = 2e-3
WIDE = 160  # parameters, past which conjugate gradients are faster than a direct solve


def are_collinear(directions: Array) -> Array:
    cosines = directions @ transpose(directions)
    # For unit directions the least eigenvalue exceeds a third of the determinant, which is quicker.
    doubtful = ~(np.linalg.det(cosines) > 3 * COLLINEAR**2)
    doubtful[doubtful] = np.linalg.eigvalsh(cosines[doubtful])[:, 0] < COLLINEAR**2
    return np.asarray(doubtful)


def retract(directions: Array, orthogonal: bool) -> Array:
    """The nearest admissible directions."""
    if not orthogonal:
        return unit_rows(directions)
    left, _, right = np.linalg.svd(directions, full_matrices=False)
    return left @ right


def _overlap(directions: Array, order: int) -> Array:
    """Inner products of the rank-one tensors; the ridge keeps equal directions finite."""
    return raised(directions @ transpose(directions), order) + 1e-14 * np.eye(directions.shape[1])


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


def _tangent_basis(directions: Array, orthogonal: bool) -> Array:
    """Orthonormal moves (B, moves, r * d) that span all those which keep the constraints."""
    batch, rank, size = directions.shape
    if orthogonal:  # turn one direction toward a later one, or out of their span
        frame, (i, j) = complete_basis(directions), np.triu_indices(rank, 1, size)
        turns = np.zeros((len(i), size, size))
        turns[np.arange(len(i)), i, j], turns[np.arange(len(i)), j, i] = 1, -1
        turns = unit_rows(turns[:, :rank].reshape(len(i), -1))
        return (turns.reshape(-1, size) @ frame).reshape(batch, len(i), -1)
    # The reflection that takes a direction to the first axis has other rows orthogonal to it.
    mirror = unit_rows(directions + np.copysign(np.eye(size)[0], directions[..., :1]))
    others = np.eye(size)[1:] - 2 * mirror[..., 1:, None] * mirror[..., None, :]
    moves = np.zeros((batch, rank, size - 1, rank, size))
    moves[:, np.arange(rank), :, np.arange(rank)] = others.swapaxes(0, 1)
    return moves.reshape(batch, -1, rank * size)


class OrderTerms(NamedTuple):
    """One order's share of the derivatives, with the Hessian in the factors that make it up."""

    order: int
    slices: Array  # T[a_i, ..., a_i, ., .], (B, r, d, d)
    misfits: Array  # the same of the residual tensor
    weights: Array  # k, (B, r)
    cosines: Array  # (B, r, r)
    mixed: Array  # the derivative in a and k, (B, r, r * d)
    feedback: Array  # how the gradient moves with T[a_j, ..., a_j] through k, (B, r, r * d)
    gradient: Array  # (B, r, d)

    def _couplings(self) -> tuple[Array, Array, Array]:
        """What multiplies a_j a_i' and the identity in block (i, j), and the misfit in (i, i)."""
        order, weights = self.order, self.weights
        scale = order * order_weight(order)
        low = scale * weights[:, :, None] * weights[:, None, :] * raised(self.cosines, order - 2)
        return (order - 1) * low, low * self.cosines, (order - 1) * scale * weights[..., None]

    def hessian(self, directions: Array) -> Array:
        (batch, rank, size), (turn, shift, bend) = directions.shape, self._couplings()
        turned = turn[:, :, None] * transpose(directions)[:, None]
        blocks = turned[..., None] * directions[:, :, None, None]
        for axis in range(size):
            blocks[:, :, axis, :, axis] += shift
        for i in range(rank):
            blocks[:, i, :, i] -= bend[:, i, None] * self.misfits[:, i]
        return (
            blocks.reshape(batch, rank * size, -1)
            - self.order * transpose(self.mixed) @ self.feedback
        )

    def times(self, directions: Array) -> Callable[[Array], Array]:
        """What multiplies moves (B, r, d) by the Hessian, in d^3 operations and not d^4."""
        turn, shift, bend = self._couplings()

        def product(moves: Array) -> Array:
            own = (turn * (directions @ transpose(moves))) @ directions + shift @ moves
            through = transpose(self.feedback @ moves.reshape(len(moves), -1, 1)) @ self.mixed
            bent = bend * (self.misfits @ moves[..., None])[..., 0]
            return own - bent - self.order * through.reshape(moves.shape)

        return product


def _order_terms(tensor: Array, directions: Array, order: int) -> OrderTerms:
    batch, rank, _ = directions.shape
    own = np.arange(rank)
    slices = contract(tensor, directions, order)
    vectors = np.einsum("bide,bie->bid", slices, directions)
    overlap = _overlap(directions, order)
    weights = solve(overlap, (vectors * directions).sum(axis=-1)[..., None])[..., 0]
    cosines = directions @ transpose(directions)
    low = raised(cosines, order - 2) * weights[:, None]
    high = low * cosines

    outer = directions[..., :, None] * directions[..., None, :]
    misfits = slices - (low @ outer.reshape(batch, rank, -1)).reshape(slices.shape)
    residuals = vectors - high @ directions
    mixed = high[..., None] * directions[:, :, None]
    mixed[:, own, own] -= residuals
    mixed, scale = mixed.reshape(batch, rank, -1), order * order_weight(order)
    gradient = -scale * weights[..., None] * residuals
    return OrderTerms(
        order, slices, misfits, weights, cosines, mixed, scale * solve(overlap, mixed), gradient
    )


class Newton:
    """The gradient (B, 1, r * d) and the exact Hessian, along the constraints."""

    def __init__(self, tensors: Tensors, directions: Array, orthogonal: bool) -> None:
        self.directions, self.orthogonal = directions, orthogonal
        self.terms = [_order_terms(tensor, directions, order) for order, tensor in tensors.items()]
        gradient = np.sum([term.gradient for term in self.terms], axis=0)
        self.multipliers = _multipliers(gradient, directions, orthogonal)
        self.gradient = self.tangent(gradient.reshape(len(gradient), 1, -1))

    def tangent(self, stack: Array) -> Array:
        """Project each of `stack` (B, m, r * d) on the constraints' tangent space."""
        moves = stack.reshape(*stack.shape[:2], *self.directions.shape[1:])
        frame = self.directions[:, None]
        if self.orthogonal:
            normal = _multipliers(moves, frame, True) @ frame
        else:
            normal = np.einsum("bmid,bid->bmi", moves, self.directions)[..., None] * frame
        return (moves - normal).reshape(stack.shape)

    def _lagrangian(self) -> Array:
        """The Hessian with the constraints' curvature, in all directions."""
        hessian = np.asarray(sum(term.hessian(self.directions) for term in self.terms))
        size = self.directions.shape[-1]
        for axis in range(size):
            hessian[:, axis::size, axis::size] -= self.multipliers
        return hessian

    def hessian(self) -> Array:
        hessian = self._lagrangian()
        # Moves that break a constraint get a curvature of the same scale, and no gradient.
        filler, own = np.abs(hessian).max(axis=(1, 2))[:, None], np.arange(hessian.shape[-1])
        hessian[:, own, own] -= filler
        hessian = self.tangent(transpose(self.tangent(hessian)))
        hessian[:, own, own] += filler
        return hessian

    def response(self, pulls: Tensors) -> Array:
        """How the minimiser moves with m changes (B, m, r, d) of each ``T[a_i, ..., a_i, .]``."""
        force = np.zeros(())
        for term in self.terms:
            pull, scale = pulls[term.order], term.order * order_weight(term.order)
            along = np.einsum("bmid,bid->bmi", pull, self.directions)
            direct = scale * term.weights[:, None, :, None] * pull
            force = force + direct.reshape(*pull.shape[:2], -1) - along @ term.feedback
        return transpose(solve(self.hessian(), transpose(self.tangent(force)))).reshape(pull.shape)

    def step(self, ridge: Array) -> Array:
        """A damped step, like `gradient`. A wide system never forms its Hessian."""
        if self.directions[0].size <= WIDE:
            basis = _tangent_basis(self.directions, self.orthogonal)
            hessian = basis @ self._lagrangian() @ transpose(basis)
            return descent_step(self.gradient @ transpose(basis), hessian, ridge) @ basis
        shape = self.directions.shape
        products = [term.times(self.directions) for term in self.terms]
        curvature = (
            sum(order_weight(t.order) * t.order * t.weights**2 for t in self.terms) + ridge[:, None]
        )
        scale = np.repeat(1 / curvature, shape[-1], axis=1)[:, None]

        def times(flat: Array) -> Array:
            moves = flat.reshape(shape)
            product = sum(apply(moves) for apply in products) - self.multipliers @ moves
            return self.tangent(product.reshape(flat.shape)) + ridge[:, None, None] * flat

        return conjugate_gradients(times, lambda flat: self.tangent(scale * flat), -self.gradient)


def minimize(tensors: Tensors, start: Array, orthogonal: bool) -> tuple[Array, Array, Array]:
    """Descend from `start`. Returns directions, what they explain, and which converged."""

    def propose(members: Array, current: Array, damping: Array) -> tuple[Array, Array]:
        newton = Newton(take(tensors, members), current, orthogonal)
        ridge = damping * np.linalg.norm(newton.gradient, axis=(1, 2)) + 1e-300
        step = np.nan_to_num(newton.step(ridge)).reshape(current.shape)
        return retract(current + step, orthogonal), np.linalg.norm(step, axis=(1, 2))

    def loss(members: Array, directions: Array) -> Array:
        return -explained(take(tensors, members), directions)

    directions, value, converged = descend(
        start, loss, propose, 1.0, ~are_collinear(start), None if orthogonal else are_collinear
    )
    return directions, -value, converged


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
    newton = Newton(tensors, directions, orthogonal)
    stretch, rewhitened = directions[:, None] @ d_cov / 2, {}
    for term in newton.terms:
        vectors = np.einsum("bide,bie->bid", term.slices, directions)
        turned = (stretch.swapaxes(1, 2) @ term.slices).swapaxes(1, 2)
        rewhitened[term.order] = (
            d_vectors[term.order] - vectors[:, None] @ d_cov / 2 - (term.order - 1) * turned
        )
    return stretch + newton.response(rewhitened)


# Damped Newton descent, on a batch of problems at once.

MAX_STEPS = 200


def _is_positive_definite(matrices: Array) -> Array:
    """numpy answers only for a whole batch, so a mixed one is settled by elimination."""
    try:
        np.linalg.cholesky(matrices)
        return np.ones(len(matrices), dtype=bool)
    except np.linalg.LinAlgError:
        if len(matrices) < matrices.shape[-1]:  # too few to be worth sorting
            return np.zeros(len(matrices), dtype=bool)
    rest, definite = np.moveaxis(matrices, 0, -1).copy(), np.ones(len(matrices), dtype=bool)
    while len(rest):
        definite &= rest[0, 0] > 0
        rest = rest[1:, 1:] - rest[1:, :1] / np.where(definite, rest[0, 0], np.inf) * rest[:1, 1:]
    return definite


def descent_step(gradient: Array, hessian: Array, ridge: Array) -> Array:
    """A damped Newton step. Negative curvature is reflected, so saddles repel."""
    step, convex = np.empty_like(gradient), _is_positive_definite(hessian)
    if convex.any():
        ridged = hessian[convex] + ridge[convex, None, None] * np.eye(hessian.shape[-1])
        step[convex] = -transpose(solve(ridged, transpose(gradient[convex])))
    if not convex.all():
        values, vectors = np.linalg.eigh(hessian[~convex])
        curvature = np.abs(values) + ridge[~convex, None]
        step[~convex] = -((gradient[~convex] @ vectors) / curvature[:, None]) @ transpose(vectors)
    return step


def conjugate_gradients(
    times: Callable[[Array], Array], precondition: Callable[[Array], Array], right: Array
) -> Array:
    """Solve ``times(x) = right`` for rows (B, 1, p), the more exactly the smaller `right` is.

    A direction of negative curvature is taken downhill, as `descent_step` would, and is the last.
    """
    solution, rest = np.zeros_like(right), right
    direction = precondition(rest)
    size = rest @ transpose(direction)
    enough = size * np.clip(size, 1e-10, 1e-2)
    active = size > 0
    for _ in range(right.shape[-1]):
        if not active.any():
            break
        pushed = times(direction)
        curvature = direction @ transpose(pushed)
        length = active * size / (np.abs(curvature) + 1e-300)
        solution, rest = solution + length * direction, rest - length * pushed
        eased = precondition(rest)
        size, before = rest @ transpose(eased), size
        active &= (curvature > 0) & (size > enough)
        direction = active * (eased + size / (before + 1e-300) * direction)
    return solution


def descend(
    start: Array,
    loss: Callable[[Array, Array], Array],
    propose: Callable[[Array, Array, Array], tuple[Array, Array]],
    damping: float,
    usable: Array,
    stuck: Callable[[Array], Array] | None = None,
    tolerance: float = 2e-7,
    steps: int = MAX_STEPS,
) -> tuple[Array, Array, Array]:
    """Descend from the `usable` members of `start`. Returns points, losses, and which converged.

    ``loss(members, points)`` is minimised. ``propose(members, points, dampings)`` gives the next
    points and the steps' lengths. A member stops where it is `stuck`.
    """
    points, value = start.copy(), loss(np.arange(len(start)), start)
    dampings, converged = np.full(len(start), damping), np.zeros(len(start), dtype=bool)
    active = np.flatnonzero(usable)
    for _ in range(steps):
        if not active.size:
            break
        trial, length = propose(active, points[active], dampings[active])
        trial_value = loss(active, trial)
        # The gain from a very short step is below rounding, so it cannot be checked.
        better = (trial_value <= value[active]) | (length < 1e-6)
        points[active[better]], value[active[better]] = trial[better], trial_value[better]
        dampings[active] = np.clip(dampings[active] * np.where(better, 0.3, 5), 1e-4, 1e7)
        # Convergence is quadratic, so after a step of the default length the error is rounding.
        lost = np.zeros(len(active), bool) if stuck is None else stuck(points[active])
        converged[active] = (length < tolerance) & ~lost
        active = active[~converged[active] & ~lost]
    return points, value, converged
