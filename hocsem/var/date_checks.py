"""Do a few wild dates decide the responses, or does a spell in which a variable stands still?"""

from dataclasses import replace

import numpy as np

from hocsem.core.arrays import Array
from hocsem.diagnostics.influence.extreme_units import TOGETHER
from hocsem.diagnostics.outcome import ABSENT, ON_CHECKS, WHICH, Outcome, about_each, cannot_tell
from hocsem.diagnostics.refits import Refits, in_words
from hocsem.inputs import limits
from hocsem.inputs.time.calendar import spans
from hocsem.var.fitted import FittedVAR
from hocsem.var.wild_dates import response_moves, rows_reached


def _dates(fitted: FittedVAR, rows: Array) -> str:
    return spans(fitted.design.times, fitted.design.periods_of(rows))


def with_lags(fitted: FittedVAR, found: Outcome) -> Outcome:
    """Extend the influence check, whose outcome for the impacts is `found`, to the lags."""
    design, failed = fitted.design, found.touches or ()  # a pass touches no shock
    if not design.lags or len(failed) == fitted.estimator.rank:
        return found
    if not (rows := rows_reached(design)).size:
        return found
    moves = response_moves(fitted.fit, design.lag_rows, fitted.fit.sample.without(rows))

    def message(move: float) -> str:
        return (
            f"A few dates decide the responses to {WHICH}: without {_dates(fitted, rows)}, the "
            f"responses move by {move:,.1f} standard errors. Those are the periods with huge "
            f"residuals, and the periods that have them as lags. {fitted.how_to_drop(rows)} "
            f"{ON_CHECKS}"
        )

    messages = {j: message(moves[j]) for j in np.flatnonzero(moves > TOGETHER).tolist()}
    if not messages:
        return found
    culprits = found.culprits or tuple(rows.tolist())
    outcome = replace(found, passed=False, message=message(moves.max()), culprits=culprits)
    for j in failed:
        messages[j] = f"{found.message} {messages.get(j, '')}".strip()
    return about_each(outcome, messages)


def still_spell_check(fitted: FittedVAR, refits: Refits) -> Outcome:
    """Refit without the periods in which some variable does not move."""
    design, rows = fitted.design, np.flatnonzero(fitted.still.any(axis=0))
    if not (rows.size and refits.identified.any()):
        return ABSENT
    finding = "; ".join(
        f"{name!r} hardly moves in {_dates(fitted, np.flatnonzero(still))}"
        for name, still in zip(design.names, fitted.still, strict=True)
        if still.any()
    )
    if design.stage.df_resid - len(rows) < limits.spare_rows(len(design.names)):
        return cannot_tell(
            f"{finding}. Too few other periods remain to estimate {WHICH}. Leave that variable "
            "out, or fit data of a lower frequency."
        )
    changes = refits.changes(design.stage.without(rows), fitted.tested_under.without(rows))
    if not changes:
        remark = f"{finding}, but the estimates are much the same without those periods."
        return Outcome(True, remark, remark=remark)

    def message(change: str) -> str:
        return (
            f"{finding}. The model does not hold while a variable stands still, and those periods "
            f"decide the estimates of {WHICH}: without them, {change}. {fitted.how_to_drop(rows)}"
        )

    outcome = cannot_tell(message(in_words(changes)))
    return about_each(outcome, {j: message(change) for j, change in changes.items()})
