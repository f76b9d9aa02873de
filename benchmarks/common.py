"""Command-line options, tables and peers that the benchmarks share."""

import argparse
import os
import warnings
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd

import hocsem


def arguments(
    description: str | None, parts: Sequence[str], reps: int | None
) -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--only", nargs="+", choices=parts, default=parts, help="parts to run")
    parser.add_argument("--reps", type=int, default=reps, help="draws for each cell")
    parser.add_argument("--quick", action="store_true", help="few draws: a check, not a result")
    parser.add_argument("--jobs", type=int, default=-1, help="workers; the results do not change")
    parser.add_argument("--lingam", help="a Python that has lingam (accuracy only)")
    options = parser.parse_args()
    os.environ["PYTHONWARNINGS"] = "ignore::UserWarning"  # for the workers
    options.reps = 100 if options.quick else options.reps
    return options


def run_parts(
    description: str | None, reps: int, *parts: Callable[[argparse.Namespace], None]
) -> None:
    """Run the parts that the command line asks for, by their functions' names."""
    named = {part.__name__: part for part in parts}
    options = arguments(description, list(named), reps)
    for name in options.only:
        named[name](options)


def simulate(
    design: Any, estimators: Any, options: argparse.Namespace, **grid: Any
) -> pd.DataFrame:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        return hocsem.simulate.monte_carlo(
            design, estimators, reps=options.reps, grid=grid, n_jobs=options.jobs
        )


def show(title: str, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Print a Markdown table, a row as soon as it is ready."""
    print(f"\n## {title}\n\n| {' | '.join(header)} |\n|{'---|' * len(header)}", flush=True)
    for row in rows:
        print(f"| {' | '.join(map(str, row))} |", flush=True)


def percent(outcomes: pd.Series) -> str:
    """The share of successes among the draws that have an outcome."""
    return f"{100 * outcomes.dropna().astype(float).mean():.1f}"


def inside(lower: Any, upper: Any, truth: Any) -> np.ndarray:
    """One where an interval holds the truth, zero where it misses, and NaN where none is given."""
    return np.where(np.isnan(lower), np.nan, (lower <= truth) & (truth <= upper))


def pooled(draws: pd.DataFrame) -> str:
    """The share of successes among all the cells that have an outcome."""
    return percent(pd.Series(draws.to_numpy(float).ravel()))


def with_reps(options: argparse.Namespace, reps: int) -> argparse.Namespace:
    return argparse.Namespace(**vars(options) | {"reps": reps})


def fewer(options: argparse.Namespace, divisor: int) -> argparse.Namespace:
    return with_reps(options, options.reps // divisor)


def _square(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return values**2, 2 * values.mean(axis=-1)


def fastica(data: np.ndarray, skew: bool = False) -> np.ndarray:
    """scikit-learn's unmixing matrix, with its default contrast or the paper's skew contrast."""
    from sklearn.decomposition import FastICA
    from sklearn.exceptions import ConvergenceWarning

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        # Deflation is the default of the MATLAB package that the paper used.
        paper = {"fun": _square, "algorithm": "deflation"} if skew else {}
        ica = FastICA(whiten="unit-variance", random_state=0, **paper)
        return ica.fit(data).components_


def picard(data: np.ndarray) -> np.ndarray:
    """python-picard's unmixing matrix, by its likelihood without the orthogonal constraint."""
    from picard import picard as fit

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        whitener, rows, _ = fit(data.T, ortho=False, extended=True, random_state=0)
    return rows @ whitener
