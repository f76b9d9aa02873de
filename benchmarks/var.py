"""A VAR(2) in three variables: its bands, its tests of conventional schemes, and its forecasts."""

import argparse
import itertools
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.tsa.vector_ar.var_model import ma_rep

import hocsem
from benchmarks import designs
from benchmarks.common import percent, run_parts, show, simulate
from benchmarks.inference import DRAWS, seed

CASES = list(itertools.product(("t(5)", "gamma"), (250, 500)))
TRUTH = ma_rep(designs.LAGS, 12) @ designs.IMPACTS["general"]
STEPS = 12


def fit(data: pd.DataFrame, law: str) -> Any:
    order = 3 if law == "gamma" else (3, 4)
    return hocsem.HOCVAR(data[["a", "b", "c"]], lags=2).fit(order=order, checks=False)


def _fewer(options: argparse.Namespace, divisor: int) -> argparse.Namespace:
    return argparse.Namespace(**vars(options) | {"reps": options.reps // divisor})


def _covered(data: pd.DataFrame, law: str, **options: Any) -> dict[Any, float]:
    responses = fit(data, law).irf(12)
    found = responses.bootstrap(DRAWS, alpha=0.1, rng=seed(data), progress=False, **options)
    inside = (found.lower <= TRUTH) & (found.upper >= TRUTH)
    return dict(enumerate(inside.ravel())) | {"path": inside.all(axis=0).mean()}


def _band_draws(options: argparse.Namespace, law: str, n: int, **kind: Any) -> pd.DataFrame:
    return simulate(designs.macro, partial(_covered, law=law, **kind), options, n=n, law=law)


def _cells(draws: pd.DataFrame) -> list[str]:
    """The mean coverage, the least of a shock's own impacts, and the least of all other cells."""
    cells = 100 * draws[list(range(TRUTH.size))].mean().to_numpy(float)
    own = [0, 4, 8]
    return [
        f"{value:.1f}" for value in (cells.mean(), cells[own].min(), np.delete(cells, own).min())
    ]


CELLS = ["mean", "worst own impact", "worst other cell"]


def bands(options: argparse.Namespace) -> None:
    def row(law: str, n: int) -> list[object]:
        whole = _band_draws(_fewer(options, 2), law, n, calibrate=True, simultaneous=True)
        return [
            law,
            n,
            *_cells(_band_draws(options, law, n, calibrate=True)),
            percent(whole["path"]),
        ]

    header = ["shocks", "T", *CELLS, "simultaneous: whole paths"]
    show("Coverage of calibrated 90% bands (%)", header, itertools.starmap(row, CASES))


def causes(options: argparse.Namespace) -> None:
    kinds: dict[str, dict[str, Any]] = {
        "the default": {},
        "`bias_correct=True`": {"bias_correct": True},
        '`scheme="block"`': {"scheme": "block"},
        '`scheme="block", calibrate=True`': {"scheme": "block", "calibrate": True},
    }
    rows = (
        [name, *_cells(_band_draws(_fewer(options, 2), "gamma", 250, **k))]
        for name, k in kinds.items()
    )
    show("Other 90% bands, gamma shocks, T = 250 (%)", ["bands", *CELLS], rows)


def _rejects(data: pd.DataFrame, law: str, test: str) -> dict[str, bool]:
    result = fit(data, law)
    if test == "test_proxy":
        run = partial(result.test_proxy, data["proxy"], "c")
    else:
        run = partial(getattr(result, test), recursive=["a", "b", "c"])
    return {
        m: run(method=m, reps=199, rng=seed(data)).pvalue <= 0.05 for m in ("auto", "asymptotic")
    }


def _tests(options: argparse.Namespace, title: str, **cases: dict[str, Any]) -> None:
    def row(law: str, n: int) -> list[object]:
        found = [
            simulate(
                designs.macro, partial(_rejects, law=law, test=test), options, n=n, law=law, **own
            )
            for test, own in cases.items()
        ]
        return [law, n, *(f"{percent(f['auto'])} ({percent(f['asymptotic'])})" for f in found)]

    header = ["shocks", "T", *(f"`{test}`" for test in cases)]
    show(
        f"{title} at 5%, the asymptotic test's in parentheses",
        header,
        itertools.starmap(row, CASES),
    )


def size(options: argparse.Namespace) -> None:
    nulls = {"test_impact": {"scheme": "recursive"}, "test_long_run": {"scheme": "long run"}}
    _tests(options, "Size", **nulls, test_proxy={})


def power(options: argparse.Namespace) -> None:
    _tests(_fewer(options, 10), "Power", test_impact={}, test_long_run={}, test_proxy={"leak": 0.3})


def _forecast(data: pd.DataFrame, law: str) -> dict[Any, float]:
    future = data[["a", "b", "c"]].to_numpy()[-STEPS:]
    _, lower, upper = fit(data[:-STEPS], law).forecast_interval(STEPS, reps=999, rng=seed(data))
    below, above = future < lower.to_numpy(), future > upper.to_numpy()
    return dict(enumerate((~below & ~above).mean(axis=1))) | {
        "below": below.mean(),
        "above": above.mean(),
    }


def forecasts(options: argparse.Namespace) -> None:
    def row(law: str, n: int) -> list[object]:
        draws = simulate(designs.macro, partial(_forecast, law=law), options, n=n + STEPS, law=law)
        steps = 100 * draws[list(range(STEPS))].mean()
        span = f"{steps.min():.1f} to {steps.max():.1f}"
        return [law, n, span, percent(draws["below"]), percent(draws["above"])]

    header = ["shocks", "T", "covered, by step", "below", "above"]
    show("95% forecast intervals, 1 to 12 steps (%)", header, itertools.starmap(row, CASES))


if __name__ == "__main__":
    run_parts(__doc__, 1000, bands, causes, size, power, forecasts)
