"""All that an estimator may ask of the data: averages over rows of functions of the residuals."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import lru_cache, partial
from typing import NamedTuple

import numpy as np

from hocsem.core.arrays import Array, cholesky, inverse
from hocsem.core.cumulants import Cumulants, tensors_from_moments
from hocsem.core.monomials import Monomials, all_monomials

Rows = slice | Array
Products = Callable[[Array], tuple[Array, Array]]
"""From residuals (B, d, rows) to two sets of functions of them, (B, a, rows) and (B, b, rows)."""


class Terms(NamedTuple):
    """`size` functions of a row.

    ``fill(resid, out, rows)`` writes them to `out` (B, size, rows), given the residuals of `rows`.
    """

    size: int
    fill: Callable[[Array, Array, Rows], object]

    @classmethod
    def of(cls, size: int, function: Callable[[Array], list[Array]]) -> "Terms":
        """`function` gives them from the residuals, in parts (B, some, rows)."""
        return cls(size, lambda resid, out, _: np.concatenate(function(resid), axis=1, out=out))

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
    def average(self, products: Products, width: int) -> Array:
        """The mean (B, a, b) of each product. `width` is the count of numbers made for a row."""

    @abstractmethod
    def __getitem__(self, members: Array) -> "Residuals":
        """Some members of the batch."""

    @property
    def size(self) -> int:
        return self.cov.shape[-1]

    def cumulants(self, orders: tuple[int, ...]) -> Cumulants:
        """The plug-in cumulants, in one pass after the covariance."""
        root, degree = cholesky(self.cov), max(orders)
        whitener, half = inverse(root), all_monomials(self.size, (degree + 1) // 2)

        def products(resid: Array) -> tuple[Array, Array]:
            values = half.evaluate(resid, whitener)
            return values, values[:, : half.count(degree // 2)]

        left, right = _halves(self.size, degree)
        moments = self.average(products, len(half))[:, left, right]
        return Cumulants(root, tensors_from_moments(moments, self.size, orders))


@lru_cache(maxsize=32)
def _halves(size: int, degree: int) -> tuple[Array, Array]:
    """Write each monomial as two of about half its degree, so that means are one product."""
    keys, half = all_monomials(size, degree).keys, all_monomials(size, (degree + 1) // 2)
    return (
        half.locate(key[len(key) // 2 :] for key in keys),
        half.locate(key[: len(key) // 2] for key in keys),
    )
