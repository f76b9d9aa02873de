"""Tests of what conventional VARs assume: zeros on impact or in the long run, and a valid proxy.

Each is a Wald test. Its bootstrap rebuilds the series under the null, from shocks that are drawn
each on its own, and refits.
"""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import linear_sum_assignment

from hocsem.checks.calibration import Calibration, calibrated
from hocsem.checks.checks import Checks
from hocsem.core.arrays import Array, quadratic_form, transpose
from hocsem.core.statistics import Forms, Signed, demixing
from hocsem.estimation import Dependence, Influence
from hocsem.inference.bootstrap import MonteCarlo, Reference, monte_carlo
from hocsem.inference.hypothesis import HypothesisTest, not_applicable
from hocsem.inference.schemes import IndependentErrors
from hocsem.inference.uncertainty import law, wald_pvalue
from hocsem.inputs.names import position, recursive_order, select
from hocsem.labels.labeler import best_assignments
from hocsem.var.dynamics import LongRun, lag_polynomial
from hocsem.var.fitted import FittedVAR
from hocsem.var.labels.rules import Proxy, View
from hocsem.var.reduced_form_tests import DIFFERENCE, unit_root_doubt
from hocsem.var.resampling import Recursive

PROXY_TEST = "Proxy exogeneity test"


class Null(NamedTuple):
    """Some numbers are zero, as they would be if the estimate were `mixing` (d, r)."""

    words: str
    moments: Callable[[View], tuple[Array, Influence]]
    mixing: Array
    shock: int = 0  # whose rows an outside series is drawn with


def _wald(values: Array, influence: Influence, dependence: Dependence) -> Array:
    return quadratic_form(values, influence.covariance(dependence))


class _UnderNull:
    """Draws of the Wald statistic."""

    def __init__(self, fitted: FittedVAR, null: Null) -> None:
        fit, self.null, self.design = fitted.fit, null, fitted.design
        self.errors = IndependentErrors(fit, fitted.tested_under)
        self.scheme = Recursive(fitted.design, fitted.lag_coef, None)
        moved = (null.mixing - fit.mixing[0]) @ demixing(fit.mixing[0], fit.cov[0])
        self.turn = np.eye(fit.stage.size) + moved
        self.reference = Reference(fit.estimator, null.mixing, self.turn @ fit.cov[0] @ self.turn.T)

    def __call__(self, rng: np.random.Generator, draws: range) -> Array:
        resid, rows = self.errors.redraw(rng, len(draws))
        stage = self.errors.with_their_data(self.scheme.regress(transpose(self.turn @ resid)), rows)
        fit, found, _ = self.reference.refit(stage)
        if fit is None:
            return np.empty(0)
        view = View(self.design, fit, rows[found, self.null.shock])
        return _wald(*self.null.moments(view), self.errors.dependence)


def _test(
    fitted: FittedVAR, name: str, null: Null, how: Calibration, note: str = ""
) -> HypothesisTest:
    dependence, (values, influence) = fitted.tested_under, null.moments(fitted.view)
    statistic, df = float(_wald(values, influence, dependence)[0]), values.size
    if np.isnan(statistic):
        return not_applicable(name, null.words, "the sample cannot determine its statistic.", df)

    def draw() -> MonteCarlo:
        task = _UnderNull(fitted, null)
        return monte_carlo(task, task.scheme.chunk, statistic, how.draws)

    pvalue, method = wald_pvalue(statistic, df, dependence.df), law(dependence.df, df)
    test = HypothesisTest(name, null.words, statistic, df, pvalue, method, note)
    return calibrated(test, fitted, how.method, draw)


def _effects(view: View, long_run: bool) -> LongRun:
    return LongRun(view.lags if long_run else slice(0))


def _zero_effects(zeros: Array, long_run: bool, view: View) -> tuple[Array, Influence]:
    statistic = Signed(_effects(view, long_run), 1.0 * zeros.ravel())
    return view.fit.value(statistic), view.fit.influence(statistic)


def _given_zeros(fitted: FittedVAR, given: Any) -> Array:
    variables, shocks = fitted.design.names, list(fitted.labels.names)
    if not isinstance(given, Mapping):
        raise TypeError(
            f"Give the zeros as a dict such as {{{shocks[-1]!r}: [{variables[0]!r}]}}, from a "
            "shock to the variables that it does not move, or give recursive=[...]."
        )
    zeros = np.zeros((len(variables), len(shocks)), dtype=bool)
    for shock, unmoved in given.items():
        j = position(shock, "shock", shocks, fitted.left_variables)
        zeros[select([] if unmoved is None else unmoved, "variable", variables), j] = True
    if not zeros.any():
        raise ValueError("Name at least one effect that is zero.")
    if not best_assignments(np.where(zeros.T, np.inf, 0), 1):
        raise ValueError(
            "These zeros cannot all hold: they leave the shocks too few variables to move."
        )
    return zeros


def _recursive_zeros(
    fitted: FittedVAR, order: tuple[int, ...], long_run: bool, tested: Array
) -> Array:
    """The zeros that `order` implies for the `tested` shocks, in whichever places suit it best."""
    size, rank = fitted.mixing.shape[1:]
    if rank < size:
        raise ValueError("recursive needs every shock, so it cannot be combined with n_shocks.")
    values, influence = _zero_effects(np.ones((size, size), bool), long_run, fitted.view)
    ratios = (values / influence.errors(fitted.tested_under)).reshape(size, size) ** 2
    earlier = np.argsort(order)[:, None] < np.arange(size)  # (variable, place)
    zeros = np.zeros((size, size), dtype=bool)
    zeros[:, tested] = earlier[:, linear_sum_assignment(ratios.T[tested] @ earlier)[1]]
    return zeros


def zeros_test(
    checks: Checks[FittedVAR], given: Any, recursive: Any, long_run: bool, how: Calibration
) -> HypothesisTest:
    fitted, reported = checks.fitted, checks.reported
    variables = fitted.design.names
    name, kind = ("Long-run test", "long-run effect") if long_run else ("Impact test", "impact")
    if given is not None and recursive is not None:
        raise ValueError("zeros and recursive cannot be combined; recursive sets the zeros itself.")
    order = None if recursive is None else recursive_order(recursive, variables)
    if order is None:
        zeros = _given_zeros(fitted, given)
    else:
        zeros = _recursive_zeros(fitted, order, long_run, ~reported.withheld)
    words = "; ".join(
        f"the {shock} shock has no {kind} on {', '.join(np.compress(own, variables))}"
        for shock, own in zip(fitted.labels.names, zeros.T, strict=True)
        if own.any()
    )
    if order is not None:
        words = f"the order {' -> '.join(variables[i] for i in order)} holds: {words}".removesuffix(
            ": "
        )
    if refusal := reported.refusal(np.flatnonzero(zeros.any(axis=0)) if zeros.any() else None):
        return not_applicable(name, words, refusal)
    if long_run and not fitted.is_stable:
        return not_applicable(name, words, "the VAR is unstable, so its responses have no sum.")
    if long_run and how.method != "asymptotic" and (doubt := unit_root_doubt(fitted)):
        return not_applicable(
            name, words, f"long-run effects may be infinite. {doubt} {DIFFERENCE}"
        )
    polynomial = lag_polynomial(fitted.lag_coef[0] * long_run)
    mixing = polynomial @ (np.linalg.solve(polynomial, fitted.mixing[0]) * ~zeros)
    note = (
        "A long-run effect sums the responses over all horizons. For a differenced variable it "
        "is the effect on the level."
    )
    null = Null(words, partial(_zero_effects, zeros, long_run), mixing)
    return _test(fitted, name, null, how, note if long_run else "")


def _other_correlations(
    proxy: Proxy, forms: Forms, shock: int, view: View
) -> tuple[Array, Influence]:
    others = np.delete(np.eye(view.fit.stage.size), shock, axis=0)
    values = view.fit.value(proxy.statistic(view, forms))
    return values @ others.T, proxy.influence(view, forms).combine(others)


def proxy_test(fitted: FittedVAR, proxy: Proxy, own: int, how: Calibration) -> HypothesisTest:
    """Test a proxy against the other shocks. With `n_shocks`, those left out count as others."""
    names = fitted.labels.names
    fitted.require_equations("The shocks are")
    moments = partial(_other_correlations, proxy, Forms(fitted.fit.forms[len(names) :]), own)
    words = f"the proxy is uncorrelated with every shock but {names[own]!r}"
    null = Null(words, moments, fitted.mixing[0], own)
    value = proxy.values(fitted.view)[0, own, 0]
    ratio = abs(value) / proxy.influence(fitted.view).errors(fitted.tested_under)[0, own]
    note = f"For {names[own]!r} itself, {proxy.words} is {value:.3f} (z = {ratio:.1f})."
    note += (
        " That could be zero, so the series may be no proxy for this shock even if the test passes."
        if ratio < 1.96
        else ""
    )
    return _test(fitted, PROXY_TEST, null, how, note)
