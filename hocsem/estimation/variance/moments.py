"""The influence of the moments that the estimators use: cumulants, pairs' moments and phases."""

import math
from collections.abc import Callable, Iterable
from functools import partial
from typing import Any

import numpy as np

from hocsem.core.arrays import Array, cholesky, inverse, transpose
from hocsem.core.memory import remembered
from hocsem.core.monomials import Entry, Monomials, all_monomials, monomials_dividing
from hocsem.estimation.first_stage.residuals import Rows, Terms, Trimmed, cos_sin
from hocsem.estimation.first_stage.stage import FirstStage, Projection
from hocsem.estimation.variance.influence_functions import Influence

# Joint cumulants of the residuals and their influence, with the first stage counted.
#
# Reweighting one row moves the cumulant generating function K(t) by ``exp(t'y - K(t)) - 1``. So it
# moves a cumulant by that function's coefficient on the same powers of t, the Appell polynomial
# psi(y). It also moves the OLS fit and so every residual, which subtracts ``P(grad psi) . y``, with
# P the projection on the controls. For the moment a^2 b the two give ``a^2 b - 2 P(ab) a - P(a^2)
# b``.


def _appell(monomials: Monomials, moments: Array) -> Array:
    """Each monomial's psi as a combination of monomials, (B, m, m): ``exp(t'y)`` times 1 / M(t)."""
    splits, reciprocal = monomials.splits, monomials.reciprocal(moments)
    appell = np.zeros((len(moments), len(monomials), len(monomials)))
    appell[:, splits.whole, splits.part] = splits.weight * reciprocal[:, splits.rest]
    return appell


def _projected_gradients(monomials: Monomials, projections: Array, forms: Array) -> Array:
    """``P(grad m) . y`` for each monomial m, as a combination of the scores: (B, m, d * k).

    `projections` (B, lower monomials, k) holds P of each monomial that is a derivative of another.
    """
    batch, count, _ = forms.shape
    # Splitting one variable off a monomial gives its derivative in that variable: power * part.
    splits = monomials.splits
    whole, part, variable, power = (a[monomials.degrees[splits.rest] == 1] for a in splits[:4])
    by_form = np.zeros((batch, len(monomials), count, projections.shape[-1]))
    by_form[:, whole, variable - 1] = power[:, None] * projections[:, part]
    return (transpose(forms)[:, None] @ by_form).reshape(batch, len(monomials), -1)


def joint_cumulants(
    stage: FirstStage, forms: Array, entries: tuple[Entry, ...]
) -> tuple[Array, Influence]:
    """The cumulants `entries` (B, m) of ``y = forms @ resid``, for forms (B, q, d)."""
    degree = max(map(len, entries))
    if not stage.is_narrow(degree):
        monomials = monomials_dividing(forms.shape[1], entries)
        found = stage.project_monomials(monomials, forms)
        return _from_moments(stage, monomials, forms, entries, *found)
    # Cumulants are linear in each variable, so they combine as the monomials do.
    values, terms, coefficients = _all_cumulants(stage, degree)
    shares = all_monomials(stage.size, degree).expand((forms @ cholesky(stage.cov))[0], entries)
    every = Influence(stage, terms, coefficients, shared=True)
    return values @ shares.T, every.combine(shares[None])


@remembered
def _all_cumulants(stage: FirstStage, degree: int) -> tuple[Any, ...]:
    """Those of the whitened residuals, and their influence in parts, which do not hold `stage`."""
    monomials, whitener = all_monomials(stage.size, degree), inverse(cholesky(stage.cov))
    found = stage.whitened_monomials(degree)
    values, every = _from_moments(stage, monomials, whitener, monomials.keys, *found)
    return values, every.terms, every.coefficients


def _from_moments(
    stage: FirstStage,
    monomials: Monomials,
    forms: Array,
    entries: Iterable[Entry],
    moments: Array,
    projection: Projection,
) -> tuple[Array, Influence]:
    terms = Terms.monomials(monomials, forms)
    wanted = monomials.locate(entries)
    direct = _appell(monomials, moments)[:, wanted]
    through = -direct @ _projected_gradients(monomials, projection.coordinates, forms)
    through = through.reshape(*direct.shape[:2], stage.size, projection.coordinates.shape[-1])
    influence = Influence.of(stage, terms, direct, projection, through)
    return monomials.cumulants(moments)[:, wanted], influence


def bent_cumulants(stage: FirstStage, forms: Array, bends: Array) -> Influence:
    """The influence of ``cum(y_i, y_i, y_j) + sum_l bends[i, j, l] cov(y_i, y_l)``, for i < r.

    Each is one feature, where `joint_cumulants` would need the covariances' too.
    """
    batch, rank, size, _ = bends.shape
    entries = tuple((i, i, j) for i in range(rank) for j in range(size))
    plain = joint_cumulants(stage, forms, entries)[1]
    monomials, *others = plain.terms

    def fill(resid: Array, out: Array, _: Rows) -> None:
        y = forms @ resid
        for i in range(rank):
            own = np.matmul(bends[:, i], y, out=out[:, i * size : (i + 1) * size])
            own += y[:, i, None] * y
            own *= y[:, i, None]

    linear = plain.coefficients[..., : 1 + size].copy()
    rest = plain.coefficients[..., monomials.size :]
    cov = (forms @ stage.cov @ transpose(forms))[:, :rank]
    linear[..., 0] -= np.einsum("bijl,bil->bij", bends, cov).reshape(batch, -1)
    identity = np.broadcast_to(np.eye(len(entries)), (batch, len(entries), len(entries)))
    terms = Terms(len(entries), fill), Terms(1 + size, monomials.fill), *others
    return Influence(stage, terms, np.concatenate([identity, linear, rest], axis=-1))


# The influence of moments that each involve two errors, whatever their form.

RowFunction = Callable[..., list[Array]]


def pair_influence(
    stage: FirstStage,
    forms: Array,
    pairs: Array,
    direct: RowFunction,
    gradient: RowFunction | Projection,
    *data: Array,
) -> tuple[Influence, Array]:
    """The influence of m moments of the errors ``S = forms @ resid`` that no shift of S changes.

    Parameters
    ----------
    forms : array (B, d, d)
    pairs : array (2, m)
        The two errors of each moment.
    direct : from the residuals (B, d, rows) to parts that make up (B, m, rows)
        The influence if the errors were observed.
    gradient : from the residuals to parts that make up (B, 2 m, rows)
        Its derivatives in the first errors, then in the second. Or their projection, if that is
        already known.
    *data : arrays (q, N)
        Data that belong to the rows. Both functions get theirs after the residuals.

    Returns
    -------
    Influence
        With the first stage's term ``-sum_a P(df/dS_a) S_a``, at fixed `forms`.
    array (B, m, d, d)
        The moments' derivatives as error a takes on a share of error b.
    """
    (batch, size, _), count = forms.shape, pairs.shape[1]
    beside = [partial(stage.all_rows().beside, own) for own in data]
    if isinstance(gradient, Projection):
        projection = gradient
    else:
        projection = stage.project(Terms.of(2 * count, gradient, *beside), 2 * count, on_resid=True)
    slots = np.eye(size)[pairs]  # (2, m, d)

    def by_error(values: Array) -> Array:
        return np.einsum("sma,bsmk->bmak", slots, values.reshape(batch, 2, count, values.shape[-1]))

    through = -np.einsum("bmak,bad->bmdk", by_error(projection.coordinates), forms)
    identity = np.broadcast_to(np.eye(count), (batch, count, count))
    influence = Influence.of(stage, Terms.of(count, direct, *beside), identity, projection, through)
    return influence, by_error(projection.on_resid @ forms.swapaxes(1, 2))


# Phases of the errors' joint characteristic function, with their derivatives and influence.
#
# For errors ``S = forms @ resid`` write psi_j for the mean of exp(i S_j), and psi_ij for that of
# exp(i S_i + i S_j), where j may also stand for minus an error. The frequencies are in the scale of
# `forms`. The gap ``arg psi_ij - arg psi_i - arg psi_j`` is zero for independent errors, and stays
# zero under any symmetric noise that they share.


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
