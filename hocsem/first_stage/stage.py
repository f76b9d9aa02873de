"""The first stage: partialling controls out of the jointly determined variables."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.linalg import solve_triangular
from statsmodels.regression.linear_model import OLS

from hocsem.core.arrays import Array, diagonal, multiply, row_blocks, transpose


@dataclass(frozen=True)
class FirstStage:
    """Reduced-form residuals, with what inference needs to know of the regression behind them.

    `basis` and `to_basis` have a batch axis of one when all members share their controls.
    """

    resid: Array  # (B, d, n), centred
    offset: Array  # (B, d), the residuals' mean: zero unless the controls hold no constant
    coef: Array  # (B, d, k)
    basis: Array  # (B, k, n), spans the controls, with basis @ basis' / n = I
    to_basis: Array  # (B, k, k), basis = to_basis @ controls

    @property
    def nobs(self) -> int:
        return self.resid.shape[-1]

    @cached_property
    def cov(self) -> Array:
        return self.resid @ transpose(self.resid) / self.nobs

    def raw_resid(self, rows: slice = slice(None)) -> Array:
        return self.resid[..., rows] + self.offset[..., None]

    def __getitem__(self, members: Array) -> "FirstStage":
        own = members if len(self.basis) > 1 else slice(None)
        return FirstStage(
            self.resid[members],
            self.offset[members],
            self.coef[members],
            self.basis[own],
            self.to_basis[own],
        )

    def combine(self, weights: Array) -> "FirstStage":
        """The sample of the variables ``weights @ y``, with the same controls."""
        return replace(
            self,
            resid=weights @ self.resid,
            offset=self.offset @ weights.T,
            coef=weights @ self.coef,
        )

    def select(self, variables: list[int]) -> "FirstStage":
        """The subsystem of some variables."""
        return self.combine(np.eye(self.resid.shape[1])[variables])

    def without_controls(self) -> "FirstStage":
        """The residuals taken as data, which is how the paper treats them."""
        return replace(
            self,
            coef=self.coef[..., :0],
            basis=self.basis[:, :0],
            to_basis=self.to_basis[:, :0, :0],
        )


def project(endog: Array, basis: Array, to_basis: Array) -> FirstStage:
    """Regress `endog` (B, d, n) on an orthonormal basis. Overwrites `endog`."""
    nobs = endog.shape[-1]
    weights = endog @ transpose(basis) / nobs
    for rows in row_blocks(nobs, endog[..., 0].size):
        endog[..., rows] -= multiply(weights, basis[..., rows])
    offset = endog.mean(axis=-1)
    endog -= offset[..., None]
    return FirstStage(endog, offset, weights @ to_basis, basis, to_basis)


def orthonormalize(controls: Array) -> tuple[Array, Array]:
    """A basis for each member of well-scaled `controls` (B, k, n), and the map to it.

    Directions that a resample lost give zero rows in both.
    """
    gram = controls @ transpose(controls) / controls.shape[-1]
    scale = np.sqrt(np.maximum(diagonal(gram), 1e-20))[:, None, :]
    values, vectors = np.linalg.eigh(gram / (scale * transpose(scale)))
    weights = np.where(values > 1e-12, np.maximum(values, 1e-12) ** -0.5, 0)
    to_basis = weights[..., None] * transpose(vectors) / scale
    return to_basis @ controls, to_basis


def _triangular_factor(exog: Array, shift: Array) -> Array:
    """R of the QR factorisation of the shifted controls over sqrt(n), taken block by block."""
    count, nobs = exog.shape
    factor = np.zeros((count, count))
    for rows in row_blocks(nobs, min(count, 16)):
        block = np.concatenate([factor.T, exog[:, rows] - shift[:, None]], axis=1)
        factor = np.asarray(np.linalg.qr(block.T, mode="r"))
    return factor / np.sqrt(nobs)


def _was_single_precision(exog: Array) -> Array:
    """Which controls look like fractions stored as float32, as Stata's are."""
    head = exog[:, :64].clip(-1e38, 1e38)
    return np.asarray(
        (head.astype(np.float32) == head).all(axis=1) & (head % 2**-8 != 0).any(axis=1)
    )


def _drop_redundant(factor: Array, shift: Array, single: Array) -> tuple[Array, Array]:
    """Drop, left to right, each control that earlier ones explain up to rounding."""
    length = np.linalg.norm(factor, axis=0)
    tolerance = np.where(single, 2e-7, 1e-14) * np.hypot(length, shift) + 1e-10 * length
    kept = np.arange(len(factor))
    while (redundant := np.flatnonzero(np.abs(np.diag(factor)) <= tolerance[kept])).size:
        kept = np.delete(kept, redundant[0])
        factor = np.delete(factor, redundant[0], axis=1)
        factor = np.asarray(np.linalg.qr(factor, mode="r")) if kept.size else factor[:0]
    return factor, kept


def _centre(endog: Array, level: float) -> FirstStage:
    """The regression on a constant alone."""
    mean = endog.mean(axis=1, keepdims=True)[None]
    resid = endog - mean
    # A huge mean is rounded; what it leaves behind is found by a second pass.
    if (np.abs(mean[0]) > 1e3 * np.abs(resid[0, :, :16]).max(axis=1, keepdims=True)).any():
        resid -= resid.mean(axis=-1, keepdims=True)
    basis, offset = np.ones((1, 1, endog.shape[1])), np.zeros((1, len(endog)))
    return FirstStage(resid, offset, mean / level, basis, np.full((1, 1, 1), 1 / level))


def partial_out(endog: Array, exog: Array) -> tuple[FirstStage, Array]:
    """Regress `endog` (d, n) on `exog` (k, n), whose constant, if it has one, comes first.

    Returns the sample, and the positions of the controls that are not redundant.
    """
    nobs = endog.shape[-1]
    level = exog[0, 0] if len(exog) and (exog[0] == exog[0, 0]).all() else 0.0
    if level and len(exog) == 1:
        return _centre(endog, level), np.arange(1)
    # Taking means out first keeps year and year squared, or a huge mean, well conditioned.
    shift = exog.mean(axis=1) if level else np.zeros(len(exog))
    shift[:1] = 0
    origin = endog.mean(axis=1) if level else np.zeros(len(endog))
    centred = (endog - origin[:, None])[None]
    factor, kept = _drop_redundant(
        _triangular_factor(exog, shift), shift, _was_single_precision(exog)
    )
    if not kept.size:
        return project(centred, np.empty((1, 0, nobs)), np.empty((1, 0, 0))), kept

    shift = shift[kept]
    to_basis = solve_triangular(factor, np.eye(len(kept))).T
    basis = np.empty((len(kept), nobs))
    for rows in row_blocks(nobs, len(kept)):
        basis[:, rows] = np.dot(to_basis, exog[kept, rows] - shift[:, None])
    sample = project(centred, basis[None], np.eye(len(kept))[None])
    # The k rotated rows have the least-squares solution of the n original ones.
    length = np.linalg.norm(factor, axis=0)
    rotated = OLS(sample.coef[0].T, factor / length, hasconst=False).fit(method="qr")
    coef = np.reshape(rotated.params, (len(kept), -1)).T / length
    if level:
        coef[:, 0] += (origin - coef @ shift) / level
        to_basis[:, 0] -= to_basis @ shift / level
    return replace(sample, coef=coef[None], to_basis=to_basis[None]), kept
