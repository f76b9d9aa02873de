"""Spells in which a variable does not move, as a rate at its floor or a pegged currency.

No shock reaches the variable then, so the model does not hold. Yet to a fit with changing
volatility such a spell looks like a period of tiny errors, which deserves a huge weight.
"""

import numpy as np
from scipy import ndimage

from hocsem.core.arrays import Array
from hocsem.estimation.estimators.scales import rows_by_regime
from hocsem.estimation.regressed import Regressed

# Each is (periods, share): a variable stands still if its mean movement over that many periods is
# under that share of its usual one. A short run is more often calm by chance, so it must be
# stiller.
SHORT, LONG = (12, 0.12), (36, 0.25)


def _movements(design: Regressed) -> Array:
    """How far each variable moves in each row (d, n), in units of its usual movement.

    A series of changes or of surprises stands still by being zero, so a value that is nearer to
    zero than to the last one counts as the move. The usual movement is a mean without outliers.
    """
    series = design.series
    changes = np.diff(series, prepend=series[:, 1:2])  # the first period borrows the second's
    moves = np.minimum(np.abs(changes), np.abs(series))[:, design.used]
    caps = [np.quantile(own[own > 0], 0.98) if own.any() else 0 for own in moves]
    usual = np.minimum(moves, np.array(caps)[:, None]).mean(axis=1, keepdims=True)
    return np.asarray(moves / np.maximum(usual, 1e-300))


def _are_still(means: Array, share: float) -> Array:
    """Judge mean movements (d, m). If the other variables are calm too, it must be calmer still."""
    others = [np.delete(means, j, axis=0).max(axis=0) for j in range(len(means))]
    return np.asarray(means <= share * np.minimum(others, 1) + 1e-9)


def _in_runs(moves: Array, length: int, share: float) -> Array:
    """The periods (d, n) that lie in a run of at least `length` still ones."""
    still = np.zeros(moves.shape, dtype=bool)
    if moves.shape[1] <= length:
        return still
    windows = np.lib.stride_tricks.sliding_window_view(moves, length, axis=1)
    for j, starts in enumerate(_are_still(windows.mean(axis=-1), share)):
        for (run,) in ndimage.find_objects(ndimage.label(starts)[0]):
            own = moves[j, run.start : run.stop + length - 1]
            # A window's mean lets some ordinary periods in at each end. So the spell runs from the
            # first four small moves in a row to the last four.
            is_small = own <= 4 * np.median(own)
            inside = run.start + np.flatnonzero(ndimage.binary_opening(is_small, np.ones(4)))
            if inside.size:
                still[j, inside[0] : inside[-1] + 1] = True
    return still


def still_periods(design: Regressed, regimes: Array | None) -> Array:
    """Where each variable stands still (d, n): in a run of periods, or in a whole regime."""
    moves = _movements(design)
    still = _in_runs(moves, *SHORT) | _in_runs(moves, *LONG)
    for rows in [] if regimes is None else rows_by_regime(regimes):
        share = (SHORT if len(rows) < LONG[0] else LONG)[1]
        still[:, rows] |= _are_still(moves[:, rows].mean(axis=1, keepdims=True), share)
    return np.asarray(still & (moves < 1))  # without any large move inside a spell
