"""The default estimator: least squares on the whole cumulant tensor."""

import numpy as np

from hocsem.core.arrays import Array, complete_basis, inverse, transpose
from hocsem.core.cumulants import Cumulants
from hocsem.core.monomials import distinct_entries
from hocsem.estimators import least_squares
from hocsem.estimators.search import search
from hocsem.estimators.tensor import Moves, TensorEstimator, place, symmetric_units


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
    return directions, real & ~least_squares.are_collinear(directions)


class Refined(TensorEstimator):
    name = "refined"
    failure = "the best fit to the cumulants has collinear or undetermined columns"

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
            return search(tensors, size, self.rank, orthogonal, start)
        directions, _, found = least_squares.minimize(tensors, start, orthogonal)
        return directions, found

    def moves(self, cumulants: Cumulants, directions: Array) -> Moves:
        """Least squares sees only r * d entries of each tensor: cum(y_i, ..., y_i, y_j)."""
        batch, rank, size = directions.shape
        forms = complete_basis(directions)
        back = transpose(inverse(forms))
        entries = distinct_entries(size, 2)
        total = len(entries) + len(self.orders) * rank * size
        d_cov = place(transpose(back)[:, None] @ symmetric_units(size) @ back[:, None], 0, total)
        units = np.einsum("ik,bjd->bijkd", np.eye(rank), back).reshape(batch, -1, rank, size)
        d_vectors = {}
        for order in self.orders:
            d_vectors[order] = place(units, len(entries), total)
            entries += tuple((i,) * (order - 1) + (j,) for i in range(rank) for j in range(size))
        d_directions = least_squares.differentiate(
            cumulants.tensors, directions, self.uncorrelated, d_vectors, d_cov
        )
        return Moves(forms, entries, d_directions, d_cov)
