"""Quick looks at a wide system, which spare it a test of hundreds of restrictions.

The restrictions' values are cheap, and their joint covariance is not. So a screen takes standard
errors for a few of them, and passes the fit if those show nothing at `LEVEL`. Otherwise the whole
test decides. A screen can therefore miss a fault, but it never fails a fit.
"""

import numpy as np
from scipy import stats

from hocsem.core.arrays import Array
from hocsem.diagnostics.hypothesis import HypothesisTest
from hocsem.diagnostics.identification.rank import WIDE
from hocsem.estimation import Fit, under_null

LEVEL = 0.05
LOOKED_AT = 24  # of the largest restrictions


def is_screened(fit: Fit) -> bool:
    """Only the fits for which the screens' power has been measured."""
    estimator = fit.estimator
    return estimator.orders == (3,) and estimator.rank == fit.stage.size > WIDE


def suspects(values: Array) -> Array:
    """The positions of the restrictions that lie furthest from zero."""
    return np.sort(np.argsort(-np.abs(values))[:LOOKED_AT])


def largest_ratio(values: Array, variances: Array, df: int, units: float) -> float:
    """The p-value of the largest t ratio, by Bonferroni's rule for all `df` restrictions."""
    return float(df * stats.chi2.sf(under_null(values**2 / variances, units).max(), 1))


def passed(name: str, null: str, df: int, *pvalues: float) -> HypothesisTest | None:
    """The screen as a test, if it passes. Its parts share the level equally."""
    pvalue = float(np.minimum(len(pvalues) * np.min(pvalues), 1))
    note = (
        f"The {name.lower()} is a screen for the likeliest faults among its {df:,} restrictions. "
        f"test_{name.split()[0].lower()}() tests them all together."
    )
    test = HypothesisTest(name, null, np.nan, df, pvalue, "screen", note)
    return test if pvalue >= LEVEL else None
