"""The conventional recursive scheme, as an estimator that sees only the covariance."""

from dataclasses import dataclass

import numpy as np

from hocsem.core.arrays import Array, cholesky, transpose
from hocsem.core.monomials import distinct_entries
from hocsem.core.statistics import COMPLEX_STEP, lower_factor
from hocsem.estimation.estimators.base import Derivative, Estimator
from hocsem.estimation.estimators.tensor import symmetric_units
from hocsem.estimation.first_stage.residuals import Residuals
from hocsem.estimation.first_stage.stage import FirstStage
from hocsem.estimation.variance.moments import joint_cumulants


@dataclass(frozen=True)
class Cholesky(Estimator):
    """Column j is the shock of variable j, wherever that stands in the order `recursive`."""

    recursive: tuple[int, ...] = ()

    name = "cholesky"
    redrawn = "together"  # its shocks are uncorrelated, but need not be independent

    def _reordered(self, matrices: Array, back: bool = False) -> Array:
        order = np.argsort(self.recursive) if back else list(self.recursive)
        return matrices[..., order, :][..., order]

    def solve(
        self, samples: Residuals, guess: Array | None = None, *, nearby: bool = False
    ) -> tuple[Array, Array]:
        mixing = self._reordered(cholesky(self._reordered(samples.cov)), back=True)
        found = np.asarray(np.isfinite(mixing).all(axis=(1, 2)))
        return np.where(found[:, None, None], mixing, np.eye(self.rank)), found

    def differentiate(self, stage: FirstStage, mixing: Array) -> Derivative:
        """In the covariances of the shocks."""
        _, moments = joint_cumulants(stage, np.linalg.inv(mixing), distinct_entries(self.rank, 2))
        d_cov = mixing[:, None] @ symmetric_units(self.rank) @ transpose(mixing)[:, None]
        moved = lower_factor(self._reordered(stage.cov[:, None] + 1j * COMPLEX_STEP * d_cov))
        return Derivative(moments, self._reordered(moved.imag / COMPLEX_STEP, back=True), d_cov)

    def align(self, mixing: Array, reference: Array, cov: Array) -> tuple[Array, Array]:
        return mixing, np.zeros(mixing.shape[::2], dtype=bool)
