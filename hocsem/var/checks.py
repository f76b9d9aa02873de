"""The checks that only a VAR has: of its labelling rules, and of its residuals' autocorrelation."""

import numpy as np
from scipy import stats

from hocsem.core.arrays import Array
from hocsem.diagnostics.checks import CHECKS, Checks
from hocsem.diagnostics.hypothesis import HypothesisTest, not_applicable
from hocsem.diagnostics.outcome import Outcome, SideTest
from hocsem.estimation import Dependence, FirstStage
from hocsem.estimation.variance.clusters import given
from hocsem.inputs import limits
from hocsem.inputs.options import integer
from hocsem.var.dynamics import portmanteau
from hocsem.var.fitted import FittedVAR
from hocsem.var.labels.check import rules_check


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
    if dependence.groups is not None or dependence.maxlags is not None:
        statistic = _studentised(fit.stage, white, nlags, used, dependence)
        note = "The portmanteau test allows for the dependence that the standard errors do."
    return HypothesisTest(name, null, statistic, df, float(stats.chi2.sf(statistic, df)), note=note)


class VARChecks(Checks[FittedVAR], serves=FittedVAR):
    @classmethod
    def waived(cls, fitted: FittedVAR) -> "VARChecks":
        """The checks of a scheme that assumes its identification: none of them applies."""
        return cls(fitted, outcomes=dict.fromkeys(CHECKS, Outcome(None, "The scheme is assumed.")))

    def labelling(self) -> Outcome:
        found = super().labelling()
        by_rules = self.fitted.labels.rules and found.passed is not False
        return rules_check(self.fitted) if by_rules else found

    def side_tests(self) -> list[SideTest]:
        meaning = "The residuals are autocorrelated, or their volatility clusters. Try more lags."
        name, test = "Portmanteau (H0: white residuals)", whiteness_test(self.fitted)
        return [*super().side_tests(), SideTest(name, test, True, meaning)]
