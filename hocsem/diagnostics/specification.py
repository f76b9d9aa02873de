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
from hocsem.core.statistics import Forms
from hocsem.diagnostics.hypothesis import HypothesisTest, not_applicable, too_many
from hocsem.diagnostics.minimum_distance import affordable
from hocsem.estimation import Dependence, FirstStage, Fit, Influence, under_null
from hocsem.estimation.first_stage.characteristic import at_level, cos_sin
from hocsem.estimation.first_stage.trimmed import bulk
from hocsem.estimation.variance.pairs import pair_influence
from hocsem.estimation.variance.phases import Phases, every_pair, usable

NAME = "Specification test"
FAILURE_LEVEL = 0.001  # strict, since the terms of this test have the heaviest tails
# The moduli of the characteristic function at which the two tests look.
LEVEL, PHASE_LEVEL = 0.6, 0.45


PairMoments = tuple[Array, Influence, Array]
"""Moments (1, m) that should be zero, their influence, and the two errors (2, m) of each."""


class Moments:
    """The parts of z_ij that `orders` set to zero, for ``S = forms @ resid`` and u = 1.

    With ``c_j = exp(i S_j) / psi_j`` and m_ij the mean of S_i c_j, a row's influence on z_ij is
    ``(S_i - m_ij) c_j - S_i - i (S_i S_j - cov_ij)``. Only the first `rank` errors serve as j,
    and among those only the estimator's `pairs` if they are given.
    """

    def __init__(
        self,
        stage: FirstStage,
        forms: Array,
        rank: int,
        orders: tuple[int, ...],
        pairs: Array | bool = True,
    ) -> None:
        self.stage, self.forms, self.rank = stage, forms, rank
        self.parts = [order == 4 for order in orders]  # whether each is the imaginary one
        wanted = ~np.eye(stage.size, rank, dtype=bool)
        wanted[:rank] &= pairs
        self.i, self.j = np.nonzero(wanted)

        def products(resid: Array) -> tuple[Array, Array]:
            errors = forms @ resid
            waves = np.concatenate(cos_sin(errors[:, :rank]), axis=1)
            return np.concatenate([np.ones_like(resid[:, :1]), errors], axis=1), waves

        cos, sin = np.split(stage.average(products, 4 * stage.size), 2, axis=-1)
        means = cos + 1j * sin
        self.psi = means[:, 0, :, None]
        self.mean = (means[:, 1:] / means[:, :1])[:, self.i, self.j, None]
        self.cov = (forms @ stage.cov @ transpose(forms))[:, self.i, self.j, None]

    @property
    def values(self) -> Array:
        z = (self.mean - 1j * self.cov)[..., 0]
        return np.concatenate([z.imag if part else z.real for part in self.parts], axis=1)

    def _pieces(self, errors: Array) -> tuple[Array, ...]:
        """S_i, then the real and imaginary parts of c_j and of (S_i - m_ij) c_j."""
        cos, sin = cos_sin(errors[:, : self.rank])
        scale, own = 1 / self.psi, errors[:, self.i]
        real = (cos * scale.real - sin * scale.imag)[:, self.j]
        imag = (sin * scale.real + cos * scale.imag)[:, self.j]
        centred, turn = own - self.mean.real, self.mean.imag
        return own, real, imag, centred * real + turn * imag, centred * imag - turn * real

    def _direct(self, resid: Array) -> Array:
        errors = self.forms @ resid
        own, _, _, real, imag = self._pieces(errors)
        parts = [imag - own * errors[:, self.j] + self.cov if p else real - own for p in self.parts]
        return np.concatenate(parts, axis=1)

    def _gradient(self, resid: Array) -> Array:
        errors = self.forms @ resid
        own, c_real, c_imag, real, imag = self._pieces(errors)
        in_i = [c_imag - errors[:, self.j] if part else c_real - 1 for part in self.parts]
        in_j = [real - own if part else -imag for part in self.parts]
        return np.concatenate(in_i + in_j, axis=1)

    def influence(self) -> tuple[Influence, Array]:
        pairs = np.tile([self.i, self.j], len(self.parts))
        return pair_influence(self.stage, self.forms, pairs, self._direct, self._gradient)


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
    """The Wald test, shrunk as a t ratio's square would be when few rows carry its variance."""
    cov, effective = influence.spread(dependence, full=True)
    wald = under_null(quadratic_form(values, cov), dependence.units(influence.stage.nobs))
    statistic, df = float(wald[0] / (1 + 1 / effective.mean())), values.shape[1]
    if np.isnan(statistic):
        return not_applicable(NAME, null, "the sample cannot determine its statistic.", df)
    return HypothesisTest(NAME, null, statistic, df, float(stats.chi2.sf(statistic, df)))


def mean_moments(fit: Fit, orders: tuple[int, ...] = ()) -> PairMoments:
    """The parts of z_ij that go with some `orders`, by default the estimator's."""
    stage, rank, estimator = fit.stage, fit.estimator.rank, fit.estimator
    orders = orders or estimator.orders
    shocks = at_level(stage, fit.forms[None, :rank], LEVEL)
    forms = np.concatenate([shocks, fit.forms[None, rank:]], axis=1)
    moments = Moments(stage, forms, rank, orders, estimator.pairs)
    pairs = np.tile([moments.i, moments.j], len(orders))
    return moments.values, at_estimate(fit, *moments.influence(), forms), pairs


def touched_by(moments: PairMoments, fit: Fit, dependence: Dependence) -> Array:
    """The equations or shocks that a failed test touches: all, unless it is clearly about others.

    One is spared if its own moments pass at 5%, as do those of any earlier equation in an order.
    """
    (values, influence, (i, j)), uses = moments, fit.estimator.pairs
    cov, rank = influence.covariance(dependence), len(uses)
    uses = np.pad(uses, [(0, 0), (0, fit.stage.size - rank)], constant_values=True)
    pvalues = np.ones(rank)
    for unit in range(rank):
        if (own := np.flatnonzero((i == unit) | ((j == unit) & uses[unit, i]))).size:
            wald = quadratic_form(values[:, own], cov[:, own[:, None], own])
            statistic = under_null(wald, dependence.units(fit.stage.nobs))[0]
            pvalues[unit] = stats.chi2.sf(statistic, len(own))
    touched = ~(pvalues >= 0.05)
    touched |= (uses[:, :rank] & ~uses[:, :rank].T) @ touched
    return np.flatnonzero(touched | ~(pvalues < FAILURE_LEVEL).any())


def specification_test(fit: Fit, dependence: Dependence) -> HypothesisTest:
    stage, rank, orders = fit.stage, fit.estimator.rank, fit.estimator.orders
    shared = "symmetric" if orders == (3,) else "normal"
    null = f"the errors are mean-independent shifters plus {shared} noise"
    pairs = fit.estimator.pairs
    if fit.estimator.ordered:
        null = f"apart from {shared} noise, each error is mean-independent of the earlier ones"
    df = int(pairs.sum() + rank * (stage.size - rank)) * len(orders)
    if max(orders) > 4:
        return not_applicable(NAME, null, "above order 4 it rejects valid models far too often.")
    if not affordable(df, stage.nobs, dependence):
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


def phase_moments(fit: Fit) -> PairMoments:
    rows, pairs = usable(bulk(fit.stage)), every_pair(fit.stage.size)
    forms = at_level(rows, fit.forms[None], PHASE_LEVEL)
    gaps, fixed, jacobian = Phases(rows, forms, pairs, False).influence(fit.stage)
    return gaps, at_estimate(fit, fixed, jacobian, forms), pairs


def phase_test(fit: Fit, dependence: Dependence) -> HypothesisTest:
    """Test the estimator's own equations at a higher frequency, where they are new information."""
    stage, pairs = fit.stage, every_pair(fit.stage.size)
    null, df = "the errors are independent shifters plus symmetric noise", pairs.shape[1]
    if not affordable(df, stage.nobs, dependence):
        return too_many(NAME, null, df)
    return zero_moments_test(null, *phase_moments(fit)[:2], dependence)
