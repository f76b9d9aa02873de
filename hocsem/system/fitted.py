"""A fitted system of simultaneous equations."""

from dataclasses import replace
from typing import Any

import numpy as np

from hocsem.core.statistics import Coefficients
from hocsem.estimation import try_fit
from hocsem.estimation.estimators.cholesky import Cholesky
from hocsem.inference.uncertainty import Uncertainty, assess
from hocsem.inputs.names import position
from hocsem.storage.codec import record
from hocsem.structure.equations import FittedEquations, Target, entry


@record("fitted_system")
class FittedSystem(FittedEquations):
    offers = ("phase", "uncorrelated", "robust_conf_set", "HOCFactor", "recursive")
    flips, baseline = False, "assumes that the regressors are exogenous"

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
            entry(
                self.statistics["params"],
                int(self.present[:i].sum() + self.present[i, :j].sum()),
                len(self.index),
            ),
            (i, self.labels.targets.index(j) if j in self.labels.targets else i),
        )

    def least_squares(self, target: Target) -> Uncertainty:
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
        statistic = entry(Coefficients(every), every[-1] * width + place, len(every) * width)
        return assess(fit, statistic, options)
