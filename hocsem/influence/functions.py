"""Influence functions, held as linear combinations of a few features of each row."""

from dataclasses import dataclass, replace

import numpy as np

from hocsem.core.arrays import Array, transpose
from hocsem.first_stage.residuals import Terms
from hocsem.first_stage.stage import FirstStage
from hocsem.influence.dependence import Dependence


@dataclass(frozen=True)
class Influence:
    """p estimates whose errors are, to first order, the means of ``coefficients @ features``.

    A row's features are the `terms` of its residuals, then its OLS scores. They are made a block
    of rows at a time and never held whole.
    """

    stage: FirstStage
    terms: tuple[Terms, ...]
    coefficients: Array  # (B, p, features)

    def combine(self, matrix: Array) -> "Influence":
        """That of the linear combinations `matrix` (B, q, p) of the estimates."""
        return replace(self, coefficients=matrix @ self.coefficients)

    def rows(self) -> Array:
        """The influence of every row, (B, p, n)."""
        blocks = self.stage.features(self.terms)
        return np.concatenate([self.coefficients @ block for block in blocks], axis=-1)

    def covariance(self, dependence: Dependence) -> Array:
        """The covariance (B, p, p) of the estimates."""
        blocks, coefficients = self.stage.features(self.terms), self.coefficients
        # At order 3 the squares carry no weight unless they are entries themselves.
        used = np.flatnonzero((coefficients != 0).any(axis=(0, 1)))
        if len(used) < 0.7 * coefficients.shape[-1] and len(used) > 50:
            blocks, coefficients = (block[:, used] for block in blocks), coefficients[..., used]
        count, width = coefficients.shape[-2:]
        if count * (2 * width + count) < width * width:
            return dependence.covariance((coefficients @ b for b in blocks), self.stage.nobs)
        cov = (
            coefficients @ dependence.covariance(blocks, self.stage.nobs) @ transpose(coefficients)
        )
        return (cov + transpose(cov)) / 2
