"""The weak-identification-robust set, in the user's names."""

from typing import Any

from hocsem.checks.hypothesis import ConfidenceSet
from hocsem.core.arrays import Array
from hocsem.estimators.base import Estimator
from hocsem.inference.robust_set import SlopeTest, robust_set
from hocsem.influence.dependence import Dependence
from hocsem.inputs.constraints import position
from hocsem.inputs.design import Design
from hocsem.inputs.options import level
from hocsem.labeling.labels import Labels


def robust_conf_set(
    design: Design,
    equation: Any,
    term: Any,
    alpha: float,
    estimator: Estimator,
    dependence: Dependence,
    labels: Labels,
    estimate: Array | None,
    any_orientation: bool = False,
) -> ConfidenceSet:
    """`estimate` holds the fitted rows of Lambda, if there are any."""
    if len(design.names) != 2 or len(labels.targets) != 2:
        raise ValueError(
            "robust_conf_set is for systems of two equations, both estimated; this one has "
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

    test = SlopeTest(design.stage.select(order), orders, dependence, rule)
    return ConfidenceSet(
        robust_set(test, level(alpha), None if estimate is None else estimate[:, order])
    )
