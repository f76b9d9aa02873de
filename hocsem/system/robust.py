"""Inference on one slope of a system with imposed zeros, however weak its identification."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy import stats

from hocsem.checks.verdict import Reported
from hocsem.core.arrays import Array
from hocsem.inference.uncertainty import Uncertainty
from hocsem.labels.equations import FittedEquations
from hocsem.labels.robust_set import SlopeTest, joint_moments, robust_set
from hocsem.system.instruments import Roles


def slope_test(fitted: FittedEquations, equation: int) -> SlopeTest | None:
    """The test of the slope of an equation with one endogenous regressor.

    With instruments it uses those alone, as Anderson and Rubin do. It is None if the equation
    relies on errors that themselves have to be estimated, or if its moments were not saved.
    """
    roles, imposed = Roles.of(fitted, equation), fitted.estimator.imposed
    if len(roles.right) != 1:
        return None
    pair, instruments = [roles.own, int(roles.right[0])], roles.instruments
    orders = () if instruments.size else fitted.estimator.orders
    has_feedback = bool(orders) and not imposed.later[pair[1], pair[0]]
    if has_feedback:
        other = Roles.of(fitted, fitted.labels.targets.index(pair[1]))
        if other.right.tolist() != pair[:1]:
            return None
        instruments = other.instruments
    stage, dependence = fitted.fit.stage, fitted.options.dependence
    find = partial(joint_moments, stage.select(pair), orders, instruments, dependence)
    if (moments := fitted.from_rows(("robust moments", *pair), find)) is None:
        return None
    cov, units = stage.cov[0][np.ix_(pair, pair)], dependence.units(stage.nobs)
    return SlopeTest(cov, moments, orders, units, has_feedback=has_feedback)


def estimated_rows(fitted: FittedEquations, equation: int) -> Array:
    """The two rows of Lambda that `slope_test` is about, in its two variables."""
    roles = Roles.of(fitted, equation)
    pair = [roles.own, int(roles.right[0])]
    return fitted.rows()[np.ix_([equation, fitted.labels.targets.index(pair[1])], pair)]


@dataclass(frozen=True)
class RobustSlope:
    """A slope's `test` and `rows`, and how far each estimate moves when that slope moves by one."""

    test: SlopeTest
    rows: Array
    variance: float
    pulls: Array

    def reach(self, alpha: float) -> Array:
        """From the estimate to the two ends of its set; NaN if that is empty."""
        ends = np.ravel(robust_set(self.test, alpha, self.rows) or [(np.nan, np.nan)])
        return np.asarray(ends[[0, -1]] + self.rows[0, 1])


@dataclass(frozen=True)
class PartlyRobust(Uncertainty):
    """Some `slopes` have the range of their robust set as their interval.

    Another coefficient of such an equation errs partly with the slope, and partly on its own. Its
    interval joins the slope's reach and a normal one for the rest, as the root of their squares.
    """

    slopes: tuple[RobustSlope, ...] = ()

    @property
    def method(self) -> str:
        return "robust" if any(own.pulls.any() for own in self.slopes) else super().method

    def _own_variances(self, slope: RobustSlope) -> Array:
        rest = self.bse**2 - slope.pulls**2 * slope.variance
        return np.where(rest > 1e-9 * self.bse**2, rest, 0)

    def conf_int(self, alpha: float, bias_correct: bool = False) -> Array:
        ends = super().conf_int(alpha, bias_correct)
        critical = stats.t.isf(alpha / 2, self.df or np.inf)
        for slope in self.slopes:
            moved = np.flatnonzero(slope.pulls)
            reach = np.sort(np.outer(slope.pulls[moved], slope.reach(alpha)), axis=1)
            rest = self._own_variances(slope)[moved, None]
            joined = np.sqrt(np.maximum(reach * [-1, 1], 0) ** 2 + critical**2 * rest) * [-1, 1]
            ends[moved] = self.value[moved, None] + np.where(rest > 0, joined, reach)
        return ends

    def pvalues(self, null: Array | float = 0.0) -> Array:
        """A slope's is its test's. Another's agrees with its 95% interval."""
        pvalues, gaps, ends = super().pvalues(null), null - self.value, self.conf_int(0.05)
        reach = np.where(gaps < 0, ends[:, 0], ends[:, 1]) - self.value
        for slope in self.slopes:
            for j in np.flatnonzero(slope.pulls):
                if self._own_variances(slope)[j]:
                    pvalues[j] = 2 * stats.norm.sf(stats.norm.isf(0.025) * abs(gaps[j] / reach[j]))
                else:
                    pvalues[j] = slope.test.pvalue(gaps[j] / slope.pulls[j] - slope.rows[0, 1])
        return pvalues

    def scaled(self, places: Array, factors: Array) -> "PartlyRobust":
        slopes = tuple(replace(own, pulls=own.pulls[places] * factors) for own in self.slopes)
        return replace(super().scaled(places, factors), slopes=slopes)


@dataclass(frozen=True)
class RobustlyReported(Reported):
    """The `equations` whose instruments are of doubtful strength get robust intervals."""

    fitted: FittedEquations
    equations: tuple[int, ...]

    def uncertainty(self, what: str = "params") -> Uncertainty:
        found, fitted, slopes = super().uncertainty(what), self.fitted, []
        if what != "params" or not found.has_intervals:
            return found
        for i in self.equations:
            test, place = slope_test(fitted, i), fitted.places[i, Roles.of(fitted, i).right[0]]
            assert test is not None
            variance, is_own = found.cov[place, place], fitted.units_of(what) == i
            pulls = np.nan_to_num(found.cov[place] / variance) * is_own
            slopes.append(RobustSlope(test, estimated_rows(fitted, i), variance, pulls))
        parts = {name: getattr(found, name) for name in Uncertainty.__dataclass_fields__}
        return PartlyRobust(**parts, slopes=tuple(slopes))
