"""The default estimator: least squares on the whole cumulant tensor."""

import numpy as np

from hocsem.core.arrays import Array, complete_basis, inverse, transpose
from hocsem.core.cumulants import Cumulants
from hocsem.core.monomials import distinct_entries
from hocsem.estimation.estimators import least_squares
from hocsem.estimation.estimators.base import Derivative
from hocsem.estimation.estimators.search import search, search_near
from hocsem.estimation.estimators.tensor import Moves, TensorEstimator, place, symmetric_units
from hocsem.estimation.first_stage.stage import FirstStage
from hocsem.estimation.variance.cumulants import bent_cumulants, joint_cumulants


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
