"""The likelihood estimator in a VAR(2): its intervals, its bands and its checks."""

import argparse
import itertools
from typing import Any

import numpy as np
import pandas as pd

import hocsem
from benchmarks import designs
from benchmarks.common import fewer, inside, percent, pooled, run_parts, show, simulate
from benchmarks.inference import Row, seed
from benchmarks.var import TRUTH
from hocsem.checks.checks import checks_of

SIZES = (200, 500)
SHARED = ("t(5), shared volatility", "gamma, shared volatility")
RESAMPLES = 199
COVERED = ("impacts", "own impact", "bands", "bands on impact")


def fit(data: pd.DataFrame, **options: Any) -> Any:
    model = hocsem.HOCVAR(data[["a", "b", "c"]], lags=2)
    return model.fit(method="likelihood", **{"checks": False} | options)


def _covered(data: pd.DataFrame) -> dict[str, float]:
    """For each shock, which counts only if it is identified."""
    result = fit(data, rng=seed(data), cov_kwds={"reps": RESAMPLES, "progress": False})
    impacts = inside(*result.impact_conf_int().to_numpy().T.reshape(2, 3, 3), TRUTH[0])
    bands = result.irf(12).bootstrap(RESAMPLES, alpha=0.1, rng=seed(data), progress=False)
    held = inside(bands.lower, bands.upper, TRUTH)
    found = impacts.mean(axis=0), impacts.diagonal(), held.mean(axis=(0, 1)), held[0].mean(axis=0)
    return {
        f"{name}:{j}": own[j] for name, own in zip(COVERED, found, strict=True) for j in range(3)
    }


def coverage(options: argparse.Namespace) -> None:
    def row(law: str, n: int) -> Row:
        draws = simulate(designs.macro, _covered, fewer(options, 10), n=n, law=law)
        cells = [draws.filter(regex=f"^{name}:") for name in COVERED]
        return [law, n, cells[0].count().sum(), *map(pooled, cells)]

    cases = itertools.product(("t(5)", "gamma", *SHARED, "one t(3)"), SIZES)
    header = ["shocks", "T", "identified shocks", *COVERED]
    show("Coverage of 95% intervals and 90% bands (%)", header, itertools.starmap(row, cases))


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
        draws = simulate(designs.macro, _checked, fewer(options, 3), n=n, law=law)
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
        draws = simulate(designs.volume, _volume_rejected, fewer(options, 5), n=n)
        return [n, percent(draws["rejects"])]

    title = "Volume that rises with the size of a return (%)"
    show(title, ["T", "specification fails"], map(row, (500, 2000, 6500)))


if __name__ == "__main__":
    run_parts(__doc__, 1000, checks, volume, coverage)
