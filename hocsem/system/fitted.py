"""A fitted system of simultaneous equations."""

from dataclasses import replace
from functools import partial
from typing import Any, cast

import numpy as np
import pandas as pd

from hocsem.checks.advice import has_heavy_tails, is_nearly_symmetric
from hocsem.checks.instruments import WEAK_F
from hocsem.checks.overidentification import wald_pivot
from hocsem.core.arrays import Array
from hocsem.core.statistics import Coefficients, Contrasts
from hocsem.errors import quoted
from hocsem.estimation import Estimator, Fit, try_fit
from hocsem.estimation.estimators.cholesky import Cholesky
from hocsem.estimation.regressed import Regressed
from hocsem.estimation.variance.influence_functions import Factored
from hocsem.inference.bootstrap import Measure
from hocsem.inference.covariance import FEWEST_CLUSTERS
from hocsem.inference.uncertainty import Uncertainty, assess
from hocsem.inputs.names import position
from hocsem.labels.equations import Conventional, FittedEquations, Target
from hocsem.labels.labels import Labels
from hocsem.labels.robust_set import ConfidenceSet, robust_set
from hocsem.storage.codec import record
from hocsem.system.instruments import Roles, beside_two_stage, two_stage
from hocsem.system.lewbel import lewbel_rows, usual_opinions
from hocsem.system.robust import estimated_rows, slope_test


@record("fitted_system")
class FittedSystem(FittedEquations):
    unit, flips = "equation", False
    blind_spot = (
        "The checks can miss a skewed measurement error, and need a very large sample to detect "
        "a skewed omitted variable."
    )

    @staticmethod
    def advice_if_weak(design: Regressed, estimator: Estimator) -> str:
        if estimator.imposed.sizes:
            return "A block needs skewed errors. If theory orders its variables, list them singly."
        if estimator.imposed.restricted:
            return "Name a strong, valid instrument for each such equation in exclude=."
        zeros = "If theory gives a causal order or an instrument, impose it"
        if estimator.uncorrelated:
            zeros += ", without uncorrelated=True."
        else:
            zeros += ": recursive= or exclude=."
            heavy = estimator.orders == (3,) and has_heavy_tails(design.stage)
            if heavy and not is_nearly_symmetric(design.stage):
                return f"If outliers are to blame, try method='phase'. {zeros}"
        robust = "Report robust_conf_set(), which is valid without identification."
        return f"{robust} {zeros}" if estimator.rank == 2 else zeros

    @property
    def call_to_identify(self) -> str:
        if self.estimator.imposed.restricted:
            return "fit(exclude=) with a strong instrument"
        return "fit(recursive=) or fit(exclude=), if theory gives a causal order or an instrument"

    @property
    def needs(self) -> tuple[bool, bool]:
        return False, True

    @property
    def drawn_with_intervals(self) -> Measure | None:
        """The overidentification test's, where that test uses this same fit."""
        return wald_pivot if self.takes_zeros and self.options.scheme == "errors" else None

    @property
    def takes_zeros(self) -> bool:
        return not self.estimator.uncorrelated and self.estimator.takes_zeros

    def relabelled(self, fit: Fit, labels: Labels) -> "FittedSystem":
        """The errors are only reordered and rescaled, so their shapes need no new sums."""
        new = super().relabelled(fit, labels)
        if "shapes" in self.measured and "shapes" not in new.measured:
            (cov, skewness, kurtosis), turn = self.shapes, new.rows() @ self.columns()
            old = np.abs(turn * np.sqrt(np.diag(cov))).argmax(axis=1)
            signs = np.sign(turn[np.arange(len(old)), old])
            new.measured["shapes"] = np.vstack(
                [signs * skewness[old], kurtosis[old], turn @ cov @ turn.T]
            )
        return new

    def how_to_drop(self, rows: Array) -> str:
        if (
            self.takes_zeros
            and self.estimator.orders == (3,)
            and not self.estimator.imposed.restricted
        ):
            return (
                "Report the fit with and without them. method='phase' is less sensitive to "
                "outliers."
            )
        return super().how_to_drop(rows)

    def target(self, equation: Any, term: Any) -> Target:
        """The coefficient that a user names."""
        i, terms = self.locate(equation), self.design.names + self.design.exog_names
        j, own = position(term, "term", terms), self.labels.targets[i]
        if j == own:
            raise ValueError(f"{terms[j]!r} has no coefficient in its own equation.")
        if not self.present[i, j]:
            raise ValueError(f"{terms[j]!r} is imposed to be zero in that equation.")
        return Target(
            f"{self.labels.names[i]}:{terms[j]}",
            (self.labels.names[i], terms[j]),
            Contrasts.picking(self.statistics["params"], int(self.places[i, j]), len(self.index)),
            i,
            (i, self.labels.targets.index(j) if j in self.labels.targets else i),
        )

    def conventional(self, target: Target) -> list[Conventional]:
        note = "assumes that the regressors are exogenous"
        found = [Conventional("OLS", self._least_squares(target), note)]
        if (table := two_stage(self, target.unit)) is not None:
            terms = list(self.index[self.index.get_loc(target.key[0])].get_level_values("term"))
            value, error, _ = table[:, terms.index(target.key[1]), None]
            own = Uncertainty(value, Factored(np.diag(error**2)), self.options.dependence.df)
            least = cast(pd.DataFrame, beside_two_stage(self, target.unit))["effective_f"].min()
            note = f"uses the instruments alone, whose effective first-stage F is {least:.1f}"
            found.append(Conventional("2SLS", own, note, not least >= WEAK_F))
        return found + lewbel_rows(self, target)

    def conf_set(self, equation: Any, term: Any, alpha: float) -> ConfidenceSet:
        if not self.estimator.imposed.restricted:
            return super().conf_set(equation, term, alpha)
        i, names = self.locate(equation), self.design.names
        right = [names[j] for j in Roles.of(self, i).right]
        if right != [names[position(term, "variable", names)]]:
            raise ValueError(
                "robust_conf_set is for the slope of an equation with one endogenous regressor. "
                f"The equation {self.labels.names[i]!r} has {quoted(right) or 'none'}."
            )
        if (test := slope_test(self, i)) is None:
            self.design.require_rows("robust_conf_set()")
            raise ValueError(
                f"robust_conf_set needs an instrument for the equation {self.labels.names[i]!r}, "
                "which has feedback through a third variable."
            )
        return ConfidenceSet(robust_set(test, alpha, estimated_rows(self, i)))

    def robust_set(self, equation: int, alpha: float) -> ConfidenceSet | None:
        """The set for an equation's slope that needs no identification, if there is one."""
        right, name = Roles.of(self, equation).right, self.labels.names[equation]
        if (
            len(right) != 1
            or (self.options.dependence.n_groups or FEWEST_CLUSTERS) < FEWEST_CLUSTERS
        ):
            return None
        find = partial(self.conf_set, name, self.design.names[right[0]], alpha)
        if self.estimator.imposed.restricted:
            return find() if slope_test(self, equation) else None
        pieces = self.from_rows(("robust set", equation, alpha), lambda: np.array(find()))
        return None if pieces is None else ConfidenceSet(map(tuple, pieces.tolist()))

    def measure_equations(self) -> None:
        """Take the sums that each equation's predictions and its table of 2SLS will need."""
        for i in range(len(self.design.left)):
            self.equation(i)
            if i in self.estimator.imposed.restricted:
                beside_two_stage(self, i)

    def measure_all(self) -> None:
        super().measure_all()
        self.measure_equations()
        units = list(range(len(self.labels.names)))
        for i in units if self.estimator.imposed.restricted else ():
            slope_test(self, i)
        usual_opinions(self, units)

    def _least_squares(self, target: Target) -> Uncertainty:
        """The target by OLS of its equation, on the regressors which that equation includes."""
        design, size, i = self.design, len(self.design.names), self.locate(target.key[0])
        own, included = self.labels.targets[i], self.present[i]
        variables, controls = [*np.flatnonzero(included[:size]), own], included[size:]
        stage = design.regress(design.endog[variables], design.exog[controls])
        # The last equation of a recursive scheme is the regression on all the earlier variables.
        every = tuple(range(len(variables)))
        fit = try_fit(stage, Cholesky((3,), len(every), True, every))
        assert fit is not None
        place = included[: (design.names + design.exog_names).index(target.key[1])].sum()
        width, options = included.sum(), self.options.as_analytic()
        if options.unmeasured is not None:
            options = replace(options, unmeasured=options.unmeasured[controls])
        statistic = Contrasts.picking(
            Coefficients(every), every[-1] * width + place, len(every) * width
        )
        return assess(fit, statistic, options)
