"""The regression on the user's controls, made safe against bad scaling and redundancy."""

import numpy as np
from scipy.linalg import solve_triangular
from statsmodels.regression.linear_model import OLS

from hocsem.core.arrays import Array, row_blocks
from hocsem.first_stage.stage import FirstStage, subtract_fit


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


def _least_squares(outcomes: Array, factor: Array) -> Array:
    """The coefficients (d, k) of each variable, from statsmodels.

    With controls X = Q R, the k rows (Q'y, R) have the least-squares solution of the n rows
    (y, X). `outcomes` (d, k) holds each Q'y, and `factor` is R.
    """
    length = np.linalg.norm(factor, axis=0)
    fits = (OLS(y, factor / length, hasconst=False).fit(method="qr") for y in outcomes)
    return np.reshape([fit.params for fit in fits], outcomes.shape) / length


def partial_out(endog: Array, exog: Array) -> tuple[FirstStage, Array]:
    """Regress `endog` (d, n) on `exog` (k, n), whose constant, if it has one, comes first.

    Returns the first stage, and the positions of the controls that are not redundant.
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
        nothing = np.empty((1, len(endog), 0)), np.empty((1, 0, nobs)), np.empty((1, 0, 0))
        return subtract_fit(centred, *nothing), kept

    shift = shift[kept]
    to_basis = solve_triangular(factor, np.eye(len(kept))).T
    basis = np.empty((len(kept), nobs))
    for rows in row_blocks(nobs, len(kept)):
        basis[:, rows] = np.dot(to_basis, exog[kept, rows] - shift[:, None])
    coef = _least_squares(centred[0] @ basis.T / nobs, factor)
    coordinates = coef @ factor.T
    if level:
        coef[:, 0] += (origin - coef @ shift) / level
        to_basis[:, 0] -= to_basis @ shift / level
    stage = subtract_fit(centred, coordinates[None], basis[None], to_basis[None])
    return stage.with_coef(coef[None]), kept


def orthonormal(exog: Array) -> Array:
    """Well-conditioned rows that span `exog` (k, n)."""
    return partial_out(np.zeros((0, exog.shape[1])), exog)[0].basis[0]
