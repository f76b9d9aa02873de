"""Run seeded tasks, in parallel if asked, with results that do not depend on how."""

import itertools
import os
import sys
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from contextvars import ContextVar, copy_context
from functools import partial
from importlib.util import find_spec
from typing import TypeVar

import numpy as np

from hocsem.errors import require

T = TypeVar("T")
DRAW_CELLS = 2**18
MAX_CHUNK = 250
MAX_WAVE = 1000
WORKERS_PER_CORE = 2  # more would only take memory


def draws_per_chunk(cells_per_draw: int) -> int:
    """How many draws to hold at once. It depends on the problem alone, never on the workers."""
    return min(max(DRAW_CELLS // cells_per_draw, 1), MAX_CHUNK)


def _workers(n_jobs: int, tasks: int, cores: int) -> int:
    """How many workers to start. A negative `n_jobs` counts back from the number of cores."""
    asked = n_jobs if n_jobs > 0 else cores + 1 + n_jobs
    return max(min(asked, tasks, WORKERS_PER_CORE * cores), 1)


def run_each(
    tasks: Sequence[Callable[[], T]], n_jobs: int, progress: bool | None, label: str
) -> list[T]:
    """The results of tasks that share their data, in order. So the workers are threads."""

    def completed() -> Iterator[T]:
        if n_jobs == 1:
            yield from (task() for task in tasks)
            return
        pool = ThreadPoolExecutor(_workers(n_jobs, len(tasks), os.cpu_count() or 1))
        try:
            # The caller's context says whether warnings are muted, and that a bar is showing.
            jobs = [pool.submit(copy_context().run, task) for task in tasks]
            yield from (job.result() for job in jobs)
        finally:
            pool.shutdown(cancel_futures=True)

    return list(with_progress(completed(), len(tasks), progress, label))


def run_chunks(
    task: Callable[[np.random.Generator, range], T],
    reps: int,
    chunk: int,
    seed: int,
    n_jobs: int = 1,
    progress: bool | None = None,
    label: str = "bootstrap",
    until: Callable[[list[T]], bool] | None = None,
) -> list[T]:
    """Call ``task(rng, draws)`` on consecutive ranges of draws, each with its own generator.

    It stops early once `until` holds for the results so far.
    """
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
        # The cores are the backend's, which may be those of a cluster.
        workers = _workers(n_jobs, len(starts), joblib.effective_n_jobs(-1))
        # Waves keep the bar moving on backends, such as Dask's, that return only whole lists.
        size = max(4 * joblib.effective_n_jobs(workers), min(len(starts) // 20, MAX_WAVE))
        # Dask's backend hangs on a task that cannot be hashed, as a dataclass of arrays cannot.
        delayed = joblib.delayed(partial(task))
        with joblib.Parallel(n_jobs=workers) as parallel:
            while wave := list(itertools.islice(jobs, size)):
                yield from parallel(delayed(*job) for job in wave)

    results: list[T] = []
    with closing(with_progress(completed(), len(starts), progress, label)) as steps:
        for result in steps:
            results.append(result)
            if until and until(results):
                break
    return results


# Progress bars for calls that turn out to be long.

DELAY = 2.0  # seconds before a bar appears unasked
_UNDER_A_BAR = ContextVar("under_a_bar", default=False)


def _is_interactive() -> bool:
    return sys.stderr is not None and ("ipykernel" in sys.modules or sys.stderr.isatty())


def with_progress(
    steps: Iterable[T], total: int, progress: bool | None, label: str
) -> Generator[T, None, None]:
    """The `steps`, under a bar. Work that is done inside them shows no bar of its own.

    With `progress` None, the bar appears only in a notebook or a terminal, and if tqdm is there.
    """
    if progress and not _UNDER_A_BAR.get():
        steps = require("tqdm", "progress", "A progress bar").tqdm(steps, label, total)
    elif progress is None and not _UNDER_A_BAR.get() and _is_interactive() and find_spec("tqdm"):
        bar = require("tqdm", "progress", "A progress bar").tqdm
        steps = bar(steps, label, total, leave=False, delay=DELAY)
    token = _UNDER_A_BAR.set(True)
    try:
        yield from steps
    finally:
        _UNDER_A_BAR.reset(token)
