"""Several results side by side: ours, statsmodels' and linearmodels'."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from hocsem.inputs.constraints import canonical, select
from hocsem.inputs.options import flag, level
from hocsem.report.comparison import Comparison
from hocsem.results.base import Results, checks_of
from hocsem.results.structural import StructuralResults

_NUMBERS = ["estimate", "std_error", "pvalue", "conf_low", "conf_high"]


class _Column(NamedTuple):
    heading: str
    left: str
    rows: pd.DataFrame
    result: Any


def _plain(name: object) -> str:
    """A name without the quotes that patsy and formulaic leave on it."""
    return canonical(str(name)).strip("`")


def _peer_column(result: Any, heading: str, alpha: float) -> _Column:
    model: Any = getattr(result, "model", None)
    if hasattr(result, "std_errors") and hasattr(model, "dependent"):
        left, terms = model.dependent.cols[0], result.params.index
        errors, ends = result.std_errors, result.conf_int(1 - alpha)
    elif (
        hasattr(result, "bse") and hasattr(model, "exog_names") and not isinstance(result, Results)
    ):
        left, terms = model.endog_names, model.exog_names
        errors, ends = result.bse, result.conf_int(alpha)
    else:
        raise TypeError(
            "compare takes results of HOCSystem, HOCVAR, statsmodels regressions and linearmodels "
            f"IV models, not {type(result).__name__}."
        )
    rows = pd.DataFrame(
        np.column_stack([result.params, errors, result.pvalues, ends]), columns=_NUMBERS
    )
    rows = rows.assign(term=[_plain(term) for term in terms], joint=False)
    return _Column(heading, _plain(left), rows, result)


def _own_columns(
    result: StructuralResults, heading: str, alpha: float, wanted: str | None, peers: set[str]
) -> Iterator[_Column]:
    """The equation asked for, or those whose left-hand variables the peers have, or all."""
    fitted = checks_of(result).fitted
    names, variables = list(fitted.labels.names), fitted.left_variables
    shown = [i for i, left in enumerate(variables) if left in peers] or list(range(len(names)))
    if wanted is not None:
        shown = [fitted.locate(wanted)]
    for i in shown:
        rows = result.equation(names[i]).tidy(alpha)
        rows = rows.assign(joint=rows["term"].isin(fitted.design.names))
        yield _Column(heading + f": {names[i]}" * (len(shown) > 1), variables[i], rows, result)


def _verdict(result: Any) -> str:
    if not isinstance(result, Results):
        return ""
    return "FAILED" if result.concerns else "passed"


def _heading(place: int, result: Any) -> str:
    kind = type(getattr(result, "model", None)).__name__
    return f"({place + 1}) {'hocsem' if isinstance(result, Results) else kind}"


def compare(
    results: Mapping[str, Any] | Sequence[Any],
    *,
    equation: str | None = None,
    terms: Sequence[str] | None = None,
    alpha: float = 0.05,
    stars: bool = False,
) -> Comparison:
    """Set hocsem results beside statsmodels and linearmodels results in one table.

    Parameters
    ----------
    results : dict or list
        The results; a dict's keys head the columns.
    equation : str, optional
        Which of our equations to show. By default, those whose left-hand variable is another
        result's dependent variable, or else all.
    terms : list of str, optional
        The rows to show, in order. By default all, the jointly determined variables first.
    alpha : float
        One less the level of the intervals in ``tidy()`` and ``plot()``.
    stars : bool
        Mark significance at 10, 5 and 1%.

    Returns
    -------
    Comparison
    """
    alpha = level(alpha)
    if not isinstance(results, Mapping | Sequence) or not results:
        raise TypeError("compare takes a dict or a list of results, with at least one in it.")
    if isinstance(results, Mapping):
        named = {str(heading): result for heading, result in results.items()}
    else:
        named = {_heading(place, result): result for place, result in enumerate(results)}
    peers = {
        h: _peer_column(r, h, alpha)
        for h, r in named.items()
        if not isinstance(r, StructuralResults)
    }
    columns, notes, failures = [], [], {}
    for heading, result in named.items():
        if heading in peers:
            columns.append(peers[heading])
            continue
        columns += _own_columns(result, heading, alpha, equation, {p.left for p in peers.values()})
        checks = checks_of(result)
        notes += [f"WARNING ({heading}): {doubt}" for doubt in checks.concerns()]
        if checks.failed():
            failures[heading] = checks.brief()
        notes.append(f"{heading} is labelled {checks.fitted.labels.rule}.")
    footer: dict[str, list[Any]] = {
        "Left-hand variable": [column.left for column in columns],
        "No. observations": [int(column.result.nobs) for column in columns],
        "Cov. type": [getattr(column.result, "cov_type", "") for column in columns],
        "Checks": [_verdict(column.result) for column in columns],
    }
    rows = pd.concat([column.rows.assign(model=column.heading) for column in columns])
    rows = rows[["model", "term", *_NUMBERS, "joint"]].replace({"term": {"const": "Intercept"}})
    known = list(dict.fromkeys([*rows.loc[rows["joint"], "term"], *rows["term"]]))
    order = [known[i] for i in select(terms, "term", known)]
    rows = pd.concat([rows[rows["term"] == term] for term in order], ignore_index=True)
    models = [column.heading for column in columns]
    return Comparison(rows, models, footer, notes, alpha, flag("stars", stars), failures)
