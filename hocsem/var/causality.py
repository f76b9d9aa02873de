"""Tests that some lags do not help to predict: Granger causality, and invertibility."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy import stats

from hocsem.checks.calibration import Calibration, with_draws
from hocsem.core.arrays import Array, lagged, solve, transpose
from hocsem.errors import quoted
from hocsem.estimation import InMemoryStage, partial_out
from hocsem.estimation.regressed import Regressed
from hocsem.inference.bootstrap import monte_carlo
from hocsem.inference.hypothesis import HypothesisTest, chi_squared
from hocsem.inference.runner import draws_per_chunk
from hocsem.inputs import limits
from hocsem.inputs.names import select
from hocsem.var.fitted import FittedVAR
from hocsem.var.outside_series import read_proxy
from hocsem.var.reduced_form_tests import unit_root_doubt
from hocsem.var.resampling import leverage_shrinkage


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


def _bootstrapped(
    test: HypothesisTest,
    fitted: FittedVAR,
    restricted: InMemoryStage,
    full: InMemoryStage,
    rows: Array,
    how: Calibration,
) -> HypothesisTest:
    """Give the residuals under the null random signs, which keeps each period's volatility."""
    if how.method == "asymptotic":
        return test
    codes, resid = fitted.options.dependence.codes, restricted.raw_resid()
    clusters = rows if codes is None else codes[rows]
    errors, wald = resid / leverage_shrinkage(restricted), _wald(restricted, full, resid).item()

    def task(rng: np.random.Generator, numbers: range) -> Array:
        signs = rng.choice([-1.0, 1.0], (len(numbers), 1, clusters.max() + 1))
        return _wald(restricted, full, errors * signs[..., clusters])

    return with_draws(test, monte_carlo(task, draws_per_chunk(errors.size), wald, how.draws))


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
    return _bootstrapped(test, fitted, restricted, full, rows, how)


def invertibility_test(fitted: FittedVAR, proxy: Any, how: Calibration) -> HypothesisTest:
    """If the variables' past reveals a shock, its proxy's past adds nothing to their forecasts."""
    design, count = fitted.design, max(fitted.design.lags, 1)
    if isinstance(proxy, Mapping) and len(proxy) == 1:  # as proxy_svar takes it
        (proxy,) = proxy.values()
    name, values = read_proxy(design, proxy)
    past = lagged(np.append(np.full(count, np.nan), values)[None], count)[:, design.used]
    rows = np.flatnonzero(np.isfinite(past).all(axis=0))
    if len(rows) < (needed := len(design.exog) + count + limits.spare_rows(len(design.names))):
        raise ValueError(
            f"The test needs {needed} periods in which {count} lags of {name} are known, and there "
            f"are {len(rows)}. If the proxy is missing where there was no event, fill it with 0."
        )
    endog, exog = design.endog[:, rows], design.exog[:, rows]
    restricted, full = (
        partial_out(endog, own)[0] for own in (exog, np.vstack([exog, past[:, rows]]))
    )
    test = chi_squared(
        "Invertibility test",
        f"the lags of {name} do not help to predict the VAR's variables",
        _wald(restricted, full, restricted.raw_resid()).item(),
        len(endog) * int(restricted.df_resid - full.df_resid),
        "A small p-value means that the VAR's residuals do not reveal the proxy's shock.",
    )
    return _bootstrapped(test, fitted, restricted, full, rows, how)
