"""The paper's estimator, which `core.paper` solves: its options, and its derivative."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from hocsem.core import paper
from hocsem.core.arrays import Array, solve, transpose, unit_rows
from hocsem.core.cumulants import Cumulants
from hocsem.core.monomials import distinct_entries
from hocsem.estimation.estimators.least_squares import are_collinear
from hocsem.estimation.estimators.tensor import Moves, TensorEstimator, place, symmetric_units
from hocsem.estimation.first_stage.stage import FirstStage


def _inverse_moves(G: Array, rank: int, d_G: Array) -> Array:
    """How `paper.truncated_inverse` moves with m changes (B, m, d, d) of G.

    In the eigenbasis, each entry is multiplied by a divided difference of the reciprocals.
    """
    values, vectors = np.linalg.eigh(G)
    reciprocals = paper.truncated_reciprocals(values, rank)
    left, right = reciprocals[:, :, None], reciprocals[:, None, :]
    across = (left != 0) != (right != 0)
    gap = np.where(across, values[:, :, None] - values[:, None, :], 1)
    divided, basis = (
        np.where(across, (left - right) / gap, -left * right)[:, None],
        vectors[:, None],
    )
    return basis @ (divided * (transpose(basis) @ d_G @ basis)) @ transpose(basis)


def eigenvector_moves(H: Array, vectors: Array, d_H: Array) -> Array:
    """Lemma 6.1: how eigenvectors a (B, r, d) of H move with m changes of it: (B, m, r, d).

    They solve ``(value - H) da = dH a``, up to multiples of a.
    """
    units = unit_rows(vectors)
    values = ((units @ transpose(H)) * units).sum(axis=-1)[..., None, None]
    shifted = values * np.eye(units.shape[-1]) - H[:, None]
    # Adding a a' makes the singular system solvable and changes the answer only along a.
    size = np.abs(shifted).max(axis=(-2, -1), keepdims=True)
    system = shifted + size * units[..., :, None] * units[..., None, :]
    pushes = (d_H @ transpose(vectors)[:, None]).transpose(0, 3, 2, 1)
    return solve(system, pushes).transpose(0, 3, 1, 2)


def _vector(name: str, given: Any, default: Array) -> Array:
    try:
        vector = default if given is None else np.array(given, dtype=float)
    except (TypeError, ValueError):
        vector = np.empty(0)
    if vector.shape != default.shape or not np.isfinite(vector).all() or not vector.any():
        raise ValueError(f"{name} must hold {len(default)} finite numbers, not all zero.")
    return vector


@dataclass(frozen=True)
class Eigen(TensorEstimator):
    w1: Array | None = None
    w2: Array | None = None
    orientation: str = "sum"

    name = "eigen"
    options = ("w1", "w2")

    def configured(self, size: int, given: Mapping[str, Any], rng: np.random.Generator) -> "Eigen":
        """The paper's choice where none is given: w1 uniform on the unit cube, and w2 all ones."""
        if self.uncorrelated and given.get("w2") is not None:
            raise ValueError(
                "w2 is not used with uncorrelated=True, where the covariance takes its place."
            )
        w1 = _vector("w1", given.get("w1"), rng.uniform(size=size))
        w2 = _vector("w2", given.get("w2"), np.ones(size))
        proportional = np.linalg.matrix_rank([w / abs(w).max() for w in (w1, w2)]) < 2
        if proportional and not self.uncorrelated:
            raise ValueError("w1 and w2 must not be proportional: all eigenvalues would be equal.")
        return replace(self, w1=w1, w2=w2, orientation=given.get("orientation", "sum"))

    def on_variables(self, expansion: Array) -> "Eigen":
        return replace(self, w1=self.w1 @ expansion, w2=self.w2 @ expansion)

    def solution(self, cumulants: Cumulants) -> paper.Solution:
        assert self.w1 is not None and self.w2 is not None
        return paper.solve(cumulants, self.w1, self.w2, self.rank, self.uncorrelated)

    def by_products(self, stage: FirstStage, mixing: Array) -> dict[str, Any]:
        values, rows, columns, _ = self.solution(stage.cumulants(self.orders))
        vectors = paper.oriented(columns if rows is None else rows, self.orientation)
        return {"eigenvalues": values[0], "eigenvectors": vectors[0]}

    def directions(
        self, cumulants: Cumulants, guess: Array | None, nearby: bool
    ) -> tuple[Array, Array]:
        solution = self.solution(cumulants)
        directions = unit_rows(solution.columns @ transpose(cumulants.whitener))
        return directions, solution.found & ~are_collinear(directions)

    def moves(self, cumulants: Cumulants, directions: Array) -> Moves:
        """G(w1) and G(w2) hold the cumulants cum(w'z, ..., w'z, z_i, z_j) of each order.

        In every case the columns of A are eigenvectors of ``G(w1) G(w2)^+``.
        """
        batch, _, size = directions.shape
        identity = np.broadcast_to(np.eye(size), (batch, size, size))
        weights = np.array([self.w1, self.w2]) @ cumulants.root
        entries = pairs = distinct_entries(size, 2)
        total = len(pairs) * (1 + 2 * len(self.orders))
        units = np.broadcast_to(symmetric_units(size), (batch, len(pairs), size, size))
        d_cov, d_G = place(units, 0, total), np.zeros((2, batch, total, size, size))
        for h in self.orders:
            for k in range(2):
                d_G[k] += h * (h - 1) * place(units, len(entries), total)
                entries += tuple((size + k,) * (h - 2) + pair for pair in pairs)

        G = np.array([paper.hessian(cumulants.tensors, weights[:, k]) for k in range(2)])
        rank, to_units, back = size, identity, identity
        if self.uncorrelated:
            G[1], d_G[1] = identity, d_cov
        elif self.rank < size:  # the truncation is in the data's units
            rank, to_units, back = self.rank, cumulants.root, cumulants.whitener
            G = to_units @ G @ transpose(to_units)
            d_G = to_units[:, None] @ d_G @ transpose(to_units)[:, None]

        inverted = paper.truncated_inverse(G[1], rank)
        d_H = d_G[0] @ inverted[:, None] + G[0][:, None] @ _inverse_moves(G[1], rank, d_G[1])
        moved = eigenvector_moves(G[0] @ inverted, directions @ transpose(to_units), d_H)
        forms = np.concatenate([identity, weights], axis=1)
        return Moves(forms, entries, moved @ transpose(back)[:, None], d_cov)
