"""The one solver that every model, jackknife and bootstrap calls."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from hocsem.core.arrays import Array, complete_basis, diagonal, inverse, transpose, unit_rows
from hocsem.core.cumulants import Cumulants
from hocsem.core.monomials import Entry, distinct_entries
from hocsem.estimators import least_squares
from hocsem.estimators import search as refined
from hocsem.estimators.eigen import Pencil


class Sensitivity(NamedTuple):
    """Derivatives with respect to the m joint cumulants `entries` of ``forms @ x``."""

    forms: Array  # (B, q, d)
    entries: tuple[Entry, ...]
    d_mixing: Array  # (B, m, d, r), up to the scale of each column
    d_cov: Array  # (B, m, d, d)


def _symmetric_units(size: int) -> Array:
    """For each distinct entry of a symmetric matrix, the matrix with ones there."""
    rows, columns = np.triu_indices(size)
    units = np.zeros((len(rows), size, size))
    units[np.arange(len(rows)), rows, columns] = units[np.arange(len(rows)), columns, rows] = 1
    return units


def _place(changes: Array, start: int, total: int) -> Array:
    """Put `changes` (B, some, ...) at `start` among `total` otherwise zero ones."""
    out = np.zeros((len(changes), total, *changes.shape[2:]))
    out[:, start : start + changes.shape[1]] = changes
    return out


@dataclass(frozen=True)
class Estimator:
    """Which cumulants are taken to be diagonal, and how `rank` mixing columns are found.

    `weights` (2, d) holds the paper's w1 and w2, and selects its estimator over the refined one.
    """

    orders: tuple[int, ...]
    rank: int
    uncorrelated: bool = False
    weights: Array | None = None

    def pencil(self, cumulants: Cumulants) -> Pencil:
        return Pencil(cumulants, np.asarray(self.weights), self.rank, self.uncorrelated)

    def solve(
        self, cumulants: Cumulants, guess: Array | None = None, *, nearby: bool = False
    ) -> tuple[Array, Array]:
        """Estimate the mixing matrix (B, d, r), up to the order and scale of its columns.

        `guess` (d, r) is the estimate that a resample came from; `nearby` says that the solution
        is so close to it that no search is needed. Also returns which members have a real,
        non-singular solution. The others hold arbitrary finite numbers.
        """
        size = cumulants.root.shape[-1]
        # A resample of a tiny sample can have a singular covariance, exactly or up to rounding.
        valid = diagonal(unit_rows(cumulants.root)).min(axis=-1) > 5e-7
        if not valid.all():
            cumulants = Cumulants(
                np.where(valid[:, None, None], cumulants.root, np.eye(size)),
                {order: np.nan_to_num(tensor) for order, tensor in cumulants.tensors.items()},
            )
        tensors, orthogonal = cumulants.tensors, self.uncorrelated
        if self.weights is not None:
            directions, _, found = self.pencil(cumulants).solve()
            found &= ~least_squares.are_collinear(directions)
        elif self.orders == (3,) and size == self.rank == 2 and not orthogonal:
            directions, found = refined.binary_cubic(tensors[3])
        elif guess is None:
            directions, found = refined.search(tensors, size, self.rank, orthogonal, None)
        else:
            start = least_squares.retract(transpose(cumulants.whitener @ guess), orthogonal)
            if nearby:
                directions, _, found = least_squares.minimize(tensors, start, orthogonal)
            else:
                directions, found = refined.search(tensors, size, self.rank, orthogonal, start)
        return cumulants.root @ transpose(directions), found & valid

    def sensitivity(self, cumulants: Cumulants, mixing: Array) -> Sensitivity:
        """Differentiate a solution `mixing`, whose columns may have any order and sign."""
        whitened = transpose(cumulants.whitener @ mixing)
        length = np.linalg.norm(whitened, axis=-1, keepdims=True)
        differentiate = self._refined if self.weights is None else self._eigen
        forms, entries, d_directions, d_cov = differentiate(cumulants, whitened / length)
        root = cumulants.root[:, None]
        return Sensitivity(
            forms @ cumulants.whitener,
            entries,
            root @ transpose(d_directions * length[:, None]),
            root @ d_cov @ transpose(root),
        )

    def _refined(
        self, cumulants: Cumulants, directions: Array
    ) -> tuple[Array, tuple[Entry, ...], Array, Array]:
        """Least squares sees only r * d entries of each tensor: cum(y_i, ..., y_i, y_j)."""
        batch, rank, size = directions.shape
        forms = complete_basis(directions)
        back = transpose(inverse(forms))
        entries = distinct_entries(size, 2)
        total = len(entries) + len(self.orders) * rank * size
        d_cov = _place(transpose(back)[:, None] @ _symmetric_units(size) @ back[:, None], 0, total)
        units = np.einsum("ik,bjd->bijkd", np.eye(rank), back).reshape(batch, -1, rank, size)
        d_vectors = {}
        for order in self.orders:
            d_vectors[order] = _place(units, len(entries), total)
            entries += tuple((i,) * (order - 1) + (j,) for i in range(rank) for j in range(size))
        moves = least_squares.differentiate(
            cumulants.tensors, directions, self.uncorrelated, d_vectors, d_cov
        )
        return forms, entries, moves, d_cov

    def _eigen(
        self, cumulants: Cumulants, directions: Array
    ) -> tuple[Array, tuple[Entry, ...], Array, Array]:
        """The pencil sees two slices of each tensor: cum(w'z, ..., w'z, z_i, z_j)."""
        batch, _, size = directions.shape
        pencil = self.pencil(cumulants)
        identity = np.broadcast_to(np.eye(size), (batch, size, size))
        entries = pairs = distinct_entries(size, 2)
        total = len(pairs) * (1 + 2 * len(self.orders))
        units = np.broadcast_to(_symmetric_units(size), (batch, len(pairs), size, size))
        d_slices: tuple[dict[int, Array], dict[int, Array]] = ({}, {})
        for order in self.orders:
            for which, changes in enumerate(d_slices):
                changes[order] = _place(units, len(entries), total)
                entries += tuple((size + which,) * (order - 2) + pair for pair in pairs)
        d_cov = _place(units, 0, total)
        moves = pencil.differentiate(directions, *d_slices, d_cov)
        return np.concatenate([identity, pencil.weights], axis=1), entries, moves, d_cov
