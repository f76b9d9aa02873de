"""All that touches Dask: passes over a frame's partitions, and lazy frames of results."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import Any, TypeVar

import numpy as np
import pandas as pd
from pandas.util import hash_pandas_object

from hocsem.core.arrays import Array
from hocsem.errors import require, warn
from hocsem.inputs.frames import as_frame
from hocsem.inputs.layout import Layout, find_layout
from hocsem.inputs.time.dates import holds_times

T = TypeVar("T")
Key = tuple[int, int]
"""A slice of rows: its partition, and its first row in that."""

# Rows at a time, and cells of the controls, so that a large partition's are never held whole.
SLICE, SLICE_CELLS = 2**17, 2**23
FAN_IN = 8


def dask(module: str = "dask") -> Any:
    return require(module, "dask", "A Dask frame")


def specimen(data: Any) -> pd.DataFrame:
    """A made-up frame with the columns and types of `data`, against which to read a formula.

    Its length and its labels are ones that none of the caller's own vectors has.
    """
    utils = dask("dask.dataframe.utils")
    frame = utils.meta_nonempty(utils.make_meta(data)).iloc[[0] * 1009]
    return as_frame(frame.set_axis(pd.Index(["\0"] * len(frame), name=frame.index.name)), "data")


def slices(
    partition: pd.DataFrame, names: Iterable[str], step: int
) -> Iterator[tuple[int, pd.DataFrame]]:
    """Each slice with its first row. The index becomes a column too, if it is among `names`."""
    frame = as_frame(partition, "data")
    for name in set(names) - set(frame.columns):
        frame[name] = frame.index.get_level_values(name)
    for first in range(0, len(frame), step):
        yield first, frame.iloc[first : first + step]


@dataclass(frozen=True, eq=False)
class _Work:
    """What the tasks of a pass share. It is sent to each worker once."""

    function: Callable[[pd.DataFrame, Key], Any]
    combine: Callable[[Any, Any], Any]
    names: list[str]
    step: int
    watched: list[list[str]]


def combined(combine: Callable[[T, T], T], *parts: T | None) -> T | None:
    present = [part for part in parts if part is not None]
    return reduce(combine, present) if present else None


def changed() -> ValueError:
    return ValueError(
        "The Dask frame gives other rows than when it was first read. Its files have changed, or "
        "it is random: persist() it, or write it to Parquet."
    )


def _row_hashes(frame: pd.DataFrame, names: list[str]) -> Array:
    """Numbers are hashed from their own bits, which is several times quicker than pandas' way."""
    hashes = np.zeros(len(frame), dtype=np.uint64)
    for name in names:
        values = frame[name]
        if isinstance(values.dtype, np.dtype) and values.dtype.kind in "biuf":
            hashes ^= values.to_numpy().view(f"u{values.dtype.itemsize}")
        else:
            hashes ^= hash_pandas_object(values, index=False).to_numpy()
        hashes *= np.uint64(0x9E3779B97F4A7C15)
        hashes ^= hashes >> np.uint64(29)
    return hashes


def _checksums(work: _Work, frame: pd.DataFrame, key: Key) -> Array:
    """A sum of the rows' hashes for each watched set of columns, then one that sees their order."""
    hashes = [_row_hashes(frame, names) for names in work.watched]
    places = np.arange(len(frame), dtype=np.uint64) + np.uint64((key[0] << 32) + key[1] + 1)
    return np.array([own.sum() for own in (*hashes, hashes[0] * places)], dtype=np.uint64)


def _over_slices(work: _Work, partition: pd.DataFrame, number: int) -> tuple[Any, Array]:
    total, sums = None, np.zeros(len(work.watched) + 1, dtype=np.uint64)
    for first, frame in slices(partition, work.names, work.step):
        total = combined(work.combine, total, work.function(frame, (number, first)))
        sums += _checksums(work, frame, (number, first))
    return total, sums


def _over_parts(work: _Work, *parts: tuple[Any, Array]) -> tuple[Any, Array]:
    totals, sums = zip(*parts, strict=True)
    return combined(work.combine, *totals), np.sum(sums, axis=0)


def _layout(partition: pd.DataFrame, variables: list[str]) -> Layout:
    """What one partition shows of the whole frame's layout. It names no rows."""
    frame = as_frame(partition.iloc[:SLICE], "data")
    found = find_layout(frame, variables, {}, np.empty((0, len(frame)))) if len(frame) else Layout()
    if found.unit:
        return Layout(found.unit)
    if found.periods is not None:
        return Layout(doubt="The rows are a time series, and a Dask frame cannot have HAC errors.")
    for name, values in frame.reset_index().items():
        if holds_times(values) and values.nunique() == 1:
            return Layout(
                doubt=f"The partitions are split by {name!r}, so the first one cannot show whether "
                "the same units recur, as in a panel."
            )
    return Layout()


class Partitions:
    """The columns `names` of a Dask frame. Only those are read.

    The slices are short enough for `width` controls.
    """

    def __init__(self, data: Any, names: Iterable[str], width: int = 1) -> None:
        self.width, self.step = width, min(SLICE, SLICE_CELLS // max(width, 1))
        self.data, self.names = data, list(dict.fromkeys(names))
        self.selected = data[[label for label in data.columns if str(label) in self.names]]
        self.watched = [self.names]
        self.checksums: dict[int | str, int] = {}  # those of the first pass

    def widened(self, names: Iterable[str] = (), width: int | None = None) -> "Partitions":
        """With more columns, or for more controls. The earlier columns must not have changed."""
        other = Partitions(self.data, [*self.names, *names], width or self.width)
        other.watched = [self.names] + ([] if other.names == self.names else [other.names])
        other.checksums = {0: self.checksums[0]}
        return other

    def layout(self, variables: list[str]) -> Layout:
        """Judged by the first partition, with all its columns."""
        first = self.data.partitions[0].to_delayed()[0]
        found: Layout = dask().delayed(_layout)(first, variables).compute()
        return found

    def _compare(self, sums: list[int]) -> None:
        if any(self.checksums.setdefault(i, own) != own for i, own in enumerate(sums[:-1])):
            raise changed()
        if self.checksums.setdefault("order", sums[-1]) not in (sums[-1], -1):
            self.checksums["order"] = -1  # it is said once
            warn(
                "The Dask frame gives its rows in another order each time, as after a shuffle. The "
                "estimates stand, but the influence check may drop the wrong rows: persist() it."
            )

    @cached_property
    def parts(self) -> list[Any]:
        """Computed once, since Dask merges partitions according to the columns that are used."""
        return list(self.selected.to_delayed())

    def fold(
        self, function: Callable[[pd.DataFrame, Key], T | None], combine: Callable[[T, T], T]
    ) -> T | None:
        """One pass. The results are combined in a fixed tree, so no scheduler changes a digit."""
        delayed = dask().delayed
        work = delayed(
            _Work(function, combine, self.names, self.step, self.watched), traverse=False
        )
        tasks = [delayed(_over_slices)(work, part, i) for i, part in enumerate(self.parts)]
        while len(tasks) > 1:
            groups = (tasks[i : i + FAN_IN] for i in range(0, len(tasks), FAN_IN))
            tasks = [delayed(_over_parts)(work, *group) for group in groups]
        if not tasks:
            return None
        result: T | None
        result, sums = tasks[0].compute()
        self._compare(sums.tolist())
        return result

    def lazy(
        self, function: Callable[[pd.DataFrame], pd.DataFrame | None], columns: list[str]
    ) -> Any:
        """A Dask frame of the numbers that `function` gives for each slice."""
        index = dask("dask.dataframe.utils").make_meta(self.data).index
        names, step = self.names, self.step
        empty = pd.DataFrame(index=index, columns=columns, dtype=float)

        def apply(partition: pd.DataFrame) -> pd.DataFrame:
            found = [function(frame) for _, frame in slices(partition, names, step)]
            return pd.concat([part for part in found if part is not None] or [empty])

        return self.selected.map_partitions(apply, meta=empty)
