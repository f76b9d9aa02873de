"""Progress bars for calls that turn out to be long."""

import importlib.util
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from contextvars import ContextVar

from hocsem.errors import require

DELAY, REFRESH = 2.0, 0.5  # seconds before a bar appears, and between its updates
_SETTLED = ContextVar("settled", default=False)  # an outer call shows a bar, or has refused one
Advance = Callable[[int], object]


def _is_watched() -> bool:
    """Whether this is a notebook or a terminal, with tqdm installed."""
    watched = "ipykernel" in sys.modules or bool(sys.stderr and sys.stderr.isatty())
    return watched and bool("tqdm" in sys.modules or importlib.util.find_spec("tqdm"))


@contextmanager
def progress_bar(progress: bool | None, total: int, label: str) -> Iterator[Advance]:
    """Gives a function to call with the number of steps that have just been done.

    With `progress` None, a bar appears after `DELAY` if someone is watching, even in the middle of
    a step, and is cleared at the end. Work that is done under a bar shows none of its own.
    """
    hidden = progress is False or _SETTLED.get() or not (progress or _is_watched())
    token = _SETTLED.set(_SETTLED.get() or progress is False or not hidden)
    try:
        with (
            nullcontext(lambda _: None) if hidden else _bar(bool(progress), total, label) as advance
        ):
            yield advance
    finally:
        _SETTLED.reset(token)


@contextmanager
def _bar(asked: bool, total: int, label: str) -> Iterator[Advance]:
    tqdm = require("tqdm", "progress", "A progress bar").tqdm
    delay = 0 if asked else DELAY
    bar = tqdm(total=total, desc=label, delay=delay, leave=asked, miniters=0, smoothing=0)
    finished, lock = threading.Event(), threading.Lock()

    def advance(steps: int) -> None:
        with lock:
            bar.update(steps)

    def keep_time() -> None:
        while not finished.wait(REFRESH):
            advance(0)

    clock = threading.Thread(target=keep_time, daemon=True)
    clock.start()
    try:
        yield advance
    finally:
        finished.set()
        clock.join()
        bar.close()
