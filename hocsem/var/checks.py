"""The checks that only a VAR has: its stability, its residuals, its rules and its proxies."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy import stats

from hocsem.core.arrays import Array
from hocsem.diagnostics.checks import CHECKS, Checks
from hocsem.diagnostics.hypothesis import HypothesisTest, not_applicable
from hocsem.diagnostics.outcome import (
    ABSENT,
    ASSUMED,
    USUAL_LEVEL,
    WHICH,
    Outcome,
    SideTest,
    cannot_tell,
    judge,
    p_text,
)
from hocsem.errors import WeakIdentificationWarning, warn
from hocsem.estimation import Dependence, FirstStage
from hocsem.estimation.variance.clusters import given
from hocsem.inputs import limits
from hocsem.inputs.options import draw_seed, integer
from hocsem.var.dynamics import portmanteau
from hocsem.var.fitted import FittedVAR
from hocsem.var.labels.check import rules_check
from hocsem.var.labels.rules import Proxy
from hocsem.var.scheme_tests import Calibration, proxy_test

PROXY_LEVEL = 0.05


def _studentised(
    stage: FirstStage, white: Array, nlags: int, used: Array, dependence: Dependence
) -> float:
    """The sum of the autocovariances' squared t ratios, each with its own variance about zero.

    The plain statistic takes every variance to be one, which clustered volatility makes false.
    """
    size, length = white.shape
    total = 0.0
    for lag in range(1, nlags + 1):
        products = np.zeros((1, size, size, length))
        products[..., lag:] = white[:, None, lag:] * white[:, :-lag]
        rows = products[..., used].reshape(1, -1, stage.nobs)
        total += (rows.mean(axis=-1) ** 2 / dependence.spread(stage, given(rows))[0]).sum()
    return float(total)


def whiteness_test(fitted: FittedVAR, nlags: int | None = None) -> HypothesisTest:
    fit, lags, most = fitted.fit, fitted.design.lags, fitted.fit.stage.nobs - 1
    nlags = min(lags + 12, most) if nlags is None else integer("nlags", nlags, 1, most)
    name, null = "Portmanteau test", f"the residuals have no autocorrelation up to lag {nlags}"
    limits.at_most("nlags", nlags, limits.MAX_DEPENDENT_LAGS)
    if nlags <= lags:
        return not_applicable(name, null, f"nlags must exceed the VAR's {lags} lags.")
    used = fitted.design.has_equation
    white = np.zeros((fit.stage.size, len(used)))
    white[:, used] = fit.cumulants.whitener[0] @ fit.sample.resid[0]
    dependence, df = fitted.options.dependence, len(white) ** 2 * (nlags - lags)
    statistic, note = portmanteau(white, nlags, used), ""
    if dependence.is_given:
        statistic = _studentised(fit.stage, white, nlags, used, dependence)
        note = "The portmanteau test allows for the dependence that the standard errors do."
    return HypothesisTest(name, null, statistic, df, float(stats.chi2.sf(statistic, df)), note=note)


class VARChecks(Checks[FittedVAR], serves=FittedVAR):
    @classmethod
    def waived(cls, fitted: FittedVAR, identification: Outcome = ASSUMED) -> "VARChecks":
        """The checks of a conventional scheme. None applies, but for any test of its strength."""
        outcomes = dict.fromkeys(CHECKS, ASSUMED) | {"identification": identification}
        checks = cls(fitted, outcomes=outcomes)
        if identification.status in ("failed", "inconclusive"):
            warn(checks.verdict().message("identification"), WeakIdentificationWarning)
        return checks

    def doubting_checks(self) -> dict[str, Callable[[], Outcome]]:
        if not self.fitted.estimator.tests:
            return {}
        own = {"stability": self._stability, "whiteness": self._whiteness, "proxy": self._proxies}
        return super().doubting_checks() | own

    def labelling(self) -> Outcome:
        found = super().labelling()
        by_rules = self.fitted.labels.rules and found.passed is not False
        return rules_check(self.fitted) if by_rules else found

    def _stability(self) -> Outcome:
        message = self.fitted.instability()
        return cannot_tell(message) if message else Outcome(True, "The VAR is stable.")

    def _whiteness(self) -> Outcome:
        failure = (
            f"The residuals are autocorrelated, or their volatility clusters ({{p}}). The "
            f"estimates of {WHICH} rest on its being the second. Try more lags, or cov_type='HAC', "
            "whose test tells the two apart."
        )
        if self.fitted.options.dependence.is_given:
            failure = (
                f"The residuals are autocorrelated ({{p}}), so {WHICH} may be a mixture of past "
                "shocks. Try more lags."
            )
        outcome = judge(
            self._once("whiteness", lambda: whiteness_test(self.fitted)), USUAL_LEVEL, failure
        )
        return cannot_tell(outcome.message, outcome.pvalue) if outcome.passed is False else outcome

    def _proxies(self) -> Outcome:
        """Hold each proxy that named a shock against the other shocks, as `test_proxy` does."""
        pvalues, draws = {}, replace(self.fitted.options, reps=999, seed=draw_seed(0))
        for shock, rule in self.fitted.labels.rules.items():
            if isinstance(rule, Proxy):
                test = proxy_test(self.fitted, rule, shock, Calibration("asymptotic", draws))
                # That form errs toward rejecting. Between a clear pass and a rout, draws decide.
                if 1e-8 < test.pvalue < 0.2:
                    test = proxy_test(self.fitted, rule, shock, Calibration("auto", draws))
                pvalues[shock] = test.pvalue
        if not pvalues:
            return ABSENT
        least, rejected = min(pvalues.values()), [j for j, p in pvalues.items() if p < PROXY_LEVEL]
        if not rejected:
            return Outcome(True, "No proxy is found to be correlated with another shock.", least)
        message = (
            f"The proxy that named {WHICH} is also correlated with other shocks ({p_text(least)}). "
            "Either it is no valid proxy, or it is the proxy of another shock; the data cannot "
            "tell."
        )
        return cannot_tell(message, least).about(rejected)

    def side_tests(self) -> list[SideTest]:
        test = self._once("whiteness", lambda: whiteness_test(self.fitted))
        return [
            *super().side_tests(),
            SideTest("Portmanteau (H0: white residuals)", test, "whiteness"),
        ]
