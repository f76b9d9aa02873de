"""The first stage: reduced-form residuals, and the regression that left them."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any, ClassVar, NamedTuple, TypeVar

import numpy as np

from hocsem.core.arrays import Array, multiply, row_blocks, transpose
from hocsem.core.cumulants import Cumulants
from hocsem.estimation.first_stage.controls import Controls
from hocsem.estimation.first_stage.residuals import Products, Residuals, Terms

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


def _summed_products(products: Products, width: int, stage: "FirstStage", _: int) -> Array:
    total = np.zeros(())
    for rows in row_blocks(stage.nobs, len(stage.resid) * width):
        left, right = products(stage.resid[..., rows])
        total = total + left @ transpose(stage.controls.weigh(right, rows))
    return total


def _summed_terms(
    terms: Terms, count: int, on_resid: bool, stage: "FirstStage", _: int
) -> tuple[Array, ...]:
    """The sums of the terms, and of the first `count` times the controls and the residuals.

    Last come those terms in every row, if there are effects to regress them on.
    """
    (batch, size, nobs), controls = stage.resid.shape, stage.controls
    sums, cross = np.zeros((batch, terms.size)), np.zeros((batch, count, controls.count))
    own = np.zeros((batch, count, size))
    kept = np.empty((batch, count, nobs * bool(controls.effects)))
    for rows in row_blocks(nobs, batch * (terms.size + controls.count)):
        values = np.empty((batch, terms.size, rows.stop - rows.start))
        terms.fill(stage.resid[..., rows], values, rows)
        if controls.effects:
            kept[..., rows] = values[:, :count]
        values = controls.weigh(values, rows)
        sums += values @ np.ones(values.shape[-1])
        cross += values[:, :count] @ transpose(controls.stretched(controls.block(rows), rows))
        if on_resid:
            own += values[:, :count] @ transpose(stage.resid[..., rows])
    return sums, cross, own, kept


@dataclass(frozen=True)
class FirstStage(Residuals):
    """A batch of least-squares regressions of d variables on k controls.

    Other folders average, project and resample through its methods, and so need not know of
    weights, of absorbed effects, or of where the rows are: every sum over them is a `fold`.
    """

    resid: Array  # (B, d, n), centred
    offset: Array  # (B, d), the residuals' mean: zero unless the controls hold no constant
    coef: Array  # (B, d, k)
    controls: Controls
    known: dict[tuple[int, ...], Cumulants] = field(default_factory=dict)

    in_memory: ClassVar[bool] = True

    @classmethod
    def of(cls, endog: Array, controls: Controls, coordinates: Array | None = None) -> "FirstStage":
        """Regress `endog` (B, d, n), which is overwritten and has no effects left in it.

        `coordinates` are its coefficients on the controls' basis, if they are known.
        """
        nobs = endog.shape[-1]
        if coordinates is None:
            coordinates = controls.coordinates(endog)
        for rows in row_blocks(nobs, endog[..., 0].size):
            endog[..., rows] -= multiply(coordinates, controls.block(rows))
        endog = controls.stretched(endog)
        offset = controls.mean_of(endog)
        endog -= offset[..., None]
        return cls(endog, offset, coordinates @ controls.to_basis, controls)

    @property
    def nobs(self) -> int:
        return self.resid.shape[-1]

    @property
    def n_controls(self) -> int:
        return self.controls.count

    @property
    def df_resid(self) -> int:
        return self.nobs - self.controls.df

    @cached_property
    def cov(self) -> Array:
        if self.controls.weights is None:
            return self.resid @ transpose(self.resid) / self.nobs
        return self.average(lambda resid: (resid, resid), self.resid.shape[1])

    def fold(
        self, function: Callable[["FirstStage", int], T], combine: Callable[[T, T], T] = add
    ) -> T:
        """Combine what `function` gives for each piece of the rows and the position of its first.

        A piece holds its rows' residuals, controls and weights. Rows in memory are one piece.
        """
        return function(self, 0)

    @property
    def has_rows(self) -> bool:
        """Whether new sums can be taken. A Dask frame's result is saved without its rows."""
        return True

    def require_rows(self, user: str) -> None:
        """Refuse if the rows are not all in memory."""

    @cached_property
    def unmeasured(self) -> Array:
        """The controls (k,) whose coefficients rest on a row that they fit exactly.

        Such a row has no residual, so nothing measures the error that it brings.
        """
        nobs = self.nobs
        if self.n_controls == 1 and np.isclose(abs(self.controls.mean), 1).all():  # a constant
            return np.zeros(1, dtype=bool)
        return self.controls.tied(self.fold(lambda piece, _: piece.controls.exact_fits(nobs)))[0, 0]

    def raw_resid(self, rows: slice | Array = slice(None)) -> Array:
        """The regression's own residuals: neither centred nor stretched."""
        return self.controls.stretched(self.resid[..., rows] + self.offset[..., None], rows, -1)

    def cumulants(self, orders: tuple[int, ...]) -> Cumulants:
        if orders not in self.known:
            self.known[orders] = super().cumulants(orders)
        return self.known[orders]

    def average(self, products: Products, width: int) -> Array:
        return self.fold(partial(_summed_products, products, width)) / self.nobs

    def project(self, terms: Terms, count: int, on_resid: bool = False) -> Projection:
        """The means of `terms`, and the regressions of the first `count` of them."""
        sums, cross, own, kept = self.fold(partial(_summed_terms, terms, count, on_resid))
        batch, size, nobs, controls = len(sums), self.size, self.nobs, self.controls
        effects = controls.effects
        mean = (
            controls.mean_of(controls.stretched(controls.basis))
            if controls.equalised
            else controls.mean
        )
        cross -= sums[:, :count, None] * mean[:, None]
        if not (effects and count):
            return Projection(sums / nobs, cross / nobs, (), own / nobs)
        kept -= sums[:, :count, None] / nobs
        levels = effects.fit(controls.stretched(kept))

        def fill(resid: Array, out: Array, rows: slice) -> None:
            fitted = effects.expand(levels, effects.codes[:, rows])
            resid = self.raw_resid(rows) if controls.equalised else resid
            out[:] = (resid[:, :, None] * fitted[:, None]).reshape(out.shape)

        identity = np.broadcast_to(np.eye(count), (batch, count, count))
        coordinates = np.concatenate([cross / nobs, identity], axis=-1)
        return Projection(sums / nobs, coordinates, (Terms(size * count, fill),), own / nobs)

    def unexplained(self, values: Array) -> Array:
        """What the controls and effects leave of other `values` (B, m, n)."""
        return FirstStage.of(self.controls.absorb(values.copy()), self.controls).resid

    @property
    def n_scores(self) -> int:
        """How many OLS scores a row has: each residual times each control."""
        return self.size * self.n_controls

    def features(self, terms: Sequence[Terms], power: float = 1) -> Iterator[Array]:
        """Each of `terms` and then the scores, in blocks (B, features, rows) in order.

        They are multiplied by this `power` of the weights.
        """
        batch, count = len(self.resid), self.n_controls
        *starts, first = np.cumsum([0, *(part.size for part in terms)])
        width = first + self.n_scores
        # A block adds a width x width matrix to a covariance, and must be long to be worth that.
        for rows in row_blocks(self.nobs, batch * width, least=int(np.clip(8 * width, 1024, 5000))):
            block = np.empty((batch, width, rows.stop - rows.start))
            for part, start in zip(terms, starts, strict=True):
                part.fill(self.resid[..., rows], block[:, start : start + part.size], rows)
            basis = self.controls.block(rows)
            for i, resid in enumerate(self.raw_resid(rows).swapaxes(0, 1)):
                scores = block[:, first + i * count : first + (i + 1) * count]
                np.multiply(resid[:, None], basis, out=scores)
            yield self.controls.weigh(block, rows, power)

    def coef_moves(self) -> Array:
        """How the mean of each score moves `coef`: (B, scores, d, k)."""
        moves = np.einsum("ij,bkl->bikjl", np.eye(self.size), self.controls.to_basis)
        return moves.reshape(-1, self.n_scores, *self.coef.shape[1:])

    # Other first stages made from this one.

    def __getitem__(self, members: Array) -> "FirstStage":
        parts = self.resid[members], self.offset[members], self.coef[members]
        known = {orders: cumulants[members] for orders, cumulants in self.known.items()}
        return FirstStage(*parts, self.controls[members], known)

    def with_coef(self, coef: Array) -> "FirstStage":
        return replace(self, coef=coef)

    def combine(self, forms: Array) -> "FirstStage":
        """That of the variables ``forms @ y``, with the same controls."""
        return FirstStage(
            forms @ self.resid, self.offset @ forms.T, forms @ self.coef, self.controls
        )

    def select(self, variables: list[int]) -> "FirstStage":
        """The subsystem of some variables."""
        return self.combine(np.eye(self.size)[variables])

    def without_controls(self) -> "FirstStage":
        """The residuals taken as data, which is how the paper treats them."""
        return FirstStage(self.resid, self.offset, self.coef[..., :0], self.controls.none())

    def _again(self, errors: Array, controls: Controls, lost: Array | bool = False) -> "FirstStage":
        """Regress the fitted values plus `errors`. The coefficients that are `lost` become NaN."""
        drawn = FirstStage.of(controls.absorb(errors), controls)
        return drawn.with_coef(np.where(lost, np.nan, drawn.coef + self.coef))

    def rescaled(self, equalised: bool) -> "FirstStage":
        """With or without the rescaling that undoes what absorbing does to the variances."""
        if equalised == self.controls.equalised:
            return self
        return self._again(self.raw_resid(), replace(self.controls, equalised=equalised))

    def with_errors(self, errors: Array) -> "FirstStage":
        """The same regression with other `errors` (B, d, n), which are overwritten."""
        return self._again(errors, self.controls)

    def on_rows(self, rows: Array) -> "FirstStage":
        """Regress again on each selection of `rows` (B, some). Lost coefficients are NaN."""
        resid = np.ascontiguousarray(self.raw_resid()[0].take(rows, axis=1).swapaxes(0, 1))
        return self._again(resid, *self.controls.on_rows(rows))

    def without(self, rows: Array) -> "FirstStage":
        """One sample's regression without a few `rows`."""
        return self._again(np.delete(self.raw_resid(), rows, axis=-1), *self.controls.without(rows))

    def with_regressors(self, endog: Array, others: Array) -> "FirstStage":
        """Regress `endog` (B, d, n) on these controls and `others` (B, m, n). Neither is changed.

        The controls are partialled out first, so the result has the coefficients of `others` only.
        """
        basis = self.controls.basis[0]

        def unexplained(values: Array) -> Array:
            flat = values.reshape(-1, self.nobs)
            fitted = np.dot(flat @ basis.T / self.nobs, basis)
            return np.subtract(flat, fitted, out=fitted).reshape(values.shape)

        return FirstStage.of(unexplained(endog), Controls.spanning(unexplained(others)))
