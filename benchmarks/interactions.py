"""An effect that varies with a control, and intervals with instruments of doubtful strength."""

import argparse
import itertools
from functools import partial

import numpy as np
import pandas as pd

import hocsem
from benchmarks import designs
from benchmarks.common import inside, percent, run_parts, show, simulate
from benchmarks.inference import seed

DRAWS = {"reps": 199}
DESIGNS = {  # the formula's end, and the options of the fit
    "binary": ("", {}),
    "continuous": ("", {}),
    "panel of 10 periods": (" | firm", {}),
    "20 clusters": ("", {"cov_kwds": DRAWS | {"groups": "state"}}),
    "instruments, normal errors": (" + z:g", {"exclude": {"y": ["z", "z:g"]}}),
}


def varying(n: int, kind: str, slope: float, rng: np.random.Generator) -> pd.DataFrame:
    """The effect of x is 1 + `slope` g. A normal confounder biases OLS."""
    g = rng.normal(size=n) if kind == "continuous" else 1.0 * rng.integers(2, size=n)
    (z, common, noise), firm = rng.normal(size=(3, n)), np.arange(n) // 10
    effect = rng.normal(size=n)[firm] * kind.startswith("panel")
    v = rng.normal(size=n) if kind.endswith("normal errors") else designs.skewed(rng, n)
    state = np.arange(n) % 20
    if kind == "20 clusters":  # each has its own shift in x and y, and its own slope in g
        common = 0.8 * common + 0.6 * rng.normal(size=20)[state]
        noise += 0.5 * rng.normal(size=20)[state] * g
    x = 1 + 0.5 * g + 0.5 * z + effect + v + 0.7 * common
    y = x * (1 + slope * g) - g + effect + noise + 0.7 * common
    return pd.DataFrame({"y": y, "x": x, "g": g, "z": z, "firm": firm, "state": state})


def _fitted(data: pd.DataFrame, kind: str, term: str) -> dict[str, float]:
    end, options = DESIGNS[kind]
    model = hocsem.HOCSystem.from_formula(f"y + x ~ g + z{term}{end}", data)
    result = model.fit(recursive=["x", "y"], rng=seed(data), **{"cov_kwds": DRAWS} | options)
    if result.verdicts.loc["y", "status"] != "passed":
        return {"passes": 0}
    ends = result.conf_int().loc["y"] if term else None
    truth = {"x": 1, "x:g": 0.5} if term else {}
    return {"passes": 1} | {name: inside(*ends.loc[name], own) for name, own in truth.items()}


def interactions(options: argparse.Namespace) -> None:
    def row(kind: str, n: int) -> list[object]:
        own, plain = (
            simulate(
                varying,
                partial(_fitted, kind=kind, term=term),
                options,
                n=n,
                kind=kind,
                slope=slope,
            )
            for term, slope in ((" + x:g", 0.5), ("", 0.0))
        )
        return [kind, n, *map(percent, (own["x"], own["x:g"], own["passes"], plain["passes"]))]

    header = ["g", "n", "covers x", "covers x:g", "passes", "passes with no interaction"]
    cases = itertools.product(DESIGNS, (1000, 3000))
    show("95% intervals among passes, and passes (%)", header, itertools.starmap(row, cases))


def instrumented(f: float, count: int, rng: np.random.Generator) -> pd.DataFrame:
    """Normal errors with a correlation of 0.9, and instruments whose expected F is `f`."""
    z, (e, v) = rng.normal(size=(1000, count)), rng.normal(size=(2, 1000))
    x = 3 + np.sqrt((f - 1) / 1000) * z.sum(axis=1) + 0.9 * e + np.sqrt(0.19) * v
    return pd.DataFrame(z).add_prefix("z").assign(x=x, y=1 + 0.5 * x + e)


def _robust(data: pd.DataFrame) -> dict[str, float]:
    names = list(data.filter(like="z"))
    model = hocsem.HOCSystem(data[["y", "x"]], data[names])
    result = model.fit(recursive=["x", "y"], exclude={"y": names}, cov_kwds=DRAWS, rng=seed(data))
    found = {"set": any(low <= 0.5 <= high for low, high in result.robust_conf_set("y", "x"))}
    if result.verdicts.loc["y", "status"] != "passed":
        return found | {"passes": 0}
    ends = result.conf_int().loc["y"]
    held = {name: inside(*ends.loc[name], own) for name, own in (("x", 0.5), ("Intercept", 1))}
    return found | held | {"passes": 1}


def weak_instruments(options: argparse.Namespace) -> None:
    def row(count: int, f: float) -> list[object]:
        draws = simulate(instrumented, _robust, options, f=f, count=count)
        return [count, f, *(percent(draws[name]) for name in ("set", "passes", "x", "Intercept"))]

    header = ["instruments", "F", "robust set covers", "passes", "then: slope", "intercept"]
    cases = itertools.product((1, 5), (12, 20, 50))
    show("95% sets and intervals (%)", header, itertools.starmap(row, cases))


if __name__ == "__main__":
    run_parts(__doc__, 300, interactions, weak_instruments)
