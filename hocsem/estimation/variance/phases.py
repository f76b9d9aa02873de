"""Phases of the errors' joint characteristic function, with their derivatives and influence.

For errors ``S = forms @ resid`` write psi_j for the mean of exp(i S_j), and psi_ij for that of
exp(i S_i + i S_j), where j may also stand for minus an error. The frequencies are in the scale of
`forms`. The gap ``arg psi_ij - arg psi_i - arg psi_j`` is zero for independent errors, and stays
zero under any symmetric noise that they share.
"""

import math

import numpy as np

from hocsem.core.arrays import Array
from hocsem.estimation.first_stage.characteristic import cos_sin
from hocsem.estimation.first_stage.stage import FirstStage
from hocsem.estimation.first_stage.trimmed import Trimmed
from hocsem.estimation.variance.influence_functions import Influence
from hocsem.estimation.variance.pairs import pair_influence


def every_pair(size: int) -> Array:
    """(i, j) and (i, minus j) for i < j, as (2, d (d - 1)). Minus error j is numbered d + j."""
    first, second = np.triu_indices(size, 1)
    return np.array([np.tile(first, 2), np.concatenate([second, size + second])])


def usable(bulk: Trimmed) -> Trimmed:
    """The rows that the phases use: all but any that lie absurdly far from the `bulk`.

    Such a row's terms are bounded, but they spin so fast as the forms move that they would swamp
    the derivatives. The limit grows with n, so it costs no consistency.
    """
    return bulk.within(max(30, math.sqrt(bulk.nobs) / 2))


class Phases:
    """The gaps of `pairs` (2, m), followed by log |psi_j| for each error if `levels`."""

    def __init__(self, rows: Trimmed, forms: Array, pairs: Array, levels: bool) -> None:
        self.rows, self.forms, self.size = rows, forms, forms.shape[1]
        (self.i, self.j), self.complete = pairs, rows.complete
        self.own = np.arange(self.size * levels)
        self.sign = np.where(self.j < self.size, 1.0, -1.0)[:, None]

    def _waves(self, resid: Array, errors: Array) -> Array:
        """1, the cosines and the sines (B, 1 + 2 d, rows); zeros for a row that is not used."""
        waves = np.concatenate([np.ones_like(errors[:, :1]), *cos_sin(errors)], axis=1)
        return waves if self.complete else waves * self.rows.inside(resid)

    def _means(self, slopes: bool) -> Array:
        """``E[x a b]``, for x among 1 and (if `slopes`) the errors, and complex a and b.

        a runs over exp(i S), and b over exp(i S), exp(-i S) and 1: (B, 1 or 1 + d, d, 2 d + 1).
        """
        size, samples = self.size, self.rows.whole

        def products(resid: Array) -> tuple[Array, Array]:
            errors = self.forms @ resid
            waves = self._waves(resid, errors)
            if not slopes:
                return waves[:, 1:], waves
            left = np.empty((len(resid), 1 + size, 2 * size, resid.shape[-1]))
            left[:, 0] = waves[:, 1:]
            np.multiply(errors[:, :, None], waves[:, None, 1:], out=left[:, 1:])
            return left.reshape(len(resid), -1, resid.shape[-1]), waves

        means = samples.average(products, 2 * size * (2 + size * slopes))
        means = means.reshape(len(means), -1, 2, size, 1 + 2 * size)
        one, cos, sin = np.split(means[:, :, 0] + 1j * means[:, :, 1], [1, 1 + size], axis=-1)
        return np.concatenate([cos + 1j * sin, cos - 1j * sin, one], axis=-1)

    def _split(self, means: Array) -> tuple[Array, Array]:
        """The means for each pair (B, x, m), and for each error and its negative (B, x, 2 d)."""
        single = means[..., -1]
        return means[:, :, self.i, self.j], np.concatenate([single, single.conj()], axis=-1)

    def _values(self, joint: Array, single: Array) -> Array:
        gaps = np.angle(joint * (single[:, self.i] * single[:, self.j]).conj())
        return np.concatenate([gaps, np.log(np.abs(single[:, self.own]))], axis=1)

    def linearize(self) -> tuple[Array, Array]:
        """The values (B, m), and their derivatives (B, m, d, d) as error a takes a share of b."""
        joint, single = self._split(self._means(slopes=True))
        # The means of the errors under the complex weights exp(i ...) / psi: (B, moments, d).
        by_pair, by_error = ((part[:, 1:] / part[:, :1]).swapaxes(1, 2) for part in (joint, single))
        count, gaps = len(self.i), np.arange(len(self.i))
        jacobian = np.zeros((len(joint), count + len(self.own), self.size, self.size))
        jacobian[:, gaps, self.i] = (by_pair - by_error[:, self.i]).real
        jacobian[:, gaps, self.j % self.size] += self.sign * (by_pair - by_error[:, self.j]).real
        jacobian[:, count + self.own, self.own] = -by_error[:, self.own].imag
        return self._values(joint[:, 0], single[:, 0]), jacobian

    def influence(self, stage: FirstStage) -> tuple[Array, Influence, Array]:
        """The values, with what `pair_influence` gives for them. `stage` holds the same rows."""
        joint, single = (part[:, 0] for part in self._split(self._means(slopes=False)))
        size, own = self.size, self.own
        to_pair = (single[:, self.i] * single[:, self.j] / joint)[..., None]

        def terms(resid: Array) -> tuple[Array, Array]:
            """Each row's term over its mean, for the pairs and for the errors."""
            waves = self._waves(resid, self.forms @ resid)
            alone = np.empty((len(resid), 2 * size, resid.shape[-1]), dtype=complex)
            alone.real[:, :size] = waves[:, 1 : 1 + size]
            alone.imag[:, :size] = waves[:, 1 + size :]
            alone[:, :size] *= 1 / single[:, :size, None]
            np.conjugate(alone[:, :size], out=alone[:, size:])
            return alone[:, self.i] * alone[:, self.j] * to_pair, alone

        def direct(resid: Array) -> list[Array]:
            pair, alone = terms(resid)
            gaps = pair.imag - alone.imag[:, self.i] - alone.imag[:, self.j]
            return [gaps, alone.real[:, own] - 1]

        def gradient(resid: Array) -> list[Array]:
            pair, alone = terms(resid)
            first, second = (pair.real - alone.real[:, side] for side in (self.i, self.j))
            level = -alone.imag[:, own]
            return [first, level, self.sign * second, 0 * level]

        pairs = np.concatenate([[self.i, self.j % size], [own, own]], axis=1)
        influence, jacobian = pair_influence(stage, self.forms, pairs, direct, gradient)
        return self._values(joint, single), influence, jacobian
