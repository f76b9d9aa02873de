"""One equation by OLS and by 2SLS, and the tests of the estimate against each.

Both are functions of the first stage that the fit used, so their errors are known jointly with its.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import ClassVar

import numpy as np
import pandas as pd

from hocsem.core.arrays import Array, inverse, quadratic_form
from hocsem.core.statistics import Contrasts, Statistic, explained_by, without_excluded
from hocsem.diagnostics.hypothesis import HypothesisTest, not_applicable
from hocsem.diagnostics.wald import zero_test
from hocsem.estimation import InMemoryStage
from hocsem.inference.uncertainty import assess
from hocsem.structure.equations import FittedEquations


@dataclass(frozen=True)
class Roles:
    """Positions in one equation: its `own` variable, those on its right, and its `instruments`."""

    own: int
    right: Array
    instruments: Array  # the controls that it excludes

    @classmethod
    def of(cls, fitted: FittedEquations, equation: int) -> "Roles":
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
    return fitted.present[:equation].sum() + np.arange(len(Roles.of(fitted, equation).right))


def _gap(fitted: FittedEquations, equation: int, two_stage: bool) -> _Gap:
    stage = fitted.fit.stage
    picks = 1.0 * (_places(fitted, equation)[:, None] == np.arange(len(fitted.index)))
    slopes, roles = Contrasts(fitted.statistics["params"], picks), Roles.of(fitted, equation)
    return _Gap(slopes, roles, stage.controls.precision[0], two_stage)


def exogeneity_test(fitted: FittedEquations, equation: int) -> HypothesisTest:
    name = "Exogeneity test"
    names = [fitted.design.names[j] for j in Roles.of(fitted, equation).right]
    null = f"the slopes of the equation {fitted.labels.names[equation]!r} equal those of OLS"
    if not names:
        return not_applicable(name, null, "the equation has no left-hand variable on its right.")
    gap = _gap(fitted, equation, False)
    gaps = ", ".join(f"{n} {v:+.4g}" for n, v in zip(names, fitted.fit.value(gap)[0], strict=True))
    test = zero_test(fitted, name, null, gap)
    return replace(test, note=test.note or f"The estimate less that of OLS: {gaps}.")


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
    dependence = fitted.options.as_analytic().dependence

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
        table[2, place] = quadratic_form(coef[j, z], spread) / len(z)
    return table


def two_stage(fitted: FittedEquations, equation: int) -> Array | None:
    """2SLS estimates, standard errors and first-stage F (3, terms); None if there are none."""
    key = f"2SLS {equation}"
    if (
        key not in fitted.measured
        and fitted.design.has_rows
        and Roles.of(fitted, equation).instrumented
    ):
        fitted.measured[key] = _two_stage(fitted, equation)
    return fitted.measured.get(key)


def beside_two_stage(fitted: FittedEquations, equation: int) -> pd.DataFrame | None:
    """An equation's slopes beside those of 2SLS, if it has the instruments for that."""
    if (found := two_stage(fitted, equation)) is None:
        return None
    places, own = _places(fitted, equation), fitted.uncertainty()
    estimate, error, first_stage_f = found[:, : len(places)]
    columns = {
        "estimate": own.value[places],
        "std_err": own.bse[places],
        "iv_estimate": estimate,
        "iv_std_err": error,
        "first_stage_f": first_stage_f,
        "cumulant_share": np.maximum(1 - (own.bse[places] / error) ** 2, 0),
    }
    return pd.DataFrame(columns, pd.Index(fitted.index[places].get_level_values("term")))


def compare_iv(fitted: FittedEquations, equation: int) -> pd.DataFrame:
    roles, name = Roles.of(fitted, equation), fitted.labels.names[equation]
    if not roles.instrumented:
        raise ValueError(
            f"compare_iv needs an instrument for each left-hand variable on the right of {name!r}. "
            f"It has {len(roles.right)} of those, and {len(roles.instruments)} instruments. Name "
            f"them with fit(exclude={{{fitted.left_variables[equation]!r}: [...]}})."
        )
    gap = assess(fitted.fit, _gap(fitted, equation, True), fitted.options)
    rows = beside_two_stage(fitted, equation)
    assert rows is not None
    # Without cumulants the two estimates are one, and their difference is rounding.
    rows.insert(5, "pvalue", np.where(gap.bse > 1e-6 * rows["iv_std_err"], gap.pvalues(), np.nan))
    return rows
