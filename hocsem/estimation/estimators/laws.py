"""What the likelihood takes each shock to have: a distribution, and a scale that may change."""

import math
from typing import NamedTuple

import numpy as np
import scipy  # its signal module is slow to import, and this way loads on first use
from scipy.optimize import minimize
from scipy.special import digamma, gammaln, loggamma

from hocsem.core.arrays import Array, raised

# The laws that the likelihood estimator gives its shocks, and how each is chosen.
#
# Pearson's type IV has the score ``-(log f)'(s) = s / (1 + 2 a s + b s^2)``, which is smooth and
# bounded. Its tail index is 1 / b - 1, and it is Student's t when a = 0. It cannot have thinner
# tails than the normal law, so a shock that does gets ``f(s) ~ exp(-s^p / p)`` instead.

HEAVIEST, LIGHTEST = 1.0, 60.0  # tail indices
MOST_LOPSIDED = 3.0  # for |v / 2 m| in Pearson's own parameters, which keeps the score bounded
POWERS = (4, 8)
POINTS = 96  # by which a long sample is summarised


class Laws(NamedTuple):
    """One law for each shock. All three are arrays (d, 1)."""

    tail_index: Array
    asymmetry: Array  # a / sqrt(b), between -1 and 1, and positive for a longer right tail
    power: Array  # p for a thin-tailed law, and else zero

    def _pearson(self) -> tuple[Array, Array]:
        b = 1 / (self.tail_index + 1)
        return self.asymmetry * np.sqrt(b), b

    def _thin(self) -> list[tuple[int, int]]:
        return [(int(j), int(self.power[j, 0])) for j in np.flatnonzero(self.power)]

    def cost(self, shocks: Array, scale: Array | None = None) -> Array:
        """Minus the log density of `shocks` (..., d, rows) over their `scale`, up to a constant."""
        shocks = shocks if scale is None else shocks / scale
        a, b = self._pearson()
        root = np.sqrt(b - a * a)
        x = (b * shocks + a) / root
        cost = (np.log(1 + x * x) - 2 * a / root * np.arctan(x)) / (2 * b)
        for j, power in self._thin():
            cost[..., j, :] = _raised(shocks[..., j, :], power) / power
        return np.asarray(cost)

    def log_constants(self) -> Array:
        """What makes each law a density: its log density is this (d, 1), less the `cost`."""
        a, b = self._pearson()
        root = np.sqrt(b - a * a)
        constants = _pearson_constant(1 / (2 * b), -a / (b * root)) + np.log(b / root)
        for j, power in self._thin():
            constants[j] = _thin_constant(power)
        return np.asarray(constants)

    def scores(self, shocks: Array, scale: Array | None = None) -> tuple[Array, Array]:
        """The first and second derivatives of `cost` in the shocks."""
        if scale is not None:
            first, second = self.scores(shocks / scale)
            return first / scale, second / (scale * scale)
        a, b = self._pearson()
        squares = b * shocks * shocks
        reciprocal = 1 / (1 + 2 * a * shocks + squares)
        first, second = shocks * reciprocal, (1 - squares) * reciprocal * reciprocal
        for j, power in self._thin():
            own = _raised(shocks[..., j, :], power - 2)
            first[..., j, :], second[..., j, :] = own * shocks[..., j, :], (power - 1) * own
        return first, second


def _raised(values: Array, even_power: int) -> Array:
    """Capped, so that it cannot overflow."""
    return raised(np.minimum(values * values, 1e60), even_power // 2)


def _pearson_constant(m: Array, v: Array) -> Array:
    """Minus the log of the integral of ``(1 + x^2)^-m exp(-v atan(x))``."""
    gammas = 2 * loggamma(m + 0.5j * v).real - gammaln(m) - gammaln(m - 0.5)
    return np.asarray(gammas - math.log(math.pi) / 2)


def _thin_constant(p: int) -> float:
    """Minus the log of the integral of ``exp(-s^p / p)``."""
    return -math.log(2 * p ** (1 / p - 1) * math.gamma(1 / p))


def summarised(shocks: Array, weights: Array) -> tuple[Array, Array]:
    """Each shock (d, n) as the means and weights of a few bins, which are finest in the tails."""
    nobs = shocks.shape[1]
    order = np.argsort(shocks, axis=1)
    half = np.unique(np.round(nobs / 2 * np.linspace(0, 1, POINTS // 2 + 1)[:-1] ** 3).astype(int))
    starts = np.unique(np.concatenate([half, nobs - half[1:]]))
    totals = np.add.reduceat(weights[order], starts, axis=1)
    sums = np.add.reduceat(np.take_along_axis(shocks * weights, order, axis=1), starts, axis=1)
    return sums / totals, totals / weights.sum()


def _pearson_costs(point: Array, values: Array, weights: Array) -> tuple[Array, Array]:
    """Each shock's mean cost (d,), and its gradient in `point`.

    The rows of `point` (4, d) are the log of the scale, the mode, the log of b, and Pearson's
    -v / 2 m. In his form the cost is ``m log(1 + x^2) + v atan(x)`` less a constant.
    """
    log_scale, mode, log_b, lean = point
    m = np.exp(-log_b) / 2
    v, stretch = -2 * m * lean, np.sqrt((1 + lean**2) / (2 * m)) * np.exp(log_scale)
    centred = stretch[:, None] * (values - mode[:, None])
    x = centred + lean[:, None]
    score = (2 * m[:, None] * x + v[:, None]) / (1 + x * x)
    terms = np.array([np.log1p(x * x), np.arctan(x), score, score * centred])
    logs, angles, shift, spread = (terms * weights).sum(axis=-1)
    z = m + 0.5j * v
    cost = m * logs + v * angles - _pearson_constant(m, v) - np.log(stretch)
    in_m = logs - 2 * digamma(z).real + digamma(m) + digamma(m - 0.5)
    in_v, in_stretch = angles + digamma(z).imag, spread - 1
    in_log_b = in_stretch / 2 - m * in_m - v * in_v
    in_lean = shift + in_stretch * lean / (1 + lean**2) - 2 * m * in_v
    return cost, np.array([in_stretch, -stretch * shift, in_log_b, in_lean])


class Chosen(NamedTuple):
    """The `laws` of ``scale * (shock - mode)``, and each shock's mean cost."""

    laws: Laws
    scale: Array
    mode: Array
    costs: Array


def choose_laws(shocks: Array, weights: Array, heaviest: Array, start: Laws | None) -> Chosen:
    """The most likely law of each shock (d, n), whose tail index is at least `heaviest` (d,).

    With `start`, the shocks are already scaled and centred for those laws.
    """
    values, shares = summarised(shocks, weights)
    size = len(values)
    point = np.zeros((4, size))
    if start is None:
        middle, spread = _robust_centre_and_spread(values, shares)
        values, point[2] = (values - middle[:, None]) / spread[:, None], -math.log(9)
    else:
        middle, spread = np.zeros(size), np.ones(size)
        point[2] = -np.log(start.tail_index[:, 0] + 1)
        point[3] = np.tan(np.arcsin(start.asymmetry[:, 0]))

    def total(flat: Array) -> tuple[float, Array]:
        cost, gradient = _pearson_costs(flat.reshape(4, size) * _UNITS, values, shares)
        return cost.sum(), (gradient * _UNITS).ravel()

    free = np.full(size, 20.0)
    low = [-free, -1e3 * free, np.full(size, -math.log(LIGHTEST + 1)), -MOST_LOPSIDED + 0 * free]
    high = [free, 1e3 * free, -np.log(heaviest + 1), MOST_LOPSIDED + 0 * free]
    bounds = np.column_stack([(np.array(side) / _UNITS).ravel() for side in (low, high)])
    options = {"gtol": 2e-3, "ftol": 0, "maxiter": 100}
    found = minimize(
        total, (point / _UNITS).ravel(), jac=True, method="L-BFGS-B", bounds=bounds, options=options
    )
    point = found.x.reshape(4, size) * _UNITS
    costs, scale, mode = _pearson_costs(point, values, shares)[0], np.exp(point[0]), point[1]
    power, mean = np.zeros(size), (values * shares).sum(axis=1)
    for p in POWERS:
        own = (_raised(values - mean[:, None], p) * shares).sum(axis=1) ** (-1 / p)
        cost = 1 / p - np.log(own) - _thin_constant(p)
        better = cost < costs
        costs[better], scale[better], mode[better], power[better] = (
            cost[better],
            own[better],
            mean[better],
            p,
        )
    # Rounding keeps the optimiser's last digits out of the estimate, which hardly depends on them.
    tail_index = np.exp(np.round(np.log(np.exp(-point[2]) - 1), 2))
    laws = Laws(*np.array([tail_index, np.round(np.sin(np.arctan(point[3])), 2), power])[..., None])
    return Chosen(laws, scale / spread, middle + spread * mode, costs + np.log(spread))


_UNITS = np.array([1.0, 1, 4, 3])[:, None]  # in which the cost is about equally curved


def _robust_centre_and_spread(values: Array, shares: Array) -> tuple[Array, Array]:
    """The mean and twice the mean deviation of the middle 80% of sorted `values`."""
    ranks = shares.cumsum(axis=1) - shares / 2
    middle = shares * np.clip(1 - ((ranks - 0.5) / 0.45) ** 4, 0, 1)
    centre = np.average(values, axis=1, weights=middle)
    deviations = np.abs(values - centre[:, None])
    least = 1e-3 * np.average(deviations, axis=1, weights=shares)  # for a heap of equal values
    return centre, 2 * np.maximum(np.average(deviations, axis=1, weights=middle), least)


# How large each shock tends to be in each period: its scale.
#
# A scale is measured by the shock's absolute size and not by its square, and the sizes are capped.
# So one period such as April 2020 cannot take it over.

CAP = 8.0  # on a shock's size, in units of its mean size
DECAYS = np.array([0.6, 0.8, 0.9, 0.96])
REACTIONS = np.array([0.4, 0.7, 0.9, 0.97])
MOST_JUDGED = 5000  # periods, evenly spread, by which the grid is searched in a long series
SMALLEST = 0.02  # scale of a regime, as a share of the whole sample's


def capped_sizes(shocks: Array) -> Array:
    """How far each of `shocks` (d, n) lies from its median, but at most `CAP` times the usual."""
    sizes = np.abs(shocks - np.median(shocks, axis=1, keepdims=True))
    largest = np.quantile(sizes, 0.98, axis=1, keepdims=True, method="lower")
    usual = np.minimum(sizes, largest).mean(axis=1, keepdims=True)
    return np.asarray(np.minimum(sizes, CAP * usual) + 1e-300)


def relative_sizes(shocks: Array) -> Array:
    """The `capped_sizes`, in units of each shock's mean."""
    sizes = capped_sizes(shocks)
    return np.asarray(sizes / sizes.mean(axis=1, keepdims=True))


class Garch(NamedTuple):
    """A GARCH(1, 1) in absolute sizes, for each shock. Both are arrays (d,).

    The scale is ``1 - reaction + reaction * m``, where m is the mean of the earlier
    `relative_sizes`. Its weights fall by the factor `decay` for each period back.
    """

    decay: Array
    reaction: Array

    def scales(self, sizes: Array) -> Array:
        """The scales (d, n + 1) in each period, and in the one after the last."""
        means = np.ones((len(sizes), sizes.shape[1] + 1))
        for j, decay in enumerate(self.decay):
            means[j, 1:] = scipy.signal.lfilter([1 - decay], [1, -decay], sizes[j], zi=[decay])[0]
        return np.asarray(1 + self.reaction[:, None] * (means - 1))

    def next_scales(self, scales: Array, sizes: Array) -> Array:
        """One step of that recursion, for `scales` and `sizes` (..., d)."""
        news = self.reaction * (np.minimum(sizes, CAP) - 1)
        return np.asarray(1 + self.decay * (scales - 1) + (1 - self.decay) * news)

    @classmethod
    def best_for(cls, sizes: Array) -> "Garch":
        """The point of the grid that predicts each shock's `sizes` best, by Laplace's law."""
        size, nobs = sizes.shape
        judged = slice(0, nobs, 1 + nobs // MOST_JUDGED)
        costs = np.empty((size, len(DECAYS), len(REACTIONS)))
        for i, decay in enumerate(DECAYS):
            means = cls(np.full(size, decay), np.ones(size)).scales(sizes)[:, None, judged]
            scales = 1 + REACTIONS[:, None] * (means - 1)
            surprises = sizes[:, None, judged] / scales
            costs[:, i] = np.log(scales).mean(axis=-1) + np.log(surprises.mean(axis=-1))
        decays, reactions = np.divmod(costs.reshape(size, -1).argmin(axis=1), len(REACTIONS))
        return cls(DECAYS[decays], REACTIONS[reactions])


def rows_by_regime(regimes: Array) -> list[Array]:
    """The rows of each regime that occurs in `regimes` (n,)."""
    order = np.argsort(regimes, kind="stable")
    return np.split(order, np.flatnonzero(np.diff(regimes[order])) + 1)


def regime_scales(shocks: Array, regimes: Array) -> Array:
    """In each period, each shock's mean size in that period's regime: (d, n)."""
    scales = np.empty_like(shocks)
    for rows in rows_by_regime(regimes):
        scales[:, rows] = capped_sizes(shocks[:, rows]).mean(axis=1, keepdims=True)
    return np.asarray(np.maximum(scales, SMALLEST * scales.mean(axis=1, keepdims=True)))
