"""An equation's instruments: their strength, and the estimate set against 2SLS and OLS."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import ClassVar

import numpy as np
import pandas as pd

from hocsem.checks.checks import Checks
from hocsem.checks.instruments import (
    WEAK_F,
    Block,
    Instruments,
    Strength,
    conditional_strength,
    reported_f,
)
from hocsem.checks.wald import zero_test
from hocsem.core.arrays import Array, inverse, quadratic_form
from hocsem.core.memory import remembered
from hocsem.core.statistics import Contrasts, Statistic, explained_by, without_excluded
from hocsem.estimation import Dependence, FirstStage, InMemoryStage
from hocsem.inference.hypothesis import HypothesisTest, not_applicable
from hocsem.labels.equations import FittedEquations
from hocsem.labels.fitted import Fitted

# An equation's instruments: which they are, and how well they predict its regressors.


@dataclass(frozen=True)
class Roles:
    """Positions in one equation: its `own` variable, those on its right, and its `instruments`."""

    own: int
    right: Array
    instruments: Array  # the controls that it excludes

    @classmethod
    def of(cls, fitted: Fitted, equation: int) -> "Roles":
        variables, controls = np.split(fitted.present[equation], [len(fitted.design.names)])
        own = fitted.labels.targets[equation]
        return cls(own, np.flatnonzero(variables), np.flatnonzero(~controls))

    @property
    def instrumented(self) -> bool:
        return 0 < len(self.right) <= len(self.instruments)

    def slopes(self, products: Array) -> Array:
        """The regression of its own variable on the others, given their mean `products`."""
        right = products[..., self.right, :]
        return np.asarray((inverse(right[..., self.right]) @ right[..., self.own, None])[..., 0])


def orthonormalising(stage: FirstStage, instruments: Array) -> Array:
    """The matrix (k, k) that turns the instruments' coefficients into orthonormal ones'."""
    precision = stage.controls.precision[0]
    return inverse(np.linalg.cholesky(precision[np.ix_(instruments, instruments)]))


@remembered
def _excluded(stage: FirstStage, dependence: Dependence, columns: tuple[int, ...]) -> Instruments:
    to_orthonormal = orthonormalising(stage, np.array(columns))
    coef = stage.coef[0][:, columns] @ to_orthonormal.T
    on_controls = to_orthonormal @ stage.controls.precision[0][list(columns)]

    def blocks(piece: InMemoryStage) -> Iterator[Block]:
        instruments = piece.controls.times(on_controls)
        yield slice(None), instruments, piece.raw_resid()[0] + coef @ instruments

    return Instruments(stage, dependence, coef, blocks)


def instruments_of(fitted: Fitted, equation: int) -> Instruments:
    """The controls that an equation excludes. It must have some."""
    columns = tuple(Roles.of(fitted, equation).instruments.tolist())
    return _excluded(fitted.fit.stage, fitted.options.dependence, columns)


def strength_for(fitted: Fitted, equation: int, variable: int, given: list[int]) -> Strength:
    if len(Roles.of(fitted, equation).instruments) <= len(given):
        return Strength(0.0, 0.0)
    return conditional_strength(instruments_of(fitted, equation), variable, tuple(given))


def effective_fs(fitted: Fitted, equation: int) -> Array | None:
    """Each regressor's effective F, given the others; None if it was not saved with the result."""
    right = Roles.of(fitted, equation).right.tolist()

    def compute() -> Array:
        found = [strength_for(fitted, equation, j, [k for k in right if k != j]) for j in right]
        return np.array([own.effective for own in found])

    return fitted.from_rows(("effective F", equation), compute)


def has_strong_instruments(fitted: Fitted, equation: int) -> bool:
    """Whether they identify the equation with no help from the cumulants."""
    if not Roles.of(fitted, equation).instrumented:
        return False
    found = effective_fs(fitted, equation)
    return found is not None and bool(found.min() >= WEAK_F)


def well_predicted(fitted: Fitted, equation: int) -> list[int]:
    """Some regressors for which instruments that cannot serve them all are strong."""
    right, found = Roles.of(fitted, equation).right.tolist(), list[int]()
    for j in right:
        if strength_for(fitted, equation, j, found).effective >= WEAK_F:
            found.append(j)
    return found[: len(right) - 1]


def predictors(fitted: Fitted, equation: int, variables: Array) -> Array:
    """The instruments' weights (m, k) in their covariances with some `variables` (m, d)."""
    stage, columns = fitted.fit.stage, Roles.of(fitted, equation).instruments
    to_orthonormal = orthonormalising(stage, columns)
    return np.asarray(variables @ stage.coef[0][:, columns] @ to_orthonormal.T @ to_orthonormal)


# One equation by OLS and by 2SLS, and the tests of the estimate against each.
#
# Both are functions of the first stage that the fit used, so their errors are known jointly with
# its.


@dataclass(frozen=True)
class _Gap(Statistic):
    """An equation's `slopes` less those of OLS, or of 2SLS."""

    slopes: Statistic
    roles: Roles
    precision: Array
    two_stage: bool
    uses_coef: ClassVar[bool] = True

    def __call__(self, mixing: Array, cov: Array, coef: Array) -> Array:
        products = explained_by(coef, self.roles.instruments, self.precision)
        if not self.two_stage:
            products = products + cov
        return self.slopes(mixing, cov, coef) - self.roles.slopes(products)


def _places(fitted: FittedEquations, equation: int) -> Array:
    """Where an equation's slopes are in `params`."""
    return np.asarray(fitted.places[equation, Roles.of(fitted, equation).right])


def _slopes(fitted: FittedEquations, equation: int) -> Statistic:
    places = _places(fitted, equation)
    return Contrasts.picking(fitted.statistics["params"], places, len(fitted.index))


def _gap(fitted: FittedEquations, equation: int, two_stage: bool) -> _Gap:
    precision = fitted.fit.stage.controls.precision[0]
    return _Gap(_slopes(fitted, equation), Roles.of(fitted, equation), precision, two_stage)


def pull_toward_ols(fitted: FittedEquations, equation: int) -> float:
    """How far each spare instrument may pull a slope toward OLS, in that slope's standard errors.

    By Nagar's approximation it is ``rho * noise``. `noise` is one over the root of the
    concentration parameter, and rho the correlation of the regressor's residual with the error. A
    sample that is pulled far understates rho, so that is taken at the far end of the 95% interval.
    """
    right, cov, row = Roles.of(fitted, equation).right, fitted.fit.cov[0], fitted.rows()[equation]
    slopes = fitted.fit.covariance(_slopes(fitted, equation), fitted.options.dependence)[0]
    moves = slopes / np.sqrt(np.diag(slopes))[:, None]  # of all the slopes, with each by one error
    spread = np.sqrt(row @ cov @ row)
    noise = np.sqrt(np.diag(moves @ cov[np.ix_(right, right)] @ moves.T)) / spread
    rho, reach = np.abs(moves @ cov[right] @ row) / (noise * spread**2), 1.96 * noise
    furthest = (rho + reach) / np.sqrt(1 + 2 * rho * reach + reach**2)
    return float((furthest * noise).max())


def exogeneity_test(checks: Checks[FittedEquations], equation: int) -> HypothesisTest:
    fitted, name = checks.shown, "Exogeneity test"
    names = [fitted.design.names[j] for j in Roles.of(fitted, equation).right]
    null = f"the slopes of the equation {fitted.labels.names[equation]!r} equal those of OLS"
    if not names:
        return not_applicable(name, null, "the equation has no endogenous regressor.")
    gap = _gap(fitted, equation, False)
    gaps = ", ".join(f"{n} {v:+.4g}" for n, v in zip(names, fitted.fit.value(gap)[0], strict=True))
    test = zero_test(checks.reported, name, null, gap, equation)
    ols = "OLS on the rescaled rows that this fit uses" if fitted.design.equalised else "OLS"
    return replace(test, note=test.note or f"This estimate minus that of {ols}: {gaps}.")


def _scores(
    weights: Array, on_resid: Array, on_controls: Array, piece: InMemoryStage
) -> Iterator[Array]:
    """Each row's ``weights @ controls``, times an error made of its residuals and controls."""
    error = on_resid @ piece.raw_resid()[0] + piece.controls.times(on_controls[None])[0]
    yield piece.controls.weigh((piece.controls.times(weights) * error)[None])


def _two_stage(fitted: FittedEquations, equation: int) -> Array:
    stage, roles = fitted.fit.stage, Roles.of(fitted, equation)
    coef, precision, z = stage.coef[0], stage.controls.precision[0], roles.instruments
    included = fitted.present[equation, stage.size :]
    dependence = fitted.options.dependence

    def covariance(weights: Array, on_resid: Array, on_controls: Array) -> Array:
        return dependence.covariance(stage, partial(_scores, weights, on_resid, on_controls))[0]

    def short(rows: Array) -> Array:
        """Coefficients on all the controls, as they would be without the instruments."""
        return without_excluded(rows, np.broadcast_to(~included, rows.shape), precision)

    explained, eye = explained_by(coef, z, precision), np.eye(stage.size)
    reduced = short(coef)
    added = coef - reduced
    slopes = roles.slopes(explained)
    row = eye[roles.own] - slopes @ eye[roles.right]
    # A row moves each estimate by its error times a combination of its controls.
    of_slopes = inverse(explained[np.ix_(roles.right, roles.right)]) @ added[roles.right]
    of_controls = short(precision) - reduced[roles.right].T @ of_slopes
    cov = covariance(np.vstack([of_slopes, of_controls[included]]), row, row @ added)
    table = np.full((3, len(cov)), np.nan)
    table[0], table[1] = np.append(slopes, (row @ reduced)[included]), np.diag(cov) ** 0.5
    for place, j in enumerate(roles.right):
        spread = covariance(precision[z], eye[j], 0 * coef[j])
        wald, alone = quadratic_form(coef[j, z], spread), strength_for(fitted, equation, j, [])
        table[2, place] = reported_f(instruments_of(fitted, equation), float(wald), alone)
    return table


def two_stage(fitted: FittedEquations, equation: int) -> Array | None:
    """2SLS estimates, standard errors and first-stage F (3, terms); None if there are none."""
    if not Roles.of(fitted, equation).instrumented:
        return None
    return fitted.from_rows(("2SLS", equation), partial(_two_stage, fitted, equation))


def cumulant_share(gap: Array, error: Array, iv_error: Array) -> Array:
    """The share of the precision that 2SLS lacks, or more if the `gap` between the two shows more.

    With a share s the gap has the variance ``s * iv_error**2``. So it shows that s is at least the
    share that puts it 1.96 standard errors from zero.
    """
    by_precision, by_gap = 1 - (error / iv_error) ** 2, (gap / (1.96 * iv_error)) ** 2
    return np.asarray(np.maximum(by_precision, by_gap).clip(0, 1))


def beside_two_stage(fitted: FittedEquations, equation: int) -> pd.DataFrame | None:
    """An equation's slopes beside those of 2SLS, if it has the instruments for that."""
    if (found := two_stage(fitted, equation)) is None:
        return None
    places, own = _places(fitted, equation), fitted.standard_errors()
    estimate, error, first_stage_f = found[:, : len(places)]
    share = cumulant_share(own.value[places] - estimate, own.bse[places], error)
    effective_f = effective_fs(fitted, equation)
    columns = {
        "estimate": own.value[places],
        "std_err": own.bse[places],
        "iv_estimate": estimate,
        "iv_std_err": error,
        "first_stage_f": first_stage_f,
        "cumulant_share": share * fitted.estimator.settings["use_cumulants"],
        "effective_f": first_stage_f if effective_f is None else effective_f,
    }
    return pd.DataFrame(columns, pd.Index(fitted.index[places].get_level_values("term")))


def compare_iv(checks: Checks[FittedEquations], equation: int) -> pd.DataFrame:
    fitted = checks.shown
    roles, name = Roles.of(fitted, equation), fitted.labels.names[equation]
    if not roles.instrumented:
        raise ValueError(
            "compare_iv needs an instrument for each endogenous regressor in the equation "
            f"{name!r}. It has {len(roles.right)} of those, and {len(roles.instruments)} "
            f"instruments. Name them with fit(exclude={{{fitted.left_variables[equation]!r}: "
            "[...]})."
        )
    gap = checks.reported.assess(_gap(fitted, equation, True), equation)
    rows = beside_two_stage(fitted, equation)
    assert rows is not None
    if checks.reported.withheld[equation]:
        rows["std_err"] = np.nan
    # Without cumulants the two estimates are one, and their difference is rounding.
    rows.insert(5, "pvalue", np.where(gap.bse > 1e-6 * rows["iv_std_err"], gap.pvalues(), np.nan))
    return rows
