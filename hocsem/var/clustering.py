"""Does the volatility cluster? If so, a fit that takes it as constant wastes it, and says so."""

import numpy as np
from scipy import stats

from hocsem.core.arrays import Array, cholesky, inverse
from hocsem.core.memory import remembered
from hocsem.diagnostics.outcome import p_text
from hocsem.estimation import InMemoryStage
from hocsem.estimation.estimators.scales import relative_sizes
from hocsem.estimation.regressed import Regressed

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
