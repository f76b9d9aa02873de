"""Median RMSE of Lambda's off-diagonal entries: hocsem, the paper, FastICA and DirectLiNGAM."""

import argparse
import subprocess
import tempfile
import warnings
from pathlib import Path
from typing import Any

import numpy as np
from scipy.optimize import linear_sum_assignment

import hocsem
from benchmarks.common import fastica, run_parts, show
from benchmarks.designs import System, random_system


def rmse(rows: np.ndarray | None, truth: np.ndarray) -> float:
    """Every method's rows are matched to the true ones. A refusal gives NaN."""
    if rows is None:
        return np.nan
    likeness = np.abs(rows @ np.linalg.inv(truth))
    matched = rows[
        linear_sum_assignment((likeness / np.linalg.norm(likeness, axis=1)[:, None]).T, True)[1]
    ]
    errors = matched / np.diag(matched)[:, None] - truth
    return float(np.sqrt((errors**2).sum() / (truth.size - len(truth))))


def ours(data: np.ndarray, **options: Any) -> np.ndarray | None:
    try:
        return hocsem.HOCSystem(data).fit(checks=False, **options).structural.to_numpy()
    except hocsem.IdentificationError:
        return None


def paper(data: np.ndarray, rng: np.random.Generator) -> np.ndarray | None:
    return ours(data, method="eigen", rng=rng)


def direct_lingam(python: str, systems: list[System]) -> np.ndarray:
    with tempfile.TemporaryDirectory() as folder:
        samples, answers = Path(folder, "samples.npy"), Path(folder, "answers.npy")
        np.save(samples, [system.data for system in systems])
        subprocess.run(
            [python, Path(__file__).with_name("lingam_worker.py"), samples, answers], check=True
        )
        return np.load(answers)


def median(estimates: Any, systems: list[System]) -> str:
    errors = [
        rmse(rows, system.structural) for rows, system in zip(estimates, systems, strict=True)
    ]
    refused = int(np.isnan(errors).sum())
    return f"{np.nanmedian(errors):.3f}" + f" ({refused} refused)" * bool(refused)


def sizes(options: argparse.Namespace) -> None:
    def row(d: int, n: int) -> list[object]:
        rng = np.random.default_rng([d, n])
        systems = [random_system(d, n, 0.5, rng) for _ in range(options.reps)]
        methods = ours, lambda data: paper(data, rng), fastica
        return [d, n, *(median([method(s.data) for s in systems], systems) for method in methods)]

    rows = (row(*size) for size in ((3, 500), (5, 5000), (10, 5000), (20, 20_000)))
    show("Correlated errors", ["d", "n", "hocsem", "paper's estimator", "FastICA"], rows)


def peers(options: argparse.Namespace) -> None:
    def row(law: str, recursive: bool, k: float) -> list[object]:
        rng = np.random.default_rng(0)
        systems = [random_system(5, 5000, k, rng, recursive, law) for _ in range(options.reps)]
        order = 3 if law == "gamma" else 4
        columns = [
            [ours(s.data, order=order) for s in systems],
            [ours(s.data, order=order, uncorrelated=True) for s in systems],
            [fastica(s.data) for s in systems],
        ]
        lingam = (
            median(direct_lingam(options.lingam, systems), systems) if options.lingam else "not run"
        )
        case = [
            law,
            "recursive" if recursive else "simultaneous",
            "correlated" if k else "independent",
        ]
        return [*case, *(median(column, systems) for column in columns), lingam]

    rows = (
        row(law, recursive, k)
        for law in ("gamma", "Laplace")
        for recursive in (False, True)
        for k in (0, 0.5)
    )
    header = [
        "shocks",
        "system",
        "errors",
        "hocsem",
        "hocsem, uncorrelated",
        "FastICA",
        "DirectLiNGAM",
    ]
    show("Against the peers, d = 5, n = 5000", header, rows)


if __name__ == "__main__":
    warnings.simplefilter("ignore", hocsem.WeakIdentificationWarning)
    run_parts(__doc__, 100, sizes, peers)
