"""fit(volatility=) in a VAR(2) of three variables: accuracy, identification, intervals, speed."""

import argparse
import time
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from scipy.optimize import linear_sum_assignment
from scipy.signal import lfilter

import hocsem
from benchmarks import designs
from benchmarks.common import inside, percent, run_parts, show
from hocsem.var.results import HOCVARResults
from hocsem.var.unusual_periods import LEVEL_TO_ADVISE, clustering_pvalue

LENGTHS = (200, 500)
CHANGING = ("GARCH", "break", "stochastic volatility")
UNIDENTIFIED = ("normal", "shared GARCH", "shared stochastic volatility", "shared break")
SHARED = "t(5), shared volatility"
HORIZON = 8


def draws(measure: Callable[..., Any], reps: int, jobs: int, *cell: Any) -> pd.DataFrame:
    """One row for each sample, or for each of its shocks."""

    def one(seed: int) -> pd.DataFrame:
        warnings.simplefilter("ignore", UserWarning)
        found = measure(*cell, np.random.default_rng([1, cell[0], seed]))
        return pd.DataFrame({name: np.atleast_1d(values) for name, values in found.items()})

    return pd.concat(Parallel(jobs)(delayed(one)(seed) for seed in range(reps)))


def fit(data: pd.DataFrame, law: str, **options: Any) -> HOCVARResults:
    """A break has its date given, and everything else is fitted as GARCH."""
    options.setdefault("volatility", [len(data) // 2] if "break" in law else "garch")
    return hocsem.HOCVAR(data, lags=2).fit(method="likelihood", checks=False, **options)


def matched(result: HOCVARResults, impact: np.ndarray) -> tuple[np.ndarray, float]:
    """The true impacts in the estimate's order and signs, and the estimate's error.

    The error is the root mean square sine of the angles between the columns, after whitening.
    """
    turned = np.linalg.solve(impact, result.impact.to_numpy())
    cosines = (turned / np.linalg.norm(turned, axis=0)).T
    own, true = linear_sum_assignment(np.abs(cosines), maximize=True)
    best = cosines[own, true]
    return impact[:, true] * np.sign(best), float(np.sqrt(np.mean(1 - best**2)))


def identified(result: HOCVARResults) -> np.ndarray:
    return np.array([result.test_identification(name).pvalue <= 0.05 for name in result.impact])


def _compare(n: int, law: str, rng: designs.Rng) -> dict[str, Any]:
    data, impact = designs.volatile(n, law, rng)
    with_it, without = fit(data, law), fit(data, law, volatility=None)
    return {
        "error": matched(with_it, impact)[1],
        "error without": matched(without, impact)[1],
        "identified": identified(with_it).mean(),
        "identified without": identified(without).mean(),
        "changes": with_it.test_constant_impact().pvalue < 0.05,
        "clusters": clustering_pvalue(without.model._design) < LEVEL_TO_ADVISE,
    }


def accuracy(options: argparse.Namespace) -> None:
    def rows() -> Iterator[list[Any]]:
        for law in (*CHANGING, "t(5)", "gamma", SHARED, *UNIDENTIFIED):
            for n in LENGTHS:
                found = draws(_compare, options.reps, options.jobs, n, law)
                new, old = found["error"].median(), found["error without"].median()
                errors = [f"{old:.3f}", f"{new:.3f}", f"{new / old:.2f}"]
                shares = ["identified without", "identified", "changes", "clusters"]
                errors = [""] * 3 if law in UNIDENTIFIED else errors
                yield [law, n, *errors, *(percent(found[name]) for name in shares)]

    header = ["shocks", "T", "error without", "with", "ratio", "identified without (%)", "with"]
    header += ["impacts called changing", "volatility said to cluster"]
    show("With and without volatility=", header, rows())


def _turned(n: int, law: str, turn: float, rng: designs.Rng) -> dict[str, Any]:
    result = fit(designs.volatile(n, law, rng, turn).data, law)
    return {"rejects": result.test_constant_impact().pvalue < 0.05}


def power(options: argparse.Namespace) -> None:
    cells = [(n, turn) for n in LENGTHS for turn in (20, 40)]

    def rate(n: int, law: str, turn: float) -> str:
        return percent(draws(_turned, options.reps // 2, options.jobs, n, law, turn)["rejects"])

    rows = (
        [law, *(rate(n, law, turn) for n, turn in cells)] for law in (*CHANGING, "t(5)", "gamma")
    )
    header = ["shocks", *(f"T = {n}, {turn} degrees" for n, turn in cells)]
    show("test_constant_impact rejects at 5% (%)", header, rows)


def _responses(impact: np.ndarray) -> np.ndarray:
    paths = [0 * impact, impact]
    for _ in range(HORIZON):
        paths.append(designs.LAGS[0] @ paths[-1] + designs.LAGS[1] @ paths[-2])
    return np.array(paths[1:])


def _covers(n: int, law: str, rng: designs.Rng) -> dict[str, Any]:
    data, impact = designs.volatile(n, law, rng)
    result = fit(data, law, cov_kwds={"reps": 199})
    truth = matched(result, impact)[0]
    lower, upper = result.impact_conf_int().to_numpy().T.reshape(2, 3, 3)
    bands, paths = result.irf(HORIZON).bootstrap(199, alpha=0.1), _responses(truth)
    return {
        "intervals": inside(lower, upper, truth).mean(axis=0),
        "bands": inside(bands.lower, bands.upper, paths).mean(axis=(0, 1)),
    }


def coverage(options: argparse.Namespace) -> None:
    def rows() -> Iterator[list[Any]]:
        cells = [(law, n) for law in CHANGING for n in LENGTHS] + [(SHARED, 200), ("t(5)", 500)]
        for law, n in cells:
            found = draws(_covers, options.reps // 2, options.jobs, n, law)
            yield [law, n, found["bands"].count(), *(percent(found[name]) for name in found)]

    header = ["shocks", "T", "identified shocks", "95% intervals", "90% bands"]
    show("Coverage (%)", header, rows())


def _other_tools(n: int, law: str, rng: designs.Rng) -> dict[str, Any]:
    data, impact = designs.volatile(n + 1, law, rng, scheme="recursive")
    data, following = data[:-1], data.to_numpy()[-1]
    results = {"with": fit(data, law), "without": fit(data, law, volatility=None)}
    scales = results["with"].volatilities.to_numpy()[-1]
    found = {"wild": (scales**2).mean() > 1}
    for name, result in results.items():
        _, lower, upper = (
            frame.to_numpy()[0] for frame in result.forecast_interval(1, alpha=0.1, reps=199)
        )
        found[name] = ((lower <= following) & (following <= upper)).mean()
    pvalue = results["with"].test_impact(recursive=list(data), reps=99).pvalue
    found["test"] = np.nan if np.isnan(pvalue) else pvalue <= 0.05

    bands = results["without"].cholesky().irf(HORIZON).bootstrap(99, alpha=0.1)
    paths = _responses(impact)
    return found | {"bands": inside(bands.lower, bands.upper, paths)[paths != 0].mean()}


def other_tools(options: argparse.Namespace) -> None:
    def rows() -> Iterator[list[Any]]:
        for law in ("GARCH", "break"):
            found = draws(_other_tools, options.reps, options.jobs, 300, law)
            wild, calm = found[found["wild"]], found[~found["wild"]]
            forecasts = (percent(own[name]) for own in (wild, calm) for name in ("without", "with"))
            yield [law, *forecasts, percent(found["test"]), percent(found["bands"])]

    header = ["shocks", "90% forecasts after wild times, without", "with", "after calm, without"]
    header += ["with", "test_impact rejects", "Cholesky bands"]
    show("Forecasts, a true recursive order, and bands (%), T = 300", header, rows())


def _alarms(n: int, size: int, lags: int, law: str, rng: designs.Rng) -> dict[str, Any]:
    shocks = [designs.scaled_shocks(n + 100, law, rng)[0] for _ in range(size // 3)]
    impulses = np.hstack(shocks) @ (np.eye(size) + 0.2 * rng.normal(size=(size, size)))
    model = hocsem.HOCVAR(lfilter([1], [1, -0.6], impulses, axis=0)[100:], lags=lags)
    cov_type = "HAC" if rng.random() < 0.5 else "auto"
    result = model.fit(method="likelihood", volatility="garch", cov_type=cov_type, checks=False)
    found = {name: status != "passed" for name, status in result.checks["status"].items()}
    return found | {"clusters": clustering_pvalue(model._design) < LEVEL_TO_ADVISE}


def false_alarms(options: argparse.Namespace) -> None:
    names = [
        "constant impact",
        "specification",
        "influence",
        "correlation",
        "whiteness",
        "clusters",
    ]

    def rows() -> Iterator[list[Any]]:
        for size, lags, law in [
            (3, 2, "GARCH"),
            (3, 24, "GARCH"),
            (3, 24, "t(5)"),
            (6, 12, "GARCH"),
        ]:
            found = draws(_alarms, options.reps // 5, options.jobs, 420, size, lags, law)
            yield [law, size, lags, *(percent(found[name]) for name in names)]

    show("Valid VARs that a check does not pass (%)", ["shocks", "d", "lags", *names], rows())


def speed(options: argparse.Namespace) -> None:
    def seconds(n: int, volatility: Any, checks: bool) -> float:
        times = []
        for seed in range(9 if n < 5000 else 3):
            data = designs.volatile(n, "GARCH", np.random.default_rng(seed)).data
            start = time.process_time()
            hocsem.HOCVAR(data, lags=2).fit(
                method="likelihood", volatility=volatility, checks=checks
            )
            times.append(time.process_time() - start)
        return float(np.median(times))

    def rows() -> Iterator[list[Any]]:
        for n in (200, 500, 6000, 20_000, 60_000):
            cells: list[Any] = [f"{n:,}"]
            for checks in (True, False):
                old, new = seconds(n, None, checks), seconds(n, "garch", checks)
                cells += [f"{new:.3f}", f"{new / old:.1f}"]
            yield cells

    warnings.simplefilter("ignore", UserWarning)
    header = ["T", "seconds", "over the fit without", "with checks=False", "over the fit without"]
    show('A fit with volatility="garch"', header, rows())


if __name__ == "__main__":
    run_parts(__doc__, 300, accuracy, power, coverage, other_tools, false_alarms, speed)
