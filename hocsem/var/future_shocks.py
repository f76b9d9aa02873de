"""Draw the residuals of the periods after the sample, for forecast intervals."""

from collections.abc import Callable
from functools import partial

import numpy as np

from hocsem.core.arrays import Array, inverse
from hocsem.estimation.estimators.scales import Garch, relative_sizes
from hocsem.inference.schemes import standardised
from hocsem.var.clustering import has_clustered_volatility
from hocsem.var.fitted import FittedVAR

Ahead = Callable[[np.random.Generator, int, int], Array]
"""From a count of draws and of steps to residuals (B, steps, d)."""


def _at_random(values: Array, rng: np.random.Generator, count: int, steps: int) -> Array:
    return values[rng.integers(len(values), size=(count, steps))]


def _by_garch(
    garch: Garch, shocks: Array, impact: Array, rng: np.random.Generator, count: int, steps: int
) -> Array:
    """Start from the scales that the last shocks imply, and let each new shock move them on."""
    sizes = relative_sizes(shocks)
    path = garch.scales(sizes)
    draws, scales = standardised(shocks, path[:, :-1])
    units, surprises = scales[:, 0] / path[:, 0], sizes / path[:, :-1]
    surprises /= surprises.mean(axis=1, keepdims=True)

    rows = rng.integers(shocks.shape[1], size=(count, steps))
    future, scale = draws.T[rows] * units, path[:, -1]
    for step in range(steps):
        future[:, step] *= scale
        scale = garch.next_scales(scale, scale * surprises.T[rows[:, step]])
    return np.asarray(future @ impact.T)


def _by_regime(
    regimes: Array,
    split: tuple[Array, Array],
    impact: Array,
    rng: np.random.Generator,
    count: int,
    steps: int,
) -> Array:
    """Start from the last regime, and leave it as often as the sample did. A break is for good."""
    draws, scales = split
    order = np.argsort(regimes[:-1], kind="stable")
    lengths = np.bincount(regimes[:-1])
    starts = lengths.cumsum() - lengths

    future, period = _at_random(draws.T, rng, count, steps), np.full(count, len(regimes) - 1)
    for step in range(steps):
        now = regimes[period]
        period = 1 + order[starts[now] + rng.integers(lengths[now])]  # follows one in that regime
        future[:, step] *= scales.T[period]
    return np.asarray(future @ impact.T)


def future_residuals(fitted: FittedVAR) -> Ahead:
    """The shocks of one period stay together, so any volatility that they share is kept too.

    If the volatility clusters and the fit has no model of it, each residual gets its own GARCH.
    """
    fit, estimator = fitted.fit, fitted.estimator
    resid = fit.sample.resid[0] * np.sqrt(fitted.inflation)
    if (scales := estimator.scales_in(fit.stage)) is None:
        if not has_clustered_volatility(fitted.design):
            return partial(_at_random, resid.T)
        return partial(_by_garch, Garch.best_for(relative_sizes(resid)), resid, np.eye(len(resid)))
    impact = fit.mixing[0]
    shocks = inverse(impact) @ resid
    if estimator.recursion is not None:
        return partial(_by_garch, estimator.recursion, shocks, impact)
    regimes = np.asarray(estimator.regimes_in(fit.stage))
    return partial(_by_regime, regimes, standardised(shocks, scales), impact)
