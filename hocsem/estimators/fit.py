"""A fitted model as arrays, and the influence function of any statistic of it."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hocsem.core.arrays import Array, transpose
from hocsem.core.cumulants import Cumulants, sample_cumulants
from hocsem.core.statistics import Statistic
from hocsem.estimators.base import Estimator, Sensitivity
from hocsem.first_stage.stage import FirstStage
from hocsem.influence.cumulants import JointCumulants
from hocsem.influence.dependence import Dependence

# f(x + i h v) = f(x) + i h f'(x) v to machine precision: nothing is subtracted.
COMPLEX_STEP = 1e-40


@dataclass(frozen=True)
class Fit:
    """A batch of samples and the mixing matrices (B, d, r) that `estimator` finds in them."""

    sample: FirstStage
    estimator: Estimator
    cumulants: Cumulants
    mixing: Array

    def value(self, statistic: Statistic) -> Array:
        """The statistic, (B, p)."""
        return statistic(self.mixing, self.cumulants.cov, self.sample.coef)

    @cached_property
    def _sensitivity(self) -> Sensitivity:
        return self.estimator.sensitivity(self.cumulants, self.mixing)

    @cached_property
    def joint(self) -> JointCumulants:
        """The cumulants through which the data reach the estimate."""
        return JointCumulants(self.sample, self._sensitivity.forms, self._sensitivity.entries)

    def loadings(self, statistic: Statistic) -> Array:
        """The influence function of the statistic, as weights (B, p, features) on `joint`'s."""
        step, moves = 1j * COMPLEX_STEP, self._sensitivity
        mixing, cov, coef = (
            a[:, None] for a in (self.mixing, self.cumulants.cov, self.sample.coef)
        )
        moved = statistic(mixing + step * moves.d_mixing, cov + step * moves.d_cov, coef)
        loadings = transpose(moved.imag / COMPLEX_STEP) @ self.joint.loadings
        if statistic.uses_coef and self.joint.n_scores:
            size, controls = coef.shape[-2:]
            d_coef = np.einsum("ij,bkl->bikjl", np.eye(size), self.sample.to_basis)
            moved = statistic(
                mixing, cov, coef + step * d_coef.reshape(-1, size * controls, size, controls)
            )
            loadings[..., -self.joint.n_scores :] += transpose(moved.imag / COMPLEX_STEP)
        return loadings

    def covariance(self, statistic: Statistic, dependence: Dependence) -> Array:
        """The delta-method covariance of the statistic, (B, p, p)."""
        return self.joint.covariance(self.loadings(statistic), dependence)


def try_fit(
    sample: FirstStage, estimator: Estimator, cumulants: Cumulants | None = None
) -> Fit | None:
    """Fit one sample; None if it has no real, non-singular solution."""
    cumulants = cumulants or sample_cumulants(sample, estimator.orders)
    mixing, found = estimator.solve(cumulants)
    return Fit(sample, estimator, cumulants, mixing) if found[0] else None
