"""Order, orient and name factors."""

from typing import Any

import numpy as np

from hocsem.core.arrays import Array, unit_rows
from hocsem.core.cumulants import strength
from hocsem.core.statistics import demixing
from hocsem.estimation.estimators.fit import Fit
from hocsem.structure.labels.candidates import name_by_impact
from hocsem.structure.labels.labels import Labels, free_pattern
from hocsem.structure.labels.signs import impact_patterns


def by_strength(fit: Fit, size: int) -> tuple[Fit, Labels]:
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


def by_signs(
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
