"""The paper's eigenvector estimator, and its derivative.

With G(w) the Hessian of the cumulant of w'X, the rows of Lambda are the eigenvectors of
``H = G(w2)^-1 G(w1)``, and so the columns of A are those of ``H' = G(w1) G(w2)^-1``. Working with
H' covers the extensions too: a tall A takes the rank-truncated pseudo-inverse of G(w2), and
uncorrelated errors put the covariance in its place.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from hocsem.core.arrays import Array, inverse, solve, transpose, unit_rows
from hocsem.core.cumulants import Cumulants, Tensors, contract, strength
from hocsem.core.monomials import distinct_entries
from hocsem.estimation.estimators.least_squares import are_collinear
from hocsem.estimation.estimators.tensor import Moves, TensorEstimator, place, symmetric_units
from hocsem.estimation.first_stage.stage import FirstStage


class Pencil:
    """The eigenproblem for `contractions` (2, d) = (w1, w2), given in the data's units."""

    def __init__(
        self, cumulants: Cumulants, contractions: Array, rank: int, uncorrelated: bool
    ) -> None:
        self.cumulants, self.rank, self.uncorrelated = cumulants, rank, uncorrelated
        self.contractions = contractions @ cumulants.root
        batch, size, _ = cumulants.root.shape
        # Truncation depends on the units, so it is done in the data's, as in the paper. All else
        # is a similarity transform away from the better-conditioned whitened coordinates.
        self.truncated = rank < size and not uncorrelated
        identity = np.broadcast_to(np.eye(size), (batch, size, size))
        self.frame = cumulants.root if self.truncated else identity
        self.unframe = cumulants.whitener if self.truncated else identity
        slices = {h: contract(t, self.contractions, h) for h, t in cumulants.tensors.items()}
        self.first, second = self._hessians(slices).swapaxes(0, 1)
        self.values, self.vectors = np.linalg.eigh(identity if uncorrelated else second)
        magnitude = np.abs(self.values)
        cutoff = np.sort(magnitude, axis=1)[:, -rank if self.truncated else 0, None]
        self.invertible = cutoff[:, 0] > 1e-13 * magnitude.max(axis=1)
        kept = (magnitude >= cutoff) & self.invertible[:, None]
        self.reciprocals = kept / np.where(kept, self.values, 1)
        self.inverse = (self.vectors * self.reciprocals[:, None]) @ transpose(self.vectors)
        self.matrix = self.first @ self.inverse

    def _hessians(self, slices: Tensors) -> Array:
        """Sum ``h (h - 1) T_h[w, ..., w, ., .]`` over the orders, in the working coordinates."""
        total = np.sum([h * (h - 1) * part for h, part in slices.items()], axis=0)
        return self.frame[:, None] @ total @ transpose(self.frame)[:, None]

    def solve(self) -> tuple[Array, Array, Array]:
        """Directions (B, r, d), their eigenvalues, decreasing, and where both are usable.

        The real part of a complex pair is the same vector twice, so such members are not usable.
        """
        values, vectors = np.linalg.eig(self.matrix)
        directions = unit_rows(transpose(self.unframe @ vectors.real))
        size = strength(self.cumulants.tensors, directions) if self.uncorrelated else np.abs(values)
        member = np.arange(len(values))[:, None]
        chosen = np.argsort(-size, axis=1)[:, : self.rank]
        chosen = chosen[member, np.argsort(-values.real[member, chosen], axis=1)]
        picked = values[member, chosen]
        gaps = np.sort(np.abs(picked[:, :, None] - values[:, None, :]), axis=-1)[..., 1]
        simple = gaps > 1e-11 * np.abs(picked)
        usable = self.invertible & ((picked.imag == 0) & simple).all(axis=1)
        return directions[member, chosen], picked.real, usable

    def differentiate(
        self, directions: Array, d_first: Tensors, d_second: Tensors, d_cov: Array
    ) -> Array:
        """Move `directions` with m changes (B, m, d, d) of each order's slices at w1 and w2.

        Returns (B, m, r, d), up to multiples of the directions themselves.
        """
        d_base = d_cov if self.uncorrelated else self._hessians(d_second)
        # Derivative of a spectral function: divided differences in the eigenbasis.
        kept = self.reciprocals != 0
        across = kept[:, :, None] != kept[:, None, :]
        gap = np.where(across, self.values[:, :, None] - self.values[:, None, :], 1)
        left, right = self.reciprocals[:, :, None], self.reciprocals[:, None, :]
        divided = np.where(across, (left - right) / gap, -left * right)[:, None]
        basis = self.vectors[:, None]
        d_inverse = basis @ (divided * (transpose(basis) @ d_base @ basis)) @ transpose(basis)
        d_matrix = self._hessians(d_first) @ self.inverse[:, None] + self.first[:, None] @ d_inverse

        columns = directions @ transpose(self.frame)
        units = unit_rows(columns)
        values = ((units @ transpose(self.matrix)) * units).sum(axis=-1)[..., None, None]
        shifted = values * np.eye(units.shape[-1]) - self.matrix[:, None]
        # Adding a a' makes the singular system solvable and changes the answer only along a.
        size = np.abs(shifted).max(axis=(-2, -1), keepdims=True)
        system = shifted + size * units[..., :, None] * units[..., None, :]
        pushes = (d_matrix @ transpose(columns)[:, None]).transpose(0, 3, 2, 1)
        return solve(system, pushes).transpose(0, 3, 1, 2) @ transpose(self.unframe)[:, None]

    def eigenvectors(self, orientation: str) -> tuple[Array, Array]:
        """The eigenvalues, and the paper's unit-length oriented eigenvectors as rows.

        These are rows of Lambda, or columns of A where the pseudo-inverse is used.
        """
        directions, values, _ = self.solve()
        if self.truncated:
            vectors = unit_rows(directions @ transpose(self.cumulants.root))
        else:
            duals = directions if self.uncorrelated else inverse(transpose(directions))
            vectors = unit_rows(duals @ self.cumulants.whitener)
        largest = np.take_along_axis(vectors, np.abs(vectors).argmax(axis=-1)[..., None], axis=-1)
        pivot = vectors.sum(axis=-1, keepdims=True) if orientation == "sum" else largest
        return values, np.where(pivot < 0, -vectors, vectors)


def _vector(name: str, given: Any, default: Array) -> Array:
    vector = default if given is None else np.array(given, dtype=float)
    if vector.shape != default.shape or not np.isfinite(vector).all() or not vector.any():
        raise ValueError(f"{name} must hold {len(default)} finite numbers, not all zero.")
    return vector


@dataclass(frozen=True)
class Eigen(TensorEstimator):
    w1: Array | None = None
    w2: Array | None = None
    orientation: str = "sum"

    name, fallback = "eigen", "refined"
    failure = "complex or repeated eigenvalues, or a singular G(w2), as extreme units can cause"

    def configured(self, size: int, given: Mapping[str, Any], rng: np.random.Generator) -> "Eigen":
        """The paper's choice where none is given: w1 uniform on the unit cube, and w2 all ones."""
        if self.uncorrelated and given.get("w2") is not None:
            raise ValueError(
                "w2 is not used with uncorrelated=True, where the covariance takes its place."
            )
        w1 = _vector("w1", given.get("w1"), rng.uniform(size=size))
        w2 = _vector("w2", given.get("w2"), np.ones(size))
        if (
            not self.uncorrelated
            and np.linalg.matrix_rank([w / abs(w).max() for w in (w1, w2)]) < 2
        ):
            raise ValueError("w1 and w2 must not be proportional: all eigenvalues would be equal.")
        return replace(self, w1=w1, w2=w2, orientation=given.get("orientation", "sum"))

    @property
    def settings(self) -> dict[str, Any]:
        return {"w1": self.w1, "w2": self.w2, "orientation": self.orientation}

    def on_subset(self, expansion: Array) -> "Eigen":
        return replace(self, w1=self.w1 @ expansion, w2=self.w2 @ expansion)

    def _pencil(self, cumulants: Cumulants) -> Pencil:
        return Pencil(cumulants, np.array([self.w1, self.w2]), self.rank, self.uncorrelated)

    def spectrum(self, stage: FirstStage) -> tuple[Array, Array]:
        return self._pencil(stage.cumulants(self.orders)).eigenvectors(self.orientation)

    def directions(
        self, cumulants: Cumulants, guess: Array | None, nearby: bool
    ) -> tuple[Array, Array]:
        directions, _, found = self._pencil(cumulants).solve()
        return directions, found & ~are_collinear(directions)

    def moves(self, cumulants: Cumulants, directions: Array) -> Moves:
        """The pencil sees two slices of each tensor: cum(w'z, ..., w'z, z_i, z_j)."""
        batch, _, size = directions.shape
        pencil = self._pencil(cumulants)
        identity = np.broadcast_to(np.eye(size), (batch, size, size))
        entries = pairs = distinct_entries(size, 2)
        total = len(pairs) * (1 + 2 * len(self.orders))
        units = np.broadcast_to(symmetric_units(size), (batch, len(pairs), size, size))
        d_slices: tuple[dict[int, Array], dict[int, Array]] = ({}, {})
        for order in self.orders:
            for which, changes in enumerate(d_slices):
                changes[order] = place(units, len(entries), total)
                entries += tuple((size + which,) * (order - 2) + pair for pair in pairs)
        d_cov = place(units, 0, total)
        forms = np.concatenate([identity, pencil.contractions], axis=1)
        return Moves(forms, entries, pencil.differentiate(directions, *d_slices, d_cov), d_cov)
