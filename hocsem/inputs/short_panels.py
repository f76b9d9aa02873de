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
from hocsem.inputs.design import Design
from hocsem.inputs.layout import FEWEST_UNITS
from hocsem.inputs.panel import MANY

_DUMMIES = (
    "The levels of {!r} have few rows, and unequal numbers of them. Their dummies leave residuals "
    "of unequal variance, which biases this estimator. Absorb them, as in 'y1 + y2 ~ x | g', and "
    "the fit corrects for that."
)


class Shrinkage(NamedTuple):
    skewness: float = 1.0  # the share of an independent error's skewness that is left
    kurtosis: float = 0.0  # the excess kurtosis that a normal error gains


def _unit_dummies(design: Design) -> str | None:
    """A control whose dummies are the effects of many short units, if there is one."""
    for factor, levels in zip(design.coding.factors, design.coding.levels, strict=True):
        if levels and len(levels) >= FEWEST_UNITS and design.nobs < MANY * len(levels):
            return factor.name
    return None


def shrinkage(design: Design) -> Shrinkage:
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


def has_unequal_units(design: Design) -> bool:
    """Whether the kurtosis that they add passes a tenth of the sampling error of a kurtosis."""
    return bool(shrinkage(design).kurtosis > 0.1 * math.sqrt(24 / design.nobs))


def suit_panel(estimator: Estimator, design: Design) -> tuple[Estimator, Design]:
    """The estimator and the design as they must be for a panel of short units."""
    odd = all(order % 2 for order in estimator.orders)
    if odd and design.absorbed and (effect := design.absorbed.of_pairs()):
        estimator = _without_skewness(estimator, effect)
    sensitive = estimator.bounded or estimator.orders != (3,)  # third cumulants are blind to it
    unequal, dummies = sensitive and has_unequal_units(design), _unit_dummies(design)
    flaws = [flaw for flaw in design.flaws if flaw != _DUMMIES.format(dummies)]
    if unequal and dummies:
        flaws.append(_DUMMIES.format(dummies))
        warn(flaws[-1])
    equalised = unequal and design.absorbed is not None
    if (equalised, flaws) != (design.equalised, design.flaws):
        design = design.amended(equalised=equalised, flaws=flaws)
    return estimator, design
