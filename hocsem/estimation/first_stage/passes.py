"""Passes over rows that are not in memory. Each takes all the sums that are waiting."""

import threading
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, Protocol

from hocsem.core.arrays import Array
from hocsem.estimation.first_stage.in_memory import InMemoryStage
from hocsem.estimation.first_stage.stage import T
from hocsem.inputs.partitioned.source import RawRows


class RowSource(Protocol):
    def fold(self, function: Callable[[RawRows], T | None], combine: Callable[[T, T], T]) -> T:
        """One pass. Results are combined in a fixed order, and None stands for no rows."""


@dataclass(frozen=True)
class Sum:
    """A sum over the pieces that `piece` makes of all but the `dropped` rows."""

    function: Callable[[InMemoryStage, RawRows], Any]
    combine: Callable[[Any, Any], Any]
    piece: Callable[[RawRows], InMemoryStage]
    dropped: Array
    source: RowSource | None  # one that adds the rows' clusters, if they are needed
    result: list[Any] = field(default_factory=list)  # empty until its pass is made


class Queue(threading.local):
    """The sums that the next pass will take, and the calls that may add to them."""

    def __init__(self) -> None:
        self.sums: list[Sum] = []
        self.calls: list[Callable[[], object]] = []

    def __reduce__(self) -> tuple[Any, ...]:
        return Queue, ()

    def make_calls(self) -> None:
        while self.calls:
            self.calls.pop(0)()

    def take_sums(self, source: RowSource) -> None:
        sums, self.sums = self.sums, []
        jobs = [(own.function, own.piece, own.dropped) for own in sums]
        combines = [own.combine for own in sums]

        def run(raw: RawRows) -> list[Any]:
            found, last = [], None
            for function, piece, dropped in jobs:
                if last != (piece, id(dropped)):  # sums of one stage share its piece
                    last, rows = (piece, id(dropped)), raw.without(dropped)
                    stage = piece(rows) if rows.endog.size else None
                found.append(None if stage is None else function(stage, rows))
            return found

        def merge(left: list[Any], right: list[Any]) -> list[Any]:
            return [
                b if a is None else a if b is None else combine(a, b)
                for combine, a, b in zip(combines, left, right, strict=True)
            ]

        source = next((own.source for own in sums if own.source), source)
        for own, result in zip(sums, source.fold(run, merge), strict=True):
            own.result.append(result)
