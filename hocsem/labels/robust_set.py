"""A confidence set for one slope of a two-equation system that needs no identification.

For ``y0 = b y1 + s0`` and ``y1 = c y0 + s1`` the model says that the cross-cumulants of s0 and s1
are zero. At the true (b, c) that can be tested, as Anderson and Rubin do, without estimating
anything. The set holds each b for which some c passes the test and satisfies the labelling rule.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import stats

from hocsem.core.arrays import Array, cholesky, inverse, quadratic_form, transpose
from hocsem.core.monomials import distinct_entries
from hocsem.estimation import (
    Dependence,
    Estimator,
    FirstStage,
    Influence,
    joint_cumulants,
    under_null,
)
from hocsem.estimation.regressed import Regressed
from hocsem.inputs.names import position
from hocsem.inputs.options import level
from hocsem.labels.labels import Labels
from hocsem.tables import number

Rule = Callable[[Array, Array], Array]
"""Which pairs (b, c) of slopes between the standardised variables carry the right labels."""


def joint_moments(
    stage: FirstStage, orders: tuple[int, ...], instruments: Array, dependence: Dependence
) -> Array:
    """The values of some moments of two whitened variables, in a row above their covariance.

    They are the cumulants of the `orders`, and then the coefficients on each of the `instruments`.
    """
    whitener = inverse(cholesky(stage.cov))
    moves = transpose(whitener @ stage.coef_moves()[0][..., instruments])
    values = transpose(whitener @ stage.coef[..., instruments]).ravel()
    influence = Influence(stage, (), moves.reshape(stage.n_scores, len(values)).T[None])
    if entries := tuple(entry for order in orders for entry in distinct_entries(2, order)):
        cumulants, of_cumulants = joint_cumulants(stage, whitener, entries)
        values, influence = np.append(cumulants, values), of_cumulants.followed_by(influence)
    return np.vstack([values, influence.covariance(dependence)[0]])


class SlopeTest:
    """The test statistic as a function of two rows of Lambda, given as whitened angles.

    With `has_feedback`, the second row is unknown, and any instruments are its own. Without, the
    second error is the second variable, and any instruments are the first row's.
    """

    def __init__(
        self,
        cov: Array,
        moments: Array,
        orders: tuple[int, ...],
        units: float,
        rule: Rule = lambda *_: np.array(True),
        has_feedback: bool = True,
    ) -> None:
        self.orders, self.units, self.rule, self.has_feedback = orders, units, rule, has_feedback
        self.scale = np.sqrt(np.diag(cov))
        self.rows = inverse(cholesky(cov)) * self.scale
        self.values, self.cov = moments[0], moments[1:]
        self.instruments = (len(self.values) - sum(order + 1 for order in orders)) // 2
        self.df = self.instruments + sum(order - 1 if has_feedback else 1 for order in orders)

    def slope(self, angle: Array, equation: int) -> Array:
        row = np.stack([np.cos(angle), np.sin(angle)], axis=-1) @ self.rows
        own = row[..., equation]
        return -row[..., 1 - equation] / np.where(own == 0, 1e-300, own)

    def angle(self, rows: Array) -> Array:
        """The angles of rows of Lambda that are given in the data's units."""
        whitened = np.linalg.solve(self.rows.T, (rows * self.scale).T)
        return np.arctan2(whitened[1], whitened[0])

    def _weights(self, first: Array, second: Array) -> Array:
        """From the moments to those that are zero if the rows are right: (..., df, moments)."""
        own, other = (np.stack([np.cos(a), np.sin(a)], axis=-1) for a in (first, second))
        weights = np.zeros((*first.shape, self.df, len(self.values)))
        row = column = 0
        for order in self.orders:
            # With feedback T[l0, l1, ., ..., .] is zero, and without it only T[l0, l1, ..., l1].
            product = own
            for _ in range(1 if self.has_feedback else order - 1):
                padded = np.pad(product, [(0, 0)] * first.ndim + [(0, 1)])
                product = padded * other[..., :1] + np.roll(padded, 1, axis=-1) * other[..., 1:]
            for start in range(column, column + order + 2 - product.shape[-1]):
                weights[..., row, start : start + product.shape[-1]] = product
                row += 1
            column += order + 1
        for j in range(self.instruments):
            start = column + 2 * j
            weights[..., row + j, start : start + 2] = other if self.has_feedback else own
        return weights

    def __call__(self, first: Array, second: Array) -> Array:
        """The statistic; infinite where the labelling rule fails."""
        first, second = np.broadcast_arrays(first, second)
        weights = self._weights(first, second)
        wald = quadratic_form(weights @ self.values, weights @ self.cov @ weights.swapaxes(-1, -2))
        statistic = np.nan_to_num(under_null(wald, self.units))
        with np.errstate(over="ignore"):
            allowed = self.rule(self.slope(first, 0), self.slope(second, 1))
        return np.where(allowed, statistic, np.inf)

    def profile(self, first: Array, hints: Array) -> Array:
        """The smallest statistic over the other row, by a grid that zooms in on its best cell."""
        if not self.has_feedback:
            return self(first, self.angle(np.array([0.0, 1.0])))
        width = np.pi / 48
        grid = np.concatenate([np.arange(48) * width, hints])
        angles = np.broadcast_to(grid, (len(first), len(grid)))
        for _ in range(6):
            values = self(first[:, None], angles)
            best = np.take_along_axis(angles, values.argmin(axis=1)[:, None], axis=1)
            angles, width = best + np.linspace(-width, width, 9), width / 4
        return values.min(axis=1)

    def pvalue(self, slope: float) -> float:
        statistic = self.profile(self.angle(np.array([[1, -slope]])), np.empty(0))
        return float(stats.chi2.sf(statistic[0], self.df))


def robust_set(test: SlopeTest, alpha: float, estimate: Array | None) -> list[tuple[float, float]]:
    """The accepted slopes of equation 0, as sorted intervals in the data's units.

    `estimate` holds the fitted rows of Lambda, if there are any. The search visits them, since
    in a large sample the set is narrower than any grid.
    """
    critical = stats.chi2.isf(alpha, test.df)
    # Where a slope is zero or infinite, sign rules switch; look on both sides of those places.
    edges = test.angle(np.eye(2) / test.scale)
    hints = np.concatenate(
        [edges - 1e-9, edges + 1e-9, [] if estimate is None else test.angle(estimate)]
    )
    vertical = edges[1]
    span = np.concatenate([np.linspace(0, np.pi, 241)[1:-1], (hints - vertical) % np.pi])
    angles = vertical + np.unique(np.clip(span, 1e-9, np.pi - 1e-9))
    inside = test.profile(angles, hints) <= critical

    change = np.flatnonzero(inside[1:] != inside[:-1])
    low, high = angles[change], angles[change + 1]
    for _ in range(6 if change.size else 0):
        points = np.linspace(low, high, 17, axis=1)
        accepted = (test.profile(points.ravel(), hints) <= critical).reshape(points.shape)
        step = np.maximum((accepted != inside[change, None]).argmax(axis=1), 1)
        low, high = (points[np.arange(len(change)), step + shift] for shift in (-1, 0))

    slopes = test.slope((low + high) / 2, 0)
    # The search comes no nearer than this to a slope of zero or infinity.
    slopes = np.where(np.abs(slopes) > 1e8, np.copysign(np.inf, slopes), slopes)
    slopes = np.where(np.abs(slopes) < 1e-8, 0, slopes) * test.scale[0] / test.scale[1]
    start = np.sign(test.slope(angles[0], 0)) * np.inf
    ends = [start] * int(inside[0]) + slopes.tolist() + [-start] * int(inside[-1])
    ends = sorted(map(float, ends))
    pieces = zip(ends[::2], ends[1::2], strict=True)
    return [(low, high) for low, high in pieces if np.isfinite(low) or low < high]


# The weak-identification-robust set, in the user's names.


class ConfidenceSet(list[tuple[float, float]]):
    """A confidence set, as a list of ``(lower, upper)`` intervals.

    When printed, it says whether it is empty, unbounded or in pieces.

    Attributes
    ----------
    bounded : bool
        Whether every end of the set is finite.

    See Also
    --------
    HOCSystemResults.robust_conf_set : The method that returns it.
    """

    @property
    def bounded(self) -> bool:
        """Whether every end of the set is finite."""
        return bool(np.isfinite(self).all())

    def __repr__(self) -> str:
        remarks = []
        if not self:
            remarks.append("empty: the data reject the model or its labelling rule")
        if not self.bounded:
            remarks.append("unbounded: the data do not pin this coefficient down")
        if len(self) > 1:
            remarks.append(f"in {len(self)} pieces")
        pieces = ", ".join(f"({number(low)}, {number(high)})" for low, high in self)
        return f"[{pieces}]" + (f"  # {'; '.join(remarks)}" if remarks else "")

    def __reduce__(self) -> tuple[Any, ...]:
        return list, (list(self),)


def robust_conf_set(
    design: Regressed,
    estimator: Estimator,
    dependence: Dependence,
    labels: Labels,
    equation: Any,
    term: Any,
    alpha: float,
    estimate: Array | None,
    any_orientation: bool = False,
) -> ConfidenceSet:
    """`estimate` holds the fitted rows of Lambda, if there are any."""
    if len(design.names) != 2 or len(labels.targets) != 2:
        raise ValueError(
            "robust_conf_set is for a system of exactly two equations; this one has "
            f"{len(design.names)} variables and {len(labels.targets)} shocks."
        )
    left = position(equation, "equation", list(labels.names), design.names)
    other = design.names[1 - left]
    if position(term, "term", design.names + design.exog_names) != 1 - left:
        raise ValueError(f"robust_conf_set is for the slope on {other!r}, not for {term!r}.")
    order, orders = [left, 1 - left], (2,) * estimator.uncorrelated + estimator.orders

    def rule(own: Array, opposite: Array) -> Array:
        upper, lower = (opposite, own) if left else (own, opposite)
        return labels.admit(upper, lower, any_orientation)

    stage = design.stage.select(order)
    moments = joint_moments(stage, orders, np.empty(0, int), dependence)
    test = SlopeTest(stage.cov[0], moments, orders, dependence.units(stage.nobs), rule)
    return ConfidenceSet(
        robust_set(test, level(alpha), None if estimate is None else estimate[:, order])
    )
