"""Progress bars for calls that turn out to be long."""

import sys
from collections.abc import Generator, Iterable
from contextvars import ContextVar
from importlib.util import find_spec
from typing import TypeVar

from hocsem.errors import require

T = TypeVar("T")
DELAY = 2.0  # seconds before a bar appears unasked
_UNDER_A_BAR = ContextVar("under_a_bar", default=False)


def with_progress(
    steps: Iterable[T], total: int, progress: bool | None, label: str
) -> Generator[T, None, None]:
    """The `steps`, under a bar. Work that is done inside them shows no bar of its own.

    With `progress` None, the bar appears only in a notebook or a terminal, and if tqdm is there.
    """
    if progress and not _UNDER_A_BAR.get():
        steps = require("tqdm", "progress", "A progress bar").tqdm(steps, label, total)
    elif progress is None and not _UNDER_A_BAR.get() and sys.stderr and find_spec("tqdm"):
        disable = False if "ipykernel" in sys.modules else None  # None asks for a terminal
        bar = require("tqdm", "progress", "A progress bar").tqdm
        steps = bar(steps, label, total, leave=False, disable=disable, delay=DELAY)
    token = _UNDER_A_BAR.set(True)
    try:
        yield from steps
    finally:
        _UNDER_A_BAR.reset(token)
