"""The first stage: reduced-form residuals, and the regression that left them."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from hocsem.core.arrays import Array, cholesky, diagonal, inverse, multiply, row_blocks, transpose
from hocsem.core.cumulants import Cumulants
from hocsem.first_stage.residuals import Products, Residuals, Terms


@dataclass(frozen=True)
class FirstStage(Residuals):
    """A batch of OLS regressions of d variables on k controls.

    Other folders average, project and resample through its methods, and never touch `basis`.
    That and `to_basis` have a batch axis of one when all members share their controls.
    """

    resid: Array  # (B, d, n), centred
    offset: Array  # (B, d), the residuals' mean: zero unless the controls hold no constant
    coef: Array  # (B, d, k)
    basis: Array  # (B, k, n), spans the controls, with basis @ basis' / n = I
    to_basis: Array  # (B, k, k), basis = to_basis @ controls
    known: dict[tuple[int, ...], Cumulants] = field(default_factory=dict)

    @property
    def nobs(self) -> int:
        return self.resid.shape[-1]

    @property
    def n_controls(self) -> int:
        return self.basis.shape[1]

    @property
    def df_resid(self) -> int:
        return self.nobs - self.n_controls

    @cached_property
    def cov(self) -> Array:
        return self.resid @ transpose(self.resid) / self.nobs

    @cached_property
    def mean_basis(self) -> Array:
        return self.basis.mean(axis=-1)

    def raw_resid(self, rows: slice | Array = slice(None)) -> Array:
        return self.resid[..., rows] + self.offset[..., None]

    def leverage(self, rows: slice | Array = slice(None)) -> Array:
        """The diagonal of the hat matrix, (B, rows)."""
        return (self.basis[..., rows] ** 2).sum(axis=1) / self.nobs

    @cached_property
    def unmeasured(self) -> Array:
        """The controls (k,) whose coefficients rest on a row that they fit exactly.

        Such a row has no residual, so nothing measures the error that it brings.
        """
        blocks = row_blocks(self.nobs, self.n_controls)
        exact = np.concatenate([self.leverage(rows)[0] > 1 - 1e-8 for rows in blocks])
        tied = self.basis[0][:, exact].T @ self.to_basis / self.nobs**0.5
        return np.isnan(self._unless_lost(np.zeros((1, 1, self.n_controls)), tied))[0, 0]

    def distances(self) -> Array:
        """The Mahalanobis distance of each row of the first member."""
        whitener, blocks = inverse(cholesky(self.cov))[0], row_blocks(self.nobs, self.size)
        return np.concatenate(
            [np.linalg.norm(whitener @ self.resid[0, :, b], axis=0) for b in blocks]
        )

    def cumulants(self, orders: tuple[int, ...]) -> Cumulants:
        if orders not in self.known:
            self.known[orders] = super().cumulants(orders)
        return self.known[orders]

    def average(self, products: Products, width: int) -> Array:
        blocks = row_blocks(self.nobs, len(self.resid) * width)
        pairs = (products(self.resid[..., rows]) for rows in blocks)
        return np.asarray(sum(left @ transpose(right) for left, right in pairs)) / self.nobs

    def project(self, terms: Terms, count: int) -> tuple[Array, Array]:
        """The means (B, m) of `terms`, and the first `count` of them regressed on the controls.

        The regressions (B, count, k) are of the centred terms, in the coordinates of the scores.
        """
        batch = len(self.resid)
        sums, cross = np.zeros((batch, terms.size)), np.zeros((batch, count, self.n_controls))
        for rows in row_blocks(self.nobs, batch * (terms.size + self.n_controls)):
            values = terms.evaluate(self.resid[..., rows])
            sums += values @ np.ones(values.shape[-1])
            cross += values[:, :count] @ transpose(self.basis[..., rows])
        cross -= sums[:, :count, None] * self.mean_basis[:, None]
        return sums / self.nobs, cross / self.nobs

    def covariances(self, terms: Terms) -> tuple[Array, Array]:
        """All `terms` regressed as by `project`, and their covariances with the residuals."""
        batch, controls = len(self.resid), self.n_controls
        cross = np.zeros((batch, terms.size, controls + self.size))
        for rows in row_blocks(self.nobs, batch * (terms.size + controls)):
            values = terms.evaluate(self.resid[..., rows])
            centred = self.basis[..., rows] - self.mean_basis[..., None]
            cross[..., :controls] += values @ transpose(centred)
            cross[..., controls:] += values @ transpose(self.resid[..., rows])
        return cross[..., :controls] / self.nobs, cross[..., controls:] / self.nobs

    @property
    def n_scores(self) -> int:
        """How many OLS scores a row has: each residual times each control."""
        return self.size * self.n_controls

    def features(self, terms: Sequence[Terms]) -> Iterator[Array]:
        """Each of `terms` and then the scores, in blocks (B, features, rows) in row order."""
        batch, controls = len(self.resid), self.n_controls
        *starts, first = np.cumsum([0, *(part.size for part in terms)])
        for rows in row_blocks(self.nobs, batch * (first + self.n_scores)):
            block = np.empty((batch, first + self.n_scores, rows.stop - rows.start))
            for part, start in zip(terms, starts, strict=True):
                part.fill(self.resid[..., rows], block[:, start : start + part.size])
            for i, resid in enumerate(self.raw_resid(rows).swapaxes(0, 1)):
                scores = block[:, first + i * controls : first + (i + 1) * controls]
                np.multiply(resid[:, None], self.basis[..., rows], out=scores)
            yield block

    def coef_moves(self) -> Array:
        """How the mean of each score moves `coef`: (B, scores, d, k)."""
        moves = np.einsum("ij,bkl->bikjl", np.eye(self.size), self.to_basis)
        return moves.reshape(-1, self.n_scores, *self.coef.shape[1:])

    # Other first stages made from this one.

    def __getitem__(self, members: Array) -> "FirstStage":
        own = members if len(self.basis) > 1 else slice(None)
        return FirstStage(
            self.resid[members],
            self.offset[members],
            self.coef[members],
            self.basis[own],
            self.to_basis[own],
            {orders: cumulants[members] for orders, cumulants in self.known.items()},
        )

    def with_coef(self, coef: Array) -> "FirstStage":
        return replace(self, coef=coef)

    def combine(self, forms: Array) -> "FirstStage":
        """That of the variables ``forms @ y``, with the same controls."""
        parts = forms @ self.resid, self.offset @ forms.T, forms @ self.coef
        return FirstStage(*parts, self.basis, self.to_basis)

    def select(self, variables: list[int]) -> "FirstStage":
        """The subsystem of some variables."""
        return self.combine(np.eye(self.size)[variables])

    def without_controls(self) -> "FirstStage":
        """The residuals taken as data, which is how the paper treats them."""
        nothing = self.coef[..., :0], self.basis[:, :0], self.to_basis[:, :0, :0]
        return FirstStage(self.resid, self.offset, *nothing)

    def with_errors(self, errors: Array) -> "FirstStage":
        """Regress the fitted values plus other `errors` (B, d, n), which are overwritten."""
        drawn = _regress_on_basis(errors, self.basis, self.to_basis)
        return drawn.with_coef(drawn.coef + self.coef)

    def on_rows(self, rows: Array) -> "FirstStage":
        """Regress again on each selection of `rows` (B, some). Lost coefficients are NaN."""
        controls = self.basis[0].take(rows, axis=1).swapaxes(0, 1)
        basis, to_basis = _orthonormalize(controls)
        resid = np.ascontiguousarray(self.raw_resid()[0].take(rows, axis=1).swapaxes(0, 1))
        drawn = _regress_on_basis(resid, basis, to_basis @ self.to_basis)
        spanned = controls @ transpose(basis) / rows.shape[1] @ drawn.to_basis
        return drawn.with_coef(self._unless_lost(drawn.coef + self.coef, spanned - self.to_basis))

    def without(self, rows: Array) -> "FirstStage":
        """One sample's regression without a few `rows`, by a low-rank update.

        With those rows of the basis written U S V', the others' squares sum to n - S^2 along V.
        A direction that only the dropped rows had is lost, and the coefficients tied to it are NaN.
        """
        nobs, left = self.nobs, self.nobs - len(rows)
        axes, lengths, parts = np.linalg.svd(self.basis[0][:, rows], full_matrices=False)
        rest = nobs - lengths**2
        reciprocal = (rest > 1e-9 * nobs) / np.maximum(rest, 1e-9 * nobs)
        shift = -(self.raw_resid(rows) @ parts.T * (lengths * reciprocal)) @ axes.T
        basis, resid = (np.delete(part, rows, axis=-1) for part in (self.basis, self.raw_resid()))
        drawn = subtract_fit(resid, shift, basis, self.to_basis)
        stretch, to_basis = axes * (np.sqrt(nobs * reciprocal) - 1), self.to_basis.copy()
        for part in (basis, to_basis):
            part += multiply(stretch, axes.T @ part)
            part *= np.sqrt(left / nobs)
        coef = self._unless_lost(self.coef + drawn.coef, axes.T[reciprocal == 0] @ self.to_basis)
        return FirstStage(drawn.resid, drawn.offset, coef, basis, to_basis)

    def _unless_lost(self, coef: Array, lost: Array) -> Array:
        """Rows that miss a level of a dummy say nothing about the coefficients tied to it.

        `lost` (B, any, k) is the part of `to_basis` that the rows no longer span.
        """
        missing = (lost**2).sum(axis=1) > 1e-10 * (self.to_basis**2).sum(axis=1)
        return np.where(missing[:, None], np.nan, coef)

    def with_regressors(self, endog: Array, others: Array) -> "FirstStage":
        """Regress `endog` (B, d, n) on these controls and `others` (B, m, n). Overwrites both.

        The controls are partialled out first, so the result has the coefficients of `others` only.
        """
        for part in (endog, others):
            flat = part.reshape(-1, self.nobs)
            flat -= np.dot(flat @ self.basis[0].T / self.nobs, self.basis[0])
        return _regress_on_basis(endog, *_orthonormalize(others))


def subtract_fit(endog: Array, coordinates: Array, basis: Array, to_basis: Array) -> FirstStage:
    """The first stage whose fitted values are ``coordinates @ basis``. Overwrites `endog`."""
    for rows in row_blocks(endog.shape[-1], endog[..., 0].size):
        endog[..., rows] -= multiply(coordinates, basis[..., rows])
    offset = endog.mean(axis=-1)
    endog -= offset[..., None]
    return FirstStage(endog, offset, coordinates @ to_basis, basis, to_basis)


def _regress_on_basis(endog: Array, basis: Array, to_basis: Array) -> FirstStage:
    return subtract_fit(endog, endog @ transpose(basis) / endog.shape[-1], basis, to_basis)


def _orthonormalize(controls: Array) -> tuple[Array, Array]:
    """A basis for each member of well-scaled `controls` (B, k, n), and the map to it.

    Directions that a resample lost give zero rows in both.
    """
    gram = controls @ transpose(controls) / controls.shape[-1]
    scale = np.sqrt(np.maximum(diagonal(gram), 1e-20))[:, None, :]
    values, vectors = np.linalg.eigh(gram / (scale * transpose(scale)))
    stretch = np.where(values > 1e-12, np.maximum(values, 1e-12) ** -0.5, 0)
    to_basis = stretch[..., None] * transpose(vectors) / scale
    return to_basis @ controls, to_basis
