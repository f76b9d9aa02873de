"""Pick the one assignment that fits the user's signs, or show why there is not exactly one."""

from collections.abc import Callable
from typing import Any

import numpy as np

from hocsem.core.arrays import Array
from hocsem.errors import LabelingError
from hocsem.structure.labels.assignment import best_assignments, pattern_cost

SHOWN = 6


def unique_assignment(
    cost: Array, show: Callable[[tuple[int, ...]], str], alternatives: list[str], hint: str = ""
) -> tuple[int, ...]:
    """The one best assignment. `show` describes an assignment for the error otherwise."""
    found = best_assignments(cost, SHOWN + 1)
    if len(found) == 1:
        return found[0]
    if found:
        count = f"More than {SHOWN}" if len(found) > SHOWN else len(found)
        problem = f"{count} labellings fit these restrictions; add more to tell them apart.{hint}"
        alternatives = [show(assignment) for assignment in found[:SHOWN]]
    else:
        problem = "No labelling fits these restrictions."
    listed = "".join(f"\n  ({i}) {text}" for i, text in enumerate(alternatives, 1))
    raise LabelingError(f"{problem} The candidates are:{listed}")


def name_by_impact(
    columns: Array, patterns: dict[Any, Array], variables: list[str]
) -> tuple[tuple[int, ...], Array]:
    """Find, for each named pattern, the one column (r, d) that has it up to its overall sign.

    Returns those columns' positions, and the orientation (r,) that makes them fit.
    """
    ones = np.ones(len(columns))
    costs = np.array(
        [[pattern_cost(columns, p, side * ones) for p in patterns.values()] for side in (1, -1)]
    )

    def column(i: int) -> str:
        return ", ".join(
            f"{name} {value:+.3g}" for name, value in zip(variables, columns[i], strict=True)
        )

    def show(assignment: tuple[int, ...]) -> str:
        return "; ".join(
            f"{name}: [{column(i)}]" for name, i in zip(patterns, assignment, strict=True)
        )

    listing = [f"a shock that moves {column(i)} (standardised)" for i in range(len(columns))]
    chosen = unique_assignment(costs.min(axis=0), show, listing)
    for row, i in enumerate(chosen):
        ones[i] = 1 if np.isfinite(costs[0, row, i]) else -1
    return chosen, ones
