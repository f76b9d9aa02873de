"""Local projections, bands with a weak proxy, and the test of invertibility."""

import argparse
import itertools
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.tsa.vector_ar.var_model import ma_rep

import hocsem
from benchmarks import designs
from benchmarks.common import inside, percent, run_parts, show, simulate, with_reps
from benchmarks.inference import seed

HORIZONS, DRAWS = 12, 199
IMPACT = designs.IMPACTS["general"]
ECHO = np.r_[1, np.zeros(4), np.full(6, 0.12), np.zeros(2)]  # moving-average terms at lags 5 to 10
TRUTH = ma_rep(designs.LAGS, HORIZONS) @ IMPACT


def _by_horizon(draws: pd.DataFrame, name: str) -> list[str]:
    """The mean coverage, and the least and greatest at any one horizon."""
    cells = 100 * draws[[f"{name} {h}" for h in range(HORIZONS + 1)]].mean().to_numpy(float)
    return [f"{cells.mean():.1f}", f"{cells.min():.1f} to {cells.max():.1f}"]


def _held(name: str, held: np.ndarray) -> dict[str, float]:
    return {f"{name} {h}": np.mean(own) for h, own in enumerate(held)}


def with_echo(n: int, echo: bool, rng: np.random.Generator) -> pd.DataFrame:
    """The VAR(2) with skewed shocks. With an `echo`, each comes back at lags 5 to 10."""
    shocks = designs.skewed(rng, n + 100, 3)
    if echo:
        shocks = np.column_stack([np.convolve(own, ECHO)[: n + 100] for own in shocks.T])
    return designs.autoregress(shocks @ IMPACT.T)


def _covered(data: pd.DataFrame, echo: bool, lags: int) -> dict[str, float]:
    result, found = hocsem.HOCVAR(data, lags=lags).fit(), {}
    if (result.verdicts["status"] != "passed").any():
        return {}
    truth = np.apply_along_axis(np.convolve, 0, TRUTH, ECHO)[: HORIZONS + 1] if echo else TRUTH
    for name in ("irf", "local_projections"):
        bands = getattr(result, name)(HORIZONS).bootstrap(DRAWS, alpha=0.1, rng=seed(data))
        found |= _held(name, inside(bands.lower, bands.upper, truth))
    return found


def projections(options: argparse.Namespace) -> None:
    def row(echo: bool, n: int, lags: int) -> list[object]:
        covered = partial(_covered, echo=echo, lags=lags)
        reps = options.reps * (5 if echo and n == 500 else 1)  # there, few samples pass
        draws = simulate(with_echo, covered, with_reps(options, reps), n=n, echo=echo)
        model = "omitted moving-average terms" if echo else "a true VAR"
        passes = draws["irf 0"].notna().sum()
        return [
            model,
            n,
            lags,
            passes,
            *_by_horizon(draws, "local_projections"),
            *_by_horizon(draws, "irf"),
        ]

    header = ["data", "T", "lags", "passes", "projections", "by horizon", "VAR", "by horizon"]
    cases = [*itertools.product((False, True), (240, 500), [2]), (False, 240, 12), (False, 500, 24)]
    show("Coverage of 90% bands (%)", header, itertools.starmap(row, cases))


def proxied(n: int, f: float, dates: int, rng: np.random.Generator) -> pd.DataFrame:
    """A proxy for the first shock, whose expected first-stage F is `f`. It is zero but on `dates`.

    That shock makes little of its variable's residual, so the endogeneity is strong.
    """
    shocks, impact = rng.normal(size=(n + 100, 3)), IMPACT * [0.6, 1.5, 1.5]
    correlation = np.sqrt((f - 1) / dates) * np.linalg.norm(impact[0]) / impact[0, 0]
    proxy = correlation * shocks[100:, 0] + np.sqrt(1 - correlation**2) * rng.normal(size=n)
    proxy[rng.permutation(n)[dates:]] = 0
    return designs.autoregress(shocks @ impact.T).assign(proxy=proxy)


def _fit(data: pd.DataFrame, lags: int) -> Any:
    return hocsem.HOCVAR(data[["a", "b", "c"]], lags=lags).fit(checks=False)


def _robust(data: pd.DataFrame, lags: int) -> dict[str, float]:
    scheme = _fit(data, lags).proxy_svar({"z": data["proxy"]}, variable="a")
    bands = scheme.irf(HORIZONS, size={"z": ("a", 1)}).bootstrap(DRAWS, alpha=0.1, rng=seed(data))
    held = inside(bands.lower, bands.upper, TRUTH[..., :1] / TRUTH[0, 0, 0])
    return _held("band", [held[0, 1:], *held[1:]]) | {"unbounded": np.isinf(bands.upper).any()}


def weak_proxy(options: argparse.Namespace) -> None:
    def row(f: float, lags: int, dates: int = 400) -> list[object]:
        draws = simulate(proxied, partial(_robust, lags=lags), options, n=400, f=f, dates=dates)
        return [f, lags, dates, *_by_horizon(draws, "band"), percent(draws["unbounded"])]

    cases = [(2, 2), (5, 2), (10, 2), (50, 2), (10, 12), (50, 12), (5, 24), (50, 24), (5, 2, 20)]
    header = ["F", "lags", "dates with a proxy", "coverage", "by horizon", "unbounded"]
    show(
        "90% bands for a shock of a given size, T = 400 (%)", header, itertools.starmap(row, cases)
    )


def news(n: int, law: str, delayed: float, rng: np.random.Generator) -> pd.DataFrame:
    """The first shock acts at once and, `delayed` times as much, a period later."""
    shocks = designs.scaled_shocks(n + 100, law, rng)[0]
    proxy = shocks[100:, 0] + rng.normal(size=n)
    shocks[1:, 0] += delayed * shocks[:-1, 0]
    return designs.autoregress(shocks @ IMPACT.T).assign(proxy=proxy)


def _rejects(data: pd.DataFrame) -> dict[str, bool]:
    test = partial(_fit(data, 12).test_invertibility, data["proxy"], reps=DRAWS, rng=seed(data))
    return {method: test(method=method).pvalue <= 0.05 for method in ("auto", "asymptotic")}


def invertibility(options: argparse.Namespace) -> None:
    def row(law: str, n: int) -> list[object]:
        size, power = (simulate(news, _rejects, options, n=n, law=law, delayed=d) for d in (0, 2))
        return [law, n, percent(size["auto"]), percent(size["asymptotic"]), percent(power["auto"])]

    header = ["shocks", "T", "size", "size, asymptotic", "power"]
    cases = itertools.product(("normal", "GARCH"), (250, 500))
    show("test_invertibility at 5%, 12 lags (%)", header, itertools.starmap(row, cases))


if __name__ == "__main__":
    run_parts(__doc__, 300, projections, weak_proxy, invertibility)
