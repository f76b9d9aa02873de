"""The test that the errors' cumulant tensor is diagonal."""

import numpy as np
from scipy import stats

from hocsem.core.arrays import complete_basis, inverse, transpose
from hocsem.core.monomials import Entry, distinct_entries
from hocsem.diagnostics.hypothesis import HypothesisTest, not_applicable, too_many
from hocsem.diagnostics.identification.check import exceeds_rank
from hocsem.diagnostics.minimum_distance import affordable, count_entries, distance, left_null_space
from hocsem.estimation import Dependence, Fit, Refined, joint_cumulants, try_fit


def _df(size: int, rank: int, orders: tuple[int, ...]) -> int:
    """Distinct cumulants less the parameters that fit them."""
    return count_entries(size, orders) - rank * (len(orders) + size - 1)


def _statistic(fit: Fit, dependence: Dependence) -> float:
    """Test that the shocks' cross-cumulants are zero; NaN if they are too many for the sample.

    Moving column i toward coordinate j changes only the entries (i, ..., i, j), each in
    proportion to shock i's own cumulant.
    """
    (size, rank), orders = fit.mixing.shape[1:], fit.estimator.orders
    if not affordable(count_entries(size, orders), fit.stage.nobs, dependence):
        return np.nan
    whitener = fit.cumulants.whitener
    duals = inverse(transpose(complete_basis(transpose(whitener @ fit.mixing))))
    forms = duals / np.linalg.norm(duals, axis=-1, keepdims=True) @ whitener
    entries = tuple(entry for order in orders for entry in distinct_entries(size, order))
    values, influence = joint_cumulants(fit.stage, forms, entries)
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


def diagonality_test(fit: Fit, dependence: Dependence) -> HypothesisTest:
    name, null = "Diagonality test", "the errors' cross-cumulants are all zero"
    size, rank = fit.mixing.shape[1:]
    df = _df(size, rank, fit.estimator.orders)
    if not df:
        return not_applicable(
            name, null, "the model is exactly identified, so no cumulant is left over."
        )
    free = None
    estimator = Refined(fit.estimator.orders, rank)
    if fit.estimator == estimator:
        free = fit
    elif not fit.estimator.uncorrelated or exceeds_rank(
        fit.stage, estimator.orders, rank - 1, dependence
    ):
        free = try_fit(fit.stage, estimator)
    statistic = _statistic(free or fit, dependence)
    if np.isnan(statistic):
        return too_many(name, null, df)
    note = ""
    if free is None and fit.estimator.uncorrelated:
        note = "The diagonality test assumes uncorrelated errors, since identification needs them."
    return HypothesisTest(name, null, statistic, df, float(stats.chi2.sf(statistic, df)), note=note)
