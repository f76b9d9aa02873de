"""Past a limit, the refusal comes before the memory is taken."""

import tracemalloc

import numpy as np
import pytest

import hocsem
from hocsem.inference.runner import run_chunks
from hocsem.inputs.formula import text
from hocsem.simulate import monte_carlo, supply_demand
from tests.support import market

HUGE = 10**9
DATA = market().assign(**{f"x{i}": lambda d, i=i: d["x"] ** i for i in range(30)})
MANY = " + ".join(f"x{i}" for i in range(30))


def system(right):
    return hocsem.HOCSystem.from_formula(f"q + p ~ {right}", DATA)


def tall():
    return supply_demand(30_000)


REQUESTS = {
    "reps": lambda r: system("x").fit(cov_type="bootstrap", cov_kwds={"reps": HUGE}),
    "test reps": lambda r: r.test_overid(reps=HUGE),
    "band reps": lambda r: r.irf(2).bootstrap(HUGE),
    "band cells": lambda r: r.irf(2000).bootstrap(500_000),
    "periods": lambda r: r.irf(HUGE),
    "share periods": lambda r: r.fevd(HUGE),
    "steps": lambda r: r.forecast(HUGE),
    "HAC lags": lambda r: hocsem.HOCSystem(tall()).fit(
        cov_type="HAC", cov_kwds={"maxlags": 20_000}
    ),
    "candidate lags": lambda r: hocsem.HOCVAR(tall(), lags="aic", maxlags=900),
    "spline": lambda r: system("bs(x, df=30000)"),
    "spline by position": lambda r: system("cr(x, 30000)"),
    "tensor spline": lambda r: system("te(cr(x, df=20), cr(x2, df=20), cr(x3, df=20))"),
    "powers": lambda r: system(f"({MANY})**30"),
    "products": lambda r: system(MANY.replace("+", "*")),
    "replications": lambda r: monte_carlo(supply_demand, len, reps=HUGE, grid={"n": 5}),
    "rows": lambda r: supply_demand(HUGE),
}


@pytest.mark.parametrize("request_", REQUESTS)
def test_refusals_name_the_limit_and_take_little_memory(var_fit, request_):
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match="limit"):
            REQUESTS[request_](var_fit)
        assert tracemalloc.get_traced_memory()[1] < 20e6
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize(
    ("right", "terms"),
    [
        ("a * b * c", 7),
        ("(a + b + c + d)**2", 10),
        ("(a + b):(c + d) + e", 5),
        ("a * (b + c)**2", 7),
    ],
)
def test_the_count_of_terms_is_patsys(right, terms):
    written = text.read(f"y + z ~ {right}", {})
    assert text._most_terms(text._tokens(right)) == len(written.products) == terms


def test_no_memory_is_taken_for_draws_that_have_not_started():
    def first(rng, draws):
        raise StopAsyncIteration(tracemalloc.get_traced_memory()[1])

    tracemalloc.start()
    try:
        with pytest.raises(StopAsyncIteration) as stopped:
            run_chunks(first, 10**6, 1, 0)
    finally:
        tracemalloc.stop()
    assert stopped.value.args[0] < 1e5


def test_a_forecast_may_run_past_the_dates_that_pandas_has(var_fit):
    assert np.isfinite(var_fit.forecast(20_000)).all(axis=None)
