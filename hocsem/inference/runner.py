"""Run seeded tasks, in parallel if asked, with results that do not depend on how."""

import importlib.util
import itertools
import sys
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, TypeVar

import numpy as np

from hocsem.errors import require

T = TypeVar("T")

DRAW_CELLS = 2**18
MAX_CHUNK = 250
MAX_WAVE = 1000


def draws_per_chunk(cells_per_draw: int) -> int:
    """How many draws to hold at once. It depends on the problem alone, never on the workers."""
    return min(max(DRAW_CELLS // cells_per_draw, 1), MAX_CHUNK)


def _progress_bar(progress: bool | None, total: int, label: str) -> Any:
    """None shows a bar after two seconds, if tqdm is installed and someone is watching."""
    watched = "ipykernel" in sys.modules or bool(sys.stderr and sys.stderr.isatty())
    if progress is False or not (progress or (watched and importlib.util.find_spec("tqdm"))):
        return None
    tqdm = require("tqdm", "progress", "A progress bar").tqdm
    return tqdm(total=total, desc=label, delay=0 if progress else 2, leave=bool(progress))


def run_chunks(
    task: Callable[[np.random.Generator, range], T],
    reps: int,
    chunk: int,
    seed: int,
    n_jobs: int = 1,
    progress: bool | None = None,
    label: str = "bootstrap",
) -> list[T]:
    """Call ``task(rng, draws)`` on consecutive ranges of draws, each with its own generator."""
    starts = range(0, reps, chunk)
    jobs = (
        (np.random.default_rng([seed, i]), range(start, min(start + chunk, reps)))
        for i, start in enumerate(starts)
    )

    def completed() -> Iterator[T]:
        if n_jobs == 1:
            yield from (task(*job) for job in jobs)
            return
        joblib = require("joblib", "parallel", "n_jobs other than 1")
        # Waves keep the bar moving on backends, such as Dask's, that return only whole lists.
        size = max(4 * joblib.effective_n_jobs(n_jobs), min(len(starts) // 20, MAX_WAVE))
        # Dask's backend hangs on a task that cannot be hashed, as a dataclass of arrays cannot.
        delayed = joblib.delayed(partial(task))
        with joblib.Parallel(n_jobs=n_jobs) as parallel:
            while wave := list(itertools.islice(jobs, size)):
                yield from parallel(delayed(*job) for job in wave)

    bar, results = _progress_bar(progress, reps, label), []
    try:
        for result, start in zip(completed(), starts, strict=True):
            results.append(result)
            if bar is not None:
                bar.update(min(chunk, reps - start))
    finally:
        if bar is not None:
            bar.close()
    return results
