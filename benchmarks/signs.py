"""Sign restrictions: the coverage and width of their bands, and their test."""

import argparse
import itertools
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import hocsem
from benchmarks import designs
from benchmarks.common import inside, percent, run_parts, show, simulate
from benchmarks.inference import seed

NAMES, HORIZONS, DRAWS = list("abcde"), 8, 199
IMPACT = np.array(
    [
        [1.0, 0.5, -0.4, 0.3, 0.2],
        [-0.6, 1.0, 0.3, -0.2, 0.4],
        [0.5, 0.4, 1.0, -0.3, -0.4],
        [0.3, -0.4, 0.2, 1.0, 0.3],
        [-0.2, 0.3, 0.4, -0.3, 1.0],
    ]
)
THEORY = {"named": {"a": "+", "b": "-", "c": "+"}}  # the signs of the first column alone
FITS: dict[str, dict[str, str]] = {
    "normal": {},
    "shared volatility": {},
    "named shock skewed": {},
    "another shock skewed": {},
    "all skewed": {},
    "t(5)": {"method": "likelihood"},
    "GARCH": {"method": "likelihood", "volatility": "garch"},
}


class Sample(NamedTuple):
    data: pd.DataFrame
    responses: np.ndarray  # (horizon, variable), to the first shock


def _shocks(n: int, d: int, law: str, rng: np.random.Generator) -> tuple[np.ndarray, float]:
    """The shocks, and the first one's standard deviation in the periods after a run-in of 100."""
    shocks = rng.normal(size=(n, d))
    if law == "shared volatility":
        return shocks * rng.lognormal(-(0.35**2), 0.35, (n, 1)), 1.0
    if law in ("t(5)", "GARCH"):
        (first, scales), (others, _) = (designs.scaled_shocks(n, law, rng) for _ in range(2))
        return np.hstack([first, others])[:, :d], np.sqrt(np.mean(scales[101:, 0] ** 2))
    skewed = {"named shock skewed": [0], "another shock skewed": [1], "all skewed": range(d)}
    for column in skewed.get(law, ()):
        shocks[:, column] = designs.skewed(rng, n)
    return shocks, 1.0


def sample(n: int, d: int, law: str, rng: np.random.Generator, zeros: bool = False) -> Sample:
    """A VAR(1). With `zeros`, the first shock does not move b and c on impact."""
    impact, lags = IMPACT[:d, :d].copy(), 0.6 * np.eye(d) + 0.15 * np.roll(np.eye(d), 1, axis=0)
    impact[1:3, 0] *= not zeros
    shocks, size = _shocks(n + 100, d, law, rng)
    path = shocks @ impact.T
    for t in range(1, len(path)):
        path[t] += lags @ path[t - 1]
    truth = [np.linalg.matrix_power(lags, h) @ impact[:, 0] for h in range(HORIZONS + 1)]
    return Sample(pd.DataFrame(path[100:], columns=NAMES[:d]), size * np.array(truth))


def _fit(data: pd.DataFrame, law: str, lags: int = 1) -> Any:
    return hocsem.HOCVAR(data, lags=lags).fit(**FITS[law])


def _band(result: Any, data: pd.DataFrame, **options: Any) -> tuple[np.ndarray, np.ndarray]:
    responses = result.sign_svar(THEORY, **options).irf(HORIZONS)
    found = responses.bootstrap(DRAWS, alpha=0.1, rng=seed(data), progress=False)
    return found.lower[..., 0], found.upper[..., 0]


def _covered(drawn: Sample, law: str, lags: int) -> dict[Any, float]:
    result = _fit(drawn.data, law, lags)
    try:
        lower, upper = _band(result, drawn.data)
    except hocsem.LabelingError:
        return {"refused": 1}
    found: dict[Any, float] = dict(enumerate(inside(lower, upper, drawn.responses).ravel()))
    if "skewed" in law and drawn.data.shape[1] == 3:
        alone = np.diff(_band(result, drawn.data, theory_only=True), axis=0)
        found["width"] = (upper - lower).mean() / alone.mean()
    return found | {"refused": 0}


def bands(options: argparse.Namespace) -> None:
    def row(d: int, law: str, n: int, lags: int) -> list[object]:
        draws = simulate(sample, partial(_covered, law=law, lags=lags), options, n=n, d=d, law=law)
        cells = 100 * draws[list(range((HORIZONS + 1) * d))].mean().to_numpy(float).reshape(-1, d)
        width = f"{draws['width'].mean():.2f}" if "width" in draws else ""
        worst = (f"{value:.1f}" for value in (cells.mean(axis=1).min(), cells.min()))
        return [d, law, n, lags, *worst, width, percent(draws["refused"])]

    header = ["variables", "shocks", "T", "lags"]
    header += ["worst horizon", "worst response", "width", "refused"]
    laws = [law for law in FITS if law != "all skewed"]
    cases = [*itertools.product((3, 5), laws, (200, 500), [1]), (3, "named shock skewed", 500, 24)]
    title = "Coverage of 90% bands (%), and their width over that by theory alone"
    show(title, header, itertools.starmap(row, cases))


def _rejects(drawn: Sample, law: str, theories: dict[str, Any]) -> dict[str, bool]:
    test = partial(_fit(drawn.data, law).test_signs, reps=DRAWS, rng=seed(drawn.data))
    return {name: test({"named": own}).pvalue <= 0.05 for name, own in theories.items()}


def test(options: argparse.Namespace) -> None:
    general = {"true": THEORY["named"], "false": {"a": "+", "b": "+", "c": "-"}}
    at_zero = {"true, two at zero": THEORY["named"], "true zeros": {"a": "+", "b": 0, "c": 0}}

    def row(law: str, n: int) -> list[object]:
        found = {}
        for zeros, theories in ((False, general), (True, at_zero)):
            rejects = partial(_rejects, law=law, theories=theories)
            draws = simulate(sample, rejects, options, n=n, d=3, law=law, zeros=zeros)
            found |= {name: percent(draws[name]) for name in theories}
        return [law, n, *(found[name] for name in ["true", *at_zero, "false"])]

    cases = itertools.product(("all skewed", "named shock skewed", "t(5)", "GARCH"), (200, 500))
    header = ["shocks", "T", "true", *at_zero, "false"]
    show("Theories that test_signs rejects at 5% (%)", header, itertools.starmap(row, cases))


if __name__ == "__main__":
    run_parts(__doc__, 200, bands, test)
