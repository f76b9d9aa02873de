"""A fitted system of equations."""

from functools import cached_property
from typing import Any, ClassVar, NamedTuple, TypeVar

import numpy as np
import pandas as pd

from hocsem.core.arrays import Array
from hocsem.core.statistics import (
    Coefficients,
    Contrasts,
    FromCovariance,
    Impact,
    Statistic,
    structural,
    unit_impact,
)
from hocsem.errors import IdentificationError
from hocsem.estimators.base import Estimator
from hocsem.estimators.fit import Fit, try_fit
from hocsem.fitted.base import Fitted, two_level_index
from hocsem.inference.uncertainty import settle
from hocsem.inputs.constraints import position
from hocsem.inputs.covariance import CovOptions
from hocsem.inputs.design import Design
from hocsem.labeling.equations import Labeler
from hocsem.labeling.labels import Labels
from hocsem.storage.codec import record

E = TypeVar("E", bound="FittedEquations")


class Target(NamedTuple):
    """One reported number, whose robustness is in question."""

    title: str
    key: tuple[str, str]  # names it in another fit
    statistic: Statistic
    least_squares: Statistic  # its counterpart without any cumulants
    errors: tuple[int, int]  # the two errors that it is most about


def entry(statistic: Statistic, place: int, count: int, sign: float = 1.0) -> Statistic:
    return Contrasts(statistic, sign * np.eye(1, count, place))


@record("fitted_system")
class FittedEquations(Fitted):
    offers: ClassVar[tuple[str, ...]] = ("phase", "uncorrelated", "robust_conf_set", "HOCFactor")
    flips: ClassVar[bool] = False
    baseline: ClassVar[str] = "assumes that the regressors are exogenous"
    """What the least-squares counterpart of a `Target` is."""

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

    def refitted(self: E, estimator: Estimator, design: Design, options: CovOptions) -> E | None:
        """The same model and labelling rule under other choices; None if it has no solution."""
        if (fit := try_fit(design.stage, estimator)) is None:
            return None
        fit, labels = Labeler(fit, design.names, design.exog_names, self.flips).again(self.labels)
        return type(self)(design, estimator, fit.mixing, labels, settle(fit, options))

    def target(self, equation: Any, term: Any) -> Target:
        """The coefficient that a user names."""
        i, terms = self.locate(equation), self.design.names + self.design.exog_names
        j, own = position(term, "term", terms), self.labels.targets[i]
        if j == own:
            raise ValueError(f"{terms[j]!r} has no coefficient in its own equation.")
        place, every = j - (j > own), tuple(range(len(self.design.names)))
        width = len(terms) - 1
        return Target(
            f"{self.labels.names[i]}:{terms[j]}",
            (self.labels.names[i], terms[j]),
            entry(self.statistics["params"], i * width + place, len(self.index)),
            # The rows of the inverse covariance are the regressions of each variable on the rest.
            entry(
                FromCovariance(Coefficients(every), np.asarray),
                own * width + place,
                len(every) * width,
            ),
            (i, self.labels.targets.index(j) if j in self.labels.targets else i),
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

    def tail_values(self) -> Array:
        """The values (d, n) by which a row is in a variable's tail."""
        return self.design.endog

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
