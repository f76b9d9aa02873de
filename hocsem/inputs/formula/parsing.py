"""A formula as factors and terms."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import pandas as pd

from hocsem.inputs.formula import text
from hocsem.inputs.formula.coding import Term
from hocsem.inputs.formula.expressions import Expression
from hocsem.inputs.formula.names import resolve


class Formula(NamedTuple):
    """The factors on each side, and the controls as products of those on the right."""

    left: list[Expression]
    right: list[Expression]
    terms: list[Term]
    text: str | None = None
    intercept: bool = True


def parse(formula: str, frame: pd.DataFrame, namespace: Mapping[str, Any]) -> Formula:
    """`frame` gains a column for each index level or vector of the caller's that is used."""
    numeric = {name for name, dtype in frame.dtypes.items() if dtype.kind in "fiu"}
    written = text.read(formula, set(frame.columns), numeric)
    right = list(dict.fromkeys(code for product in written.products for code in product))
    return Formula(
        [resolve(code, frame, namespace) for code in written.left],
        [resolve(code, frame, namespace) for code in right],
        [tuple(map(right.index, product)) for product in written.products],
        formula,
        written.intercept,
    )
