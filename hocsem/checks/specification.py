"""The specification test: do the errors fit the model beyond the cumulants that were used?

Let each error be a shifter, mean-independent of the other shifters, plus independent noise that may
be shared. For errors i != j and any frequency u, put

    z_ij = E[S_i exp(i u S_j)] / E[exp(i u S_j)] - i u cov(S_i, S_j).

Symmetric noise makes its real part zero, and normal noise its imaginary part too. As u goes to zero
the two parts become the cross-cumulants of orders 3 and 4, which the estimate sets to zero. At a
frequency well away from zero they are new information, even with two equations.
"""

import numpy as np
from scipy import stats

from hocsem.core.arrays import Array, inverse, quadratic_form, transpose
from hocsem.core.memory import remembered
from hocsem.core.statistics import Forms
from hocsem.estimation import Dependence, FirstStage, Fit, Influence, under_null
from hocsem.estimation.first_stage.residuals import Terms, at_level, bulk, cos_sin
from hocsem.estimation.variance.moments import Phases, every_pair, pair_influence, usable
from hocsem.inference.hypothesis import (
    HypothesisTest,
    affordable,
    chi_squared,
    not_applicable,
    too_many,
)

NAME = "Specification test"
SPECIFICATION_LEVEL = 0.001  # strict, since the terms of this test have the heaviest tails
# The moduli of the characteristic function at which the two tests look.
MODULUS, PHASE_MODULUS = 0.6, 0.45


Orders = tuple[int, ...]
PairMoments = tuple[Array, Influence, Array]
"""Moments (1, m) that should be zero, their influence, and the two errors (2, m) of each."""


class Moments:
    """The parts of z_ij that `orders` set to zero, for ``S = forms @ resid`` and u = 1.

    With ``c_j = exp(i S_j) / psi_j`` and m_ij the mean of S_i c_j, a row's influence on z_ij is
    ``(S_i - m_ij) c_j - S_i - i (S_i S_j - cov_ij)``. `pairs` (2, m) holds each i and j.
    """

    def __init__(self, stage: FirstStage, forms: Array, pairs: Array, orders: Orders) -> None:
        self.stage, self.forms, (self.i, self.j) = stage, forms, pairs
        self.parts = [order == 4 for order in orders]  # whether each is the imaginary one
        self.pairs = np.tile(pairs, len(orders))
        self.cov = (forms @ stage.cov @ transpose(forms))[:, self.i, self.j, None]
        terms = Terms.of(3 * stage.size + 2 * len(self.i), self._terms)
        self.projection = stage.project(terms, terms.size, on_resid=True, mix=self._gradient)
        self.psi, self.mean = self._centres(self.projection.means)

    def _terms(self, resid: Array) -> list[Array]:
        """S, the two parts of exp(i S), and those of each S_i exp(i S_j)."""
        errors = self.forms @ resid
        waves, own = cos_sin(errors), errors.take(self.i, axis=1)
        return [errors, *waves, *(own * wave.take(self.j, axis=1) for wave in waves)]

    def _complex(self, table: Array) -> tuple[Array, Array, Array]:
        """From a table (B, terms, m), its rows for S, exp(i S) and each S_i exp(i S_j)."""
        size = self.stage.size
        errors, cos, sin, products = np.split(table, [size, 2 * size, 3 * size], axis=1)
        real, imag = np.split(products, 2, axis=1)
        return errors, cos + 1j * sin, real + 1j * imag

    def _centres(self, means: Array) -> tuple[Array, Array]:
        """psi and m."""
        _, psi, products = self._complex(means[..., None])
        return psi, products / psi[:, self.j]

    def _gradient(self, means: Array, table: Array) -> Array:
        """The influence's derivatives in S_i and then in S_j, up to constants."""
        (psi, mean), (errors, waves, products) = self._centres(means), self._complex(table)
        c = (waves / psi)[:, self.j]
        in_i = c - 1j * errors[:, self.j]
        in_j = 1j * (products / psi[:, self.j] - mean * c - errors[:, self.i])
        return np.concatenate([self._chosen(in_i), self._chosen(in_j)], axis=1)

    def _chosen(self, z: Array) -> Array:
        return np.concatenate([z.imag if part else z.real for part in self.parts], axis=1)

    @property
    def values(self) -> Array:
        return self._chosen(self.mean - 1j * self.cov)[..., 0]

    def _direct(self, resid: Array) -> list[Array]:
        """In real numbers, which are much faster."""
        errors, scale = self.forms @ resid, 1 / self.psi
        (cos, sin), own, parts = cos_sin(errors), errors.take(self.i, axis=1), []
        real = (cos * scale.real - sin * scale.imag).take(self.j, axis=1)
        imag = (sin * scale.real + cos * scale.imag).take(self.j, axis=1)
        centred, turn = own - self.mean.real, self.mean.imag
        for imaginary in self.parts:
            if imaginary:
                parts.append(centred * imag - turn * real - own * errors[:, self.j] + self.cov)
            else:
                parts.append(centred * real + turn * imag - own)
        return parts

    def influence(self) -> tuple[Influence, Array]:
        return pair_influence(self.stage, self.forms, self.pairs, self._direct, self.projection)


def at_estimate(fit: Fit, fixed: Influence, jacobian: Array, forms: Array) -> Influence:
    """Add the estimate's own influence to that of moments of the errors ``forms @ resid``.

    `jacobian` (1, m, d, d) is as `pair_influence` gives it. An error's scale is left out, since
    the moments are zero at every scale.
    """
    rank, back = fit.estimator.rank, inverse(forms)
    scale = np.diagonal(forms[0] @ inverse(fit.forms))[:, None]
    on_forms = scale * (jacobian * (1 - np.eye(len(scale)))) @ transpose(back)[:, None]
    moved = fit.influence(Forms(fit.forms[rank:]))
    return fixed + moved.combine(on_forms.reshape(*jacobian.shape[:2], -1))


def zero_moments_test(
    null: str, values: Array, influence: Influence, dependence: Dependence
) -> HypothesisTest:
    """The Wald test, shrunk when few rows carry its variance.

    The square of a t ratio on m degrees of freedom has a mean of about 1 + 2 / m.
    """
    cov, effective = influence.variances_and_rows(dependence, True)
    wald = under_null(quadratic_form(values, cov), dependence.units(influence.stage.nobs))
    statistic, df = float(wald[0] / (1 + 2 * np.mean(1 / effective))), values.shape[1]
    if np.isnan(statistic):
        return not_applicable(NAME, null, "the sample cannot determine its statistic.", df)
    return chi_squared(NAME, null, statistic, df)


@remembered
def _forms(fit: Fit) -> Array:
    """The shocks at their frequencies, and any noise beside them."""
    rank = fit.estimator.rank
    shocks = at_level(fit.stage, fit.forms[None, :rank], MODULUS)
    return np.concatenate([shocks, fit.forms[None, rank:]], axis=1)


def _pairs(fit: Fit) -> Array:
    """Only shocks serve as j, and against each other only in the estimator's own pairs."""
    wanted = ~np.eye(fit.stage.size, fit.estimator.rank, dtype=bool)
    wanted[: fit.estimator.rank] &= fit.estimator.imposed.pairs
    return np.array(np.nonzero(wanted))


def _of_pairs(fit: Fit, pairs: Array, orders: Orders) -> PairMoments:
    moments = Moments(fit.stage, _forms(fit), pairs, orders)
    return moments.values, at_estimate(fit, *moments.influence(), moments.forms), moments.pairs


@remembered
def mean_moments(fit: Fit, orders: Orders = ()) -> PairMoments:
    """The parts of z_ij that go with some `orders`, by default the estimator's."""
    return _of_pairs(fit, _pairs(fit), orders or fit.estimator.orders)


def touched_by(moments: PairMoments, fit: Fit, dependence: Dependence) -> Array:
    """The equations or shocks that a failed test touches: all, unless it is clearly about others.

    One is spared if its own moments pass at 5%, as do those of any earlier equation in an order.
    """
    (values, influence, (i, j)), uses = moments, fit.estimator.imposed.pairs
    cov, rank = influence.variances_and_rows(dependence, True)[0], len(uses)
    uses = np.pad(uses, [(0, 0), (0, fit.stage.size - rank)], constant_values=True)
    pvalues = np.ones(rank)
    for unit in range(rank):
        if (own := np.flatnonzero((i == unit) | ((j == unit) & uses[unit, i]))).size:
            wald = quadratic_form(values[:, own], cov[:, own[:, None], own])
            statistic = under_null(wald, dependence.units(fit.stage.nobs))[0]
            pvalues[unit] = stats.chi2.sf(statistic, len(own))
    touched = ~(pvalues >= 0.05)
    touched |= (uses[:, :rank] & ~uses[:, :rank].T) @ touched
    return np.flatnonzero(touched | ~(pvalues < SPECIFICATION_LEVEL).any())


def _null(fit: Fit) -> tuple[str, int]:
    """The null in words, and its number of restrictions."""
    estimator = fit.estimator
    shared = "symmetric" if estimator.orders == (3,) else "normal"
    null = f"apart from shared {shared} noise, each error is mean-independent of the others"
    if estimator.imposed.order:
        null = f"apart from shared {shared} noise, each error is mean-independent of earlier ones"
    return null, _pairs(fit).shape[1] * len(estimator.orders)


def specification_test(fit: Fit, dependence: Dependence) -> HypothesisTest:
    null, df = _null(fit)
    if max(fit.estimator.orders) > 4:
        return not_applicable(NAME, null, "above order 4 it rejects valid models far too often.")
    if not affordable(df, fit.stage.nobs, dependence):
        return too_many(NAME, null, df)
    return zero_moments_test(null, *mean_moments(fit)[:2], dependence)


def even_moments(fit: Fit) -> PairMoments:
    """The real parts of z_ij: each shock against a cosine of each other, about its centre."""
    return mean_moments(fit, (3,))


def even_test(fit: Fit, dependence: Dependence) -> HypothesisTest:
    """The likelihood's test: does a shock respond to the size of another?

    The estimate makes each shock uncorrelated with the others' scores, which are mostly odd. A
    bounded even function is new information. The responding shock is not bounded in turn, since
    that would reject skewed shocks that merely share a volatility.
    """
    null, df = "no shock's mean depends on another shock", fit.stage.size * (fit.stage.size - 1)
    if not affordable(df, fit.stage.nobs, dependence):
        return too_many(NAME, null, df)
    return zero_moments_test(null, *even_moments(fit)[:2], dependence)


@remembered
def phase_moments(fit: Fit) -> PairMoments:
    rows, pairs = usable(bulk(fit.stage)), every_pair(fit.stage.size)
    forms = at_level(rows, fit.forms[None], PHASE_MODULUS)
    gaps, fixed, jacobian = Phases(rows, forms, pairs, False).influence(fit.stage)
    return gaps, at_estimate(fit, fixed, jacobian, forms), pairs


def phase_test(fit: Fit, dependence: Dependence) -> HypothesisTest:
    """Test the estimator's own equations at a higher frequency, where they are new information."""
    stage, pairs = fit.stage, every_pair(fit.stage.size)
    null, df = "apart from symmetric noise, the errors are independent", pairs.shape[1]
    if not affordable(df, stage.nobs, dependence):
        return too_many(NAME, null, df)
    return zero_moments_test(null, *phase_moments(fit)[:2], dependence)
