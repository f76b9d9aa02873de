"""The test that a VAR's volatility does not cluster."""

import numpy as np

from hocsem.core.arrays import Array
from hocsem.diagnostics.hypothesis import HypothesisTest
from hocsem.inference.bootstrap import upper_tail
from hocsem.inference.runner import run_chunks
from hocsem.inputs import options as check
from hocsem.var.clustering import LAGS, clustering_pvalue, largest_ratios
from hocsem.var.fitted import FittedVAR
from hocsem.var.resampling import Recursive

DRAWS = 499
DOUBTFUL = 1e-8, 0.2  # the quick p-values between which draws decide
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
    if not (can_draw and DOUBTFUL[0] < pvalue < DOUBTFUL[1]):
        return HypothesisTest(name, null, ratio, count, pvalue, "Bonferroni")

    scheme = Recursive(design, fitted.lag_coef, None)

    def task(rng: np.random.Generator, draws: range) -> Array:
        shuffled = np.zeros((len(draws), *scheme.shocks.shape))
        shuffled[:, has_shock] = [rng.permutation(scheme.shocks[has_shock]) for _ in draws]
        return largest_ratios(scheme.regress(shuffled), count, has_shock)

    chunks = run_chunks(task, DRAWS, scheme.chunk, 0, 1, fitted.options.unasked_bar, "ARCH")
    pvalue = float(upper_tail(np.concatenate(chunks), ratio))
    return HypothesisTest(name, null, ratio, count, pvalue, "bootstrap")
