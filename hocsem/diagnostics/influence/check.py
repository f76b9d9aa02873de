"""The influence check: do a few rows, or clusters, decide the fit?"""

import numpy as np

from hocsem.core.arrays import Array
from hocsem.diagnostics.identification.check import IDENTIFICATION_LEVEL, cumulant_words
from hocsem.diagnostics.influence.extreme_units import (
    ALONE,
    GROSS,
    TOGETHER,
    extreme_units,
    extremes,
)
from hocsem.diagnostics.outcome import ON_CHECKS, WHICH, Outcome
from hocsem.diagnostics.refits import PValues, Refits, largest_by_unit
from hocsem.estimation import Dependence, Fit

SHOWN = 5


def influence_check(refits: Refits) -> Outcome:
    fitted, identified = refits.fitted, refits.identified
    fit, dependence = fitted.fit, fitted.options.dependence
    suspects = extreme_units(fit, dependence)
    unit = "cluster" if dependence.clusters else "row"

    def named(rows: Array) -> str:
        shown = ", ".join(fitted.design.row_names(np.sort(rows[:SHOWN])))
        more = f" and {len(rows) - SHOWN} more" if len(rows) > SHOWN else ""
        return f"{'rows' if len(rows) > 1 else 'row'} {shown}{more}"

    row, share, order, furthest = extremes(fit)
    standouts = tuple(dict.fromkeys(map(int, [*furthest, *suspects.influential_rows()])))
    supply = (
        f"{'all' if share > 0.995 else f'{share:.0%}'} of one shock's {cumulant_words((order,))}"
    )
    dominant = share > 0.5 and not fit.estimator.bounded
    remark = f"Row {fitted.design.row_names([row])[0]} supplies {supply}." if dominant else ""
    if found := suspects.decisive():
        rows, shift = suspects.furthest_rows(found.units), found.shift
        # Rows that make a shock of their own distort them all. An unidentified one moves anyway.
        moved = largest_by_unit(fitted, found.moved)
        touched = np.flatnonzero((moved > 0) | (moved[identified] > GROSS).any())
        culprits = named(rows)
        if dependence.clusters:
            culprits = f"the {'clusters' if len(rows) > 1 else 'cluster'} of {culprits}"
        effect = f"the estimates move by {shift:,.1f} standard errors"
        effect = effect if np.isfinite(shift) else "the model has no solution"
    elif remark and (touched := _identified_by(row, refits.identification, fit, dependence)).size:
        rows = np.array([row])
        culprits, effect = named(rows), "identification fails"
    else:
        message = (
            f"No {unit} moves the estimates by {ALONE:g} standard errors, and no small group by "
            f"{TOGETHER:g}. {remark}"
        )
        return Outcome(True, message.strip(), remark=remark, standouts=standouts)
    message = (
        f"A few {unit}s decide the estimates of {WHICH}: without {culprits}, {effect}. Check the "
        f"data. {fitted.how_to_drop(rows)} {ON_CHECKS}"
    )
    return Outcome(False, message, np.nan, remark, tuple(rows.tolist()), standouts).about(touched)


def _identified_by(row: int, identification: PValues, fit: Fit, dependence: Dependence) -> Array:
    """The equations or shocks that pass their identification test only with this row."""
    rows = np.array([row])
    stage = fit.stage.without(rows)
    mixing, found = fit.estimator.solve(stage, fit.mixing[0])
    if not found[0]:
        return rows[:0]
    refit = Fit(stage, fit.estimator, fit.estimator.align(mixing, fit.mixing[0], fit.cov[0])[0])
    before, after = identification(fit, dependence), identification(refit, dependence.without(rows))
    return np.flatnonzero((before <= IDENTIFICATION_LEVEL) & (after > IDENTIFICATION_LEVEL))
