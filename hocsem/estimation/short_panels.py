"""What taking out the effects of short units does to the errors, and how a fit allows for it.

It shrinks their skewness, to nothing with two rows a unit. It also takes more variance from short
units than from long ones, and that acts as a volatility which the errors share.
"""

import math
from typing import NamedTuple

import numpy as np

from hocsem.core.arrays import Array, row_blocks
from hocsem.errors import IdentificationError, warn
from hocsem.estimation import Estimator, InMemoryStage
from hocsem.estimation.regressed import Regressed
from hocsem.inputs.layout import FEWEST_UNITS
from hocsem.inputs.panel import MANY


class Shrinkage(NamedTuple):
    skewness: float = 1.0  # the share of an independent error's skewness that is left
    kurtosis: float = 0.0  # the excess kurtosis that a normal error gains


def _unit_dummies(design: Regressed) -> str | None:
    """A control whose dummies are the effects of many short units, if there is one."""
    for factor, levels in zip(design.coding.factors, design.coding.levels, strict=True):
        if levels and len(levels) >= FEWEST_UNITS and design.nobs < MANY * len(levels):
            return factor.name
    return None


def shrinkage(design: Regressed) -> Shrinkage:
    """The shrinkage from absorbed effects and units' dummies. Other controls do too little."""
    dummies, nobs = _unit_dummies(design), design.nobs
    if not (dummies or design.absorbed):
        return Shrinkage()

    def sums(piece: InMemoryStage, _: int) -> Array:
        controls = piece.controls
        variance, third = (
            controls.effects.shrinkage if controls.effects else np.ones((2, piece.nobs))
        )
        if dummies:
            blocks = row_blocks(piece.nobs, controls.count)
            leverage = np.concatenate([controls.own_leverage(rows)[0] for rows in blocks])
            leverage *= piece.nobs / nobs
            variance, third = variance * (1 - leverage), third * (1 - leverage) * (1 - 2 * leverage)
        return np.asarray(controls.weigh(np.array([[variance, variance**2, third]]))[0].sum(axis=1))

    variance, squared, third = design.stage.fold(sums) / nobs
    return Shrinkage(third / variance**1.5, 3 * (squared / variance**2 - 1))


def _without_skewness(estimator: Estimator, effect: str) -> Estimator:
    """The estimator that uses its instruments alone, if it has enough."""
    if not (estimator.imposed.restricted and estimator.imposed.instrumented.all()):
        raise IdentificationError(
            f"Every level of {effect!r} has two rows. Absorbing it leaves half their "
            "difference, once with each sign, so the residuals are symmetric and no skewness "
            "is left to identify anything. Use three or more rows a unit, or exclude= with an "
            "instrument for every slope."
        )
    return estimator.with_instruments_alone()


def has_unequal_units(design: Regressed) -> bool:
    """Whether the kurtosis that they add passes a tenth of the sampling error of a kurtosis."""
    return bool(shrinkage(design).kurtosis > 0.1 * math.sqrt(24 / design.nobs))


def _is_biased(estimator: Estimator, design: Regressed) -> bool:
    """Whether units of unequal lengths bias it. Third cumulants are blind to them."""
    return (estimator.bounded or estimator.orders != (3,)) and has_unequal_units(design)


def dummies_flaw(estimator: Estimator, design: Regressed) -> list[str]:
    """The harm that units' dummies do, for which only absorbed effects can be corrected."""
    if not ((dummies := _unit_dummies(design)) and _is_biased(estimator, design)):
        return []
    return [
        f"The levels of {dummies!r} have few rows, and unequal numbers of them. Their dummies "
        "leave residuals of unequal variance, which biases this estimator. Absorb them, as in "
        "'y1 + y2 ~ x | g', and the fit corrects for that."
    ]


def suit_panel(estimator: Estimator, design: Regressed) -> tuple[Estimator, Regressed]:
    """The estimator and the design as they must be for a panel of short units."""
    odd = all(order % 2 for order in estimator.orders)
    if odd and design.absorbed and (effect := design.absorbed.of_pairs()):
        estimator = _without_skewness(estimator, effect)
    for flaw in dummies_flaw(estimator, design):
        warn(flaw)
    return estimator, design.rescaled(bool(design.absorbed) and _is_biased(estimator, design))
