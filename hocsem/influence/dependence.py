"""How rows depend on each other, and the variance of a mean that follows."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from hocsem.core.arrays import Array, transpose


@dataclass(frozen=True)
class Dependence:
    """Independent rows, clusters (`groups`, codes from 0), or serial dependence (`maxlags`)."""

    groups: Array | None = None
    maxlags: int | None = None

    @cached_property
    def n_groups(self) -> int | None:
        return None if self.groups is None else int(self.groups.max()) + 1

    @property
    def df(self) -> int | None:
        """Degrees of freedom for t and F laws, or None for the normal and chi-squared."""
        return None if self.n_groups is None else self.n_groups - 1

    def units(self, nobs: int) -> float:
        """Roughly how many independent pieces of information the sample holds."""
        return self.n_groups or nobs / (1 + (self.maxlags or 0))

    def by_unit(self, blocks: Iterable[Array]) -> Iterable[Array]:
        """The rows' sums in each cluster, or the rows as they are."""
        if self.groups is None or not self.n_groups:
            return blocks
        return [_cluster_sums(blocks, self.groups, self.n_groups)]

    def _sums(self, blocks: Iterable[Array]) -> tuple[Iterable[Array], float]:
        """Sums of rows whose squares, times a factor, add up to n^2 times the variance."""
        if self.n_groups:
            return self.by_unit(blocks), self.n_groups / (self.n_groups - 1)
        if self.maxlags:
            return _moving_sums(blocks, self.maxlags), 1 / (self.maxlags + 1)
        return blocks, 1.0

    def covariance(self, blocks: Iterable[Array], nobs: int) -> Array:
        """The covariance (B, p, p) of the mean of mean-zero rows, given in blocks (B, p, rows)."""
        sums, factor = self._sums(blocks)
        return np.asarray(sum(block @ transpose(block) for block in sums)) * (factor / nobs**2)

    def spread(self, blocks: Iterable[Array], nobs: int, full: bool = False) -> tuple[Array, Array]:
        """The variances (B, p), or the `full` covariance, and the effective rows behind each.

        Those are ``(sum f^2)^2 / sum f^4``: m, if m rows, clusters or windows count equally.
        """
        sums, factor = self._sums(blocks)
        second = fourth = products = np.zeros(())
        for block in sums:
            squares = block * block
            second = second + squares.sum(axis=-1)
            fourth = fourth + np.einsum("bpn,bpn->bp", squares, squares)
            products = products + block @ transpose(block) if full else second
        effective = second**2 / np.maximum(fourth, 1e-300) / (1 + (self.maxlags or 0))
        return products * (factor / nobs**2), effective

    def without(self, rows: Array) -> "Dependence":
        if self.groups is None:
            return self
        return Dependence(np.unique(np.delete(self.groups, rows), return_inverse=True)[1])


def _cluster_sums(blocks: Iterable[Array], groups: Array, n_groups: int) -> Array:
    sums, start = np.empty(0), 0
    for block in blocks:
        batch, width, rows = block.shape
        if not start:
            sums = np.zeros((n_groups, batch * width))
        present, codes = np.unique(groups[start : start + rows], return_inverse=True)
        indicator = sparse.csc_matrix((np.ones(rows), codes, np.arange(rows + 1)))
        sums[present] += indicator @ block.reshape(-1, rows).T
        start += rows
    return sums.T.reshape(batch, width, n_groups)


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
