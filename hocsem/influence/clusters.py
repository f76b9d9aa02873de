"""Sums of the rows' values within clusters."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

import numpy as np
from scipy import sparse

from hocsem.core.arrays import Array
from hocsem.first_stage.stage import FirstStage, add

T = TypeVar("T")
RowValues = Callable[[FirstStage], Iterable[Array]]
"""Some numbers for each row of a piece, in blocks (B, p, rows) in order."""


def given(values: Array) -> RowValues:
    """Values (B, p, n) that are at hand, for rows in memory."""
    return lambda _: [values]


@dataclass(frozen=True)
class Digest(Generic[T]):
    """How to boil down the sums (B, p, units) of some units, given their numbers, and two such."""

    of: Callable[[Array, Array], T]
    combine: Callable[[T, T], T] = add


class Clusters(ABC):
    """One way of clustering, or two, the more numerous first, and then their intersections."""

    counts: list[int]

    @abstractmethod
    def digest(self, stage: FirstStage, values: RowValues, digest: Digest[T]) -> list[T]:
        """For each way, the digest of all its clusters' sums."""

    @abstractmethod
    def rows(self, stage: FirstStage, units: Array) -> list[Array]:
        """The positions of the rows in each of some clusters of the first way."""


class Coded(Clusters):
    """From each row's codes, (n,) or (2, n), which run from 0."""

    def __init__(self, groups: Array) -> None:
        self.ways = list(np.atleast_2d(groups))
        if len(self.ways) == 2:
            pairs = self.ways[0] * (self.ways[1].max() + 1) + self.ways[1]
            self.ways.append(np.unique(pairs, return_inverse=True)[1])
        self.counts = [int(codes.max()) + 1 for codes in self.ways]

    def digest(self, stage: FirstStage, values: RowValues, digest: Digest[T]) -> list[T]:
        found = cluster_sums(values(stage), self.ways)
        return [digest.of(sums, np.arange(sums.shape[-1])) for sums in found]

    def rows(self, stage: FirstStage, units: Array) -> list[Array]:
        return [np.flatnonzero(self.ways[0] == unit) for unit in units]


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
