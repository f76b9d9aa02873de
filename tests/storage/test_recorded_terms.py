"""Frozen results whose formulas hold a lag and a recorded mean still predict.

They were fitted to the first 250 rows of data.csv, as "q + p ~ x.shift(1) + I(x - x.mean())".
"""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

import hocsem

FOLDER = Path(__file__).parent / "recorded_terms"
DATA = pd.read_csv(FOLDER / "data.csv", index_col="month")
DATA.index = pd.PeriodIndex(DATA.index, freq="M")
TERMS = np.column_stack([np.ones(260), DATA["x"].shift(1), DATA["x"] - DATA["x"][:250].mean()])


def least_squares(regressors, first):
    return sm.OLS(DATA[["q", "p"]][first:250].to_numpy(), regressors[first:250]).fit().params


@pytest.mark.parametrize("version", [5, 6])
def test_a_system_predicts_new_rows(version):
    found = hocsem.load(FOLDER / f"system_{version}.hocsem").predict(DATA[["x"]][249:])
    assert_allclose(found[1:], TERMS[250:] @ least_squares(TERMS, 1))


@pytest.mark.parametrize("version", [5, 6])
def test_a_var_forecasts(version):
    regressors = np.column_stack([TERMS, DATA[["q", "p"]].shift(1)])
    found = hocsem.load(FOLDER / f"var_{version}.hocsem").forecast(1, exog=DATA[["x"]][250:])
    assert_allclose(found, regressors[[250]] @ least_squares(regressors, 2))
