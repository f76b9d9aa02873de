"""A VAR identified by signs: one admissible model, and the search that gives all the others."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, NoReturn

import numpy as np
from scipy.optimize import linear_sum_assignment

from hocsem.checks.checks import Checks
from hocsem.checks.verdict import ASSUMED, WHICH, Outcome, cannot_tell, p_text
from hocsem.core.arrays import Array
from hocsem.core.memory import remembered
from hocsem.core.statistics import Impact, sd_impact
from hocsem.errors import IdentificationError, LabelingError, quoted, warn
from hocsem.estimation import Estimator, Fit
from hocsem.estimation.variance.influence_functions import Factored
from hocsem.inference.uncertainty import Uncertainty
from hocsem.labels.labels import Labels, free_pattern
from hocsem.storage.codec import record
from hocsem.var.fitted import FittedVAR
from hocsem.var.responses.outcomes import Drawn, Responses, holding
from hocsem.var.responses.outcomes import Outcome as Shown
from hocsem.var.signs.sets import Bounds, Search
from hocsem.var.signs.sign_test import signs_test
from hocsem.var.signs.theory import Theory

LEVEL = 0.05  # at which the data reject a theory
WITHIN_NOISE = 2.58  # standard errors, within which an identified shock's impact counts as zero
TYPICAL_HORIZONS = 12  # over which the median model is chosen, and sets are compared
NO_ERRORS = (
    "The estimate is one admissible model, with no standard error. Intervals hold the whole set."
)


@dataclass(frozen=True)
class SignScheme(Estimator):
    """It names the scheme in files and legends. A set has no single solution or derivative."""

    name = "signs"

    def solve(self, *_: Any, **__: Any) -> NoReturn:
        raise IdentificationError("Signs identify a set of models, and not one.")

    differentiate = solve


@record("fitted_signs")
@dataclass(frozen=True, eq=False, kw_only=True)
class FittedSigns(FittedVAR):
    search: Search

    @property
    def source(self) -> FittedVAR:
        return self.search.source

    @property
    def set_title(self) -> str:
        if self.search.is_met:
            return "the identified set and one model in it"
        return "for the model nearest to the theory"

    def impact(self, scale: str) -> Impact:
        """An identified shock keeps its size, though a likelihood's are not quite uncorrelated."""
        if scale != "sd":
            return super().impact(scale)
        sizes = np.linalg.norm(self.mixing[0], axis=0)
        sizes /= np.linalg.norm(sd_impact(self.mixing, self.fit.cov)[0], axis=0)
        return Impact(None, np.sqrt(self.inflation) * sizes)

    def uncertainty(self, what: str = "params") -> Uncertainty:
        value = self.value(what)
        return Uncertainty(value, Factored(np.full((len(value),) * 2, np.nan)), has_intervals=False)

    standard_errors = uncertainty

    def require_size(self, shock: int, variable: int) -> None:
        if abs(self.search.theory.patterns[shock, variable]) != 1:
            raise ValueError(
                f"To size {self.labels.names[shock]!r} by its impact on "
                f"{self.design.names[variable]!r}, that impact needs a sign in impact_signs."
            )

    def bounds(self, outcome: Shown) -> Array:
        return holding(self.search.estimate.bounds(outcome)[0], np.array([self.paths(outcome)] * 2))

    @property
    def band_df(self) -> float:
        return self.search.degrees_of_freedom if self.search.identified.size else np.inf

    def in_draws(self, outcome: Shown) -> Drawn:
        return Bounds(self.search, outcome)


@remembered
def typical(search: Search) -> Shown:
    """The responses by which models are compared."""
    last = max(TYPICAL_HORIZONS, int(search.theory.horizons.max()))
    periods = last if search.source.design.lags else 0
    return Responses(Impact(), {}, np.zeros(search.theory.weights.shape[1], bool), periods)


def by_theory_alone(fitted: FittedVAR, theory: Theory) -> Search:
    nothing = np.zeros((0, len(theory.owners)), dtype=bool)
    return Search(fitted.recursive(None), theory, np.empty(0, dtype=int), nothing)


def with_the_data(checks: Checks[FittedVAR], theory: Theory) -> Search:
    """The search that keeps the shocks which a fit identifies."""
    fitted, identified = checks.fitted, np.flatnonzero(checks.identified_units())
    if not fitted.estimator.uncorrelated:
        raise ValueError(
            "Sign restrictions take the shocks to be uncorrelated, and this fit does not. Fit with "
            "uncorrelated=True."
        )
    if not identified.size:
        return by_theory_alone(fitted, theory)
    waived = np.zeros((len(identified), len(theory.owners)), dtype=bool)
    if theory.is_zero.any():
        found = fitted.standard_errors("impact")
        is_small = (np.abs(found.value) < WITHIN_NOISE * found.bse).reshape(fitted.mixing.shape[1:])
        waived = is_small[np.abs(theory.weights).argmax(axis=1)][:, identified].T & theory.is_zero
    return Search(fitted, theory, identified, waived)


def _require_a_rotation(search: Search) -> None:
    models, theory = search.estimate, search.theory
    if models.admissible.any():
        return
    (own,) = models.rotated
    values = own.cones.values(own.centres[:, :1])[0, 0]
    failing = np.flatnonzero(np.where(theory.is_zero, -np.abs(values), values) < -1e-6)
    raise LabelingError(
        "No rotation fits these restrictions, even with no shock held fixed: given the VAR's "
        "residuals and lags, they contradict each other. Drop or relax one of these: "
        f"{theory.describe(failing)}."
    )


def _tested(search: Search) -> tuple[Search, dict[str, Outcome]]:
    """Refuse a theory that the data reject. If it is narrowly missed, take the nearest models."""
    _require_a_rotation(by_theory_alone(search.source, search.theory))
    test, worst = signs_test(search, search.source.options.for_test(None, 0, None, None))
    if test.pvalue <= LEVEL:
        raise LabelingError(
            f"The data reject this theory ({p_text(test.pvalue)}): no model has these signs and "
            f"keeps the shocks that the fit identifies. {test.note} Reconsider that restriction "
            "first, or pass theory_only=True for the textbook scheme, which rotates every shock."
        )
    if search.estimate.admissible.any():
        return search, {}
    miss = (
        "No model obeys the theory exactly: the estimate violates some restrictions, and most of "
        f"all that {worst}. That may be noise ({p_text(test.pvalue)})"
    )
    warn(f"{miss}, so the models that come nearest are used.")
    doubt = f"{miss}, so the estimates of {WHICH} are those that come nearest."
    return replace(search, is_met=False), {"theory": cannot_tell(doubt, test.pvalue)}


def _own_variables(fitted: FittedVAR, given: Any, theory: Theory, mixing: Array) -> tuple[int, ...]:
    """The variable that each shock belongs to: its namesake, or the first that has its sign."""
    names = fitted.design.names
    merit = np.abs(mixing.T) / np.sqrt(np.diag(fitted.fit.cov[0])) + 2 * (abs(theory.patterns) == 1)
    for j, (shock, signs) in enumerate(given.items() if isinstance(given, Mapping) else ()):
        merit[j] += 8 * np.isin(names, shock) + np.isin(names, list(signs)[:1])
    merit[theory.patterns == 0] = -100
    return tuple(linear_sum_assignment(merit, maximize=True)[1].tolist())


def _inherited(checks: Checks[FittedVAR], identified: Array) -> dict[str, Outcome]:
    """What the fit's checks hold against the shocks that are kept. Their names play no part."""
    verdict, units, found = checks.verdict(), identified.tolist(), {}
    for status in ("failed", "inconclusive") if units else ():
        for name in set(verdict.checks(status, units)) - {"labelling", "default labels", "proxy"}:
            message = f"In the fit behind these sets: {verdict.message(name, units)}"
            found[name] = replace(
                verdict.outcomes[name], message=message, touches=None, own_messages={}
            )
    return dict(sorted(found.items()))


def sign_svar(
    checks: Checks[FittedVAR], given: Any, theory: Theory, theory_only: bool
) -> tuple[FittedSigns, dict[str, Outcome]]:
    """The scheme, and the outcomes of its checks."""
    fitted, outcomes = checks.fitted, {"identification": ASSUMED}
    search = by_theory_alone(fitted, theory) if theory_only else with_the_data(checks, theory)
    if not search.identified.size:
        _require_a_rotation(search)
    elif search.waived.any() or not search.estimate.admissible.any():
        search, doubts = _tested(search)
        outcomes |= doubts
    mixing = search.estimate.root[0] @ search.estimate.median_target(typical(search)).T
    is_tiny = np.abs(mixing) < 1e-6 * np.sqrt(np.diag(fitted.fit.cov[0]))[:, None]
    mixing[is_tiny & (theory.patterns.T == 0)] = 0
    kept = quoted(fitted.labels.names[i] for i in search.identified)
    alone = "by theory alone" + ("" if theory_only else ", since the fit identifies no shock")
    rule = f"by theory, keeping what the fit identifies: {kept}" if kept else alone
    targets, free = _own_variables(fitted, given, theory, mixing), free_pattern(*mixing.T.shape)
    labels = Labels(targets, theory.names, rule, free, theory.patterns)
    fit = Fit(fitted.fit.stage, SignScheme((3,), len(targets), True), mixing[None])
    options = replace(search.source.options.as_analytic(), no_intervals=NO_ERRORS)
    scheme = FittedSigns(fitted.design, fit, labels, options, search=search)
    return scheme, outcomes | _inherited(checks, search.identified)
