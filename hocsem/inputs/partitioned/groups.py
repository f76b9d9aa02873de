"""Number the clusters of a Dask frame, in one pass that finds those that span its slices."""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from hocsem.core.arrays import Array
from hocsem.errors import quoted
from hocsem.inputs import ids
from hocsem.inputs.frames import column, column_or_level
from hocsem.inputs.names import spelled
from hocsem.inputs.partitioned.partitions import Key, specimen
from hocsem.inputs.partitioned.source import DaskSource, Reader


def _factorized(frame: pd.DataFrame, way: list[str]) -> tuple[Array, pd.Index]:
    codes, levels = ids.read([column(frame, name) for name in way], "groups")
    if (absent := np.flatnonzero(codes < 0)).size:
        raise ValueError(f"groups is missing in {quoted(way)}, as in row {frame.index[absent[0]]}.")
    return codes, levels


class _Labels(NamedTuple):
    """For each way of clustering: all its labels, and those that occur in several slices."""

    used: dict[Key, int]
    every: list[pd.Index]
    shared: list[pd.Index]

    def merge(self, other: "_Labels") -> "_Labels":
        every, shared = [], []
        for a, b, x, y in zip(self.every, other.every, self.shared, other.shared, strict=True):
            both = a.append(b)
            again = both.duplicated()
            every.append(both[~again])
            shared.append(both[again].append([part for part in (x, y) if len(part)]).unique())
        return _Labels(self.used | other.used, every, shared)


def _labels(reader: Reader, ways: list[list[str]], frame: pd.DataFrame, key: Key) -> _Labels | None:
    if not len(frame := reader.rows_in_use(frame)):
        return None
    every = [_factorized(frame, way)[1] for way in ways]
    return _Labels({key: len(frame)}, every, [labels[:0] for labels in every])


def _numbers(
    ways: list[list[str]], shared: list[pd.Index], frame: pd.DataFrame, start: int
) -> Array:
    """Number the clusters. One that lies wholly in this slice gets a number no other slice uses."""
    numbers = []
    for way, known in zip(ways, shared, strict=True):
        codes, labels = _factorized(frame, way)
        places = known.get_indexer(labels) if len(known) else np.full(len(labels), -1)
        unshared = len(known) + start + np.arange(len(labels))
        numbers.append(np.where(places < 0, unshared, places)[codes])
    return np.array(numbers)


class Numbered(NamedTuple):
    """For each way of clustering, the `counts` of its clusters and of those `shared` by slices."""

    counts: list[int]
    shared: list[int]
    chunks: DaskSource


def read_clusters(source: DaskSource, groups: Any) -> tuple[Numbered, tuple[str, ...]]:
    """The clusters, and the name of each way of clustering."""
    frame = specimen(source.partitions.data)
    groups = spelled(groups, frame.columns)
    names = list(groups) if isinstance(groups, list | tuple) else [groups]
    if len(names) not in (1, 2) or not all(isinstance(name, str) for name in names):
        raise ValueError(
            "With a Dask frame, groups is the name of one of its columns, or a list of two."
        )
    ways = [ids.interaction(name, [*frame.columns, frame.index.name]) for name in names]
    columns = [name for way in ways for name in way]
    for name in columns:
        column_or_level(frame, name, "groups column")
    ways += [columns] if len(names) > 1 else []
    partitions = source.partitions.widened(columns)
    found = partitions.fold(partial(_labels, source.reader, ways), _Labels.merge)
    assert found is not None
    for way, levels in zip(ways[:2], found.every, strict=False):
        ids.check(levels, way)
    second_is_finer = len(ways) > 1 and len(found.every[1]) > len(found.every[0])
    order = [1, 0, 2] if second_is_finer else range(len(ways))
    ways, shared = [ways[i] for i in order], [found.shared[i] for i in order]
    chunks = replace(
        source, partitions=partitions, used=found.used, numbering=partial(_numbers, ways, shared)
    )
    clusters = Numbered([len(found.every[i]) for i in order], list(map(len, shared)), chunks)
    return clusters, tuple(":".join(way) for way in ways[:2])
