"""A cumulant estimator that allows for one skewed confounder of known strength.

A confounder of skewness g whose correlations with the errors are r adds ``g r_i r_j r_k`` to their
standardised third cross-cumulants. In the whitened data that is a tensor which depends on B, the
impacts of the standardised errors. The estimate is the plain one for the sample's tensor less that
one, at the B which it reproduces itself. The errors' own cumulants are left whole: taking the
confounder out of them too would give the same answer, but can cancel them on the way.
"""

from dataclasses import dataclass, replace
from typing import Any, NoReturn, Protocol, cast

import numpy as np

from hocsem.core.arrays import Array, transpose
from hocsem.core.cumulants import Cumulants
from hocsem.core.statistics import COMPLEX_STEP, sd_impact
from hocsem.estimation import Fit, joint_cumulants
from hocsem.estimation.estimators.base import Derivative
from hocsem.estimation.estimators.tensor import Linearised
from hocsem.estimation.first_stage.residuals import Residuals

STAGES = 4
MAX_STEPS = 25


def _cross(impacts: Array, correlations: Array, i: Array, j: Array, k: Array) -> Array:
    """Entries (i, j, k) of the confounder's tensor, per unit of skewness."""
    parts = impacts * correlations[..., None, :]
    whole = parts.sum(axis=-1)
    own = (parts[:, i] * parts[:, j] * parts[:, k]).sum(axis=-1)
    return whole[:, i] * whole[:, j] * whole[:, k] - own


class OfCumulants(Protocol):
    """An estimator that sees the data through their third cumulants alone."""

    def in_cumulants(self, samples: Residuals, mixing: Array) -> Linearised: ...


@dataclass(frozen=True)
class _Adjusted(Residuals):
    """Samples of which only the third cumulants are known."""

    third: Cumulants
    coef: Array
    nobs: int = 0

    @property
    def cov(self) -> Array:
        return self.third.cov

    def cumulants(self, orders: tuple[int, ...]) -> Cumulants:
        return self.third

    def average(self, *_: Any) -> NoReturn:
        raise TypeError("Adjusted cumulants have no rows.")

    def __getitem__(self, members: Array) -> "_Adjusted":
        return _Adjusted(self.third[members], self.coef[members])


@dataclass(frozen=True)
class Confounded:
    """`fit` has all its shocks, at order 3."""

    fit: Fit

    def _impacts(self, mixing: Array, cov: Array) -> Array:
        return self.fit.cumulants.whitener @ sd_impact(mixing, cov)

    def _adjusted(self, impacts: Array, correlations: Array, skewness: Array) -> _Adjusted:
        whole, cells = self.fit.cumulants, np.indices([impacts.shape[-1]] * 3).reshape(3, -1)
        tensor = whole.tensors[3] - skewness[:, None] * _cross(impacts, correlations, *cells)
        third = Cumulants(np.broadcast_to(whole.root, impacts.shape), {3: tensor})
        return _Adjusted(third, np.repeat(self.fit.stage.coef, len(impacts), axis=0))

    def _estimate(self, impacts: Array, correlations: Array, skewness: Array) -> Array:
        """The mixing matrices, in the fit's order, if B were `impacts`; NaN without a solution."""
        reference, samples = self.fit.mixing[0], self._adjusted(impacts, correlations, skewness)
        mixing, found = self.fit.estimator.solve(samples, reference, nearby=True)
        known = found[:, None, None]
        matched, _ = self.fit.estimator.align(
            np.where(known, mixing, reference), reference, self.fit.cov[0]
        )
        return np.where(known, matched, np.nan)

    def solve(self, correlations: Array, skewness: Array) -> Array:
        """A mixing matrix (B, d, d) for each confounder, or NaN if there is none near the fit.

        Broyden's method follows the fixed point B out from a skewness of zero, in a few stages.
        """
        batch, size = correlations.shape
        mixing = np.repeat(self.fit.mixing, batch, axis=0)
        point = self._impacts(mixing, self.fit.cov).reshape(batch, -1, 1)
        reciprocal = np.tile(np.eye(size**2), (batch, 1, 1))  # of minus the Jacobian of the gap
        for share in np.linspace(0, 1, STAGES + 1)[1:]:
            active = np.flatnonzero(~np.isnan(mixing[:, 0, 0]))
            step, gap = np.zeros_like(point), np.zeros_like(point)
            for _ in range(MAX_STEPS):
                if not active.size:
                    break
                impacts = point[active].reshape(-1, size, size)
                mixing[active] = self._estimate(
                    impacts, correlations[active], share * skewness[active]
                )
                new = (self._impacts(mixing[active], self.fit.cov) - impacts).reshape(
                    len(active), -1, 1
                )
                reciprocal[active] = _secant(reciprocal[active], step[active], gap[active] - new)
                gap[active], step[active] = new, (reciprocal[active] @ new).clip(-0.3, 0.3)
                point[active] += step[active]
                active = active[np.abs(new).max(axis=(1, 2)) > (1e-9 if share == 1 else 1e-3)]
            mixing[active] = np.nan
        return mixing

    def at(self, correlations: Array, skewness: float) -> Fit | None:
        """The fit under one confounder, with an influence function that allows for it.

        The cumulants move the estimate, which moves B, which moves the adjusted cumulants.
        """
        fit, mixing = self.fit, self.solve(correlations[None], np.array([skewness]))
        if np.isnan(mixing).any():
            return None
        adjusted = self._adjusted(
            self._impacts(mixing, fit.cov), correlations, np.array([skewness])
        )
        estimator = cast(OfCumulants, fit.estimator)
        forms, entries, d_mixing, d_cov = estimator.in_cumulants(adjusted, mixing)
        step = 1j * COMPLEX_STEP
        moved = forms @ sd_impact(mixing + step * d_mixing[0], fit.cov + step * d_cov[0])
        third = [i for i, entry in enumerate(entries) if len(entry) == 3]
        cross = _cross(moved, correlations, *np.transpose([entries[i] for i in third]))
        loop = np.eye(len(entries))
        loop[third] += skewness * cross.imag.T / COMPLEX_STEP
        moments = joint_cumulants(fit.stage, forms, entries)[1]
        derivative = Derivative(moments.combine(np.linalg.inv(loop)), d_mixing, d_cov)
        return replace(fit, mixing=mixing, derivative=derivative)


def _secant(reciprocal: Array, step: Array, fall: Array) -> Array:
    """Update an inverse Jacobian so that it maps the gap's last `fall` to the `step` taken."""
    along = transpose(step) @ reciprocal
    scale = along @ fall
    return reciprocal + (step - reciprocal @ fall) @ along / np.where(scale == 0, 1, scale)
