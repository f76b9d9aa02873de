"""The blocks that summaries are made of."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats
from statsmodels.iolib.table import SimpleTable

from hocsem.checks.hypothesis import HypothesisTest
from hocsem.inputs.covariance import FEW_CLUSTERS
from hocsem.report.tables import fixed, number, table

Results = Any
SMALL_SAMPLE = 2000
REMEDIES = {
    "delta": "cov_type='bootstrap'",
    "cluster": "cov_type='bootstrap' with groups",
    "HAC": "cov_type='bootstrap' with block_size",
}


def _covariance(results: Results) -> tuple[str, list[str]]:
    """The kind of standard error in brief, and notes on it."""
    options, kind, clusters = results._options, results.cov_type, results._dependence.n_groups
    details = [f"{clusters} groups"] if clusters else []
    notes = []
    if kind == "bootstrap":
        source = "analytic" if options.scheme == "errors" else "the spread of the draws"
        notes.append(
            f"Intervals and p-values: studentised bootstrap (scheme {options.scheme!r}), "
            f"{options.reps} draws, of which {results.n_failed} failed. Standard errors: {source}."
        )
    elif kind == "jackknife":
        details += ["no refit"] * (not options.refit)
        if results.n_failed:
            notes.append(f"WARNING: {results.n_failed} jackknife fits had no real solution.")
    elif (clusters or results.nobs) < SMALL_SAMPLE:
        notes.append(f"Small sample: {kind} intervals run short here; use {REMEDIES[kind]}.")
    if options.maxlags is not None:
        details.append(
            f"{options.maxlags} lags" if kind == "HAC" else f"blocks of {options.block_size}"
        )
    if clusters and clusters < FEW_CLUSTERS:
        notes.append(f"There are only {clusters} clusters, too few to rely on.")
    return kind + "".join(f" ({detail})" for detail in details), notes


def heading(results: Results, title: str, extra: Iterable[tuple[str, object]]) -> SimpleTable:
    estimator = results._fit.estimator
    items = [
        ("No. observations:", results.nobs),
        ("Method:", estimator.name),
        ("Dropped (missing):", results._design.n_missing),
        ("Cumulant order:", ", ".join(map(str, estimator.orders))),
        ("Identification:", "WEAK (see warning)" if results._doubts else "passes at 5%"),
        ("Cov. type:", _covariance(results)[0]),
        *extra,
    ]
    items += [("", "")] * (len(items) % 2)
    return table(
        title, None, [(*left, *right) for left, right in zip(items[::2], items[1::2], strict=True)]
    )


def estimates(
    results: Results, title: str, names: Iterable[str], rows: pd.DataFrame, alpha: float
) -> SimpleTable:
    """A block of tidy `rows`."""
    ratio = "t" if results.cov_type == "cluster" else "z"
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


def equations(results: Results, alpha: float) -> list[SimpleTable]:
    rows, labels = results.tidy(alpha), results._labels
    blocks = []
    for name, target in zip(labels.names, labels.targets, strict=True):
        own, variable = rows[rows["equation"] == name], results._design.names[target]
        title = f"Equation: {name}" + (
            f" (left-hand variable {variable})" if variable != name else ""
        )
        blocks.append(estimates(results, title, own["term"], own, alpha))
    return blocks


def shapes(title: str, errors: pd.DataFrame, correlations: bool) -> list[SimpleTable]:
    """Each error's spread, skewness and excess kurtosis, then their correlations."""
    values, names = errors.to_numpy(), list(errors.columns)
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
    results: Results, others: list[tuple[str, HypothesisTest]]
) -> tuple[SimpleTable, list[str]]:
    """The table of tests, and the notes on it."""
    listed = [
        ("Identification (H0: not identified)", results.test_identification()),
        ("Diagonality (H0: diagonal cumulants)", results.test_diagonality()),
        *others,
    ]
    if results.test_labeling().df:
        listed.append(("Labelling (H0: its zeros hold)", results.test_labeling()))
    rows, notes = [], []
    for name, test in listed:
        if np.isnan(test.pvalue):
            rows.append([name, "", "", "n/a", ""])
            notes.append(test.note.replace("The test", test.name, 1))
        else:
            rows.append(
                [name, fixed(test.statistic), str(test.df), fixed(test.pvalue), test.method]
            )
            notes += [test.note] * bool(test.note and test is not results.test_identification())
    return table("Tests", ["", "statistic", "df", "p-value", "method"], rows), notes


def notes(results: Results, others: list[str]) -> list[str]:
    return [
        *(f"WARNING: {doubt}" for doubt in results._doubts),
        f"Labelled {results._labels.rule}.",
        *_covariance(results)[1],
        *others,
        *results._design.notes,
    ]
