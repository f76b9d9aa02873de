"""The blocks that summaries are made of."""

from collections.abc import Iterable

import numpy as np
import pandas as pd
from scipy import stats
from statsmodels.iolib.table import SimpleTable

from hocsem.checks.hypothesis import HypothesisTest
from hocsem.checks.suite import Checks
from hocsem.fitted.base import Fitted
from hocsem.inputs.covariance import FEW_CLUSTERS
from hocsem.report.tables import fixed, number, table

SMALL_SAMPLE = 2000
REMEDIES = {
    "delta": "cov_type='bootstrap'",
    "cluster": "cov_type='bootstrap' with groups",
    "HAC": "cov_type='bootstrap' with block_size",
}


def _covariance(fitted: Fitted) -> tuple[str, list[str]]:
    """The kind of standard error in brief, and notes on it."""
    options, kind = fitted.options, fitted.options.cov_type
    clusters, failed = options.dependence.n_groups, fitted.uncertainty(fitted.main).failed
    details = [f"{clusters} groups"] if clusters else []
    notes = []
    if kind == "bootstrap":
        source = "analytic" if options.scheme == "errors" else "the spread of the draws"
        notes.append(
            f"Intervals and p-values: studentised bootstrap (scheme {options.scheme!r}), "
            f"{options.reps} draws, of which {failed} failed. Standard errors: {source}."
        )
    elif kind == "jackknife":
        details += ["no refit"] * (not options.refit)
        if failed:
            notes.append(f"WARNING: {failed} jackknife fits had no real solution.")
    elif (clusters or fitted.fit.stage.nobs) < SMALL_SAMPLE:
        notes.append(f"Small sample: {kind} intervals run short here; use {REMEDIES[kind]}.")
    if options.maxlags is not None:
        details.append(
            f"{options.maxlags} lags" if kind == "HAC" else f"blocks of {options.block_size}"
        )
    if clusters and clusters < FEW_CLUSTERS:
        notes.append(f"There are only {clusters} clusters, too few to rely on.")
    return kind + "".join(f" ({detail})" for detail in details), notes


def heading(checks: Checks, title: str, extra: Iterable[tuple[str, object]]) -> SimpleTable:
    fitted, estimator = checks.fitted, checks.fitted.estimator
    items = [
        ("No. observations:", fitted.fit.stage.nobs),
        ("Method:", estimator.name),
        ("Dropped (missing):", fitted.design.n_missing),
        ("Cumulant order:", ", ".join(map(str, estimator.orders))),
        ("Identification:", "WEAK (see warning)" if checks.doubts else "passes at 5%"),
        ("Cov. type:", _covariance(fitted)[0]),
        *extra,
    ]
    items += [("", "")] * (len(items) % 2)
    return table(
        title, None, [(*left, *right) for left, right in zip(items[::2], items[1::2], strict=True)]
    )


def estimates(
    fitted: Fitted, title: str, names: Iterable[str], rows: pd.DataFrame, alpha: float
) -> SimpleTable:
    """A block of tidy `rows`."""
    ratio = "t" if fitted.options.cov_type == "cluster" else "z"
    header = [
        "",
        "coef",
        "std err",
        ratio,
        f"P>|{ratio}|",
        f"[{alpha / 2:g}",
        f"{1 - alpha / 2:g}]",
    ]
    cells = [
        [
            name,
            number(r.estimate),
            number(r.std_error),
            fixed(r.statistic),
            fixed(r.pvalue),
            number(r.conf_low),
            number(r.conf_high),
        ]
        for name, r in zip(names, rows.itertuples(), strict=True)
    ]
    return table(title, header, cells)


def equations(fitted: Fitted, alpha: float) -> list[SimpleTable]:
    rows, labels = fitted.tidy(alpha), fitted.labels
    blocks = []
    for name, target in zip(labels.names, labels.targets, strict=True):
        own, variable = rows[rows["equation"] == name], fitted.design.names[target]
        title = f"Equation: {name}" + (
            f" (left-hand variable {variable})" if variable != name else ""
        )
        blocks.append(estimates(fitted, title, own["term"], own, alpha))
    return blocks


def shapes(title: str, fitted: Fitted, correlations: bool) -> list[SimpleTable]:
    """Each error's spread, skewness and excess kurtosis, then their correlations."""
    values, names = fitted.errors().T, list(fitted.labels.names)
    columns = (
        map(number, values.std(axis=0)),
        map(fixed, stats.skew(values)),
        map(fixed, stats.kurtosis(values)),
    )
    blocks = [
        table(
            title, ["", "std dev", "skewness", "excess kurtosis"], zip(names, *columns, strict=True)
        )
    ]
    if correlations and len(names) > 1:
        corr = np.corrcoef(values.T)
        if len(names) <= 8:
            rows = [
                [name, *map(fixed, corr[i, : i + 1]), *[""] * (len(names) - 1 - i)]
                for i, name in enumerate(names)
            ]
            blocks.append(table("Correlations of the errors", ["", *names], rows))
        else:
            pairs = sorted(
                zip(*np.triu_indices(len(names), 1), strict=True), key=lambda p: -abs(corr[p])
            )
            rows = [[f"{names[i]}, {names[j]}", fixed(corr[i, j])] for i, j in pairs[:10]]
            blocks.append(table("Largest correlations of the errors", ["", "correlation"], rows))
    return blocks


def tests(
    checks: Checks, others: list[tuple[str, HypothesisTest]]
) -> tuple[SimpleTable, list[str]]:
    """The table of tests, and the notes on it."""
    listed = [
        ("Identification (H0: not identified)", checks.test("identification")),
        ("Diagonality (H0: diagonal cumulants)", checks.test("diagonality")),
        *others,
    ]
    if checks.zeros.df:
        listed.append(("Labelling (H0: its zeros hold)", checks.zeros))
    rows, notes = [], []
    for name, test in listed:
        if np.isnan(test.pvalue):
            rows.append([name, "", "", "n/a", ""])
            notes.append(test.note.replace("The test", test.name, 1))
        else:
            rows.append(
                [name, fixed(test.statistic), str(test.df), fixed(test.pvalue), test.method]
            )
            notes += [test.note] * bool(test.note and test is not checks.test("identification"))
    return table("Tests", ["", "statistic", "df", "p-value", "method"], rows), notes


def notes(checks: Checks, others: list[str]) -> list[str]:
    fitted = checks.fitted
    return [
        *(f"WARNING: {doubt}" for doubt in checks.doubts),
        f"Labelled {fitted.labels.rule}.",
        *_covariance(fitted)[1],
        *others,
        *fitted.design.notes,
    ]
