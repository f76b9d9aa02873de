"""The regression on the user's controls, made safe against bad scaling and redundancy."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from statsmodels.regression.linear_model import OLS

from hocsem.core.arrays import Array, row_blocks
from hocsem.estimation.first_stage.controls import Columns, Controls, OnDemand, take
from hocsem.estimation.first_stage.effects import Effects
from hocsem.estimation.first_stage.in_memory import InMemoryStage
from hocsem.estimation.first_stage.stage import FirstStage


def triangular_factor(exog: Columns, shift: Array, weights: Array | None) -> Array:
    """R of the QR factorisation of the shifted controls over sqrt(n), taken block by block."""
    count = len(exog)
    nobs = len(exog[0]) if count else 1
    factor = np.zeros((count, count))
    for rows in row_blocks(nobs, min(count, 16)):
        block = take(exog, rows, shift)
        block = np.concatenate(
            [factor.T, block if weights is None else block * np.sqrt(weights[rows])], axis=1
        )
        factor = np.asarray(np.linalg.qr(block.T, mode="r"))
    return factor / np.sqrt(nobs)


def was_single_precision(exog: Columns) -> Array:
    """Which controls look like fractions stored as float32, as Stata's are."""
    head = take(exog, slice(64)).clip(-1e38, 1e38)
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


def _centre(endog: Array, level: float) -> InMemoryStage:
    """The regression on a constant alone."""
    mean = endog.mean(axis=1, keepdims=True)[None]
    resid = endog - mean
    # A huge mean is rounded; what it leaves behind is found by a second pass.
    if (np.abs(mean[0]) > 1e3 * np.abs(resid[0, :, :16]).max(axis=1, keepdims=True)).any():
        resid -= resid.mean(axis=-1, keepdims=True)
    controls = Controls(np.ones((1, 1, endog.shape[1])), np.full((1, 1, 1), 1 / level))
    return InMemoryStage(resid, np.zeros((1, len(endog))), mean / level, controls)


def _least_squares(outcomes: Array, factor: Array) -> Array:
    """The coefficients (d, k) of each variable, from statsmodels.

    With weighted controls X = Q R, the k rows (Q'y, R) have the least-squares solution of the
    n rows (y, X). `outcomes` (d, k) holds each Q'y, and `factor` is R.
    """
    length = np.linalg.norm(factor, axis=0)
    fits = (OLS(y, factor / length, hasconst=False).fit(method="qr") for y in outcomes)
    return np.reshape([fit.params for fit in fits], outcomes.shape) / length


def _absorbed(effects: Effects, values: Array) -> Array:
    """`values` (m, n) less their effects. A row that the effects explain becomes exactly zero."""
    centred = values - values.mean(axis=1, keepdims=True)
    within = effects.remove(centred)
    tolerance = np.where(was_single_precision(values), 2e-7, 1e-9)
    within[np.linalg.norm(within, axis=1) <= tolerance * np.linalg.norm(centred, axis=1)] = 0
    return within


def partial_out(
    endog: Array,
    exog: Columns,
    weights: Array | None = None,
    codes: Array | None = None,
    single: Array | None = None,
) -> tuple[InMemoryStage, Array]:
    """Regress `endog` (d, n) on `exog` (k, n), whose constant, if it has one, comes first.

    Controls that come as a list are not copied, and must not change afterwards.
    `weights` (n,) are positive, and `codes` (factors, n) are levels whose effects are absorbed.
    `single` says which controls were stored as float32, if `exog` itself does not show that.
    Returns the first stage, and the positions of the controls that are not redundant.
    """
    nobs, effects = endog.shape[-1], None
    single = was_single_precision(exog) if single is None else single
    weights = None if weights is None else weights / weights.mean()
    if codes is not None:
        effects = Effects(codes, weights)
        endog, exog = _absorbed(effects, endog), _absorbed(effects, np.asarray(exog))
    level = exog[0][0] if len(exog) and (exog[0] == exog[0][0]).all() else 0.0
    if level and len(exog) == 1 and weights is None:
        return _centre(endog, level), np.arange(1)
    # Taking means out first keeps year and year squared, or a huge mean, well conditioned.
    shift = np.array([column.mean() if level else 0.0 for column in exog])
    shift[:1] = 0
    origin = endog.mean(axis=1) if level else np.zeros(len(endog))
    centred = (endog - origin[:, None])[None]
    factor, kept = _drop_redundant(triangular_factor(exog, shift, weights), shift, single)

    # Not scipy's triangular solver: that wakes a second pool of BLAS threads, which fights numpy's.
    to_basis = np.linalg.inv(factor).T if kept.size else np.empty((0, 0))
    shift, weighting = shift[kept], None if weights is None else weights[None, None]
    if not kept.size:
        none = Controls(np.empty((1, 0, nobs)), to_basis[None], weighting, effects)
        return InMemoryStage.of(centred, none), kept
    basis = OnDemand([exog[i] for i in kept], shift, to_basis.copy())
    controls = Controls(basis, to_basis[None], weighting, effects)
    if not isinstance(exog, list):
        controls = replace(controls, stored=controls.basis)
    coef = _least_squares(controls.coordinates(centred)[0], factor)
    stage = InMemoryStage.of(centred, controls, (coef @ factor.T)[None])
    if level:
        coef[:, 0] += (origin - coef @ shift) / level
        to_basis[:, 0] -= to_basis @ shift / level
    return stage.with_coef(coef[None]), kept


# The means and covariances of any number of rows, in a form that adds up over pieces.


class Moments(NamedTuple):
    """`factor` is R of the QR factorisation of the centred rows, times the roots of their weights.

    Sums of squares would lose half the digits of a badly conditioned regression.
    """

    weight: float
    mean: Array
    factor: Array
    low: Array
    high: Array

    @classmethod
    def of(cls, values: Array, weights: Array | None) -> "Moments":
        """The moments of `values` (m, rows)."""
        low, high, nobs = values.min(axis=1), values.max(axis=1), values.shape[1]
        mean = np.average(values, axis=1, weights=weights).clip(low, high)  # exact for a constant
        factor = triangular_factor(values, mean, weights) * np.sqrt(nobs)
        return cls(nobs if weights is None else weights.sum(), mean, factor, low, high)

    def merge(self, other: "Moments") -> "Moments":
        weight, gap = self.weight + other.weight, other.mean - self.mean
        between = np.sqrt(self.weight * other.weight / weight) * gap
        factor = np.linalg.qr(np.vstack([self.factor, other.factor, between]), mode="r")
        low, high = np.minimum(self.low, other.low), np.maximum(self.high, other.high)
        return Moments(
            weight, self.mean + gap * (other.weight / weight), np.asarray(factor), low, high
        )

    def equivalent(self) -> Array:
        """2 m made-up rows (m, 2 m) with the same means and covariances, and so regressions."""
        spread = self.factor.T * np.sqrt(len(self.mean) / self.weight)
        return self.mean[:, None] + np.hstack([spread, -spread])


def shapes(stage: FirstStage, values: Callable[[InMemoryStage], Array]) -> Array:
    """The skewnesses, the excess kurtoses, then the covariance: (2 + m, m).

    `values` gives (m, rows) for a piece. Their means must be small beside their spread.
    """

    def sums(piece: InMemoryStage, _: int) -> Array:
        own = values(piece)
        weighted, squares = piece.controls.weigh(own[None])[0], own * own
        higher = [np.einsum("mn,mn->m", weighted, part) for part in (squares, squares * own)]
        return np.vstack([weighted.sum(axis=1), *higher, weighted @ own.T])

    means = stage.fold(sums) / stage.nobs
    (first, third, fourth), second = means[:3], np.diag(means[3:])
    variance = second - first**2
    skewness = (third - 3 * first * second + 2 * first**3) / variance**1.5
    central = fourth - 4 * first * third + 6 * first**2 * second - 3 * first**4
    return np.vstack([skewness, central / variance**2 - 3, means[3:] - np.outer(first, first)])
