"""t and Wald tests on a result, by whichever `cov_type` it has."""

from typing import Any

import numpy as np

from hocsem.checks.hypothesis import HypothesisTest, not_applicable
from hocsem.core.arrays import Array, quadratic_form
from hocsem.core.statistics import Contrasts
from hocsem.inference.uncertainty import Uncertainty, assess, bootstrap_wald, wald_pvalue
from hocsem.inputs import constraints


def _method(results: Any) -> str:
    return "bootstrap" if results.cov_type == "bootstrap" else "asymptotic"


def _contrasts(results: Any, what: str, matrix: Array) -> Uncertainty:
    if results.cov_type != "bootstrap":
        return results._uncertainty(what).combine(matrix)
    return assess(results._fit, Contrasts(results._statistics()[what], matrix), results._options)


def _read(results: Any, given: Any) -> tuple[Array, Array, str]:
    matrix, values = constraints.parse_restrictions(given, results._index)
    sides = zip(constraints.describe(matrix, results._index), values, strict=True)
    return matrix, values, ", ".join(f"{left} = {right + 0:g}" for left, right in sides)


def t_test(results: Any, given: Any) -> HypothesisTest:
    matrix, values, null = _read(results, given)
    contrasts = _contrasts(results, "params", matrix)
    outcome = contrasts.tvalues(values), contrasts.pvalues(values)
    statistic, pvalue = (part.item() if len(part) == 1 else part for part in outcome)
    return HypothesisTest(
        "t test", null, statistic, len(matrix), pvalue, _method(results), "", contrasts
    )


def _wald(
    results: Any, name: str, what: str, matrix: Array, values: Array, null: str
) -> HypothesisTest:
    df = len(matrix)
    if results.cov_type != "bootstrap":
        contrasts = _contrasts(results, what, matrix)
        statistic = float(quadratic_form(contrasts.value - values, contrasts.cov))
        pvalue = wald_pvalue(statistic, df, contrasts.df)
    elif df == 1:
        contrasts = _contrasts(results, what, matrix)
        statistic = contrasts.tvalues(values).item() ** 2
        pvalue = contrasts.pvalues(values).item()
    else:
        combined = Contrasts(results._statistics()[what], matrix)
        statistic, pvalue = bootstrap_wald(results._fit, combined, values, results._options)
    if np.isnan(pvalue):
        reason = "the restrictions are redundant, or too many for the rows or clusters."
        return not_applicable(name, null, reason, df, _method(results))
    return HypothesisTest(name, null, statistic, df, pvalue, _method(results))


def wald_test(results: Any, given: Any) -> HypothesisTest:
    return _wald(results, "Wald test", "params", *_read(results, given))


def zeros_test(results: Any) -> HypothesisTest:
    """Test the zeros in the labelling pattern: those in Lambda if it has any, else the impacts'."""
    name, labels, variables = (
        "Test of the labelling's zeros",
        results._labels,
        results._design.names,
    )
    if (labels.signs == 0).any():
        keys = [(labels.names[i], variables[j]) for i, j in np.argwhere(labels.signs == 0)]
        what, positions, words = (
            "params",
            results._index.get_indexer(keys),
            [":".join(key) for key in keys],
        )
    elif (zeros := labels.impact_signs.T == 0).any():
        what, positions = "impact", np.flatnonzero(zeros)
        words = [f"impact of {labels.names[i]} on {variables[j]}" for j, i in np.argwhere(zeros)]
    else:
        return not_applicable(name, "the implied zeros hold", "the labelling implies no zeros.")
    matrix = np.zeros((len(words), results._fit.value(results._statistics()[what]).size))
    matrix[np.arange(len(words)), positions] = 1
    return _wald(results, name, what, matrix, np.zeros(len(words)), " = ".join([*words, "0"]))
