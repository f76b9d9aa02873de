"""The dynamics of a VAR. Lag coefficients are (B, d, p * d): lag 1's block first."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from hocsem.core.arrays import Array, diagonal, inverse, transpose
from hocsem.core.statistics import Forms, Statistic, lower_factor, sd_impact


def propagate(lag_coef: Array, impulses: Array, history: Array | None = None) -> Array:
    """Run ``y_t = sum_j A_j y_(t-j) + impulse_t``.

    `impulses` is (..., T, d, m) for m paths at once, and so is the result. `history` (p, d) holds
    the values before the first period, oldest first; without it they are zero.
    """
    (*lead, length, size, paths), lags = impulses.shape, lag_coef.shape[-1] // impulses.shape[-2]
    by_lag = lag_coef.reshape(*lag_coef.shape[:-1], lags, size)
    oldest_first = by_lag[..., ::-1, :].reshape(lag_coef.shape)  # A_p, ..., A_1
    y = np.zeros((*lead, lags + length, size, paths), np.result_type(lag_coef, impulses))
    y[..., lags:, :, :] = impulses
    if history is not None:
        y[..., :lags, :, :] = history[..., None]
    for t in range(lags, lags + length):
        past = y[..., t - lags : t, :, :].reshape(*lead, lags * size, paths)
        y[..., t, :, :] += oldest_first @ past
    return y[..., lags:, :, :]


def responses(lag_coef: Array, impact: Array, periods: int) -> Array:
    """Responses (..., periods + 1, d, r) to the columns of `impact`. Leading axes broadcast."""
    lead = np.broadcast_shapes(lag_coef.shape[:-2], impact.shape[:-2])
    impulses = np.zeros((*lead, periods + 1, *impact.shape[-2:]), impact.dtype)
    impulses[..., 0, :, :] = impact
    return propagate(lag_coef, impulses)


def variance_shares(
    lag_coef: Array, impact: Array, root: Array, periods: int, summed: Array
) -> Array:
    """Each uncorrelated shock's share of the forecast-error variance: (B, periods, d, r).

    The variables that are `summed` (d,) are cumulated over the periods first.
    """

    def squares(columns: Array) -> Array:
        paths = responses(lag_coef, columns, periods - 1)
        return (np.where(summed[:, None], paths.cumsum(axis=1), paths) ** 2).cumsum(axis=1)

    parts = squares(impact)
    # A likelihood's shocks are only nearly uncorrelated, so all of them make their own total.
    every = parts if impact.shape[-1] == impact.shape[-2] else squares(root)
    return np.asarray(parts / every.sum(axis=-1, keepdims=True))


def lag_polynomial(lag_coef: Array) -> Array:
    """``I - A_1 - ... - A_p``, whose inverse sums the responses over all horizons."""
    *batch, size, width = lag_coef.shape
    return np.eye(size) - lag_coef.reshape(*batch, size, width // size, size).sum(axis=-2)


def _companion(lag_coef: Array) -> Array:
    batch, size, width = lag_coef.shape
    companion = np.tile(np.eye(width, k=-size), (batch, 1, 1))
    companion[:, :size] = lag_coef[:, :width]
    return companion


def largest_root(lag_coef: Array) -> Array:
    """The largest modulus among the companion matrix's eigenvalues; stable if below one."""
    return np.asarray(np.abs(np.linalg.eigvals(_companion(lag_coef))).max(axis=-1, initial=0))


def is_stable(lag_coef: Array) -> Array:
    """``largest_root(lag_coef) < 1``, by squaring the companion matrix, which is far quicker.

    A power whose norm is below one shows that all the roots are inside the unit circle. One whose
    trace exceeds their number shows that some root is not.
    """
    stable = np.zeros(len(lag_coef), dtype=bool)
    # The determinant is the product of one less each root, so this finds a real root above one.
    pending = np.flatnonzero(np.linalg.det(lag_polynomial(lag_coef)) > 0)
    power = _companion(lag_coef[pending])
    for _ in range(4):
        if not pending.size:
            return stable
        with np.errstate(over="ignore", invalid="ignore"):
            power = np.linalg.matrix_power(power, 32)
            stable[pending] = np.einsum("bij,bij->b", power, power) < 1
            outside = np.abs(np.einsum("bii->b", power)) > power.shape[-1]
        undecided = ~(stable[pending] | outside)
        pending, power = pending[undecided], power[undecided]
    stable[pending] = largest_root(lag_coef[pending]) < 1
    return stable


def remove_bias(lag_coef: Array, bias: Array, bound: float = 1.0) -> Array:
    """Subtract as much of `bias` as keeps each VAR's roots below a `bound` (Kilian 1998).

    A VAR that already has a larger root is left alone.
    """
    size, width = lag_coef.shape[1:]
    shrink = bound ** -(1.0 + np.arange(width) // size)  # which divides every root by the bound
    out = lag_coef.copy()
    pending = np.flatnonzero(is_stable(lag_coef * shrink))
    for share in (1, 0.9, 0.8, 0.65, 0.5, 0.35, 0.2, 0.1, 0.05):
        trial = lag_coef[pending] - share * bias
        below = is_stable(trial * shrink)
        out[pending[below]] = trial[below]
        pending = pending[~below]
    return out


# Statistics of a VAR's standardised shocks. `lags` picks the lag coefficients from `coef`.


@dataclass(frozen=True)
class Responses(Statistic):
    """Shock by shock, the responses of all the variables at each of some `horizons`."""

    lags: slice
    horizons: tuple[int, ...]

    uses_coef: ClassVar[bool] = True

    def __call__(self, mixing: Array, cov: Array, coef: Array) -> Array:
        paths = responses(coef[..., self.lags], sd_impact(mixing, cov), max(self.horizons))
        return np.moveaxis(paths[..., self.horizons, :, :], -1, -3).reshape(*paths.shape[:-3], -1)


@dataclass(frozen=True)
class Shares(Statistic):
    """Each shock's share of one variable's forecast variance, signed as its largest response."""

    lags: slice
    variable: int
    steps: int

    uses_coef: ClassVar[bool] = True

    def __call__(self, mixing: Array, cov: Array, coef: Array) -> Array:
        own, every = (
            responses(coef[..., self.lags], impact, self.steps - 1)[..., self.variable, :]
            for impact in (sd_impact(mixing, cov), lower_factor(cov))
        )
        sign = np.where(own.real.max(axis=-2) < -own.real.min(axis=-2), -1, 1)
        return sign * (own**2).sum(axis=-2) / (every**2).sum(axis=(-2, -1))[..., None]


@dataclass(frozen=True)
class LongRun(Statistic):
    """The responses summed over all horizons, by rows. With no `lags` it is the impact matrix."""

    lags: slice

    @property
    def uses_coef(self) -> bool:
        return self.lags != slice(0)

    def __call__(self, mixing: Array, cov: Array, coef: Array) -> Array:
        effects = inverse(lag_polynomial(coef[..., self.lags])) @ sd_impact(mixing, cov)
        return effects.reshape(*effects.shape[:-2], -1)


@dataclass(frozen=True)
class InShocks(Statistic):
    """Residuals `values` (B, q, d) as shocks: shock by shock, its size in each of the q.

    The shocks' variances are taken under `metric` (B, d, d), if one is given.
    """

    forms: Forms
    values: Array
    metric: Array | None = None

    def rows(self, mixing: Array, cov: Array) -> Array:
        """The forms (B, ..., r, d), scaled to give a variance of one."""
        rows = self.forms.matrix(mixing, cov)
        metric = cov if self.metric is None else _against(self.metric, rows)
        return rows / np.sqrt(diagonal(rows @ metric @ transpose(rows)))[..., None]

    def __call__(self, mixing: Array, cov: Array, coef: Array) -> Array:
        rows = self.rows(mixing, cov)
        return (rows @ transpose(_against(self.values, rows))).reshape(*rows.shape[:-2], -1)


def _against(matrices: Array, others: Array) -> Array:
    """Give a batch of `matrices` the further leading axes of `others`."""
    return np.expand_dims(matrices, tuple(range(1, others.ndim - 2)))
