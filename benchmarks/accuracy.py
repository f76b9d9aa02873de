"""Median RMSE of Lambda's off-diagonal entries: hocsem, the paper, FastICA and other peers."""

import argparse
import subprocess
import tempfile
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy.optimize import linear_sum_assignment, minimize
from scipy.special import digamma, gammaln

import hocsem
from benchmarks import designs
from benchmarks.common import fastica, picard, run_parts, show, simulate, with_reps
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


def student_likelihood(resid: np.ndarray) -> np.ndarray:
    """Lanne, Meitz and Saikkonen's (2017) estimator with Student-t shocks, as in svars' id.ngml.

    It maximises over the unmixing matrix and each shock's degrees of freedom, from Cholesky's.
    """
    size = resid.shape[1]
    whitener = np.linalg.inv(np.linalg.cholesky(np.cov(resid.T)))
    white = resid @ whitener.T

    def cost(point: np.ndarray) -> tuple[float, np.ndarray]:
        rows, df = point[:-size].reshape(size, size), np.exp(point[-size:])
        shocks = white @ rows.T
        pull = (df + 1) * shocks / (df + shocks**2)
        logs = np.log1p(shocks**2 / df).mean(axis=0)
        density = gammaln((df + 1) / 2) - gammaln(df / 2) - np.log(df) / 2 - (df + 1) / 2 * logs
        in_rows = np.linalg.inv(rows).T - pull.T @ white / len(white)
        in_df = df * (digamma((df + 1) / 2) - digamma(df / 2) - logs) - 1 + (pull * shocks).mean(0)
        return -density.sum() - np.linalg.slogdet(rows)[1], -np.append(in_rows, in_df / 2)

    start = np.append(np.eye(size), np.full(size, np.log(5)))
    bounds = [(None, None)] * size**2 + [(np.log(2), np.log(200))] * size
    best = minimize(cost, start, jac=True, method="L-BFGS-B", bounds=bounds).x
    return best[:-size].reshape(size, size) @ whitener


def _var_errors(data: pd.DataFrame) -> dict[str, float]:
    model = hocsem.HOCVAR(data[["a", "b", "c"]], lags=2)
    choices = {
        "order 3": {},
        "order (3, 4)": {"order": (3, 4)},
        "likelihood": {"method": "likelihood"},
    }
    fits = {name: model.fit(checks=False, **given) for name, given in choices.items()}
    resid = fits["order 3"].resid.to_numpy()
    rows = {name: fit.structural.to_numpy() for name, fit in fits.items()}
    rows |= {
        "FastICA": fastica(resid),
        "Picard": picard(resid),
        "t likelihood": student_likelihood(resid),
    }
    return {name: rmse(own, designs.THREE) for name, own in rows.items()}


def var(options: argparse.Namespace) -> None:
    rivals = ["order 3", "order (3, 4)", "FastICA", "Picard", "t likelihood"]
    options = with_reps(options, 3 * options.reps)

    def row(law: str, n: int) -> list[object]:
        medians = simulate(designs.macro, _var_errors, options, n=n, law=law)[
            [*rivals, "likelihood"]
        ].median()
        ratio = medians["likelihood"] / medians[rivals].min()
        return [law, n, *(f"{value:.3f}" for value in medians), f"{ratio:.2f}"]

    laws = ("t(5)", "Laplace", "gamma", "mixed", "uniform")
    header = ["shocks", "T", *rivals, "likelihood", "over the best other"]
    show("A VAR(2), d = 3", header, (row(law, n) for law in laws for n in (200, 500)))


if __name__ == "__main__":
    warnings.simplefilter("ignore", hocsem.WeakIdentificationWarning)
    run_parts(__doc__, 100, sizes, peers, var)
