"""What is reported, as functions of the mixing matrix, the covariance and the OLS coefficients.

Each function ignores the scale of the mixing columns and uses only analytic operations, so that
evaluating it at a complex point gives its exact derivative. Leading axes are free.
"""

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from scipy.optimize import linear_sum_assignment

from hocsem.core.arrays import Array, diagonal, inverse, transpose, unit_rows

# f(x + i h v) = f(x) + i h f'(x) v to machine precision: nothing is subtracted.
COMPLEX_STEP = 1e-40
# A unit-free statistic whose standard error is below this is fixed by a restriction.
IMPOSED = 1e-11


def demixing(mixing: Array, cov: Array) -> Array:
    """Rows (r, d) that recover the shocks: the inverse, or the GLS left inverse if r < d."""
    if mixing.shape[-1] == mixing.shape[-2]:
        return inverse(mixing)
    scale = np.sqrt(diagonal(cov).real)[..., None]
    precision = inverse(cov / (scale * transpose(scale)))
    weighted = transpose(mixing / scale) @ precision / transpose(scale)
    return inverse(weighted @ mixing) @ weighted


def shock_cov(mixing: Array, cov: Array) -> Array:
    rows = demixing(mixing, cov)
    return rows @ cov @ transpose(rows)


def _own(rows: Array, targets: tuple[int, ...]) -> Array:
    return rows[..., np.arange(len(targets)), list(targets)][..., None]


def structural(mixing: Array, cov: Array, targets: tuple[int, ...]) -> Array:
    """Lambda, with a one where each row meets its left-hand variable in `targets`."""
    rows = demixing(mixing, cov)
    return rows / _own(rows, targets)


def unit_impact(mixing: Array, targets: tuple[int, ...]) -> Array:
    """Columns scaled to move their own variable by one."""
    own = np.arange(mixing.shape[-2])[:, None] == np.array(targets)
    # Dividing would leave rounding in the ones, and so give them a standard error.
    return np.where(own, 1, mixing / transpose(_own(transpose(mixing), targets)))


def sd_impact(mixing: Array, cov: Array) -> Array:
    """Columns scaled to shocks of unit variance."""
    return mixing * np.sqrt(diagonal(shock_cov(mixing, cov)))[..., None, :]


def correlation(cov: Array) -> Array:
    scale = np.sqrt(diagonal(cov))
    return cov / (scale[..., :, None] * scale[..., None, :])


def _flat(matrices: Array) -> Array:
    return matrices.reshape(*matrices.shape[:-2], -1)


def _above_diagonal(matrices: Array) -> Array:
    rows, columns = np.triu_indices(matrices.shape[-1], 1)
    return matrices[..., rows, columns]


def without_excluded(controls: Array, excluded: Array, precision: Array) -> Array:
    """Each equation's coefficients (..., d, k), had its `excluded` controls been left out.

    `precision` (k, k) is the inverse of the controls' mean products.
    """
    controls = controls.copy()
    for i in np.flatnonzero(excluded.any(axis=1)):
        out = excluded[i]
        shares = inverse(precision[np.ix_(out, out)]) @ precision[out]
        controls[..., i, :] -= controls[..., i, out] @ shares
    return controls * ~excluded


def explained_by(coef: Array, excluded: Array, precision: Array) -> Array:
    """The covariance (..., d, d) of what the `excluded` controls add to the fitted values."""
    own = coef[..., excluded]
    if not own.size:
        return np.zeros(())
    return own @ inverse(precision[np.ix_(excluded, excluded)]) @ transpose(own)


class Statistic:
    """A vector (..., p) computed from mixing (..., d, r), cov (..., d, d) and coef (..., d, k)."""

    @property
    def uses_coef(self) -> bool:
        return False

    def __call__(self, mixing: Array, cov: Array, coef: Array) -> Array:
        raise NotImplementedError


@dataclass(frozen=True)
class Coefficients(Statistic):
    """Regression form, equation by equation: the other variables, then the controls.

    Imposed `zeros` (r, d + k) are left out. They need `precision`, as in `without_excluded`.
    """

    targets: tuple[int, ...]
    zeros: Array | None = None
    precision: Array | None = None
    uses_coef: ClassVar[bool] = True

    def __call__(self, mixing: Array, cov: Array, coef: Array) -> Array:
        rows = structural(mixing, cov, self.targets)
        controls = rows @ coef
        if self.zeros is not None and self.precision is not None:
            controls = without_excluded(controls, self.zeros[:, rows.shape[-1] :], self.precision)
        slopes = np.broadcast_to(-rows, (*controls.shape[:-1], rows.shape[-1]))
        table = np.concatenate([slopes, controls], axis=-1)
        return table[..., self.present(table.shape[-1])]

    def present(self, width: int) -> Array:
        """Which of the `width` variables and controls have a coefficient in each equation."""
        others = np.arange(width) != np.array(self.targets)[:, None]
        return others if self.zeros is None else others & ~self.zeros


@dataclass(frozen=True)
class ShockWeights(Statistic):
    """For each standardised shock: its weights on the variables and some `controls`, its impacts.

    The impacts are on the variables ``expansion @ y``.
    """

    expansion: Array
    controls: Array

    @property
    def uses_coef(self) -> bool:
        return bool(self.controls.size)

    def __call__(self, mixing: Array, cov: Array, coef: Array) -> Array:
        impact = sd_impact(mixing, cov)
        rows = demixing(impact, cov)
        parts = rows, -rows @ coef[..., self.controls], transpose(self.expansion @ impact)
        shape = parts[1].shape[:-1]
        return _flat(np.concatenate([np.broadcast_to(p, (*shape, p.shape[-1])) for p in parts], -1))


@dataclass(frozen=True)
class Impact(Statistic):
    """The impact matrix by rows: unit impact on `targets`, or else one standard deviation.

    `scale` multiplies the columns: a degrees-of-freedom factor, or the signs of unit impacts.
    """

    targets: tuple[int, ...] | None = None
    scale: Array | float = 1.0

    def matrix(self, mixing: Array, cov: Array) -> Array:
        if self.targets is None:
            return sd_impact(mixing, cov) * self.scale
        return unit_impact(mixing, self.targets) * self.scale

    def __call__(self, mixing: Array, cov: Array, coef: Array) -> Array:
        return _flat(self.matrix(mixing, cov))


@dataclass(frozen=True)
class Loadings(Statistic):
    """Unit-length columns of ``expansion @ mixing``, by rows."""

    expansion: Array

    def __call__(self, mixing: Array, cov: Array, coef: Array) -> Array:
        return _flat(transpose(unit_rows(transpose(self.expansion @ mixing))))


@dataclass(frozen=True)
class Leakage(Statistic):
    """How far each column has turned from an estimate, whatever the units and the labels.

    `forms` (d, d) are that estimate's `Fit.forms`. Entry (i, j), for i != j, is how much shock j
    moves the estimate's error i for each unit that it moves error j. All are zero at the estimate.
    """

    forms: Array

    def __call__(self, mixing: Array, cov: Array, coef: Array) -> Array:
        size, rank = mixing.shape[-2:]
        turned = unit_impact(self.forms @ mixing, tuple(range(rank)))
        return turned[..., ~np.eye(size, rank, dtype=bool)]


@dataclass(frozen=True)
class Forms(Statistic):
    """Rows (d, d) that give the standardised shocks, then `rest` with the shocks taken out."""

    rest: Array

    def matrix(self, mixing: Array, cov: Array) -> Array:
        impact = sd_impact(mixing, cov)
        shocks = demixing(impact, cov)
        return np.concatenate([shocks, self.rest - self.rest @ impact @ shocks], axis=-2)

    def __call__(self, mixing: Array, cov: Array, coef: Array) -> Array:
        return _flat(self.matrix(mixing, cov))


class Correlations(Statistic):
    """The correlations between the errors, which do not depend on units."""

    def __call__(self, mixing: Array, cov: Array, coef: Array) -> Array:
        return _above_diagonal(correlation(shock_cov(mixing, cov)))


@dataclass(frozen=True)
class Separation(Statistic):
    """The determinant of the errors' correlation matrix, which is zero if they are collinear.

    `metric` is a fixed covariance to use in place of the sample's.
    """

    metric: Array | None = None

    def __call__(self, mixing: Array, cov: Array, coef: Array) -> Array:
        cov = cov if self.metric is None else self.metric
        return np.linalg.det(correlation(shock_cov(mixing, cov)))[..., None]


class UnitRowCovariances(Statistic):
    """The paper's form: covariances of the errors given by unit-length rows of Lambda."""

    def __call__(self, mixing: Array, cov: Array, coef: Array) -> Array:
        rows = unit_rows(inverse(mixing))
        return _above_diagonal(rows @ cov @ transpose(rows))


def lower_factor(cov: Array) -> Array:
    """Cholesky's factor, without the conjugates that would spoil a complex step."""
    columns = []
    for j in range(cov.shape[-1]):
        column = cov[..., j] / np.sqrt(cov[..., j, j, None]) * (np.arange(cov.shape[-1]) >= j)
        cov = cov - column[..., :, None] * column[..., None, :]
        columns.append(column)
    return np.stack(columns, axis=-1)


@dataclass(frozen=True)
class Contrasts(Statistic):
    """Linear combinations, the rows of `matrix`, of another statistic."""

    statistic: Statistic
    matrix: Array

    @classmethod
    def picking(cls, statistic: Statistic, places: Any, count: int, sign: float = 1) -> "Contrasts":
        """The entries in one or several `places`, among the statistic's `count`."""
        return cls(statistic, 1.0 * sign * (np.reshape(places, (-1, 1)) == np.arange(count)))

    @property
    def uses_coef(self) -> bool:
        return self.statistic.uses_coef

    def __call__(self, mixing: Array, cov: Array, coef: Array) -> Array:
        used = self.matrix.any(axis=0)
        return self.statistic(mixing, cov, coef)[..., used] @ self.matrix[:, used].T


@dataclass(frozen=True)
class Signed(Statistic):
    """The entries of another statistic whose `signs` are not zero, times those."""

    statistic: Statistic
    signs: Array

    @property
    def uses_coef(self) -> bool:
        return self.statistic.uses_coef

    def __call__(self, mixing: Array, cov: Array, coef: Array) -> Array:
        kept = self.signs != 0
        return self.statistic(mixing, cov, coef)[..., kept] * self.signs[kept]


# Put the columns of a resample's estimate in the order and sign of the original's.

# A match is doubtful when another shock is nearly as alike: a turn of more than 35 degrees.
AMBIGUOUS = 0.7


def match(mixing: Array, reference: Array, cov: Array) -> tuple[Array, Array]:
    """Reorder and flip the columns of `mixing` (B, d, r) to resemble `reference` (d, r).

    Columns are compared in the coordinates of the reference's standardised shocks, which `cov`
    (d, d) defines, so units play no part. Also returns which of each member's
    columns (B, r) matched ambiguously.
    """
    coordinates = demixing(sd_impact(reference, cov), cov) @ mixing
    likeness = transpose(unit_rows(transpose(coordinates)))
    score = np.abs(likeness)
    rank = reference.shape[1]
    order = score.argmax(axis=-1)
    for member in np.flatnonzero((np.sort(order, axis=-1) != np.arange(rank)).any(axis=-1)):
        order[member] = linear_sum_assignment(score[member], maximize=True)[1]
    matched = np.take_along_axis(likeness, order[:, None, :], axis=-1)
    own = np.diagonal(matched, axis1=1, axis2=2)[:, None, :]
    rival = np.abs(matched * (1 - np.eye(rank)))
    close = rival > AMBIGUOUS * np.abs(own)
    ambiguous = close.any(axis=1) | close.any(axis=2)
    columns = np.take_along_axis(mixing, order[:, None, :], axis=-1)
    return np.where(own < 0, -columns, columns), ambiguous
