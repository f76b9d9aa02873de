import gc
import os

import pytest

import hocsem
from tests.support import CARD_FORMULA, market, var_data

pytest.register_assert_rewrite("tests.dense")

os.environ.setdefault("MPLBACKEND", "Agg")


def pytest_collection_finish():
    """Modules and tests live to the end, so spare the garbage collector from walking them."""
    gc.collect()
    gc.freeze()


@pytest.fixture(scope="session")
def card():
    return hocsem.datasets.load("card")


@pytest.fixture(scope="session")
def card_model(card):
    return hocsem.HOCSystem.from_formula(CARD_FORMULA, card)


@pytest.fixture(scope="session")
def card_fit(card_model):
    return card_model.fit().label(causal_order=["educ", "lwage"])


@pytest.fixture
def frame():
    return market()


@pytest.fixture(scope="session")
def var_fit():
    return hocsem.HOCVAR(var_data(600), lags=2).fit(cov_kwds={"reps": 99})


@pytest.fixture
def no_unasked_draws(monkeypatch):
    """For tests that read a summary but not its p-values, which would take 999 draws."""
    monkeypatch.setattr("hocsem.checks.calibration.LARGE_SAMPLE", 0)
    monkeypatch.setattr("hocsem.labels.fitted.ENOUGH_ROWS", 0)


@pytest.fixture
def pyplot():
    module = pytest.importorskip("matplotlib.pyplot")
    yield module
    module.close("all")
