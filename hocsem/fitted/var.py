"""A fitted structural VAR."""

from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from hocsem.core import dynamics
from hocsem.core.arrays import Array
from hocsem.core.statistics import FromCovariance, Impact, Statistic, demixing, lower_factor
from hocsem.fitted.equations import FittedEquations, Target, entry
from hocsem.inputs.constraints import position
from hocsem.storage.codec import record


@record("fitted_var")
class FittedVAR(FittedEquations):
    baseline = "Cholesky, in the order of the columns"
    offers, flips = ("phase", "uncorrelated", "n_shocks", "skip"), True

    @property
    def inflation(self) -> float:
        """What turns a variance divided by n into one divided by the degrees of freedom."""
        return self.fit.stage.nobs / self.fit.stage.df_resid

    @property
    def default_scale(self) -> str:
        return "sd" if self.fit.rows_identified else "unit"

    def impact(self, scale: str) -> Impact:
        if scale == "sd":
            self.require_rows("One-standard-deviation shocks are")
            return Impact(None, np.sqrt(self.inflation))
        targets = list(self.labels.targets)
        falls = self.mixing[0, targets, np.arange(len(targets))] < 0
        chosen = (np.abs(self.labels.impact_signs) == 1).any(axis=1)
        return Impact(self.labels.targets, np.where(falls & chosen, -1.0, 1.0))

    @property
    def statistics(self) -> dict[str, Statistic]:
        params = {"params": super().statistics["params"]} if self.fit.rows_identified else {}
        return {"impact": self.impact(self.default_scale), **params}

    def target(self, equation: Any, term: Any) -> Target:
        """The entry of the impact matrix in a variable's row and a shock's column."""
        variables, shocks = self.design.names, list(self.labels.names)
        if equation in shocks and equation not in variables:
            equation, term = term, equation
        i, j = position(equation, "variable", variables), position(term, "shock", shocks)
        size, impact, own = len(variables), self.impact(self.default_scale), self.labels.targets[j]
        every = None if impact.targets is None else tuple(range(size))
        recursive = FromCovariance(Impact(every, 1.0 if every else impact.scale), lower_factor)
        return Target(
            f"{shocks[j]} shock -> {variables[i]}",
            (variables[i], shocks[j]),
            entry(impact, i * len(shocks) + j, size * len(shocks)),
            entry(recursive, i * size + own, size**2, np.sign(self.mixing[0, own, j])),
            (self.labels.targets.index(i) if i in self.labels.targets else j, j),
        )

    def errors(self) -> Array:
        """The structural errors, signed as in the impact matrix."""
        if not self.fit.rows_identified:
            return self.fit.stage.resid[0, :0]
        return self.shocks() * np.sign(np.diag(self.rows() @ self.mixing[0]))[:, None]

    def standardized_shocks(self) -> Array:
        self.require_rows("The shocks are")
        impact = self.value("impact").reshape(self.mixing.shape[1:])
        return demixing(impact, self.fit.cov[0]) @ self.fit.stage.raw_resid()[0]

    def by_period(self, values: Array) -> pd.DataFrame:
        """A path (d, T) over every period after the first lags, the skipped ones included."""
        design = self.design
        return pd.DataFrame(values.T, design.full_index[design.lags :], list(design.names))

    def tail_values(self) -> Array:
        """The residuals, since the extremes of a persistent series are no outliers."""
        return self.design.stage.resid[0]

    def sigma_u(self) -> Array:
        stage = self.fit.stage
        return (stage.cov[0] + np.outer(stage.offset, stage.offset)) * self.inflation

    @property
    def lag_coef(self) -> Array:
        return self.fit.stage.coef[..., self.design.lag_rows]

    @cached_property
    def largest_root(self) -> float:
        return float(dynamics.largest_root(self.lag_coef)[0])

    def instability(self) -> list[str]:
        """A warning, if one is due."""
        return [
            f"The VAR is unstable: its largest root has modulus {self.largest_root:.4f}. Responses "
            "do not die out and the bands are unreliable. Consider differencing, or a trend."
        ] * (self.largest_root >= 1)

    def run(self, fixed: Array, history: Array) -> Array:
        """The path (d, T) without shocks, from `history` (d, p) and the other regressors."""
        drift = np.delete(self.fit.stage.coef[0], self.design.lag_rows, axis=1) @ fixed
        return dynamics.propagate(self.lag_coef, drift.T[None, ..., None], history.T)[0, ..., 0].T
