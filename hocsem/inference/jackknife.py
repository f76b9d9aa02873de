"""The delete-1 jackknife, by downdating moments instead of refitting."""

import math
from collections.abc import Callable, Iterator

import numpy as np

from hocsem.core.arrays import Array, row_blocks
from hocsem.core.cumulants import Cumulants, tensors_from_moments
from hocsem.core.matching import match
from hocsem.core.monomials import Monomials, all_monomials, repeats
from hocsem.core.statistics import Statistic
from hocsem.estimators.fit import Fit

MAX_CONTROL_MONOMIALS = 20_000


def _hat_power_sums(
    basis: Array, resid: Array, monomials: Monomials
) -> Callable[[slice], list[Array]]:
    """A function giving, for some rows t and each power j >= 1, ``sum_s H_ts^j m(resid_s)``.

    H is the hat matrix and m runs over the monomials of degree at most h - j. Expanding H_ts^j
    in monomials of the controls makes this linear in n. With very many controls there are more
    of those than rows, and H is used directly.
    """
    controls, nobs = basis.shape
    degree = int(monomials.degrees[-1])
    powers = range(1, degree + 1)

    def values(rows: slice) -> Array:
        return monomials.evaluate(resid[None, :, rows])[0, : monomials.count(degree - 1)]

    def direct(rows: slice) -> list[Array]:
        sums = [np.zeros((monomials.count(degree - j), rows.stop - rows.start)) for j in powers]
        for others in row_blocks(nobs, rows.stop - rows.start):
            hat, block = basis[:, others].T @ basis[:, rows] / nobs, values(others)
            power = np.ones_like(hat)
            for total in sums:
                power *= hat
                total += block[: len(total)] @ power
        return sums

    if math.comb(controls + degree, degree) > min(MAX_CONTROL_MONOMIALS, 4 * nobs):
        return direct

    expansion = all_monomials(controls, degree)
    levels = [slice(expansion.count(j - 1), expansion.count(j)) for j in powers]
    divisors = np.array([repeats(key) for key in expansion.keys])
    cross = [
        np.zeros((monomials.count(degree - j), s.stop - s.start)) for j, s in enumerate(levels, 1)
    ]
    for rows in row_blocks(nobs, len(expansion), least=256):
        terms, block = expansion.evaluate(basis[None, :, rows])[0], values(rows)
        for total, level in zip(cross, levels, strict=True):
            total += block[: len(total)] @ terms[level].T
    for j, total, level in zip(powers, cross, levels, strict=True):
        total *= math.factorial(j) / divisors[level] / float(nobs) ** j

    def expanded(rows: slice) -> list[Array]:
        terms = expansion.evaluate(basis[None, :, rows])[0]
        return [total @ terms[level] for total, level in zip(cross, levels, strict=True)]

    return expanded


def _leave_one_out(fit: Fit, statistic: Statistic, refit: bool) -> Iterator[Array]:
    """The statistic without each row, in blocks (rows, p). Fits with no solution are left out.

    Dropping row t from the first stage adds ``H_st * delta_t`` to residual s, where delta_t is
    row t's prediction error. The binomial theorem then gives every moment.
    """
    sample, orders = fit.sample, fit.estimator.orders
    basis, root, reference = sample.basis[0], fit.cumulants.root[0], fit.mixing[0]
    resid = fit.cumulants.whitener[0] @ sample.raw_resid()[0]
    size, nobs = resid.shape
    monomials = all_monomials(size, max(orders))
    totals = sum(
        monomials.evaluate(resid[None, :, rows])[0].sum(axis=1)
        for rows in row_blocks(nobs, len(monomials))
    )
    refit = refit and len(basis) > 0
    hat_power_sums = _hat_power_sums(basis, resid, monomials) if refit else None
    splits, degree = monomials.splits, max(orders)
    offsets = np.cumsum([0, *(monomials.count(degree - j) for j in range(degree))])
    sources = offsets[monomials.degrees[splits.rest]] + splits.part

    width = max(len(sources), size**degree, (size * reference.shape[1]) ** 2, size * len(basis))
    for rows in row_blocks(nobs, max(width // 4, 128), least=8):
        slack = 1 - (basis[:, rows] ** 2).sum(axis=0) / nobs
        # A row that a dummy fits exactly has no residual and moves no other.
        delta = np.where(slack > 1e-9, resid[:, rows], 0) / np.maximum(slack, 1e-9)
        own = monomials.evaluate((delta if refit else resid[:, rows])[None])[0]
        sums = np.broadcast_to(np.reshape(totals, (-1, 1)), own.shape)
        if hat_power_sums:
            stacked = np.concatenate([sums, *hat_power_sums(rows)])
            terms = splits.weight[:, None] * stacked[sources] * own[splits.rest]
            sums = np.add.reduceat(terms, splits.starts, axis=0)
        tensors = tensors_from_moments((sums - own).T / (nobs - 1), size, (2, *orders))
        local = Cumulants.whiten(tensors.pop(2).reshape(-1, size, size), tensors)
        cumulants = Cumulants(root @ local.root, local.tensors)
        mixing, found = fit.estimator.solve(cumulants, reference, nearby=True)
        mixing, _ = match(mixing[found], reference, root @ root.T)
        pull = basis[:, rows].T @ sample.to_basis[0] / nobs
        coef = sample.coef - (root @ delta).T[:, :, None] * pull[:, None, :]
        if found.any():
            yield statistic(mixing, cumulants.cov[found], coef[found])


def jackknife(fit: Fit, statistic: Statistic, refit: bool) -> tuple[Array, Array, int]:
    """The covariance (p, p) and bias (p,), and the number of fits that had no solution."""
    estimate, nobs = fit.value(statistic)[0], fit.sample.nobs
    total, squares, used = np.zeros(len(estimate)), np.zeros((len(estimate),) * 2), 0
    for values in _leave_one_out(fit, statistic, refit):
        shifts = values - estimate
        total += shifts.sum(axis=0)
        squares += shifts.T @ shifts
        used += len(shifts)
    mean = total / used if used else total * np.nan
    cov = (nobs - 1) * (squares / max(used, 1) - np.outer(mean, mean))
    return cov, (nobs - 1) * mean, nobs - used
