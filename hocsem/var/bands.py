"""Bootstrap bands for what a VAR implies over horizons."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.stats import rankdata

from hocsem.core import dynamics
from hocsem.core.arrays import Array
from hocsem.fitted.var import FittedVAR
from hocsem.inference.uncertainty import report_failures
from hocsem.inputs import limits
from hocsem.labeling.labels import Labels
from hocsem.resampling.bootstrap import Reference, quantiles
from hocsem.resampling.recursive import Recursive
from hocsem.resampling.runner import run_chunks
from hocsem.storage.codec import record

Outcome = Callable[[Array, Array, Array], Array]
"""From lag coefficients, mixing matrices and covariance roots to paths (B, horizon, ...)."""


def _sum_of_coefficients(scheme: Recursive, rng: np.random.Generator, draws: range) -> Array:
    return scheme.draw(rng, len(draws))[0].coef.sum(axis=0)


class Chunk(NamedTuple):
    paths: Array
    ambiguous: Array
    signs_hold: Array


def _chunk(
    scheme: Recursive,
    reference: Reference,
    labels: Labels,
    outcome: Outcome,
    bias: Array | None,
    rng: np.random.Generator,
    draws: range,
) -> Chunk | None:
    fit, ambiguous = reference.refit(scheme.draw(rng, len(draws))[0])
    if fit is None:
        return None
    coef = fit.stage.coef if bias is None else dynamics.remove_bias(fit.stage.coef, bias)
    paths = outcome(coef, fit.mixing, fit.cumulants.root)
    return Chunk(paths, ambiguous, labels.hold(fit.mixing, fit.cov))


def simultaneous_band(paths: Array, alpha: float) -> Array:
    """The sup-t band of Montiel Olea and Plagborg-Moller (2019), in its quantile form.

    Each path's band is the narrowest one of pointwise quantiles that holds 1 - alpha of the
    draws at all horizons (axis 1) at once.
    """
    count = len(paths)
    ranks = rankdata(paths, axis=0)
    depth = np.sort(np.minimum(ranks, count + 1 - ranks).min(axis=1), axis=0)
    pointwise = max(int(alpha / 2 * (count + 1)), 1)
    cut = np.minimum(depth[int(alpha * count)].astype(int), pointwise)[None, None]
    ordered = np.sort(paths, axis=0)
    return np.concatenate(
        [np.take_along_axis(ordered, at, axis=0) for at in (cut - 1, count - cut)]
    )


@record("band_options")
@dataclass(frozen=True)
class BandOptions:
    reps: int
    alpha: float
    block_size: int | None
    bias_correct: bool
    simultaneous: bool
    seed: int


@record("bands")
@dataclass(frozen=True)
class Bands:
    """Lower and upper ends (horizon, ...), and an account of the draws behind them."""

    lower: Array
    upper: Array
    options: BandOptions
    n_failed: int
    n_ambiguous: int
    sign_share: float


def bootstrap_bands(
    fitted: FittedVAR, outcome: Outcome, options: BandOptions, n_jobs: int, progress: bool | None
) -> Bands:
    """Percentile bands, after Kilian's (1998) bootstrap-after-bootstrap if asked."""
    run = partial(run_chunks, reps=options.reps, n_jobs=n_jobs, progress=progress)
    design, fit, labels, lag_coef = fitted.design, fitted.fit, fitted.labels, fitted.lag_coef
    cells = outcome(lag_coef, fit.mixing, fit.cumulants.root).size
    limits.check_draws(options.reps, cells, "Ask for fewer draws or periods.")
    scheme, bias = Recursive(design, lag_coef, options.block_size), None
    if options.bias_correct:
        task = partial(_sum_of_coefficients, scheme)
        sums = run(task, chunk=scheme.chunk, seed=options.seed + 1, label="bias")
        bias = np.sum(sums, axis=0) / options.reps - lag_coef[0]
        scheme = Recursive(design, dynamics.remove_bias(lag_coef, bias), options.block_size)
    draw = partial(_chunk, scheme, Reference.of(fit), labels, outcome, bias)
    chunks = [c for c in run(draw, chunk=scheme.chunk, seed=options.seed) if c is not None]
    failed = options.reps - sum(len(chunk.paths) for chunk in chunks)
    report_failures(failed, options.reps)
    paths, ambiguous, signs_hold = (np.concatenate(parts) for parts in zip(*chunks, strict=True))
    if options.simultaneous:
        lower, upper = simultaneous_band(paths, options.alpha)
    else:
        lower, upper = quantiles(paths, [options.alpha / 2, 1 - options.alpha / 2])
    share = float(signs_hold.mean()) if labels.has_signs else np.nan
    return Bands(lower, upper, options, failed, int(ambiguous.sum()), share)
