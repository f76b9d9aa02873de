"""What the checks say of each equation, shock or factor."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import pandas as pd

from hocsem.diagnostics.outcome import WHICH, Outcome
from hocsem.errors import quoted

Units = Iterable[int] | None
"""The positions of some equations or shocks; None for all."""
WORDS = {"passed": "passed", "inconclusive": "inconclusive", "failed": "FAILED"}


@dataclass(frozen=True)
class Verdict:
    """The `outcomes` of the checks, for `names` that are each a `unit`, such as a "shock"."""

    outcomes: dict[str, Outcome]
    names: Sequence[str]
    unit: str

    def _chosen(self, units: Units) -> list[int]:
        return list(range(len(self.names)) if units is None else units)

    def which(self, units: Units) -> str:
        """Some equations or shocks, in words."""
        names = [self.names[i] for i in self._chosen(units)]
        if len(names) == len(self.names) > 1:
            return f"every {self.unit}"
        return f"the {self.unit}{'s' if len(names) > 1 else ''} {quoted(names, 3)}"

    def message(self, check: str, units: Units = None) -> str:
        """What a check says. To one equation or shock alone, it speaks of that one."""
        outcome, chosen = self.outcomes[check], self._chosen(units)
        touches_all = len(self._chosen(outcome.touches)) == len(self.names)
        if len(chosen) > 1 or (touches_all and not outcome.own_messages):
            return outcome.message.replace(WHICH, self.which(outcome.touches))
        own = outcome.own_messages.get(chosen[0], outcome.message)
        return own.replace(WHICH, self.which(chosen))

    def checks(self, status: str, units: Units = None) -> list[str]:
        """The checks that have this status for any of the `units`."""
        chosen = set(self._chosen(units))
        return [
            name
            for name, outcome in self.outcomes.items()
            if outcome.status == status and chosen & set(self._chosen(outcome.touches))
        ]

    def status(self, units: Units = None) -> str:
        """The worst status among the `units`."""
        chosen = self._chosen(units)
        return next((s for s in ("failed", "inconclusive") if self.checks(s, chosen)), "passed")

    def messages(self, status: str, units: Units = None) -> list[str]:
        return [self.message(check, units) for check in self.checks(status, units)]

    def groups(self, units: Units = None) -> dict[str, list[int]]:
        """The `units` by their status, the best first."""
        chosen = self._chosen(units)
        found = {status: [i for i in chosen if self.status([i]) == status] for status in WORDS}
        return {status: members for status, members in found.items() if members}

    def of_group(self, status: str, units: Units = None) -> str:
        """A few words on the `units` that have one status, such as "FAILED for 'b': influence"."""
        groups = self.groups(units)
        members = groups[status]
        whom = f" for {quoted((self.names[i] for i in members), 4)}" if len(groups) > 1 else ""
        why = "" if status == "passed" else f": {', '.join(self.checks(status, members))}"
        return WORDS[status] + whom + why

    def brief(self, units: Units = None) -> str:
        chosen = self._chosen(units)
        return "; ".join(self.of_group(status, chosen) for status in self.groups(chosen))

    def caveat(self, units: Units = None) -> str:
        """What a figure of these `units` must say, if anything."""
        chosen = self._chosen(units)
        weak = " (weakly identified)" if "identification" in self.checks("failed", chosen) else ""
        return "" if self.status(chosen) == "passed" else f"Checks {self.brief(chosen)}{weak}"

    def by_unit(self, pvalues: Sequence[float], blind_spot: str) -> pd.DataFrame:
        rows = []
        for i, pvalue in enumerate(pvalues):
            status, identified = (
                self.status([i]),
                "identification" not in self.checks("failed", [i]),
            )
            found = self.messages("failed", [i]) + self.messages("inconclusive", [i])
            rows.append(
                (status, identified, pvalue, " ".join(found) or f"The checks pass. {blind_spot}")
            )
        columns = ["status", "identified", "pvalue", "message"]
        return pd.DataFrame(rows, pd.Index(self.names, name=self.unit), columns)

    def by_check(self, pvalues: dict[str, float]) -> pd.DataFrame:
        """`pvalues` replace those of some outcomes."""
        outcomes = self.outcomes
        columns = {
            "passed": pd.array([outcome.passed for outcome in outcomes.values()], "boolean"),
            "pvalue": [float(pvalues.get(name, own.pvalue)) for name, own in outcomes.items()],
            "message": list(map(self.message, outcomes)),
            "status": [outcome.status for outcome in outcomes.values()],
        }
        return pd.DataFrame(columns, pd.Index(outcomes, name="check"))
