"""A Dask frame: its passes and time beside pandas, and 100 million rows from Parquet files."""

import argparse
import tempfile
import time
from functools import partial
from pathlib import Path
from typing import Any

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
from distributed import Client, LocalCluster
from threadpoolctl import threadpool_limits

import hocsem
from benchmarks.common import run_parts, show
from benchmarks.speed import row, seconds

FILE_ROWS = 10**6
FORMULA = "q + p ~ x + C(region)"
SIGNS = {"q": {"p": "-"}}


def market(number: int) -> pd.DataFrame:
    """The paper's market, whose demand slope is -1.5, with two controls."""
    rng = np.random.default_rng(number)
    data = hocsem.simulate.supply_demand(FILE_ROWS, 0.2, rng)
    x, region = rng.normal(size=FILE_ROWS), rng.integers(4, size=FILE_ROWS, dtype="int8")
    return data.assign(q=data["q"] + x + region, x=x, region=region)


def summarise(data: Any) -> str:
    model = hocsem.HOCSystem.from_formula(FORMULA, data)
    return str(model.fit().label(signs=SIGNS).summary())


def passes(frame: pd.DataFrame) -> list[int]:
    """How often the rows are read up to the standard errors without checks, and to the summary."""
    reads: list[int] = []
    data = dd.from_delayed([dask.delayed(lambda: reads.append(1) or frame)()], meta=frame[:0])
    _ = hocsem.HOCSystem.from_formula(FORMULA, data).fit(checks=False).label(signs=SIGNS).bse
    first = len(reads)
    summarise(data)
    return [first, len(reads) - first]


def beside_pandas(_: argparse.Namespace) -> None:
    frame = pd.concat(map(market, range(4)), ignore_index=True)
    data = dd.from_pandas(frame, 8)

    def on(scheduler: str) -> str:
        with dask.config.set(scheduler=scheduler):
            return summarise(data)

    works = partial(summarise, frame), partial(on, "synchronous"), partial(on, "threads")
    with threadpool_limits(1):
        pandas, one, several = seconds(*works, repeats=1)
    rows = [
        row("Dask on one thread", one, "pandas", pandas, 1.3),
        row("Dask on its default threads", several, "pandas", pandas, None),
    ]
    show("4 million rows, to the summary", ["work", "time", "yardstick", "ratio", "target"], rows)
    show("Passes", ["to standard errors (target 4)", "to the summary (target 10)"], [passes(frame)])


def write_file(folder: Path, number: int) -> None:
    path = folder / f"part.{number:03}.parquet"
    market(number).to_parquet(path, compression=None, use_dictionary=False)


def peak_memory() -> float:
    import resource

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3


def measure(client: Client, files: list[Path]) -> list[Any]:
    start = time.perf_counter()
    model = hocsem.HOCSystem.from_formula(FORMULA, dd.read_parquet(files))
    result = model.fit(checks=False).label(signs=SIGNS)
    slope = f"{result.params['q', 'p']:.4f} ({result.bse['q', 'p']:.4f})"
    fitted = time.perf_counter() - start
    result.summary()
    whole, peak = time.perf_counter() - start, max(client.run(peak_memory).values())
    return [f"{result.nobs:,}", slope, f"{fitted:.1f} s", f"{whole:.1f} s", f"{peak:.0f} MB"]


def from_parquet(given: argparse.Namespace) -> None:
    """On two local workers of 2 GB each. Is the time linear in the rows?"""
    counts = (1, 10) if given.quick else (10, 100)
    options = {
        "host": "127.0.0.1",
        "dashboard_address": None,
        "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"},
    }
    with (
        tempfile.TemporaryDirectory() as folder,
        LocalCluster(n_workers=2, threads_per_worker=1, memory_limit="2GB", **options) as cluster,
        Client(cluster) as client,
    ):
        client.gather(client.map(write_file, [Path(folder)] * counts[-1], range(counts[-1])))
        files = sorted(Path(folder).iterdir())
        header = ["rows", "slope", "to standard errors", "to the summary", "peak of a worker"]
        show("From Parquet", header, (measure(client, files[:count]) for count in counts))


if __name__ == "__main__":
    run_parts(__doc__, 1, beside_pandas, from_parquet)
