"""Rows from Parquet files on two local Dask workers of 2 GB each: is the time linear in them?"""

import tempfile
import time
from pathlib import Path
from typing import Any

import dask.dataframe as dd
import numpy as np
from distributed import Client, LocalCluster

import hocsem
from benchmarks.common import arguments, show

FILE_ROWS = 10**6
FORMULA = "q + p ~ x + C(region)"


def write_file(folder: Path, number: int) -> None:
    """The paper's market, whose demand slope is -1.5, with two controls."""
    rng = np.random.default_rng(number)
    data = hocsem.simulate.supply_demand(FILE_ROWS, 0.2, rng)
    x, region = rng.normal(size=FILE_ROWS), rng.integers(4, size=FILE_ROWS, dtype="int8")
    data = data.assign(q=data["q"] + x + region, x=x, region=region)
    data.to_parquet(folder / f"part.{number:03}.parquet", compression=None, use_dictionary=False)


def peak_memory() -> float:
    import resource

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3


def measure(client: Client, files: list[Path]) -> list[Any]:
    start = time.perf_counter()
    model = hocsem.HOCSystem.from_formula(FORMULA, dd.read_parquet(files))
    result = model.fit(checks=False).label(signs={"q": {"p": "-"}})
    slope = f"{result.params['q', 'p']:.4f} ({result.bse['q', 'p']:.4f})"
    fitted = time.perf_counter() - start
    result.summary()
    whole, peak = time.perf_counter() - start, max(client.run(peak_memory).values())
    return [f"{result.nobs:,}", slope, f"{fitted:.1f} s", f"{whole:.1f} s", f"{peak:.0f} MB"]


def main() -> None:
    counts = (1, 10) if arguments(__doc__, [], None).quick else (10, 100)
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
    main()
