"""The summary of each kind of model."""

from hocsem.base import summary as blocks
from hocsem.diagnostics.checks import Checks
from hocsem.factor.fitted import FittedFactors
from hocsem.report.tables import Summary, fixed, table
from hocsem.structure.equations import FittedEquations
from hocsem.system.restrictions.estimator import Restricted
from hocsem.system.restrictions.tests import exclusions


def overid_row(checks: Checks) -> blocks.Extra:
    assumed = checks.fitted.estimator.uncorrelated
    meaning = "The overidentification test finds that the errors are correlated, which " + (
        "this fit rules out and is biased by. Try uncorrelated=False."
        if assumed
        else "this fit allows."
    )
    return blocks.Extra("Overidentification (H0: uncorrelated)", checks.overid(), assumed, meaning)


def _order(checks: Checks, estimator: Restricted) -> blocks.Extra:
    meaning = (
        "The data reject the order, and a model with feedback fits them. Unless an error's "
        "variance depends on an earlier variable, this fit is biased. Compare with one without "
        "recursive."
    )
    feedback = checks.suspects_feedback(estimator) or None
    return blocks.Extra("Order (H0: no feedback)", checks.order(estimator), feedback, meaning)


def system(checks: Checks[FittedEquations], alpha: float) -> Summary:
    fitted, free = checks.fitted, not checks.fitted.estimator.uncorrelated
    extra = [
        ("Equations:", len(fitted.labels.names)),
        ("Errors:", "may correlate" if free else "uncorrelated"),
    ]
    tables = [
        blocks.heading(checks, "Simultaneous equations from higher-order cumulants", extra),
        *blocks.equations(fitted, alpha),
        *blocks.shapes("Structural errors", fitted, correlations=free),
    ]
    extras, notes = [overid_row(checks)], []
    if isinstance(estimator := fitted.estimator, Restricted):
        chain = " -> ".join(fitted.design.names[j] for j in estimator.recursive)
        imposed = [f"the order {chain}"] * bool(chain)
        if estimator.excluded.any():
            imposed.append(exclusions(fitted, estimator))
            name = "Restrictions (H0: the exclusions hold)"
            extras.append(blocks.Extra(name, checks.restrictions, True, ""))
        extras += [_order(checks, estimator)] if chain else []
        notes.append(f"Imposed: {', and '.join(imposed)}.")
    return blocks.assemble(checks, tables, extras, notes)


def factors(checks: Checks[FittedFactors], alpha: float) -> Summary:
    fitted, rows = checks.fitted, checks.fitted.tidy(alpha)
    count = f"{fitted.estimator.rank}" + " (auto)" * bool(checks.selection)
    extra = [("Variables:", len(fitted.design.names)), ("Factors:", count)]
    tables = [blocks.heading(checks, "Factor model from higher-order cumulants", extra)]
    for name in fitted.labels.names:
        own = rows[rows["term"] == name]
        tables.append(blocks.estimates(fitted, f"Loadings: {name}", own["equation"], own, alpha))
    tables += blocks.shapes("Factor scores", fitted, correlations=False)
    if checks.selection:
        cells = [
            [f"at most {i}", fixed(test.statistic), test.df, fixed(test.pvalue)]
            for i, test in enumerate(checks.selection)
        ]
        header = ["H0: factors", "statistic", "df", "p-value"]
        tables.append(table("Sequential rank tests (at 1%)", header, cells))
    return blocks.assemble(checks, tables, [])
