"""t and Wald tests on a result, by whichever `cov_type` it has."""

from typing import Any

import numpy as np

from hocsem.core.arrays import Array, quadratic_form
from hocsem.core.statistics import Contrasts, Statistic
from hocsem.diagnostics.hypothesis import HypothesisTest, not_applicable
from hocsem.inference.uncertainty import Uncertainty, assess, bootstrap_wald, law, wald_pvalue
from hocsem.inputs import hypotheses
from hocsem.structure.fitted import Fitted


def _contrasts(fitted: Fitted, what: str, matrix: Array) -> Uncertainty:
    if fitted.options.cov_type != "bootstrap":
        return fitted.uncertainty(what).combine(matrix)
    return assess(fitted.fit, Contrasts(fitted.statistics[what], matrix), fitted.options)


def _read(fitted: Fitted, given: Any) -> tuple[Array, Array, str]:
    matrix, values = hypotheses.parse_restrictions(given, fitted.index)
    sides = zip(hypotheses.describe(matrix, fitted.index), values, strict=True)
    return matrix, values, ", ".join(f"{left} = {right + 0:g}" for left, right in sides)


def t_test(fitted: Fitted, given: Any) -> HypothesisTest:
    matrix, values, null = _read(fitted, given)
    contrasts = _contrasts(fitted, "params", matrix)
    outcome = contrasts.tvalues(values), contrasts.pvalues(values)
    statistic, pvalue = (part.item() if len(part) == 1 else part for part in outcome)
    method = law(contrasts.df) if contrasts.ratios is None else "bootstrap"
    return HypothesisTest("t test", null, statistic, len(matrix), pvalue, method, "", contrasts)


def _result(
    name: str, null: str, statistic: float, df: int, pvalue: float, method: str
) -> HypothesisTest:
    if np.isnan(pvalue):
        reason = "the restrictions are redundant, or too many for the rows or clusters."
        return not_applicable(name, null, reason, df, method)
    return HypothesisTest(name, null, statistic, df, pvalue, method)


def analytic_wald(name: str, null: str, contrasts: Uncertainty, values: Array) -> HypothesisTest:
    statistic, df = float(quadratic_form(contrasts.value - values, contrasts.cov)), len(values)
    return _result(
        name, null, statistic, df, wald_pvalue(statistic, df, contrasts.df), law(contrasts.df, df)
    )


def _bootstrap_test(
    fitted: Fitted, name: str, null: str, statistic: Statistic, values: Array
) -> HypothesisTest:
    if len(values) == 1:
        found = assess(fitted.fit, statistic, fitted.options)
        wald, pvalue = found.tvalues(values).item() ** 2, found.pvalues(values).item()
    else:
        wald, pvalue = bootstrap_wald(fitted.fit, statistic, values, fitted.options)
    return _result(name, null, wald, len(values), pvalue, "bootstrap")


def linear_test(
    fitted: Fitted, name: str, what: str, matrix: Array, values: Array, null: str
) -> HypothesisTest:
    """The Wald test of ``matrix @ statistic = values``."""
    if fitted.options.cov_type != "bootstrap":
        return analytic_wald(name, null, _contrasts(fitted, what, matrix), values)
    return _bootstrap_test(fitted, name, null, Contrasts(fitted.statistics[what], matrix), values)


def zero_test(fitted: Fitted, name: str, null: str, statistic: Statistic) -> HypothesisTest:
    """The Wald test that every entry of a `statistic` is zero."""
    zeros = np.zeros_like(fitted.fit.value(statistic)[0])
    if fitted.options.cov_type != "bootstrap":
        return analytic_wald(name, null, assess(fitted.fit, statistic, fitted.options), zeros)
    return _bootstrap_test(fitted, name, null, statistic, zeros)


def wald_test(fitted: Fitted, given: Any) -> HypothesisTest:
    return linear_test(fitted, "Wald test", "params", *_read(fitted, given))
