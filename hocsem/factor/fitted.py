"""A fitted factor model."""

from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from hocsem.core.arrays import Array
from hocsem.core.statistics import Loadings, Statistic, demixing
from hocsem.estimation.estimators.fit import Fit
from hocsem.estimation.first_stage.in_memory import FirstStage
from hocsem.factor import labels as factors
from hocsem.inputs.design import Design
from hocsem.storage.codec import record
from hocsem.structure.fitted import Fitted, two_level_index
from hocsem.structure.labels.labels import Labels


@record("fitted_factors")
class FittedFactors(Fitted):
    offers = ("n_factors",)

    @staticmethod
    def default_labels(fit: Fit, design: Design) -> tuple[Fit, Labels]:
        return factors.by_strength(fit, len(design.names))

    def labelled(self, impact_signs: Any, names: Any) -> "FittedFactors":
        fit, labels, variables = self.fit, self.labels, self.design.names
        if impact_signs is not None:
            loadings = self.value("params").reshape(len(variables), -1)
            columns = loadings.T / np.sqrt(np.diag(self.design.stage.cov[0]))
            fit, labels = factors.by_signs(fit, labels, columns, variables, impact_signs)
        return self.relabelled(fit, labels.renamed(names))

    @property
    def statistics(self) -> dict[str, Statistic]:
        return dict.fromkeys(("params", "impact"), Loadings(self.design.independent[1]))

    @cached_property
    def index(self) -> pd.MultiIndex:
        levels = [self.design.names, list(self.labels.names)]
        return two_level_index(levels, np.indices([len(level) for level in levels]).reshape(2, -1))

    def errors(self, piece: FirstStage) -> Array:
        """The GLS scores, for loadings of unit length."""
        lengths = np.linalg.norm(self.design.independent[1] @ self.mixing[0], axis=0)
        return demixing(self.mixing / lengths, self.fit.cov)[0] @ piece.resid[0]
