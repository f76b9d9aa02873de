"""The phase estimator's tests, whose terms are bounded as its own are."""

import numpy as np
from scipy import stats

from hocsem.core.arrays import inverse
from hocsem.diagnostics.hypothesis import HypothesisTest, too_many
from hocsem.diagnostics.minimum_distance import affordable
from hocsem.diagnostics.specification.means import NAME, at_estimate, zero_moments_test
from hocsem.estimation.estimators.fit import Fit
from hocsem.estimation.first_stage.characteristic import at_level
from hocsem.estimation.first_stage.trimmed import bulk
from hocsem.estimation.variance.dependence import Dependence, under_null
from hocsem.estimation.variance.phases import Phases, every_pair, usable

LEVEL = 0.45


def asymmetry_test(fit: Fit, dependence: Dependence) -> HypothesisTest:
    """Test that some error is symmetric, by the gap ``arg psi(2 u) - 2 arg psi(u)`` of each.

    Every error must be asymmetric, so the statistic is the least of theirs.
    """
    stage, own = fit.stage, np.tile(np.arange(fit.stage.size), (2, 1))
    gaps, influence, _ = Phases(usable(bulk(stage)), inverse(fit.mixing), own, False).influence(
        stage
    )
    wald = gaps**2 / np.maximum(influence.spread(dependence)[0], 1e-300)
    statistic = float(under_null(wald, dependence.units(stage.nobs)).min())
    pvalue, note = float(stats.chi2.sf(statistic, 1)), "A small p-value is good news."
    return HypothesisTest(
        "Identification test", "some error is symmetric", statistic, 1, pvalue, note=note
    )


def phase_test(fit: Fit, dependence: Dependence) -> HypothesisTest:
    """Test the estimator's own equations at a higher frequency, where they are new information."""
    stage, pairs = fit.stage, every_pair(fit.stage.size)
    null, df = "the errors are independent shifters plus symmetric noise", pairs.shape[1]
    if not affordable(df, stage.nobs, dependence):
        return too_many(NAME, null, df)
    rows = usable(bulk(stage))
    forms = at_level(rows, fit.forms[None], LEVEL)
    gaps, fixed, jacobian = Phases(rows, forms, pairs, False).influence(stage)
    return zero_moments_test(null, gaps, at_estimate(fit, fixed, jacobian, forms), dependence)
