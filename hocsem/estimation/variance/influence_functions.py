"""Influence functions, held as linear combinations of a few features of each row."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import sparse

from hocsem.core.arrays import Array, diagonal, transpose
from hocsem.core.memory import once, remembered
from hocsem.estimation.first_stage.in_memory import InMemoryStage
from hocsem.estimation.first_stage.residuals import Terms
from hocsem.estimation.first_stage.stage import FirstStage, Projection
from hocsem.estimation.variance.dependence import Dependence

CANCELLED = 1e-5  # a variance so far below its parts has lost too many digits
SPARSE_FROM = 10**6  # coefficients. A cumulant's influence involves only a few of its features.


class Factored(NamedTuple):
    """Covariances (..., p, p) as ``left @ right'``, or as `left` alone.

    Standard errors need only the diagonal, so the product waits until it is asked for.
    """

    left: Array
    right: Array | None = None

    def variances(self) -> Array:
        return (
            diagonal(self.left)
            if self.right is None
            else np.einsum("...pm,...pm->...p", self.left, self.right)
        )

    def whole(self) -> Array:
        if self.right is None:
            return self.left
        cov = self.left @ transpose(self.right)
        # A saved result holds the whole, and must give the same standard errors to the last bit.
        return np.where(
            np.eye(cov.shape[-1]), self.variances()[..., None], (cov + transpose(cov)) / 2
        )


@dataclass(frozen=True)
class Influence:
    """p estimates whose errors are, to first order, the means of ``coefficients @ features``.

    A row's features are the `terms` of its residuals, then its OLS scores. They are made a block
    of rows at a time and never held whole. Their covariances are remembered, for any other
    combination of them. If they are `shared` by many estimates, that is always worth computing.
    """

    stage: FirstStage
    terms: tuple[Terms, ...]
    coefficients: Array  # (B, p, features)
    shared: bool = False

    @classmethod
    def of(
        cls, stage: FirstStage, terms: Terms, direct: Array, projection: Projection, through: Array
    ) -> "Influence":
        """``direct @ terms``, plus the first stage's term.

        `through` (B, p, d, coordinates) weighs each residual times each coordinate of `projection`.
        """
        scores, absorbed = (
            part.reshape(*direct.shape[:2], -1)
            for part in np.split(through, [stage.n_controls], axis=-1)
        )
        coefficients = np.concatenate([direct, absorbed, scores], axis=-1)
        return cls(stage, (terms, *projection.absorbed), coefficients)

    @classmethod
    def of_rows(cls, stage: FirstStage, values: Array) -> "Influence":
        """Wrap the influence `values` (B, p, n) of p estimates, which are already worked out."""
        batch, count, _ = values.shape
        terms = Terms(count, lambda _, out, rows: np.copyto(out, values[..., rows]))
        return cls(stage, (terms,), np.tile(np.eye(count, count + stage.n_scores), (batch, 1, 1)))

    def combine(self, matrix: Array) -> "Influence":
        """The influence of the linear combinations `matrix` (B, q, p) of the estimates."""
        own = self.coefficients
        if len(own) == 1 and own.size > SPARSE_FROM and np.count_nonzero(own) < own.size / 50:
            product = sparse.csc_matrix(own[0]).T @ matrix.reshape(-1, own.shape[1]).T
            return replace(self, coefficients=product.T[None])
        return replace(self, coefficients=matrix @ own)

    def __add__(self, other: "Influence") -> "Influence":
        """The influence of the sums of two sets of estimates from the same first stage."""
        ours, theirs = self.coefficients, other.coefficients
        a, b = (part.shape[-1] - self.stage.n_scores for part in (ours, theirs))
        parts = ours[..., :a], theirs[..., :b], ours[..., a:] + theirs[..., b:]
        return Influence(self.stage, self.terms + other.terms, np.concatenate(parts, axis=-1))

    def followed_by(self, other: "Influence") -> "Influence":
        """The influence of these estimates and then the `other` ones, on the same first stage."""
        ours, theirs = self.coefficients, other.coefficients
        a, b = (part.shape[-1] - self.stage.n_scores for part in (ours, theirs))
        both = np.zeros((len(ours), ours.shape[1] + theirs.shape[1], a + theirs.shape[-1]))
        top, bottom = np.split(both, [ours.shape[1]], axis=1)
        top[..., :a], top[..., a + b :], bottom[..., a:] = ours[..., :a], ours[..., a:], theirs
        return Influence(self.stage, self.terms + other.terms, both)

    def pruned(self) -> "Influence":
        """Without the sets of terms that carry no weight."""
        *parts, scores = np.split(self.coefficients, np.cumsum([t.size for t in self.terms]), -1)
        kept = [i for i, part in enumerate(parts) if part.any()]
        if len(kept) == len(parts):
            return self
        coefficients = np.concatenate([*(parts[i] for i in kept), scores], axis=-1)
        return replace(self, terms=tuple(self.terms[i] for i in kept), coefficients=coefficients)

    def blocks(self, piece: InMemoryStage, power: float = 1) -> Iterator[Array]:
        """The influence of every row of a piece of the first stage, in blocks (B, p, rows)."""
        return piece.combinations(self.terms, self.coefficients, power)

    def rows(self, piece: InMemoryStage | None = None) -> Array:
        return np.concatenate(list(self.blocks(piece or self.stage.all_rows())), axis=-1)

    @remembered
    def variances_and_rows(self, dependence: Dependence, full: bool = False) -> tuple[Array, Array]:
        """The variances, or the `full` covariance, and how many rows each estimate rests on."""
        return dependence.variances_and_rows(self.stage, self.blocks, full)

    def errors(self, dependence: Dependence) -> Array:
        """The standard errors (B, p), kept above zero so that they can divide."""
        return np.sqrt(np.maximum(self.variances(dependence), 1e-300))

    def variances(self, dependence: Dependence) -> Array:
        """The variances (B, p) of the estimates."""
        found = self._sandwich(dependence)
        return self.variances_and_rows(dependence)[0] if found is None else found.variances()

    def row_covariance(self) -> Array:
        """The covariance (B, p, p) of one row's influence, in the population that is sampled."""
        return (
            Dependence().covariance(self.stage, partial(self.blocks, power=0.5)) * self.stage.nobs
        )

    def covariance(self, dependence: Dependence) -> Array:
        """The covariance (B, p, p) of the estimates."""
        return self.factored(dependence).whole()

    def factored(self, dependence: Dependence) -> Factored:
        """The covariance of the estimates: the `_sandwich`, or else that of the rows' influence.

        The two are equal. Only their cost and their rounding differ.
        """
        return self._sandwich(dependence) or Factored(
            dependence.covariance(self.stage, self.blocks)
        )

    def _sandwich(self, dependence: Dependence) -> Factored | None:
        """``bread @ meat @ bread'``, where the meat is the covariance of the features' means."""
        used = self._used_features()
        bread = self.coefficients[..., used]
        # Whatever combines these features shares their terms, which therefore keep the meat.
        known = self.terms[0].covariances if self.terms else {}
        key = self.terms[1:], used.tobytes(), dependence
        if not dependence.linear or not (self.shared or key in known or _meat_pays(bread)):
            return None
        meat = once(known, key, partial(self._covariance_of_features, used, dependence))
        sandwich = Factored(bread @ meat, bread)
        return None if _has_cancelled(sandwich, bread, meat) else sandwich

    def _used_features(self) -> Array:
        """Those that carry weight, if leaving out the others saves much. Else all of them."""
        width = self.coefficients.shape[-1]
        used = np.flatnonzero((self.coefficients != 0).any(axis=(0, 1)))
        return used if not self.shared and 50 < len(used) < 0.7 * width else np.arange(width)

    def _covariance_of_features(self, used: Array, dependence: Dependence) -> Array:
        terms, chosen = self.terms, used if len(used) < self.coefficients.shape[-1] else slice(None)

        def features(piece: InMemoryStage) -> Iterator[Array]:
            return (block[:, chosen] for block in piece.features(terms))

        return dependence.covariance(self.stage, features)


def _meat_pays(bread: Array) -> bool:
    """Whether the features' products cost no more for each row than the estimates' own would."""
    estimates, features = bread.shape[-2:]
    return bool(features**2 <= estimates * (2 * features + estimates))


def _has_cancelled(sandwich: Factored, bread: Array, meat: Array) -> bool:
    """A gross outlier swamps every feature, though it may leave some estimates alone."""
    parts = np.einsum("bpm,bm->bp", bread**2, diagonal(meat))
    return bool((sandwich.variances() < CANCELLED * parts).any())
