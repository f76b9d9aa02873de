"""t and Wald tests on a result, by whichever `cov_type` it has."""

import itertools
import re
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import patsy

from hocsem.checks.calibration import with_draws
from hocsem.checks.verdict import Reported, estimates_alone
from hocsem.core.arrays import Array, quadratic_form
from hocsem.core.statistics import Contrasts, Statistic
from hocsem.errors import unknown
from hocsem.inference.hypothesis import HypothesisTest, not_applicable
from hocsem.inference.uncertainty import Uncertainty, assess, bootstrap_wald, law, wald_pvalue
from hocsem.inputs.names import canonical, compact, factors
from hocsem.labels.fitted import Fitted


def _contrasts(reported: Reported, matrix: Array) -> Uncertainty:
    """Combinations of "params". A bootstrap is run again, unless each is one coefficient."""
    fitted = reported.fitted
    if (np.count_nonzero(matrix, axis=1) == 1).all():
        return reported.uncertainty().scaled(np.nonzero(matrix)[1], matrix[matrix != 0])
    if fitted.options.cov_type != "bootstrap":
        return fitted.uncertainty().combine(matrix)
    return assess(fitted.fit, Contrasts(fitted.statistics["params"], matrix), fitted.options)


def _read(fitted: Fitted, given: Any) -> tuple[Array, Array, str]:
    matrix, values = parse_restrictions(given, fitted.index)
    sides = zip(describe(matrix, fitted.index), values, strict=True)
    return matrix, values, ", ".join(f"{left} = {right + 0:g}" for left, right in sides)


def _units(fitted: Fitted, rows: Array) -> list[int]:
    """The equations that some `rows` of restrictions involve."""
    return list(fitted.units_of("params")[np.atleast_2d(rows).any(axis=0)].tolist())


def t_test(reported: Reported, given: Any) -> HypothesisTest:
    fitted = reported.fitted
    matrix, values, null = _read(fitted, given)
    withheld = np.array([reported.withheld[_units(fitted, row)].any() for row in matrix])
    if withheld.all():
        contrasts = estimates_alone(matrix @ fitted.value("params"))
    else:
        contrasts = _contrasts(reported, matrix).without(withheld)
    outcome = contrasts.tvalues(values), contrasts.pvalues(values)
    statistic, pvalue = (part.item() if len(part) == 1 else part for part in outcome)
    method = contrasts.method
    note = reported.why_none(_units(fitted, matrix), "p-value")
    return HypothesisTest("t test", null, statistic, len(matrix), pvalue, method, note, contrasts)


def analytic_wald(name: str, null: str, contrasts: Uncertainty, values: Array) -> HypothesisTest:
    statistic, df = float(quadratic_form(contrasts.value - values, contrasts.cov)), len(values)
    pvalue, method = wald_pvalue(statistic, df, contrasts.df), law(contrasts.df, df)
    if np.isnan(pvalue):
        reason = "the restrictions are redundant, or too many for the rows or clusters."
        return not_applicable(name, null, reason, df, method)
    return HypothesisTest(name, null, statistic, df, pvalue, method)


def analytic_statistic(fitted: Fitted, statistic: Statistic, values: Array) -> float:
    """The Wald statistic by the delta method, which is how the bootstrap's draws compute theirs."""
    cov = fitted.fit.covariance(statistic, fitted.options.dependence)
    return float(quadratic_form(fitted.fit.value(statistic) - values, cov)[0])


def _single(name: str, null: str, found: Uncertainty, values: Array) -> HypothesisTest:
    """The test of one restriction, which agrees with its interval."""
    if found.method == law(found.df):
        return analytic_wald(name, null, found, values)
    statistic, pvalue = found.tvalues(values).item() ** 2, found.pvalues(values).item()
    return HypothesisTest(name, null, statistic, 1, pvalue, found.method)


def _joint(
    fitted: Fitted, test: HypothesisTest, statistic: Statistic, values: Array
) -> HypothesisTest:
    """An analytic `test`, bootstrapped if the sample is too small for so many restrictions."""
    options = fitted.options_for(test.df)
    if options.no_intervals:
        return replace(test, pvalue=np.nan, note=options.no_intervals)
    if options.cov_type != "bootstrap" or np.isnan(test.pvalue):
        return test
    observed = analytic_statistic(fitted, statistic, values)
    return with_draws(test, bootstrap_wald(fitted.fit, statistic, observed, options))


def zero_test(
    reported: Reported, name: str, null: str, statistic: Statistic, unit: int
) -> HypothesisTest:
    """The Wald test that every entry of one equation's `statistic` is zero."""
    fitted = reported.fitted
    zeros, options = np.zeros_like(fitted.fit.value(statistic)[0]), fitted.options
    if refusal := reported.refusal([unit]):
        return not_applicable(name, null, refusal, len(zeros))
    if len(zeros) == 1 and not options.no_intervals:
        return _single(name, null, assess(fitted.fit, statistic, options), zeros)
    options = options.as_analytic() if options.cov_type == "bootstrap" else options
    test = analytic_wald(name, null, assess(fitted.fit, statistic, options), zeros)
    return _joint(fitted, test, statistic, zeros)


def wald_test(reported: Reported, given: Any) -> HypothesisTest:
    fitted, name = reported.fitted, "Wald test"
    matrix, values, null = _read(fitted, given)
    if refusal := reported.refusal(_units(fitted, matrix)):
        return not_applicable(name, null, refusal, len(values))
    if len(values) == 1 and not fitted.options.no_intervals:
        return _single(name, null, _contrasts(reported, matrix), values)
    statistic = Contrasts(fitted.statistics["params"], matrix)
    if fitted.options.cov_type == "bootstrap":
        contrasts = assess(fitted.fit, statistic, fitted.options.as_analytic())
    else:
        contrasts = fitted.uncertainty().combine(matrix)
    return _joint(fitted, analytic_wald(name, null, contrasts, values), statistic, values)


# Linear restrictions on coefficients that are indexed by (equation, term).

_NUMBER = r"(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"
_OTHER = r"(?:\([^()]*\)|[^-+*/=,\s])+"  # a name that is not known


def _spellings(index: pd.MultiIndex) -> dict[str, int]:
    """``equation:term`` for every coefficient, and the bare term where only one equation has it."""
    bare: dict[str, list[int]] = {}
    full: dict[str, list[int]] = {}
    for i, (equation, term) in enumerate(index):
        orders = itertools.islice(itertools.permutations(factors(compact(term))), 24)
        for spelling in set(map(":".join, orders)):
            bare.setdefault(spelling, []).append(i)
            full.setdefault(f"{compact(equation)}:{spelling}", []).append(i)
    return {name: own[0] for name, own in (bare | full).items() if len(own) == 1}


def _from_text(given: str, index: pd.MultiIndex) -> tuple[Array, Array]:
    """Swap each name for a plain token first, since names may hold operators and digits."""
    text = compact(given)
    aliases = {
        a: i for a, i in _spellings(index).items() if a in text and not re.fullmatch(_NUMBER, a)
    }
    names = "|".join(map(re.escape, sorted(aliases, key=len, reverse=True))) or "(?!)"
    pattern = re.compile(rf"({names})(?![\w:.\[])|({_NUMBER}(?![\w:])|[-+*/=(),\s])|({_OTHER})")
    used: list[int] = []

    def token(found: re.Match[str]) -> str:
        if found[3]:
            message = unknown("coefficient", found[3], (":".join(pair) for pair in index))
            raise ValueError(f"{message} A coefficient is written equation:term.")
        if not found[1]:
            return found[2]
        used.append(aliases[found[1]])
        return f" x{used[-1]}_ "

    plain = pattern.sub(token, text)
    columns = sorted(set(used))
    try:
        parsed = patsy.DesignInfo([f"x{i}_" for i in columns] or ["x"]).linear_constraint(plain)
    except patsy.PatsyError as error:
        raise ValueError(f"Cannot read the restriction {given!r}: {error.message}.") from error
    matrix = np.zeros((len(parsed.coefs), len(index)))
    matrix[:, columns] = parsed.coefs
    return matrix, parsed.constants[:, 0]


def _from_keys(keys: Any, index: pd.MultiIndex) -> Array:
    """A row for each key: text, a pair (equation, term), or a term with a two-level name."""
    names = []
    for key in keys:
        pair = isinstance(key, tuple) and canonical(key) not in index.get_level_values(1)
        parts = key if pair else [key]
        names.append(":".join(p if isinstance(p, str) else canonical(p) for p in parts))
    return _from_text(", ".join(names), index)[0]


def parse_restrictions(given: Any, index: pd.MultiIndex) -> tuple[Array, Array]:
    """Read ``R @ params = q`` from text, a list of texts, a dict, R, or the pair (R, q)."""
    if isinstance(given, list | tuple) and given and all(isinstance(item, str) for item in given):
        given = ", ".join(given)
    if isinstance(given, str):
        return _from_text(given, index)
    if isinstance(given, Mapping):
        given = (_from_keys(given, index), list(given.values()))
    matrix, values = given if isinstance(given, tuple) and len(given) == 2 else (given, 0.0)
    if isinstance(matrix, pd.Series):
        matrix = matrix.to_frame().T
    if isinstance(matrix, pd.DataFrame) and isinstance(matrix.columns, pd.MultiIndex):
        if all(key in index for key in matrix.columns):
            matrix = matrix.reindex(columns=index, fill_value=0)
        else:
            matrix = matrix.to_numpy(float) @ _from_keys(matrix.columns, index)
    matrix, values = np.atleast_2d(np.array(matrix, dtype=float)), np.ravel(values).astype(float)
    if matrix.ndim != 2 or matrix.shape[1] != len(index) or len(values) not in (1, len(matrix)):
        raise ValueError(
            f"A restriction matrix needs {len(index)} columns, one for each coefficient, and one "
            f"value for each row; got shape {matrix.shape} and {len(values)} values."
        )
    if not (np.isfinite(matrix).all() and np.isfinite(values).all() and matrix.any(axis=1).all()):
        raise ValueError("Each restriction must be finite and involve some coefficient.")
    return matrix, np.broadcast_to(values, len(matrix))


def describe(matrix: Array, index: pd.MultiIndex) -> list[str]:
    """Each row of `matrix` as text."""
    rows = []
    for row in matrix:
        parts = [
            f"{'-' if row[i] < 0 else '+'} {'' if abs(row[i]) == 1 else f'{abs(row[i]):g} * '}"
            + ":".join(index[i])
            for i in np.flatnonzero(row)
        ]
        rows.append(" ".join(parts).removeprefix("+ "))
    return rows
