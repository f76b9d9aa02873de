"""The influence check: do a few rows, or clusters, decide the fit?"""

import numpy as np

from hocsem.core.arrays import Array
from hocsem.diagnostics.advice import bounded_option
from hocsem.diagnostics.identification.check import LEVEL, cumulant_words, identification_test
from hocsem.diagnostics.influence.extreme_units import ALONE, TOGETHER, Suspects, extremes
from hocsem.diagnostics.outcome import Outcome
from hocsem.estimation.estimators.fit import Fit, try_fit
from hocsem.estimation.variance.dependence import Dependence
from hocsem.inputs.time.lookup import Calendar
from hocsem.structure.fitted import Fitted

SHOWN = 5


def influence_check(fitted: Fitted) -> Outcome:
    fit, dependence = fitted.fit, fitted.options.dependence
    suspects = Suspects.of(fit, dependence, fitted.leakage[0])
    unit = "cluster" if dependence.clusters else "row"

    def named(rows: Array) -> str:
        shown = ", ".join(fitted.design.row_names(np.sort(rows[:SHOWN])))
        more = f" and {len(rows) - SHOWN} more" * (len(rows) > SHOWN)
        return f"row{'s' * (len(rows) > 1)} {shown}{more}"

    row, share, order, furthest = extremes(fit)
    standouts = tuple(dict.fromkeys(map(int, [*furthest, *suspects.influential_rows()])))
    supply = (
        f"{'all' if share > 0.995 else f'{share:.0%}'} of one shock's {cumulant_words((order,))}"
    )
    dominant = share > 0.5 and not fit.estimator.bounded
    remark = f"Row {fitted.design.row_names([row])[0]} supplies {supply}." if dominant else ""
    if found := suspects.decisive():
        rows, shift = suspects.furthest_rows(found[0]), found[1]
        culprits = f"the cluster{'s' * (len(rows) > 1)} of " * (unit == "cluster") + named(rows)
        effect = f"the estimates move by {shift:,.1f} standard errors"
        effect = effect if np.isfinite(shift) else "the model has no solution"
    elif remark and _alone_identifies(fit, dependence, row):
        rows = np.array([row])
        culprits, effect = named(rows), "the model fails its identification test"
    else:
        message = (
            f"No {unit} moves the estimates by {ALONE:g} standard errors, and no small group by "
            f"{TOGETHER:g}. {remark}"
        )
        return Outcome(True, message.strip(), remark=remark, standouts=standouts)
    message = (
        f"A few {unit}s decide this fit: without {culprits}, {effect}. {remark}{' ' * bool(remark)}"
        "Look for a data error, a missing-value code or an episode that the model does not "
        "describe; plot_diagnostics() shows them. Report the fit with and without them"
        f"{_ways_out(fitted, rows)}."
    )
    return Outcome(False, message, culprits=tuple(rows.tolist()), standouts=standouts)


def _ways_out(fitted: Fitted, rows: Array) -> str:
    bounded, skip = bounded_option(fitted.estimator, fitted.offers), ""
    if "skip" in fitted.offers:
        design = fitted.design
        periods = design.lags + np.flatnonzero(design.has_equation)[rows]
        earlier = periods[:0] if design.skipped is None else design.skipped
        labels = Calendar(design.times, design.full_index).spell(np.union1d(earlier, periods))
        skip = f", by HOCVAR(..., skip={labels})"
    return skip + f", or try {bounded}" * bool(bounded)


def _alone_identifies(fit: Fit, dependence: Dependence, row: int) -> bool:
    rows = np.array([row])
    if (refit := try_fit(fit.stage.without(rows), fit.estimator)) is None:
        return False
    before = identification_test(fit, dependence)
    after = identification_test(refit, dependence.without(rows))
    return bool(before.pvalue <= LEVEL < after.pvalue)
