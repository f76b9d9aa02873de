"""The weak-identification-robust set, in the user's names."""

from typing import Any

import numpy as np

from hocsem.core.arrays import Array
from hocsem.estimation import Dependence, Estimator
from hocsem.estimation.regressed import Regressed
from hocsem.inference.robust_set import SlopeTest, robust_set
from hocsem.inputs.names import position
from hocsem.inputs.options import level
from hocsem.report.tables import number
from hocsem.structure.labels.labels import Labels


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

    test = SlopeTest(design.stage.select(order), orders, dependence, rule)
    return ConfidenceSet(
        robust_set(test, level(alpha), None if estimate is None else estimate[:, order])
    )
