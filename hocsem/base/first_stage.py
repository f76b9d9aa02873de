"""Each variable's regression on the controls, as a statsmodels result.

statsmodels takes a column in very small units for a redundant one, and then gets the degrees of
freedom, the robust errors and the F tests wrong. So it is given inverses that ignore the units.
"""

from typing import Any

import numpy as np
import pandas as pd
from patsy import DesignInfo
from statsmodels.regression.linear_model import OLS, WLS, OLSResults, RegressionResultsWrapper

from hocsem.estimation import Dependence
from hocsem.estimation.regressed import Regressed


class _ResultsInAnyUnits(OLSResults):
    def wald_test(self, r_matrix: Any, *args: Any, **kwargs: Any) -> Any:
        """Test the same restrictions, each divided by its standard error."""
        given = DesignInfo(self.model.exog_names).linear_constraint(r_matrix)
        errors = np.sqrt(np.diag(given.coefs @ self.cov_params() @ given.coefs.T))[:, None]
        return super().wald_test((given.coefs / errors, given.constants / errors), *args, **kwargs)


def _robust_to(dependence: Dependence) -> tuple[str, dict[str, Any]]:
    if isinstance(dependence.groups, np.ndarray):
        return "cluster", {"groups": dependence.groups.T}
    if dependence.maxlags is not None:
        return "HAC", {"maxlags": dependence.maxlags}
    return "HC1", {}


def _fit(model: WLS, df_resid: int, dependence: Dependence) -> RegressionResultsWrapper:
    lengths = np.linalg.norm(model.wexog, axis=0)
    inverse = np.linalg.pinv(model.wexog / lengths) / lengths[:, None]
    model.pinv_wexog, model.normalized_cov_params = inverse, inverse @ inverse.T
    model.rank, model.df_resid = len(lengths), df_resid
    cov_type, cov_kwds = _robust_to(dependence)
    results = _ResultsInAnyUnits(
        model, inverse @ model.wendog, inverse @ inverse.T, cov_type=cov_type, cov_kwds=cov_kwds
    )
    return RegressionResultsWrapper(results)


def regressions(design: Regressed, dependence: Dependence) -> dict[str, RegressionResultsWrapper]:
    """By variable, with errors robust to the fit's kind of dependence."""
    design.stage.all_rows("first_stage")
    if not design.exog_names:
        raise ValueError(
            "This model has no first stage to show: it has no constant, lags or controls."
        )
    within, weights, found = design.stage.controls.absorb, design.weights, {}
    exog = pd.DataFrame(within(design.exog).T, design.index, design.exog_names, copy=True)
    for name, values in zip(design.names, within(design.endog), strict=True):
        endog = pd.Series(values, design.index, name=name, copy=True)
        model = OLS(endog, exog) if weights is None else WLS(endog, exog, weights.copy())
        found[name] = _fit(model, design.stage.df_resid, dependence)
    return found
