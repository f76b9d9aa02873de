"""The phase estimator's identification test, whose terms are bounded as its own are."""

import numpy as np
from scipy import stats

from hocsem.core.arrays import inverse
from hocsem.diagnostics.hypothesis import HypothesisTest
from hocsem.estimation import Dependence, Fit, under_null
from hocsem.estimation.first_stage.trimmed import bulk
from hocsem.estimation.variance.phases import Phases, usable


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
