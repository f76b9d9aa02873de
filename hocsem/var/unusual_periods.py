"""Periods unlike the others: wild dates, still spells and clusters of volatility."""

import math
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from scipy import ndimage, stats
from scipy.linalg import eigh

from hocsem.checks.influence import distances, largest
from hocsem.checks.verdict import p_text
from hocsem.core.arrays import Array, cholesky, inverse
from hocsem.core.memory import remembered
from hocsem.core.statistics import Statistic
from hocsem.estimation import Dependence, Fit, InMemoryStage
from hocsem.estimation.estimators.cholesky import Cholesky
from hocsem.estimation.estimators.laws import relative_sizes, rows_by_regime
from hocsem.estimation.first_stage.residuals import bulk
from hocsem.estimation.regressed import Regressed
from hocsem.inputs import limits
from hocsem.var.dynamics import responses

# Dates with huge residuals, such as April 2020. They can blind a test, or bend the
# responses.

FAR_OUT = 5.0  # standard deviations, past the usual length of a period's residuals
DOMINANT = 1 / 3  # of the variance in some direction
HORIZONS = [1, 2, 4, 8, 12]


def outlying(design: Regressed) -> Array:
    """The few periods after the first lags, skipped or not, whose residuals lie furthest out."""
    stage = design.stage.all_rows()
    rest = bulk(stage).within(0)
    lengths = distances(rest.whitener[0], design.all_resid - stage.offset.T - rest.centre[0])
    furthest = largest(lengths, math.isqrt(design.nobs))
    return np.sort(furthest[lengths[furthest] > math.sqrt(stage.size) + FAR_OUT])


def _rows_in_use(design: Regressed, periods: Array) -> Array:
    """The rows of those `periods` that have an equation. There are none if too few would remain."""
    rows = np.flatnonzero(np.isin(np.flatnonzero(design.has_equation), periods))
    has_room = design.stage.df_resid - len(rows) >= limits.spare_rows(len(design.names))
    return rows if has_room else rows[:0]


def dominant_rows(design: Regressed) -> Array:
    """The outlying rows, if together they hold so much variance as to drown the others."""
    stage, rows = design.stage.all_rows(), _rows_in_use(design, outlying(design))
    own = stage.resid[0][:, rows]
    share = eigh(own @ own.T / stage.nobs, stage.cov[0], eigvals_only=True)[-1]
    return rows if share > DOMINANT else rows[:0]


def rows_reached(design: Regressed) -> Array:
    """The outlying rows, and those in which an outlying period is a lag."""
    return _rows_in_use(design, np.add.outer(outlying(design), np.arange(design.lags + 1)))


@dataclass(frozen=True)
class _Propagation(Statistic):
    """The responses (horizon, variable, shock) to a fixed `impact`, which only the lags move."""

    lags: slice
    impact: Array
    uses_coef: ClassVar[bool] = True

    def __call__(self, mixing: Array, cov: Array, coef: Array) -> Array:
        paths = responses(coef[..., self.lags], self.impact, HORIZONS[-1])[..., HORIZONS, :, :]
        flat = paths.reshape(*paths.shape[:-3], -1)
        return np.asarray(flat + np.zeros(cov.shape[:-1])[..., :1])  # with the others' batch axes


def response_moves(fit: Fit, lags: slice, rest: InMemoryStage) -> Array:
    """How far each shock's responses move on the `rest` of the rows, in their standard errors."""
    size, rank = fit.mixing.shape[1:]
    scheme = Cholesky((3,), size, True, tuple(range(size)))
    other, statistic = Fit(rest, scheme, scheme.solve(rest)[0]), _Propagation(lags, fit.mixing[0])
    gaps = other.value(statistic) - fit.value(statistic)
    ratios = np.abs(gaps) / other.influence(statistic).errors(Dependence())
    return np.asarray(np.nan_to_num(ratios).reshape(-1, rank).max(axis=0))


# Spells in which a variable does not move, as a rate at its floor or a pegged currency.
#
# No shock reaches the variable then, so the model does not hold. Yet to a fit with changing
# volatility such a spell looks like a period of tiny errors, which deserves a huge weight.

# Each is (periods, share): a variable stands still if its mean movement over that many periods is
# under that share of its usual one. A short run is more often calm by chance, so it must be
# stiller.
SHORT, LONG = (12, 0.12), (36, 0.25)


def _movements(design: Regressed) -> Array:
    """How far each variable moves in each row (d, n), in units of its usual movement.

    A series of changes or of surprises stands still by being zero, so a value that is nearer to
    zero than to the last one counts as the move. The usual movement is a mean without outliers.
    """
    series = design.series
    changes = np.diff(series, prepend=series[:, 1:2])  # the first period borrows the second's
    moves = np.minimum(np.abs(changes), np.abs(series))[:, design.used]
    caps = [np.quantile(own[own > 0], 0.98) if own.any() else 0 for own in moves]
    usual = np.minimum(moves, np.array(caps)[:, None]).mean(axis=1, keepdims=True)
    return np.asarray(moves / np.maximum(usual, 1e-300))


def _are_still(means: Array, share: float) -> Array:
    """Judge mean movements (d, m). If the other variables are calm too, it must be calmer still."""
    others = [np.delete(means, j, axis=0).max(axis=0) for j in range(len(means))]
    return np.asarray(means <= share * np.minimum(others, 1) + 1e-9)


def _in_runs(moves: Array, length: int, share: float) -> Array:
    """The periods (d, n) that lie in a run of at least `length` still ones."""
    still = np.zeros(moves.shape, dtype=bool)
    if moves.shape[1] <= length:
        return still
    windows = np.lib.stride_tricks.sliding_window_view(moves, length, axis=1)
    for j, starts in enumerate(_are_still(windows.mean(axis=-1), share)):
        for (run,) in ndimage.find_objects(ndimage.label(starts)[0]):
            own = moves[j, run.start : run.stop + length - 1]
            # A window's mean lets some ordinary periods in at each end. So the spell runs from the
            # first four small moves in a row to the last four.
            is_small = own <= 4 * np.median(own)
            inside = run.start + np.flatnonzero(ndimage.binary_opening(is_small, np.ones(4)))
            if inside.size:
                still[j, inside[0] : inside[-1] + 1] = True
    return still


def still_periods(design: Regressed, regimes: Array | None) -> Array:
    """Where each variable stands still (d, n): in a run of periods, or in a whole regime."""
    moves = _movements(design)
    still = _in_runs(moves, *SHORT) | _in_runs(moves, *LONG)
    for rows in [] if regimes is None else rows_by_regime(regimes):
        share = (SHORT if len(rows) < LONG[0] else LONG)[1]
        still[:, rows] |= _are_still(moves[:, rows].mean(axis=1, keepdims=True), share)
    return np.asarray(still & (moves < 1))  # without any large move inside a spell


# Does the volatility cluster? If so, a fit that takes it as constant wastes it, and says so.

# Allowing for clustering that is not there costs little. Advice that cites it must be surer.
LEVEL_TO_ALLOW, LEVEL_TO_ADVISE = 0.01, 0.001
TRY_VOLATILITY = (
    "Try fit(method='likelihood', volatility='garch'), which uses that to identify shocks."
)
DECAY, LAGS = 0.85, 12  # of the weights of the autocorrelations


def clustering_ratios(sizes: Array, nlags: int = LAGS) -> Array:
    """For each series of `sizes` (m, n), the z ratio of a weighted sum of its autocorrelations."""
    nobs, centred = sizes.shape[1], sizes - sizes.mean(axis=1, keepdims=True)
    weights = DECAY ** np.arange(min(nlags, max(nobs // 4, 1)))
    sums = [(centred[:, k:] * centred[:, :-k]).sum(axis=1) for k in range(1, len(weights) + 1)]
    correlations = np.array(sums) / np.maximum((centred**2).sum(axis=1), 1e-300)
    return np.asarray(weights @ correlations * np.sqrt(nobs / (weights @ weights)))


def largest_ratios(stage: InMemoryStage, nlags: int, has_shock: Array) -> Array:
    """In each sample, the largest z ratio among each variable's residual and all of them together.

    Many lags shrink the residuals that follow a large shock, so that is undone first. Only the rows
    that `has_shock` count: the zero residuals of event dummies would look like a calm spell.
    """
    leverage, count = stage.controls.leverage(slice(None))[:, None], has_shock.sum()
    resid = (stage.resid / np.sqrt(np.maximum(1 - leverage, 0.05)))[..., has_shock]
    own, white = (
        relative_sizes(values.reshape(-1, count)).reshape(resid.shape)
        for values in (resid, inverse(cholesky(stage.cov)) @ resid)
    )
    sizes = np.minimum(np.hstack([own, white.mean(axis=1, keepdims=True)]), 3)
    ratios = clustering_ratios(sizes.reshape(-1, count), nlags)
    return np.asarray(ratios.reshape(len(sizes), -1).max(axis=1))


@remembered
def clustering_pvalue(design: Regressed, nlags: int = LAGS) -> float:
    """By the normal law and Bonferroni's rule. It is a little too small, and quick."""
    stage = design.stage.all_rows()
    ratio = largest_ratios(stage, nlags, ~stage.fitted_exactly)[0]
    return float(min((len(design.names) + 1) * stats.norm.sf(ratio), 1))


def has_clustered_volatility(design: Regressed) -> bool:
    """Whether bands and forecasts should allow for it."""
    return clustering_pvalue(design) < LEVEL_TO_ALLOW


def volatility_clusters(design: Regressed) -> str:
    """The finding, to begin a message with; empty if there is none."""
    pvalue = clustering_pvalue(design)
    return (
        f"The volatility clusters over time ({p_text(pvalue)})" if pvalue < LEVEL_TO_ADVISE else ""
    )
