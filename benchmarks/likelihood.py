"""The likelihood estimator in a VAR(2): its intervals, its bands and its checks."""

import argparse
import itertools
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

import hocsem
from benchmarks import designs
from benchmarks.common import percent, run_parts, show, simulate
from benchmarks.inference import Row, seed
from benchmarks.var import TRUTH, _fewer
from hocsem.diagnostics.checks import checks_of

SIZES = (200, 500)
SHARED = ("t(5), shared volatility", "gamma, shared volatility")
RESAMPLES = 199


def fit(data: pd.DataFrame, **options: Any) -> Any:
    model = hocsem.HOCVAR(data[["a", "b", "c"]], lags=2)
    return model.fit(method="likelihood", **{"checks": False} | options)


def _impacts(data: pd.DataFrame) -> dict[str, float]:
    kinds = {
        "delta": {},
        "auto": {"cov_type": "auto", "cov_kwds": {"reps": RESAMPLES, "progress": False}},
    }
    found, truth = {}, TRUTH[0].ravel()
    for name, options in kinds.items():
        limits = fit(data, rng=seed(data), **options).impact_conf_int()
        inside = (limits["lower"] <= truth) & (truth <= limits["upper"])
        own = np.eye(3, dtype=bool).ravel()
        found |= {name: inside.mean(), f"{name}, own": inside[own].mean()}
    return found


def intervals(options: argparse.Namespace) -> None:
    columns = ["auto", "auto, own", "delta", "delta, own"]

    def row(law: str, n: int) -> Row:
        draws = simulate(designs.macro, _impacts, _fewer(options, 5), n=n, law=law)
        return [law, n, *(percent(draws[name]) for name in columns), percent(draws["error"] != "")]

    cases = itertools.product(("t(5)", "gamma", *SHARED), SIZES)
    title = "Coverage of 95% intervals for all nine impacts, and for the shocks' own three (%)"
    show(title, ["shocks", "T", *columns, "refused"], itertools.starmap(row, cases))


def _responses(data: pd.DataFrame, shocks: int) -> dict[str, float]:
    responses = fit(data).irf(12)
    found = responses.bootstrap(
        RESAMPLES, alpha=0.1, calibrate=True, rng=seed(data), progress=False
    )
    inside = ((found.lower <= TRUTH) & (found.upper >= TRUTH))[..., :shocks]
    return {"all": inside.mean(), "impact": inside[0].mean()}


def bands(options: argparse.Namespace) -> None:
    def row(law: str, n: int) -> Row:
        covered = partial(_responses, shocks=1 if law == "one t(3)" else 3)
        draws = simulate(designs.macro, covered, _fewer(options, 5), n=n, law=law)
        return [
            law,
            n,
            percent(draws["all"]),
            percent(draws["impact"]),
            percent(draws["error"] != ""),
        ]

    cases = itertools.product(("t(5)", "gamma", "one t(3)"), SIZES)
    header = ["shocks", "T", "horizons 0 to 12", "on impact", "refused"]
    show("Coverage of calibrated 90% bands (%)", header, itertools.starmap(row, cases))


def _checked(data: pd.DataFrame) -> dict[str, Any]:
    result = fit(data)
    return {
        "specification": result.test_specification().pvalue <= 0.05,
        "influence": checks_of(result).outcome("influence").passed is False,
        "a": result.test_identification("a").pvalue <= 0.05,
        "c": result.test_identification("c").pvalue <= 0.05,
    }


def checks(options: argparse.Namespace) -> None:
    def row(law: str, n: int) -> Row:
        draws = simulate(designs.macro, _checked, _fewer(options, 3), n=n, law=law)
        return [
            law,
            n,
            *(percent(draws[name]) for name in ("specification", "influence", "a", "c")),
        ]

    laws = ("t(5)", "gamma", "uniform", *SHARED, "one t(3)", "normal, shared volatility")
    header = ["specification p < 0.05", "influence fails", "a identified", "c identified"]
    cases = itertools.product(laws, SIZES)
    show("Checks of valid models (%)", ["shocks", "T", *header], itertools.starmap(row, cases))


def _volume_rejected(series: np.ndarray) -> dict[str, bool]:
    result = hocsem.HOCVAR(series, lags=1).fit(method="likelihood", checks=False)
    return {"rejects": checks_of(result).outcome("specification").passed is False}


def volume(options: argparse.Namespace) -> None:
    def row(n: int) -> Row:
        draws = simulate(designs.volume, _volume_rejected, _fewer(options, 5), n=n)
        return [n, percent(draws["rejects"])]

    title = "Volume that rises with the size of a return (%)"
    show(title, ["T", "specification fails"], map(row, (500, 2000, 6500)))


if __name__ == "__main__":
    run_parts(__doc__, 1000, checks, volume, intervals, bands)
