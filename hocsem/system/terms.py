"""Find the columns of a term that a user names, such as all the dummies of ``C(region)``."""

import re
from typing import Any

from hocsem.errors import quoted, warn
from hocsem.estimation.regressed import Regressed
from hocsem.inputs.formula.text import products
from hocsem.inputs.names import compact, position


def _term_columns(design: Regressed, term: Any) -> list[int]:
    """The columns of the coding that a term of the formula gives, however it is spelled."""
    coding = design.coding
    factors = [compact(factor.name) for factor in coding.factors]
    owners = [{factors[i] for i in owner} for owner in coding.terms]
    whole = {compact(term)}  # a name may hold an operator
    wanted = [whole] if whole in owners else [set(map(compact, p)) for p in products(str(term))]
    if not all(factors in owners for factors in wanted):
        return []
    return [column for column, owner in enumerate(owners) if owner in wanted]


def _ready_made_dummies(design: Regressed, term: Any) -> list[int]:
    """Columns of the data itself that are named as a term's dummies would be: ``g[T.2]:x``."""
    wanted = sorted(str(term).replace(" ", "").split(":"))
    found = [
        column
        for column, name in enumerate(design.coding.names)
        if "[" in name and sorted(re.sub(r"\[[^]]*]| ", "", name).split(":")) == wanted
    ]
    if found:
        columns = quoted(design.coding.names[i] for i in found)
        warn(f"The model has no term {term!r}, so it is taken to mean the columns {columns}.")
    return found


def all_columns(design: Regressed) -> list[str]:
    """The variables, then every control of the formula, whether or not it was dropped."""
    first = len(design.names) + design.lag_rows.stop
    controls = map(design.label, range(len(design.coding.names)))
    return [*(design.names + design.exog_names)[:first], *controls]


def term_positions(design: Regressed, term: Any, advice: str = "") -> list[int]:
    """Where a variable, a control column or a whole term stands in `all_columns`."""
    names = all_columns(design)
    first = len(names) - len(design.coding.names)
    if term in names:
        return [names.index(term)]
    if columns := _term_columns(design, term) or _ready_made_dummies(design, term):
        return [first + column for column in columns]
    try:
        return [position(term, "term", names)]
    except ValueError as error:
        raise ValueError(f"{error} {advice}".strip()) from None
