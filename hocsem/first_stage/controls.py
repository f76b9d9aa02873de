"""What the variables are regressed on, and how much each row counts."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hocsem.core.arrays import Array, diagonal, multiply, row_blocks, transpose
from hocsem.first_stage.columns import OnDemand
from hocsem.first_stage.effects import Effects


@dataclass(frozen=True)
class Controls:
    """An orthonormal basis of the controls, less any absorbed effects, under the rows' weights.

    Its arrays have a batch axis of one when all members share them.
    """

    stored: Array | OnDemand  # the basis (B, k, n), whose weighted mean products are the identity
    to_basis: Array  # (B, k, k), basis = to_basis @ controls
    weights: Array | None = None  # (B, 1, n), of mean one
    effects: Effects | None = None

    @classmethod
    def spanning(
        cls, columns: Array, weights: Array | None = None, effects: Effects | None = None
    ) -> "Controls":
        """For well-scaled `columns` (B, k, n). Directions that a resample lost give zero rows."""
        gram = (columns if weights is None else columns * weights) @ transpose(columns)
        gram /= columns.shape[-1]
        scale = np.sqrt(np.where(diagonal(gram) > 1e-20, diagonal(gram), np.inf))[:, None, :]
        values, vectors = np.linalg.eigh(gram / (scale * transpose(scale)))
        stretch = np.where(values > 1e-12, np.maximum(values, 1e-12) ** -0.5, 0)
        to_basis = stretch[..., None] * transpose(vectors) / scale
        return cls(to_basis @ columns, to_basis, weights, effects)

    @cached_property
    def basis(self) -> Array:
        """All of it at once. Sums over the rows take it by `block`."""
        if not isinstance(self.stored, OnDemand):
            return self.stored
        basis = np.empty(self.stored.shape)
        for rows in row_blocks(self.nobs, self.count):
            basis[..., rows] = self.stored.block(rows)
        return basis

    @property
    def nobs(self) -> int:
        return self.stored.shape[-1]

    @property
    def count(self) -> int:
        return self.stored.shape[1]

    @property
    def df(self) -> int:
        return self.count + (self.effects.df if self.effects else 0)

    @property
    def batchable(self) -> bool:
        """Whether `on_rows` takes several selections at once."""
        return self.effects is None

    def block(self, rows: slice | Array) -> Array:
        """The basis (B, k, rows) in some rows."""
        return (
            self.stored.block(rows) if isinstance(self.stored, OnDemand) else self.stored[..., rows]
        )

    def coordinates(self, values: Array) -> Array:
        """The coefficients (B, m, k) of `values` (B, m, n) on the basis."""
        blocks = (
            row_blocks(self.nobs, self.count)
            if isinstance(self.stored, OnDemand)
            else [slice(None)]
        )
        sums = [
            self.weigh(values[..., rows], rows) @ transpose(self.block(rows)) for rows in blocks
        ]
        return np.sum(sums, axis=0) / self.nobs

    def weigh(self, values: Array, rows: slice | Array = slice(None), power: float = 1) -> Array:
        """`values` (B, m, rows) times a `power` of their rows' weights."""
        return values if self.weights is None else values * self.weights[..., rows] ** power

    def mean_of(self, values: Array) -> Array:
        """The weighted means (B, m) of `values` (B, m, n)."""
        return (
            values.mean(axis=-1)
            if self.weights is None
            else (values @ transpose(self.weights))[..., 0] / self.nobs
        )

    def absorb(self, values: Array) -> Array:
        return values if self.effects is None else self.effects.remove(values)

    @cached_property
    def mean(self) -> Array:
        blocks = row_blocks(self.nobs, self.count * len(self.to_basis))
        return (
            np.sum([self.weigh(self.block(b), b).sum(axis=-1) for b in blocks], axis=0) / self.nobs
        )

    @property
    def precision(self) -> Array:
        """The inverse of the controls' mean products, (B, k, k)."""
        return transpose(self.to_basis) @ self.to_basis

    def times(self, coef: Array) -> Array:
        """``coef @ controls`` for `coef` (m, k), with the effects taken out of the controls."""
        return np.linalg.lstsq(self.to_basis[0].T, coef.T, rcond=0)[0].T @ self.basis[0]

    def leverage(self, rows: slice | Array = slice(None)) -> Array:
        """The diagonal of the hat matrix, (B, rows)."""
        own = (self.block(rows) ** 2).sum(axis=1, keepdims=True) / self.nobs
        return self.weigh(own, rows)[:, 0] + (self.effects.leverage(rows) if self.effects else 0)

    def tied(self, squares: Array) -> Array:
        """The coefficients (B, 1, k) that have a part in some directions of `to_basis`.

        `squares` (B, k) are those directions' summed squares.
        """
        return (squares > 1e-10 * (self.to_basis**2).sum(axis=1))[:, None]

    def exact_fits(self, nobs: int) -> Array:
        """The `squares` of the rows of leverage one, if these are some of `nobs` rows."""
        squares, length = np.zeros((1, self.count)), self.nobs
        for rows in row_blocks(length, self.count):
            if (exact := self.leverage(rows)[0] * (length / nobs) > 1 - 1e-8).any():
                squares += ((self.block(rows)[0][:, exact].T @ self.to_basis) ** 2).sum(axis=1)
        return squares / nobs

    def none(self) -> "Controls":
        return Controls(
            np.empty((len(self.to_basis), 0, self.nobs)), self.to_basis[:, :0, :0], self.weights
        )

    def __getitem__(self, members: Array) -> "Controls":
        if self.stored.shape[0] == 1:
            return self
        weights = None if self.weights is None else self.weights[members]
        return Controls(self.basis[members], self.to_basis[members], weights, self.effects)

    def on_rows(self, rows: Array) -> tuple["Controls", Array]:
        """Those of each selection of `rows` (B, some), and the coefficients that it loses.

        Rows that miss a level of a dummy say nothing about the coefficients tied to it.
        """
        columns, weights, effects = self.basis[0].take(rows, axis=1).swapaxes(0, 1), None, None
        if self.weights is not None:
            weights = self.weights[0, 0].take(rows)[:, None]
            weights /= weights.mean(axis=-1, keepdims=True)
        if self.effects:
            effects = Effects(
                self.effects.codes[:, rows[0]], None if weights is None else weights[0, 0]
            )
            columns = effects.remove(columns)
        inner = Controls.spanning(columns, weights, effects)
        to_basis = inner.to_basis @ self.to_basis
        spanned = inner.weigh(columns) @ transpose(inner.basis) / rows.shape[1] @ to_basis
        lost = self.tied(((spanned - self.to_basis) ** 2).sum(axis=1))
        return Controls(inner.basis, to_basis, weights, effects), lost

    def without(self, rows: Array) -> tuple["Controls", Array]:
        """As `on_rows`, for all but a few `rows`: by a low-rank update where rows count equally.

        With those rows of the basis written U S V', the others' squares sum to n - S^2 along U.
        """
        nobs = self.nobs
        if self.weights is not None or self.effects:
            return self.on_rows(np.delete(np.arange(nobs), rows)[None])
        axes, lengths, _ = np.linalg.svd(self.basis[0][:, rows], full_matrices=False)
        rest = nobs - lengths**2
        reciprocal = (rest > 1e-9 * nobs) / np.maximum(rest, 1e-9 * nobs)
        stretch = axes * (np.sqrt(nobs * reciprocal) - 1)
        parts = np.delete(self.basis, rows, axis=-1), self.to_basis.copy()
        for part in parts:
            part += multiply(stretch, axes.T @ part)
            part *= np.sqrt(1 - len(rows) / nobs)
        return Controls(*parts), self.tied(
            ((axes.T[reciprocal == 0] @ self.to_basis) ** 2).sum(axis=1)
        )
