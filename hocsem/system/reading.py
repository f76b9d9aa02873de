"""Read `recursive` and `exclude`."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
from pandas.api.types import is_list_like

from hocsem.core.arrays import Array
from hocsem.errors import quoted, warn
from hocsem.estimation import Estimator
from hocsem.estimation.regressed import Regressed
from hocsem.inference.covariance import CovOptions
from hocsem.inputs.formula.text import products
from hocsem.inputs.names import compact, listed, position, recursive_order, select
from hocsem.system.gmm import Restricted


def _spanning(design: Regressed) -> Array:
    """Which of the controls in use (k) each dropped column is a combination of: (dropped, k)."""
    if design.redundant is None:
        return np.zeros((len(design.unpicked), len(design.exog_names)), dtype=bool)
    stage = design.regress(design.redundant, design.regression_rows[1])
    # Each coefficient times the part of its control that the other controls do not explain.
    parts = np.abs(stage.coef[0]) / np.sqrt(np.diag(stage.controls.precision[0]))
    spread, level = design.redundant.std(axis=1), np.abs(design.redundant.mean(axis=1))
    return np.asarray(parts > (1e-6 * spread + 1e-10 * level)[:, None])


def _in_use(design: Regressed, asked: Array) -> tuple[Array, Array]:
    """From the exclusions among all the formula's columns, those among the ones in use (d, d + k).

    Also returns, by equation, the dropped columns (d, dropped) that go with the excluded ones.
    """
    size, first = len(asked), asked.shape[1] - len(design.coding.names)
    excluded = asked[:, [*range(first), *(first + column for column in design.picks)]]
    return excluded, excluded[:, size:] @ _spanning(design).T


def _excluded(exclude: Any, design: Regressed) -> tuple[Array, Regressed]:
    """The zeros (d, d + k), and a design in which no equation has lost a control it includes."""
    if not isinstance(exclude, Mapping):
        raise TypeError(f"exclude must be a dict such as {{{design.names[0]!r}: ['z']}}.")
    size, first = len(design.names), len(design.names) + design.lag_rows.stop
    names = all_columns(design)
    advice = "An instrument goes in the formula, as a control, and in exclude."
    asked, terms = np.zeros((size, len(names)), dtype=bool), []
    for equation, given in exclude.items():
        i = position(equation, "equation", design.names)
        for term in listed(given, names):
            if design.interactions and term in design.interactions.names:
                raise ValueError(
                    f"{term!r} cannot be excluded on its own. It is in every equation that has its "
                    "variable."
                )
            terms.append((i, term, term_positions(design, term, advice)))
            asked[i, terms[-1][2]] = True
        if asked[i, i]:
            raise ValueError(f"{names[i]!r} cannot be excluded from its own equation.")
    if design.unpicked and design.redundant is None and asked[:, size:].any():
        warn(
            "This model was saved without its redundant controls, so exclude cannot check that "
            "each equation keeps the ones it includes. Make the model again from the data."
        )

    excluded, taken = _in_use(design, asked)
    if (taken & ~asked[:, first:][:, design.unpicked]).any():
        times_excluded = asked[:, first:].sum(axis=0)
        design = design.preferring(sorted(design.picks + design.unpicked, key=times_excluded.item))
        excluded, taken = _in_use(design, asked)
    dropped = first + np.array(design.unpicked, dtype=int)
    for i, j in np.argwhere(taken & ~asked[:, dropped]):
        raise ValueError(
            f"The equation for {names[i]!r} includes {names[dropped[j]]!r}, which is collinear "
            "with controls that it excludes. Leave the redundant controls out of the formula."
        )
    for i, term, places in terms:
        if np.isin(places, dropped[~taken[i]]).all():
            raise ValueError(
                f"{term!r} cannot be an instrument for {names[i]!r}. It was dropped, since the "
                "equation's other controls or the absorbed effects explain it exactly."
            )
    return excluded, design


def require_measured(estimator: Estimator, design: Regressed, options: CovOptions) -> None:
    """Refuse an instrument whose coefficient has no standard error."""
    if not (instruments := estimator.imposed.zeros[:, len(design.names) :].any(axis=0)).any():
        return
    for unit, unmeasured in (("row", design.stage.unmeasured), ("cluster", options.unmeasured)):
        for j in () if unmeasured is None else np.flatnonzero(instruments & unmeasured):
            raise ValueError(
                f"{design.exog_names[j]!r} cannot be excluded: one {unit} alone determines its "
                "coefficient, so the standard errors would be far too small."
            )


def _order_and_blocks(recursive: Any, names: list[str]) -> tuple[tuple[int, ...], tuple[int, ...]]:
    """The order, and the sizes of its blocks if any has several variables."""
    if not is_list_like(recursive, allow_sets=False) or isinstance(recursive, Mapping):
        return recursive_order(recursive, names), ()  # which says what is wrong
    parts = [listed(part, names) for part in listed(recursive, names)]
    blocks = [sorted(select(part, "variable", names)) for part in parts]
    order = tuple(j for block in blocks for j in block)
    if sorted(order) != list(range(len(names))) or not all(blocks):
        raise ValueError(
            f"recursive must list each of {quoted(names)} once, the most exogenous first, not "
            f"{recursive!r}. Variables that may affect each other go in an inner list."
        )
    if len(blocks) == 1:  # feedback among them all restricts nothing
        return (), ()
    return order, () if len(blocks) == len(order) else tuple(map(len, blocks))


def restrict(
    estimator: Estimator, design: Regressed, recursive: Any, exclude: Any
) -> tuple[Estimator, Regressed]:
    """The estimator that imposes these zeros, if there are any, and the design to fit it on."""
    if recursive is None and exclude is None:
        return estimator, design
    order, sizes = ((), ()) if recursive is None else _order_and_blocks(recursive, design.names)
    excluded, design = _excluded({} if exclude is None else exclude, design)
    if not (order or excluded.any()):
        return estimator, design
    if not estimator.takes_zeros:
        raise ValueError(
            f"method={estimator.name!r} cannot be combined with recursive or exclude, which have "
            "their own GMM estimator. Leave method out."
        )
    if estimator.uncorrelated:
        raise ValueError(
            "uncorrelated=True cannot be combined with recursive or exclude. A recursive system "
            "with uncorrelated errors is OLS; test_overid() tests whether they are."
        )
    restricted = Restricted(estimator.orders, estimator.rank, False, order, excluded, blocks=sizes)
    excluded[:, : estimator.rank] &= ~restricted.imposed.later  # these are left out already
    if design.binary and excluded[restricted.imposed.instrumented, len(design.names) :].any():
        return restricted.with_instruments_alone(), design
    return restricted, design


# Find the columns of a term that a user names, such as all the dummies of ``C(region)``.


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
