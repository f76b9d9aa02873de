"""Bootstrap bands for what a VAR implies over horizons."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple, cast

import numpy as np
from scipy import stats

from hocsem.checks.checks import Checks
from hocsem.core.arrays import Array, inverse, transpose
from hocsem.estimation import Dependence, Fit, InMemoryStage
from hocsem.estimation.regressed import Regressed
from hocsem.estimation.variance.clusters import given
from hocsem.inference.bootstrap import Reference, quantiles
from hocsem.inference.covariance import block_size
from hocsem.inference.runner import run_chunks
from hocsem.inference.uncertainty import require_draws
from hocsem.inputs import limits
from hocsem.inputs.options import choice
from hocsem.labels.labels import Labels
from hocsem.storage.codec import record
from hocsem.var import dynamics
from hocsem.var.fitted import FittedVAR
from hocsem.var.labels.rules import View
from hocsem.var.resampling import Recursive, keeping_scales
from hocsem.var.responses.outcomes import Drawn, Outcome, Responses, holding
from hocsem.var.responses.weak_proxy import WithAndWithoutProxy, robust_band
from hocsem.var.unusual_periods import has_clustered_volatility

MOST_ROUNDS, ENOUGH_ADMISSIBLE = 10, 200  # each round makes `reps` draws


def choose_blocks(fitted: FittedVAR, scheme: Any, given: Any, calibrate: bool) -> int | None:
    """The length of the blocks in which residuals are redrawn; None to draw them singly."""
    choice("scheme", scheme, ("auto", "residual", "block"))
    in_blocks = scheme == "block" or fitted.estimator.redrawn == "in blocks"
    if scheme == "residual" and given is not None and not in_blocks:
        raise ValueError("block_size belongs to scheme='block'.")
    if scheme == "auto" and not in_blocks:
        in_blocks = given is not None or (calibrate and _periods_are_dependent(fitted))
    return block_size(given, fitted.design.nobs) if in_blocks else None


def _periods_are_dependent(fitted: FittedVAR) -> bool:
    if fitted.options.dependence.is_given:
        return True
    return not fitted.estimator.has_scales and has_clustered_volatility(fitted.design)


def _sum_of_coefficients(scheme: Recursive, rng: np.random.Generator, draws: range) -> Array:
    return scheme.draw(rng, len(draws))[0].coef.sum(axis=0)


class Studentized:
    """Give each draw's shocks the variances that a percentile-t interval would.

    A sample that lacks its share of large shocks has both a low variance and a low estimate of that
    variance's error, so percentiles of the draws fall short. If a draw's log variance is t of its
    own standard errors above the estimate, it is put t of the estimate's standard errors below.
    """

    def __init__(self, fit: Fit, block_size: int | None) -> None:
        self.forms = fit.forms / np.sqrt(np.diag(fit.forms @ fit.cov[0] @ fit.forms.T))[:, None]
        self.dependence = Dependence(
            np.arange(fit.stage.nobs) // block_size if block_size else None
        )
        self.errors = self._log_variances(fit.sample)[1]

    def _log_variances(self, stage: InMemoryStage) -> tuple[Array, Array]:
        """The log variances (B, d) of the estimate's shocks in each sample, and their errors."""
        squares = (self.forms @ stage.resid) ** 2
        variances = squares.mean(axis=-1)
        spread = self.dependence.variances_and_rows(
            stage, given(squares / variances[..., None] - 1)
        )[0]
        return np.log(variances), np.sqrt(spread + 1e-12)

    def __call__(self, fit: Fit) -> tuple[Array, Array]:
        """The draws' mixing matrices and covariances, rescaled."""
        drawn, errors = self._log_variances(fit.sample)
        scale = np.exp((-drawn * self.errors / errors - drawn) / 2)
        stretch = inverse(self.forms) @ (scale[..., None] * self.forms)
        return stretch @ fit.mixing, stretch @ fit.cov @ transpose(stretch)


class DrawnPaths(NamedTuple):
    paths: Array
    ambiguous: Array
    signs_hold: Array
    agree: Array  # (B, rules)
    squared: Array  # see `Drawn.squared`; with no entries if there are none


@dataclass(frozen=True)
class _Draws:
    design: Regressed
    scheme: Recursive
    reference: Reference
    labels: Labels
    outcome: Drawn
    unbiased: Callable[[Array], Array] | None  # corrects a draw's lag coefficients
    studentized: Studentized | None

    def __call__(self, rng: np.random.Generator, draws: range) -> DrawnPaths | None:
        stage, rows, series = self.scheme.draw(rng, len(draws))
        estimator = self.reference.estimator
        if self.studentized and self.scheme.scaled:  # calibrated bands count the scales' error too
            estimator, stage = estimator.remeasured(stage)
        fit, found, ambiguous = replace(self.reference, estimator=estimator).refit(stage)
        if fit is None:
            return None
        coef = self.unbiased(fit.stage.coef) if self.unbiased else fit.stage.coef
        mixing, cov = self.studentized(fit) if self.studentized else (fit.mixing, fit.cov)
        mixing = estimator.under_lags(mixing, coef, cov)
        paths = self.outcome.given(series[found], self.scheme.lag_coef)(coef, mixing, cov)
        agree = np.empty((len(paths), len(self.labels.rules)), bool)
        for column, (shock, rule) in enumerate(self.labels.rules.items()):
            view = View(self.design, fit, rows[found, shock])
            agree[:, column] = rule.picks(view)[:, shock] > 0
        signs_hold = self.labels.hold(fit.mixing, fit.cov) & agree.all(axis=1)
        squared = self.outcome.squared(coef, mixing, cov) if self.studentized else None
        squared = np.empty((len(paths), 0)) if squared is None else squared
        return DrawnPaths(paths, ambiguous, signs_hold, agree, squared)


def simultaneous_band(paths: Array, alpha: float, left_out: bool = False) -> Array:
    """The sup-t band of Montiel Olea and Plagborg-Moller (2019), in its quantile form.

    Each path's band is the narrowest one of pointwise quantiles that holds 1 - alpha of the
    draws at all horizons (axis 1) at once. A draw helps to set the quantiles that hold it, as the
    truth does not; with `left_out` it must lie inside those of the other draws.
    """
    count = len(paths)
    ranks = stats.rankdata(paths, axis=0)
    depth = np.sort(np.minimum(ranks, count + 1 - ranks).min(axis=1), axis=0)
    pointwise = max(int(alpha / 2 * (count + 1)), 1)
    cut = np.clip(depth[int(alpha * count)].astype(int) - left_out, 1, pointwise)[None, None]
    ordered = np.sort(paths, axis=0)
    return np.concatenate(
        [np.take_along_axis(ordered, at, axis=0) for at in (cut - 1, count - cut)]
    )


@record("band_options")
@dataclass(frozen=True)
class BandOptions:
    reps: int
    alphas: tuple[float, ...]  # rising, so that the widest band is first
    block_size: int | None
    bias_correct: bool
    simultaneous: bool
    seed: int
    calibrate: bool


@record("bands")
@dataclass(frozen=True)
class Bands:
    """Lower and upper ends (level, horizon, ...), and an account of the draws behind them.

    They are `robust` if they allow for a weak proxy. The `draws` of the paths are not saved.
    """

    lower: Array
    upper: Array
    options: BandOptions
    n_failed: int
    n_ambiguous: int
    sign_share: float
    agreement: dict[str, float]
    robust: bool = False
    draws: Array | None = None

    @property
    def ends(self) -> Array:
        """An array (level, 2, horizon, ...)."""
        return np.stack([self.lower, self.upper], axis=1)

    @property
    def levels(self) -> list[str]:
        return [f"{100 * (1 - alpha):g}" for alpha in self.options.alphas]


def _reaching_the_bounds(band: Array, estimate: Array, draws: Array, alpha: float) -> Array:
    """Extend the `band` of variance shares to zero, or to one, where the data allow that.

    A share is a sum of squares, so every draw puts it above zero. It may be zero if the `estimate`
    of the responses (horizon, response, shock) is no further from zero than `draws` stray from
    their mean. It may be one if that holds for all the other shocks together.
    """
    own, noise = (estimate**2).cumsum(axis=0), ((draws - draws.mean(axis=0)) ** 2).cumsum(axis=1)
    lower, upper = band
    lower = np.where(own <= quantiles(noise, [1 - alpha])[0], 0, lower)
    if estimate.shape[-1] == estimate.shape[-2]:
        own, noise = (part.sum(axis=-1, keepdims=True) - part for part in (own, noise))
        upper = np.where(own <= quantiles(noise, [1 - alpha])[0], 1, upper)
    return np.array([lower, upper])


def _largest_root(fitted: FittedVAR, options: BandOptions) -> float:
    """How far the correction may raise a root. Held below one, no band could reach a unit root."""
    may_pass_one = options.calibrate and not fitted.estimator.needs_stability
    return 1 + 2 / fitted.design.nobs if may_pass_one else 1.0


def _without_bias(
    fitted: FittedVAR, options: BandOptions, scheme: Recursive, run: Callable[..., list[Array]]
) -> Callable[[Array], Array]:
    """A function that rids lag coefficients of the bias that they have in the `scheme`'s draws."""
    task = partial(_sum_of_coefficients, scheme)
    sums = run(task, chunk=scheme.chunk, seed=options.seed + 1, label="bias")
    bias = np.sum(sums, axis=0) / options.reps - fitted.lag_coef[0]
    return partial(dynamics.remove_bias, bias=bias, bound=_largest_root(fitted, options))


def tail_share(alpha: float, fitted: FittedVAR, options: BandOptions) -> float:
    """The share of draws to leave out of a band that is to miss with probability `alpha`.

    G blocks are like G clusters, which need t(G - 1) and a factor G / (G - 1).
    """
    count = fitted.design.nobs / options.block_size if options.block_size else np.inf
    df = min(count - 1, fitted.band_df)
    if not options.calibrate or df == np.inf:
        return alpha
    critical = stats.t.isf(alpha / 2, df) / np.sqrt(1 - 1 / count)
    return max(2 * stats.norm.sf(critical), min(alpha, 2 / (options.reps + 1)))


def _has_paths(draws: DrawnPaths) -> Array:
    """A draw has none if no model in it obeys a theory's signs."""
    return ~np.isnan(draws.paths.reshape(len(draws.paths), -1)[:, 0])


def draw_paths(
    fitted: FittedVAR, outcome: Drawn, options: BandOptions, n_jobs: int, progress: bool | None
) -> tuple[DrawnPaths, int]:
    """The draws that have a solution, and the number made. That passes `reps` if few have paths.

    Their bias is corrected as in Kilian (1998), if that is asked for.
    """
    run = partial(run_chunks, reps=options.reps, n_jobs=n_jobs, progress=progress)
    design, fit, lag_coef = fitted.design, fitted.fit, fitted.lag_coef
    # Blocks take each period's scales along with its residuals, and so need none put back.
    drawn = options.block_size, None if options.block_size else keeping_scales(fit)
    scheme, unbiased = Recursive(design, lag_coef, *drawn), None
    if options.bias_correct:
        own = _without_bias(fitted, options, scheme, run)
        # Blocks have a bias of their own, from being cut apart, which the estimate does not share.
        singly = Recursive(design, lag_coef, None, keeping_scales(fit))
        start = _without_bias(fitted, options, singly, run) if options.block_size else own
        scheme, unbiased = Recursive(design, start(lag_coef), *drawn), own
    studentized = Studentized(fit, options.block_size) if options.calibrate else None
    draw = _Draws(design, scheme, Reference.of(fit), fitted.labels, outcome, unbiased, studentized)
    chunks, made = list[DrawnPaths](), 0
    while made < MOST_ROUNDS * options.reps:
        seed = options.seed + 2 * made  # the bias takes the odd one
        chunks += filter(None, run(draw, chunk=scheme.chunk, seed=seed))
        made += options.reps
        usable = np.concatenate([np.empty(0, bool), *map(_has_paths, chunks)])
        if usable.all() or usable.sum() >= min(options.reps, ENOUGH_ADMISSIBLE):
            break
    require_draws(usable.sum(), made)
    return DrawnPaths(*map(np.concatenate, zip(*chunks, strict=True))), made


def _band(paths: Array, alpha: float, options: BandOptions) -> Array:
    if options.simultaneous:
        return simultaneous_band(paths, alpha, options.calibrate)
    return quantiles(paths, [alpha / 2, 1 - alpha / 2])


def _band_around(bounds: Array, paths: Array, alpha: float, options: BandOptions) -> Array:
    """From a low quantile of the least `paths` (B, 2, ...) to a high one of the greatest."""
    finite = paths.clip(-1e200, 1e200)
    band = np.array([_band(finite[:, side], alpha, options)[side] for side in (0, 1)])
    return holding(np.where(np.abs(band) > 1e100, np.copysign(np.inf, band), band), bounds)


def _robust_bands(
    fitted: FittedVAR, outcome: Responses, options: BandOptions, n_jobs: int, progress: bool | None
) -> Bands:
    size, steps = len(fitted.design.names), outcome.periods + 1
    limits.check_draws(options.reps, 2 * steps * size, "Ask for fewer draws or periods.")
    both = WithAndWithoutProxy(outcome, fitted.mixing)
    draws = draw_paths(fitted, both, options, n_jobs, progress)[0].paths
    alphas = np.divide(options.alphas, steps if options.simultaneous else 1)  # Bonferroni's
    ends = [robust_band(fitted, outcome, draws[..., 1], alpha) for alpha in alphas]
    lower, upper = np.swapaxes(ends, 0, 1)
    failed = options.reps - len(draws)
    return Bands(lower, upper, options, failed, 0, np.nan, {}, True, draws[..., :1])


def bootstrap_bands(
    checks: Checks[FittedVAR],
    outcome: Outcome,
    options: BandOptions,
    n_jobs: int,
    progress: bool | None,
) -> Bands:
    """Percentile bands. Calibrated ones are NaN for the shocks that are not identified."""
    fitted, labels = checks.fitted, checks.fitted.labels
    is_sized = isinstance(outcome, Responses) and outcome.sized
    if is_sized and options.calibrate and fitted.estimator.is_linear:
        return _robust_bands(fitted, cast(Responses, outcome), options, n_jobs, progress)
    estimate = fitted.lag_coef, fitted.mixing, fitted.fit.cov
    shape, withheld = outcome(*estimate).shape[1:], checks.reported.unidentified & options.calibrate
    limits.check_draws(options.reps, int(np.prod(shape)), "Ask for fewer draws or periods.")
    if withheld.all():
        nothing = np.full((len(options.alphas), *shape), np.nan)
        return Bands(nothing, nothing, options, 0, 0, np.nan, {})

    draws, made = draw_paths(fitted.source, fitted.in_draws(outcome), options, n_jobs, progress)
    bounds, usable, ends = fitted.bounds(outcome), _has_paths(draws), []
    for asked in options.alphas:
        alpha = tail_share(asked, fitted, options)
        if bounds is None:
            band = _band(draws.paths, alpha, options)
        else:
            band = _band_around(bounds, draws.paths[usable], alpha, options)
        if draws.squared.size and (squared := outcome.squared(*estimate)) is not None:
            band = _reaching_the_bounds(band, squared[0], draws.squared, alpha)
        ends.append(np.where(withheld, np.nan, band))
    lower, upper = np.swapaxes(ends, 0, 1)
    holds = draws.signs_hold if bounds is None else usable
    share = float(holds.mean()) if labels.has_signs or labels.rules else np.nan
    agreement = dict(zip(labels.named_rules, draws.agree.mean(axis=0).tolist(), strict=False))
    failed, ambiguous = made - len(draws.paths), int(draws.ambiguous.any(axis=1).sum())
    account = replace(options, reps=made), failed, ambiguous, share, agreement
    return Bands(lower, upper, *account, draws=draws.paths if bounds is None else None)


# What titles and notes say about bootstrap bands.


def band_title(bands: Bands) -> str:
    kind = "simultaneous" if bands.options.simultaneous else "pointwise"
    kind += "" if bands.options.calibrate else " percentile"
    robust = ", robust to a weak proxy" if bands.robust else ""
    return f"{'% and '.join(bands.levels[::-1])}% {kind} bands{robust}"


def draw_notes(bands: Bands | None, has_signs: bool) -> list[str]:
    """How many draws failed or were ambiguous, and how many agree with the labels."""
    if not bands or np.isnan(bands.lower).all():
        return []
    shares = [f", {share:.1%} agree on {name!r}" for name, share in bands.agreement.items()]
    if has_signs:
        shares.insert(0, f", {bands.sign_share:.1%} satisfy the signs")
    counts = f"{bands.n_failed} failed, {bands.n_ambiguous} matched ambiguously"
    return [f"{bands.options.reps} draws: {counts}{''.join(shares)}"]
