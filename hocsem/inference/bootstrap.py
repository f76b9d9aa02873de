"""Refit on redrawn samples, and read p-values and quantiles off the draws."""

import math
from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import stats

from hocsem.core.arrays import Array, quadratic_form, row_blocks
from hocsem.core.memory import remembered
from hocsem.core.statistics import Statistic
from hocsem.errors import warn
from hocsem.estimation import Dependence, Estimator, Fit, Influence, InMemoryStage
from hocsem.inference.covariance import CovOptions
from hocsem.inference.runner import run_chunks
from hocsem.inference.schemes import Scheme

SETTLED = 0.1  # a p-value above which its digits do not matter
MOST_KEPT = 500_000  # numbers, in the draws' estimates
Measure = Callable[[Fit, Dependence], Array]


class Solved(NamedTuple):
    """The matched estimates of the members that are `found`, and which matched ambiguously."""

    mixing: Array
    found: Array
    ambiguous: Array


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

    def solve(self, stage: InMemoryStage) -> Solved:
        mixing, found = self.estimator.solve(stage, self.mixing)
        if not found.any():
            return Solved(mixing[found], found, found[found])
        mixing, ambiguous = self.estimator.align(mixing[found], self.mixing, self.cov)
        return Solved(mixing, found, ambiguous)

    def refit(self, stage: InMemoryStage, solved: Solved | None = None) -> Refit:
        mixing, found, ambiguous = solved or self.solve(stage)
        if not found.any():
            return Refit(None, found, ambiguous)
        fit = Fit(stage if found.all() else stage[found], self.estimator, mixing)
        return Refit(fit, found, ambiguous)


class Chunk(NamedTuple):
    """Some `draws`, their estimates, and the `values` of some measures on those that have one."""

    draws: range
    solved: Solved
    values: list[Array]


def _measure_chunk(
    scheme: Scheme,
    reference: Reference,
    measures: list[Measure],
    earlier: dict[range, Solved],
    rng: np.random.Generator,
    draws: range,
) -> Chunk:
    stage, dependence = scheme.draw(rng, len(draws))
    solved = earlier.get(draws) or reference.solve(stage)
    if (fit := reference.refit(stage, solved).fit) is None:
        return Chunk(draws, solved, [])
    # Solving is quickest on many draws at once, and sums over rows on as few as fit in cache.
    parts = (fit[members] for members in row_blocks(len(fit.mixing), 2 * stage.resid[0].size, 1))
    found = zip(
        *([measure(part, dependence) for measure in measures] for part in parts), strict=True
    )
    return Chunk(draws, solved, list(map(np.concatenate, found)))


@remembered
def _solutions(fit: Fit, scheme: Hashable, seed: int) -> dict[range, Solved]:
    """Where the draws' estimates are kept, for every other statistic of the same draws."""
    return {}


@remembered
def _statistics(fit: Fit, scheme: Hashable, seed: int, measure: Measure) -> dict[range, Array]:
    """Where the draws' values of a test statistic are kept."""
    return {}


def bootstrap(
    fit: Fit, scheme: Scheme, measure: Measure, options: CovOptions, also: Measure | None = None
) -> Array:
    """`measure` on each draw that has a solution, stacked. The other draws are left out.

    A test statistic that will `also` be wanted costs little now, and is kept for `bootstrap_test`.
    """
    can_keep = options.reps * fit.mixing.size <= MOST_KEPT
    earlier = _solutions(fit, scheme.key, options.seed) if can_keep else {}
    measures = [measure, also] if also else [measure]
    task = partial(_measure_chunk, scheme, Reference.of(fit), measures, earlier)
    how = options.seed, options.n_jobs, options.progress
    chunks = run_chunks(task, options.reps, scheme.chunk, *how)
    earlier.update((chunk.draws, chunk.solved) for chunk in chunks)
    if also:
        statistics = _statistics(fit, scheme.key, options.seed, also)
        statistics.update((chunk.draws, chunk.values[1]) for chunk in chunks if chunk.values)
    kept = [chunk.values[0] for chunk in chunks if chunk.values]
    return np.concatenate(kept) if kept else np.empty(0)


class MonteCarlo(NamedTuple):
    """A p-value from the draws that were `made`, of which some `failed` to have a solution."""

    pvalue: float
    failed: int
    made: int


def monte_carlo(
    task: Callable[[np.random.Generator, range], Array],
    chunk: int,
    observed: float,
    options: CovOptions,
    two_sided: bool = False,
) -> MonteCarlo:
    """The p-value of a statistic. `task` gives its value in each draw that has a solution.

    The draws stop once those left could not bring it below 0.1 (Besag and Clifford 1991).
    """

    def pvalue(draws: Array) -> float:
        return float((equal_tails if two_sided else upper_tail)(draws, observed))

    def is_settled(chunks: list[Array]) -> bool:
        draws = np.concatenate(chunks)
        return pvalue(draws) * (1 + len(draws)) > SETTLED * (1 + options.reps)

    how = options.n_jobs, options.progress
    chunks = run_chunks(task, options.reps, chunk, options.seed, *how, until=is_settled)
    draws, made = np.concatenate(chunks), min(len(chunks) * chunk, options.reps)
    return MonteCarlo(pvalue(draws), made - int(np.isfinite(draws).sum()), made)


def bootstrap_test(
    fit: Fit,
    scheme: Scheme,
    measure: Measure,
    observed: float,
    options: CovOptions,
    two_sided: bool = False,
) -> MonteCarlo:
    """Hold the `observed` statistic against `measure` on the draws."""
    earlier = _solutions(fit, scheme.key, options.seed)
    known = _statistics(fit, scheme.key, options.seed, measure)
    measured = partial(_measure_chunk, scheme, Reference.of(fit), [measure], earlier)
    return monte_carlo(
        partial(_recall, known, measured), scheme.chunk, observed, options, two_sided
    )


def _recall(
    known: dict[range, Array],
    measured: Callable[..., Chunk],
    rng: np.random.Generator,
    draws: range,
) -> Array:
    if draws in known:
        return known[draws]
    return np.concatenate([np.empty(0), *measured(rng, draws).values])


def _influence(statistic: Statistic, fit: Fit) -> Influence:
    """A coefficient that a draw has lost is NaN, which must not spread to the others."""
    if np.isnan(fit.stage.coef).any():
        fit = replace(fit, stage=fit.sample.with_coef(np.nan_to_num(fit.stage.coef)))
    return fit.influence(statistic)


def _deviations(
    statistic: Statistic, truth: Array, fit: Fit, dependence: Dependence
) -> tuple[Array, Array]:
    """A draw's error and its covariance."""
    return fit.value(statistic) - truth, _influence(statistic, fit).covariance(dependence)


def errors_and_ratios(
    statistic: Statistic, truth: Array, fit: Fit, dependence: Dependence
) -> Array:
    """Each draw's distance from the truth, and that distance in standard errors: (B, 2, p)."""
    errors, influence = fit.value(statistic) - truth, _influence(statistic, fit)
    variance = influence.factored(dependence).variances()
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


def gamma_tail(draws: Array, observed: float) -> float:
    """The p-value of large values under the gamma law with the draws' mean and variance."""
    scale = draws.var(ddof=1) / draws.mean()
    return float(stats.gamma.sf(observed, draws.mean() / scale, scale=scale))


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
