"""The first stage again, on the user's rows, as the statsmodels results that users know."""

import warnings
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.regression.linear_model import OLS, WLS
from statsmodels.tools.sm_exceptions import ValueWarning
from statsmodels.tsa.vector_ar.var_model import VAR

from hocsem.estimation.variance.dependence import Dependence
from hocsem.inputs import limits
from hocsem.inputs.design import TRENDS, Design
from hocsem.inputs.time.dates import show


def regressions(design: Design, dependence: Dependence) -> dict[str, Any]:
    """Each variable on the controls, with errors robust to the fit's kind of dependence."""
    design.stage.require_rows("first_stage")
    robust: dict[str, Any] = {"cov_type": "HC1"}
    if isinstance(dependence.groups, np.ndarray):
        robust = {"cov_type": "cluster", "cov_kwds": {"groups": dependence.groups.T}}
    elif dependence.maxlags is not None:
        robust = {"cov_type": "HAC", "cov_kwds": {"maxlags": dependence.maxlags}}
    if not design.exog_names:
        raise ValueError(
            "This model has no first stage to show: it has no constant, lags or controls."
        )
    within, found = design.stage.controls.absorb, {}
    exog = pd.DataFrame(within(design.exog).T, design.index, design.exog_names, copy=True)
    for name, values in zip(design.names, within(design.endog), strict=True):
        endog = pd.Series(values, design.index, name=name, copy=True)
        model = (
            OLS(endog, exog) if design.weights is None else WLS(endog, exog, design.weights.copy())
        )
        if design.absorbed:
            model.df_resid = design.stage.df_resid
        found[name] = model.fit("qr", **robust)
    return found


def autoregression(design: Design) -> Any:
    endog = pd.DataFrame(design.series.T, design.full_index, design.names, copy=True)
    if (cells := (~design.has_equation).sum() * len(endog)) > limits.MAX_CELLS:
        raise ValueError(
            f"statsmodels needs a dummy for each skipped period: {cells:,} cells, past the limit "
            f"of {limits.MAX_CELLS:,}. Use coefs and sigma_u, or shorten the data."
        )
    own = slice(design.lag_rows.stop, None)
    skipped = design.times[design.lags :][~design.has_equation]
    names = design.exog_names[own] + [f"skip[{show(date)}]" for date in skipped]
    columns = np.vstack([design.all_exog[own], design.dummies])
    # statsmodels wants exogenous rows for the presample too, and never uses them.
    padded = np.pad(columns, [(0, 0), (design.lags, 0)], mode="edge")
    exog = pd.DataFrame(padded.T, design.full_index, names)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ValueWarning)
        model = VAR(endog, exog if names else None)
        return model.fit(design.lags, trend=list(TRENDS)[design.n_deterministic])
