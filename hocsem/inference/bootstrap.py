"""Refit on redrawn samples, and read p-values and quantiles off the draws."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from hocsem.core.arrays import Array, diagonal, quadratic_form
from hocsem.core.statistics import Statistic
from hocsem.errors import warn
from hocsem.estimation import Dependence, Estimator, Fit, InMemoryStage
from hocsem.inference.runner import run_chunks
from hocsem.inference.schemes import Scheme

Measure = Callable[[Fit, Dependence], Array]


class Refit(NamedTuple):
    """The `fit` of the members that are `found`, and which of those matched ambiguously."""

    fit: Fit | None
    found: Array
    ambiguous: Array


@dataclass(frozen=True)
class Reference:
    """The estimate that draws start from and are matched to."""

    estimator: Estimator
    mixing: Array  # (d, r)
    cov: Array  # (d, d)

    @classmethod
    def of(cls, fit: Fit) -> "Reference":
        return cls(fit.estimator, fit.mixing[0], fit.cov[0])

    def refit(self, stage: InMemoryStage) -> Refit:
        mixing, found = self.estimator.solve(stage, self.mixing)
        if not found.any():
            return Refit(None, found, found[found])
        if not found.all():
            stage, mixing = stage[found], mixing[found]
        mixing, ambiguous = self.estimator.align(mixing, self.mixing, self.cov)
        return Refit(Fit(stage, self.estimator, mixing), found, ambiguous)


def _measure_chunk(
    scheme: Scheme, reference: Reference, measure: Measure, rng: np.random.Generator, draws: range
) -> Array | None:
    stage, dependence = scheme.draw(rng, len(draws))
    fit = reference.refit(stage).fit
    return None if fit is None else measure(fit, dependence)


def bootstrap(
    fit: Fit,
    scheme: Scheme,
    measure: Measure,
    reps: int,
    seed: int,
    n_jobs: int = 1,
    progress: bool | None = None,
) -> Array:
    """`measure` on each draw that has a solution, stacked. The other draws are left out."""
    task = partial(_measure_chunk, scheme, Reference.of(fit), measure)
    chunks = run_chunks(task, reps, scheme.chunk, seed, n_jobs=n_jobs, progress=progress)
    kept = [chunk for chunk in chunks if chunk is not None]
    return np.concatenate(kept) if kept else np.empty(0)


def _deviations(
    statistic: Statistic, truth: Array, fit: Fit, dependence: Dependence
) -> tuple[Array, Array]:
    """A draw's error and its covariance. Coefficients that it lost are NaN in the first only."""
    whole = replace(fit, stage=fit.sample.with_coef(np.nan_to_num(fit.stage.coef)))
    return fit.value(statistic) - truth, whole.covariance(statistic, dependence)


def errors_and_ratios(
    statistic: Statistic, truth: Array, fit: Fit, dependence: Dependence
) -> Array:
    """Each draw's distance from the truth, and that distance in standard errors: (B, 2, p)."""
    errors, cov = _deviations(statistic, truth, fit, dependence)
    variance = diagonal(cov)
    return np.stack([errors, errors / np.sqrt(np.where(variance > 0, variance, np.nan))], axis=1)


def errors_and_covariances(
    statistic: Statistic, truth: Array, fit: Fit, dependence: Dependence
) -> Array:
    """Each draw's distance from the truth, and then its covariance: (B, 1 + p, p)."""
    errors, cov = _deviations(statistic, truth, fit, dependence)
    return np.concatenate([errors[:, None], cov], axis=1)


def wald_statistics(statistic: Statistic, truth: Array, fit: Fit, dependence: Dependence) -> Array:
    """Each draw's Wald statistic for the true value: (B,)."""
    return quadratic_form(*_deviations(statistic, truth, fit, dependence))


def upper_tail(draws: Array, observed: Array | float) -> Array:
    """The Monte Carlo p-value of large values, along the first axis, skipping NaN draws."""
    count = np.isfinite(draws).sum(axis=0)
    pvalue = (1 + (draws >= observed).sum(axis=0)) / (1 + count)
    return np.where((count > 0) & ~np.isnan(observed), pvalue, np.nan)


def equal_tails(draws: Array, observed: Array | float) -> Array:
    """The two-sided p-value that allows for skewed draws."""
    return np.minimum(2 * np.minimum(upper_tail(draws, observed), upper_tail(-draws, -observed)), 1)


def quantiles(draws: Array, levels: list[float]) -> Array:
    """Order statistics number ``level * (draws + 1)``, which agree with the p-values above."""
    if min(levels) * (len(draws) + 1) < 1 - 1e-9:
        warn(
            f"{len(draws)} bootstrap draws are too few for this level, so the interval is only "
            f"their range. Use at least {math.ceil(1 / min(levels) - 1 - 1e-9)}."
        )
    filled = np.where(np.isnan(draws).all(axis=0), np.inf, draws)
    with np.errstate(invalid="ignore"):
        function = np.nanquantile if np.isnan(filled).any() else np.quantile
        return function(filled, levels, axis=0, method="weibull")
