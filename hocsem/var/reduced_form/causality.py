"""The test of Granger causality, with a p-value that allows for volatility and unit roots."""

from typing import Any

import numpy as np
from scipy import stats

from hocsem.core.arrays import Array, solve, transpose
from hocsem.diagnostics.calibration import Calibration, with_draws
from hocsem.diagnostics.hypothesis import HypothesisTest
from hocsem.errors import quoted
from hocsem.estimation import InMemoryStage, partial_out
from hocsem.estimation.regressed import Regressed
from hocsem.inference.bootstrap import MonteCarlo, monte_carlo
from hocsem.inference.covariance import CovOptions
from hocsem.inference.runner import draws_per_chunk
from hocsem.inputs import limits
from hocsem.inputs.names import select
from hocsem.var.fitted import FittedVAR
from hocsem.var.resampling import leverage_shrinkage
from hocsem.var.unit_root import unit_root_doubt


def _with_extra_lag(design: Regressed) -> tuple[Array, Array]:
    """The rows in use that have one more lag, and their regressors, with that lag last."""
    earlier = np.flatnonzero(design.has_equation) - 1  # each row's position in that lag
    rows = np.flatnonzero(earlier >= 0)
    return rows, np.vstack([design.exog[:, rows], design.series[:, earlier[rows]]])


def _wald(restricted: InMemoryStage, full: InMemoryStage, errors: Array) -> Array:
    """For each sample of `errors` (B, m, n), the Wald statistic of the lags that `full` adds."""
    short, long = (stage.with_errors(errors.copy()).raw_resid() for stage in (restricted, full))
    left = long @ transpose(long)
    gain = solve(left, short @ transpose(short) - left)
    return np.asarray(full.df_resid * np.einsum("bii->b", gain))


def _wild_bootstrap(
    restricted: InMemoryStage, full: InMemoryStage, clusters: Array, wald: float, draws: CovOptions
) -> MonteCarlo:
    """Give the residuals under the null random signs, which keeps each period's volatility."""
    errors = restricted.raw_resid() / leverage_shrinkage(restricted)

    def task(rng: np.random.Generator, numbers: range) -> Array:
        signs = rng.choice([-1.0, 1.0], (len(numbers), 1, clusters.max() + 1))
        return _wald(restricted, full, errors * signs[..., clusters])

    return monte_carlo(task, draws_per_chunk(errors.size), wald, draws)


def causality_test(
    fitted: FittedVAR, caused: Any, causing: Any, kind: str, how: Calibration
) -> HypothesisTest:
    design, names = fitted.design, fitted.design.names
    left = sorted(set(select(caused, "variable", names)))
    right = sorted(set(select(causing, "variable", names)) - set(left if causing is None else ()))
    if not (design.lags and left and right):
        raise ValueError(
            "A test of Granger causality needs a VAR with lags, and at least one variable each in "
            "caused and causing."
        )
    null = (
        f"the lags of {quoted(names[j] for j in right)} do not help to predict "
        f"{quoted(names[i] for i in left)}"
    )
    tested = design.lag_rows.start + len(names) * np.arange(design.lags)[:, None] + right
    rows, exog, note = np.arange(design.nobs), design.exog, ""
    has_room = design.stage.df_resid > len(names) + limits.spare_rows(len(names))
    if how.method != "asymptotic" and has_room and (doubt := unit_root_doubt(fitted)):
        rows, exog = _with_extra_lag(design)
        note = f"{doubt} So the regression has one more lag, which is not tested."

    endog = design.endog[left][:, rows]
    full = partial_out(endog, exog)[0]
    restricted = partial_out(endog, np.delete(exog, tested.ravel(), axis=0))[0]
    wald, count = _wald(restricted, full, restricted.raw_resid()).item(), len(left) * tested.size
    if kind == "f":
        statistic, method = wald / count, "F"
        pvalue = stats.f.sf(statistic, count, len(names) * full.df_resid)
    else:
        statistic, method, pvalue = wald, "asymptotic", stats.chi2.sf(wald, count)
    name = "Granger causality test"
    test = HypothesisTest(name, null, statistic, count, float(pvalue), method, note)
    if how.method == "asymptotic":
        return test
    codes = fitted.options.dependence.codes
    clusters = rows if codes is None else codes[rows]
    return with_draws(test, _wild_bootstrap(restricted, full, clusters, wald, how.draws))
