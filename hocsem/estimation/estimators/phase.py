"""The phase estimator: the paper's restriction, on terms that are bounded.

It finds the rows of Lambda, each scaled to its error's frequency at `LEVEL`, that make every gap of
`influence.phases` zero. That is d (d - 1) equations for the directions and d for the scales. As the
level goes to one, the gaps become the third cross-cumulants and this becomes the paper's estimator.
"""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from hocsem.core.arrays import Array, inverse, solve, transpose, unit_rows
from hocsem.estimation.estimators.base import Derivative, Estimator
from hocsem.estimation.estimators.least_squares import are_collinear
from hocsem.estimation.estimators.refined import Refined
from hocsem.estimation.estimators.tensor import with_covariances
from hocsem.estimation.first_stage.residuals import Residuals
from hocsem.estimation.first_stage.stage import FirstStage
from hocsem.estimation.first_stage.trimmed import Trimmed, bulk
from hocsem.estimation.variance.phases import Phases, every_pair, usable

LEVEL = 0.87
MAX_STEPS = 30
LONGEST_STEP = 0.3


def _equations(rows: Trimmed, forms: Array) -> Phases:
    return Phases(rows, forms, every_pair(forms.shape[1]), levels=True)


def _newton(rows: Trimmed, start: Array) -> tuple[Array, Array]:
    """Solve from the forms `start` (B, d, d), by steps ``forms <- (I + E) forms``."""
    batch, size, _ = start.shape
    target = np.repeat([0, math.log(LEVEL)], [size * (size - 1), size])
    forms, converged = start.copy(), np.zeros(batch, dtype=bool)
    active = np.flatnonzero(np.isfinite(start).all(axis=(1, 2)))
    for _ in range(MAX_STEPS):
        if not active.size:
            break
        members = rows if len(active) == batch else rows[active]
        with np.errstate(divide="ignore", invalid="ignore"):
            values, jacobian = _equations(members, forms[active]).linearize()
        step = solve(jacobian.reshape(-1, size**2, size**2), (target - values)[..., None])
        length = np.abs(step).max(axis=(1, 2))
        step = (
            np.nan_to_num(step)
            * np.nan_to_num(LONGEST_STEP / np.maximum(length, LONGEST_STEP))[:, None, None]
        )
        forms[active] += step.reshape(-1, size, size) @ forms[active]
        # Convergence is quadratic, so after a step this short the error is near rounding.
        converged[active] = length < 3e-6
        active = active[length >= 3e-6]
    return forms, converged


class Phase(Estimator):
    """Its mixing columns have a scale that matters: their inverse holds the frequencies."""

    name, fallback = "phase", "refined"
    failure = "the phases of the characteristic function cannot be made additive"
    tests = {"identification": "asymmetry", "specification": "phase"}
    likely_fault = "a volatility that the errors share, which the default estimator allows"
    bounded = True

    @classmethod
    def in_place_of(cls, other: Estimator, size: int) -> Estimator | None:
        return cls((3,), size) if other.rank == size else None

    def configured(
        self, size: int, given: Mapping[str, Any], rng: np.random.Generator
    ) -> Estimator:
        for option, clash, remedy in (
            (
                f"order={self.orders[0] if len(self.orders) == 1 else self.orders}",
                self.orders != (3,),
                "It rests on asymmetry, as order=3 does.",
            ),
            ("uncorrelated=True", self.uncorrelated, "Pass uncorrelated=False."),
            ("n_shocks or HOCFactor", self.rank != size, "It estimates every shock."),
        ):
            if clash:
                raise ValueError(f"method='phase' cannot be combined with {option}. {remedy}")
        return super().configured(size, given, rng)

    def solve(
        self, samples: Residuals, guess: Array | None = None, *, nearby: bool = False
    ) -> tuple[Array, Array]:
        core = bulk(samples)
        rows, (batch, size, _) = usable(core), core.cov.shape
        forms, found = np.tile(np.eye(size), (batch, 1, 1)), np.zeros(batch, dtype=bool)
        # After the guess come the cumulant estimates without the outermost rows. The one with
        # uncorrelated errors is biased, but it always exists.
        starts = [] if nearby else [Refined((3,), size), Refined((3,), size, uncorrelated=True)]
        for starter in ([None] if guess is not None else []) + starts:
            if not (pending := np.flatnonzero(~found)).size:
                break
            part, some = (core, rows) if len(pending) == batch else (core[pending], rows[pending])
            if starter is None:
                start = np.tile(inverse(np.asarray(guess)), (len(pending), 1, 1))
            else:
                mixing, exists = starter.solve(part)
                start = inverse(np.where(exists[:, None, None], mixing, np.nan))
                spread = np.sqrt(np.einsum("bid,bde,bie->bi", start, part.cov, start))
                start *= math.sqrt(-2 * math.log(LEVEL)) / spread[..., None]
            solved, converged = _newton(some, start)
            directions = unit_rows(transpose(some.whitener @ inverse(solved)))
            converged &= ~are_collinear(np.nan_to_num(directions))
            forms[pending[converged]], found[pending] = solved[converged], converged
        return inverse(forms), found

    def differentiate(self, stage: FirstStage, mixing: Array) -> Derivative:
        """A move m of the equations is undone by ``E = -J^-1 m``, which moves A by ``-A E``."""
        batch, size, _ = mixing.shape
        _, phases, jacobian = _equations(usable(bulk(stage)), inverse(mixing)).influence(stage)
        undone = transpose(inverse(jacobian.reshape(batch, size**2, size**2)))
        return with_covariances(
            stage, phases, mixing[:, None] @ undone.reshape(batch, -1, size, size)
        )
