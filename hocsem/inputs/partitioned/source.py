"""The later passes over a Dask frame: its complete rows as numbers, chunk by chunk."""

import operator
from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import accumulate
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from hocsem.core.arrays import Array
from hocsem.inputs.formula.coding import Coding
from hocsem.inputs.formula.parsing import Formula
from hocsem.inputs.partitioned.partitions import Key, Partitions, T, changed, combined
from hocsem.inputs.partitioned.scan import evaluate_slice

Numbering = Callable[[pd.DataFrame, int], Array]
"""From the rows in use, and the position of the first, to their clusters' numbers."""


class RawRows(NamedTuple):
    """Some complete rows, the first being number `start` of those in use."""

    start: int
    endog: Array  # (d, rows)
    exog: Array  # (k, rows)
    weights: Array | None
    units: Array | None = None  # (ways, rows), the numbers of their clusters

    def without(self, rows: Array) -> "RawRows":
        own = rows[(self.start <= rows) & (rows < self.start + self.endog.shape[1])] - self.start
        parts = (None if part is None else np.delete(part, own, axis=-1) for part in self[1:])
        return RawRows(self.start, *parts) if own.size else self  # type: ignore[arg-type]


@dataclass(frozen=True)
class Reader:
    """The controls are a `constant`, if there is one, and then the columns `picks` of `coding`."""

    formula: Formula
    coding: Coding
    constant: bool
    picks: list[int]
    gapless: frozenset[str]

    def rows_in_use(self, frame: pd.DataFrame) -> pd.DataFrame:
        rows = evaluate_slice(self.formula, frame, self.gapless).rows
        return frame if rows is None else frame.iloc[rows]

    def __call__(self, frame: pd.DataFrame, start: int = 0) -> tuple[RawRows, pd.DataFrame] | None:
        """A slice's rows in use, as numbers and as they came; None if it has none."""
        found, size = evaluate_slice(self.formula, frame, self.gapless), len(self.formula.left)
        frame = frame if found.rows is None else frame.iloc[found.rows]
        if not len(frame):
            return None
        values = [value.take(found.rows) for value in found.values]
        columns = list(self.coding.columns(values[size:])) if self.picks else []
        ones = [np.ones(len(frame))] if self.constant else []
        exog = np.array(ones + [columns[i] for i in self.picks])
        endog = np.concatenate([np.asarray(value.numbers) for value in values[:size]])
        return RawRows(start, endog, exog, found.weights), frame


@dataclass(frozen=True)
class DaskSource:
    """`used` counts the rows in use in each slice, in order."""

    partitions: Partitions
    reader: Reader
    used: dict[Key, int]
    numbering: Numbering | None = None

    def narrowed(self) -> "DaskSource":
        """Shorten the slices if the controls are wide. One more pass then counts their rows."""
        reader, old = self.reader, self.partitions
        partitions = old.widened(width=len(reader.coding.names))
        if partitions.step == old.step:
            return self
        used = partitions.fold(
            lambda frame, key: {key: len(reader.rows_in_use(frame))}, operator.or_
        )
        return replace(self, partitions=partitions, used=used or {})

    def fold_frames(
        self, function: Callable[[RawRows, pd.DataFrame], T | None], combine: Callable[[T, T], T]
    ) -> T:
        reader, used, numbering = self.reader, self.used, self.numbering
        starts = dict(zip(used, accumulate(used.values(), initial=0), strict=False))

        def run(frame: pd.DataFrame, key: Key) -> tuple[int, T | None] | None:
            found = reader(frame, starts.get(key, 0))
            if (0 if found is None else len(found[1])) != used.get(key, 0):
                raise changed()
            if found is None:
                return None
            chunk, rows = found
            if numbering:
                chunk = RawRows(*chunk[:-1], numbering(rows, chunk.start))
            return len(rows), function(chunk, rows)

        def merge(left: tuple[int, Any], right: tuple[int, Any]) -> tuple[int, Any]:
            return left[0] + right[0], combined(combine, left[1], right[1])

        count, result = self.partitions.fold(run, merge) or (0, None)
        if count != sum(used.values()) or result is None:
            raise changed()
        return result

    def fold(self, function: Callable[[RawRows], T | None], combine: Callable[[T, T], T]) -> T:
        return self.fold_frames(lambda chunk, _: function(chunk), combine)

    def labels(self, rows: Array) -> list[Any]:
        """The index labels of some of the rows in use."""

        def find(chunk: RawRows, frame: pd.DataFrame) -> dict[int, Any]:
            own = rows[(chunk.start <= rows) & (rows < chunk.start + len(frame))]
            return dict(zip(own.tolist(), frame.index[own - chunk.start], strict=True))

        found = self.fold_frames(find, operator.or_)
        return [found[row] for row in rows.tolist()]
