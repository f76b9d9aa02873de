"""Several results side by side: ours, and those of statsmodels, linearmodels and pyfixest."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from hocsem.checks import profiles
from hocsem.checks.checks import Checks, checks_of
from hocsem.checks.verdict import WORDS
from hocsem.errors import quoted
from hocsem.inputs.names import listed, select
from hocsem.inputs.options import flag, level
from hocsem.results import plots
from hocsem.results.peers import (
    NUMBERS,
    SETUP,
    Column,
    peer_column,
    same_term,
    separate_base_levels,
    with_shared_terms,
)
from hocsem.results.plots import Axes, Canvas, Figure
from hocsem.results.results import Results
from hocsem.results.structural import StructuralResults
from hocsem.storage.archive import Saveable
from hocsem.tables import Summary, number, table
from hocsem.var.fitted import FittedVAR
from hocsem.var.responses.results import Dynamics
from hocsem.var.schemes import SchemeResults

# The table and the figure of several results side by side.

_STARS = (0.1, 0.05, 0.01)


@dataclass(repr=False, eq=False)
class Comparison(Saveable, Summary, tag="comparison"):
    """Several results side by side, as `compare` returns them.

    It prints and exports like a summary.

    Attributes
    ----------
    params : DataFrame
        The estimates, terms by models.
    bse : DataFrame
        The standard errors, terms by models.
    tables : list
        The printed table, as a statsmodels ``SimpleTable``.

    See Also
    --------
    hocsem.compare : The function that returns it.
    """

    _rows: pd.DataFrame
    _models: list[str]
    _footer: dict[str, list[Any]]
    _remarks: list[str]
    _alpha: float
    _stars: bool
    _failures: dict[str, str]  # the verdict on each model that does not pass

    def __post_init__(self) -> None:
        rows, models, stars, cells = self._rows, self._models, self._stars, []
        for term, own in rows.groupby("term", sort=False):
            found = own.set_index("model").reindex(models)
            marks = ["*" * sum(p < cut for cut in _STARS) if stars else "" for p in found["pvalue"]]
            shown = (number(b) + mark for b, mark in zip(found["estimate"], marks, strict=True))
            errors = ("" if np.isnan(se) else f"({number(se)})" for se in found["std_error"])
            cells += [[term, *shown], ["", *errors]]
        cells += [[name, *values] for name, values in self._footer.items()]
        legend = "Standard errors in parentheses."
        legend += " * p<0.1, ** p<0.05, *** p<0.01." if stars else ""
        shown_alone = [legend] if stars else []
        estimates = table("Comparison of estimates", ["", *models], cells, *shown_alone)
        super().__init__([estimates], [legend, *self._remarks])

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
        """List the estimates, with one row for each model and term.

        Returns
        -------
        DataFrame
            The columns ``model``, ``term``, ``estimate``, ``std_error``, ``pvalue``, ``conf_low``,
            ``conf_high`` and ``status``. That is the verdict, or "n/a" for another package.

        See Also
        --------
        params : The estimates alone, terms by models.
        """
        return self._rows.drop(columns="joint")

    def plot(
        self, terms: Sequence[str] | None = None, *, ax: Axes = None, fig: "Figure | None" = None
    ) -> Figure:
        """Plot the models' estimates and intervals, in one panel for each term.

        Parameters
        ----------
        terms : list of str, optional
            The terms to show. The default is the jointly determined variables, if the table has
            any.
        ax : matplotlib Axes or array of them, optional
            Axes to draw on, one for each panel.
        fig : matplotlib Figure, optional
            A figure to draw on. By default a new one is made.

        Returns
        -------
        matplotlib.figure.Figure
            The figure. It carries a warning if anything that it shows does not pass the checks.

        See Also
        --------
        tidy : The numbers behind it.
        """
        rows, known = self._rows, list(self._rows["term"].unique())
        if terms is None:
            shown = list(rows.loc[rows["joint"], "term"]) or known
        else:
            shown = [known[i] for i in select(terms, "term", known)]
        drawn = set(rows.loc[rows["term"].isin(shown), "model"])
        failing = (
            f"{m}: checks {text}"
            for m, text in self._failures.items()
            if m in drawn or m not in self._models
        )
        caveat = "\n".join(failing)
        title = plots.interval_title("Estimates", self._alpha)
        return plots.interval_panels(
            rows[rows["term"].isin(shown)], "term", "model", title, Canvas(ax, fig, caveat)
        )


# Impact matrices as the columns of a comparison.


def _fitted_rows(checks: Checks[FittedVAR], first: FittedVAR, alpha: float) -> pd.DataFrame:
    """A fit's impacts, with the names and signs of their counterparts in the `first` fit."""
    fitted = checks.fitted
    rows, parts = checks.rows("impact", fitted.impact_index, alpha), []
    matched = {
        k: (first.labels.names[j], sign) for j, (k, sign) in first.counterparts(fitted).items()
    }
    for k, own in enumerate(fitted.labels.names):
        name, sign = matched.get(k, (own, 1.0))
        part = rows.xs(own, level="shock")
        if sign < 0:
            part = part.assign(
                estimate=-part["estimate"], conf_low=-part["conf_high"], conf_high=-part["conf_low"]
            )
        errors = part["std_error"].where(part["std_error"] > 0)
        parts.append(part.assign(std_error=errors, unit=k, term=f"{name} shock -> " + part.index))
    return pd.concat(parts, ignore_index=True)


def _given_rows(matrix: Any, first: FittedVAR | None) -> pd.DataFrame:
    """A bare array has the variables and shocks of the `first` fit."""
    if not isinstance(matrix, pd.DataFrame):
        names = () if first is None else (first.design.names, list(first.labels.names))
        if not names or np.shape(matrix) != tuple(map(len, names)):
            raise TypeError(
                "To compare impact matrices, give results of HOCVAR, their cholesky(), or "
                f"DataFrames of variables by shocks, not this {type(matrix).__name__}."
            )
        matrix = pd.DataFrame(np.asarray(matrix), *names)
    terms = [
        f"{shock} shock -> {variable}" for shock in matrix.columns for variable in matrix.index
    ]
    rows = pd.DataFrame({"term": terms, "estimate": matrix.to_numpy(float).T.ravel()})
    return rows.reindex(columns=["term", *NUMBERS])


def impact_columns(named: Mapping[str, Any], alpha: float) -> Iterator[Column]:
    fits = {h: checks_of(result) for h, result in named.items() if isinstance(result, Dynamics)}
    first = next((checks.fitted for checks in fits.values()), None)
    if len({checks.fitted.default_scale for checks in fits.values()}) > 1:
        raise ValueError("Unit impacts cannot be compared with one-standard-deviation shocks.")
    for heading, result in named.items():
        if heading not in fits or first is None:
            yield Column(heading, "", _given_rows(result, first).assign(joint=False), "", "")
            continue
        fitted = fits[heading].fitted
        rows = _fitted_rows(fits[heading], first, alpha).assign(joint=False)
        source = heading if fits[heading].runners or fits[heading].caveat() else ""
        yield Column(
            heading, "", rows, fitted.design.nobs, fitted.options.cov_type, fitted.setup, source
        )


def _own_columns(
    result: StructuralResults, heading: str, alpha: float, wanted: str | None, peers: set[str]
) -> Iterator[Column]:
    """The equation asked for, or those whose left-hand variables the peers have, or all."""
    fitted = checks_of(result).fitted
    names, variables = list(fitted.labels.names), fitted.left_variables
    shown = [i for i, left in enumerate(variables) if left in peers] or list(range(len(names)))
    if wanted is not None:
        shown = [fitted.locate(wanted)]
    for i in shown:
        rows = result.equation(names[i]).tidy(alpha)
        rows = rows.assign(joint=rows["term"].isin(fitted.design.names), unit=i)
        title = heading + (f": {names[i]}" if len(shown) > 1 else "")
        yield Column(title, variables[i], rows, result.nobs, result.cov_type, fitted.setup, heading)


def _equation_columns(named: Mapping[str, Any], alpha: float, wanted: str | None) -> list[Column]:
    peers = {
        h: peer_column(r, h, alpha)
        for h, r in named.items()
        if not isinstance(r, StructuralResults)
    }
    outcomes = {peer.left for peer in peers.values()}
    columns: list[Column] = []
    for heading, result in named.items():
        if heading in peers:
            columns.append(peers[heading])
        else:
            columns += _own_columns(result, heading, alpha, wanted, outcomes)
    return columns


def _heading(place: int, result: Any) -> str:
    kind = type(getattr(result, "model", result)).__name__
    if isinstance(result, SchemeResults):
        kind = profiles.title(checks_of(result).fitted.estimator)
    return f"({place + 1}) {'hocsem' if isinstance(result, Results) else kind}"


def _verdicts(
    columns: list[Column], named: Mapping[str, Any], terms: list[str]
) -> tuple[list[str], list[str], dict[str, str]]:
    """Each column's verdict, the notes under the table, and the caveats for a plot."""
    cells, notes, doubted = [], [], {}
    for column in columns:
        if not column.source:
            cells.append("")
            continue
        verdict, shown = checks_of(named[column.source]).verdict(), column.rows["term"].isin(terms)
        units = column.rows.loc[shown if shown.any() else ~shown, "unit"].unique().tolist()
        groups = verdict.groups(units)
        counted = ", ".join(f"{len(own)} {WORDS[status]}" for status, own in groups.items())
        cells.append(counted if len(groups) > 1 else WORDS[verdict.status(units)])
        for status, word in (("failed", "WARNING"), ("inconclusive", "Inconclusive")):
            notes += [
                f"{word} ({column.source}): {text}" for text in verdict.messages(status, units)
            ]
        if missing := checks_of(named[column.source]).reported.why_none(units):
            notes.append(f"{column.source}: {missing}")
        if missing or verdict.status(units) != "passed":
            doubted[column.heading] = f"{verdict.brief(units)}. {missing}".removesuffix(". ")
    return cells, list(dict.fromkeys(notes)), doubted


def compare(
    results: Mapping[str, Any] | Sequence[Any],
    *,
    equation: str | None = None,
    terms: Sequence[str] | None = None,
    alpha: float = 0.05,
    stars: bool = False,
    impact: bool | None = None,
) -> Comparison:
    """Set results side by side in one table.

    It takes hocsem's results, and regressions from statsmodels, linearmodels and pyfixest. A
    coefficient gets one row however each package spells it.

    Parameters
    ----------
    results : dict or list
        The results. A dict's keys head the columns.
    equation : str, optional
        Which equation of hocsem's results to show. The default is those whose left-hand variable is
        another result's dependent variable, or else all.
    terms : list of str, optional
        The rows to show, in order. The default is all, the jointly determined variables first.
    alpha : float, default 0.05
        One minus the confidence level of the intervals in the table's ``tidy()`` and ``plot()``.
    stars : bool, default False
        Mark significance at 10, 5 and 1%.
    impact : bool, optional
        Show the impact matrices of VARs, and not equations. That is the default if the results
        include a scheme such as ``cholesky()``, or a matrix of variables by shocks. Shocks are
        matched to the first fit's by a name that both were given, or else by their variable, and
        are given the same signs.

    Returns
    -------
    Comparison
        Print it, or call its ``as_latex()``, ``tidy()`` or ``plot()``.

    See Also
    --------
    HOCSystemResults.equation : One equation, for other table packages.

    Examples
    --------
    >>> import hocsem
    >>> card = hocsem.datasets.load("card")
    >>> formula = "lwage + educ ~ exper + expersq + black + south + smsa"
    >>> res = hocsem.HOCSystem.from_formula(formula, card).fit()
    >>> import statsmodels.formula.api as smf
    >>> ols = smf.ols("lwage ~ educ + exper + expersq + black + south + smsa", card).fit()
    >>> print(hocsem.compare({"OLS": ols, "hocsem": res}, terms=["educ"]).params.round(3))
    model    OLS  hocsem
    term
    educ   0.074   0.106
    """
    alpha = level(alpha)
    if not isinstance(results, Mapping | Sequence) or not results:
        raise TypeError("compare takes a dict or a list of results, with at least one in it.")
    if isinstance(results, Mapping):
        named = {str(heading): result for heading, result in results.items()}
    else:
        named = {_heading(place, result): result for place, result in enumerate(results)}
    if impact is None:
        impact = any(
            isinstance(r, SchemeResults | pd.DataFrame | np.ndarray) for r in named.values()
        )
    if flag("impact", impact) and equation is not None:
        raise ValueError("equation cannot be combined with impact matrices; choose rows by terms.")
    notes: list[str] = []
    if impact:
        columns = list(impact_columns(named, alpha))
    else:
        columns = with_shared_terms(_equation_columns(named, alpha, equation))
        columns, notes = separate_base_levels(columns)
    rows = pd.concat([column.rows.assign(model=column.heading) for column in columns])
    rows = rows.reindex(columns=["model", "term", *NUMBERS, "status", "joint"])
    rows["status"] = [own if isinstance(own, str) else "n/a" for own in rows["status"]]
    known = list(dict.fromkeys([*rows.loc[rows["joint"], "term"], *rows["term"]]))
    spelling = {same_term(term): term for term in known}
    wanted = None if terms is None else listed(terms, known)
    wanted = wanted and [t if t in known else spelling.get(same_term(str(t)), t) for t in wanted]
    order = [known[i] for i in select(wanted, "term", known)]
    rows = pd.concat([rows[rows["term"] == term] for term in order], ignore_index=True)
    verdicts, doubts, failures = _verdicts(columns, named, order)
    notes += doubts
    by_rule: dict[str, list[str]] = {}
    for heading, result in named.items():
        if isinstance(result, StructuralResults | SchemeResults):
            by_rule.setdefault(checks_of(result).fitted.labels.description, []).append(heading)
    for rule, headings in by_rule.items():
        notes.append(f"{quoted(headings)} {'are' if headings[1:] else 'is'} labelled {rule}.")
    footer: dict[str, list[Any]] = {
        "Left-hand variable": [column.left for column in columns],
        "No. observations": [column.nobs for column in columns],
        "Cov. type": [column.cov_type for column in columns],
        **{
            name: [cell or "none" for cell in cells]
            for name, *cells in zip(SETUP, *(column.setup for column in columns), strict=True)
            if any(cells)
        },
        "Checks": verdicts,
    }
    footer = {name: cells for name, cells in footer.items() if not impact or any(cells)}
    models = [column.heading for column in columns]
    return Comparison(rows, models, footer, notes, alpha, flag("stars", stars), failures)
