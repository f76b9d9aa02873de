"""The checks that only a VAR has: its stability, its residuals, its rules and its proxies."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from hocsem.checks.calibration import Calibration
from hocsem.checks.checks import CHECKS, Checks
from hocsem.checks.influence import TOGETHER
from hocsem.checks.profiles import profile
from hocsem.checks.refits import Refits, in_words
from hocsem.checks.verdict import (
    ABSENT,
    ASSUMED,
    ON_CHECKS,
    USUAL_LEVEL,
    WHICH,
    Outcome,
    SideTest,
    about_each,
    cannot_tell,
    judge,
    p_text,
)
from hocsem.core.arrays import Array
from hocsem.core.memory import once
from hocsem.errors import WeakIdentificationWarning, warn
from hocsem.inputs import limits
from hocsem.inputs.time.calendar import spans
from hocsem.var.constant_impact import constant_impact_check, constant_impact_test
from hocsem.var.fitted import FittedVAR
from hocsem.var.labels.check import rules_check
from hocsem.var.labels.rules import Proxy
from hocsem.var.reduced_form_tests import whiteness_test
from hocsem.var.scheme_tests import proxy_test
from hocsem.var.unusual_periods import (
    TRY_VOLATILITY,
    response_moves,
    rows_reached,
    volatility_clusters,
)

PROXY_LEVEL = 0.05


class VARChecks(Checks[FittedVAR], serves=FittedVAR):
    @classmethod
    def waived(cls, fitted: FittedVAR, identification: Outcome = ASSUMED) -> "VARChecks":
        """The checks of a conventional scheme. None applies, but for any test of its strength."""
        outcomes = dict.fromkeys(CHECKS, ASSUMED) | {"identification": identification}
        checks = cls(fitted, outcomes=outcomes)
        if identification.status in ("failed", "inconclusive"):
            warn(checks.verdict().message("identification"), WeakIdentificationWarning)
        return checks

    def notes(self) -> list[str]:
        return super().notes() + self._on_volatility()

    def _on_volatility(self) -> list[str]:
        """What to know if the volatility changes, whether or not the fit uses that."""
        fitted, notes = self.fitted, []
        if not fitted.estimator.has_scales:
            if not (found := volatility_clusters(fitted.design)):
                return []
            notes.append(f"{found}. {TRY_VOLATILITY}")
        size = (
            "With changing volatility, a shock's standard deviation is that of the whole sample. "
            "The intervals do not cover its size in other eras."
        )
        return notes + [size] * fitted.fit.rows_identified

    @property
    def can_fail(self) -> tuple[str, ...]:
        return (*CHECKS, "constant impact") if self.fitted.estimator.has_scales else CHECKS

    def check(self, name: str) -> Outcome:
        if name == "constant impact":
            return constant_impact_check(self.fitted)
        found = super().check(name)
        return with_lags(self.fitted, found) if name == "influence" else found

    def doubting_checks(self) -> dict[str, Callable[[], Outcome]]:
        if not profile(self.fitted.estimator).tests:
            return {}
        own = {
            "stability": self._stability,
            "whiteness": self._whiteness,
            "still spell": lambda: still_spell_check(self.fitted, self.refits),
            "proxy": self._proxies,
        }
        return super().doubting_checks() | own

    def labelling(self) -> Outcome:
        found = super().labelling()
        by_rules = self.fitted.labels.rules and found.passed is not False
        return rules_check(self.fitted) if by_rules else found

    def _stability(self) -> Outcome:
        if self.fitted.is_stable:
            return Outcome(True, "The VAR is stable.")
        if message := self.fitted.explosion():
            return cannot_tell(message)
        remark = (
            "The VAR's largest root is just above one, as is common for series in levels with a "
            "unit root. Some responses therefore do not die out."
        )
        return Outcome(True, remark, remark=remark)

    def _whiteness(self) -> Outcome:
        failure = (
            f"The residuals are autocorrelated ({{p}}), so {WHICH} may be a mixture of past "
            "shocks. Try more lags."
        )
        outcome = judge(
            once(self.tests, "whiteness", lambda: whiteness_test(self.fitted)), USUAL_LEVEL, failure
        )
        return cannot_tell(outcome.message, outcome.pvalue) if outcome.passed is False else outcome

    def _proxies(self) -> Outcome:
        """Hold each proxy that named a shock against the other shocks, as `test_proxy` does."""
        how = Calibration.of(self.fitted)
        pvalues = {
            shock: proxy_test(self.fitted, part, shock, how).pvalue
            for shock, rule in self.fitted.labels.rules.items()
            for part in rule.parts
            if isinstance(part, Proxy)
        }
        if not pvalues:
            return ABSENT

        def message(pvalue: float) -> str:
            return (
                f"The proxy that named {WHICH} is also correlated with other shocks "
                f"({p_text(pvalue)}). Either it is no valid proxy, or it is the proxy of another "
                "shock; the data cannot tell."
            )

        least = min(pvalues.values())
        if rejected := {j: message(p) for j, p in pvalues.items() if p < PROXY_LEVEL}:
            return about_each(cannot_tell(message(least), least), rejected)
        return Outcome(True, "No proxy is found to be correlated with another shock.", least)

    def side_tests(self) -> list[SideTest]:
        test = once(self.tests, "whiteness", lambda: whiteness_test(self.fitted))
        sides = [SideTest("Portmanteau (H0: white residuals)", test, "whiteness")]
        if self.fitted.estimator.has_scales:
            test = constant_impact_test(self.fitted)
            sides.append(SideTest("Constant impact (H0: no change)", test, "constant impact"))
        return super().side_tests() + sides


# Do a few wild dates decide the responses, or does a spell in which a variable stands still?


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
