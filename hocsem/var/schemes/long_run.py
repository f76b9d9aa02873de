"""Blanchard and Quah's scheme: the responses summed over all horizons are triangular."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from hocsem.core.arrays import Array, inverse, transpose
from hocsem.core.statistics import COMPLEX_STEP, lower_factor
from hocsem.diagnostics.outcome import ASSUMED, WHICH, Outcome, cannot_tell
from hocsem.errors import IdentificationError
from hocsem.estimation import FirstStage, Influence
from hocsem.estimation.estimators.base import Derivative
from hocsem.estimation.estimators.cholesky import Cholesky
from hocsem.estimation.estimators.tensor import place
from hocsem.estimation.first_stage.residuals import Residuals
from hocsem.var.dynamics import lag_polynomial
from hocsem.var.fitted import FittedVAR
from hocsem.var.unit_root import DIFFERENCE, unit_root_doubt


@dataclass(frozen=True)
class LongRunScheme(Cholesky):
    """No shock has a summed effect on a variable before its own in the order `recursive`.

    The lag coefficients are the columns of the first stage's from ``lags[0]`` up to ``lags[1]``.
    """

    lags: tuple[int, int] = (0, 0)

    name = "long run"
    needs_stability = True

    def _polynomial(self, coef: Array) -> Array:
        only_lags = coef.shape[-1] == self.lags[1] - self.lags[0]  # as in a draw of the bands
        return lag_polynomial(coef if only_lags else coef[..., slice(*self.lags)])

    def _mixing(self, polynomial: Array, cov: Array) -> Array:
        sums = inverse(polynomial)
        factor = lower_factor(self._reordered(sums @ cov @ transpose(sums)))
        return np.asarray(polynomial @ self._reordered(factor, back=True))

    def solve(
        self, samples: Residuals, guess: Array | None = None, *, nearby: bool = False
    ) -> tuple[Array, Array]:
        with np.errstate(invalid="ignore", divide="ignore"):
            mixing = self._mixing(self._polynomial(samples.coef), samples.cov)
        found = np.asarray(np.isfinite(mixing).all(axis=(1, 2)))
        return np.where(found[:, None, None], mixing, np.eye(self.rank)), found

    def differentiate(self, stage: FirstStage, mixing: Array) -> Derivative:
        """In the covariances of the shocks, and then in the entries of the lag polynomial."""
        covariances, _, d_cov = super().differentiate(stage, mixing)
        step, cells = 1j * COMPLEX_STEP, self.rank**2
        polynomial, cov = self._polynomial(stage.coef)[:, None], stage.cov[:, None]
        units = np.eye(cells).reshape(cells, self.rank, self.rank)
        moved = [
            self._mixing(polynomial, cov + step * d_cov),
            self._mixing(polynomial + step * units, cov),
        ]
        moments, d_mixing = covariances, moved[0].imag / COMPLEX_STEP
        if self.lags[1] > self.lags[0]:
            by_score = self._polynomial(step * stage.coef_moves()).imag / COMPLEX_STEP
            by_score = by_score.reshape(len(by_score), -1, cells)  # draws may share their controls
            by_score = np.broadcast_to(by_score, (len(mixing), *by_score.shape[1:]))
            entries = Influence(stage, (), transpose(by_score))
            moments = covariances.followed_by(entries)
            d_mixing = np.concatenate(moved, axis=1).imag / COMPLEX_STEP
        return Derivative(moments, d_mixing, place(d_cov, 0, d_mixing.shape[1]))

    def under_lags(self, mixing: Array, lag_coef: Array, cov: Array) -> Array:
        return self._mixing(lag_polynomial(lag_coef), cov)


def long_run(fitted: FittedVAR, order: Any) -> FittedVAR:
    names, lags, root = fitted.design.names, fitted.design.lag_rows, fitted.largest_root
    chain = fitted.chain(order)
    if not fitted.is_stable:
        raise IdentificationError(
            f"The VAR is unstable (largest root {root:.4f}), so its responses have no sum. "
            f"{DIFFERENCE}"
        )
    estimator = LongRunScheme((3,), len(names), True, chain, (lags.start, lags.stop))
    rule = f"by the long-run order {' -> '.join(names[i] for i in chain)}"
    return fitted.under(estimator, rule, dict(enumerate(names)))


def persistence(fitted: FittedVAR) -> Outcome:
    """The identification check of this scheme."""
    if not (doubt := unit_root_doubt(fitted)):
        return ASSUMED
    return cannot_tell(
        f"{doubt} The responses may then have no sum, so the long-run scheme may not identify "
        f"{WHICH}. {DIFFERENCE}"
    )
