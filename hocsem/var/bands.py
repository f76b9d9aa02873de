"""Bootstrap bands for what a VAR implies over horizons."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.stats import rankdata

from hocsem.core import dynamics
from hocsem.core.arrays import Array, transpose
from hocsem.first_stage.regression import partial_out
from hocsem.first_stage.stage import FirstStage
from hocsem.fitted.var import FittedVAR
from hocsem.inference.uncertainty import report_failures
from hocsem.inputs import limits
from hocsem.inputs.design import Design
from hocsem.labeling.labels import Labels
from hocsem.resampling.bootstrap import Reference, quantiles
from hocsem.resampling.runner import draws_per_chunk, run_chunks
from hocsem.resampling.schemes import block_rows
from hocsem.storage.codec import record

Outcome = Callable[[Array, Array, Array], Array]
"""From lag coefficients, mixing matrices and covariance roots to paths (B, horizon, ...)."""


class Recursive:
    """Redraw whole residual vectors, singly or in blocks, and run the VAR forward.

    The first `lags` rows, the trend and the exogenous terms stay as they were.
    """

    def __init__(self, design: Design, lag_coef: Array, block_size: int | None) -> None:
        self.lag_coef, self.block_size, self.lags = lag_coef, block_size, design.lags
        self.history = design.series[:, : design.lags]
        size, nobs = design.endog.shape
        remainder = design.endog - lag_coef[0] @ design.exog[design.lag_rows]
        self.fixed = partial_out(remainder, np.delete(design.exog, design.lag_rows, axis=0))[0]
        self.drift = (remainder - self.fixed.raw_resid()[0]).T
        self.shocks = design.stage.resid[0].T * np.sqrt(nobs / design.stage.df_resid)
        self.centre = np.zeros(1)
        if block_size:
            # Rows near the ends fall in fewer blocks, so each place in a block has its own mean.
            reach = nobs - block_size + 1
            means = [self.shocks[i : i + reach].mean(axis=0) for i in range(block_size)]
            self.centre = np.resize(means, (nobs, size))
        self.chunk = draws_per_chunk(nobs * size * (1 + design.lags // 8) + size**4)

    def draw(self, rng: np.random.Generator, count: int) -> FirstStage:
        """Samples whose `coef` holds the lag coefficients alone."""
        nobs = len(self.shocks)
        shocks = self.shocks[block_rows(rng, count, nobs, self.block_size or 1)] - self.centre
        path = dynamics.propagate(self.lag_coef, (shocks + self.drift)[..., None], self.history.T)
        history = np.broadcast_to(self.history, (count, *self.history.shape))
        series = np.concatenate([history, transpose(path[..., 0])], axis=-1)
        endog, lags = series[..., self.lags :].copy(), dynamics.lagged(series, self.lags)
        return self.fixed.with_regressors(endog, lags)


def _sum_of_coefficients(scheme: Recursive, rng: np.random.Generator, draws: range) -> Array:
    return scheme.draw(rng, len(draws)).coef.sum(axis=0)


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
    fit, ambiguous = reference.refit(scheme.draw(rng, len(draws)))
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
