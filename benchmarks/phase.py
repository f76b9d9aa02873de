"""The phase estimator against the default: accuracy, outliers, coverage, and its price."""

import argparse
from functools import partial

import numpy as np
import pandas as pd

import hocsem
from benchmarks import designs
from benchmarks.accuracy import rmse
from benchmarks.common import percent, run_parts, show, simulate, with_reps
from benchmarks.inference import DELTA, DEMAND, Row, covers, fit
from hocsem.simulate import supply_demand

METHODS = ("refined", "phase")


def _slope(method: str, data: pd.DataFrame) -> dict[str, float]:
    result = fit(data, method=method, **DELTA)
    error, covered = result.params[DEMAND[0]] - DEMAND[1], covers(result.conf_int(), *DEMAND)
    pvalue = result.test_specification().pvalue if method == "phase" else np.nan
    return {"miss": error, "covered": covered, "5%": pvalue <= 0.05, "1%": pvalue <= 0.01}


def two_equations(options: argparse.Namespace) -> None:
    cases = {
        f"the paper's, k = {k}, n = 500": partial(supply_demand, 500, k) for k in (0, 0.2, 0.5)
    }
    cases["lognormal errors, n = 500"] = partial(designs.lognormal, 500)
    for spread in (0.35, 0.5):
        name = f"shared volatility of {spread}, n = 2000"
        cases[name] = partial(designs.shared_volatility, 2000, spread=spread)

    def row(name: str) -> Row:
        draws = simulate(cases[name], {m: partial(_slope, m) for m in METHODS}, options)
        default, phase = (draws[draws["estimator"] == method] for method in METHODS)
        mse = [(part["miss"] ** 2).mean() for part in (default, phase)]
        return [
            name,
            f"{mse[0]:.4f}",
            f"{mse[1]:.4f}",
            f"{mse[1] / mse[0]:.2f}",
            f"{phase['miss'].mean():.3f}",
            *(percent(part["covered"]) for part in (default, phase)),
            f"{percent(phase['5%'])} / {percent(phase['1%'])}",
            " / ".join(str((part["error"] != "").sum()) for part in (default, phase)),
        ]

    header = ["design", "MSE, default", "MSE, phase", "ratio", "bias, phase", "covers, default"]
    header += ["covers, phase", "its test rejects at 5% / 1%", "refused, default / phase"]
    show("The demand slope", header, map(row, cases))


def _system(d: int, share: float, rng: np.random.Generator) -> designs.System:
    system = designs.random_system(d, 5000, 0.5, rng)
    return system._replace(data=designs.contaminate(system.data, rng, share))


def _matrix(method: str, system: designs.System) -> dict[str, float]:
    result = hocsem.HOCSystem(system.data).fit(method=method, checks=False, **DELTA)
    found = {"rmse": rmse(result.structural.to_numpy(), system.structural)}
    if method == "phase":
        ends = result.conf_int().drop("Intercept", level="term")
        truth = -system.structural[~np.eye(len(system.structural), dtype=bool)]
        found["covered"] = ((ends["lower"] <= truth) & (truth <= ends["upper"])).mean()
    return found


def systems(options: argparse.Namespace) -> None:
    def row(case: tuple[int, float]) -> Row:
        reps = options.reps if case[0] == 2 else options.reps // 10
        estimators = {method: partial(_matrix, method) for method in METHODS}
        some = with_reps(options, reps)
        draws = simulate(_system, estimators, some, d=case[0], share=case[1])
        default, phase = (draws[draws["estimator"] == method] for method in METHODS)
        medians = [part["rmse"].median() for part in (default, phase)]
        return [
            case[0],
            f"{case[1]:.1%}",
            reps,
            *(f"{median:.3f}" for median in medians),
            f"{medians[1] / medians[0]:.2f}",
            percent(phase["covered"]),
            " / ".join(str((part["error"] != "").sum()) for part in (default, phase)),
        ]

    header = ["d", "outliers", "draws", "default", "phase", "ratio", "covers, phase"]
    cases = [(5, 0), (10, 0), (2, 0.004), (3, 0.004), (5, 0.004)]
    show("Median RMSE, n = 5000", [*header, "refused, default / phase"], map(row, cases))


if __name__ == "__main__":
    run_parts(__doc__, 2000, two_equations, systems)
