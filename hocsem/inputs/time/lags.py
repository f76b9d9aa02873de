"""The lag length of a VAR: checked if given, or chosen by statsmodels."""

from typing import Any

import numpy as np
from statsmodels.tsa.vector_ar.var_model import VAR

from hocsem.core.arrays import Array
from hocsem.errors import watching
from hocsem.first_stage.regression import orthonormal
from hocsem.inputs import limits
from hocsem.inputs import options as check
from hocsem.inputs.assembly import build_design
from hocsem.inputs.design import TRENDS
from hocsem.inputs.reading import Variables


def choose_lags(
    variables: Variables, lags: Any, trend: str, maxlags: Any, skipped: Array | None
) -> int:
    """A criterion sees each of the `skipped` periods as a dummy."""
    size, length = variables.endog.shape
    length -= 0 if skipped is None else len(skipped)
    spare = length - TRENDS[trend] - len(variables.controls) - limits.spare_rows(size)
    most = max(spare // (size + 1), 0)

    def allowed(name: str, value: Any) -> int:
        if check.integer(name, value, 0) > most:
            raise ValueError(
                f"Too few rows for {name}={value}: with {length} rows and {size} variables, "
                f"the limit is {most} lags."
            )
        return int(value)

    if not isinstance(lags, str):
        lags = check.integer("lags", lags, 0)
        if maxlags is not None and lags > check.integer("maxlags", maxlags, 0):
            raise ValueError(f"lags={lags} is more than maxlags={maxlags}.")
        return allowed("lags", lags)
    check.choice("lags", lags, ("aic", "bic", "hqic"))
    if maxlags is None:
        # Near the limit the residuals vanish and every criterion runs to the longest lag.
        maxlags = min(round(12 * (length / 100) ** 0.25), most // 2, limits.MAX_CANDIDATE_LAGS)
    if not limits.at_most("maxlags", allowed("maxlags", maxlags), limits.MAX_CANDIDATE_LAGS):
        return 0
    with watching(mute=True):  # the final design repeats the warnings
        design = build_design(variables, trend, maxlags, skipped).require_independent()
    # The criteria do not depend on units, but statsmodels' precision does.
    series = variables.endog - variables.endog.mean(axis=1, keepdims=True) * (trend != "n")
    series /= series.std(axis=1, keepdims=True)
    fixed = np.vstack([np.delete(design.all_exog, design.lag_rows, axis=0), design.dummies])
    basis = np.pad(orthonormal(fixed), [(0, 0), (maxlags, 0)])
    order = VAR(series.T, basis.T if len(basis) else None).select_order(maxlags, trend="n")
    return int(getattr(order, lags))
