"""Responses and variance shares as functions of a VAR's estimate, which every draw repeats."""

from dataclasses import dataclass, replace
from typing import ClassVar, TypeVar

import numpy as np

from hocsem.core.arrays import Array, cholesky, transpose, unit_rows
from hocsem.core.statistics import Impact, sd_impact
from hocsem.var import dynamics

D = TypeVar("D", bound="Drawn")
Sizes = dict[int, tuple[int, float]]
"""For each shock in ``size``: a variable, and the impact that the shock is to have on it."""


@dataclass(frozen=True)
class OfDirection:
    """One shock's paths as a function of its direction q, whose impacts are ``root @ q``.

    `maps` is (B, horizon, response, ...). An entry is a position among the horizons and responses.
    """

    maps: Array

    bend: ClassVar[float] = 0.01  # the most curvature that the gradient leaves out

    def __getitem__(self, members: Array) -> "OfDirection":
        return replace(self, **{name: own[members] for name, own in vars(self).items()})

    @property
    def shape(self) -> tuple[int, ...]:
        return self.maps.shape[1:3]

    @property
    def flat(self) -> Array:
        return self.maps.reshape(len(self.maps), -1, *self.maps.shape[3:])

    def spread(self, count: int) -> Array:
        """The entries at up to `count` horizons. Paths turn fastest early, so most are early."""
        horizons = np.unique(np.rint(np.linspace(0, 1, count) ** 2 * (self.shape[0] - 1)))
        return np.add.outer(horizons.astype(int) * self.shape[1], np.arange(self.shape[1])).ravel()

    def values(self, directions: Array) -> Array:
        """From directions (B, P, d) to every entry (B, P, entries). These are linear."""
        return np.asarray(directions @ transpose(self.flat))

    def gradient(self, directions: Array, entries: Array) -> Array:
        """For each of the directions, the way to raise its own one of the `entries` (P,)."""
        return unit_rows(self.flat[:, entries])


@dataclass(frozen=True)
class _Ratio(OfDirection):
    """Responses over the impact ``per @ q``. They are infinite where that impact reaches zero."""

    per: Array  # (B, 1, d), of unit length

    def values(self, directions: Array) -> Array:
        top, bottom = super().values(directions), directions @ transpose(self.per)
        is_large = np.abs(top) > 0.01 * np.linalg.norm(self.flat, axis=-1)[:, None]
        ratios = top / np.where(bottom == 0, 1e-300, bottom)
        return np.where(is_large & (np.abs(bottom) < 1e-4), np.copysign(np.inf, ratios), ratios)

    def gradient(self, directions: Array, entries: Array) -> Array:
        maps, bottom = self.flat[:, entries], directions @ transpose(self.per)
        return unit_rows(maps * bottom - (maps * directions).sum(axis=-1, keepdims=True) * self.per)


class _Quadratic(OfDirection):
    """Shares ``q' M q``, for matrices M with a trace of one."""

    bend = 0.5

    def values(self, directions: Array) -> Array:
        products = directions[..., None] * directions[..., None, :]
        left, right = (own.reshape(*own.shape[:2], -1) for own in (products, self.flat))
        return np.asarray(left @ transpose(right)).clip(0, 1)

    def gradient(self, directions: Array, entries: Array) -> Array:
        return np.asarray((self.flat[:, entries] @ directions[..., None])[..., 0])


class Drawn:
    """What is computed in each bootstrap draw."""

    def __call__(self, lag_coef: Array, mixing: Array, cov: Array) -> Array:
        """The paths (B, horizon, response, shock)."""
        raise NotImplementedError

    def squared(self, lag_coef: Array, mixing: Array, cov: Array) -> Array | None:
        """If the paths are shares of a sum of squares, the responses that are squared."""
        return None

    def given(self: D, series: Array, true_lag_coef: Array) -> D:
        """The same for a batch of drawn `series` (B, d, T), if it needs more than their VARs."""
        return self


class Outcome(Drawn):
    """Paths that a user is shown."""

    def of_direction(self, lag_coef: Array, root: Array, shock: int) -> OfDirection:
        """One shock's paths, for a search over its direction."""
        raise NotImplementedError


@dataclass(frozen=True)
class Responses(Outcome):
    """Impulse responses. The variables in `cumulated` (d,) are summed."""

    impact: Impact
    sizes: Sizes
    cumulated: Array
    periods: int

    follows_lags: ClassVar[bool] = True

    def after(self, lag_coef: Array, impact: Array) -> Array:
        """What follows the columns of an `impact` matrix, before anything is summed."""
        return dynamics.responses(lag_coef, impact, self.periods)

    def to(self, lag_coef: Array, impact: Array) -> Array:
        paths = self.after(lag_coef, impact)
        return np.where(self.cumulated[:, None], paths.cumsum(axis=-3), paths)

    def __call__(self, lag_coef: Array, mixing: Array, cov: Array) -> Array:
        matrix = self.impact.matrix(mixing, cov)
        for shock, (variable, size) in self.sizes.items():
            matrix[..., shock] = size * (matrix[..., shock] / matrix[:, variable, shock, None])
        return self.to(lag_coef, matrix)

    def of_direction(self, lag_coef: Array, root: Array, shock: int) -> OfDirection:
        if shock not in self.sized:
            return OfDirection(self.to(lag_coef, root))
        variable, size = self.sized[shock]
        scaled = root / np.linalg.norm(root[:, variable], axis=-1)[:, None, None]
        return _Ratio(size * self.to(lag_coef, scaled), scaled[:, variable, None])

    @property
    def sized(self) -> Sizes:
        """The `sizes`, and those of unit impacts."""
        targets = self.impact.targets or ()
        signs = np.broadcast_to(self.impact.scale, len(targets)) if targets else ()
        return dict(enumerate(zip(targets, signs, strict=True))) | self.sizes


@dataclass(frozen=True)
class Shares(Outcome):
    """Shares of forecast-error variance."""

    cumulated: Array
    periods: int

    def __call__(self, lag_coef: Array, mixing: Array, cov: Array) -> Array:
        impact, root = sd_impact(mixing, cov), cholesky(cov)
        return dynamics.variance_shares(lag_coef, impact, root, self.periods, self.cumulated)

    def squared(self, lag_coef: Array, mixing: Array, cov: Array) -> Array:
        return Responses(Impact(), {}, self.cumulated, self.periods - 1)(lag_coef, mixing, cov)

    def of_direction(self, lag_coef: Array, root: Array, shock: int) -> OfDirection:
        responses = Responses(Impact(), {}, self.cumulated, self.periods - 1)
        maps = responses.of_direction(lag_coef, root, shock).maps
        forms = (maps[..., None] * maps[..., None, :]).cumsum(axis=1)
        return _Quadratic(forms / np.einsum("bhijj->bhi", forms)[..., None, None])


def holding(ends: Array, inner: Array) -> Array:
    """The `ends` (2, ...) of a search, widened to hold the `inner` ones.

    A search stops just short of a bound of zero, so an end as near as that is put at zero.
    """
    sizes = np.nan_to_num(np.abs([*ends, *inner]), posinf=0)
    near = np.where((inner == 0).all(axis=0), 1e-9 * sizes.max(), 1e-4 * sizes.max(axis=0))
    lower, upper = np.where(np.abs(ends) < near, 0, ends)
    return np.array([np.minimum(lower, inner[0]), np.maximum(upper, inner[1])])
