"""The same model fitted to other rows or with more controls, and what that changes."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.optimize import linear_sum_assignment

from hocsem.checks.identification import IDENTIFICATION_LEVEL
from hocsem.core.arrays import Array, transpose, unit_rows
from hocsem.core.statistics import IMPOSED, Leakage
from hocsem.estimation import Dependence, FirstStage, Fit, try_fit
from hocsem.labels.fitted import Fitted

FAR = 1.0  # standard errors

PValues = Callable[[Fit, Dependence], Array]
"""Gives the p-value of each equation's or shock's identification."""


def leakage_errors(fit: Fit, dependence: Dependence) -> Array:
    """The standard errors of the fit's `Leakage`. They are infinite where a zero is imposed."""
    variances = fit.leakage.variances(dependence)[0]
    return np.where(variances < IMPOSED**2, np.inf, np.sqrt(np.maximum(variances, 0)))


def refit_like(fit: Fit, stage: FirstStage) -> Fit | None:
    """A new search on another first stage, with its shocks in the order of the `fit`'s."""
    estimator = fit.estimator.with_more_controls(stage.n_controls - fit.stage.n_controls)
    if (other := try_fit(stage, estimator)) is None:
        return None
    likeness = unit_rows(transpose(other.forms @ fit.mixing[0]))[:, : estimator.rank]
    shocks, order = linear_sum_assignment(np.abs(likeness), maximize=True)
    return other.reordered(order, likeness[shocks, order])


def largest_by_unit(fitted: Fitted, values: Array) -> Array:
    """For each equation or shock, the largest of `values` among its entries of `Leakage`."""
    (size, rank), (column, row) = fitted.mixing.shape[1:], fitted.needs
    table = np.zeros((size, rank))
    table[~np.eye(size, rank, dtype=bool)] = values
    return np.maximum(table.max(axis=0) if column else 0, table.max(axis=1)[:rank] if row else 0)


@dataclass(frozen=True)
class Refits:
    """Holds the `identified` equations or shocks of a fit against another fit of the same model."""

    fitted: Fitted
    identified: Array
    identification: PValues

    def changes(self, stage: FirstStage, dependence: Dependence) -> dict[int, str]:
        """What happens on another `stage` to each one that loses its identification or moves far.

        `dependence` is that of the stage's rows.
        """
        fit, units = self.fitted.fit, np.flatnonzero(self.identified).tolist()
        if (other := refit_like(fit, stage)) is None:
            return dict.fromkeys(units, "the model has no solution")
        errors = leakage_errors(fit, self.fitted.options.dependence)
        moves = largest_by_unit(self.fitted, np.abs(other.value(Leakage(fit.forms))[0]) / errors)
        pvalues, found = self.identification(other, dependence), {}
        for i in units:
            if not pvalues[i] <= IDENTIFICATION_LEVEL:
                found[i] = "identification fails"
            elif moves[i] > FAR:
                found[i] = f"the estimates move by {moves[i]:,.1f} standard errors"
        return found


def in_words(changes: dict[int, str]) -> str:
    """One phrase for what happens to several equations or shocks."""
    phrases = set(changes.values())
    return phrases.pop() if len(phrases) == 1 else "they move far or are not identified"
