"""Read `recursive` and `exclude`."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from pandas.api.types import is_list_like

from hocsem.core.arrays import Array
from hocsem.errors import quoted
from hocsem.estimators.base import Estimator
from hocsem.estimators.refined import Refined
from hocsem.estimators.restricted import Restricted
from hocsem.inputs.constraints import position, select
from hocsem.inputs.design import Design


def recursive_order(recursive: Any, names: list[str], what: str = "recursive") -> tuple[int, ...]:
    ordered = is_list_like(recursive, allow_sets=False) and not isinstance(recursive, Mapping)
    order = select(recursive, "variable", names) if ordered else []
    if sorted(order) != list(range(len(names))):
        raise ValueError(
            f"{what} must list each of {quoted(names)} once, the most exogenous first, not "
            f"{recursive!r}."
        )
    return tuple(order)


def _excluded(exclude: Any, design: Design) -> Array:
    if not isinstance(exclude, Mapping):
        raise TypeError(f"exclude must be a dict such as {{{design.names[0]!r}: ['z']}}.")
    terms = design.names + design.exog_names
    excluded = np.zeros((len(design.names), len(terms)), dtype=bool)
    for equation, given in exclude.items():
        i = position(equation, "equation", design.names)
        for term in given if is_list_like(given) else [given]:
            columns = [j for j, name in enumerate(terms) if _belongs(name, term)]
            try:
                excluded[i, columns or position(term, "term", terms)] = True
            except ValueError as error:
                raise ValueError(
                    f"{error} An instrument goes in the formula, as a control, and in exclude."
                ) from None
        if excluded[i, i]:
            raise ValueError(f"{terms[i]!r} cannot be excluded from its own equation.")
    for j in np.flatnonzero(excluded[:, len(excluded) :].any(axis=0) & design.stage.unmeasured):
        raise ValueError(
            f"{design.exog_names[j]!r} cannot be excluded: one row alone determines its "
            "coefficient."
        )
    return excluded


def _belongs(column: str, term: Any) -> bool:
    """Whether a column is one of a term's dummies, as ``C(g)[T.2]:x`` is of ``C(g):x``."""
    parts, wanted = column.split(":"), str(term).replace(" ", "").split(":")
    factors = [part.split("[")[0].replace(" ", "") for part in parts]
    return "[" in column and sorted(factors) == sorted(wanted)


def restrict(estimator: Estimator, design: Design, recursive: Any, exclude: Any) -> Estimator:
    """The estimator that imposes these zeros, if there are any."""
    order = () if recursive is None else recursive_order(recursive, design.names)
    excluded = _excluded({} if exclude is None else exclude, design)
    if not (order or excluded.any()):
        return estimator
    if estimator.name != Refined.name:
        raise ValueError(
            f"method={estimator.name!r} cannot be combined with recursive or exclude, which have "
            "their own GMM estimator. Leave method out."
        )
    if estimator.uncorrelated:
        raise ValueError(
            "uncorrelated=True cannot be combined with recursive or exclude. A recursive system "
            "with uncorrelated errors is OLS; test_overid() tests whether they are."
        )
    restricted = Restricted(estimator.orders, estimator.rank, False, order, excluded)
    if order:  # a later variable is left out already
        excluded[:, : len(order)] &= restricted.pairs
    return restricted
