"""What the estimators that see only the cumulant tensors have in common."""

from abc import abstractmethod
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from hocsem.core.arrays import Array, diagonal, transpose, unit_rows
from hocsem.core.cumulants import Cumulants
from hocsem.core.monomials import Entry, distinct_entries
from hocsem.estimation.estimators.base import Derivative, Estimator
from hocsem.estimation.first_stage.residuals import Residuals
from hocsem.estimation.first_stage.stage import FirstStage
from hocsem.estimation.variance.influence_functions import Influence
from hocsem.estimation.variance.moments import joint_cumulants


class Moves(NamedTuple):
    """Derivatives in the m joint cumulants `entries` of ``forms @ z``, for whitened data z."""

    forms: Array  # (B, q, d)
    entries: tuple[Entry, ...]
    d_directions: Array  # (B, m, r, d)
    d_cov: Array  # (B, m, d, d)


class Linearised(NamedTuple):
    """The estimate's derivatives in the m joint cumulants `entries` of ``forms @ resid``."""

    forms: Array  # (B, q, d)
    entries: tuple[Entry, ...]
    d_mixing: Array  # (B, m, d, r)
    d_cov: Array  # (B, m, d, d)


def symmetric_units(size: int) -> Array:
    """For each distinct entry of a symmetric matrix, the matrix with ones there."""
    rows, columns = np.triu_indices(size)
    units = np.zeros((len(rows), size, size))
    units[np.arange(len(rows)), rows, columns] = units[np.arange(len(rows)), columns, rows] = 1
    return units


def place(changes: Array, start: int, total: int) -> Array:
    """Put `changes` (B, some, ...) at `start` among `total` otherwise zero ones."""
    out = np.zeros((len(changes), total, *changes.shape[2:]))
    out[:, start : start + changes.shape[1]] = changes
    return out


def with_covariances(stage: FirstStage, moments: Influence, d_mixing: Array) -> Derivative:
    """The derivative of an estimate that only its own `moments` move, and of the covariance."""
    batch, count, size, _ = d_mixing.shape
    identity = np.broadcast_to(np.eye(size), (batch, size, size))
    cov = joint_cumulants(stage, identity, distinct_entries(size, 2))[1]
    units = np.broadcast_to(symmetric_units(size), (batch, *symmetric_units(size).shape))
    total = count + units.shape[1]
    return Derivative(
        moments.followed_by(cov), place(d_mixing, 0, total), place(units, count, total)
    )


class TensorEstimator(Estimator):
    """Works on directions: the mixing columns of the whitened data, as unit rows (B, r, d)."""

    @abstractmethod
    def directions(
        self, cumulants: Cumulants, guess: Array | None, nearby: bool
    ) -> tuple[Array, Array]:
        """As `solve`, in whitened coordinates."""

    @abstractmethod
    def moves(self, cumulants: Cumulants, directions: Array) -> Moves:
        """As `differentiate`, in whitened coordinates."""

    def solve(
        self, samples: Residuals, guess: Array | None = None, *, nearby: bool = False
    ) -> tuple[Array, Array]:
        return self.decompose(samples.cumulants(self.orders), guess, nearby=nearby)

    def solve_each(self, samples: Iterable[Residuals], guess: Array) -> tuple[Array, Array]:
        parts = [one.cumulants(self.orders) for one in samples]
        tensors = {h: np.concatenate([part.tensors[h] for part in parts]) for h in self.orders}
        return self.decompose(
            Cumulants(np.concatenate([part.root for part in parts]), tensors), guess
        )

    def decompose(
        self, cumulants: Cumulants, guess: Array | None = None, *, nearby: bool = False
    ) -> tuple[Array, Array]:
        """As `solve`, from the cumulants."""
        # A resample of a tiny sample can have a singular covariance, exactly or up to rounding.
        valid = diagonal(unit_rows(cumulants.root)).min(axis=-1) > 5e-7
        if not valid.all():
            cumulants = Cumulants(
                np.where(valid[:, None, None], cumulants.root, np.eye(cumulants.root.shape[-1])),
                {order: np.nan_to_num(tensor) for order, tensor in cumulants.tensors.items()},
            )
        directions, found = self.directions(cumulants, guess, nearby)
        return cumulants.root @ transpose(directions), found & valid

    def in_cumulants(self, samples: Residuals, mixing: Array) -> Linearised:
        cumulants = samples.cumulants(self.orders)
        whitened = transpose(cumulants.whitener @ mixing)
        length = np.linalg.norm(whitened, axis=-1, keepdims=True)
        moves, root = self.moves(cumulants, whitened / length), cumulants.root[:, None]
        d_mixing = root @ transpose(moves.d_directions * length[:, None])
        d_cov = root @ moves.d_cov @ transpose(root)
        return Linearised(moves.forms @ cumulants.whitener, moves.entries, d_mixing, d_cov)

    def differentiate(self, stage: FirstStage, mixing: Array) -> Derivative:
        forms, entries, d_mixing, d_cov = self.in_cumulants(stage, mixing)
        return Derivative(joint_cumulants(stage, forms, entries)[1], d_mixing, d_cov)
