"""The test that a VAR's residuals are not autocorrelated."""

from scipy import stats

from hocsem.checks.hypothesis import HypothesisTest, not_applicable
from hocsem.core.dynamics import portmanteau
from hocsem.fitted.var import FittedVAR
from hocsem.inputs.options import integer


def whiteness_test(fitted: FittedVAR, nlags: int | None = None) -> HypothesisTest:
    fit, lags, most = fitted.fit, fitted.design.lags, fitted.fit.stage.nobs - 1
    nlags = min(lags + 12, most) if nlags is None else integer("nlags", nlags, 1, most)
    name, null = "Portmanteau test", f"the residuals have no autocorrelation up to lag {nlags}"
    if nlags <= lags:
        return not_applicable(name, null, f"nlags must exceed the VAR's {lags} lags.")
    white = fit.cumulants.whitener[0] @ fit.stage.resid[0]
    statistic, df = portmanteau(white, nlags), len(white) ** 2 * (nlags - lags)
    return HypothesisTest(name, null, statistic, df, float(stats.chi2.sf(statistic, df)))
