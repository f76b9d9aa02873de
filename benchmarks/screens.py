"""What the screens of a wide system lose, against the whole tests that they stand in for."""

import argparse
from typing import Any

import numpy as np

import hocsem
from benchmarks import designs
from benchmarks.common import percent, run_parts, show, simulate

LEVELS = {"specification": 0.001, "diagonality": 0.01}
# Each fault's size at d = 10 and at d = 20, chosen so that the whole tests sometimes miss it.
FAULTS = {
    "none": (0, 0),
    "one error's mean is curved in another": (1.3, 1.1),
    "one error's variance depends on another": (1.2, 1.2),
    "one error holds the product of two others": (0.19, 0.25),
    "a skewed omitted variable in every equation": (0.3, 0.3),
    "a small product in every equation": (0.05, 0.05),
}
ROWS = {10: 5000, 20: 8000}


def faulty(fault: str, d: int, rng: np.random.Generator) -> np.ndarray:
    """Gamma shifters, three normal common effects, and one fault."""
    n, size = ROWS[d], FAULTS[fault][d > 10]
    own = designs.skewed(rng, n, d)
    errors = own + 0.4 * rng.normal(size=(n, 3)) @ rng.normal(size=(3, d))
    if "curved" in fault:
        errors[:, 0] += size * np.cos(2 * own[:, 1])
    elif "variance" in fault:
        errors[:, 0] += own[:, 0] * (np.exp(size * np.tanh(own[:, 1])) - 1)
    elif "two others" in fault:
        errors[:, 0] += size * own[:, 1] * own[:, 2]
    elif "omitted" in fault:
        errors += size * designs.skewed(rng, n, 1) * rng.normal(size=d)
    else:
        errors += size * np.roll(own, 1, axis=1) * np.roll(own, 2, axis=1)
    return errors @ np.linalg.inv(designs.random_system(d, 1, 0, rng).structural).T


def rejections(data: np.ndarray) -> dict[str, Any]:
    result = hocsem.HOCSystem(data).fit(checks=False)
    checks, found = result.checks, {}
    for name, level in LEVELS.items():
        pvalue = getattr(result, f"test_{name}")().pvalue
        found[f"{name} check"] = checks.loc[name, "status"] == "failed"
        found[f"{name} test"] = pvalue < level
        found[f"{name} run"] = checks.loc[name, "pvalue"] == pvalue
    return found | {
        f"either {kind}": any(found[f"{name} {kind}"] for name in LEVELS)
        for kind in ("check", "test", "run")
    }


def power(options: argparse.Namespace) -> None:
    shown = [f"{name} {kind}" for name in (*LEVELS, "either") for kind in ("check", "test")]

    def row(d: int, fault: str) -> list[object]:
        draws = simulate(faulty, rejections, options, fault=[fault], d=[d])
        return [d, fault, *(percent(draws[name]) for name in (*shown, "either run"))]

    header = ["d", "fault", *shown, "a whole test is run"]
    show("Failures, in percent", header, (row(d, fault) for d in ROWS for fault in FAULTS))


if __name__ == "__main__":
    run_parts(__doc__, 100, power)
