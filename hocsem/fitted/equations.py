"""A fitted system of equations."""

from functools import cached_property
from typing import Any, ClassVar, TypeVar

import numpy as np
import pandas as pd

from hocsem.core.arrays import Array
from hocsem.core.statistics import Coefficients, Impact, Statistic, structural, unit_impact
from hocsem.errors import IdentificationError
from hocsem.estimators.fit import Fit
from hocsem.fitted.base import Fitted, two_level_index
from hocsem.inputs.constraints import position
from hocsem.inputs.design import Design
from hocsem.labeling.equations import Labeler
from hocsem.labeling.labels import Labels
from hocsem.storage.codec import record

E = TypeVar("E", bound="FittedEquations")


@record("fitted_system")
class FittedEquations(Fitted):
    offers: ClassVar[tuple[str, ...]] = ("uncorrelated", "robust_conf_set", "HOCFactor")
    flips: ClassVar[bool] = False

    @staticmethod
    def default_labels(fit: Fit, design: Design) -> tuple[Fit, Labels]:
        return Labeler(fit, design.names, design.exog_names, flips=False).default()

    def labelled(self: E, signs: Any, impact_signs: Any, causal_order: Any, names: Any) -> E:
        design, size = self.design, len(self.design.names)
        if signs is not None or causal_order is not None:
            self.require_rows("Signs of coefficients and causal orders are")
        if causal_order is not None and len(self.labels.names) < size:
            raise IdentificationError(f"A causal order needs all {size} shocks.")
        labeler = Labeler(self.fit, design.names, design.exog_names, self.flips)
        return self.relabelled(
            *labeler.relabel(self.labels, signs, impact_signs, causal_order, names)
        )

    def require_rows(self, what: str) -> None:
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
        return {"params": coefficients, "impact": Impact()}

    @cached_property
    def index(self) -> pd.MultiIndex:
        self.require_rows("The equations' coefficients are")
        terms, equations = self.design.names + self.design.exog_names, list(self.labels.names)
        codes = np.nonzero(np.arange(len(terms)) != np.array(self.labels.targets)[:, None])
        return two_level_index([equations, terms], codes)

    @property
    def left_variables(self) -> list[str]:
        return [self.design.names[j] for j in self.labels.targets]

    def locate(self, equation: Any) -> int:
        return position(equation, "equation", list(self.labels.names), self.left_variables)

    def rows(self) -> Array:
        """Lambda (r, d)."""
        return structural(self.mixing, self.fit.cov, self.labels.targets)[0]

    def columns(self) -> Array:
        """The inverse of Lambda (d, r), or unit impacts where that is not identified."""
        if not self.fit.rows_identified:
            return unit_impact(self.mixing[0], self.labels.targets)
        return self.mixing[0] / np.diag(self.rows() @ self.mixing[0])

    def shocks(self) -> Array:
        self.require_rows("The shocks are")
        return self.rows() @ self.fit.stage.raw_resid()[0]

    def errors(self) -> Array:
        return self.shocks()
