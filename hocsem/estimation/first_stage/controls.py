"""What the variables are regressed on, and how much each row counts."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from hocsem.core.arrays import (
    Array,
    Columns,
    cholesky,
    diagonal,
    inverse,
    multiply,
    row_blocks,
    solve,
    take,
    transpose,
)
from hocsem.estimation.first_stage.effects import Effects

# Under absorbed effects, rows that hold this share of a control's variation may hold all of it.
SUSPECT = 0.2


@dataclass(frozen=True)
class OnDemand:
    """The basis ``transform @ (columns - shift)``, (1, k, n), made anew for each block."""

    columns: Columns
    shift: Array
    transform: Array

    @property
    def shape(self) -> tuple[int, int, int]:
        return 1, len(self.transform), len(self.columns[0])

    def block(self, rows: slice | Array) -> Array:
        return np.dot(self.transform, take(self.columns, rows, self.shift))[None]


@dataclass(frozen=True)
class Controls:
    """An orthonormal basis of the controls, less any absorbed effects, under the rows' weights.

    Its arrays have a batch axis of one when all members share them.
    """

    stored: Array | OnDemand  # the basis (B, k, n), whose weighted mean products are the identity
    to_basis: Array  # (B, k, k), basis = to_basis @ controls
    weights: Array | None = None  # (B, 1, n), of mean one
    effects: Effects | None = None
    equalised: bool = False  # whether residuals are multiplied by `stretch`

    @classmethod
    def spanning(
        cls, columns: Array, weights: Array | None = None, effects: Effects | None = None
    ) -> "Controls":
        """A basis of well-scaled `columns` (B, k, n). Directions that are lost give zero rows."""
        gram = (columns if weights is None else columns * weights) @ transpose(columns)
        gram /= columns.shape[-1]
        scale = np.sqrt(np.where(diagonal(gram) > 1e-20, diagonal(gram), np.inf))[:, None, :]
        gram /= scale * transpose(scale)
        to_basis = solve(cholesky(gram), np.eye(len(gram[0])) + 0 * gram)
        # Its squares sum to the reciprocals of the eigenvalues, which are slower to find.
        if (poor := ~((to_basis**2).sum(axis=(1, 2)) < 1e11)).any():
            values, vectors = np.linalg.eigh(gram[poor])
            stretch = np.where(values > 1e-12, np.maximum(values, 1e-12) ** -0.5, 0)
            to_basis[poor] = stretch[..., None] * transpose(vectors)
        to_basis /= scale
        return cls(to_basis @ columns, to_basis, weights, effects)

    @cached_property
    def basis(self) -> Array:
        """The basis on all rows at once. Sums over the rows take it by `block` instead."""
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
    def stretch(self) -> Array | None:
        """What gives each row's residual (n,) the variance it had before effects were absorbed.

        Short units lose more variance than long ones, which would act as a shared volatility.
        """
        if not (self.equalised and self.effects):
            return None
        variance = self.effects.shrinkage[0]
        return np.where(variance > 1e-9, variance, 1) ** -0.5

    def stretched(self, values: Array, rows: slice | Array = slice(None), power: int = 1) -> Array:
        """`values` (B, m, rows) times a `power` of their rows' `stretch`."""
        return values if self.stretch is None else values * self.stretch[rows] ** power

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

    def from_basis(self) -> Array:
        """The matrix (k, k) that turns a `block` into the controls, less any absorbed effects."""
        return inverse(self.to_basis[0])

    def leverage(self, rows: slice | Array = slice(None)) -> Array:
        """The diagonal of the hat matrix, (B, rows)."""
        return self.own_leverage(rows) + (self.effects.leverage(rows) if self.effects else 0)

    def own_leverage(self, rows: slice | Array) -> Array:
        """The part of the leverage that comes from the controls, and not from absorbed effects."""
        squares = (self.block(rows) ** 2).sum(axis=1, keepdims=True) / self.nobs
        return self.weigh(squares, rows)[:, 0]

    def longest_row(self, ranges: Array) -> float:
        """A bound on the length of a row of the basis, from the `ranges` (k, 2) of the controls."""
        middle, reach = ranges.mean(axis=1), np.ptp(ranges, axis=1) / 2
        return float(np.linalg.norm(np.abs(self.to_basis @ middle) + np.abs(self.to_basis) @ reach))

    def tied(self, squares: Array) -> Array:
        """The coefficients (B, 1, k) that have a part in some directions of `to_basis`.

        `squares` (B, k) are those directions' summed squares.
        """
        return (squares > 1e-10 * (self.to_basis**2).sum(axis=1))[:, None]

    def exact_fits(self, nobs: int) -> Array:
        """The `squares` of the rows of leverage one, if these are some of `nobs` rows."""
        squares, length = np.zeros((1, self.count)), self.nobs
        for rows in row_blocks(length, self.count):
            leverage = self.leverage(rows)[0] * (length / nobs)
            if self.effects and self.effects.solver:  # `leverage` counts the finest effect alone
                finest = self.effects.leverage(rows)
                for i in np.flatnonzero((leverage - finest > SUSPECT) & (leverage < 1 - 1e-8)):
                    leverage[i] += self.effects.exact_leverage(rows.start + i) - finest[i]
            if (exact := leverage > 1 - 1e-8).any():
                squares += ((self.block(rows)[0][:, exact].T @ self.to_basis) ** 2).sum(axis=1)
        return squares / nobs

    def factor(self, rows: Array) -> Array:
        """A matrix (at most k, k) whose cross products are those of the basis over some rows."""
        return np.asarray(np.linalg.qr(self.weigh(self.block(rows), rows, 0.5)[0].T, mode="r"))

    def resting_on(self, factor: Array, outside: Callable[[], Array]) -> Array:
        """The `squares` of the directions that vary in one group of rows and nowhere else.

        `factor` is the group's, over the root of the number of all rows. Absorbed effects spread
        such a direction over other rows, so they are absorbed again from the rows `outside`.
        """
        _, lengths, axes = np.linalg.svd(factor, full_matrices=False)
        found = axes[lengths**2 > 1 - 1e-8]
        if self.effects and (lengths[len(found) :] ** 2 > SUSPECT).any():
            rows = outside()
            effects = Effects(self.effects.codes[:, rows], self.effects.weights[rows])
            left = effects.remove(axes @ self.block(rows)[0])
            values, vectors = np.linalg.eigh(left * effects.weights @ left.T / self.nobs)
            found = vectors.T[values < 1e-10] @ axes
        return np.asarray(((found @ self.to_basis) ** 2).sum(axis=1))

    def none(self) -> "Controls":
        return Controls(
            np.empty((len(self.to_basis), 0, self.nobs)), self.to_basis[:, :0, :0], self.weights
        )

    def __getitem__(self, members: Array) -> "Controls":
        if self.stored.shape[0] == 1:
            return self
        weights = None if self.weights is None else self.weights[members]
        return replace(
            self, stored=self.basis[members], to_basis=self.to_basis[members], weights=weights
        )

    def on_rows(self, rows: Array) -> tuple["Controls", Array]:
        """The controls on each selection of `rows` (B, some), and the coefficients it loses.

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
        return Controls(inner.basis, to_basis, weights, effects, self.equalised), lost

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
