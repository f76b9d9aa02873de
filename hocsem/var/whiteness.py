"""The portmanteau test, and a p-value for it that holds with many lags and changing volatility."""

from dataclasses import replace

import numpy as np
from scipy import stats

from hocsem.core.arrays import Array, cholesky, inverse, transpose
from hocsem.diagnostics.hypothesis import HypothesisTest, not_applicable
from hocsem.diagnostics.tests import noted
from hocsem.estimation import InMemoryStage
from hocsem.estimation.regressed import Regressed
from hocsem.inference.bootstrap import gamma_tail
from hocsem.inference.runner import run_chunks
from hocsem.inputs import limits
from hocsem.inputs.options import integer
from hocsem.var.fitted import FittedVAR
from hocsem.var.resampling import Recursive

NAME = "Portmanteau test"
DRAWS = 99  # enough for the statistic's mean and variance
SHORT = 2  # lags, in the VAR that the draws come from
DOUBTFUL = 0.1  # the chi-squared law errs toward rejecting, so a larger p-value stands
LONG_SERIES = 3000  # periods, past which the lags use up too little of the sample to matter


def _whitened(stage: InMemoryStage, used: Array) -> Array:
    """The whitened residuals (B, d, T), with zeros in the periods that are not `used`."""
    white = np.zeros((*stage.resid.shape[:2], len(used)))
    white[..., used] = inverse(cholesky(stage.cov)) @ stage.resid
    return white


def portmanteau(stage: InMemoryStage, nlags: int, used: Array) -> Array:
    """The small-sample portmanteau statistic of each sample, (B,)."""
    white = _whitened(stage, used)
    terms = [
        ((white[..., lag:] @ transpose(white[..., :-lag])) ** 2).sum(axis=(1, 2))
        / max((used[lag:] & used[:-lag]).sum(), 1)
        for lag in range(1, nlags + 1)
    ]
    return np.asarray(np.sum(terms, axis=0))


def _studentised(stage: InMemoryStage, nlags: int, used: Array) -> float:
    """The sum of the autocovariances' squared t ratios, each with its own variance about zero.

    The plain statistic takes every variance to be one, which clustered volatility makes false.
    """
    white, total = _whitened(stage, used)[0], 0.0
    size, length = white.shape
    for lag in range(1, nlags + 1):
        products = np.zeros((1, size, size, length))
        products[..., lag:] = white[:, None, lag:] * white[:, :-lag]
        rows = products[..., used].reshape(-1, stage.nobs)
        total += (rows.sum(axis=-1) ** 2 / (rows**2).sum(axis=-1)).sum()
    return float(total)


def _short_var(design: Regressed) -> tuple[Array, Array]:
    """The lag coefficients, padded with zeros, and the residuals (n, d) of a VAR with few lags.

    The statistic's law hardly depends on the true dynamics. But many estimated lags are mostly
    noise, which would raise it in the draws, and their residuals blur the volatility.
    """
    lags, size = design.lag_rows, len(design.names)
    kept = min(design.lags, SHORT) * size
    stage = design.regress(design.endog, np.delete(design.exog, np.r_[lags][kept:], axis=0))
    lag_coef = np.zeros((1, size, design.lags * size))
    lag_coef[..., :kept] = stage.coef[..., lags.start : lags.start + kept]
    return lag_coef, stage.resid[0].T


def _wild_pvalue(fitted: FittedVAR, nlags: int, statistic: float) -> float:
    """Give each period's residuals a random sign, rebuild the series, and refit the VAR.

    That keeps their volatility. It erases their skewness, which this statistic does not use. The
    p-value is that of the gamma law with the draws' mean and variance.
    """
    lag_coef, resid = _short_var(fitted.design)
    scheme, used = Recursive(fitted.design, lag_coef, None), fitted.design.has_equation

    def task(rng: np.random.Generator, draws: range) -> Array:
        signs = rng.choice([-1.0, 1.0], (len(draws), len(resid), 1))
        return portmanteau(scheme.regress(signs * resid), nlags, used)

    chunks = run_chunks(task, DRAWS, scheme.chunk, 0, 1, fitted.options.unasked_bar, "whiteness")
    return gamma_tail(np.concatenate(chunks), statistic)


def whiteness_test(
    fitted: FittedVAR, nlags: int | None = None, method: str = "auto"
) -> HypothesisTest:
    """The asymptotic test is statsmodels', and so keeps every date."""
    if method == "asymptotic":
        return _test(fitted, nlags, method)
    return noted(_test(fitted.tested, nlags, method), fitted)


def _test(fitted: FittedVAR, nlags: int | None, method: str) -> HypothesisTest:
    stage, lags, used = fitted.fit.sample, fitted.design.lags, fitted.design.has_equation
    most = stage.nobs - 1
    nlags = min(lags + 12, most) if nlags is None else integer("nlags", nlags, 1, most)
    null = f"the residuals have no autocorrelation up to lag {nlags}"
    limits.at_most("nlags", nlags, limits.MAX_DEPENDENT_LAGS)
    if nlags <= lags:
        return not_applicable(NAME, null, f"nlags must exceed the VAR's {lags} lags.")

    def by_chi_squared(statistic: float, note: str = "") -> HypothesisTest:
        df = stage.size**2 * (nlags - lags)
        pvalue = float(stats.chi2.sf(statistic, df))
        return HypothesisTest(NAME, null, statistic, df, pvalue, note=note)

    plain = by_chi_squared(portmanteau(stage, nlags, used).item())
    if method == "asymptotic" or (method == "auto" and plain.pvalue > DOUBTFUL):
        return plain
    if method == "auto" and stage.nobs > max(LONG_SERIES, 30 * stage.size * lags):
        note = "The portmanteau test allows for changing volatility."
        return by_chi_squared(_studentised(stage, nlags, used), note)
    return replace(plain, pvalue=_wild_pvalue(fitted, nlags, plain.statistic), method="bootstrap")
