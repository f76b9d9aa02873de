"""Tests of a VAR's reduced form: whiteness, ARCH and a unit root."""

from dataclasses import replace

import numpy as np
from scipy.linalg import eigh
from statsmodels.tsa.adfvalues import mackinnonp

from hocsem.checks.tests import noted
from hocsem.checks.verdict import p_text
from hocsem.core.arrays import Array, cholesky, inverse, transpose
from hocsem.estimation import InMemoryStage
from hocsem.estimation.regressed import Regressed
from hocsem.inference.bootstrap import gamma_tail, upper_tail
from hocsem.inference.hypothesis import HypothesisTest, chi_squared, not_applicable
from hocsem.inference.runner import run_chunks
from hocsem.inputs import limits
from hocsem.inputs import options as check
from hocsem.inputs.design import TRENDS
from hocsem.inputs.options import integer
from hocsem.var.dynamics import lag_polynomial
from hocsem.var.fitted import FittedVAR
from hocsem.var.resampling import Recursive
from hocsem.var.unusual_periods import LAGS, clustering_pvalue, largest_ratios

# The portmanteau test, and a p-value for it that holds with many lags and changing volatility.

PORTMANTEAU = "Portmanteau test"
WHITENESS_DRAWS = 99  # enough for the statistic's mean and variance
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

    chunks = run_chunks(
        task, WHITENESS_DRAWS, scheme.chunk, 0, 1, fitted.options.unasked_bar, "whiteness"
    )
    return gamma_tail(np.concatenate(chunks), statistic)


def whiteness_test(
    fitted: FittedVAR, nlags: int | None = None, method: str = "auto"
) -> HypothesisTest:
    """The asymptotic test is statsmodels', and so keeps every date."""
    if method == "asymptotic":
        return _portmanteau_test(fitted, nlags, method)
    return noted(_portmanteau_test(fitted.tested, nlags, method), fitted)


def _portmanteau_test(fitted: FittedVAR, nlags: int | None, method: str) -> HypothesisTest:
    stage, lags, used = fitted.fit.sample, fitted.design.lags, fitted.design.has_equation
    most = stage.nobs - 1
    nlags = min(lags + 12, most) if nlags is None else integer("nlags", nlags, 1, most)
    null = f"the residuals have no autocorrelation up to lag {nlags}"
    limits.at_most("nlags", nlags, limits.MAX_DEPENDENT_LAGS)
    if nlags <= lags:
        return not_applicable(PORTMANTEAU, null, f"nlags must exceed the VAR's {lags} lags.")

    df = stage.size**2 * (nlags - lags)
    plain = chi_squared(PORTMANTEAU, null, portmanteau(stage, nlags, used).item(), df)
    if method == "asymptotic" or (method == "auto" and plain.pvalue > DOUBTFUL):
        return plain
    if method == "auto" and stage.nobs > max(LONG_SERIES, 30 * stage.size * lags):
        note = "The portmanteau test allows for changing volatility."
        return chi_squared(PORTMANTEAU, null, _studentised(stage, nlags, used), df, note)
    return replace(plain, pvalue=_wild_pvalue(fitted, nlags, plain.statistic), method="bootstrap")


# The test that a VAR's volatility does not cluster.

ARCH_DRAWS = 499
ARCH_DOUBTFUL = 1e-8, 0.2  # the quick p-values between which draws decide
MOST_CELLS = 30_000  # periods times variables, past which the draws take too long


def arch_test(fitted: FittedVAR, nlags: int | None) -> HypothesisTest:
    """Estimating the lags makes the quick test reject too often, so the draws refit them."""
    design, stage = fitted.design, fitted.fit.sample
    most = max(stage.nobs // 4, 1)
    count = min(LAGS, most) if nlags is None else check.size("nlags", nlags, 1, most)
    has_shock, pvalue = ~stage.fitted_exactly, clustering_pvalue(design, count)
    ratio = float(largest_ratios(stage, count, has_shock)[0])
    name, null = "ARCH test", "the volatility does not cluster over time"
    can_draw = fitted.is_stable and stage.resid.size <= MOST_CELLS
    if not (can_draw and ARCH_DOUBTFUL[0] < pvalue < ARCH_DOUBTFUL[1]):
        return HypothesisTest(name, null, ratio, count, pvalue, "Bonferroni")

    scheme = Recursive(design, fitted.lag_coef, None)

    def task(rng: np.random.Generator, draws: range) -> Array:
        shuffled = np.zeros((len(draws), *scheme.shocks.shape))
        shuffled[:, has_shock] = [rng.permutation(scheme.shocks[has_shock]) for _ in draws]
        return largest_ratios(scheme.regress(shuffled), count, has_shock)

    chunks = run_chunks(task, ARCH_DRAWS, scheme.chunk, 0, 1, fitted.options.unasked_bar, "ARCH")
    pvalue = float(upper_tail(np.concatenate(chunks), ratio))
    return HypothesisTest(name, null, ratio, count, pvalue, "bootstrap")


# Could the VAR have a unit root? Its summed responses would then not exist.

NEAR_UNIT_ROOT = 0.98
UNIT_ROOT_LEVEL = 0.05
DIFFERENCE = "Enter variables that have a unit root in differences."


def unit_root_statistic(fitted: FittedVAR) -> float:
    """The Wald statistic for ``I - A_1 - ... - A_p`` being singular.

    This is Johansen's last eigenvalue. Under one unit root it is the square of a Dickey-Fuller t
    ratio, and under several it is smaller.
    """
    stage, rows, size = fitted.fit.stage, fitted.design.lag_rows, len(fitted.design.names)
    summing = np.tile(np.eye(size), fitted.design.lags)
    spread = summing @ stage.controls.precision[0][rows, rows] @ summing.T
    polynomial = lag_polynomial(fitted.lag_coef[0])
    signal = polynomial @ np.linalg.solve(spread, polynomial.T)
    return float(max(eigh(signal, stage.cov[0], eigvals_only=True)[0], 0) * stage.df_resid)


def unit_root_doubt(fitted: FittedVAR) -> str:
    """Why summed responses cannot be trusted, if they cannot.

    The estimate of a unit root lies well below one in a short sample, so it is tested too.
    """
    if not fitted.design.lags:
        return ""
    found = f"The VAR's largest root is {fitted.largest_root:.4f}"
    if fitted.largest_root > NEAR_UNIT_ROOT:
        return f"{found}, near or above one."
    trend = list(TRENDS)[fitted.design.n_deterministic]
    pvalue = float(mackinnonp(-np.sqrt(unit_root_statistic(fitted)), trend))
    if pvalue <= UNIT_ROOT_LEVEL:
        return ""
    return f"{found}, and the data cannot rule out a unit root ({p_text(pvalue)})."
