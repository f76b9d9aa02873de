"""The results of `sign_svar`."""

from collections.abc import Callable
from functools import cached_property

import numpy as np
import pandas as pd

from hocsem.checks.verdict import Outcome
from hocsem.core.memory import remembered
from hocsem.inputs.options import level
from hocsem.results.summary import explanations, headline
from hocsem.tables import Summary, interval, number, table
from hocsem.var.checks import VARChecks
from hocsem.var.responses.impulse_responses import ImpulseResponses
from hocsem.var.schemes import SchemeResults
from hocsem.var.signs.fitted import FittedSigns, by_theory_alone, typical


class SignChecks(VARChecks, serves=FittedSigns):
    """Its outcomes are all known when it is made."""

    @property
    def can_fail(self) -> tuple[str, ...]:
        return tuple(self.outcomes)

    def doubting_checks(self) -> dict[str, Callable[[], Outcome]]:
        return {}

    @remembered
    def _impacts(self, alpha: float) -> pd.DataFrame:
        options, responses = self.fitted.options, ImpulseResponses(self, 0, None, False, "sd", {})
        return responses.bootstrap(
            options.reps, alpha=alpha, n_jobs=options.n_jobs, progress=options.progress
        ).tidy()

    def rows(self, what: str, index: pd.Index, alpha: float) -> pd.DataFrame:
        found = self._impacts(level(alpha)).set_axis(index)
        ends = {"conf_low": found["lower"], "conf_high": found["upper"]}
        return super().rows(what, index, alpha).assign(**ends).join(found[["lowest", "highest"]])


class SignResults(SchemeResults, tag="sign_results"):
    """A VAR identified by sign restrictions, as `HOCVARResults.sign_svar` returns it.

    Many models may obey the restrictions. `impact`, and the estimates of `irf`, `fevd` and
    `historical_decomposition`, are those of one: the nearest to the median responses. The responses
    and shares also have the ends of the whole identified set, as ``lowest`` and ``highest``, and
    their ``bootstrap`` gives a band that holds that set. `tidy` has both for the impacts.

    Attributes
    ----------
    impact : DataFrame
        The effect of each shock (columns) on each variable on impact, scaled as in `irf`.
    impact_bse : DataFrame
        NaN, since one model out of a set has no standard error.
    standardized_shocks : DataFrame
        The shocks in standard deviations, signed as in `impact`.

    See Also
    --------
    HOCVARResults.test_signs : Test the restrictions.
    """

    _fitted: FittedSigns
    _scheme = "Sign restrictions"

    @cached_property
    def _narrowing(self) -> str:
        """The width of each shock's set, against its width by theory alone."""
        search = self._fitted.search
        outcome, both = typical(search), (search, by_theory_alone(self._fitted, search.theory))
        width, alone = (np.diff(own.estimate.bounds(outcome)[0], axis=0)[0] for own in both)
        is_open = alone > 1e-6 * alone.max(axis=0)
        ratios = (width / np.where(is_open, alone, 1)).mean(axis=(0, 1), where=is_open)
        shares = [
            f"{name!r} {share:.0%}" if share >= 0 else f"{name!r} is a point either way"
            for name, share in zip(search.theory.names, ratios, strict=True)
        ]
        return (
            f"Width of the set, as a share of its width by theory alone: {', '.join(shares)}. That "
            f"is the mean over the variables and horizons 0 to {len(width) - 1}."
        )

    def _notes(self) -> list[str]:
        search, theory = self._fitted.search, self._fitted.search.theory
        notes = [f"The theory: {theory.describe(np.arange(len(theory.owners)))}."]
        if not search.is_met:
            return [*notes, "The estimated set is empty, so report the band."]
        binding = np.flatnonzero(search.estimate.binding(typical(search)))
        return [
            *notes,
            *([self._narrowing] if search.identified.size else []),
            f"Binding at an end of the set: {theory.describe(binding) or 'no restriction'}.",
            "The one model is the admissible one nearest to the median responses. Report the set "
            "and its band, which assume no prior on the rotations.",
        ]

    def summary(self, alpha: float = 0.05) -> Summary:
        """Show each impact's identified set and band, and what the data add to the theory.

        Parameters
        ----------
        alpha : float, default 0.05
            One minus the confidence level: 0.05 gives 95% bands.

        Returns
        -------
        Summary
            Print it, or call its ``as_latex()``, ``as_html()`` or ``as_csv()``.

        See Also
        --------
        irf : The set at later horizons.
        """
        fitted, verdict, tables = self._fitted, self._checks.verdict(), []
        header = ["", "one model", "identified set", f"{100 * (1 - level(alpha)):g}% band"]
        for shock, rows in self.tidy(alpha).groupby("shock", sort=False):
            sets = map(interval, rows["lowest"], rows["highest"])
            columns = (
                rows["variable"],
                map(number, rows["estimate"]),
                sets if fitted.search.is_met else ["empty"] * len(rows),
                map(interval, rows["conf_low"], rows["conf_high"]),
            )
            title = f"Impacts of a one-standard-deviation {shock} shock"
            tables.append(table(title, header, zip(*columns, strict=True)))
        lead = [] if verdict.status() == "passed" else [headline(verdict)]
        notes = [*explanations(verdict), *self._notes()]
        return Summary(tables, notes, [*lead, f"Identified {fitted.labels.rule}."])
