"""The tests of a system with imposed zeros."""

from dataclasses import replace
from typing import cast

import numpy as np
from scipy import stats

from hocsem.checks.identification import least_favourable
from hocsem.checks.rank import rotation_tests
from hocsem.checks.verdict import ON_LABELS, Outcome
from hocsem.core.arrays import Array, quadratic_form
from hocsem.core.memory import remembered
from hocsem.core.statistics import Contrasts, ShockWeights
from hocsem.estimation import Dependence, Fit, under_null
from hocsem.inference.hypothesis import (
    GOOD_NEWS,
    HypothesisTest,
    affordable,
    chi_squared,
    distance,
    left_null_space,
    not_applicable,
    too_many,
)
from hocsem.labels.fitted import Fitted
from hocsem.labels.labeler import best_assignments
from hocsem.system.gmm import Restricted
from hocsem.system.instruments import (
    Roles,
    effective_fs,
    orthonormalising,
    predictors,
    well_predicted,
)

NAME = "Test of the restrictions"


def short_rank(block: Array, cov: Array, units: float) -> tuple[float, int]:
    """Kleibergen and Paap's statistic for a `block` (m, n), m >= n, to have rank below n."""
    variances = np.diag(cov).reshape(block.shape).mean(axis=1, keepdims=True)
    if not (variances >= 0).all():  # the estimate is so nearly singular that it has no variance
        return np.nan, 0
    scale = np.sqrt(variances) + 1e-300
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


def _rank_condition(
    fit: Fit, dependence: Dependence, equation: int, kept: Array | None = None
) -> HypothesisTest:
    """An equation is identified if its moments move with every combination of its free slopes.

    For two recursive equations that is the skewness of the first error. If `kept` (some, k) is
    given, only those combinations of the equation's instruments count.
    """
    estimator = cast(Restricted, fit.estimator)
    name = "Identification test"
    null = "the cumulants and exclusions leave an equation undetermined"
    row = estimator.shocks[equation]  # of the frame, which labels do not reorder
    if row in estimator.unsolved:
        return HypothesisTest(name, null, 0.0, 1, 1.0, note="Its block has no real solution.")
    moves = estimator.moves[estimator.moves[:, row].any(axis=1), row]
    if not len(moves):
        return HypothesisTest(name, null, np.inf, 0, 0.0, note="The zeros leave no slope to find.")

    used = estimator.used(estimator.imposed.pairs)[:, row]
    moments = np.eye(len(used))[used]
    if kept is not None:
        cumulants, instruments = np.split(moments, [len(moments) - kept.shape[1]])
        moments = np.vstack([cumulants, kept @ instruments])
    if len(moments) < len(moves):
        return HypothesisTest(name, null, 0.0, 1, 1.0, note=GOOD_NEWS)

    table, cov = _table(fit, dependence)
    block = moments @ table @ moves.T
    cov = np.einsum(
        "aq,bd,qdre,cr,fe->abcf", moments, moves, cov.reshape(table.shape * 2), moments, moves,
        optimize=True,
    )  # fmt: skip
    units = dependence.units(fit.stage.nobs)
    statistic, df = short_rank(block, cov.reshape(block.size, -1), units)
    if np.isnan(statistic):
        return not_applicable(name, null, "there are too few rows or clusters.")
    return chi_squared(name, null, statistic, df, GOOD_NEWS)


@remembered
def equation_tests(fit: Fit, dependence: Dependence) -> list[HypothesisTest]:
    """Each equation's rank condition.

    An even order adds the rotation test, unless there are instruments: they need no kurtosis.
    """
    estimator = cast(Restricted, fit.estimator)
    tests = [_rank_condition(fit, dependence, i) for i in range(estimator.rank)]
    if all(order % 2 for order in estimator.orders) or estimator.excluded.any():
        return tests
    return [
        least_favourable([*pair])
        for pair in zip(tests, rotation_tests(fit, dependence), strict=True)
    ]


def without_weak_instruments(fitted: Fitted, equation: int) -> HypothesisTest:
    """The identification test of an equation whose instruments count only where they are strong."""
    fit, dependence = fitted.fit, fitted.options.dependence
    variables = np.eye(fit.stage.size)[well_predicted(fitted, equation)]
    test = _rank_condition(fit, dependence, equation, predictors(fitted, equation, variables))
    if any(order % 2 == 0 for order in fit.estimator.orders):
        test = least_favourable([test, rotation_tests(fit, dependence)[equation]])
    return test


def by_strong_instruments(fitted: Fitted, equation: int) -> HypothesisTest:
    """The least effective F as a test. Its tail is at most that of chi-squared(1) if it is null."""
    least = float(cast(Array, effective_fs(fitted, equation)).min())
    return chi_squared("Identification test", "the instruments are irrelevant", least, 1, GOOD_NEWS)


def weakest(tests: list[HypothesisTest]) -> HypothesisTest:
    """The test of the equation that comes closest to failing."""
    return least_favourable(sorted(tests, key=lambda test: not test.df))


def identification_test(fit: Fit, dependence: Dependence) -> HypothesisTest:
    return weakest(equation_tests(fit, dependence))


def _moments_test(
    fit: Fit, dependence: Dependence, moments: Array, null: str, absorbing: bool = True
) -> HypothesisTest:
    """Hansen's test, in a form that holds for any weighting, and so under any dependence.

    The rows of `moments` combine the entries of `Problem.moments`. Without `absorbing`, the
    estimate cannot move them.
    """
    estimator = cast(Restricted, fit.estimator)
    problem, rows = estimator.problem(fit.stage), estimator.rows_at(fit.mixing)
    moves = len(estimator.moves) if absorbing else 0
    if not (df := len(moments) - moves):
        return not_applicable(NAME, null, "the instruments identify the model exactly.")
    if not affordable(df, fit.stage.nobs, dependence):
        return too_many(NAME, null, df)

    picks = moments @ np.kron(np.eye(len(problem.used)), rows[0])
    influence = estimator.table_influence(fit.stage, rows).combine(picks)
    scale = np.sqrt(np.diag(influence.row_covariance()[0])) + 1e-300
    jacobian = moments @ problem.jacobian(rows).reshape(moves, -1).T if moves else picks[:, :0]
    contrasts = left_null_space(jacobian / scale[:, None]) / scale
    values = problem.moments(rows).reshape(1, -1) @ moments.T
    statistic, _ = distance(values, influence, contrasts, dependence)
    if np.isnan(statistic):
        return not_applicable(NAME, null, "the sample cannot determine its statistic.", df)
    return chi_squared(NAME, null, statistic, df)


def _picked(used: Array) -> Array:
    """The rows of the identity that pick the `used` moments (q, d)."""
    return np.eye(used.size)[used.ravel()]


def _cumulant_moments(estimator: Restricted, pairs: Array) -> Array:
    used = estimator.used(pairs)
    used[len(estimator.orders) * estimator.rank :] = False
    return _picked(used)


def _instrument_moments(fitted: Fitted, estimator: Restricted) -> tuple[Array, Array]:
    """The combinations of the exclusions that determine the slopes, and those that are left over.

    The first predict the regressors once the error is taken out of those, as in Kleibergen (2002).
    So the two sets are independent, however weak the instruments.
    """
    used, cov = estimator.used(estimator.imposed.pairs), fitted.fit.cov[0]
    used[: len(estimator.orders) * estimator.rank] = False
    errors = estimator.rows_at(fitted.mixing)[0] @ estimator.frame
    needed, spare = [np.empty((0, used.size))], [np.empty((0, used.size))]
    for i in np.flatnonzero(used.any(axis=0)).tolist():
        roles, error = Roles.of(fitted, i), errors[i]
        shares = cov[roles.right] @ error / (error @ cov @ error)
        regressors = np.eye(len(cov))[roles.right] - np.outer(shares, error)
        to_orthonormal = orthonormalising(fitted.fit.stage, roles.instruments)
        coef = regressors @ fitted.fit.stage.coef[0][:, roles.instruments] @ to_orthonormal.T
        directions = np.linalg.qr(coef.T, mode="complete")[0].T
        moments = directions @ to_orthonormal @ _picked(used & (np.arange(len(cov)) == i))
        needed.append(moments[: len(roles.right)])
        spare.append(moments[len(roles.right) :])
    return np.vstack(needed), np.vstack(spare)


def exclusions(fitted: Fitted, estimator: Restricted) -> str:
    terms, left = fitted.design.names + fitted.design.exog_names, fitted.design.names
    words = [f"{left[i]}:{terms[j]}" for i, j in np.argwhere(estimator.excluded)]
    return " = ".join(words if len(words) <= 6 else [*words[:4], "...", words[-1]]) + " = 0"


def exclusions_test(
    fitted: Fitted, estimator: Restricted, dependence: Dependence
) -> HypothesisTest:
    moments = _picked(estimator.used(estimator.imposed.pairs))
    return _moments_test(fitted.fit, dependence, moments, exclusions(fitted, estimator))


def among_instruments(
    fitted: Fitted, estimator: Restricted, dependence: Dependence
) -> HypothesisTest:
    """The part of `exclusions_test` that holds the instruments against each other."""
    spare = _instrument_moments(fitted, estimator)[1]
    null = "the instruments agree with each other"
    return _moments_test(fitted.fit, dependence, spare, null, absorbing=False)


def _with_needed_instruments(
    fitted: Fitted, estimator: Restricted, dependence: Dependence, pairs: Array, null: str
) -> HypothesisTest:
    """Test the cumulants of `pairs`. Spare instruments would only add degrees of freedom."""
    parts = _cumulant_moments(estimator, pairs), _instrument_moments(fitted, estimator)[0]
    return _moments_test(fitted.fit, dependence, np.vstack(parts), null)


def against_cumulants(
    fitted: Fitted, estimator: Restricted, dependence: Dependence
) -> HypothesisTest:
    """The part of `exclusions_test` that holds the instruments against the cumulants."""
    null = "the instruments agree with the cumulants"
    return _with_needed_instruments(fitted, estimator, dependence, estimator.imposed.pairs, null)


def order_test(fitted: Fitted, estimator: Restricted, dependence: Dependence) -> HypothesisTest:
    """Feedback would show in the cross-cumulants that the estimate has left alone.

    With exclusions, the statistic is what those cumulants add to `against_cumulants`.
    """
    null = f"no variable responds to a later {'block' if estimator.blocks else 'one'}"
    if not estimator.use_cumulants:
        reason = "with two rows a unit, or a variable with two values, no skewness is left to use."
        return not_applicable(NAME, null, reason)
    every_pair = estimator.imposed.pairs | estimator.imposed.later
    test = _with_needed_instruments(fitted, estimator, dependence, every_pair, null)
    if estimator.excluded.any() and not np.isnan(test.pvalue):
        given = against_cumulants(fitted, estimator, dependence)
        statistic = float(max(test.statistic - np.nan_to_num(given.statistic), 0))
        test = chi_squared(NAME, null, statistic, test.df - given.df)
    note = (
        "The test of the order also rejects if an error's variance depends on an earlier variable, "
        "which does not bias this fit. Its power comes from skewness in the later errors."
    )
    return replace(test, note=test.note or note)


def rival(fitted: Fitted, estimator: Restricted) -> Outcome | None:
    """A failure if another shock obeys an equation's exclusions too, and so could take its name."""
    fit, size, names = fitted.fit, estimator.rank, fitted.labels.names
    imposed, width = estimator.imposed, estimator.excluded.shape[1]
    possible = imposed.same_block.copy()
    excluding = [i for i in imposed.pinned if possible[i].sum() > 1]
    weights = ShockWeights(np.empty((0, size)), np.arange(width - size))
    for i in excluding:
        picks = np.kron(np.eye(size), np.eye(width)[estimator.excluded[i]])
        statistic = Contrasts(weights, picks)
        values = fit.value(statistic).reshape(size, -1)
        cov = fit.covariance(statistic, fitted.options.dependence).reshape(values.shape * 2)
        wald = quadratic_form(values, np.einsum("iaib->iab", cov))
        possible[i] &= ~(stats.chi2.sf(wald, values.shape[1]) < 0.05) | (np.arange(size) == i)
    for i in excluding:
        cost = np.where(possible, 0, np.inf)
        cost[i, i] = np.inf
        for other in best_assignments(cost, 1):
            return Outcome(
                False,
                f"Doubtful labelling: the shock now called {names[other[i]]!r} also obeys the "
                f"exclusions of {names[i]!r}, so they do not say which equation is which. "
                f"Confirm the names with label(signs=). {ON_LABELS}",
            )
    return None
