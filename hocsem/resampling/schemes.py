"""Ways to redraw a sample. None knows what will be computed from it.

There is no wild or Gaussian scheme: both would erase the skewness that identifies the model.
"""

from dataclasses import replace
from typing import Protocol

import numpy as np

from hocsem.core.arrays import Array, complete_basis, inverse, transpose, unit_rows
from hocsem.estimators.fit import Fit
from hocsem.first_stage.stage import FirstStage, orthonormalize, project
from hocsem.influence.dependence import Dependence
from hocsem.resampling.runner import draws_per_chunk


class Scheme(Protocol):
    """`cov` (1, d, d) is the residual covariance of the population that the scheme draws from."""

    cov: Array
    chunk: int

    def draw(self, rng: np.random.Generator, count: int) -> tuple[FirstStage, Dependence]:
        """`count` samples, and the dependence to allow for when studentising them."""


def block_rows(rng: np.random.Generator, count: int, nobs: int, block_size: int) -> Array:
    """Row numbers (count, nobs) made of overlapping blocks."""
    if block_size == 1:
        return rng.integers(nobs, size=(count, nobs))
    starts = rng.integers(nobs - block_size + 1, size=(count, -(-nobs // block_size), 1))
    return (starts + np.arange(block_size)).reshape(count, -1)[:, :nobs]


class Clusters:
    """The rows of each cluster, given codes from 0."""

    def __init__(self, groups: Array) -> None:
        self.groups, self.sizes = groups, np.bincount(groups)
        self.order, self.starts = (
            np.argsort(groups, kind="stable"),
            self.sizes.cumsum() - self.sizes,
        )
        self.places = np.argsort(self.order) - self.starts[groups]

    def refill(self, rng: np.random.Generator, count: int) -> Array:
        """Row numbers (count, n) that fill each cluster from one donor, cycled if smaller."""
        donors = self.groups[rng.integers(len(self.groups), size=(count, len(self.sizes)))]
        donors = donors[:, self.groups]
        return self.order[self.starts[donors] + self.places % self.sizes[donors]]

    def redraw(self, rng: np.random.Generator, count: int) -> tuple[Array, Array]:
        """Whole clusters with replacement, and their new codes. Unequal sizes need count=1."""
        picks = rng.integers(len(self.sizes), size=(count, len(self.sizes)))
        lengths = self.sizes[picks[0]]
        groups = np.repeat(np.arange(len(lengths)), lengths)
        places = np.arange(len(groups)) - (lengths.cumsum() - lengths)[groups]
        return self.order[self.starts[picks][:, groups] + places], groups


class IndependentErrors:
    """Resample each estimated error on its own and rebuild the data around fixed controls.

    The errors drawn are independent, so the model and the null of no correlation both hold
    exactly. That is not the data's law, so only studentised statistics may be compared with it.
    Under clustering or serial dependence each error is drawn by clusters or by blocks.
    With fewer shocks than variables, the rest of each residual is resampled as one piece.
    """

    def __init__(self, fit: Fit, dependence: Dependence) -> None:
        self.dependence = dependence
        self.clusters = None if dependence.groups is None else Clusters(dependence.groups)
        self.sample, (size, self.rank) = fit.sample, fit.mixing.shape[1:]
        root, whitener = fit.cumulants.root[0], fit.cumulants.whitener[0]
        columns = complete_basis(unit_rows(transpose(whitener @ fit.mixing)))[0].T
        errors = inverse(columns) @ whitener @ fit.sample.resid[0]
        # A fixed order of the errors makes the draws independent of labels and column order.
        variance = (errors**2).mean(axis=1)
        kurtosis = (errors[: self.rank] ** 4).mean(axis=1) / variance[: self.rank] ** 2
        order = [*np.argsort(kurtosis), *range(self.rank, size)]
        self.errors, self.columns = errors[order], root @ columns[:, order]
        self.cov = ((self.columns * variance[order]) @ self.columns.T)[None]
        self.chunk = draws_per_chunk(fit.sample.resid.size + size**4)

    def draw(self, rng: np.random.Generator, count: int) -> tuple[FirstStage, Dependence]:
        size, nobs = self.errors.shape
        sets = count * min(self.rank + 1, size)
        if self.clusters:
            rows = self.clusters.refill(rng, sets)
        else:
            rows = block_rows(rng, sets, nobs, 1 + min(self.dependence.maxlags or 0, nobs // 2))
        rows = rows.reshape(count, -1, nobs)
        errors = np.empty((count, size, nobs))
        for i, error in enumerate(self.errors):
            errors[:, i] = error.take(rows[:, min(i, self.rank)])
        drawn = project(self.columns @ errors, self.sample.basis, self.sample.to_basis)
        return replace(drawn, coef=drawn.coef + self.sample.coef), self.dependence


class Rows:
    """Resample whole rows, controls included: singly, by cluster, or in moving blocks."""

    def __init__(self, fit: Fit, groups: Array | None, block_size: int | None) -> None:
        self.sample, self.block_size, self.cov = fit.sample, block_size, fit.cumulants.cov
        size, nobs = fit.sample.resid.shape[1:]
        self.clusters = None if groups is None else Clusters(groups)
        self.chunk = draws_per_chunk(nobs * (size + fit.sample.basis.shape[1] // 2) + size**4)
        if self.clusters and np.ptp(self.clusters.sizes):
            self.chunk = 1

    def _rows(self, rng: np.random.Generator, count: int) -> tuple[Array, Dependence]:
        nobs = self.sample.nobs
        if self.clusters:
            rows, groups = self.clusters.redraw(rng, count)
            return rows, Dependence(groups)
        if self.block_size:
            rows = block_rows(rng, count, nobs, self.block_size)
            return rows, Dependence(np.arange(nobs) // self.block_size)
        return rng.integers(nobs, size=(count, nobs)), Dependence()

    def draw(self, rng: np.random.Generator, count: int) -> tuple[FirstStage, Dependence]:
        rows, dependence = self._rows(rng, count)
        return regress_rows(self.sample, rows), dependence


def regress_rows(sample: FirstStage, rows: Array) -> FirstStage:
    """Run the first stage again on each selection of `rows` (B, some)."""
    controls = sample.basis[0].take(rows, axis=1).swapaxes(0, 1)
    basis, to_basis = orthonormalize(controls)
    resid = np.ascontiguousarray(sample.raw_resid()[0].take(rows, axis=1).swapaxes(0, 1))
    drawn = project(resid, basis, to_basis @ sample.to_basis)
    # Rows that miss a level of a dummy say nothing about the coefficients tied to it.
    spanned = controls @ transpose(basis) / rows.shape[1] @ drawn.to_basis
    lost = ((spanned - sample.to_basis) ** 2).sum(axis=1)
    missing = lost > 1e-10 * (sample.to_basis**2).sum(axis=1)
    return replace(drawn, coef=np.where(missing[:, None], np.nan, drawn.coef + sample.coef))
