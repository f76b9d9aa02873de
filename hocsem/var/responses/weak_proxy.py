"""Bands for a proxy's shock of a given size, which are valid however weak the proxy is.

Let G be the proxy's covariances with the residuals, and C the responses to those residuals. A
response is the ratio ``(C G)_i / G_own``, where the "own" variable is the one that sets the size.
The band keeps each value b for which a Wald test accepts ``(C G)_i - b G_own = 0``, as in Montiel
Olea, Stock and Watson (2021). If those values are unbounded, the band is the whole line.

Their band is too narrow for two reasons, so it is widened twice:

- Its variances come from residuals, which many lags shrink. So it is stretched about its centre,
  as a standard error is corrected for degrees of freedom.
- It takes the estimate of C to be normal and unbiased, which it is not at long horizons. So it is
  extended to contain the bootstrap's band with G fixed at its estimate.
"""

from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np
from scipy import stats

from hocsem.core.arrays import Array
from hocsem.core.statistics import Statistic
from hocsem.inference.bootstrap import quantiles
from hocsem.var.fitted import FittedVAR
from hocsem.var.responses.outcomes import Drawn, Responses


@dataclass(frozen=True)
class _Numerators(Statistic):
    """``C G``, horizon by horizon. At horizon 0 that is G."""

    responses: Responses
    lags: slice

    uses_coef: ClassVar[bool] = True

    def __call__(self, mixing: Array, cov: Array, coef: Array) -> Array:
        impact = mixing.astype(np.result_type(mixing, coef))  # either may take a complex step
        paths = self.responses.to(coef[..., self.lags], impact)
        return paths.reshape(*paths.shape[:-3], -1)


@dataclass(frozen=True)
class WithAndWithoutProxy(Drawn):
    """A draw's `responses` in two columns.

    The first uses the draw's G, and serves `derived`. The second uses the estimate's G, which is
    `mixing`, and serves `robust_band`.
    """

    responses: Responses
    mixing: Array

    def __call__(self, lag_coef: Array, mixing: Array, cov: Array) -> Array:
        both = mixing, np.broadcast_to(self.mixing, mixing.shape)
        return np.concatenate([self.responses(lag_coef, own, cov) for own in both], axis=-1)

    def given(self, series: Array, true_lag_coef: Array) -> "WithAndWithoutProxy":
        return replace(self, responses=self.responses.given(series, true_lag_coef))


def robust_band(fitted: FittedVAR, outcome: Responses, draws: Array, alpha: float) -> Array:
    """The band (2, horizon, response, 1), given `draws` (B, horizon, response) with G fixed."""
    (own, size), shape = outcome.sized[0], draws.shape[1:]
    statistic, dependence = _Numerators(outcome, fitted.design.lag_rows), fitted.options.dependence
    top, influence = fitted.fit.value(statistic)[0], fitted.fit.influence(statistic)
    cov = influence.covariance(dependence)[0]
    variances = np.diag(cov)
    if not outcome.follows_lags:  # in local projections, only the draws show C's error
        variances = variances + draws.var(axis=0).ravel() * (top[own] / size) ** 2

    # The test accepts b where ``square * b^2 - 2 * linear * b + constant <= 0``.
    critical = stats.chi2.isf(alpha, 1)
    square = top[own] ** 2 - critical * cov[own, own]
    linear = top * top[own] - critical * cov[own]
    constant = top**2 - critical * variances
    if square > 0:
        reach = np.sqrt(fitted.inflation) * np.sqrt(np.maximum(linear**2 - square * constant, 0))
        band = np.array([linear - reach, linear + reach]) / square
    else:  # the shock may not move its own variable, so it could be of any size
        band = np.outer([-np.inf, np.inf], np.ones_like(top))
    band[:, own] = 1
    lower, upper = np.sort(size * band, axis=0).reshape(2, *shape)
    drawn = quantiles(draws, [alpha / 2, 1 - alpha / 2])
    return np.array([np.minimum(lower, drawn[0]), np.maximum(upper, drawn[1])])[..., None]
