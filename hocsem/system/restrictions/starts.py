"""Where the search for a system with imposed zeros starts, and which blocks it must give up."""

import itertools
from collections.abc import Iterator

import numpy as np
from scipy.linalg import qr
from scipy.optimize import linear_sum_assignment

from hocsem.core.arrays import Array, inverse, unit_rows
from hocsem.core.cumulants import contract_to_vectors
from hocsem.core.statistics import explained_by, sd_impact
from hocsem.estimation import FirstStage, Refined
from hocsem.estimation.estimators.zeros import Zeros


def _explained(stage: FirstStage, excluded: Array) -> Array:
    return explained_by(stage.coef[0], excluded, stage.controls.precision[0])


def start_by_regressions(stage: FirstStage, zeros: Array) -> Array:
    """Rows of Lambda by 2SLS, and by OLS in the directions that an equation's instruments miss."""
    size, rows = stage.size, np.zeros((stage.size, stage.size))
    for i, own in enumerate(zeros):
        free, metric = ~own[:size], stage.cov[0] + stage.nobs * _explained(stage, own[size:])
        rows[i, free] = inverse(metric[np.ix_(free, free)])[free[:i].sum()]
    return rows


def _without_earlier(
    stage: FirstStage, orders: tuple[int, ...], errors: Array, block: list[int]
) -> Array:
    """A block's variables, cleared of the earlier ones by the cumulants of the earlier `errors`."""
    cumulants, earlier = stage.cumulants(orders), np.flatnonzero(errors.any(axis=0))
    forms, white = np.eye(stage.size)[block], errors @ cumulants.root
    if earlier.size:
        parts = [contract_to_vectors(t, white, h)[0] for h, t in cumulants.tensors.items()]
        spread = np.sqrt(np.diag(stage.cov[0]))[earlier]
        table = np.vstack(parts) @ cumulants.root[0].T
        forms[:, earlier] = -np.linalg.lstsq(table[:, earlier] / spread, table[:, block], None)[0].T
        forms[:, earlier] /= spread
    return forms


def _solved(block: FirstStage, orders: tuple[int, ...], uncorrelated: bool) -> Array | None:
    """The standardised errors of a block on its own; None if it has no real solution."""
    if block.size == 1:
        return np.asarray(block.cov[0] ** -0.5)
    mixing, found = Refined(orders, block.size, uncorrelated).solve(block)
    return inverse(sd_impact(mixing, block.cov))[0] if found[0] else None


def _best_instruments(block: FirstStage, orders: tuple[int, ...]) -> Array:
    """Standardised combinations of a block's variables, to take the place of its errors.

    A later equation uses their powers as instruments, so those should predict the variables in
    directions as different as can be.
    """
    cumulants, axes = block.cumulants(orders), np.eye(block.size)
    between = [a + sign * b for a, b in itertools.combinations(axes, 2) for sign in (1, -1)]
    candidates = unit_rows(np.vstack([axes, between]))
    predicted = np.hstack(
        [contract_to_vectors(t, candidates[None], h)[0] for h, t in cumulants.tensors.items()]
    )
    chosen: list[int] = []
    for i in qr(predicted.T, mode="r", pivoting=True)[1]:
        if np.linalg.matrix_rank(candidates[[*chosen, i]]) > len(chosen):
            chosen.append(i)
    return np.asarray(candidates[chosen] @ cumulants.whitener[0])


def _errors_by_blocks(
    stage: FirstStage, orders: tuple[int, ...], imposed: Zeros, uncorrelated: bool
) -> tuple[Array, tuple[int, ...]]:
    """Standardised errors (d, d) from solving each block in turn with no further zeros.

    Also returns the variables of the blocks that have no solution.
    """
    errors, unsolved = np.empty((0, stage.size)), list[int]()
    for block in imposed.blocks:
        forms = _without_earlier(stage, orders, errors, block)
        own = stage if len(block) == stage.size else stage.combine(forms)
        rows = None if block[0] in imposed.unsolved else _solved(own, orders, uncorrelated)
        if rows is None:
            rows, unsolved = _best_instruments(own, orders), unsolved + block
        errors = np.vstack([errors, rows @ forms])
    return errors, tuple(unsolved)


def without_solution(stage: FirstStage, orders: tuple[int, ...], imposed: Zeros) -> tuple[int, ...]:
    """The variables of the blocks that have no real solution, and no exclusions to give one."""
    excludes = imposed.same_block @ imposed.excluded.any(axis=1)
    return tuple(j for j in _errors_by_blocks(stage, orders, imposed, False)[1] if not excludes[j])


def starts_from_cumulants(
    stage: FirstStage, orders: tuple[int, ...], imposed: Zeros
) -> Iterator[Array]:
    """Solutions without the exclusions. Each equation gets the error that best obeys its own."""
    size, spread, zeros = stage.size, np.sqrt(np.diag(stage.cov[0])), imposed.zeros
    for uncorrelated in (False, True):
        rows, unsolved = _errors_by_blocks(stage, orders, imposed, uncorrelated)
        if unsolved != imposed.unsolved:
            continue
        slopes = rows * spread
        cost = zeros[:, :size] @ slopes.T**2 - np.log(np.abs(slopes.T) + 1e-12) / stage.nobs
        for i in np.flatnonzero(zeros[:, size:].any(axis=1)):
            cost[i] += (rows @ _explained(stage, zeros[i, size:]) * rows).sum(axis=1)
        other_block = ~imposed.same_block[:, np.concatenate(imposed.blocks)]
        cost = np.where(other_block, np.inf, np.nan_to_num(cost))
        yield rows[linear_sum_assignment(cost)[1]] * ~zeros[:, :size]
