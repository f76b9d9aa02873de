"""The phase estimator: the paper's restriction, on terms that are bounded.

It finds the rows of Lambda that make every gap of `variance.phases` zero. Each is scaled to the
frequency at which its error's characteristic function has the modulus `MODULUS`. That is d (d - 1)
equations for the directions and d for the scales. As the modulus goes to one, the gaps become the
third cross-cumulants and this becomes the paper's estimator.
"""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from hocsem.core.arrays import Array, inverse, solve, transpose, unit_rows
from hocsem.estimation.estimators.base import Derivative, Estimator
from hocsem.estimation.estimators.least_squares import are_collinear, descend
from hocsem.estimation.estimators.refined import Refined
from hocsem.estimation.estimators.tensor import with_covariances
from hocsem.estimation.first_stage.residuals import Residuals, Trimmed, bulk
from hocsem.estimation.first_stage.stage import FirstStage
from hocsem.estimation.variance.moments import Phases, every_pair, usable

MODULUS = 0.87
MAX_STEPS = 30
LONGEST_STEP = 0.3


def _equations(rows: Trimmed, forms: Array) -> Phases:
    return Phases(rows, forms, every_pair(forms.shape[1]), levels=True)


def _newton(rows: Trimmed, start: Array) -> tuple[Array, Array]:
    """Solve from the forms `start` (B, d, d), by steps ``forms <- (I + E) forms``."""
    batch, size, _ = start.shape
    target = np.repeat([0, math.log(MODULUS)], [size * (size - 1), size])

    def propose(members: Array, forms: Array, _: Array) -> tuple[Array, Array]:
        some = rows if len(members) == batch else rows[members]
        with np.errstate(divide="ignore", invalid="ignore"):
            values, jacobian = _equations(some, forms).linearize()
            step = solve(jacobian.reshape(-1, size**2, size**2), (target - values)[..., None])
            length = np.abs(step).max(axis=(1, 2))
            step *= (LONGEST_STEP / np.maximum(length, LONGEST_STEP))[:, None, None]
        return forms + step.reshape(-1, size, size) @ forms, length

    def is_lost(forms: Array) -> Array:
        return np.asarray(~np.isfinite(forms).all(axis=(1, 2)))

    # These are equations and not a minimum, so with a loss of zero every step is taken.
    forms, _, converged = descend(
        start,
        lambda at, _: np.zeros(len(at)),
        propose,
        0,
        ~is_lost(start),
        is_lost,
        3e-6,
        MAX_STEPS,
    )
    return forms, converged


class Phase(Estimator):
    """Its mixing columns have a scale that matters: their inverse holds the frequencies."""

    name = "phase"
    options = ()
    bounded = True

    def configured(
        self, size: int, given: Mapping[str, Any], rng: np.random.Generator
    ) -> Estimator:
        for option, clash, remedy in (
            (
                f"order={self.orders[0] if len(self.orders) == 1 else self.orders}",
                self.orders != (3,),
                "It uses the errors' asymmetry, as order=3 does.",
            ),
            ("uncorrelated=True", self.uncorrelated, "Pass uncorrelated=False."),
            ("n_shocks or HOCFactor", self.rank != size, "It estimates every shock."),
        ):
            if clash:
                raise ValueError(f"method='phase' cannot be combined with {option}. {remedy}")
        return self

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
                start *= math.sqrt(-2 * math.log(MODULUS)) / spread[..., None]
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
