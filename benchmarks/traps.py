"""Designs that lead the estimate astray, and sound ones that look like them.

A fit "passes and misses" if its verdict is a pass and its 95% interval does not hold the truth.
"""

import argparse
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

import hocsem
from benchmarks import designs
from benchmarks.common import percent, run_parts, show, simulate
from benchmarks.designs import Rng, generator, skewed

FEW = {"cov_kwds": {"reps": 199, "progress": False}}
IMPACT = np.array([[1, 0.5], [-0.4, 1]])
MONTHS = pd.period_range("1985-01", periods=420, freq="M")
AT_FLOOR = (MONTHS.year >= 2009) & (MONTHS.year < 2016)

CURVES: dict[str, Callable[[np.ndarray, np.ndarray], np.ndarray]] = {
    "a square": lambda w, z: 0.3 * w**2,
    "a product of two controls": lambda w, z: 0.5 * (w + 1) * (z + w / 2),
    "an exponential": lambda w, z: 0.4 * np.exp(w),
    "a step": lambda w, z: 2.0 * (w > 1.2),
    "none": lambda w, z: 0 * w,
}


def _judged(result: Any, unit: str, interval: Callable[[], Any], truth: float) -> dict[str, bool]:
    passed = result.verdicts.loc[unit, "status"] == "passed"
    lower, upper = interval() if passed else (truth, truth)
    return {"passed": passed, "misled": not lower <= truth <= upper}


def _slope(data: pd.DataFrame, controls: str, rng: Rng, **options: Any) -> dict[str, bool]:
    result = hocsem.HOCSystem.from_formula(f"y + x ~ {controls}", data).fit(
        rng=rng, **FEW, **options
    )
    return _judged(result, "y", lambda: result.conf_int().loc["y", "x"], 1)


def _curved(curve: str, is_skewed: bool, controls: str, rng: Rng) -> dict[str, bool]:
    """The curve enters both equations. The slope is 1."""
    w, z, u, v = rng.normal(size=(4, 3000))
    shared = CURVES[curve](w, z)
    x = w + shared + (rng.gamma(4, size=3000) / 2 if is_skewed else u)
    data = pd.DataFrame({"y": x + shared + 2 * v, "x": x, "w": w, "z": z})
    return _slope(data, controls, rng, recursive=["x", "y"])


def _shares(design: Any, options: argparse.Namespace) -> list[str]:
    draws = simulate(generator, design, options)
    return [percent(draws[name].eq(True)) for name in ("passed", "misled")]


def curved_controls(options: argparse.Namespace) -> None:
    def row(curve: str) -> list[str]:
        ways = (False, "w + z"), (True, "w + z"), (True, "bs(w, df=6) + z + w:z")
        return [
            curve,
            *(s for way in ways for s in _shares(partial(_curved, curve, *way), options)),
        ]

    ways = "normal errors", "a skewed error", "with the advised terms"
    header = ["curve", *(f"{way}: {what}" for way in ways for what in ("pass", "and miss"))]
    show("Curved controls, n = 3000 (%)", header, map(row, CURVES))


def _floor(noise: float, volatility: Any, skip: bool, rng: Rng) -> dict[str, bool]:
    """In seven years of 35, b moves only by `noise`. Otherwise a's shock moves it by -0.4."""
    y = 0.775 * rng.standard_t(5, (len(MONTHS), 2)) @ IMPACT.T
    for t in range(1, len(y)):
        y[t] += np.array([[0.5, 0.1], [0, 0.9]]) @ y[t - 1]
        if AT_FLOOR[t]:
            y[t, 1] = y[t - 1, 1] + noise * rng.normal()
    model = hocsem.HOCVAR(
        pd.DataFrame(y, MONTHS, ["a", "b"]), lags=1, skip=AT_FLOOR if skip else None
    )
    result = model.fit(method="likelihood", volatility=volatility, rng=rng, **FEW)
    return _judged(result, "a", lambda: result.impact_conf_int().loc["b", "a"], -0.4)


def still_spells(options: argparse.Namespace) -> None:
    cases = {
        '`"garch"`': (0, "garch", False),
        "the spell's dates": (0, ["2009-01", "2016-01"], False),
        "none": (0, None, False),
        '`"garch"`, and the rate moves a twentieth as much as usual': (0.05, "garch", False),
        '`"garch"`, with the advised `skip=`': (0, "garch", True),
    }
    rows = ([name, *_shares(partial(_floor, *case), options)] for name, case in cases.items())
    show("A rate at its floor, T = 420 (%)", ["`volatility=`", "pass", "and miss"], rows)


def _variance_in_regressor(rng: Rng) -> dict[str, bool]:
    return _slope(designs.variance_in_regressor(2000, rng), "1", rng)


def _all_pass(data: Any, lags: int = 2, **options: Any) -> dict[str, bool]:
    verdicts = hocsem.HOCVAR(data, lags=lags).fit(**FEW, **options).verdicts
    return {"passed": (verdicts["status"] == "passed").all()}


def _yearly_regimes(turn: float, rng: Rng) -> dict[str, bool]:
    data = designs.volatile(480, "gamma", rng, turn).data
    return _all_pass(data, method="likelihood", volatility=np.arange(480) // 12)


def _wild_date(lags: int, is_typo: bool, rng: Rng) -> dict[str, bool]:
    """One shock of 40 standard deviations, or an error of that size in one recorded value."""
    shocks = skewed(rng, 600, 3)
    shocks[400, 0] = shocks[400, 0] if is_typo else 40
    data = designs.autoregress(shocks @ designs.IMPACTS["general"].T)
    data.iloc[300, 0] += 40 * is_typo
    return _all_pass(data, lags, method="likelihood")


def _random_walks(rng: Rng) -> dict[str, bool]:
    return _all_pass((rng.exponential(size=(400, 2)) @ IMPACT.T).cumsum(axis=0))


def _garch(rng: Rng) -> dict[str, bool]:
    return _all_pass(
        designs.volatile(500, "GARCH", rng).data, method="likelihood", volatility="garch"
    )


def others(options: argparse.Namespace) -> None:
    cases = {
        "the error's variance grows with the regressor, n = 2000": (_variance_in_regressor, False),
        "yearly regimes, and the impacts turn by 30 degrees": (partial(_yearly_regimes, 30), False),
        "yearly regimes, and constant impacts": (partial(_yearly_regimes, 0), True),
        "one huge shock, and a lag too few": (partial(_wild_date, 1, False), False),
        "one huge shock": (partial(_wild_date, 2, False), True),
        "one huge typing error": (partial(_wild_date, 2, True), False),
        "random walks with drift, T = 400": (_random_walks, True),
        'GARCH shocks, with `volatility="garch"`': (_garch, True),
    }
    rows = (
        [
            name,
            "yes" if sound else "no",
            percent(simulate(generator, make, options)["passed"].eq(True)),
        ]
        for name, (make, sound) in cases.items()
    )
    show("Other designs (%)", ["design", "sound", "pass"], rows)


if __name__ == "__main__":
    run_parts(__doc__, 200, curved_controls, still_spells, others)
