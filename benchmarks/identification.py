"""How often the diagnostics speak: weak identification, the number of factors, diagonality."""

import argparse
from collections.abc import Iterator
from functools import partial

import pandas as pd

import hocsem
from benchmarks import designs
from benchmarks.common import percent, run_parts, show, simulate
from hocsem.simulate import supply_demand


def _fit(data: pd.DataFrame, order: int | tuple[int, ...] = 3) -> int:
    return hocsem.HOCSystem(data).fit(order=order, checks=False).nobs


def warnings(options: argparse.Namespace) -> None:
    def flagged(draws: pd.DataFrame) -> str:
        return percent(draws["weak"] | (draws["error"] != ""))

    def rows() -> Iterator[list[object]]:
        for law in ("normal", "t(5)", "Laplace", "uniform"):
            cells = (
                simulate(designs.symmetric, _fit, options, n=n, d=d, law=law)
                for d in (2, 3)
                for n in (500, 3000)
            )
            yield [f"symmetric errors: {law}", *map(flagged, cells)]
        for order in (3, 4, (3, 4)):
            fit = partial(_fit, order=order)
            cells = (
                simulate(designs.one_normal, fit, options, n=n, d=d)
                for d in (2, 3)
                for n in (500, 3000)
            )
            yield [f"one normal error, order={order}", *map(flagged, cells)]
        for k in (0, 0.2, 0.5):
            cells = (simulate(supply_demand, _fit, options, n=n, k=k) for n in (500, 3000))
            yield [f"the paper's design, k = {k}", *map(flagged, cells), "", ""]

    header = [f"d = {d}, n = {n}" for d in (2, 3) for n in (500, 3000)]
    show("Fits that warn or refuse (%)", ["design", *header], rows())


def _count(data: pd.DataFrame) -> int:
    return hocsem.HOCFactor(data).fit(n_factors="auto", checks=False).n_factors


def factors(options: argparse.Namespace) -> None:
    def row(shape: tuple[int, int]) -> list[object]:
        found = simulate(designs.factors, _count, options, n=5000, shape=[shape])["value"]
        return [
            *shape,
            *map(percent, (found == shape[1], found < shape[1], found > shape[1], found.isna())),
        ]

    header = ["variables", "factors", "right", "too few", "too many", "refused"]
    show('n_factors="auto", n = 5000 (%)', header, map(row, [(5, 1), (5, 2), (6, 3), (10, 3)]))


def _diagonality(data: pd.DataFrame) -> bool:
    return hocsem.HOCSystem(data).fit(checks=False).test_diagonality().pvalue <= 0.05


def diagonality(options: argparse.Namespace) -> None:
    shares = (0, 0.5, 0.75, 1)
    rows = (
        [
            n,
            *(
                percent(
                    simulate(designs.omitted_variable, _diagonality, options, n=n, skewed_share=s)[
                        "value"
                    ]
                )
                for s in shares
            ),
        ]
        for n in (1000, 5000)
    )
    header = [f"skewness {2 * share**1.5:.2g}" + " (size)" * (not share) for share in shares]
    show("Rejections of diagonality, by the omitted variable's skewness (%)", ["n", *header], rows)


if __name__ == "__main__":
    run_parts(__doc__, 1000, warnings, factors, diagonality)
