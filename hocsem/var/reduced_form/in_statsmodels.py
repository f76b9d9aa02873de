"""The reduced form as a statsmodels result, and statsmodels' test of its normality."""

import warnings
from types import SimpleNamespace

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import ValueWarning
from statsmodels.tsa.vector_ar.var_model import VAR, VARResults, VARResultsWrapper, test_normality

from hocsem.diagnostics.hypothesis import HypothesisTest
from hocsem.estimation.regressed import Regressed
from hocsem.inputs import limits
from hocsem.inputs.design import TRENDS
from hocsem.inputs.time.dates import show


def _model(design: Regressed) -> VAR:
    """The model, with a dummy for each skipped period."""
    skipped = design.times[design.lags :][~design.has_equation]
    if (cells := len(skipped) * len(design.full_index)) > limits.MAX_CELLS:
        raise ValueError(
            f"statsmodels needs a dummy for each skipped period: {cells:,} cells, past the limit "
            f"of {limits.MAX_CELLS:,}. Use coefs and sigma_u, or shorten the data."
        )
    own = slice(design.lag_rows.stop, None)
    names = design.exog_names[own] + [f"skip[{show(date)}]" for date in skipped]
    columns = np.vstack([design.all_exog[own], design.dummies])
    # statsmodels wants exogenous rows for the presample too, and never uses them.
    padded = np.pad(columns, [(0, 0), (design.lags, 0)], mode="edge")
    endog = pd.DataFrame(design.series.T, design.full_index, design.names, copy=True)
    with warnings.catch_warnings():  # of dates that statsmodels cannot read, or has no step for
        warnings.simplefilter("ignore", ValueWarning)
        warnings.filterwarnings("ignore", "Could not infer format")
        return VAR(endog, pd.DataFrame(padded.T, endog.index, names) if names else None)


def var_results(design: Regressed) -> VARResultsWrapper:
    """It holds this fit's coefficients. statsmodels' own go wrong if the units differ greatly."""
    model, trend = _model(design), list(TRENDS)[design.n_deterministic]
    regressors = model.fit(design.lags, trend=trend).endog_lagged

    stage = design.stage.all_rows()
    trends, lags, others = np.split(stage.coef[0], [design.lag_rows.start, design.lag_rows.stop], 1)
    dummies = design.all_resid[:, ~design.has_equation]
    params, resid = np.hstack([trends, others, dummies, lags]).T, stage.raw_resid()[0]
    results = VARResults(
        model.endog,
        regressors,
        params,
        resid @ resid.T / stage.df_resid,
        design.lags,
        model=model,
        trend=trend,
        names=model.endog_names,
        dates=model.data.dates,
        exog=model.exog,
    )
    return VARResultsWrapper(results)


def normality_test(design: Regressed) -> HypothesisTest:
    # In statsmodels' own result a skipped period has a dummy, whose zero residual would count.
    resid = design.stage.all_rows().resid[0].T
    found = test_normality(SimpleNamespace(resid=resid, nobs=len(resid), neqs=resid.shape[1]))
    statistic, pvalue = float(found.test_statistic), float(found.pvalue)
    return HypothesisTest("Normality test", "the residuals are normal", statistic, found.df, pvalue)
