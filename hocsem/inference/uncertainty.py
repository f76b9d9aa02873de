"""Standard errors, p-values and intervals for any statistic, by any `cov_type`."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, TypeVar

import numpy as np
from scipy import stats

from hocsem.core.arrays import Array
from hocsem.core.statistics import IMPOSED, Statistic
from hocsem.errors import IdentificationError, WeakIdentificationWarning, warn
from hocsem.estimation import Fit
from hocsem.estimation.first_stage.leave_one_out import Batch, leave_one_out
from hocsem.estimation.variance.influence_functions import Factored
from hocsem.inference import bootstrap
from hocsem.inference.covariance import CovOptions
from hocsem.inference.runner import run_each
from hocsem.inference.schemes import IndependentErrors, Rows, Scheme
from hocsem.inputs import limits
from hocsem.inputs.options import level
from hocsem.storage.codec import record

U = TypeVar("U", bound="Uncertainty")
# Analytic intervals run short when a standard error rests on fewer rows than this.
ENOUGH_ROWS = 25


def law(df_denom: int | None, restrictions: int = 1) -> str:
    """The name of what an analytic p-value comes from."""
    return "asymptotic" if df_denom is None else "t" if restrictions == 1 else "Hotelling"


def wald_pvalue(statistic: float, df: int, df_denom: int | None) -> float:
    if df_denom is None:
        return float(stats.chi2.sf(statistic, df))
    # Hotelling's law, for a covariance estimated from df_denom + 1 clusters.
    spare = df_denom - df + 1
    return float(stats.f.sf(statistic * spare / (df * df_denom), df, spare))


@record("uncertainty")
@dataclass(frozen=True)
class Uncertainty:
    """Estimates `value` (p,) whose covariance is `factors`.

    A bootstrap adds `ratios` (draws, p), each draw's error in its own standard errors, and
    `scale`, the same standard error for the estimate. The jackknife adds `bias`.

    A `cautious` interval takes, on each side, the further of the equal-tailed and the symmetric
    end. That is for samples whose dependence the draws can only approximate: a VAR's, and those of
    a few clusters.

    Without `has_intervals` there are standard errors, but no intervals, ratios or p-values.
    """

    value: Array
    factors: Factored
    df: int | None = None
    failed: int = 0
    bias: Array | None = None
    ratios: Array | None = None
    scale: Array | None = None
    cautious: bool = False
    has_intervals: bool = True

    @classmethod
    def _restore(cls, cov: Array, **fields: Any) -> "Uncertainty":
        return cls(factors=Factored(cov), **fields)

    @cached_property
    def cov(self) -> Array:
        return self.factors.whole()

    @property
    def bse(self) -> Array:
        return np.sqrt(np.maximum(self.factors.variances(), 0))

    @property
    def method(self) -> str:
        """Where its p-values come from."""
        return law(self.df) if self.ratios is None else "bootstrap"

    def tvalues(self, null: Array | float = 0.0, scale: Array | None = None) -> Array:
        scale = self.bse if scale is None else scale
        return (self.value - null) / np.where((scale > 0) & self.has_intervals, scale, np.nan)

    def pvalues(self, null: Array | float = 0.0) -> Array:
        ratio = self.tvalues(null, self.scale)
        if self.ratios is not None:
            pvalues = bootstrap.equal_tails(self.ratios, ratio)
            symmetric = bootstrap.upper_tail(np.abs(self.ratios), np.abs(ratio))
            return np.maximum(pvalues, symmetric) if self.cautious else pvalues
        return 2 * (stats.t.sf(np.abs(ratio), self.df) if self.df else stats.norm.sf(np.abs(ratio)))

    def conf_int(self, alpha: float, bias_correct: bool = False) -> Array:
        alpha = level(alpha)
        if bias_correct and self.bias is None:
            raise ValueError("bias_correct=True needs cov_type='jackknife'.")
        if not self.has_intervals:
            return np.full((len(self.value), 2), np.nan)
        centre = self.value - self.bias if bias_correct and self.bias is not None else self.value
        if self.ratios is None or self.scale is None:
            critical = stats.t.isf(alpha / 2, self.df) if self.df else stats.norm.isf(alpha / 2)
            return centre[:, None] + self.bse[:, None] * [-critical, critical]
        ends = bootstrap.quantiles(self.ratios, [1 - alpha / 2, alpha / 2])
        if self.cautious:
            reach = bootstrap.quantiles(np.abs(self.ratios), [1 - alpha])[0]
            ends = np.array([np.maximum(ends[0], reach), np.minimum(ends[1], -reach)])
        return (centre - np.where(self.scale == 0, 0, ends * self.scale)).T

    def columns(self, alpha: float) -> dict[str, Array]:
        """Everything that a table shows."""
        lower, upper = self.conf_int(alpha).T
        return {
            "estimate": self.value,
            "std_error": self.bse,
            "statistic": self.tvalues(),
            "pvalue": self.pvalues(),
            "conf_low": lower,
            "conf_high": upper,
        }

    def combine(self, matrix: Array) -> "Uncertainty":
        """Linear combinations. Bootstrap ratios do not combine; draw those again."""
        used = np.flatnonzero(matrix.any(axis=0))
        cov = matrix[:, used] @ self.cov[np.ix_(used, used)] @ matrix[:, used].T
        value, has_intervals = matrix @ self.value, self.has_intervals
        return Uncertainty(value, Factored(cov), self.df, self.failed, has_intervals=has_intervals)

    def scaled(self: U, places: Array, factors: Array) -> U:
        """Some entries, each times a factor. Unlike other combinations, they keep their ratios."""
        cov = self.cov[np.ix_(places, places)] * np.outer(factors, factors)
        found = replace(self, value=self.value[places] * factors, factors=Factored(cov), bias=None)
        if self.ratios is None or self.scale is None:
            return found
        ratios, scale = self.ratios[:, places] * np.sign(factors), self.scale[places] * abs(factors)
        return replace(found, ratios=ratios, scale=scale)

    def without(self, unknown: Array) -> "Uncertainty":
        """With no standard error, and so no interval or p-value, for the `unknown` entries."""
        if not unknown.any():
            return self
        known = np.where(unknown, np.nan, 1)
        scale = None if self.scale is None else self.scale * known
        return replace(self, factors=Factored(self.cov * np.outer(known, known)), scale=scale)


def _population(fit: Fit, statistic: Statistic, options: CovOptions) -> tuple[Scheme, Array]:
    """How the samples are drawn, and the statistic's true value in them."""
    scheme: Scheme
    if options.scheme == "errors":
        scheme = IndependentErrors(fit, options.dependence, independent=False)
    else:
        scheme = Rows(fit, options.dependence.codes, options.block_size)
    # A statistic takes the covariance of residuals, which is smaller than that of the errors drawn.
    cov = scheme.cov * fit.stage.df_resid / fit.stage.nobs
    return scheme, statistic(fit.mixing, cov, scheme.stage.coef)[0]


def redraw(
    fit: Fit,
    statistic: Statistic,
    options: CovOptions,
    measure: Callable[..., Array],
    also: bootstrap.Measure | None = None,
) -> Array:
    """`measure` of the statistic, about its true value, on each draw that has a solution."""
    scheme, truth = _population(fit, statistic, options)
    draws = bootstrap.bootstrap(fit, scheme, partial(measure, statistic, truth), options, also)
    require_draws(len(draws), options.reps)
    return draws


def require_draws(solved: int, total: int) -> None:
    if solved < 2:
        failed = total - solved
        raise IdentificationError(f"{failed} of {total} bootstrap draws have no real solution.")


def _spread(errors: Array) -> Array:
    """The covariance of the draws, each pair of entries from the draws that have both."""
    present = np.isfinite(errors).astype(float)
    filled = np.nan_to_num(errors)
    centred = (filled - filled.sum(axis=0) / np.maximum(present.sum(axis=0), 1)) * present
    pairs = present.T @ present
    return centred.T @ centred / np.where(pairs > 1, pairs - 1, np.nan)


def effective_rows(variances: Array, counts: Array) -> float:
    """How many rows, clusters or windows the standard errors rest on, at the lower quartile."""
    estimated = variances > IMPOSED**2
    return float(np.quantile(counts[estimated], 0.25)) if estimated.any() else 0.0


def assess(
    fit: Fit, statistic: Statistic, options: CovOptions, also: bootstrap.Measure | None = None
) -> Uncertainty:
    """A statistic with its uncertainty. Any bootstrap measures `also` too, for a later test."""
    found = _assess(fit, statistic, options, also)
    if not statistic.uses_coef:
        return found
    unmeasured = fit.stage.unmeasured | (
        False if options.unmeasured is None else options.unmeasured
    )
    if not unmeasured.any():
        return found
    coef = np.where(unmeasured, np.nan, fit.stage.coef)
    return found.without(np.isnan(statistic(fit.mixing, fit.cov, coef)[0]))


def _assess(
    fit: Fit, statistic: Statistic, options: CovOptions, also: bootstrap.Measure | None
) -> Uncertainty:
    value, dependence = fit.value(statistic)[0], options.dependence
    if options.cov_type == "jackknife":
        whole, bias, failed = jackknife(fit, statistic, options)
        if failed:
            warn(
                f"{failed} of the jackknife's fits have no real solution, so single rows decide "
                "the estimate. Those fits are left out, and the standard errors are too small.",
                WeakIdentificationWarning,
            )
        return Uncertainty(value, Factored(whole), failed=failed, bias=bias)
    left, right = fit.influence(statistic).factored(dependence)
    cov = Factored(left[0], None if right is None else right[0])
    if options.cov_type != "bootstrap" or options.no_intervals:
        return Uncertainty(value, cov, dependence.df, has_intervals=not options.no_intervals)
    limits.check_draws(options.reps, 2 * len(value), "Ask for fewer draws.")
    scale = Uncertainty(value, cov).bse
    errors, ratios = redraw(fit, statistic, options, bootstrap.errors_and_ratios, also).swapaxes(
        0, 1
    )
    # Independently drawn errors do not have the data's law, so only their ratios carry over.
    cov = cov if options.scheme == "errors" else Factored(_spread(errors))
    failed, cautious = options.reps - len(errors), options.cautious
    return Uncertainty(value, cov, failed=failed, ratios=ratios, scale=scale, cautious=cautious)


def bootstrap_wald(
    fit: Fit, statistic: Statistic, observed: float, options: CovOptions
) -> bootstrap.MonteCarlo:
    """Hold an `observed` Wald statistic against those of the draws, for their own true value."""
    scheme, truth = _population(fit, statistic, options)
    measure = partial(bootstrap.wald_statistics, statistic, truth)
    return bootstrap.bootstrap_test(fit, scheme, measure, observed, options)


# The delete-1 jackknife.

PARTS = 16  # into which the rows are shared out, however many workers there are


def _sums(fit: Fit, statistic: Statistic, value: Array, batches: list[Batch]) -> Array:
    """The summed products of (1, shift) over some fits. Those with no solution are left out."""
    estimate, sums = fit.mixing[0], np.zeros((1 + len(value),) * 2)
    for batch in batches:
        samples = batch()
        mixing, found = fit.estimator.solve(samples, estimate, nearby=True)
        if found.any():
            mixing, _ = fit.estimator.align(mixing[found], estimate, fit.cov[0])
            shifts = statistic(mixing, samples.cov[found], samples.coef[found]) - value
            shifts = np.column_stack([np.ones(len(shifts)), shifts])
            sums += shifts.T @ shifts
    return sums


def jackknife(fit: Fit, statistic: Statistic, options: CovOptions) -> tuple[Array, Array, int]:
    """The covariance (p, p) and bias (p,), and the number of fits that had no solution.

    They are n - 1 times the replicates' covariance, and n - 1 times their mean less the estimate.
    """
    stage, nobs = fit.sample, fit.stage.nobs
    width = max(stage.size ** max(fit.estimator.orders), fit.mixing.size**2, stage.n_scores)
    batches = leave_one_out(stage, options.refit, width)
    value = fit.value(statistic)[0]
    count = min(PARTS, len(batches), 1 + 2**24 // value.size**2)  # each part keeps its own sums
    tasks = [partial(_sums, fit, statistic, value, batches[i::count]) for i in range(count)]
    sums = sum(run_each(tasks, options.n_jobs, options.progress, "jackknife"), np.zeros(()))
    used, total, squares = int(sums[0, 0]), sums[0, 1:], sums[1:, 1:]
    mean = total / used if used else total * np.nan
    cov = (nobs - 1) * (squares / max(used, 1) - np.outer(mean, mean))
    return cov, (nobs - 1) * mean, nobs - used
