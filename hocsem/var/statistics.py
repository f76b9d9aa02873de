"""Statistics of a VAR's standardised shocks. `lags` picks the lag coefficients from `coef`."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from hocsem.core.arrays import Array, diagonal, inverse, transpose
from hocsem.core.statistics import Forms, Statistic, lower_factor, sd_impact
from hocsem.var import dynamics


def responses(lag_coef: Array, impact: Array, periods: int) -> Array:
    """`dynamics.responses`, for leading axes that broadcast."""
    lead = np.broadcast_shapes(lag_coef.shape[:-2], impact.shape[:-2])
    lag_coef, impact = (
        np.broadcast_to(part, (*lead, *part.shape[-2:])).reshape(np.prod(lead), *part.shape[-2:])
        for part in (lag_coef, impact)
    )
    paths = dynamics.responses(lag_coef, impact, periods)
    return paths.reshape(*lead, *paths.shape[1:])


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
        effects = inverse(dynamics.lag_polynomial(coef[..., self.lags])) @ sd_impact(mixing, cov)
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
