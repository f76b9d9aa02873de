"""The results of HOCFactor."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from hocsem.checks.hypothesis import HypothesisTest
from hocsem.core import statistics
from hocsem.core.arrays import unit_rows
from hocsem.core.cumulants import strength
from hocsem.errors import IdentificationError
from hocsem.estimators.fit import Fit
from hocsem.labeling import equations as labeling
from hocsem.labeling import signs as reading
from hocsem.labeling.labels import Labels
from hocsem.report import plots, summaries
from hocsem.report.tables import Summary, fixed, table
from hocsem.results.base import Results, two_level_index


def default_labels(fit: Fit, size: int) -> tuple[Fit, Labels]:
    """Order the factors by the size of their cumulants; make each load positively on balance."""
    mixing, cov = fit.mixing[0], fit.cov[0]
    scores = unit_rows(statistics.demixing(mixing, cov) @ fit.cumulants.root)
    order = np.argsort(-strength(fit.cumulants.tensors, scores)[0])
    balance = (mixing / np.sqrt(np.diag(cov))[:, None]).sum(axis=0)
    free = labeling.free_pattern(len(order), size)
    rule = (
        "by falling size of the cumulants, with loadings positive on balance. This is a convention"
    )
    labels = Labels((), tuple(f"f{i + 1}" for i in range(len(order))), rule, free, free)
    return labeling.reordered(fit, order, balance[order]), labels


class HOCFactorResults(Results, tag="factor_results"):
    """A fitted factor model, as returned by `HOCFactor.fit`.

    `params` and its relatives hold the loadings, indexed by (variable, factor).
    """

    _kind = "factor"
    _rank_tests: tuple[HypothesisTest, ...] = ()

    def _statistics(self) -> dict[str, statistics.Statistic]:
        return dict.fromkeys(("params", "impact"), statistics.Loadings(self._model._expansion))

    @cached_property
    def _index(self) -> pd.MultiIndex:
        levels = [self._design.names, list(self._labels.names)]
        return two_level_index(levels, np.indices([len(level) for level in levels]).reshape(2, -1))

    def _errors(self) -> pd.DataFrame:
        return self.scores

    @property
    def n_factors(self) -> int:
        """The number of factors."""
        return len(self._labels.names)

    @property
    def loadings(self) -> pd.DataFrame:
        """Variables by factors, with columns of unit length."""
        return self._by_shock(self.params.to_numpy())

    @property
    def loadings_bse(self) -> pd.DataFrame:
        """`bse`, shaped like `loadings`."""
        return self._by_shock(self.bse.to_numpy())

    @property
    def mixing(self) -> pd.DataFrame:
        """The loadings, under the name that the other models use."""
        return self.loadings

    @property
    def structural(self) -> pd.DataFrame:
        """Not identified in a factor model; raises `IdentificationError`."""
        raise IdentificationError(
            "Lambda is not identified in a factor model: the cumulants give the factors' columns "
            "and say nothing of the noise's. Its rows need every column, or uncorrelated errors."
        )

    @property
    def scores(self) -> pd.DataFrame:
        """GLS estimates of the factors. They are unbiased, but carry some of the noise."""
        fit = self._fit
        lengths = np.linalg.norm(self._model._expansion @ fit.mixing[0], axis=0)
        weights = statistics.demixing(fit.mixing / lengths, fit.cov)[0]
        return self._by_row(weights @ fit.stage.resid[0], self._labels.names)

    @property
    def rank_tests(self) -> pd.DataFrame:
        """The tests behind ``n_factors="auto"``, by the number of factors under the null."""
        rows = [(test.statistic, test.df, test.pvalue) for test in self._rank_tests]
        return pd.DataFrame(rows, columns=["statistic", "df", "pvalue"]).rename_axis("at_most")

    def label(
        self,
        *,
        signs: Any = None,
        impact_signs: Any = None,
        causal_order: Any = None,
        names: Mapping[str, str] | None = None,
    ) -> "HOCFactorResults":
        """Name and orient the factors. Returns a new result.

        Parameters
        ----------
        impact_signs : dict or matrix, optional
            ``{name: {variable: sign}}``. The one factor whose loadings have those signs, after
            turning it around if need be, takes that name. Named factors come first.
        names : dict, optional
            New names, by current name.
        signs, causal_order
            These concern Lambda, which is not identified, so they raise `IdentificationError`.
        """
        if signs is not None or causal_order is not None:
            raise IdentificationError(
                "signs and causal_order concern Lambda, which a factor model does not identify. "
                "Label the factors with impact_signs."
            )
        fit, labels = self._fit, self._labels
        if impact_signs is not None:
            variables = self._design.names
            patterns = reading.impact_patterns(impact_signs, variables, list(labels.names))
            columns = self.loadings.to_numpy().T / self._design.stage.resid[0].std(axis=1)
            chosen, orientation = labeling.name_by_impact(columns, patterns, variables)
            order = [*chosen, *(i for i in range(self.n_factors) if i not in chosen)]
            given = [str(name) for name in patterns]
            spare = [name for name in labels.names if name not in given]
            kept = [labels.names[i] for i in order[len(chosen) :]]
            rest = kept if set(kept) <= set(spare) else spare[: len(kept)]
            impacts = labels.signs.copy()
            impacts[: len(chosen)] = list(patterns.values())
            fit = labeling.reordered(fit, order, orientation[order])
            labels = Labels(
                (), (*given, *rest), "by the signs of the loadings", labels.signs, impacts
            )
        result = self._relabelled(fit, labeling.renamed(labels, names), fit is not self._fit)
        result._rank_tests = self._rank_tests
        return result

    def summary(self, alpha: float = 0.05) -> Summary:
        """The loadings of each factor, the scores' shapes, and the tests."""
        rows, chosen = self.tidy(alpha), " (auto)" * bool(self._rank_tests)
        extra = [("Variables:", len(self._design.names)), ("Factors:", f"{self.n_factors}{chosen}")]
        tables = [summaries.heading(self, "Factor model from higher-order cumulants", extra)]
        for name in self._labels.names:
            own = rows[rows["term"] == name]
            tables.append(
                summaries.estimates(self, f"Loadings: {name}", own["equation"], own, alpha)
            )
        tables += summaries.shapes("Factor scores", self.scores, correlations=False)
        if self._rank_tests:
            cells = [
                [f"at most {i}", fixed(t.statistic), t.df, fixed(t.pvalue)]
                for i, t in enumerate(self._rank_tests)
            ]
            tables.append(
                table(
                    "Sequential rank tests (at 1%)",
                    ["H0: factors", "statistic", "df", "p-value"],
                    cells,
                )
            )
        tests, notes = summaries.tests(self, [])
        return Summary([*tables, tests], summaries.notes(self, notes))

    def plot_loadings(self, *, alpha: float = 0.05, ax: Any = None, fig: Any = None) -> Any:
        """Plot the loadings with their intervals, one panel for each factor. Returns the figure."""
        title = f"Loadings with {100 * (1 - alpha):g}% intervals"
        return plots.interval_panels(
            self.tidy(alpha), "term", "equation", title, ax, fig, sharex=True
        )

    def _state(self) -> dict[str, Any]:
        return super()._state() | {"rank_tests": self._rank_tests}

    @classmethod
    def _restore(cls, *args: Any, **state: Any) -> "HOCFactorResults":
        tests = state.pop("rank_tests")
        result = super()._restore(*args, **state)
        result._rank_tests = tests
        return result
