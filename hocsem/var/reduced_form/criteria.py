"""The information criteria of a VAR at each lag length, as statsmodels defines them."""

import numpy as np
import pandas as pd

from hocsem.core.arrays import lagged
from hocsem.estimation import partial_out
from hocsem.estimation.regressed import Regressed
from hocsem.inputs.design import time_powers


def criteria(design: Regressed, maxlags: int) -> pd.DataFrame:
    """Every length is fitted to the same periods. Each skipped one counts as having a dummy."""
    size, length = design.series.shape
    # Exogenous terms and skipped dates are known only after the model's own first lags.
    has_more = bool(design.picks) or design.skipped is not None
    start = max(maxlags, design.lags if has_more else 0)
    nobs = length - start
    fixed, used = time_powers(design.n_deterministic, start, nobs), np.ones(nobs, dtype=bool)
    if has_more:
        fixed = np.vstack([fixed, design.all_exog[design.lag_rows.stop :, -nobs:]])
        used = design.has_equation[-nobs:]

    lags = lagged(design.series[:, start - maxlags :], maxlags)
    stage = partial_out(np.vstack([lags, design.series[:, start:]])[:, used], fixed[:, used])[0]
    # Below the first p lags' rows, the factor's last columns hold the residuals on those lags.
    factor = np.asarray(np.linalg.qr(stage.raw_resid()[0].T, mode="r"))[:, -size:]

    others = stage.n_controls + (~used).sum()
    lengths = np.arange(0 if others else 1, maxlags + 1)
    if not lengths.size:
        raise ValueError("With trend='n' there is no model without lags: maxlags must be positive.")
    residuals = (factor[p * size :] for p in lengths)
    log_det = np.array([np.linalg.slogdet(own.T @ own / nobs)[1] for own in residuals])
    regressors = lengths * size + others
    penalty = size * regressors / nobs
    table = {
        "aic": log_det + 2 * penalty,
        "bic": log_det + np.log(nobs) * penalty,
        "fpe": np.exp(log_det) * ((nobs + regressors) / (nobs - regressors)) ** size,
        "hqic": log_det + 2 * np.log(np.log(nobs)) * penalty,
    }
    return pd.DataFrame(table, pd.RangeIndex(lengths[0], maxlags + 1, name="lags"))
