"""The first stage: reduced-form residuals, and the regression that left them."""

import math
from abc import abstractmethod
from collections.abc import Callable, Iterable
from functools import cached_property
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple, TypeVar

import numpy as np

from hocsem.core.arrays import Array, cholesky, inverse, transpose
from hocsem.core.cumulants import Cumulants, tensors_from_moments
from hocsem.core.memory import once, remembered
from hocsem.core.monomials import Monomials, all_monomials
from hocsem.estimation.first_stage.controls import Controls
from hocsem.estimation.first_stage.residuals import Products, Residuals, Terms

if TYPE_CHECKING:
    from hocsem.estimation.first_stage.in_memory import InMemoryStage

T = TypeVar("T")
Mix = Callable[[Array, Array], Array]
"""Given the means of some terms, a linear map of a table (B, terms, m) along its terms."""
MOST_MONOMIALS, MOST_FEATURES = 130, 300  # of a narrow system; features add the OLS scores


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
    def has_many_controls(self) -> bool:
        """Whether tests that count the first stage reject too often.

        Their variances regress products of the errors on the controls, and many controls overfit.
        """
        return self.n_controls >= 0.02 * self.nobs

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

    @cached_property
    def known_cumulants(self) -> dict[tuple[int, ...], Cumulants]:
        """Those found so far, by their orders. They pass to the stages made from this one."""
        return {}

    def cumulants(self, orders: tuple[int, ...]) -> Cumulants:
        return once(self.known_cumulants, orders, lambda: self._new_cumulants(orders))

    def _new_cumulants(self, orders: tuple[int, ...]) -> Cumulants:
        if not self.is_narrow(max(orders)):
            return super().cumulants(orders)
        moments = self.whitened_monomials(max(orders))[0]
        return Cumulants(cholesky(self.cov), tensors_from_moments(moments, self.size, orders))

    def together(self, *calls: Callable[[], T]) -> list[T]:
        """The results of some calls. Rows in partitions are read once for all of them."""
        return [call() for call in calls]

    def each_without(self, sets: list[Array], orders: tuple[int, ...]) -> Iterable["FirstStage"]:
        """`without` each set of rows in turn, for the sake of its cumulants of these `orders`."""
        return map(self.without, sets)

    def is_narrow(self, degree: int) -> bool:
        """Whether sums of all the residuals' monomials up to `degree` are cheap, and so are kept.

        Every cumulant and its variance then follow from those, with no new pass over the rows.
        """
        count = math.comb(self.size + degree, degree)
        few_controls = count + self.n_scores <= MOST_FEATURES or not self.in_memory
        one_plain_sample = len(self.coef) == 1 and self.controls.effects is None
        return degree > 2 and count <= MOST_MONOMIALS and few_controls and one_plain_sample

    def project_monomials(self, monomials: Monomials, forms: Array) -> tuple[Array, Projection]:
        """The means of monomials of ``forms @ resid``, and the regressions of the lower ones."""
        below = int(monomials.degrees[-1]) - 1
        count, (parents, variables) = monomials.count(below), monomials.factors(below)
        projection = self.project(Terms.monomials(monomials, forms, count), count, on_resid=True)
        highest = (projection.on_resid @ transpose(forms))[:, parents, variables]
        moments = np.concatenate([projection.means, highest], axis=1)
        moments[:, monomials.degrees == 1] = 0  # the residuals are centred, up to rounding
        return moments, projection

    @remembered
    def whitened_monomials(self, degree: int) -> tuple[Array, Projection]:
        """`project_monomials` for all those of the whitened residuals."""
        whitener = inverse(cholesky(self.cov))
        return self.project_monomials(all_monomials(self.size, degree), whitener)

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

    def average(self, products: Products, width: int, *data: Array) -> Array:
        if data:
            return self.all_rows().summed_products(products, width, *data) / self.nobs
        return self.fold(lambda piece, _: piece.summed_products(products, width)) / self.nobs

    def project(
        self, terms: Terms, count: int, on_resid: bool = False, mix: Mix | None = None
    ) -> Projection:
        """The means of `terms`, and the regressions of the first `count` or of a `mix` of them."""
        sums, cross, own = self.fold(lambda piece, _: piece.summed_terms(terms, count, on_resid))
        cross -= sums[:, :count, None] * self.controls.mean[:, None]
        means = sums / self.nobs
        if mix:
            cross, own = (mix(means, part) for part in (cross, own))
        return Projection(means, cross / self.nobs, (), own / self.nobs)
