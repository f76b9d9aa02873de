"""The tests of a system with imposed zeros."""

from dataclasses import replace
from typing import cast

import numpy as np
from scipy import stats

from hocsem.core.arrays import Array, quadratic_form
from hocsem.core.memory import remembered
from hocsem.core.statistics import Contrasts, ShockWeights
from hocsem.diagnostics.hypothesis import GOOD_NEWS, HypothesisTest, not_applicable, too_many
from hocsem.diagnostics.identification.check import least_favourable
from hocsem.diagnostics.identification.rotation import rotation_tests
from hocsem.diagnostics.minimum_distance import affordable, distance, left_null_space
from hocsem.diagnostics.outcome import Outcome
from hocsem.estimation import Dependence, Fit, under_null
from hocsem.structure.fitted import Fitted
from hocsem.structure.labels.assignment import best_assignments
from hocsem.system.restrictions.estimator import Restricted

NAME = "Test of the restrictions"


def _short_rank(block: Array, cov: Array, units: float) -> tuple[float, int]:
    """Kleibergen and Paap's statistic for a `block` (m, n), m >= n, to have rank below n."""
    scale = np.sqrt(np.diag(cov).reshape(block.shape).mean(axis=1, keepdims=True)) + 1e-300
    left, _, right = np.linalg.svd(block / scale)
    contrasts = np.kron((left / scale).T[block.shape[1] - 1 :], right[-1])
    wald = quadratic_form(contrasts @ block.ravel(), contrasts @ cov @ contrasts.T)
    return float(under_null(wald, units)), len(contrasts)


@remembered
def _table(fit: Fit, dependence: Dependence) -> tuple[Array, Array]:
    """The table of `Problem` at the estimate, and its covariance."""
    estimator = cast(Restricted, fit.estimator)
    problem, rows = estimator.problem(fit.stage), estimator.rows_at(fit.mixing)
    table, count = problem.table(rows)[0], len(estimator.moves)
    linear = estimator.linearize(fit.stage, fit.mixing)
    steps, at_fixed_rows = linear.coefficients[:, :count], linear.coefficients[:, -table.size :]
    total = at_fixed_rows + problem.table_moves(rows)[0].reshape(count, -1).T @ steps
    return table, replace(linear, coefficients=total).covariance(dependence)[0]


def rank_conditions(
    fit: Fit, estimator: Restricted, dependence: Dependence, by_instruments: bool = False
) -> dict[int, tuple[float, int]]:
    """For each equation that has slopes, the statistic and df for its being undetermined.

    An equation is identified if its moments move with every combination of its free slopes. For
    two recursive equations that is the skewness of the first error. With `by_instruments`, only the
    exclusions count.
    """
    if not len(estimator.moves):
        return {}
    (table, cov), found = _table(fit, dependence), {}
    cov = cov.reshape(table.shape * 2)
    used = estimator.used(estimator.pairs & (not by_instruments))
    for i in np.flatnonzero(estimator.moves.any(axis=(0, 2))):
        moves = estimator.moves[estimator.moves[:, i].any(axis=1), i]
        if used[:, i].sum() < len(moves):
            found[int(i)] = 0.0, 1
            continue
        block, own = table[used[:, i]] @ moves.T, cov[used[:, i]][:, :, used[:, i]] @ moves.T
        spread = (moves @ own.reshape(len(block), estimator.rank, -1)).reshape(block.size, -1)
        found[int(i)] = _short_rank(block, spread, dependence.units(fit.stage.nobs))
    return found


@remembered
def equation_tests(fit: Fit, dependence: Dependence) -> list[HypothesisTest]:
    """Each equation's rank condition.

    An even order adds the rotation test, unless there are instruments: they need no kurtosis.
    """
    estimator = cast(Restricted, fit.estimator)
    name, null = (
        "Identification test",
        "the cumulants and exclusions leave an equation undetermined",
    )
    found, tests = rank_conditions(fit, estimator, dependence), []
    for i in range(estimator.rank):
        statistic, df = found.get(i, (np.inf, 0))
        if np.isnan(statistic):
            tests.append(not_applicable(name, null, "there are too few rows or clusters."))
        elif df:
            pvalue = float(stats.chi2.sf(statistic, df))
            tests.append(HypothesisTest(name, null, statistic, df, pvalue, note=GOOD_NEWS))
        else:
            tests.append(
                HypothesisTest(name, null, np.inf, 0, 0.0, note="The zeros leave no slope to find.")
            )
    if all(order % 2 for order in estimator.orders) or estimator.excluded.any():
        return tests
    return [
        least_favourable([*pair])
        for pair in zip(tests, rotation_tests(fit, dependence), strict=True)
    ]


def identification_test(fit: Fit, dependence: Dependence) -> HypothesisTest:
    """The test of the equation that comes closest to failing."""
    tests = sorted(equation_tests(fit, dependence), key=lambda test: not test.df)
    return least_favourable(tests)


def _moments_test(fitted: Fitted, estimator: Restricted, pairs: Array, null: str) -> HypothesisTest:
    """Hansen's test, in a form that holds for any weighting, and so under any dependence."""
    fit, dependence, used = fitted.fit, fitted.options.dependence, estimator.used(pairs)
    problem, rows = estimator.problem(fit.stage), estimator.rows_at(fit.mixing)
    df = int(used.sum()) - len(estimator.moves)
    if not df:
        return not_applicable(NAME, null, "the instruments identify the model exactly.")
    if not affordable(df, fit.stage.nobs, dependence):
        return too_many(NAME, null, df)
    picks = np.kron(np.eye(len(used)), rows[0])[used.ravel()]
    influence = estimator.table_influence(fit.stage, rows).combine(picks)
    scale = np.sqrt(np.diag(influence.variance()[0])) + 1e-300
    jacobian = problem.jacobian(rows)[0][:, used].T if len(estimator.moves) else picks[:, :0]
    contrasts = left_null_space(jacobian / scale[:, None]) / scale
    statistic, _ = distance(problem.moments(rows)[:, used], influence, contrasts, dependence)
    if np.isnan(statistic):
        return not_applicable(NAME, null, "the sample cannot determine its statistic.", df)
    return HypothesisTest(NAME, null, statistic, df, float(stats.chi2.sf(statistic, df)))


def exclusions(fitted: Fitted, estimator: Restricted) -> str:
    terms, left = fitted.design.names + fitted.design.exog_names, fitted.design.names
    words = [f"{left[i]}:{terms[j]}" for i, j in np.argwhere(estimator.excluded)]
    return " = ".join(words if len(words) <= 6 else [*words[:4], "...", words[-1]]) + " = 0"


def exclusions_test(fitted: Fitted, estimator: Restricted) -> HypothesisTest:
    return _moments_test(fitted, estimator, estimator.pairs, exclusions(fitted, estimator))


def order_test(fitted: Fitted, estimator: Restricted) -> HypothesisTest:
    """Feedback would show in the cross-cumulants that the estimate has left alone.

    Any exclusions are tested along with it.
    """
    null = "no variable responds to a later one"
    if not estimator.use_cumulants:
        return not_applicable(NAME, null, "with two rows a unit, no skewness is left to test it.")
    test = _moments_test(fitted, estimator, ~np.eye(estimator.rank, dtype=bool), null)
    note = (
        "The test of the order also rejects if an error's variance depends on an earlier variable, "
        "which does not bias this fit. Its power comes from skewness in the later errors."
    )
    return replace(test, note=test.note or note)


def rival(fitted: Fitted, estimator: Restricted) -> Outcome | None:
    """A failure if another shock obeys an equation's exclusions too, and so could take its name."""
    if estimator.recursive:
        return None
    fit, size, names = fitted.fit, estimator.rank, fitted.labels.names
    possible, width = np.ones((size, size), dtype=bool), estimator.excluded.shape[1]
    weights = ShockWeights(np.empty((0, size)), np.arange(width - size))
    for i in estimator.pinned:
        picks = np.kron(np.eye(size), np.eye(width)[estimator.excluded[i]])
        statistic = Contrasts(weights, picks)
        values = fit.value(statistic).reshape(size, -1)
        cov = fit.covariance(statistic, fitted.options.dependence).reshape(values.shape * 2)
        wald = quadratic_form(values, np.einsum("iaib->iab", cov))
        possible[i] = ~(stats.chi2.sf(wald, values.shape[1]) < 0.05) | (np.arange(size) == i)
    for i in estimator.pinned:
        cost = np.where(possible, 0, np.inf)
        cost[i, i] = np.inf
        for other in best_assignments(cost, 1):
            return Outcome(
                False,
                f"Doubtful labelling: the shock now called {names[other[i]]!r} also obeys the "
                f"exclusions of {names[i]!r}, so they do not say which equation is which. "
                "Confirm the names with label(signs=). See docs/restrictions.md.",
            )
    return None
