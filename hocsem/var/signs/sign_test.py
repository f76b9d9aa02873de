"""The test that the shocks which a fit identifies can be reconciled with a theory.

For each placement, take the model whose largest violation is least, in standard errors, and hold
that violation against its bootstrap distribution. As in Andrews and Soares (2010), restrictions
that clearly hold are left out of that distribution. The theory is rejected if every placement is.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import stats

from hocsem.core.arrays import Array, transpose, unit_rows
from hocsem.errors import quoted
from hocsem.inference.bootstrap import SETTLED, upper_tail
from hocsem.inference.covariance import CovOptions
from hocsem.inference.hypothesis import HypothesisTest
from hocsem.var.responses.bands import BandOptions, choose_blocks, draw_paths
from hocsem.var.responses.outcomes import Drawn
from hocsem.var.signs.rotations import ROUNDING
from hocsem.var.signs.sets import QUICK, REST, Models, Search

NAME, NULL = "Test of the signs", "some model keeps the identified shocks and obeys the theory"
USUALLY_TESTED, MOST_TESTED = 30, 2000  # placements, the nearest first


@dataclass(frozen=True)
class _Ingredients(Drawn):
    """A draw's restrictions, its identified shocks, and its projection on the rest."""

    search: Search

    def __call__(self, lag_coef: Array, mixing: Array, cov: Array) -> Array:
        models = Models(self.search, lag_coef, mixing, cov, QUICK)
        return np.hstack([models.rows, models.fixed, transpose(models.rest) @ models.rest])


class Violation(NamedTuple):
    """A placement's p-value, its largest violation in standard errors, and which one that is."""

    pvalue: float
    ratio: float
    restriction: int


def _values(search: Search, placement: Array, model: Array, draws: Array) -> tuple[Array, Array]:
    """The restrictions' values (C,) for a `model` (k, d), and their errors in each draw (B, C)."""
    estimate, owners, named = search.estimate, search.theory.owners, placement != REST
    rows, fixed, projection = np.split(draws, np.cumsum(search.waived.shape[::-1]), axis=1)
    signs = np.sign((model[named] * estimate.fixed[0, placement[named]]).sum(axis=1))
    drawn = unit_rows(model @ projection)
    drawn[:, named] = signs[:, None] * fixed[:, placement[named]]
    values = (estimate.rows[0] * model[owners]).sum(axis=-1)
    return values, (rows * drawn[:, owners]).sum(axis=-1) - values


def _violation(search: Search, place: int, draws: Array) -> Violation:
    estimate, placement, is_zero = search.estimate, search.placements[place], search.theory.is_zero
    among_rest = np.empty((1, 0, estimate.rest.shape[1]))
    for own in (own for own in estimate.rotated if own.placements[place]):
        # Turn the shocks among the rest once more, with each violation in its standard errors.
        errors = _values(search, placement, estimate.whole(placement, own.centres[0])[0], draws)[1]
        spread = errors.std(axis=0) + ROUNDING
        cones = estimate.cones(own.shocks, estimate.rows * (spread.mean() / spread)[:, None])[1]
        among_rest = cones.best(cones.climb(own.centres, estimate.effort.steps), 1)[0]
    values, errors = _values(search, placement, estimate.whole(placement, among_rest)[0], draws)
    spread = errors.std(axis=0) + ROUNDING
    ratios = np.where(is_zero, np.abs(values), -values) / spread
    could_bind = ratios > -np.sqrt(np.log(search.source.design.nobs))
    observed = stats.norm.isf(stats.t.sf(ratios.max(), search.degrees_of_freedom))
    # The draws of a skewed estimate may lean the wrong way, so both tails are tried.
    drawn = np.where(is_zero, np.abs(errors), [errors, -errors]) / spread
    largest = drawn[..., could_bind].max(axis=-1, initial=-np.inf)
    pvalue = max(upper_tail(tail, observed) for tail in largest)
    return Violation(float(pvalue), float(ratios.max()), int(ratios.argmax()))


def signs_test(search: Search, options: CovOptions) -> tuple[HypothesisTest, str]:
    """The test, and in words the restriction that the data resist most, if they resist any."""
    search = replace(search, waived=np.zeros_like(search.waived), is_met=True)
    source, margins = search.source, search.estimate.margins[0]
    kept = [source.labels.names[i] for i in search.identified]
    note = f"The fit identifies {quoted(kept) or 'no shock, so only the reduced form is tested'}."
    if search.estimate.admissible.any():
        note += " Some model obeys every restriction, so no draws are needed."
        return HypothesisTest(NAME, NULL, 0.0, 0, 1.0, "bootstrap", note), ""
    blocks = choose_blocks(source, "auto", None, True)
    how = BandOptions(options.reps, (), blocks, False, False, options.seed, True)
    draws = draw_paths(source, _Ingredients(search), how, options.n_jobs, options.progress)[0].paths
    nearest = np.argsort(-margins)[:MOST_TESTED]
    best = max(_violation(search, place, draws) for place in nearest[:USUALLY_TESTED])
    if best.pvalue <= SETTLED:  # before rejecting, look further
        best = max([best, *(_violation(search, own, draws) for own in nearest[USUALLY_TESTED:])])
    worst = search.theory.describe(np.array([best.restriction]))
    size = f"{best.ratio:.1f} standard errors"
    note += f" The data resist most the restriction that {worst} (by {size})."
    return HypothesisTest(NAME, NULL, best.ratio, 0, best.pvalue, "bootstrap", note), worst
