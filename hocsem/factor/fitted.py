"""A fitted factor model."""

from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from hocsem.core.arrays import Array, unit_rows
from hocsem.core.cumulants import strength
from hocsem.core.statistics import Loadings, Statistic, demixing
from hocsem.estimation import Estimator, Fit, InMemoryStage
from hocsem.estimation.regressed import Regressed
from hocsem.inputs.names import position
from hocsem.labels.fitted import Fitted, two_level_index
from hocsem.labels.labeler import name_by_impact
from hocsem.labels.labels import Labels, free_pattern, impact_patterns
from hocsem.storage.codec import record


@record("fitted_factors")
class FittedFactors(Fitted):
    unit, blind_spot = (
        "factor",
        "The checks can miss skewed noise, unless the sample is very large.",
    )

    @staticmethod
    def advice_if_weak(design: Regressed, estimator: Estimator) -> str:
        return "Try a lower n_factors." if estimator.rank > 1 else "The data show no such factor."

    @property
    def call_to_identify(self) -> str:
        return "fit(n_factors='auto'), which keeps only the factors that are identified"

    def locate(self, name: Any) -> int:
        return position(name, "factor", list(self.labels.names))

    @staticmethod
    def default_labels(fit: Fit, design: Regressed) -> tuple[Fit, Labels]:
        return _by_strength(fit, len(design.names))

    def labelled(self, impact_signs: Any, names: Any) -> "FittedFactors":
        fit, labels, variables = self.fit, self.labels, self.design.names
        if impact_signs is not None:
            loadings = self.value("params").reshape(len(variables), -1)
            columns = loadings.T / np.sqrt(np.diag(self.design.stage.cov[0]))
            fit, labels = _by_signs(fit, labels, columns, variables, impact_signs)
        return self.relabelled(fit, labels.renamed(names))

    @property
    def statistics(self) -> dict[str, Statistic]:
        return dict.fromkeys(("params", "impact"), Loadings(self.design.independent[1]))

    @cached_property
    def index(self) -> pd.MultiIndex:
        levels = [self.design.names, list(self.labels.names)]
        return two_level_index(levels, np.indices([len(level) for level in levels]).reshape(2, -1))

    def errors(self, piece: InMemoryStage) -> Array:
        """The GLS scores, for loadings of unit length."""
        lengths = np.linalg.norm(self.design.independent[1] @ self.mixing[0], axis=0)
        return demixing(self.mixing / lengths, self.fit.cov)[0] @ piece.resid[0]


def _by_strength(fit: Fit, size: int) -> tuple[Fit, Labels]:
    """Order the factors by the size of their cumulants; make each load positively on balance."""
    mixing, cov = fit.mixing[0], fit.cov[0]
    scores = unit_rows(demixing(mixing, cov) @ fit.cumulants.root)
    order = np.argsort(-strength(fit.cumulants.tensors, scores)[0])
    balance = (mixing / np.sqrt(np.diag(cov))[:, None]).sum(axis=0)
    free = free_pattern(len(order), size)
    rule = (
        "by falling size of the cumulants, with loadings positive on balance. This is a convention"
    )
    labels = Labels((), tuple(f"f{i + 1}" for i in range(len(order))), rule, free, free)
    return fit.reordered(order, balance[order]), labels


def _by_signs(
    fit: Fit, labels: Labels, columns: Array, variables: list[str], impact_signs: Any
) -> tuple[Fit, Labels]:
    """Put first the factors that `impact_signs` names. `columns` are standardised loadings."""
    patterns = impact_patterns(impact_signs, variables, list(labels.names))
    chosen, orientation = name_by_impact(columns, patterns, variables)
    others = [i for i in range(len(columns)) if i not in chosen]
    given = [str(name) for name in patterns]
    spare = [name for name in labels.names if name not in given]
    kept = [labels.names[i] for i in others]
    rest = kept if set(kept) <= set(spare) else spare[: len(kept)]
    impacts = labels.signs.copy()
    impacts[: len(chosen)] = list(patterns.values())
    new = Labels((), (*given, *rest), "by the signs of the loadings", labels.signs, impacts, True)
    return fit.reordered([*chosen, *others], orientation[[*chosen, *others]]), new
