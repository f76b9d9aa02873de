"""Terms such as ``x:g``, in which a left-hand variable x is multiplied by controls."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from hocsem.core.arrays import Array
from hocsem.inputs.formula.coding import Coding, Term, encode
from hocsem.inputs.formula.expressions import Expression
from hocsem.inputs.formula.factors import Values
from hocsem.inputs.formula.parsing import Formula
from hocsem.inputs.formula.probes import without_rows
from hocsem.storage.codec import record


class Product(NamedTuple):
    """A left-hand `variable` times the `controls` of a term."""

    variable: int
    controls: Term
    comes_first: bool  # as the user wrote it


@record("interactions")
@dataclass(frozen=True, eq=False)
class Interactions:
    """Each is one of the left-hand `variables` times a column of `coding`, with `values` (m, n)."""

    names: list[str]
    variables: tuple[int, ...]
    coding: Coding
    values: Array

    def without_rows(self) -> "Interactions":
        coding = replace(self.coding, factors=list(map(without_rows, self.coding.factors)))
        return replace(self, coding=coding, values=self.values[:, :0])


def split_products(formula: Formula) -> tuple[Formula, list[Product]]:
    """The formula without its interactions, and those. ``x*g`` also writes x alone, which goes."""
    left = [factor.name for factor in formula.left]
    interacted = {i for term in formula.terms if len(term) > 1 for i in term}
    variables = {i: left.index(name) for i in interacted if (name := formula.right[i].name) in left}
    kept = [i for i in range(len(formula.right)) if i not in variables]
    terms, products = [], []
    for term in formula.terms:
        own = [variables[i] for i in term if i in variables]
        controls = tuple(kept.index(i) for i in term if i not in variables)
        if len(own) > 1:
            raise ValueError(
                f"{':'.join(formula.right[i].name for i in term)!r} multiplies two left-hand "
                "variables. An effect may vary with a control, but not with another of those."
            )
        if not own:
            terms.append(controls)
        elif controls:
            products.append(Product(own[0], controls, term[0] in variables))
    return replace(formula, right=[formula.right[i] for i in kept], terms=terms), products


def read_interactions(
    products: Sequence[Product],
    left: list[Expression],
    right: list[Expression],
    values: list[Values],
    nobs: int,
) -> Interactions | None:
    """Categories are contrasted with their base level, whose effect is the variable's own slope."""
    names, variables, parts = [], [], []
    for variable in dict.fromkeys(own.variable for own in products):
        first = {own.controls: own.comes_first for own in products if own.variable == variable}
        parts.append(part := encode(right, values, list(first), True, (nobs, len(left))))
        x = left[variable].name
        for name, term in zip(part.names, part.terms, strict=True):
            names.append(f"{x}:{name}" if first[term] else f"{name}:{x}")
            variables.append(variable)
    if not names:
        return None
    joined: dict[str, Any] = {
        field: [item for part in parts for item in getattr(part, field)]
        for field in ("products", "names", "terms")
    }
    coding = replace(parts[0], **joined)
    columns = np.array(list(coding.columns(values)))
    return Interactions(
        names, tuple(variables), coding.narrowed(list(range(len(names))))[0], columns
    )
