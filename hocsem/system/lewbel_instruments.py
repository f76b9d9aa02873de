"""Lewbel's instruments, and the influence of their moments.

With v a regressor's residual on the controls, and z some of those controls, the instruments are
``(z - mean z) v``. They are valid if the covariance of v with the equation's error does not vary
with z. They are relevant if the variance of v does.

In the shapes, there are r regressors, k controls of which m give instruments, and q instruments.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from hocsem.checks.instruments import WEAK_F
from hocsem.core.arrays import Array, inverse, quadratic_form, row_blocks
from hocsem.core.memory import once, remembered
from hocsem.estimation import FirstStage, InMemoryStage
from hocsem.estimation.first_stage.controls import Columns
from hocsem.estimation.first_stage.regression import triangular_factor
from hocsem.estimation.regressed import Regressed

MOST_CELLS_HELD = 2**22  # beyond this, the instruments are built again for each sum


def control_values(design: Regressed, columns: list[int]) -> tuple[list[Array], Array | None]:
    """Some controls and the rows' weights. For a Dask frame, made-up rows with the same moments."""
    stage = design.stage
    values: Columns = design.columns if stage.in_memory else design.regression_rows[1]
    weights = stage.controls.weights
    return [values[j] for j in columns], None if weights is None else weights[0, 0]


def _standardised(design: Regressed, columns: list[int]) -> Callable[[InMemoryStage, slice], Array]:
    """Gives z (m, rows) in some rows of a piece: the controls, centred and made orthonormal."""
    values, weights = control_values(design, columns)
    means = np.array([np.average(column, weights=weights) for column in values])
    factor = triangular_factor(values, means, weights)
    lengths = np.linalg.norm(factor, axis=0)
    _, spreads, axes = np.linalg.svd(factor / lengths)
    whitener = axes[spreads > 1e-9] / spreads[spreads > 1e-9, None] / lengths
    return lambda piece, rows: (
        whitener @ (design.controls_in(piece, columns, rows) - means[:, None])
    )


class Block(NamedTuple):
    """Some `rows` of a piece."""

    rows: slice
    z: Array  # (m, rows)
    resid: Array  # (r + 1, rows), of the regressors and then of the left-hand variable
    products: Array  # (r + 1, m, rows), of each residual with each z
    within: Array  # the products less any absorbed effects
    controls: Array  # (k, rows), made orthonormal
    found: dict[str, Array]  # what has been made from them


def _blocks(
    z_in: Callable[[InMemoryStage, slice], Array], variables: list[int], piece: InMemoryStage
) -> Iterator[Block]:
    controls = piece.controls
    whole = [slice(0, piece.nobs)]  # absorbing needs every row at once
    for rows in whole if controls.effects else row_blocks(piece.nobs, controls.count):
        z, resid = z_in(piece, rows), piece.raw_resid(rows)[0, variables]
        products = resid[:, None] * z
        within = controls.absorb(products)
        yield Block(rows, z, resid, products, within, controls.block(rows)[0], {})


@dataclass(frozen=True, eq=False)
class Built:
    """The q instruments of an equation, less what the controls explain of them, and orthonormal."""

    blocks: Callable[[InMemoryStage], Iterator[Block] | list[Block]]
    on_controls: Array  # (r + 1, m, k), each product's coefficients on the controls' basis
    whitener: Array  # (q, r m)
    coef: Array  # (r + 1, q), each variable's coefficients on the instruments
    cov: Array  # (r + 1, r + 1), of the residuals

    @classmethod
    def of(cls, design: Regressed, variables: list[int], columns: list[int]) -> "Built":
        """From the controls `columns`. `variables` are the regressors, then the left-hand one."""
        stage: FirstStage = design.stage
        make = partial(_blocks, _standardised(design, columns), variables)
        is_small = stage.nobs * len(variables) * stage.n_controls <= MOST_CELLS_HELD
        holds = stage.in_memory and (is_small or stage.controls.effects)
        held = list(make(stage.all_rows())) if holds else []

        def blocks(piece: InMemoryStage) -> Iterator[Block] | list[Block]:
            return held or make(piece)

        def sums(piece: InMemoryStage, _: int) -> Array:
            total = np.zeros(())
            for own in blocks(piece):
                flat = own.within.reshape(-1, own.resid.shape[1])
                every = np.vstack([own.resid, flat, own.controls])
                weighted = piece.controls.weigh(every[None, : -len(own.controls)], own.rows)[0]
                total = total + weighted @ every.T
            return total

        size = len(variables)
        means, on_controls = np.split(stage.fold(sums) / stage.nobs, [-stage.n_controls], axis=1)
        on_controls = on_controls[size:].reshape(size, -1, stage.n_controls)
        explained = on_controls[:-1].reshape(-1, stage.n_controls)
        span = slice(size, size + len(explained))
        scale = np.repeat(np.sqrt(np.diag(means))[: size - 1], on_controls.shape[1])
        gram = (means[span, span] - explained @ explained.T) / np.outer(scale, scale)
        values, vectors = np.linalg.eigh(gram)
        whitener = (vectors[:, values > 1e-10] / np.sqrt(values[values > 1e-10])).T / scale
        return cls(
            blocks, on_controls, whitener, means[:size, span] @ whitener.T, means[:size, :size]
        )

    @cached_property
    def slopes(self) -> Array:
        """The estimate by two-stage least squares."""
        return np.asarray(self.slope_weights @ self.coef[-1])

    @cached_property
    def slope_weights(self) -> Array:
        """How the instruments' covariances with the error (q,) move the slopes: (r, q)."""
        first_stage = self.coef[:-1]
        return np.asarray(inverse(first_stage @ first_stage.T) @ first_stage)

    def _instruments(self, block: Block) -> Array:
        def build() -> Array:
            left = block.within[:-1] - self.on_controls[:-1] @ block.controls
            return np.asarray(self.whitener @ left.reshape(-1, left.shape[-1]))

        return once(block.found, "instruments", build)

    def rows(self, piece: InMemoryStage) -> Iterator[tuple[slice, Array, Array]]:
        """The instruments and the residuals, in blocks of rows."""
        return ((own.rows, self._instruments(own), own.resid) for own in self.blocks(piece))

    def moments(self, block: Block) -> Array:
        """Each row's influence (q, rows) on the instruments' covariances with the error e.

        Known instruments w would give ``w e``. Estimating the mean of z takes ``z cov(v, e)`` from
        that, and estimating v takes v times the fitted value of ``z e`` on the controls.
        """
        error = np.append(-self.slopes, 1)
        on_controls = np.tensordot(error, self.on_controls, 1)
        fitted = on_controls @ block.controls
        if block.within is not block.products:
            fitted += np.tensordot(error, block.products - block.within, 1)
        estimated = (self.cov[:-1] @ error)[:, None, None] * block.z + block.resid[
            :-1, None
        ] * fitted
        known = self._instruments(block) * (error @ block.resid)
        return np.asarray(known - self.whitener @ estimated.reshape(-1, len(fitted.T)))


# Which controls Lewbel's instruments are built from.

MOST_UNASKED = 20  # controls that the check builds instruments from


def tied_to_unit_size(design: Regressed, columns: list[int]) -> list[int]:
    """Those controls whose instruments the absorbed effects bias, by half a standard error or more.

    Absorbing leaves each row a share of its errors' covariance, which is smaller in a short unit.
    So that covariance varies with any control that is correlated with the share.
    """
    if not (effects := design.stage.controls.effects):
        return []
    (values, weights), share = control_values(design, columns), effects.shrinkage[0]
    share = share / np.average(share, weights=weights) - 1

    def bias(z: np.ndarray) -> float:
        cov = np.cov(z, share, aweights=weights)
        return float(abs(cov[0, 1]) * np.sqrt(design.nobs / cov[0, 0]))

    return [j for j, z in zip(columns, values, strict=True) if bias(z) > 0.5]


def _strengths(design: Regressed, terms: list[list[int]]) -> list[float]:
    """For each term's columns, the largest F statistic of their effect on a residual's size."""
    stage, columns = design.stage, [j for own in terms for j in own]
    values, weights = control_values(design, columns)
    means = np.array([np.average(z, weights=weights) for z in values])

    def sums(piece: InMemoryStage, _: int) -> Array:
        """Of each residual's size: times each centred control, and alone."""
        total = np.zeros(())
        for rows in row_blocks(piece.nobs, len(columns)):
            z = design.controls_in(piece, columns, rows) - means[:, None]
            sizes = piece.controls.weigh(np.abs(piece.resid[..., rows]), rows)[0]
            total = total + np.vstack([z @ sizes.T, sizes.sum(axis=1)])
        return total

    found = stage.fold(sums) / stage.nobs
    spreads = np.sqrt(np.maximum(np.diag(stage.cov[0]) - found[-1] ** 2, 1e-300))
    cross = dict(zip(columns, found[:-1] / spreads, strict=True))

    def strength(own: list[int]) -> float:
        cov = np.atleast_2d(np.cov(control_values(design, own)[0], bias=True, aweights=weights))
        r_squared = quadratic_form(np.transpose([cross[j] for j in own]), cov).max()
        return float(stage.nobs * r_squared / len(own))

    return list(map(strength, terms))


def _strong_terms(design: Regressed) -> list[int]:
    """The columns of the terms that would each give strong instruments, the strongest first.

    A categorical term is taken whole, so neither the terms' order nor their coding plays a part.
    """
    terms = [own for own in design.term_columns if len(own) <= MOST_UNASKED]
    strengths, chosen = _strengths(design, terms) if terms else [], list[int]()
    for i in np.argsort(np.negative(strengths)):
        if strengths[i] >= WEAK_F and len(chosen) + len(terms[i]) <= MOST_UNASKED:
            chosen += terms[i]
    return sorted(chosen)


@remembered
def for_the_check(design: Regressed) -> list[int]:
    """All the controls. If there are over 20, only those on which a variance clearly depends.

    Many idle instruments are slow, pull the estimate toward OLS, and dilute the F of strong ones.
    """
    columns = design.varying if len(design.varying) <= MOST_UNASKED else _strong_terms(design)
    tied = tied_to_unit_size(design, columns)
    return [j for j in columns if j not in tied]
