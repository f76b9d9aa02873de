"""Several results side by side: ours, and those of statsmodels, linearmodels and pyfixest."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from hocsem.checks import profiles
from hocsem.checks.checks import Checks, checks_of
from hocsem.checks.verdict import WORDS
from hocsem.errors import quoted
from hocsem.inputs.names import listed, select
from hocsem.inputs.options import flag, level, size
from hocsem.results.comparison_table import STARS, Comparison
from hocsem.results.peers import (
    NUMBERS,
    SETUP,
    Column,
    peer_column,
    same_term,
    separate_base_levels,
    with_shared_terms,
)
from hocsem.results.results import Results
from hocsem.results.structural import Equation, StructuralResults
from hocsem.system.instruments import Roles, two_stage
from hocsem.tables import fixed
from hocsem.var.fitted import FittedVAR
from hocsem.var.responses.results import Dynamics
from hocsem.var.schemes import SchemeResults


def _fitted_rows(
    checks: Checks[FittedVAR], first: FittedVAR, alpha: float, stars: bool
) -> pd.DataFrame:
    """A fit's impacts, with the names and signs of their counterparts in the `first` fit."""
    fitted = checks.fitted
    rows, parts = checks.rows("impact", fitted.impact_index, alpha), []
    if stars:
        rows["for_stars"] = checks.reported.for_stars("impact")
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


def impact_columns(named: Mapping[str, Any], alpha: float, stars: bool) -> Iterator[Column]:
    fits = {h: checks_of(result) for h, result in named.items() if isinstance(result, Dynamics)}
    first = next((checks.fitted for checks in fits.values()), None)
    if len({checks.fitted.default_scale for checks in fits.values()}) > 1:
        raise ValueError("Unit impacts cannot be compared with one-standard-deviation shocks.")
    for heading, result in named.items():
        if heading not in fits or first is None:
            yield Column(heading, "", _given_rows(result, first).assign(joint=False), "", "")
            continue
        fitted = fits[heading].fitted
        rows = _fitted_rows(fits[heading], first, alpha, stars).assign(joint=False)
        source = heading if fits[heading].runners or fits[heading].caveat() else ""
        about = fitted.design.nobs, fitted.options.cov_type, fitted.setup, source
        strength = getattr(result, "first_stage_f", np.nan)
        yield Column(heading, "", rows, *about, first_stage_f=strength)


def _own_column(
    checks: Checks[Any], i: int, title: str, source: str, alpha: float, stars: bool
) -> Column:
    """One equation of one of our results."""
    fitted, rows = checks.shown, checks.tidy(alpha)
    if stars:
        rows["for_stars"] = checks.reported.for_stars("params")
    rows = rows[fitted.units_of("params") == i]
    rows = rows.assign(joint=rows["term"].isin(fitted.design.names), unit=i)
    by_instruments = two_stage(fitted, i)
    strength = np.nan if by_instruments is None else np.nanmin(by_instruments[2])
    pvalue = checks.unit_tests()[i].pvalue if Roles.of(fitted, i).right.size else np.nan
    about = fitted.fit.stage.nobs, fitted.options.cov_type, fitted.setup, source
    return Column(title, fitted.left_variables[i], rows, *about, pvalue, strength)


def _shown_equations(result: Any, wanted: str | None, outcomes: set[str]) -> list[int]:
    """The equation asked for, or those whose left-hand variables are others' `outcomes`, or all."""
    fitted = checks_of(result).fitted
    if isinstance(result, Equation):
        wanted = result.verdict.name
    if wanted is not None:
        return [fitted.locate(wanted)]
    every = list(range(len(fitted.labels.names)))
    return [i for i in every if fitted.left_variables[i] in outcomes] or every


def _equation_columns(
    named: Mapping[str, Any], alpha: float, wanted: str | None, stars: bool
) -> Iterator[Column]:
    ours = [h for h, result in named.items() if isinstance(result, StructuralResults | Equation)]
    peers = {h: peer_column(result, h, alpha) for h, result in named.items() if h not in ours}
    for heading, result in named.items():
        if heading in peers:
            yield peers[heading]
            continue
        checks = checks_of(result)
        shown = _shown_equations(result, wanted, {peer.left for peer in peers.values()})
        for i in shown:
            title = heading + (f": {checks.fitted.labels.names[i]}" if len(shown) > 1 else "")
            yield _own_column(checks, i, title, heading, alpha, stars)


def _is_only_impacts(result: Any) -> bool:
    if isinstance(result, pd.DataFrame):
        return "estimate" not in result.columns  # as a table from `derived` has
    return isinstance(result, SchemeResults | np.ndarray)


def _setup(column: Column, effects: list[str]) -> tuple[str, str, str]:
    """A regression may have dummies for the `effects` that other columns absorb."""
    factors = {
        own.partition("[")[0]
        for term in column.rows["term"]
        if "[" in term
        for own in same_term(term)
    }
    dummies = ", ".join(name for name in effects if name in factors)
    absorbed, weights, clusters = column.setup
    return absorbed or (dummies and f"{dummies} (dummies)"), weights, clusters


def _heading(place: int, result: Any) -> str:
    kind = type(getattr(result, "model", result)).__name__
    if isinstance(result, SchemeResults):
        kind = profiles.title(checks_of(result).fitted.estimator)
    return f"({place + 1}) {'hocsem' if isinstance(result, Results | Equation) else kind}"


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


def _chosen_rows(columns: list[Column], terms: Any) -> pd.DataFrame:
    """The columns' rows for some `terms`, in that order, each with its number of stars."""
    rows = pd.concat([column.rows.assign(model=column.heading) for column in columns])
    rows = rows.reindex(columns=["model", "term", *NUMBERS, "status", "joint", "for_stars"])
    rows["status"] = [own if isinstance(own, str) else "n/a" for own in rows["status"]]
    pvalues = rows.pop("for_stars").fillna(rows["pvalue"]).where(rows["status"] != "failed")
    rows["stars"] = sum(pvalues <= level for level in STARS)
    known = list(dict.fromkeys([*rows.loc[rows["joint"], "term"], *rows["term"]]))
    spelling = {same_term(term): term for term in known}
    wanted = None if terms is None else listed(terms, known)
    wanted = wanted and [t if t in known else spelling.get(same_term(str(t)), t) for t in wanted]
    order = [known[i] for i in select(wanted, "term", known)]
    return pd.concat([rows[rows["term"] == term] for term in order], ignore_index=True)


def _label_notes(named: Mapping[str, Any]) -> Iterator[str]:
    by_rule: dict[str, list[str]] = {}
    for heading, result in named.items():
        if isinstance(result, StructuralResults | SchemeResults | Equation):
            by_rule.setdefault(checks_of(result).fitted.labels.description, []).append(heading)
    for rule, headings in by_rule.items():
        yield f"{quoted(headings)} {'are' if headings[1:] else 'is'} labelled {rule}."


def _footer(columns: list[Column], verdicts: list[str]) -> dict[str, list[Any]]:
    """The rows that describe each column. One that would be empty is left out."""
    effects = list(dict.fromkeys(name for own in columns for name in own.setup[0].split(", ")))
    setups = zip(SETUP, *(_setup(column, effects) for column in columns), strict=True)
    pvalues = (column.identification for column in columns)
    strengths = (column.first_stage_f for column in columns)
    footer: dict[str, list[Any]] = {
        "Left-hand variable": [column.left for column in columns],
        "No. observations": [column.nobs for column in columns],
        "Cov. type": [column.cov_type for column in columns],
        **{name: [cell or "none" for cell in cells] for name, *cells in setups if any(cells)},
        "Identification p-value": ["<0.001" if p < 0.001 else fixed(p) for p in pvalues],
        "First-stage F": ["" if np.isnan(f) else f"{f:.1f}" for f in strengths],
        "Checks": verdicts,
    }
    return {name: cells for name, cells in footer.items() if any(cells)}


def _renamed(
    rename: Any, rows: pd.DataFrame, footer: dict[str, list[Any]]
) -> tuple[pd.DataFrame, dict[str, list[Any]]]:
    if not isinstance(rename, Mapping):
        raise TypeError(f"rename takes a dict such as {{'educ': 'Schooling'}}, not {rename!r}.")
    names = {same_term(str(old)): str(new) for old, new in rename.items()}

    def shown(name: Any) -> Any:
        return names.get(same_term(name), name) if name and isinstance(name, str) else name

    rows = rows.assign(term=rows["term"].map(shown))
    for term in rows.loc[rows.duplicated(["model", "term"]), "term"]:
        raise ValueError(f"rename gives two coefficients of one column the same name, {term!r}.")
    return rows, {shown(name): list(map(shown, cells)) for name, cells in footer.items()}


def compare(
    results: Mapping[str, Any] | Sequence[Any],
    *,
    equation: str | None = None,
    terms: Sequence[str] | None = None,
    alpha: float = 0.05,
    stars: bool = False,
    impact: bool | None = None,
    rename: Mapping[str, str] | None = None,
    digits: int | None = None,
    notes: str | Sequence[str] | None = None,
) -> Comparison:
    """Set results side by side in one table.

    It takes hocsem's results, and regressions from statsmodels, linearmodels and pyfixest. A
    coefficient gets one row however each package spells it.

    Parameters
    ----------
    results : dict or list
        The results, or single equations from ``equation()``. A dict's keys head the columns.
    equation : str, optional
        Which equation of hocsem's results to show. The default is those whose left-hand variable is
        another result's dependent variable, or else all.
    terms : list of str, optional
        The rows to show, in order. The default is all, the jointly determined variables first.
    alpha : float, default 0.05
        One minus the confidence level of the intervals in the table's ``tidy()`` and ``plot()``.
    stars : bool, default False
        Mark significance at 10, 5 and 1%. Bootstrap stars always come from the default number
        of draws, and an estimate that fails the checks gets none.
    impact : bool, optional
        Show the impact matrices of VARs, and not equations. That is the default if the results
        include a scheme such as ``cholesky()``, or a matrix of variables by shocks. Shocks are
        matched to the first fit's by a name that both were given, or else by their variable, and
        are given the same signs.
    rename : dict, optional
        What to print for a term, a variable, or a row below the estimates. Names that the table
        does not have are ignored, so one dict can serve a whole paper.
    digits : int, optional
        The decimals of the estimates and standard errors. The default is at least four.
    notes : str or list of str, optional
        The notes to print, in place of the default ones.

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
        impact = any(map(_is_only_impacts, named.values()))
    if flag("impact", impact) and equation is not None:
        raise ValueError("equation cannot be combined with impact matrices; choose rows by terms.")
    stars, remarks = flag("stars", stars), list[str]()
    if impact:
        columns = list(impact_columns(named, alpha, stars))
    else:
        columns = with_shared_terms(list(_equation_columns(named, alpha, equation, stars)))
        columns, remarks = separate_base_levels(columns)
    rows = _chosen_rows(columns, terms)
    verdicts, doubts, failures = _verdicts(columns, named, list(rows["term"]))
    rows, footer = _renamed({} if rename is None else rename, rows, _footer(columns, verdicts))
    return Comparison(
        rows,
        [column.heading for column in columns],
        footer,
        [*remarks, *doubts, *_label_notes(named)],
        alpha,
        stars,
        failures,
        None if digits is None else size("digits", digits, 0, 15),
        None if notes is None else list(map(str, np.atleast_1d(notes))),
    )
