"""The influence check: do a few rows, or clusters, decide the fit?"""

import numpy as np

from hocsem.core.arrays import Array
from hocsem.diagnostics.advice import bounded_option
from hocsem.diagnostics.hypothesis import Test
from hocsem.diagnostics.identification.check import LEVEL, cumulant_words
from hocsem.diagnostics.influence.extreme_units import ALONE, TOGETHER, ExtremeUnits, extremes
from hocsem.diagnostics.outcome import Outcome
from hocsem.estimation import Dependence, Fit, try_fit
from hocsem.structure.fitted import Fitted

SHOWN = 5


def influence_check(fitted: Fitted, identification: Test) -> Outcome:
    fit, dependence = fitted.fit, fitted.options.dependence
    suspects = ExtremeUnits.of(fit, dependence, fitted.leakage[0])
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
        rows, shift = suspects.furthest_rows(found[0]), found[1]
        culprits = named(rows)
        if dependence.clusters:
            culprits = f"the {'clusters' if len(rows) > 1 else 'cluster'} of {culprits}"
        effect = f"the estimates move by {shift:,.1f} standard errors"
        effect = effect if np.isfinite(shift) else "the model has no solution"
    elif remark and _alone_identifies(identification, fit, dependence, row):
        rows = np.array([row])
        culprits, effect = named(rows), "the model fails its identification test"
    else:
        message = (
            f"No {unit} moves the estimates by {ALONE:g} standard errors, and no small group by "
            f"{TOGETHER:g}. {remark}"
        )
        return Outcome(True, message.strip(), remark=remark, standouts=standouts)
    bounded = bounded_option(fit.estimator, fitted.offers)
    message = (
        f"A few {unit}s decide this fit: without {culprits}, {effect}. {remark and remark + ' '}"
        "Look for a data error, a missing-value code or an episode that the model does not "
        "describe; plot_diagnostics() shows them. Report the fit with and without them"
        f"{fitted.how_to_drop(rows)}{f', or try {bounded}' if bounded else ''}."
    )
    return Outcome(False, message, culprits=tuple(rows.tolist()), standouts=standouts)


def _alone_identifies(identification: Test, fit: Fit, dependence: Dependence, row: int) -> bool:
    rows = np.array([row])
    if (refit := try_fit(fit.stage.without(rows), fit.estimator)) is None:
        return False
    before = identification(fit, dependence)
    after = identification(refit, dependence.without(rows))
    return bool(before.pvalue <= LEVEL < after.pvalue)
