"""Put the columns of a resample's estimate in the order and sign of the original's."""

import numpy as np
from scipy.optimize import linear_sum_assignment

from hocsem.core.arrays import Array, transpose, unit_rows
from hocsem.core.statistics import demixing, sd_impact

# A match is doubtful when another shock is nearly as alike: a turn of more than 35 degrees.
AMBIGUOUS = 0.7


def match(mixing: Array, reference: Array, cov: Array) -> tuple[Array, Array]:
    """Reorder and flip the columns of `mixing` (B, d, r) to resemble `reference` (d, r).

    Columns are compared in the coordinates of the reference's standardised shocks, which `cov`
    (d, d) defines, so units play no part. Also returns which of each member's
    columns (B, r) matched ambiguously.
    """
    coordinates = demixing(sd_impact(reference, cov), cov) @ mixing
    likeness = transpose(unit_rows(transpose(coordinates)))
    score = np.abs(likeness)
    rank = reference.shape[1]
    order = score.argmax(axis=-1)
    for member in np.flatnonzero((np.sort(order, axis=-1) != np.arange(rank)).any(axis=-1)):
        order[member] = linear_sum_assignment(score[member], maximize=True)[1]
    matched = np.take_along_axis(likeness, order[:, None, :], axis=-1)
    own = np.diagonal(matched, axis1=1, axis2=2)[:, None, :]
    rival = np.abs(matched * (1 - np.eye(rank)))
    close = rival > AMBIGUOUS * np.abs(own)
    ambiguous = close.any(axis=1) | close.any(axis=2)
    columns = np.take_along_axis(mixing, order[:, None, :], axis=-1)
    return np.where(own < 0, -columns, columns), ambiguous
