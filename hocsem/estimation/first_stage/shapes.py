"""The spread, skewness and kurtosis of some functions of the rows."""

from collections.abc import Callable

import numpy as np

from hocsem.core.arrays import Array
from hocsem.estimation.first_stage.in_memory import FirstStage


def shapes(stage: FirstStage, values: Callable[[FirstStage], Array]) -> Array:
    """The skewnesses, the excess kurtoses, then the covariance: (2 + m, m).

    `values` gives (m, rows) for a piece. Their means must be small beside their spread.
    """

    def sums(piece: FirstStage, _: int) -> Array:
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
