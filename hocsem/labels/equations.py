"""A fitted system of equations."""

from abc import abstractmethod
from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple, TypeVar

import numpy as np
import pandas as pd

from hocsem.core.arrays import Array
from hocsem.core.statistics import (
    Coefficients,
    Impact,
    Statistic,
    structural,
    unit_impact,
)
from hocsem.errors import IdentificationError
from hocsem.estimation import Estimator, Fit, InMemoryStage, try_fit
from hocsem.estimation.prediction import Equations, predict
from hocsem.estimation.regressed import Regressed
from hocsem.estimation.short_panels import suit_panel
from hocsem.inference.covariance import CovOptions
from hocsem.inference.uncertainty import Uncertainty
from hocsem.inputs.names import position
from hocsem.labels.fitted import Fitted, two_level_index
from hocsem.labels.labeler import Labeler
from hocsem.labels.labels import Labels, free_pattern
from hocsem.labels.robust_set import ConfidenceSet, robust_conf_set

E = TypeVar("E", bound="FittedEquations")


class Target(NamedTuple):
    """One reported number, whose robustness is in question."""

    title: str
    key: tuple[str, str]  # names it in another fit
    statistic: Statistic
    unit: int  # the equation or shock whose verdict is its own
    errors: tuple[int, int]  # the two errors that it is most about


class Conventional(NamedTuple):
    """A `Target` by another `method`, with a `note` on what that assumes."""

    method: str
    found: Uncertainty
    note: str
    doubtful: bool = False


class FittedEquations(Fitted):
    """What a system and a VAR share: each shock is the error of one variable's equation."""

    @staticmethod
    def default_labels(fit: Fit, design: Regressed) -> tuple[Fit, Labels]:
        return Labeler(fit, design.names, design.exog_names, flips=False).default()

    def labelled(self: E, signs: Any, impact_signs: Any, causal_order: Any, names: Any) -> E:
        design, size = self.design, len(self.design.names)
        if signs is not None or causal_order is not None:
            self.require_equations("Signs of coefficients and causal orders are")
        if causal_order is not None and len(self.labels.names) < size:
            raise IdentificationError(f"A causal order needs all {size} shocks.")
        labeler = Labeler(self.fit, design.names, design.exog_names, self.flips)
        return self.relabelled(
            *labeler.relabel(self.labels, signs, impact_signs, causal_order, names)
        )

    def refitted(self: E, estimator: Estimator, design: Regressed, options: CovOptions) -> E | None:
        """The same model and labelling rule under other choices; None if it has no solution."""
        estimator, design = suit_panel(estimator, design)
        if (fit := try_fit(design.stage, estimator)) is None:
            return None
        labels = self.labels
        own = self.estimator.with_more_controls(
            len(design.exog_names) - len(self.design.exog_names)
        )
        if (lifted := own.imposed.zeros & ~estimator.imposed.zeros).any():  # they still name shocks
            signs = free_pattern(*lifted.shape)
            signs[:, : labels.signs.shape[1]] = labels.signs
            labels = replace(labels, signs=np.where(lifted, 0, signs))
        fit, labels = Labeler(fit, design.names, design.exog_names, self.flips).again(labels)
        return type(self)(design, fit, labels, options).settled()

    @abstractmethod
    def target(self, equation: Any, term: Any) -> Target:
        """The reported number that a user names."""

    @abstractmethod
    def conventional(self, target: Target) -> list[Conventional]:
        """The target by the usual methods, which use no higher cumulants."""

    def conf_set(self, equation: Any, term: Any, alpha: float) -> ConfidenceSet:
        """The set for one slope that needs no identification."""
        model = self.design, self.estimator, self.options.dependence, self.labels
        return robust_conf_set(*model, equation, term, alpha, self.rows(), self.flips)

    def require_equations(self, what: str) -> None:
        if not self.fit.rows_identified:
            raise IdentificationError(
                f"{what} not identified: with {len(self.labels.names)} of "
                f"{len(self.design.names)} shocks, the cumulants give their columns of the "
                "mixing matrix and nothing else. Rows of Lambda, the shocks and their variances "
                "need uncorrelated=True."
            )

    @property
    def statistics(self) -> dict[str, Statistic]:
        coefficients = Coefficients(self.labels.targets)
        if self.estimator.imposed.restricted:
            precision = self.fit.stage.controls.precision[0]
            coefficients = Coefficients(
                self.labels.targets, self.estimator.imposed.zeros, precision
            )
        return {"params": coefficients, "impact": Impact()}

    @cached_property
    def index(self) -> pd.MultiIndex:
        self.require_equations("The equations' coefficients are")
        terms, equations = self.design.names + self.design.exog_names, list(self.labels.names)
        return two_level_index([equations, terms], np.nonzero(self.present))

    def units_of(self, what: str) -> Array:
        return np.nonzero(self.present)[0] if what == "params" else super().units_of(what)

    @property
    def left_variables(self) -> list[str]:
        return [self.design.names[j] for j in self.labels.targets]

    def locate(self, name: Any) -> int:
        return position(name, self.unit, list(self.labels.names), self.left_variables)

    def tail_values(self) -> Array:
        """The values (d, n) by which a row is in a variable's tail."""
        return self.design.endog

    def rows(self) -> Array:
        """Lambda (r, d)."""
        rows = structural(self.mixing, self.fit.cov, self.labels.targets)[0]
        return np.where(self.estimator.imposed.zeros[:, : rows.shape[1]], 0, rows)

    def columns(self) -> Array:
        """The inverse of Lambda (d, r), or unit impacts where that is not identified."""
        if not self.fit.rows_identified:
            return unit_impact(self.mixing[0], self.labels.targets)
        return self.mixing[0] / np.diag(self.rows() @ self.mixing[0])

    def equation(self, i: int) -> Equations:
        """How to predict one equation's left-hand variable from the variables on its right."""
        size, coefficients = len(self.design.names), np.zeros(self.present.shape)
        coefficients[self.present] = self.value("params")
        slopes, controls = np.split(coefficients[[i]], [size], axis=1)
        error = np.eye(size)[[self.labels.targets[i]]] - slopes
        equation = Equations([self.left_variables[i]], slopes, controls, error)
        return self.with_effects(("effects", i), equation)

    def predict_equation(self, i: int, new: Any, namespace: Mapping[str, Any]) -> pd.DataFrame:
        return predict(self.design, new, namespace, self.equation(i))

    def shocks(self, piece: InMemoryStage) -> Array:
        self.require_equations("The shocks are")
        stage, rows = self.fit.stage, self.rows()
        shocks = rows @ piece.raw_resid()[0]
        if self.estimator.imposed.zeros[:, stage.size :].any():
            left_out = (stage.coef - self.estimator.imposed.reduced_form(stage, self.mixing))[0]
            shocks += piece.controls.times(rows @ left_out)
        return shocks

    def errors(self, piece: InMemoryStage) -> Array:
        return self.shocks(piece)
