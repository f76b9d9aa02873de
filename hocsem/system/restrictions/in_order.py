"""A recursive system without exclusions, solved from the third cumulants alone.

It gives the same estimate as `Restricted`, in the form that `confounding` can adjust.
"""

from dataclasses import dataclass

import numpy as np

from hocsem.core.arrays import Array, diagonal, inverse, solve, transpose, unit_rows
from hocsem.core.cumulants import Cumulants, contract_to_vectors, transform
from hocsem.core.monomials import distinct_entries
from hocsem.estimation.estimators.tensor import Moves, TensorEstimator, place, symmetric_units


def signed_alike(mixing: Array, reference: Array) -> tuple[Array, Array]:
    """`Estimator.align`, for columns whose order is imposed."""
    signs = np.where(diagonal(inverse(reference) @ mixing) < 0, -1, 1)
    return mixing * signs[:, None], np.zeros(mixing.shape[::2], dtype=bool)


@dataclass(frozen=True)
class InOrder(TensorEstimator):
    recursive: tuple[int, ...] = ()

    def directions(
        self, cumulants: Cumulants, guess: Array | None, nearby: bool
    ) -> tuple[Array, Array]:
        """Take each error S_j out of the later ones, until ``cum(S_i, S_j, S_j)`` is zero."""
        rows, found = unit_rows(cumulants.root), np.ones(len(cumulants.root), dtype=bool)
        for done, j in enumerate(self.recursive[:-1], 1):
            later, earlier = list(self.recursive[done:]), unit_rows(rows[:, [j]])
            squares = transpose(contract_to_vectors(cumulants.tensors[3], earlier, 3))
            found &= np.abs(earlier @ squares)[:, 0, 0] > 1e-10
            skewness = np.where(found[:, None, None], earlier @ squares, np.inf)
            rows[:, later] -= rows[:, later] @ squares / skewness * earlier
        return unit_rows(transpose(inverse(rows))), found

    def moves(self, cumulants: Cumulants, directions: Array) -> Moves:
        """Shares E_ik of earlier errors in later ones undo a move of ``cum(S_i, S_j, S_j)``."""
        (batch, size, _), columns = directions.shape, transpose(directions)
        forms, places = inverse(columns), np.argsort(self.recursive)
        i, j = np.nonzero(places[:, None] > places)
        tensor = transform(cumulants.tensors[3], forms, 3).reshape(batch, size, size, size)
        later, earlier = i[:, None], j[:, None]  # of the moments, while (i, j) number the shares
        jacobian = (i == later) * tensor[:, j, earlier, earlier]
        jacobian += 2 * (i == earlier) * tensor[:, later, j, earlier]
        shares = np.zeros((batch, len(i), size, size))
        shares[..., i, j] = -transpose(solve(jacobian, np.eye(len(i)) + 0 * jacobian))
        pairs = distinct_entries(size, 2)
        entries = pairs + tuple(zip(j.tolist(), j.tolist(), i.tolist(), strict=True))
        d_directions = place(-transpose(columns[:, None] @ shares), len(pairs), len(entries))
        d_cov = columns[:, None] @ symmetric_units(size) @ directions[:, None]
        return Moves(forms, entries, d_directions, place(d_cov, 0, len(entries)))

    def align(self, mixing: Array, reference: Array, cov: Array) -> tuple[Array, Array]:
        return signed_alike(mixing, reference)
