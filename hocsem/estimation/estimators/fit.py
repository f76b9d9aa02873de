"""A fitted model as arrays, and the influence function of any statistic of it."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from hocsem.core.arrays import Array, complete_basis, transpose
from hocsem.core.cumulants import Cumulants, principal_axes, transform
from hocsem.core.statistics import COMPLEX_STEP, Forms, Leakage, Statistic
from hocsem.estimation.estimators.base import Derivative, Estimator
from hocsem.estimation.first_stage.in_memory import InMemoryStage
from hocsem.estimation.first_stage.stage import FirstStage
from hocsem.estimation.variance.dependence import Dependence
from hocsem.estimation.variance.influence_functions import Influence


@dataclass(frozen=True)
class Fit:
    """A batch of first stages and the mixing matrices (B, d, r) that `estimator` finds in them."""

    stage: FirstStage
    estimator: Estimator
    mixing: Array
    derivative: Derivative | None = None  # if it is not the estimator's own

    @property
    def sample(self) -> InMemoryStage:
        """The first stage with all its rows at hand. A Dask frame's refuses."""
        return self.stage.all_rows()

    @property
    def cov(self) -> Array:
        return self.stage.cov

    @property
    def cumulants(self) -> Cumulants:
        return self.stage.cumulants(self.estimator.orders)

    @property
    def rows_identified(self) -> bool:
        """Rows of Lambda need every column of its inverse, or else uncorrelated errors."""
        return self.estimator.rank == self.stage.size or self.estimator.uncorrelated

    def __getitem__(self, members: slice) -> "Fit":
        """Some members of the batch."""
        chosen = np.arange(len(self.mixing))[members]
        if len(chosen) == len(self.mixing):
            return self
        return Fit(self.sample[chosen], self.estimator, self.mixing[chosen])

    def reordered(self, order: Array | list[int], signs: Array) -> "Fit":
        mixing = self.mixing[..., order] * np.where(signs < 0, -1, 1)
        return replace(self, mixing=mixing, estimator=self.estimator.reordered(order))

    @cached_property
    def forms(self) -> Array:
        """Rows (d, d) for the first member's standardised shocks, and for the noise beside them.

        The noise is whitened and turned to its tensors' principal axes, so units play no part.
        """
        cumulants, rank = self.cumulants, self.estimator.rank
        rest = complete_basis(transpose(cumulants.whitener @ self.mixing))[:, rank:]
        if rest.shape[1] > 1:
            tensors = {h: transform(t, rest, h) for h, t in cumulants.tensors.items()}
            rest = principal_axes(tensors, rest.shape[1]) @ rest
        return Forms(rest @ cumulants.whitener).matrix(self.mixing, self.cov)[0]

    def value(self, statistic: Statistic) -> Array:
        """The statistic, (B, p)."""
        return statistic(self.mixing, self.cov, self.stage.coef)

    @cached_property
    def _derivative(self) -> Derivative:
        return self.derivative or self.estimator.differentiate(self.stage, self.mixing)

    def influence(self, statistic: Statistic) -> Influence:
        """The chain rule, through the estimator's moments and through the OLS coefficients."""
        step, stage, (moments, d_mixing, d_cov) = 1j * COMPLEX_STEP, self.stage, self._derivative
        mixing, cov, coef = (part[:, None] for part in (self.mixing, self.cov, stage.coef))
        # Moments that move the covariance alone come last, and need no complex mixing matrix.
        cut = 1 + np.flatnonzero(d_mixing.any(axis=(0, 2, 3))).max(initial=0)
        moved = statistic(mixing + step * d_mixing[:, :cut], cov + step * d_cov[:, :cut], coef).imag
        if (count := d_cov.shape[1] - cut) > 0:
            rest = statistic(mixing, cov + step * d_cov[:, cut:], coef).imag
            moved = np.concatenate(
                [moved, np.broadcast_to(rest, (len(moved), count, moved.shape[-1]))], axis=1
            )
        influence = moments.combine(transpose(moved / COMPLEX_STEP))
        if statistic.uses_coef and stage.n_scores:
            moved = statistic(mixing, cov, coef + step * stage.coef_moves())
            influence.coefficients[..., -stage.n_scores :] += transpose(moved.imag / COMPLEX_STEP)
        return influence.pruned()

    @cached_property
    def leakage(self) -> Influence:
        """The influence on how far each shock's column turns toward the others: see `Leakage`."""
        return self.influence(Leakage(self.forms))

    def covariance(self, statistic: Statistic, dependence: Dependence) -> Array:
        """The delta-method covariance of the statistic, (B, p, p)."""
        return self.influence(statistic).covariance(dependence)


def try_fit(stage: FirstStage, estimator: Estimator) -> Fit | None:
    """Fit one sample; None if it has no real, non-singular solution."""
    if (prepared := estimator.prepared(stage)) is None:
        return None
    mixing, found = prepared.solve(stage)
    return Fit(stage, prepared, mixing) if found[0] else None
