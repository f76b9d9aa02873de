"""All that an estimator may ask of the data: averages over rows of functions of the residuals."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from hocsem.core.arrays import Array, cholesky, diagonal, inverse, transpose
from hocsem.core.cumulants import Cumulants
from hocsem.core.monomials import Monomials
from hocsem.core.paper import cumulant_tensors

Rows = slice | Array
Products = Callable[..., tuple[Array, Array]]
"""From residuals (B, d, rows), and any data (B, q, rows) that belong to those rows, to two sets of
functions of them, (B, a, rows) and (B, b, rows)."""


@dataclass(frozen=True, eq=False)
class Terms:
    """`size` functions of a row.

    ``fill(resid, out, rows)`` writes them to `out` (B, size, rows), given the residuals of `rows`.
    """

    size: int
    fill: Callable[[Array, Array, Rows], object]
    covariances: dict[Any, Array] = field(default_factory=dict)  # see `Influence._sandwich`

    @classmethod
    def of(
        cls, size: int, function: Callable[..., list[Array]], *beside: Callable[[Rows], Array]
    ) -> "Terms":
        """`function` gives parts (B, some, rows), from residuals and any data `beside`."""

        def fill(resid: Array, out: Array, rows: Rows) -> None:
            np.concatenate(function(resid, *(data(rows) for data in beside)), axis=1, out=out)

        return cls(size, fill)

    @classmethod
    def monomials(cls, monomials: Monomials, forms: Array, count: int | None = None) -> "Terms":
        """Those of ``forms @ resid``: all, or the first `count`, which must end a degree."""
        return cls(count or len(monomials), partial(_fill_monomials, monomials, forms))


def _fill_monomials(monomials: Monomials, forms: Array, resid: Array, out: Array, _: Rows) -> None:
    monomials.evaluate(resid, forms, out)


class Residuals(ABC):
    """A batch of samples of centred residuals."""

    coef: Array
    """The coefficients (B, d, k) of the regression that left them."""

    @property
    @abstractmethod
    def nobs(self) -> int:
        """The rows in each sample."""

    @property
    @abstractmethod
    def cov(self) -> Array:
        """The covariances (B, d, d), divided by n."""

    @abstractmethod
    def average(self, products: Products, width: int, *data: Array) -> Array:
        """The mean (B, a, b) of each product. `width` is the count of numbers made for a row.

        Each of `data` (q, N) has a column for each row of the model's sample, such as its date or
        its regime. However these samples were made from that one, a row gets its own column.
        """

    @abstractmethod
    def __getitem__(self, members: Array) -> "Residuals":
        """Some members of the batch."""

    @property
    def size(self) -> int:
        return self.cov.shape[-1]

    def cumulants(self, orders: tuple[int, ...]) -> Cumulants:
        """The plug-in cumulants, in one pass after the covariance."""
        root = cholesky(self.cov)
        return Cumulants(root, cumulant_tensors(self.average, inverse(root), orders))


# Samples without their outermost rows, found by averages alone.

MAX_TRIMMINGS = 8


@dataclass(frozen=True)
class Trimmed(Residuals):
    """The rows of `whole` within `radius` of `centre` (B, d, 1), in the metric of `whitener`."""

    whole: Residuals
    centre: Array
    whitener: Array
    radius: float

    @property
    def coef(self) -> Array:  # type: ignore[override]
        return self.whole.coef

    def inside(self, resid: Array) -> Array:
        """Which of the whole samples' rows (B, d, rows) are kept: (B, 1, rows)."""
        white = self.whitener @ (resid - self.centre)
        return np.einsum("bdn,bdn->bn", white, white)[:, None] <= self.radius**2

    @cached_property
    def _moments(self) -> Array:
        """The share kept, and the first and second moments about `centre`: (B, 1 + d, 1 + d)."""

        def products(resid: Array) -> tuple[Array, Array]:
            kept = self.inside(resid)
            rows = np.concatenate([kept, kept * (resid - self.centre)], axis=1)
            return rows, rows

        return self.whole.average(products, 3 * self.whole.size)

    @property
    def share(self) -> Array:
        return np.maximum(self._moments[:, :1, :1], 1e-300)

    @cached_property
    def complete(self) -> bool:
        """Whether every row is kept."""
        return bool((self.share > 1 - 0.5 / self.nobs).all())

    @property
    def mean(self) -> Array:
        return self.centre + self._moments[:, 1:, :1] / self.share

    @property
    def nobs(self) -> int:
        return self.whole.nobs

    @cached_property
    def cov(self) -> Array:
        shift = self.mean - self.centre
        return self._moments[:, 1:, 1:] / self.share - shift @ transpose(shift)

    def average(self, products: Products, width: int, *data: Array) -> Array:
        mean = self.mean

        def kept(resid: Array, *beside: Array) -> tuple[Array, Array]:
            left, right = products(resid - mean, *beside)
            return left, right * self.inside(resid)

        return self.whole.average(kept, width, *data) / self.share

    def __getitem__(self, members: Array) -> "Trimmed":
        return Trimmed(
            self.whole[members], self.centre[members], self.whitener[members], self.radius
        )

    def within(self, radius: float) -> "Trimmed":
        """The whole samples' rows within another radius, measured from the rows kept here."""
        return replace(self, centre=self.mean, whitener=_whitener(self.cov), radius=radius)


def _whitener(cov: Array) -> Array:
    return np.nan_to_num(inverse(cholesky(cov)))


def bulk(samples: Residuals) -> Trimmed:
    """Each sample without the 1% or so of its rows that lie furthest out.

    Gross outliers inflate the covariance that measures distance, so a member is trimmed again for
    as long as trimming halves one of its variances.
    """
    cov, radius = samples.cov, samples.size**0.5 + 3.5
    trimmed = Trimmed(samples, np.zeros_like(cov[..., :1]), _whitener(cov), radius)
    for _ in range(MAX_TRIMMINGS):
        relative = np.nan_to_num(trimmed.whitener @ trimmed.cov @ transpose(trimmed.whitener))
        again = (np.linalg.eigvalsh(relative)[:, 0] < 0.5) & (diagonal(trimmed.cov) > 0).all(axis=1)
        if not again.any():
            break
        closer, members = trimmed.within(radius), again[:, None, None]
        centre = np.where(members, closer.centre, trimmed.centre)
        whitener = np.where(members, closer.whitener, trimmed.whitener)
        trimmed = Trimmed(samples, centre, whitener, radius)
    return trimmed


# The errors' characteristic function, ``psi_j(u) = E[exp(i u S_j)]``, whose terms are bounded.

MAX_PASSES = 8


def cos_sin(angles: Array) -> tuple[Array, Array]:
    """Both from one tangent of the half angle, which is several times faster."""
    tangent = np.tan(0.5 * angles)
    ratio = 2 / (1 + tangent * tangent)
    return ratio - 1, ratio * tangent


def at_level(samples: Residuals, forms: Array, level: float) -> Array:
    """Scale each row of `forms` (B, r, d) until its error has |psi(1)| close to `level`.

    The scale is the error's frequency at that level, which needs no units. Each pass takes
    log |psi| to be quadratic, as it is for a normal error.
    """
    target, spread = math.log(level), np.einsum("bid,bde,bie->bi", forms, samples.cov, forms)
    forms = forms * np.sqrt(-2 * target / spread)[..., None]

    def products(resid: Array) -> tuple[Array, Array]:
        return np.concatenate(cos_sin(forms @ resid), axis=1), np.ones_like(resid[:, :1])

    for _ in range(MAX_PASSES):
        modulus = np.hypot(*np.split(samples.average(products, 4 * forms.shape[1]), 2, axis=1))
        factor = np.sqrt(target / np.log(np.clip(modulus, 1e-3, 1 - 1e-4)))
        forms = forms * factor
        if not (np.abs(factor - 1) > 0.05).any():
            break
    return forms
