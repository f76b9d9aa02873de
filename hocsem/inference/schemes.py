"""Ways to redraw a sample. None knows what will be computed from it.

There is no wild or Gaussian scheme: both would erase the skewness that identifies the model.
"""

from collections.abc import Hashable
from typing import Protocol

import numpy as np

from hocsem.core.arrays import Array, complete_basis, inverse, transpose, unit_rows
from hocsem.estimation import Dependence, Fit, InMemoryStage
from hocsem.inference.covariance import block_size
from hocsem.inference.runner import draws_per_chunk


class Scheme(Protocol):
    """The population that it draws from has `stage`'s coefficients, and residuals of `cov`."""

    stage: InMemoryStage
    cov: Array
    chunk: int
    key: Hashable  # for one fit, equal keys give equal draws

    def draw(self, rng: np.random.Generator, count: int) -> tuple[InMemoryStage, Dependence]:
        """`count` samples, and the dependence to allow for when studentising them."""


def block_rows(rng: np.random.Generator, count: int, nobs: int, block_size: int) -> Array:
    """Row numbers (count, nobs) made of overlapping blocks."""
    if block_size == 1:
        return rng.integers(nobs, size=(count, nobs))
    starts = rng.integers(nobs - block_size + 1, size=(count, -(-nobs // block_size), 1))
    return (starts + np.arange(block_size)).reshape(count, -1)[:, :nobs]


class ClusterRows:
    """The rows of each cluster, given codes from 0."""

    def __init__(self, groups: Array) -> None:
        self.groups, self.sizes = groups, np.bincount(groups)
        self.order = np.argsort(groups, kind="stable")
        self.starts = self.sizes.cumsum() - self.sizes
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


def standardised(shocks: Array, scales: Array) -> tuple[Array, Array]:
    """Split `shocks` (d, n) into draws of mean zero and variance one, and scales in their units.

    However the draws are shuffled, draws times scales then have the shocks' expected variance.
    """
    draws = shocks / scales
    draws = (draws - draws.mean(axis=1, keepdims=True)) / draws.std(axis=1, keepdims=True)
    return draws, scales * np.sqrt(shocks.var(axis=1) / (scales**2).mean(axis=1))[:, None]


class IndependentErrors:
    """Resample each estimated error on its own and rebuild the data around fixed controls.

    The errors drawn are independent, so the model and the null of no correlation both hold
    exactly. That is not the data's law, so only studentised statistics may be compared with it.
    Under clustering or serial dependence each error is drawn by clusters or by blocks.
    With fewer shocks than variables, the rest of each residual is resampled as one piece.

    Where the estimator gives the errors changing scales, they are drawn without them, and each
    period then gets its own scales back. Unless a null needs them `independent`, the errors whose
    scales are constant stay together, which keeps any volatility that they share.

    An estimator that uses data beside the residuals needs a row's errors drawn `together`. That is
    the residual bootstrap, in which the data go with them.
    """

    def __init__(self, fit: Fit, dependence: Dependence, independent: bool = True) -> None:
        fit.stage.all_rows("The bootstrap")
        self.estimator, self.mixing = fit.estimator, fit.mixing
        self.dependence, self.together = dependence, fit.estimator.redrawn != "apart"
        self.block_size = 1 + min(dependence.maxlags or 0, fit.stage.nobs // 2)
        if fit.estimator.redrawn == "in blocks" and not dependence.is_given:
            self.block_size = block_size(None, fit.stage.nobs)
        self.clusters = None if dependence.codes is None else ClusterRows(dependence.codes)
        self.stage = fit.sample.with_coef(fit.estimator.imposed.reduced_form(fit.stage, fit.mixing))
        size, self.rank = fit.mixing.shape[1:]
        root, whitener = fit.cumulants.root[0], fit.cumulants.whitener[0]
        columns = complete_basis(unit_rows(transpose(whitener @ fit.mixing)))[0].T
        errors = inverse(columns) @ whitener @ fit.sample.resid[0]
        errors -= errors.mean(axis=1, keepdims=True)  # they are drawn without their weights
        # A fixed order of the errors makes the draws independent of labels and column order.
        variance = (errors**2).mean(axis=1)
        kurtosis = (errors[: self.rank] ** 4).mean(axis=1) / variance[: self.rank] ** 2
        order = [*np.argsort(kurtosis), *range(self.rank, size)]
        self.errors, self.columns = errors[order], root @ columns[:, order]
        self.places = np.argsort(order)[: self.rank]
        # Errors that have the same source are drawn from the same rows.
        self.sources = np.minimum(np.arange(size), 0 if self.together else self.rank)
        self.scales, cov = fit.estimator.scales_in(fit.stage), np.diag(variance[order])
        if self.scales is not None:
            constant = np.flatnonzero(np.ptp(self.scales[order], axis=1) == 0)
            if constant.size and not independent:
                self.sources[constant] = constant[0]
                cov = (self.sources == self.sources[:, None]) * np.cov(self.errors, bias=True)
            self.errors, self.scales = standardised(self.errors, self.scales[order])
        self.cov = fit.cov if self.together else (self.columns @ cov @ self.columns.T)[None]
        self.key: Hashable = dependence, self.scales is None, tuple(self.sources)
        self.chunk = draws_per_chunk(fit.sample.resid.size + size**4)

    def redraw(self, rng: np.random.Generator, count: int) -> tuple[Array, Array]:
        """Residuals (B, d, n), and the rows (B, r, n) that each of the fit's shocks is from."""
        size, nobs = self.errors.shape
        sets = count * (1 + self.sources.max())
        if self.clusters:
            rows = self.clusters.refill(rng, sets)
        else:
            rows = block_rows(rng, sets, nobs, self.block_size)
        rows = rows.reshape(count, -1, nobs)[:, self.sources]
        errors = np.empty((count, size, nobs))
        for i, error in enumerate(self.errors):
            errors[:, i] = error.take(rows[:, i])
        if self.scales is not None:
            errors *= self.scales
        return self.columns @ errors, rows[:, self.places]

    def draw(self, rng: np.random.Generator, count: int) -> tuple[InMemoryStage, Dependence]:
        resid, rows = self.redraw(rng, count)
        resid = self.estimator.completed(resid, self.stage.resid, self.mixing)
        return self.with_their_data(self.stage.with_errors(resid), rows), self.dependence

    def with_their_data(self, stage: InMemoryStage, rows: Array) -> InMemoryStage:
        """Samples that were rebuilt from `redraw`, with each row's data where its errors went."""
        return stage.drawn_from(rows[:, 0]) if self.together else stage


class Rows:
    """Resample whole rows, controls included: singly, by cluster, or in moving blocks."""

    def __init__(self, fit: Fit, groups: Array | None, block_size: int | None) -> None:
        self.stage, self.block_size, self.cov = fit.sample, block_size, fit.cov
        self.key: Hashable = Dependence(groups), block_size
        size, nobs = fit.sample.resid.shape[1:]
        self.clusters = None if groups is None else ClusterRows(groups)
        self.chunk = draws_per_chunk(nobs * (size + fit.stage.n_controls // 2) + size**4)
        if (self.clusters and np.ptp(self.clusters.sizes)) or not fit.stage.controls.batchable:
            self.chunk = 1

    def _rows(self, rng: np.random.Generator, count: int) -> tuple[Array, Dependence]:
        nobs = self.stage.nobs
        if self.clusters:
            rows, groups = self.clusters.redraw(rng, count)
            return rows, Dependence(groups)
        if self.block_size:
            rows = block_rows(rng, count, nobs, self.block_size)
            return rows, Dependence(np.arange(nobs) // self.block_size)
        return rng.integers(nobs, size=(count, nobs)), Dependence()

    def draw(self, rng: np.random.Generator, count: int) -> tuple[InMemoryStage, Dependence]:
        rows, dependence = self._rows(rng, count)
        return self.stage.on_rows(rows), dependence
