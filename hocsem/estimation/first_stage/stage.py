"""The first stage: reduced-form residuals, and the regression that left them."""

from abc import abstractmethod
from collections.abc import Callable
from functools import cached_property
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple, TypeVar

import numpy as np

from hocsem.core.arrays import Array
from hocsem.core.cumulants import Cumulants
from hocsem.estimation.first_stage.controls import Controls
from hocsem.estimation.first_stage.residuals import Products, Residuals, Terms

if TYPE_CHECKING:
    from hocsem.estimation.first_stage.in_memory import InMemoryStage

T = TypeVar("T")


class Projection(NamedTuple):
    """Some functions of the residuals, centred and regressed on the controls and effects."""

    means: Array  # (B, m), of all the functions
    coordinates: Array  # (B, count, k), then one more for each function if effects are absorbed
    absorbed: tuple[Terms, ...]  # the residuals times each function's own fitted effects
    on_resid: Array  # (B, count, d), their covariances with the residuals, if asked for


def add(left: Any, right: Any) -> Any:
    """Arrays, or tuples of them."""
    return tuple(map(add, left, right)) if isinstance(left, tuple) else left + right


class FirstStage(Residuals):
    """A batch of least-squares regressions of d variables on k controls.

    Other folders average and project through its methods, and so need not know of weights, of
    absorbed effects, or of where the rows are. They are in memory, or in a Dask frame's partitions.
    """

    controls: Controls
    known: dict[tuple[int, ...], Cumulants]  # the cumulants computed so far, by their orders
    in_memory: ClassVar[bool]

    @abstractmethod
    def fold(
        self, function: Callable[["InMemoryStage", int], T], combine: Callable[[T, T], T] = add
    ) -> T:
        """Combine what `function` gives for each piece of the rows and the position of its first.

        Every sum over rows is taken this way. Rows in memory are one piece.
        """

    @abstractmethod
    def all_rows(self, purpose: str = "What you asked for") -> "InMemoryStage":
        """This first stage with all its rows at hand, or an error that names the `purpose`."""

    @abstractmethod
    def combine(self, forms: Array) -> "FirstStage":
        """The first stage of the variables ``forms @ y``, with the same controls."""

    @abstractmethod
    def without(self, rows: Array) -> "FirstStage":
        """One sample's regression without a few `rows`."""

    @abstractmethod
    def without_controls(self) -> "FirstStage":
        """The residuals taken as data, which is how the paper treats them."""

    @property
    def n_controls(self) -> int:
        return self.controls.count

    @property
    def df_resid(self) -> int:
        return self.nobs - self.controls.df

    @cached_property
    def unmeasured(self) -> Array:
        """The controls (k,) whose coefficients rest on a row that they fit exactly.

        Such a row has no residual, so nothing measures the error that it brings.
        """
        nobs = self.nobs
        if self.n_controls == 1 and np.isclose(abs(self.controls.mean), 1).all():  # a constant
            return np.zeros(1, dtype=bool)
        return self.controls.tied(self.fold(lambda piece, _: piece.controls.exact_fits(nobs)))[0, 0]

    def cumulants(self, orders: tuple[int, ...]) -> Cumulants:
        if orders not in self.known:
            self.known[orders] = super().cumulants(orders)
        return self.known[orders]

    @property
    def n_scores(self) -> int:
        """How many OLS scores a row has: each residual times each control."""
        return self.size * self.n_controls

    def coef_moves(self) -> Array:
        """How the mean of each score moves `coef`: (B, scores, d, k)."""
        moves = np.einsum("ij,bkl->bikjl", np.eye(self.size), self.controls.to_basis)
        return moves.reshape(-1, self.n_scores, *self.coef.shape[1:])

    def select(self, variables: list[int]) -> "FirstStage":
        """The subsystem of some variables."""
        return self.combine(np.eye(self.size)[variables])

    def average(self, products: Products, width: int) -> Array:
        return self.fold(lambda piece, _: piece.summed_products(products, width)) / self.nobs

    def project(self, terms: Terms, count: int, on_resid: bool = False) -> Projection:
        """The means of `terms`, and the regressions of the first `count` of them."""
        sums, cross, own = self.fold(lambda piece, _: piece.summed_terms(terms, count, on_resid))
        cross -= sums[:, :count, None] * self.controls.mean[:, None]
        return Projection(sums / self.nobs, cross / self.nobs, (), own / self.nobs)
