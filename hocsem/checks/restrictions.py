"""t and Wald tests on a result, by whichever `cov_type` it has."""

from typing import Any

import numpy as np

from hocsem.checks.hypothesis import HypothesisTest, not_applicable
from hocsem.core.arrays import Array, quadratic_form
from hocsem.core.statistics import Contrasts
from hocsem.fitted.base import Fitted
from hocsem.inference.uncertainty import Uncertainty, assess, bootstrap_wald, wald_pvalue
from hocsem.inputs import constraints


def _method(fitted: Fitted) -> str:
    return "bootstrap" if fitted.options.cov_type == "bootstrap" else "asymptotic"


def _contrasts(fitted: Fitted, what: str, matrix: Array) -> Uncertainty:
    if fitted.options.cov_type != "bootstrap":
        return fitted.uncertainty(what).combine(matrix)
    return assess(fitted.fit, Contrasts(fitted.statistics[what], matrix), fitted.options)


def _read(fitted: Fitted, given: Any) -> tuple[Array, Array, str]:
    matrix, values = constraints.parse_restrictions(given, fitted.index)
    sides = zip(constraints.describe(matrix, fitted.index), values, strict=True)
    return matrix, values, ", ".join(f"{left} = {right + 0:g}" for left, right in sides)


def t_test(fitted: Fitted, given: Any) -> HypothesisTest:
    matrix, values, null = _read(fitted, given)
    contrasts = _contrasts(fitted, "params", matrix)
    outcome = contrasts.tvalues(values), contrasts.pvalues(values)
    statistic, pvalue = (part.item() if len(part) == 1 else part for part in outcome)
    return HypothesisTest(
        "t test", null, statistic, len(matrix), pvalue, _method(fitted), "", contrasts
    )


def _wald(
    fitted: Fitted, name: str, what: str, matrix: Array, values: Array, null: str
) -> HypothesisTest:
    df = len(matrix)
    if fitted.options.cov_type != "bootstrap":
        contrasts = _contrasts(fitted, what, matrix)
        statistic = float(quadratic_form(contrasts.value - values, contrasts.cov))
        pvalue = wald_pvalue(statistic, df, contrasts.df)
    elif df == 1:
        contrasts = _contrasts(fitted, what, matrix)
        statistic = contrasts.tvalues(values).item() ** 2
        pvalue = contrasts.pvalues(values).item()
    else:
        combined = Contrasts(fitted.statistics[what], matrix)
        statistic, pvalue = bootstrap_wald(fitted.fit, combined, values, fitted.options)
    if np.isnan(pvalue):
        reason = "the restrictions are redundant, or too many for the rows or clusters."
        return not_applicable(name, null, reason, df, _method(fitted))
    return HypothesisTest(name, null, statistic, df, pvalue, _method(fitted))


def wald_test(fitted: Fitted, given: Any) -> HypothesisTest:
    return _wald(fitted, "Wald test", "params", *_read(fitted, given))


def zeros_test(fitted: Fitted) -> HypothesisTest:
    """Test the zeros in the labelling pattern: those in Lambda if it has any, else the impacts'."""
    name, labels, variables = "Test of the labelling's zeros", fitted.labels, fitted.design.names
    if (labels.signs == 0).any():
        keys = [(labels.names[i], variables[j]) for i, j in np.argwhere(labels.signs == 0)]
        what, positions = "params", fitted.index.get_indexer(keys)
        words = [":".join(key) for key in keys]
    elif (zeros := labels.impact_signs.T == 0).any():
        what, positions = "impact", np.flatnonzero(zeros)
        words = [f"impact of {labels.names[i]} on {variables[j]}" for j, i in np.argwhere(zeros)]
    else:
        return not_applicable(name, "the implied zeros hold", "the labelling implies no zeros.")
    matrix = np.zeros((len(words), fitted.value(what).size))
    matrix[np.arange(len(words)), positions] = 1
    return _wald(fitted, name, what, matrix, np.zeros(len(words)), " = ".join([*words, "0"]))
