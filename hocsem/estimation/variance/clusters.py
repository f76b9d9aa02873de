"""Sums of the rows' values within clusters."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any, Generic, TypeVar, cast

import numpy as np
from scipy import sparse

from hocsem.core.arrays import Array, row_blocks
from hocsem.estimation.first_stage.controls import SUSPECT
from hocsem.estimation.first_stage.in_memory import InMemoryStage
from hocsem.estimation.first_stage.partitioned import PartitionedStage, RawRows, RowSource
from hocsem.estimation.first_stage.stage import FirstStage, add
from hocsem.storage.codec import record

T = TypeVar("T")
RowValues = Callable[[InMemoryStage], Iterable[Array]]
"""Some numbers for each row of a piece, in blocks (B, p, rows) in order."""
ByCodes = Callable[[InMemoryStage, int, Sequence[Array]], T]
"""A function of a piece, the position of its first row, and its rows' clusters in each way."""


def given(values: Array) -> RowValues:
    """Values (B, p, n) that are at hand, for rows in memory."""
    return lambda _: [values]


@dataclass(frozen=True)
class UnitReducer(Generic[T]):
    """Reduces the sums of rows or clusters to a small result, a batch of them at a time.

    `of` takes the sums (B, p, units) and the units' numbers, and `combine` joins two results.
    """

    of: Callable[[Array, Array], T]
    combine: Callable[[T, T], T] = add


class Clusters(ABC):
    """One way of clustering, or two, the more numerous first, and then their intersections."""

    counts: list[int]

    @abstractmethod
    def by_cluster(self, stage: FirstStage, values: RowValues, reducer: UnitReducer[T]) -> list[T]:
        """For each way of clustering, the reducer's result on all its clusters' sums."""

    @abstractmethod
    def gather(self, stage: FirstStage, function: ByCodes[T]) -> list[T]:
        """What `function` gives for each piece of the rows, in order."""

    def rows(self, stage: FirstStage, units: Array) -> list[Array]:
        """The positions of the rows in each of some clusters of the first way."""
        pieces = self.gather(
            stage, lambda _, start, ways: [start + np.flatnonzero(ways[0] == u) for u in units]
        )
        return [np.concatenate(parts) for parts in zip(*pieces, strict=True)]

    def unmeasured(self, stage: FirstStage) -> Array:
        """The controls (k,) whose coefficients are lost without some one cluster.

        That cluster's residuals sum to zero against them, so nothing measures the error it brings.
        """
        nobs, controls = stage.nobs, stage.controls
        least = SUSPECT if controls.effects else 1 - 1e-6

        def leverages(piece: InMemoryStage) -> Iterator[Array]:
            for rows in row_blocks(piece.nobs, piece.n_controls):
                yield piece.controls.own_leverage(rows)[None] * (piece.nobs / nobs)

        heavy = UnitReducer(lambda sums, units: units[sums[0, 0] > least], np.append)
        found = self.by_cluster(stage, leverages, heavy)[:2]
        suspects = [(way, unit) for way, units in enumerate(found) for unit in units]

        def factors(piece: InMemoryStage, _: int, ways: Sequence[Array]) -> list[Array]:
            return [piece.controls.factor(np.flatnonzero(ways[w] == u)) for w, u in suspects]

        def outside(way: int, unit: int) -> Array:
            return np.flatnonzero(self.gather(stage, lambda _, __, ways: ways[way] != unit)[0])

        squares = np.zeros((1, controls.count))
        for i, parts in enumerate(
            zip(*self.gather(stage, factors) if suspects else (), strict=True)
        ):
            factor = np.vstack(parts) / np.sqrt(nobs)
            squares += controls.resting_on(factor, partial(outside, *suspects[i]))
        return np.asarray(controls.tied(squares)[0, 0])


class Coded(Clusters):
    """From each row's codes, (n,) or (2, n), which run from 0."""

    def __init__(self, groups: Array) -> None:
        self.ways = list(np.atleast_2d(groups))
        if len(self.ways) == 2:
            pairs = self.ways[0] * (self.ways[1].max() + 1) + self.ways[1]
            self.ways.append(np.unique(pairs, return_inverse=True)[1])
        self.counts = [int(codes.max()) + 1 for codes in self.ways]

    def by_cluster(self, stage: FirstStage, values: RowValues, reducer: UnitReducer[T]) -> list[T]:
        found = cluster_sums(values(stage.all_rows()), self.ways)
        return [reducer.of(sums, np.arange(sums.shape[-1])) for sums in found]

    def gather(self, stage: FirstStage, function: ByCodes[T]) -> list[T]:
        return [function(stage.all_rows(), 0, self.ways)]


def cluster_sums(blocks: Iterable[Array], ways: list[Array]) -> list[Array]:
    """For each way, the sums (B, p, clusters). Blocks wait until adding them in is cheap."""
    counts = [int(codes.max()) + 1 for codes in ways]
    sums: list[Any] = [0.0] * len(ways)
    start, waiting = 0, []
    for block in blocks:
        waiting.append(block)
        stop = start + sum(part.shape[-1] for part in waiting)
        if stop - start >= max(counts) or stop == len(ways[0]):
            rows = np.concatenate([part.reshape(-1, part.shape[-1]).T for part in waiting])
            for i, (codes, count) in enumerate(zip(ways, counts, strict=True)):
                parts = np.ones(len(rows)), codes[start:stop], np.arange(len(rows) + 1)
                sums[i] = sums[i] + sparse.csc_matrix(parts, (count, len(rows))) @ rows
            start, waiting = stop, []
    return [total.T.reshape(*block.shape[:2], -1) for total in sums]


# Clusters whose rows may lie in several partitions.


@record("split_clusters")
@dataclass(frozen=True, eq=False)
class SplitClusters(Clusters):
    """In each way, the `shared` clusters that span chunks have the lowest numbers.

    Only their sums travel. Any other cluster is whole in its chunk, and is reduced there.
    A result that was saved without its rows has only the `counts`.
    """

    counts: list[int]
    shared: list[int]
    chunks: RowSource | None = field(default=None, repr=False)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"chunks": None}

    def by_cluster(self, stage: FirstStage, values: RowValues, reducer: UnitReducer[T]) -> list[T]:
        stage = _partitioned(stage)
        shared = self.shared

        def of_slice(piece: InMemoryStage, chunk: RawRows) -> list[tuple[T | None, Any]]:
            coded = [np.unique(way, return_inverse=True) for way in np.asarray(chunk.units)]
            found = cluster_sums(values(piece), [codes for _, codes in coded])
            return [
                _split(reducer, sums, units, n)
                for sums, (units, _), n in zip(found, coded, shared, strict=True)
            ]

        def merge(
            left: list[tuple[T | None, Any]], right: list[tuple[T | None, Any]]
        ) -> list[tuple[T | None, Any]]:
            return [
                (_either(reducer, a[0], b[0]), a[1] + b[1])
                for a, b in zip(left, right, strict=True)
            ]

        reduced = []
        for whole, open_sums in stage.fold_slices(of_slice, merge, self.chunks):
            for start in range(0, open_sums.shape[0], 2**16):
                sums = open_sums[start : start + 2**16].toarray().T[None]
                whole = _either(reducer, whole, reducer.of(sums, start + np.arange(sums.shape[-1])))
            assert whole is not None
            reduced.append(whole)
        return reduced

    def gather(self, stage: FirstStage, function: ByCodes[T]) -> list[T]:
        stage = _partitioned(stage)

        def of_slice(piece: InMemoryStage, chunk: RawRows) -> list[T]:
            return [function(piece, chunk.start, list(np.asarray(chunk.units)))]

        return stage.fold_slices(of_slice, lambda left, right: left + right, self.chunks)


def _partitioned(stage: FirstStage) -> PartitionedStage:
    if not isinstance(stage, PartitionedStage):
        stage.all_rows()  # it was saved without its rows, and says so
    return cast(PartitionedStage, stage)


def _split(reducer: UnitReducer[T], sums: Array, units: Array, shared: int) -> tuple[T | None, Any]:
    """The whole clusters reduced, and the sums of the others as a sparse matrix (shared, p)."""
    cut = int(np.searchsorted(units, shared))
    places = sparse.csr_matrix((np.ones(cut), (units[:cut], np.arange(cut))), (shared, cut))
    whole = reducer.of(sums[..., cut:], units[cut:]) if cut < len(units) else None
    return whole, places @ sparse.csr_matrix(sums[0, :, :cut].T)


def _either(reducer: UnitReducer[T], left: T | None, right: T | None) -> T | None:
    return right if left is None else left if right is None else reducer.combine(left, right)
