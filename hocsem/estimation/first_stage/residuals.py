"""All that an estimator may ask of the data: averages over rows of functions of the residuals."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np

from hocsem.core.arrays import Array, cholesky, inverse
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
