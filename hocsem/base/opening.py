"""The verdicts that open a summary, and the explanations that follow its tables."""

import re
from collections.abc import Iterable

from hocsem.diagnostics.checks import Checks
from hocsem.diagnostics.identification.check import shown_pvalue
from hocsem.diagnostics.verdict import WORDS, Units, Verdict
from hocsem.errors import quoted
from hocsem.report.tables import WIDTH, Table, table

REASONS = {
    "identification": "not identified",
    "specification": "model rejected",
    "diagonality": "errors have cross-cumulants",
    "influence": "driven by a few rows",
    "labelling": "label in doubt",
    "default labels": "label in doubt",
    "exclusions": "exclusions rejected",
    "constant impact": "impacts change over time",
    "variables": "a variable is unsuitable",
    "estimator": "the default method rejects the model",
    "curvature": "rests on a control's curvature",
    "correlation": "errors may be correlated",
    "other equations": "relies on a failed equation",
    "jackknife": "some jackknife fits fail",
    "order": "causal order in doubt",
    "instruments": "instruments not strong enough",
    "Lewbel": "Lewbel's estimate differs",
    "stability": "VAR is explosive",
    "whiteness": "residuals autocorrelated",
    "still spell": "a variable stands still",
    "proxy": "proxy in doubt",
}
"""What each check finds when it does not pass, in a few words."""
DOUBTS = REASONS | {
    "specification": "specification in doubt",
    "diagonality": "diagonality undecided",
    "exclusions": "exclusions undecided",
    "constant impact": "constant impact undecided",
}
"""The same for a check that is inconclusive."""


def headline(verdict: Verdict, units: Units = None) -> str:
    groups = verdict.groups(units)
    if list(groups) == ["passed"]:
        return "Verdict: the checks pass."
    if list(groups) == ["failed"]:
        return "VERDICT: do not rely on these estimates."
    start = "VERDICT" if "failed" in groups else "Verdict"
    if "passed" in groups:
        names = quoted((verdict.names[i] for i in groups["passed"]), 4)
        return f"{start}: the checks pass only for {names}."
    if "failed" in groups:
        return f"{start}: no {verdict.unit} passes the checks."
    return f"{start}: inconclusive."


def _reason(verdict: Verdict, unit: int, room: int) -> str:
    """The gravest reasons, as many as fit in `room` characters."""
    doubts = [DOUBTS[check] for check in verdict.checks("inconclusive", [unit])]
    reasons = [REASONS[check] for check in verdict.checks("failed", [unit])] or doubts
    text, *others = dict.fromkeys(reasons or ["no check finds a fault"])
    for place, reason in enumerate(others):
        if len(f"{text}; {reason}") + len("; more") * (place + 1 < len(others)) > room:
            return f"{text}; more"
        text += f"; {reason}"
    return text


def verdict_table(checks: Checks, units: Units = None) -> Table:
    verdict, tests = checks.verdict(), checks.unit_tests()
    header = [verdict.unit, "status", "identification"]
    rows = {}
    for i in range(len(tests)) if units is None else units:
        rows[i] = [verdict.names[i], WORDS[verdict.status([i])], shown_pvalue(tests[i].pvalue)]
    room = WIDTH - sum(
        2 + max(map(len, cells)) for cells in zip(header, *rows.values(), strict=True)
    )
    made = table(
        "", [*header, "reason"], ([*row, _reason(verdict, i, room)] for i, row in rows.items())
    )
    made.words = 1, 2, 3
    return made


def explanations(verdict: Verdict, units: Units = None) -> list[str]:
    return [
        *(f"WARNING: {text}" for text in verdict.messages("failed", units)),
        *(f"Inconclusive: {text}" for text in verdict.messages("inconclusive", units)),
    ]


def once_each(notes: Iterable[str]) -> list[str]:
    """The `notes` without any sentence that an earlier one has said."""
    said, kept = set[str](), []
    for note in notes:
        new = [own for own in re.split(r"(?<=\.) (?=[A-Z])", note) if own not in said]
        said.update(new)
        kept.append(" ".join(new))
    return list(filter(None, kept))
