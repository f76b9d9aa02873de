"""Maximum likelihood for independent shocks, each with a law of its own.

The shocks are ``s = W e - mu`` for residuals e. At the maximum, ``E[score_j(s_j) s_i] = 0`` for all
i != j, which holds under any laws so long as each shock's mean ignores the other shocks. So the
laws need only be near the truth, the covariance is a sandwich, and resamples keep the laws.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar

import numpy as np

from hocsem.core.arrays import Array, diagonal, inverse, transpose, unit_rows
from hocsem.core.statistics import match
from hocsem.estimation.estimators.base import Derivative, Estimator
from hocsem.estimation.estimators.laws import HEAVIEST, LIGHTEST, Laws, choose_laws
from hocsem.estimation.estimators.least_squares import are_collinear, descend, descent_step
from hocsem.estimation.estimators.refined import Refined
from hocsem.estimation.estimators.tensor import with_covariances
from hocsem.estimation.first_stage.in_memory import InMemoryStage
from hocsem.estimation.first_stage.residuals import Residuals, bulk
from hocsem.estimation.first_stage.stage import FirstStage
from hocsem.estimation.variance.moments import pair_influence

# Newton's method for the likelihood, with each shock's law and scale held fixed.
#
# A point (d, d + 1) holds W and then -mu, for the shocks ``s = W e - mu``. Where a function takes
# `scales`, that is either nothing or one array (d, N) with each shock's scale in each row.

WIDEST = 1e7  # a shock's standard deviation, in units of its law's scale


def shocks_at(points: Array, resid: Array) -> Array:
    return np.asarray(points[..., :-1] @ resid + points[..., -1:])


def with_ones(shocks: Array) -> Array:
    return np.concatenate([shocks, np.ones_like(shocks[:, :1])], axis=1)


def _cost(samples: Residuals, laws: Laws, points: Array, *scales: Array) -> Array:
    """Minus the mean log likelihood (B,), up to a constant."""

    def products(resid: Array, *scale: Array) -> tuple[Array, Array]:
        return laws.cost(shocks_at(points, resid), *scale), np.ones_like(resid[:, :1])

    costs = samples.average(products, 4 * points.shape[1], *scales).sum(axis=(1, 2))
    return np.nan_to_num(costs - np.linalg.slogdet(points[..., :-1])[1], nan=np.inf)


def derivatives(
    samples: Residuals, laws: Laws, points: Array, *scales: Array
) -> tuple[Array, Array]:
    """The gradient (B, d, d + 1) and Hessian of the cost, as each shock adds shares of (s, 1)."""
    (batch, size, width), (first, second) = points.shape, np.triu_indices(points.shape[-1])

    def products(resid: Array, *scale: Array) -> tuple[Array, Array]:
        shocks = with_ones(shocks_at(points, resid))
        pairs = np.concatenate([shocks[:, k, None] * shocks[:, k:] for k in range(width)], axis=1)
        return np.concatenate(laws.scores(shocks[:, :-1], *scale), axis=1), pairs

    means = np.empty((batch, 2 * size, width, width))
    means[..., first, second] = means[..., second, first] = samples.average(
        products, width**2 // 2, *scales
    )
    own = np.eye(size, width)
    hessian = np.einsum("bjkl,ji->bjkil", means[:, size:], np.eye(size))
    hessian += np.einsum("jl,ik->jkil", own, own)  # from the determinant
    return means[:, :size, -1] - own, hessian.reshape(batch, size * width, -1)


def maximise(
    samples: Residuals,
    laws: Laws,
    start: Array,
    *scales: Array,
    modes_only: bool = False,
    tolerance: float = 2e-7,
) -> tuple[Array, Array, Array]:
    """Descend from the points `start`. Returns the points, their costs, and which converged."""
    batch, size, width = start.shape
    free = np.tile(np.arange(width) == size, size) if modes_only else np.ones(size * width, bool)

    def some(members: Array) -> Residuals:
        return samples if len(members) == batch else samples[members]

    def propose(members: Array, points: Array, damping: Array) -> tuple[Array, Array]:
        gradient, hessian = derivatives(some(members), laws, points, *scales)
        gradient, hessian = (
            gradient.reshape(len(points), 1, -1)[..., free],
            hessian[:, free][..., free],
        )
        # A shock with no variance makes its shares far more curved than the others.
        scale = np.maximum(np.abs(diagonal(hessian)), 0.1)[:, None] ** -0.5
        gradient, hessian = gradient * scale, hessian * scale * transpose(scale)
        ridge = damping * np.linalg.norm(gradient, axis=(1, 2)) + 1e-300
        scaled = np.nan_to_num(descent_step(gradient, hessian, ridge))
        step = np.zeros((len(points), size * width))
        step[:, free] = (scaled * scale)[:, 0]
        step = step.reshape(points.shape)
        moved = points + step[..., :-1] @ points
        moved[..., -1] += step[..., -1]
        return moved, np.abs(scaled).max(axis=(1, 2))

    def cost(members: Array, points: Array) -> Array:
        return _cost(some(members), laws, points, *scales)

    with np.errstate(over="ignore", invalid="ignore"):
        usable = np.asarray(np.isfinite(start).all(axis=(1, 2)))
        points, costs, converged = descend(start, cost, propose, 0.5, usable, tolerance=tolerance)
        return points, costs, converged & ~has_run_away(points, samples.cov)


def has_run_away(points: Array, cov: Array) -> Array:
    """Whether a law has shrunk onto a heap, so that its shock's spread is absurd in its units."""
    rows = points[..., :-1]
    return np.asarray(~(diagonal(rows @ cov @ transpose(rows)).max(axis=-1) < WIDEST**2))


def heaviest_for_heaps(shocks: Array) -> Array:
    """With a share p of equal values, a tail index under p / (1 - p) has no maximum likelihood."""
    ordered = np.sort(shocks[:, :: shocks.shape[1] // 2000 + 1], axis=1)
    count, found = ordered.shape[1], np.zeros(len(shocks))
    width = 0.01 * np.abs(ordered - ordered[:, count // 2, None]).mean(axis=1)
    for j, own in enumerate(ordered):
        share = (np.searchsorted(own, own + width[j], "right") - np.arange(count)).max() / count
        found[j] = min(1.5 * share / (1.001 - share), LIGHTEST)
    return found


ROUNDS = 4  # of choosing the laws, and then the shocks
ONE_START_FROM = 5000  # rows
MOST_FOR_ORDER_4 = 17  # variables


def _starts(stage: InMemoryStage) -> Iterator[Array]:
    """The distinct cumulant estimates of W, with and without the outermost rows."""
    orders = [(3, 4), (3,)] if stage.size <= MOST_FOR_ORDER_4 else [(3,)]
    tries = [(samples, own) for own in orders for samples in (bulk(stage), stage)]
    tried: list[Array] = []
    for samples, own in tries[: 1 if stage.nobs >= ONE_START_FROM else None]:
        mixing, found = Refined(own, stage.size, True).solve(samples)
        rows = inverse(mixing[0])
        white = unit_rows(rows @ np.linalg.cholesky(stage.cov[0]))
        if found[0] and all(np.abs(white @ other.T).max(axis=1).min() < 0.97 for other in tried):
            tried.append(white)
            yield rows
    if not tried:
        yield inverse(np.linalg.cholesky(stage.cov[0]))


def _climb(stage: InMemoryStage, rows: Array) -> tuple[float, Laws, Array] | None:
    """From one start, choose the laws and the shocks in turn. Returns the cost, laws and point.

    A rough start blurs any heap of equal values, and so allows tails that are too heavy for it. The
    search then runs away, but shows the heap as it does. It begins again from there, with the
    tails that the heap allows. If it still runs away there is no maximum, and the result is None.
    """
    heaviest = np.full(len(rows), HEAVIEST)
    for _ in range(1 + len(rows)):
        cost, laws, point = _alternate(stage, rows, heaviest)
        if np.isfinite(cost):
            return cost, laws, point
        rows = point[:, :-1] / (point[:, :-1] @ stage.resid[0]).std(axis=1, keepdims=True)
        heaviest = np.maximum(heaviest, heaviest_for_heaps(rows @ stage.resid[0]))
    return None


def _alternate(stage: InMemoryStage, rows: Array, heaviest: Array) -> tuple[float, Laws, Array]:
    """One search of `_climb`. It stops with an infinite cost if a shock's scale runs away."""
    resid, weights = stage.resid[0], stage.controls.weigh(np.ones((1, 1, stage.nobs)))[0, 0]
    point, laws, last = np.column_stack([rows, np.zeros(len(rows))]), None, np.inf
    for _ in range(ROUNDS):
        shocks = shocks_at(point, resid)
        heaviest = np.maximum(heaviest, heaviest_for_heaps(shocks))
        laws, scale, mode, costs = choose_laws(shocks, weights, heaviest, laws)
        cost = float(costs.sum()) - np.linalg.slogdet(point[:, :-1])[1]
        point[:, -1] -= mode
        point *= scale[:, None]
        settled = last - cost < 0.5 / stage.nobs
        if not settled:
            point, last = maximise(stage, laws, point[None], tolerance=0.02)[0][0], cost
        if has_run_away(point, stage.cov[0]):
            return np.inf, laws, point
        if settled:
            break
    assert laws is not None
    if (laws.tail_index[:, 0] < 1.01 * heaviest).any():  # at its bound, which may be too low
        end = maximise(stage, laws, point[None])[0][0]
        if has_run_away(end, stage.cov[0]):
            return np.inf, laws, end
    return cost, laws, point


@dataclass(frozen=True, eq=False)
class Likelihood(Estimator):
    """`prepared` fixes the `laws` (3, d) and the `frame` (d, d + 1): W and -mu at the estimate.

    Labels may reorder the shocks: `shocks` gives the row of the frame that each one has now. The
    scale of a mixing column matters, since its inverse holds the scale of the law.
    """

    laws: Array = field(default_factory=lambda: np.empty((3, 0)))
    frame: Array = field(default_factory=lambda: np.empty((0, 1)))
    shocks: tuple[int, ...] = ()

    name = "likelihood"
    options: ClassVar[tuple[str, ...] | None] = ()
    bounded = True

    def configured(
        self, size: int, given: Mapping[str, Any], rng: np.random.Generator
    ) -> Estimator:
        for option, clash, reason in (
            ("n_shocks or HOCFactor", self.rank != size, "It estimates every shock."),
            (
                "uncorrelated=False",
                not self.uncorrelated,
                "It needs independent shocks, and is inconsistent if the errors share omitted "
                "variables or measurement error. Pass uncorrelated=True if they do not.",
            ),
            ("order", self.orders != (3,), "It uses the shocks' whole distribution."),
        ):
            if clash:
                raise ValueError(f"method='likelihood' cannot be combined with {option}. {reason}")
        # These orders serve the tests that use cumulants, such as that of overidentification.
        return replace(self, orders=(3, 4) if size <= MOST_FOR_ORDER_4 else (3,))

    def fits(self, size: int, width: int, nobs: int) -> bool:
        shaped = self.laws.shape == (3, size) and self.frame.shape == (size, size + 1)
        return shaped and sorted(self.shocks) == [*range(size)] and set(self.laws[2]) <= {0, 4, 8}

    @property
    def _laws(self) -> Laws:
        return Laws(*self.laws[..., None])

    @property
    def _scales(self) -> tuple[Array, ...]:
        """The `scales` to pass to Newton's method. Here they are constant."""
        return ()

    def prepared(self, stage: FirstStage) -> "Likelihood | None":
        rows = stage.all_rows("method='likelihood'")
        maxima = [found for start in _starts(rows) if (found := _climb(rows, start))]
        if not maxima:
            return None
        _, laws, point = min(maxima, key=lambda found: found[0])
        return replace(
            self, laws=np.array(laws)[..., 0], frame=point, shocks=tuple(range(self.rank))
        )

    def _signs(self, mixing: Array) -> Array:
        """-1 for each column (..., r) that is turned against its law, and else 1."""
        return np.where(diagonal(self.frame[list(self.shocks), :-1] @ mixing) < 0, -1, 1)

    def _points(self, mixing: Array) -> Array:
        """The points (B, d, d + 1) of some mixing matrices, with the frame's order and modes."""
        rows = inverse(mixing * self._signs(mixing)[:, None])[:, np.argsort(self.shocks)]
        return np.concatenate([rows, self.frame[:, -1:] + 0 * rows[..., :1]], axis=-1)

    def solve(
        self, samples: Residuals, guess: Array | None = None, *, nearby: bool = False
    ) -> tuple[Array, Array]:
        guess = inverse(self.frame[:, :-1])[:, self.shocks] if guess is None else guess
        cov, start = samples.cov, self._points(guess[None])
        starts = np.repeat(start, len(cov), axis=0)
        points, _, found = maximise(samples, self._laws, starts, *self._scales)
        mixing = np.nan_to_num(inverse(points[..., :-1]))[..., self.shocks]
        # Shocks that have changed places on the way start again under each other's laws.
        matched = match(mixing, guess, guess @ guess.T)[0]
        if (moved := np.flatnonzero(found & (matched != mixing).any(axis=(1, 2)))).size:
            points, _, found[moved] = maximise(
                samples[moved], self._laws, self._points(matched[moved]), *self._scales
            )
            mixing[moved] = np.nan_to_num(inverse(points[..., :-1]))[..., self.shocks]
        found &= ~are_collinear(unit_rows(transpose(inverse(guess) @ mixing)))
        return np.where(found[:, None, None], mixing, guess), found

    def align(self, mixing: Array, reference: Array, cov: Array) -> tuple[Array, Array]:
        """Each column stays with its law, and `solve` has put it nearest the right one."""
        signs = self._signs(mixing) * self._signs(reference)
        return mixing * signs[:, None], match(mixing, reference, cov)[1]

    def reordered(self, order: Array | list[int]) -> "Likelihood":
        return replace(self, shocks=tuple(self.shocks[i] for i in order))

    def differentiate(self, stage: FirstStage, mixing: Array) -> Derivative:
        """A move m of the scores is undone by shares ``E = -H^-1 m``, which move A by ``-A E``."""
        (batch, size, _), laws, scales = mixing.shape, self._laws, self._scales
        points = maximise(stage, laws, self._points(mixing), *scales, modes_only=True)[0]
        j, k = np.divmod(np.arange(size * (size + 1)), size + 1)

        def direct(resid: Array, *scale: Array) -> list[Array]:
            shocks = shocks_at(points, resid)
            first = laws.scores(shocks, *scale)[0]
            return [first[:, j] * with_ones(shocks)[:, k] - (j == k)[:, None]]

        def gradient(resid: Array, *scale: Array) -> list[Array]:
            shocks = shocks_at(points, resid)
            first, second = laws.scores(shocks, *scale)
            return [second[:, j] * with_ones(shocks)[:, k], first[:, j] * (k < size)[:, None]]

        # A shift of the residuals moves only the modes, so their mean needs no term of its own.
        pairs = np.array([j, k % size])
        scores, _ = pair_influence(stage, points[..., :-1], pairs, direct, gradient, *scales)
        shares = inverse(derivatives(stage, laws, points, *scales)[1]).reshape(
            batch, -1, size, size + 1
        )
        moved = inverse(points[..., :-1])[:, None] @ shares[..., :-1]
        d_mixing = moved[..., self.shocks] * self._signs(mixing)[:, None, None]
        return with_covariances(stage, scores, d_mixing)

    def by_products(self, stage: FirstStage, mixing: Array) -> dict[str, Any]:
        tail_index, asymmetry, power = self.laws[:, self.shocks]
        laws = {
            "tail_index": np.where(power > 0, np.inf, tail_index),
            "asymmetry": np.where(power > 0, 0, asymmetry * self._signs(mixing[0])) + 0.0,
            "law": ["thin-tailed" if p else "Pearson IV" for p in power],
        }
        likelihood = self._log_likelihood(stage.all_rows(), mixing), self._n_parameters(stage)
        return {"shock_laws": laws, "likelihood": likelihood}

    def _log_likelihood(self, stage: InMemoryStage, mixing: Array) -> float:
        laws, scales, controls = self._laws, self._scales, stage.controls
        cost = maximise(stage, laws, self._points(mixing), *scales, modes_only=True)[1]
        mean = laws.log_constants().sum() - cost[0]
        # A shock is divided by its scale, and a short unit's residuals may have been stretched.
        logs = [-np.log(stage.beside(own)).sum(axis=1, keepdims=True) for own in scales]
        if controls.stretch is not None:
            logs.append(stage.size * np.log(controls.stretch)[None, None])
        return float(stage.nobs * (mean + sum(controls.mean_of(own).item() for own in logs)))

    def _n_parameters(self, stage: FirstStage) -> int:
        """Those of the regressions, W and the shocks. An intercept stands in for a mode."""
        mean = stage.controls.mean
        has_intercept = stage.controls.effects is not None or np.isclose((mean**2).sum(), 1)
        per_variable = stage.controls.df + stage.size + (not has_intercept)
        return stage.size * per_variable + self.shock_parameters(stage)

    def shock_parameters(self, stage: FirstStage) -> int:
        """Two for each Pearson law."""
        return 2 * int((self.laws[2] == 0).sum())
