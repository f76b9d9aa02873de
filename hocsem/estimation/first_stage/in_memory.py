"""The first stage of rows that are all in memory."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar

import numpy as np

from hocsem.core.arrays import Array, multiply, row_blocks, transpose
from hocsem.estimation.first_stage.controls import Controls
from hocsem.estimation.first_stage.residuals import Products, Rows, Terms
from hocsem.estimation.first_stage.stage import FirstStage, Mix, Projection, T, add


@dataclass(frozen=True)
class InMemoryStage(FirstStage):
    """A batch of first stages that hold their rows. It is also one piece of a partitioned one."""

    resid: Array  # (B, d, n), centred
    offset: Array  # (B, d), the residuals' mean: zero unless the controls hold no constant
    coef: Array  # (B, d, k)
    controls: Controls
    origin: Array | None = None  # (B, n), each row's place in the model's sample, if it has moved

    in_memory: ClassVar[bool] = True

    @classmethod
    def of(
        cls, endog: Array, controls: Controls, coordinates: Array | None = None
    ) -> "InMemoryStage":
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

    @cached_property
    def cov(self) -> Array:
        if self.controls.weights is None:
            return self.resid @ transpose(self.resid) / self.nobs
        return self.average(lambda resid: (resid, resid), self.resid.shape[1])

    def fold(
        self, function: Callable[["InMemoryStage", int], T], combine: Callable[[T, T], T] = add
    ) -> T:
        return function(self, 0)

    def all_rows(self, purpose: str = "") -> "InMemoryStage":
        return self

    @property
    def places(self) -> Array:
        """Where each row of one sample stands in the model's sample."""
        return np.arange(self.nobs) if self.origin is None else self.origin[0]

    def beside(self, data: Array, rows: Rows = slice(None)) -> Array:
        """The columns (B, q, rows) that some `rows` have in `data` (q, N): see `average`."""
        if self.origin is None:
            return data[None, :, rows]
        return np.moveaxis(data[:, self.origin[:, rows]], 0, 1)

    def summed_products(self, products: Products, width: int, *data: Array) -> Array:
        total = np.zeros(())
        for rows in row_blocks(self.nobs, len(self.resid) * width):
            left, right = products(self.resid[..., rows], *(self.beside(own, rows) for own in data))
            total = total + left @ transpose(self.controls.weigh(right, rows))
        return total

    def summed_terms(
        self, terms: Terms, count: int, on_resid: bool, kept: Array | None = None
    ) -> tuple[Array, ...]:
        """The sums of the terms, and of the first `count` times the controls and the residuals.

        Those first terms are also written to `kept` (B, count, n), if it is given.
        """
        (batch, size, nobs), controls = self.resid.shape, self.controls
        sums, cross = np.zeros((batch, terms.size)), np.zeros((batch, count, controls.count))
        own = np.zeros((batch, count, size))
        for rows in row_blocks(nobs, batch * (terms.size + controls.count)):
            values = np.empty((batch, terms.size, rows.stop - rows.start))
            terms.fill(self.resid[..., rows], values, rows)
            if kept is not None:
                kept[..., rows] = values[:, :count]
            values = controls.weigh(values, rows)
            sums += values @ np.ones(values.shape[-1])
            cross += values[:, :count] @ transpose(controls.stretched(controls.block(rows), rows))
            if on_resid:
                own += values[:, :count] @ transpose(self.resid[..., rows])
        return sums, cross, own

    def project(
        self, terms: Terms, count: int, on_resid: bool = False, mix: Mix | None = None
    ) -> Projection:
        """Absorbed effects are fitted to the terms too, which needs their values in every row."""
        batch, controls, effects = len(self.resid), self.controls, self.controls.effects
        if not (effects and count):
            return super().project(terms, count, on_resid, mix)
        kept = np.empty((batch, count, self.nobs))
        means, cross, own = (s / self.nobs for s in self.summed_terms(terms, count, on_resid, kept))
        mean = controls.mean_of(controls.stretched(controls.basis))
        kept -= means[:, :count, None]
        cross -= means[:, :count, None] * mean[:, None]
        if mix:
            cross, own = mix(means, cross), mix(means, own)
            mixed = np.empty((batch, cross.shape[1], self.nobs))
            for rows in row_blocks(self.nobs, batch * count):  # to keep its working arrays small
                mixed[..., rows] = mix(means, kept[..., rows])
            kept, count = mixed, cross.shape[1]
        levels = effects.fit(controls.stretched(kept))

        def fill(resid: Array, out: Array, rows: Rows) -> None:
            fitted = effects.expand(levels, effects.codes[:, rows])
            resid = self.raw_resid(rows) if controls.equalised else resid
            out[:] = (resid[:, :, None] * fitted[:, None]).reshape(out.shape)

        identity = np.broadcast_to(np.eye(count), (batch, count, count))
        coordinates = np.concatenate([cross, identity], axis=-1)
        return Projection(means, coordinates, (Terms(self.size * count, fill),), own)

    def raw_resid(self, rows: slice | Array = slice(None)) -> Array:
        """The regression's own residuals: neither centred nor stretched."""
        return self.controls.stretched(self.resid[..., rows] + self.offset[..., None], rows, -1)

    @property
    def fitted_exactly(self) -> Array:
        """The rows (n,) that have no residual, since a dummy or the like is theirs alone."""
        return np.asarray(self.controls.leverage()[0] > 1 - 1e-8)

    def unexplained(self, values: Array) -> Array:
        """What the controls and effects leave of other `values` (B, m, n)."""
        return InMemoryStage.of(self.controls.absorb(values.copy()), self.controls).resid

    def _term_values(self, terms: Sequence[Terms], rows: Rows, spare: int = 0) -> Array:
        """The terms (B, features, rows), with room for some `spare` features after them."""
        resid, start = self.resid[..., rows], 0
        block = np.empty((len(resid), sum(part.size for part in terms) + spare, resid.shape[-1]))
        for part in terms:
            part.fill(resid, block[:, start : start + part.size], rows)
            start += part.size
        return block

    def _features(self, terms: Sequence[Terms], rows: Rows) -> Array:
        block, basis = self._term_values(terms, rows, self.n_scores), self.controls.block(rows)
        first, count = block.shape[1] - self.n_scores, self.n_controls
        for i, resid in enumerate(self.raw_resid(rows).swapaxes(0, 1)):
            scores = block[:, first + i * count : first + (i + 1) * count]
            np.multiply(resid[:, None], basis, out=scores)
        return block

    def features(self, terms: Sequence[Terms]) -> Iterator[Array]:
        """Each of `terms` and then the scores, weighted, in blocks (B, features, rows) in order."""
        width = sum(part.size for part in terms) + self.n_scores
        # A block adds a width x width matrix to a covariance, and must be long to be worth that.
        least = int(np.clip(8 * width, 1024, 5000))
        for rows in row_blocks(self.nobs, len(self.resid) * width, least):
            yield self.controls.weigh(self._features(terms, rows), rows)

    def combinations(
        self, terms: Sequence[Terms], coefficients: Array, power: float = 1
    ) -> Iterator[Array]:
        """`combined` for all the rows, in blocks in order, times a `power` of their weights."""
        for rows in row_blocks(self.nobs, len(self.resid) * coefficients.shape[-1]):
            yield self.controls.weigh(self.combined(terms, coefficients, rows), rows, power)

    def combined(self, terms: Sequence[Terms], coefficients: Array, rows: Rows) -> Array:
        """``coefficients @ features`` (B, p, rows) in some rows, without their weights."""
        batch, count, _ = coefficients.shape
        if count >= self.n_controls:
            return coefficients @ self._features(terms, rows)
        # With many controls it is cheaper to combine them first, and never make the scores.
        direct, on_scores = np.split(coefficients, [-self.n_scores], axis=-1)
        controls = on_scores.reshape(batch, -1, self.n_controls) @ self.controls.block(rows)
        controls = controls.reshape(len(controls), count, self.size, -1)
        through = np.einsum("bpdn,bdn->bpn", controls, self.raw_resid(rows))
        return np.asarray(through + direct @ self._term_values(terms, rows))

    # Other first stages made from this one.

    def __getitem__(self, members: Array) -> "InMemoryStage":
        parts = self.resid[members], self.offset[members], self.coef[members]
        shared = self.origin is None or len(self.origin) == 1
        origin = self.origin if shared else np.asarray(self.origin)[members]
        some = InMemoryStage(*parts, self.controls[members], origin)
        for orders, cumulants in self.known_cumulants.items():
            some.known_cumulants[orders] = cumulants[members]
        return some

    def with_coef(self, coef: Array) -> "InMemoryStage":
        other = replace(self, coef=coef)
        other.known_cumulants.update(self.known_cumulants)
        return other

    def drawn_from(self, rows: Array) -> "InMemoryStage":
        """These samples, given that they took their residuals from `rows` (B, n) of this stage."""
        return replace(self, origin=rows if self.origin is None else self.origin[0, rows])

    def combine(self, forms: Array) -> "InMemoryStage":
        resid, offset, coef = forms @ self.resid, self.offset @ forms.T, forms @ self.coef
        return replace(self, resid=resid, offset=offset, coef=coef)

    def without_controls(self) -> "InMemoryStage":
        return replace(self, coef=self.coef[..., :0], controls=self.controls.none())

    def _again(
        self, errors: Array, controls: Controls, lost: Array | bool = False
    ) -> "InMemoryStage":
        """Regress the fitted values plus `errors`. The coefficients that are `lost` become NaN."""
        drawn = InMemoryStage.of(controls.absorb(errors), controls)
        return replace(
            drawn, coef=np.where(lost, np.nan, drawn.coef + self.coef), origin=self.origin
        )

    def rescaled(self, equalised: bool) -> "InMemoryStage":
        """This first stage with its residuals multiplied by `Controls.stretch`, or not."""
        if equalised == self.controls.equalised:
            return self
        return self._again(self.raw_resid(), replace(self.controls, equalised=equalised))

    def with_errors(self, errors: Array) -> "InMemoryStage":
        """The same regression with other `errors` (B, d, n), which are overwritten."""
        return self._again(errors, self.controls)

    def on_rows(self, rows: Array) -> "InMemoryStage":
        """Regress again on each selection of `rows` (B, some). Lost coefficients are NaN."""
        resid = np.ascontiguousarray(self.raw_resid()[0].take(rows, axis=1).swapaxes(0, 1))
        return self._again(resid, *self.controls.on_rows(rows)).drawn_from(rows)

    def without(self, rows: Array) -> "InMemoryStage":
        kept = np.delete(np.arange(self.nobs), rows)
        resid = np.delete(self.raw_resid(), rows, axis=-1)
        return self._again(resid, *self.controls.without(rows)).drawn_from(kept[None])

    def with_regressors(self, endog: Array, others: Array) -> "InMemoryStage":
        """Regress `endog` (B, d, n) on these controls and `others` (B, m, n). Neither is changed.

        The controls are partialled out first, so the result has the coefficients of `others` only.
        """
        basis = self.controls.basis[0]

        def unexplained(values: Array) -> Array:
            flat = values.reshape(-1, self.nobs)
            fitted = np.dot(flat @ basis.T / self.nobs, basis)
            return np.subtract(flat, fitted, out=fitted).reshape(values.shape)

        return InMemoryStage.of(unexplained(endog), Controls.spanning(unexplained(others)))
