"""The test that the errors' cumulant tensor is diagonal."""

import numpy as np

from hocsem.checks.identification import exceeds_rank
from hocsem.core.arrays import Array, complete_basis, inverse, transpose
from hocsem.core.memory import remembered
from hocsem.core.monomials import Entry, distinct_entries
from hocsem.estimation import Dependence, Fit, Refined, joint_cumulants, try_fit
from hocsem.inference.hypothesis import (
    HypothesisTest,
    affordable,
    chi_squared,
    count_entries,
    distance,
    left_null_space,
    not_applicable,
    too_many,
)

NAME, NULL = "Diagonality test", "the errors' cross-cumulants are all zero"


def _df(fit: Fit) -> int:
    """Distinct cumulants less the parameters that fit them."""
    (size, rank), orders = fit.mixing.shape[1:], fit.estimator.orders
    return count_entries(size, orders) - rank * (len(orders) + size - 1)


def _affordable(fit: Fit, dependence: Dependence) -> bool:
    count = count_entries(fit.stage.size, fit.estimator.orders)
    return affordable(count, fit.stage.nobs, dependence)


@remembered
def _unrestricted(fit: Fit, dependence: Dependence) -> Fit | None:
    """The default estimator with correlated errors, if it is identified."""
    estimator = Refined(fit.estimator.orders, fit.estimator.rank)
    if fit.estimator == estimator:
        return fit
    identified = not fit.estimator.uncorrelated or exceeds_rank(
        fit.stage, estimator.orders, estimator.rank - 1, dependence
    )
    return try_fit(fit.stage, estimator) if identified else None


def _errors(fit: Fit) -> Array:
    """Forms (1, d, d) for the standardised shocks, and for any noise beside them."""
    whitener = fit.cumulants.whitener
    duals = inverse(transpose(complete_basis(transpose(whitener @ fit.mixing))))
    return np.asarray(duals / np.linalg.norm(duals, axis=-1, keepdims=True) @ whitener)


def _unmoved(size: int, rank: int, order: int) -> tuple[Entry, ...]:
    """The entries that the estimate cannot change: all but (i, ..., i, j) for a shock i."""
    return tuple(
        entry
        for entry in distinct_entries(size, order)
        if not (entry[1] < rank and entry.count(entry[1]) >= order - 1)
    )


def _statistic(fit: Fit, dependence: Dependence) -> float:
    """Test that the shocks' cross-cumulants are zero.

    Moving column i toward coordinate j changes only the entries (i, ..., i, j), each in
    proportion to shock i's own cumulant. At a single order it absorbs them altogether.
    """
    (size, rank), orders = fit.mixing.shape[1:], fit.estimator.orders
    if len(orders) == 1:
        entries = _unmoved(size, rank, orders[0])
        joint = joint_cumulants(fit.stage, _errors(fit), entries)
        return distance(*joint, None, dependence)[0]
    entries = tuple(entry for order in orders for entry in distinct_entries(size, order))
    values, influence = joint_cumulants(fit.stage, _errors(fit), entries)
    row: dict[Entry, int] = {entry: i for i, entry in enumerate(entries)}
    columns = []
    for i in range(rank):
        for j in range(size):
            for group in [(h,) for h in orders] if i == j else [orders]:
                column = np.zeros(len(entries))
                for h in group:
                    moved = row[tuple(sorted((i,) * (h - 1) + (j,)))]
                    column[moved] = 1 if i == j else values[0, row[(i,) * h]]
                columns.append(column)
    return distance(values, influence, left_null_space(np.array(columns).T), dependence)[0]


def _test(fit: Fit, dependence: Dependence) -> HypothesisTest:
    if not (df := _df(fit)):
        reason = "the model is exactly identified, so no cumulant is left over."
        return not_applicable(NAME, NULL, reason)
    if not _affordable(fit, dependence):
        return too_many(NAME, NULL, df)
    free = _unrestricted(fit, dependence)
    if np.isnan(statistic := _statistic(free or fit, dependence)):
        return too_many(NAME, NULL, df)
    note = ""
    if free is None and fit.estimator.uncorrelated:
        note = "The diagonality test assumes uncorrelated errors, since identification needs them."
    return chi_squared(NAME, NULL, statistic, df, note)


def diagonality_test(fit: Fit, dependence: Dependence) -> HypothesisTest:
    """With many controls, the less significant of the test's two forms.

    One counts the error in the controls' coefficients, by a regression that they then overfit. The
    other takes the residuals as data.
    """
    test = _test(fit, dependence)
    if not fit.stage.has_many_controls:
        return test
    as_data = _test(Fit(fit.stage.without_controls(), fit.estimator, fit.mixing), dependence)
    return as_data if as_data.pvalue > test.pvalue else test
