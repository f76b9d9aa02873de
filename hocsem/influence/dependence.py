"""How rows depend on each other, and the variance of a mean that follows."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from hocsem.core.arrays import Array, diagonal, transpose


@dataclass(frozen=True)
class Dependence:
    """Independent rows, clusters, or serial dependence up to `maxlags`.

    `groups` holds codes from 0: (n,), or (2, n) for clusters in two ways, the more numerous first.
    """

    groups: Array | None = None
    maxlags: int | None = None

    @property
    def clusters(self) -> Array | None:
        """The clusters that are dropped or redrawn whole."""
        return None if self.groups is None else np.atleast_2d(self.groups)[0]

    @cached_property
    def counts(self) -> list[int]:
        return [] if self.groups is None else (np.atleast_2d(self.groups).max(axis=1) + 1).tolist()

    @property
    def n_groups(self) -> int | None:
        return min(self.counts, default=None)

    @property
    def linear(self) -> bool:
        """Whether the covariance of combinations is that combination of the covariance."""
        return len(self.counts) < 2

    @property
    def df(self) -> int | None:
        """Degrees of freedom for t and F laws, or None for the normal and chi-squared."""
        return None if self.n_groups is None else self.n_groups - 1

    def units(self, nobs: int) -> float:
        """Roughly how many independent pieces of information the sample holds."""
        return self.n_groups or nobs / (1 + (self.maxlags or 0))

    @cached_property
    def _ways(self) -> list[Array]:
        """Each way of clustering, and for two ways their intersections."""
        ways = list(np.atleast_2d(np.asarray(self.groups)))
        if len(ways) == 2:
            ways.append(np.unique(ways[0] * self.counts[1] + ways[1], return_inverse=True)[1])
        return ways

    def by_unit(self, blocks: Iterable[Array]) -> Iterable[Array]:
        """The rows' sums in each cluster, or the rows as they are."""
        return blocks if self.groups is None else _cluster_sums(blocks, self._ways[:1])

    def _totals(
        self, blocks: Iterable[Array], total: Callable[[Iterable[Array]], Array]
    ) -> list[Array]:
        """For each way, `total` of the sums whose squares make up n^2 times the variance."""
        if self.groups is not None:
            sums = _cluster_sums(blocks, self._ways)
            return [total([s * np.sqrt(s.shape[-1] / (s.shape[-1] - 1))]) for s in sums]
        if self.maxlags:
            scale = (self.maxlags + 1) ** -0.5
            return [total(s * scale for s in _moving_sums(blocks, self.maxlags))]
        return [total(blocks)]

    def covariance(self, blocks: Iterable[Array], nobs: int) -> Array:
        """The covariance (B, p, p) of the mean of mean-zero rows, given in blocks (B, p, rows)."""
        return (
            _combine(
                self._totals(blocks, lambda sums: np.asarray(sum(s @ transpose(s) for s in sums)))
            )
            / nobs**2
        )

    def spread(self, blocks: Iterable[Array], nobs: int, full: bool = False) -> tuple[Array, Array]:
        """The variances (B, p), or the `full` covariance, and the effective rows behind each.

        Those are ``(sum f^2)^2 / sum f^4``: m, if m rows, clusters or windows count equally.
        """

        def powers(block: Array) -> Array:
            squares = block * block
            parts = [
                squares.sum(axis=-1)[..., None],
                np.einsum("bpn,bpn->bp", squares, squares)[..., None],
            ]
            return np.concatenate(parts + ([block @ transpose(block)] if full else []), axis=-1)

        ways = self._totals(blocks, lambda sums: np.asarray(sum(map(powers, sums))))
        effective = np.min(
            [w[..., 0] ** 2 / np.maximum(w[..., 1], 1e-300) for w in ways[:2]], axis=0
        )
        effective = effective / (1 + (self.maxlags or 0))
        if full:
            return _combine([w[..., 2:] for w in ways]) / nobs**2, effective
        variance = ways[0][..., 0]
        if len(ways) > 1:  # a difference that is not positive gives way to the sum
            both = variance + ways[1][..., 0]
            variance = np.where(both > ways[2][..., 0], both - ways[2][..., 0], both)
        return variance / nobs**2, effective

    def without(self, rows: Array) -> "Dependence":
        if self.groups is None:
            return self
        kept = np.atleast_2d(np.delete(self.groups, rows, axis=-1))
        codes = np.array([np.unique(way, return_inverse=True)[1] for way in kept])
        return Dependence(codes.reshape(*self.groups.shape[:-1], -1))


def _combine(ways: list[Array]) -> Array:
    """Cameron, Gelbach and Miller's V1 + V2 - V12, with any negative eigenvalue set to zero.

    The eigenvalues are those of a unit-free matrix, so that the repair does not depend on units.
    """
    if len(ways) == 1:
        return ways[0]
    root = np.sqrt(np.maximum(diagonal(ways[0] + ways[1]), 1e-300))
    scale = root[..., :, None] * root[..., None, :]
    values, vectors = np.linalg.eigh(np.nan_to_num((ways[0] + ways[1] - ways[2]) / scale))
    return (vectors * np.maximum(values, 0)[..., None, :]) @ transpose(vectors) * scale


def _cluster_sums(blocks: Iterable[Array], ways: list[Array]) -> list[Array]:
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


def _moving_sums(blocks: Iterable[Array], maxlags: int) -> Iterator[Array]:
    """Sums over windows of maxlags + 1 rows, whose squares carry the Bartlett weights."""
    width = maxlags + 1
    tail = None
    for block in blocks:
        if tail is None:
            tail = np.zeros((*block.shape[:-1], width))
        joined = np.concatenate([tail, block], axis=-1)
        running = joined.cumsum(axis=-1)
        tail = joined[..., -width:]
        yield running[..., width:] - running[..., :-width]
    if tail is not None:
        yield tail[..., :0:-1].cumsum(axis=-1)


def under_null(wald: Array, units: float) -> Array:
    """Turn a Wald statistic into the one whose variance is taken about zero, as the null says.

    The two agree in large samples. This one does not run wild with many restrictions.
    """
    return wald / (1 + wald / units)
