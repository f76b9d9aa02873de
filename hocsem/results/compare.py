"""Several results side by side: ours, statsmodels' and linearmodels'."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from hocsem.inputs.constraints import canonical, position
from hocsem.inputs.options import flag, level
from hocsem.report import plots
from hocsem.report.tables import Summary, number, table
from hocsem.results.structural import StructuralResults
from hocsem.storage.archive import Saveable

_STARS = (0.1, 0.05, 0.01)


@dataclass(repr=False, eq=False)
class Comparison(Saveable, Summary, tag="comparison"):
    """The table that `compare` returns. It prints and exports like any summary."""

    _rows: pd.DataFrame
    _models: list[str]
    _footer: dict[str, list[Any]]
    _remarks: list[str]
    _alpha: float
    _stars: bool

    def __post_init__(self) -> None:
        rows, models, stars, cells = self._rows, self._models, self._stars, []
        for term, own in rows.groupby("term", sort=False):
            found = own.set_index("model").reindex(models)
            marks = ["*" * sum(p < cut for cut in _STARS) * stars for p in found["pvalue"]]
            cells.append(
                [
                    term,
                    *(number(b) + mark for b, mark in zip(found["estimate"], marks, strict=True)),
                ]
            )
            cells.append(
                ["", *("" if np.isnan(se) else f"({number(se)})" for se in found["std_error"])]
            )
        cells += [[name, *values] for name, values in self._footer.items()]
        legend = "Standard errors in parentheses." + " * p<0.1, ** p<0.05, *** p<0.01." * stars
        super().__init__(
            [table("Comparison of estimates", ["", *models], cells)], [legend, *self._remarks]
        )

    def _wide(self, column: str) -> pd.DataFrame:
        wide = self._rows.pivot(index="term", columns="model", values=column)
        return wide.reindex(index=self._rows["term"].unique(), columns=self._models)

    @property
    def params(self) -> pd.DataFrame:
        """The estimates, terms by models."""
        return self._wide("estimate")

    @property
    def bse(self) -> pd.DataFrame:
        """The standard errors, terms by models."""
        return self._wide("std_error")

    def tidy(self) -> pd.DataFrame:
        """One row for each model and term."""
        return self._rows.drop(columns="joint")

    def plot(self, terms: Sequence[str] | None = None, *, ax: Any = None, fig: Any = None) -> Any:
        """Plot the models' estimates and intervals, one panel for each term. Returns the figure.

        By default it shows the jointly determined variables, if the table has any.
        """
        rows, known = self._rows, list(self._rows["term"].unique())
        if terms is None:
            shown = list(rows.loc[rows["joint"], "term"]) or known
        else:
            shown = [
                known[position(term, "term", known)]
                for term in ([terms] if isinstance(terms, str) else terms)
            ]
        title = f"Estimates with {100 * (1 - self._alpha):g}% intervals"
        return plots.interval_panels(
            rows[rows["term"].isin(shown)], "term", "model", title, ax, fig
        )


def _peer(result: Any, alpha: float) -> tuple[str, str, pd.DataFrame]:
    """The estimator's name, left-hand variable and coefficients of another package's result."""
    model: Any = getattr(result, "model", None)
    if hasattr(result, "std_errors") and hasattr(model, "dependent"):
        errors, ends, left = result.std_errors, result.conf_int(1 - alpha), model.dependent.cols[0]
        terms = result.params.index
    elif hasattr(result, "bse") and hasattr(model, "exog_names"):
        errors, ends, left, terms = (
            result.bse,
            result.conf_int(alpha),
            model.endog_names,
            model.exog_names,
        )
    else:
        raise TypeError(
            "compare takes results of HOCSystem, HOCVAR, statsmodels regressions and linearmodels "
            f"IV models, not {type(result).__name__}."
        )
    values = np.column_stack([result.params, errors, result.pvalues, ends])
    rows = pd.DataFrame(
        values, columns=["estimate", "std_error", "pvalue", "conf_low", "conf_high"]
    )
    rows.insert(0, "term", [canonical(str(term)).strip("`") for term in terms])
    return type(model).__name__, canonical(str(left)).strip("`"), rows.assign(joint=False)


def _equations(
    result: StructuralResults, wanted: str | None, peers: set[str]
) -> Iterator[tuple[str, str]]:
    """The (equation, left-hand variable) pairs to show: those asked for, or that the peers have."""
    names = list(result._labels.names)
    variables = [result._design.names[j] for j in result._labels.targets]
    chosen = [i for i, variable in enumerate(variables) if variable in peers] or range(len(names))
    for i in chosen if wanted is None else [position(wanted, "equation", names, variables)]:
        yield names[i], variables[i]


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
    named = list(results.items()) if isinstance(results, Mapping) else [(None, r) for r in results]
    peers = {
        i: _peer(r, alpha) for i, (_, r) in enumerate(named) if not isinstance(r, StructuralResults)
    }
    blocks, notes = [], []
    footer: dict[str, list[Any]] = {
        "Left-hand variable": [],
        "No. observations": [],
        "Cov. type": [],
    }
    for i, (given, result) in enumerate(named):
        name = (
            f"({i + 1}) {peers[i][0] if i in peers else 'hocsem'}" if given is None else str(given)
        )
        if i in peers:
            columns = [(name, *peers[i][1:])]
        else:
            shown, tidy = (
                list(_equations(result, equation, {p[1] for p in peers.values()})),
                result.tidy(alpha),
            )
            tidy = tidy.assign(joint=tidy["term"].isin(result._design.names)).drop(
                columns="statistic"
            )
            columns = [
                (
                    name if len(shown) == 1 else f"{name}: {own}",
                    left,
                    tidy[tidy["equation"] == own].drop(columns="equation"),
                )
                for own, left in shown
            ]
            notes += [f"WARNING ({name}): {doubt}" for doubt in result._doubts]
            notes.append(f"{name} is labelled {result._labels.rule}.")
        for heading, left, rows in columns:
            constant = "Intercept" if "Intercept" in set(rows["term"]) else "const"
            blocks.append(
                rows.assign(model=heading, term=rows["term"].replace(constant, "Intercept"))
            )
            for values, value in zip(
                footer.values(),
                (left, int(result.nobs), getattr(result, "cov_type", "")),
                strict=True,
            ):
                values.append(value)
    rows = pd.concat(blocks, ignore_index=True)
    known = list(dict.fromkeys([*rows.loc[rows["joint"], "term"], *rows["term"]]))
    listed = known if terms is None else [terms] if isinstance(terms, str) else terms
    order = [known[position(term, "term", known)] for term in listed]
    models = list(dict.fromkeys(rows["model"]))
    rows = pd.concat([rows[rows["term"] == term] for term in order], ignore_index=True)
    rows = rows[["model", *rows.columns.drop("model")]]
    return Comparison(rows, models, footer, notes, alpha, flag("stars", stars))
