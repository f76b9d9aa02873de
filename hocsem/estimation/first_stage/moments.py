"""The means and covariances of any number of rows, in a form that adds up over pieces."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from hocsem.core.arrays import Array
from hocsem.estimation.first_stage.in_memory import InMemoryStage
from hocsem.estimation.first_stage.regression import triangular_factor
from hocsem.estimation.first_stage.stage import FirstStage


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
