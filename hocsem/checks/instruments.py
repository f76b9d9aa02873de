"""How strong instruments are: one rule for `exclude`, for 2SLS, for Lewbel's and for proxies.

With orthonormal instruments whose first-stage coefficients p have the robust covariance V, the
effective F of Montiel Olea and Pflueger (2013) is ``p'p / trace(V)``. For one instrument it is the
usual robust F.

V comes from the first stage's residuals. A row or cluster of leverage h hides that share of its own
error from them: all of it, if it is the only event that a proxy marks. So the fitted values stand
in for that share, which raises V. That changes next to nothing unless a few rows or clusters carry
the instruments, and it keeps F below m^2 if there are m of those.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import null_space

from hocsem.core.arrays import Array, quadratic_form
from hocsem.core.memory import remembered
from hocsem.estimation import Dependence, FirstStage, InMemoryStage
from hocsem.estimation.variance.clusters import UnitReducer

WEAK_F = 10.0  # the usual rule of thumb

Block = tuple[slice, Array, Array]


@dataclass(frozen=True, eq=False)
class Instruments:
    """k orthonormal instruments, and the coefficients `coef` (d, k) of some variables on them.

    `blocks` goes through a piece of the rows. It gives each block's place in the piece, its
    instruments (k, rows), and what the other controls leave of the variables (d, rows).
    """

    stage: FirstStage
    dependence: Dependence
    coef: Array
    blocks: Callable[[InMemoryStage], Iterable[Block]]

    def scores(self, combination: Array, piece: InMemoryStage) -> Iterator[Array]:
        """Each instrument times the first-stage residual of a `combination` of the variables."""
        for rows, instruments, variables in self.blocks(piece):
            resid = combination @ variables - combination @ self.coef @ instruments
            yield piece.controls.weigh((instruments * resid)[None], rows)


class Strength(NamedTuple):
    """The `effective` F, and what it would be if the residuals were taken at `face_value`."""

    effective: float
    face_value: float

    @property
    def is_overstated(self) -> bool:
        """Whether the instruments look strong mostly because a few rows are fitted exactly."""
        return self.effective < min(WEAK_F, self.face_value / 2)


def _hidden_variance(instruments: Instruments, kept: Array, coef: Array) -> float:
    """The part of trace(V) that the residuals cannot show, for the `kept` combinations."""
    stage, dependence = instruments.stage, instruments.dependence

    def products(piece: InMemoryStage) -> Iterator[Array]:
        for rows, every, _ in instruments.blocks(piece):
            values = kept @ every
            yield piece.controls.weigh((values * (coef @ values))[None], rows) / stage.nobs

    def summed(scores: Array, _: Array) -> Array:
        """Each row's or cluster's squared score, times its leverage along the fitted values."""
        squares = (scores[0] ** 2).sum(axis=0)
        leverage = squares / np.maximum(coef @ scores[0], 1e-300)
        return np.asarray(np.minimum(leverage, 1) @ squares)

    if dependence.maxlags:  # an episode of several periods is one event
        dependence = Dependence(np.arange(stage.nobs) // (dependence.maxlags + 1))
    return float(max(dependence.by_unit(stage, products, UnitReducer(summed))))


@remembered
def conditional_strength(
    instruments: Instruments, variable: int, given: tuple[int, ...]
) -> Strength:
    """The instruments' strength for a `variable`, beyond what they predict of those `given`.

    As in Sanderson and Windmeijer (2016), the given ones are taken out of it by 2SLS, and each of
    them uses up one instrument.
    """
    stage, coef, others = instruments.stage, instruments.coef, list(given)
    if coef.shape[1] <= len(given):
        return Strength(0.0, 0.0)
    combination, spare = np.eye(len(coef))[variable], np.eye(coef.shape[1])
    if given:
        lengths = np.linalg.norm(coef[others], axis=1) + 1e-300  # so that units play no part
        directions = coef[others] / lengths[:, None]
        combination[others] = -np.linalg.lstsq(directions.T, coef[variable], None)[0] / lengths
        spare = null_space(directions).T
    own = spare @ coef[variable]

    def shown_variance() -> float:
        def scores(piece: InMemoryStage) -> Iterator[Array]:
            return (spare @ block for block in instruments.scores(combination, piece))

        return max(float(instruments.dependence.variances_and_rows(stage, scores)[0].sum()), 1e-300)

    shown, hidden = stage.together(
        shown_variance, partial(_hidden_variance, instruments, spare, own)
    )
    return Strength(float(own @ own) / (shown + hidden), float(own @ own) / shown)


def reported_f(instruments: Instruments, wald: float, alone: Strength) -> float:
    """The robust F from its `wald` statistic, or the effective F where that cannot be measured."""
    count, units = instruments.coef.shape[1], instruments.dependence.units(instruments.stage.nobs)
    is_unmeasured = alone.is_overstated or count > units / 2 or np.isnan(wald)
    return alone.effective if is_unmeasured else wald / count


def robust_f(instruments: Instruments, variable: int) -> float:
    stage, coef = instruments.stage, instruments.coef
    scores = partial(instruments.scores, np.eye(len(coef))[variable])
    calls: list[Callable[[], Any]] = [
        partial(instruments.dependence.covariance, stage, scores),
        partial(conditional_strength, instruments, variable, ()),
    ]
    cov, alone = stage.together(*calls)
    return reported_f(instruments, float(quadratic_form(coef[variable], cov[0])), alone)
