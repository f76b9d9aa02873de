"""The test that only the shocks' sizes change over time, and not their impacts.

With the right impacts, one shock's score times another shock has mean zero in every period. The fit
makes that so on average. The test asks whether those products drift: with three slow cosines over
the sample, or from one regime to another.
"""

import itertools
import math

import numpy as np
from scipy import stats

from hocsem.checks.calibration import LARGE_SAMPLE
from hocsem.checks.tests import noted
from hocsem.checks.verdict import (
    ON_CHECKS,
    USUAL_LEVEL,
    WHICH,
    Outcome,
    about_each,
    can_reject,
    cannot_tell,
    p_text,
)
from hocsem.core.arrays import Array, inverse, quadratic_form
from hocsem.core.memory import remembered
from hocsem.estimation import Dependence, Fit
from hocsem.estimation.estimators.laws import HEAVIEST, choose_laws
from hocsem.estimation.estimators.likelihood import heaviest_for_heaps
from hocsem.estimation.variance.clusters import given
from hocsem.inference.bootstrap import SETTLED, gamma_tail
from hocsem.inference.covariance import WIDE
from hocsem.inference.hypothesis import HypothesisTest
from hocsem.var.fitted import FittedVAR

COSINES = 3
MOST_REGIMES, SHORT_REGIME = 12, 40  # the second is a mean number of periods
SHUFFLES = 99
# Two regimes of normal shocks leave nothing to test, and the products' variance is then singular.
# This share of their variance before the fit is added, which makes the test a little cautious.
RIDGE = 0.02


def _compared_regimes(fitted: FittedVAR) -> Array | None:
    """Each row's regime, or -1 where a variable stands still; None if regimes are not compared.

    Many short regimes would leave the test no power, so it then looks for a drift instead.
    """
    if (regimes := fitted.estimator.regimes_in(fitted.fit.stage)) is None:
        return None
    regimes = np.where(fitted.still.any(axis=0), -1, regimes)
    lengths = np.unique(regimes[regimes >= 0], return_counts=True)[1]
    are_long = len(lengths) <= MOST_REGIMES and lengths.sum() >= SHORT_REGIME * len(lengths)
    return regimes if len(lengths) > 1 and (len(lengths) <= 1 + COSINES or are_long) else None


def _patterns(fitted: FittedVAR) -> Array:
    """The ways (m, n) in which the impacts might change while all the variables move."""
    regimes, moving = _compared_regimes(fitted), np.asarray(~fitted.still.any(axis=0))
    count = moving.sum()
    if regimes is None:
        own = np.cos(np.pi * np.outer(np.arange(1, COSINES + 1), np.arange(count) + 0.5) / count)
    else:
        dummies = 1.0 * (regimes[moving] == np.unique(regimes[moving])[1:, None])
        own = dummies - dummies.mean(axis=1, keepdims=True)
    patterns = np.zeros((len(own), len(moving)))
    patterns[:, moving] = own
    return patterns


def _could_reject(fitted: FittedVAR, df: int) -> bool:
    """Whether the test of all the shocks, with `df` restrictions, has enough data to reject.

    No statistic can exceed the clusters, nor one pair's the periods outside the longest regime.
    """
    regimes, pairs = _compared_regimes(fitted), math.comb(len(fitted.design.names), 2)
    rows = (~fitted.still.any(axis=0)).sum()
    if regimes is not None:
        rows -= np.bincount(regimes[regimes >= 0]).max()
    clusters = fitted.options.dependence.n_groups or np.inf
    return can_reject(USUAL_LEVEL, df // pairs, rows) and can_reject(USUAL_LEVEL, df, clusters)


def _scores(fit: Fit) -> tuple[Array, Array, Array]:
    """The shocks (d, n), their scores under the laws that suit them, and the scores' slopes."""
    shocks = inverse(fit.mixing[0]) @ fit.sample.resid[0]
    scales = fit.estimator.scales_in(fit.stage)
    scales = np.ones_like(shocks) if scales is None else scales
    heaviest = np.maximum(HEAVIEST, heaviest_for_heaps(shocks))
    laws, stretch, mode, _ = choose_laws(shocks / scales, np.ones(fit.stage.nobs), heaviest, None)
    shocks = shocks * stretch[:, None]
    return shocks, *laws.scores(shocks - (stretch * mode)[:, None] * scales, scales)


def drifts(shocks: Array, scores: Array, slopes: Array, patterns: Array) -> tuple[Array, Array]:
    """For one pair (2, n), each product times each pattern (2 m, n), and the part that is fitted.

    An error in the estimate adds a share of each shock to the other. The fitted part is what that
    error, as the products' own means show it, does to the drifts.
    """
    products = scores * shocks[::-1]
    own, other = slopes * shocks[::-1] ** 2, scores * shocks
    responses = np.array([[own[0], other[0]], [other[1], own[1]]])  # (product, share, n)
    in_drifts = np.einsum("psn,mn->pms", responses, patterns).reshape(-1, 2)
    fitted = in_drifts @ np.linalg.pinv(responses.sum(axis=-1)) @ products
    return (products[:, None] * patterns).reshape(len(fitted), -1), fitted


def _by_pair(fit: Fit, dependence: Dependence, parts: tuple[Array, ...], patterns: Array) -> Array:
    """A chi-squared statistic for each pair of shocks (d, d). `parts` are those of `_scores`."""
    stage = fit.sample
    statistics = np.zeros((stage.size, stage.size))
    for i, j in itertools.combinations(range(stage.size), 2):
        shocks, scores, slopes = (part[[i, j]] for part in parts)
        whole, fitted = drifts(shocks, scores, slopes, patterns)
        rest = (whole - fitted)[None]
        cov = dependence.covariance(stage, given(rest))
        cov += RIDGE * np.diag((whole**2).mean(axis=1)) / stage.nobs
        statistics[i, j] = statistics[j, i] = quadratic_form(rest.mean(axis=-1), cov)[0]
    return np.asarray(np.nan_to_num(statistics))


@remembered
def _pair_statistics(fitted: FittedVAR) -> tuple[Array, int]:
    """The pairs' statistics, and the degrees of freedom of each."""
    fit, patterns = fitted.fit, _patterns(fitted)
    return _by_pair(fit, fitted.tested_under, _scores(fit), patterns), 2 * len(patterns)


def _pvalue_by_shuffling(fitted: FittedVAR, statistic: float) -> float:
    """From the gamma law with the mean and variance that the sum has if the periods are shuffled.

    The estimate's error raises each pair's statistic a little, and over many pairs that adds up.
    """
    fit, rng = fitted.fit, np.random.default_rng(0)
    parts, patterns = _scores(fit), _patterns(fitted)
    shuffled = (rng.permutation(patterns, axis=1) for _ in range(SHUFFLES))
    sums = np.array([_by_pair(fit, Dependence(), parts, own).sum() / 2 for own in shuffled])
    return gamma_tail(sums, statistic)


def constant_impact_test(fitted: FittedVAR, shock: int | None = None) -> HypothesisTest:
    """Different pairs' products are uncorrelated, so their statistics add up."""
    fit, size = fitted.fit, len(fitted.design.names)
    if not fit.estimator.uncorrelated or fit.estimator.rank < size:
        raise ValueError(
            "test_constant_impact needs every shock, and needs them to be uncorrelated. Fit "
            "without n_shocks, and with uncorrelated=True."
        )
    tested = fitted.tested
    statistics, df = _pair_statistics(tested)
    if shock is None:
        statistic, df, whose = statistics.sum() / 2, df * size * (size - 1) // 2, "the impacts"
    else:
        statistic, df = statistics[shock].sum(), df * (size - 1)
        whose = f"the impacts of the shock {fitted.labels.names[shock]!r}"
    when = "throughout the sample" if _compared_regimes(tested) is None else "in every regime"
    pvalue, method = float(stats.chi2.sf(statistic, df)), "asymptotic"
    if shock is None and size >= WIDE and pvalue < SETTLED and fit.stage.nobs <= LARGE_SAMPLE:
        pvalue, method = max(pvalue, _pvalue_by_shuffling(tested, statistic)), "bootstrap"
    null = f"{whose} are the same {when}"
    test = HypothesisTest("Constant-impact test", null, float(statistic), df, pvalue, method)
    return noted(test, fitted)


def constant_impact_check(fitted: FittedVAR) -> Outcome:
    """A shock fails if its own test rejects at 1%.

    If the test of all rejects at 1%, those fail whose own rejects at 5%, or else the most suspect.
    """
    whole, shocks = constant_impact_test(fitted), range(len(fitted.labels.names))
    own = np.array([constant_impact_test(fitted, shock).pvalue for shock in shocks])
    touched = own < USUAL_LEVEL
    if whole.pvalue < USUAL_LEVEL:
        touched = own <= max(0.05, own.min())
    if not touched.any():
        if _could_reject(fitted.tested, whole.df):
            found = f"The data do not reject that {whole.null} ({p_text(whole.pvalue)})."
            return Outcome(True, found, whole.pvalue)
        return cannot_tell(
            "The constant-impact test has too few clusters, or too few periods in a regime, to "
            f"have rejected. So the estimates of {WHICH} assume, untested, that {whole.null}.",
            whole.pvalue,
        )

    def message(pvalue: float) -> str:
        return (
            f"The impacts of {WHICH} change over the sample ({p_text(pvalue)}), but this method "
            "assumes that only the shocks' sizes do. The estimates mix the impacts of different "
            f"periods. Fit the periods or regimes separately, and compare. {ON_CHECKS}"
        )

    least = float(min(whole.pvalue, own.min()))
    messages = {
        int(j): message(own[j] if own[j] < USUAL_LEVEL else whole.pvalue)
        for j in np.flatnonzero(touched)
    }
    return about_each(Outcome(False, message(least), least), messages)
