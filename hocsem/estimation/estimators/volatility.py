"""The likelihood in which each shock also has a scale that changes over time.

Shock j in period t is ``scale_jt`` times a draw from its law. Given a few parameters, the scale
depends only on the shock's own past or on the period's regime. So the likelihood's equations,
``E[score_j(s_j / scale_j) s_i / scale_j] = 0`` for i != j, hold whether or not it is the right one.
Like the laws, the scales are therefore chosen once, and the sandwich and the resamples keep them.
Only calibrated bands measure them again: see `remeasured`.

The search chooses the scales, the laws and the impacts in turn. It starts from the estimate with
constant scales, and from the main way in which local covariances differ.
"""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from hocsem.core.arrays import Array, inverse, unit_rows
from hocsem.estimation.estimators.laws import (
    HEAVIEST,
    LIGHTEST,
    Chosen,
    Garch,
    Laws,
    choose_laws,
    regime_scales,
    relative_sizes,
    rows_by_regime,
)
from hocsem.estimation.estimators.likelihood import (
    Likelihood,
    has_run_away,
    heaviest_for_heaps,
    maximise,
    shocks_at,
)
from hocsem.estimation.first_stage.in_memory import InMemoryStage
from hocsem.estimation.first_stage.residuals import bulk
from hocsem.estimation.first_stage.stage import FirstStage

ROUNDS = 10  # of choosing the scales and the laws, and then the shocks
SETTLED = 0.1  # the gain in log likelihood at which the rounds stop
SHAPE_PRICE = 3.0  # the gain in log likelihood that a law must show over the normal one
NORMAL = np.array([LIGHTEST, 0, 0])  # the fields of the law that stands for the normal one
WINDOW = 12  # periods, over which a starting point measures the local covariance


@dataclass(frozen=True)
class Candidate:
    """A point with its laws and scales (d, n), and the `cost` of all three."""

    cost: float
    point: Array
    laws: Laws
    scales: Array
    garch: Array  # (2, d), the fields of `Garch`

    @property
    def is_constant(self) -> bool:
        return not np.ptp(self.scales, axis=1).any()


def _without_level(scales: Array) -> Array:
    """With a geometric mean of one, each shock's `scales` (d, n) add nothing to the cost."""
    return np.asarray(scales / np.exp(np.log(scales).mean(axis=1, keepdims=True)))


def _or_normal(chosen: Chosen, shocks: Array) -> Chosen:
    """Take a shock as nearly normal, unless its `chosen` law fits clearly better.

    A law that is fitted to the chance shape of normal draws sees information that is not there. It
    makes the estimate worse, and its standard errors too small.
    """
    spread, costs = shocks.std(axis=1), chosen.costs + SHAPE_PRICE / shocks.shape[1]
    normal_costs = np.log(spread) + np.log(2 * np.pi * np.e) / 2
    is_normal = normal_costs < costs
    return Chosen(
        Laws(*np.where(is_normal[:, None], NORMAL[:, None, None], chosen.laws)),
        np.where(is_normal, 1 / spread, chosen.scale),
        np.where(is_normal, shocks.mean(axis=1), chosen.mode),
        np.minimum(normal_costs, costs),
    )


def _choose(point: Array, laws: Laws | None, resid: Array, regimes: Array | None) -> Candidate:
    """Give each shock at `point` a changing scale or a constant one, and then its law.

    A changing scale must raise the log likelihood by 2, or by one more than there are regimes.
    """
    shocks, (size, nobs) = shocks_at(point, resid), resid.shape
    if regimes is None:
        sizes = relative_sizes(shocks)
        garch = Garch.best_for(sizes)
        changing, price = garch.scales(sizes)[:, :-1], 2
    else:
        garch = Garch(np.zeros(size), np.zeros(size))
        changing, price = regime_scales(shocks, regimes), 1 + len(np.unique(regimes))
    changing = _without_level(changing)

    both = np.vstack([shocks, shocks / changing])
    heaviest = np.tile(np.maximum(HEAVIEST, heaviest_for_heaps(shocks)), 2)
    start = laws and Laws(*np.tile(laws, (1, 2, 1)))
    laws, stretch, mode, costs = _or_normal(choose_laws(both, np.ones(nobs), heaviest, start), both)
    costs[size:] += price / nobs
    changes = costs[size:] < costs[:size]
    taken = np.arange(size) + size * changes

    cost = costs[taken].sum() - np.linalg.slogdet(point[:, :-1])[1]
    point = point.copy()
    point[:, -1] -= mode[taken]
    return Candidate(
        cost,
        point * stretch[taken, None],
        Laws(*np.array(laws)[:, taken]),
        np.where(changes[:, None], changing, 1),
        np.array(garch) * changes,
    )


def _alternate(
    stage: InMemoryStage, point: Array, laws: Laws | None, regimes: Array | None
) -> Candidate:
    """From one start, choose the scales and laws, and then the shocks, while that helps."""
    best = _choose(point, laws, stage.resid[0], regimes)
    for _ in range(ROUNDS):
        if best.is_constant and laws is not None:  # the start is the maximum already
            break
        point = maximise(stage, best.laws, best.point[None], best.scales, tolerance=0.02)[0][0]
        if has_run_away(point, stage.cov[0]):
            return replace(best, cost=np.inf)
        found = _choose(point, best.laws, stage.resid[0], regimes)
        gain = (best.cost - found.cost) * stage.nobs
        best = found if gain > 0 else best
        if gain < SETTLED:
            break
    return best


def _rows_by_volatility(stage: InMemoryStage, regimes: Array | None) -> Array:
    """A start for W that uses the changing volatility alone.

    Each stretch of time, or regime, has its own covariance, and the true shocks make them all
    diagonal. So they are the eigenvectors of the main way in which those covariances differ.
    """
    size, nobs = stage.resid[0].shape
    whitener = inverse(np.linalg.cholesky(bulk(stage).cov[0] + 1e-9 * stage.cov[0]))
    white = whitener @ stage.resid[0]
    white /= np.sqrt(size + (white * white).sum(axis=0))  # so that no one period decides
    groups = np.arange(nobs) // max(WINDOW, nobs // 1000) if regimes is None else regimes

    whole, gaps = white @ white.T / nobs, []
    for rows in rows_by_regime(groups):
        local = white[:, rows] @ white[:, rows].T
        gaps.append((local - whole * np.trace(local) / np.trace(whole)).ravel() / len(rows) ** 0.5)
    main = np.linalg.svd(gaps, full_matrices=False)[2][0].reshape(size, size)
    return np.asarray(np.linalg.eigh(main)[1].T @ whitener)


def _search(stage: InMemoryStage, constant: Likelihood, regimes: Array | None) -> Candidate:
    """Start from the estimate with `constant` scales, and keep it unless others do better."""
    laws = Laws(*constant.laws[..., None])
    found = [_alternate(stage, constant.frame, laws, regimes)]

    rows, root = _rows_by_volatility(stage, regimes), np.linalg.cholesky(stage.cov[0])
    likeness = unit_rows(rows @ root) @ unit_rows(found[0].point[:, :-1] @ root).T
    if np.abs(likeness).max(axis=1).min() < 0.95:  # it is a start of its own
        other = _alternate(stage, np.pad(rows, [(0, 0), (0, 1)]), None, regimes)
        found += [] if other.is_constant else [other]

    for best in sorted(found, key=lambda candidate: candidate.cost):
        if best.is_constant or not np.isfinite(best.cost):
            break
        point, _, converged = maximise(stage, best.laws, best.point[None], best.scales)
        if converged[0]:
            return replace(best, point=point[0])
    ones = np.ones_like(stage.resid[0])
    return Candidate(np.nan, constant.frame, laws, ones, np.zeros((2, stage.size)))


@dataclass(frozen=True, eq=False)
class VolatileLikelihood(Likelihood):
    """`regimes` (1, N) numbers each row's regime, and is None for scales that follow their past.

    `prepared` fixes the `scales` (d, N) and their `garch` (2, d), in the order of the frame. The
    rows that are `idle` (1, N) lack some shock. They help to choose neither scales nor laws, and
    get the usual scale, so that they weigh no more than any other row.
    """

    regimes: Array | None = None
    idle: Array | None = None
    scales: Array = field(default_factory=lambda: np.empty((0, 0)))
    garch: Array = field(default_factory=lambda: np.empty((2, 0)))

    name = "likelihood with volatility"
    options = None
    has_scales = True

    def fits(self, size: int, width: int, nobs: int) -> bool:
        shaped = self.scales.shape == (size, nobs) and self.garch.shape == (2, size)
        for by_row in (self.regimes, self.idle):
            shaped &= by_row is None or by_row.shape == (1, nobs)
        valid = (self.scales > 0).all() and ((self.garch >= 0) & (self.garch < 1)).all()
        return super().fits(size, width, nobs) and shaped and bool(valid)

    @property
    def _scales(self) -> tuple[Array, ...]:
        return (self.scales,)

    def scales_in(self, stage: FirstStage) -> Array:
        return stage.all_rows().beside(self.scales[list(self.shocks)])[0]

    def regimes_in(self, stage: FirstStage) -> Array | None:
        return None if self.regimes is None else stage.all_rows().beside(self.regimes)[0, 0]

    @property
    def recursion(self) -> Garch | None:
        return Garch(*self.garch[:, self.shocks]) if self.regimes is None else None

    def prepared(self, stage: FirstStage) -> "VolatileLikelihood | None":
        whole = sample = stage.all_rows()
        if self.idle is not None:
            sample = whole.without(np.flatnonzero(whole.beside(self.idle)[0, 0]))
        constant = Likelihood(self.orders, self.rank, self.uncorrelated).prepared(sample)
        if constant is None:
            return None
        best = _search(replace(sample, origin=None), constant, self.regimes_in(sample))

        # A sample that lacks some of the model's rows still keeps each scale in its row's place.
        scales = np.ones((self.rank, whole.places.max() + 1))
        scales[:, sample.places] = best.scales
        laws = np.array(best.laws)[..., 0]
        return replace(
            self,
            laws=laws,
            frame=best.point,
            shocks=constant.shocks,
            scales=scales,
            garch=best.garch,
        )

    def remeasured(self, draws: InMemoryStage) -> tuple["VolatileLikelihood", InMemoryStage]:
        """Each draw gets the geometric mean of its true scales and those that its own past gives.

        The true ones alone would leave out the error in measuring them. The measured ones alone
        would overstate it, since a draw's volatility does not come from its own past as a real
        one's partly does. A regime's scale rests on many rows, and is kept.
        """
        if not self.garch.any():
            return self, draws
        count, size, nobs = draws.resid.shape
        sizes = relative_sizes((self.frame[:, :-1] @ draws.resid).reshape(-1, nobs))
        scales = _without_level(Garch(*np.tile(self.garch, count)).scales(sizes)[:, :-1])
        scales = np.sqrt(scales.reshape(count, size, nobs) * draws.beside(self.scales))
        in_line = scales.swapaxes(0, 1).reshape(size, -1)  # one sample's rows after another's
        places = np.arange(count * nobs).reshape(count, nobs)
        return replace(self, scales=in_line), replace(draws, origin=places)

    def shock_parameters(self, stage: FirstStage) -> int:
        """A normal law has none. A changing scale has GARCH's two, or one a further regime."""
        regimes = self.regimes_in(stage)
        if regimes is not None and self.idle is not None:
            regimes = regimes[~stage.all_rows().beside(self.idle)[0, 0]]
        each = 2 if regimes is None else len(np.unique(regimes)) - 1
        changing = np.count_nonzero(np.ptp(self.scales_in(stage), axis=1))
        normal = (self.laws == NORMAL[:, None]).all(axis=0).sum()
        return super().shock_parameters(stage) - 2 * int(normal) + each * int(changing)

    def by_products(self, stage: FirstStage, mixing: Array) -> dict[str, Any]:
        scales = self.scales_in(stage)
        volatilities = scales / np.sqrt((scales**2).mean(axis=1, keepdims=True))
        return super().by_products(stage, mixing) | {"volatilities": volatilities}
