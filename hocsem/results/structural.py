"""Results that are a system of equations: simultaneous equations and VARs."""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal, TypeVar

import numpy as np
import pandas as pd

from hocsem.checks import overid
from hocsem.checks.hypothesis import ConfidenceSet, HypothesisTest, not_applicable
from hocsem.core import statistics
from hocsem.core.arrays import Array
from hocsem.errors import IdentificationError
from hocsem.estimators.eigen import Eigen
from hocsem.inputs import options as check
from hocsem.inputs.constraints import position, select
from hocsem.labeling.equations import Labeler, rows_identified
from hocsem.report import plots
from hocsem.report.maketables import MakeTablesSource
from hocsem.results import robust
from hocsem.results.base import Results, two_level_index
from hocsem.storage.archive import Saveable

S = TypeVar("S", bound="StructuralResults")
OveridMethod = Literal["auto", "asymptotic", "bootstrap", "paper"]


@dataclass(frozen=True, repr=False, eq=False)
class Equation(Saveable, MakeTablesSource, tag="equation"):
    """One equation of a result, shaped like a single regression, for table packages."""

    _results: "StructuralResults"
    _name: str
    _variable: str

    def tidy(self, alpha: float = 0.05) -> pd.DataFrame:
        """One row for each of the equation's coefficients."""
        rows = self._results.tidy(alpha)
        return rows[rows["equation"] == self._name].reset_index(drop=True)

    def _table_rows(self) -> tuple[str, pd.DataFrame, Any]:
        return self._variable, self.tidy().set_index("term"), self._results

    def __repr__(self) -> str:
        return self.tidy().to_string(index=False)


class StructuralResults(Results):
    def _require_rows(self, what: str) -> None:
        if not rows_identified(self._fit):
            raise IdentificationError(
                f"{what} not identified: with {len(self._labels.names)} of "
                f"{len(self._design.names)} shocks, the cumulants give their columns of the "
                "mixing matrix and nothing else. Rows of Lambda, the shocks and their variances "
                "need uncorrelated=True."
            )

    def _statistics(self) -> dict[str, statistics.Statistic]:
        return {
            "params": statistics.Coefficients(self._labels.targets),
            "impact": statistics.Impact(),
        }

    @cached_property
    def _index(self) -> pd.MultiIndex:
        self._require_rows("The equations' coefficients are")
        terms, equations = self._design.names + self._design.exog_names, list(self._labels.names)
        codes = np.nonzero(np.arange(len(terms)) != np.array(self._labels.targets)[:, None])
        return two_level_index([equations, terms], codes)

    def _rows(self) -> Array:
        return statistics.structural(self._fit.mixing, self._fit.cov, self._labels.targets)[0]

    def _errors(self) -> pd.DataFrame:
        return self.shocks if rows_identified(self._fit) else self.resid.iloc[:, :0]

    @property
    def structural(self) -> pd.DataFrame:
        """Lambda, equations by variables, with a one for each equation's left-hand variable."""
        self._require_rows("Lambda is")
        return self._by_shock(self._rows().T).T

    @property
    def mixing(self) -> pd.DataFrame:
        """The inverse of `structural`, variables by shocks.

        Where the rows of Lambda are not identified, each column moves its own variable by one.
        """
        mixing = self._fit.mixing[0]
        if not rows_identified(self._fit):
            return self._by_shock(statistics.unit_impact(mixing, self._labels.targets))
        return self._by_shock(mixing / np.diag(self._rows() @ mixing))

    @property
    def shocks(self) -> pd.DataFrame:
        """The structural errors, ``resid @ structural.T``."""
        self._require_rows("The shocks are")
        return self._by_row(self._rows() @ self._fit.stage.raw_resid()[0], self._labels.names)

    def equation(self, name: str) -> Equation:
        """One equation, with ``tidy()``, to set beside single regressions in maketables."""
        own = [self._design.names[j] for j in self._labels.targets]
        i = position(name, "equation", list(self._labels.names), own)
        return Equation(self, self._labels.names[i], own[i])

    def label(
        self: S,
        *,
        signs: Any = None,
        impact_signs: Any = None,
        causal_order: Sequence[str] | Literal["auto"] | None = None,
        names: Mapping[str, str] | None = None,
    ) -> S:
        """Say which estimated equation is which. Returns a new result with matching inference.

        Parameters
        ----------
        signs : dict or d x d matrix, optional
            ``{equation: {term: "+" or "-"}}`` in regression form, for any of the coefficients.
            A matrix of 1, -1, 0 and NaN is the paper's, for Lambda.
        impact_signs : dict or matrix, optional
            ``{shock: {variable: sign}}``, for the mixing matrix. In a VAR the shocks may be given
            new names here, and are turned around where that makes the signs fit.
        causal_order : list or "auto", optional
            The variables, most exogenous first. It imposes no zeros; `test_labeling` tests them.
        names : dict, optional
            New names for the equations and their shocks.

        Raises
        ------
        LabelingError
            If no labelling fits, or several do. It shows the candidates.
        """
        design, size = self._design, len(self._design.names)
        if signs is not None or causal_order is not None:
            self._require_rows("Signs of coefficients and causal orders are")
        if causal_order is not None and len(self._labels.names) < size:
            raise IdentificationError(f"A causal order needs all {size} shocks.")
        labeler = Labeler(self._fit, design.names, design.exog_names, flips=self._kind == "var")
        fit, labels = labeler.relabel(self._labels, signs, impact_signs, causal_order, names)
        return self._relabelled(fit, labels, causal_order is None and fit is not self._fit)

    @cached_property
    def _overid_tests(self) -> dict[tuple[Any, ...], HypothesisTest]:
        return {}

    def test_overid(
        self,
        *,
        method: OveridMethod = "auto",
        variables: Sequence[str] | None = None,
        reps: int = 999,
        rng: check.Seed = 0,
    ) -> HypothesisTest:
        """Test that the structural errors are uncorrelated, without imposing it.

        Parameters
        ----------
        method : {"auto", "asymptotic", "bootstrap", "paper"}
            "auto" bootstraps unless the sample is large, the system is large, or
            ``cov_type`` is "cluster" or "HAC". "paper" is the paper's form, which changes with the
            units of the data. The result's ``method`` says which was used.
        variables : list of str, optional
            Test the subsystem of these variables' residuals.
        reps : int
            Bootstrap draws.
        rng : int or Generator
        """
        check.choice("method", method, ("auto", "asymptotic", "bootstrap", "paper"))
        reps, names = check.integer("reps", reps, check.MIN_REPS), self._design.names
        chosen = list(range(len(names)))
        if variables is not None:
            chosen = sorted(select(variables, "variable", names))
            if len(chosen) < 2 or len(set(chosen)) < len(chosen):
                raise ValueError(
                    f"variables must name two or more different variables, not {variables!r}."
                )
        elif len(self._labels.names) < len(names):
            reason = "correlations with the shocks that were left out are not identified."
            return not_applicable(overid.NAME, overid.NULL, reason)
        estimator, whole = self._fit.estimator, len(chosen) == len(names)
        stage = self._fit.stage if whole else self._fit.stage.select(chosen)
        if method == "paper":
            paper = Eigen(estimator.orders, len(chosen))
            given = estimator.settings if whole else {}
            paper = paper.configured(len(chosen), given, check.generator(rng))
            return overid.paper_test(stage, paper, self._dependence)
        seed = check.draw_seed(rng)
        key = (method, reps, seed, *chosen)
        if key not in self._overid_tests:
            self._overid_tests[key] = overid.overid_test(
                stage, estimator.orders, self._options, method, reps, seed
            )
        return self._overid_tests[key]

    def test_overid_pairs(
        self, *, method: OveridMethod = "auto", reps: int = 999, rng: check.Seed = 0
    ) -> pd.DataFrame:
        """`test_overid` on each pair of variables, one row for each.

        A pair passes if two shocks drive it, as when one of the two is first in the causal order.
        """
        pairs = list(itertools.combinations(self._design.names, 2))
        tests = [
            self.test_overid(method=method, variables=pair, reps=reps, rng=rng) for pair in pairs
        ]
        columns = {
            name: [getattr(test, name) for test in tests]
            for name in ("statistic", "df", "pvalue", "method", "note")
        }
        return pd.DataFrame(columns, pd.MultiIndex.from_tuples(pairs, names=["first", "second"]))

    def robust_conf_set(self, equation: str, term: str, alpha: float = 0.05) -> ConfidenceSet:
        """A confidence set for a slope of a two-equation system, valid under weak identification.

        It holds every value that, with some slope for the other equation, passes a test of the
        model's moments and satisfies this result's labelling rule. It is a list of
        ``(lower, upper)``, and may be unbounded or in pieces.
        """
        return robust.robust_conf_set(
            self._design,
            equation,
            term,
            alpha,
            self._fit.estimator,
            self._dependence,
            self._labels,
            self._rows(),
            self._kind == "var",
        )

    def plot_coefficients(
        self,
        terms: Sequence[str] | None = None,
        *,
        alpha: float = 0.05,
        ax: Any = None,
        fig: Any = None,
    ) -> Any:
        """Plot coefficients with their intervals, one panel for each equation.

        `terms` defaults to the jointly determined variables. Returns the figure.
        """
        known = self._design.names + self._design.exog_names
        shown = [known[i] for i in select(terms or self._design.names, "term", known)]
        rows = self.tidy(alpha)
        rows = rows[rows["term"].isin(shown)]
        rows = rows.assign(equation=rows["equation"] + " equation")
        return plots.interval_panels(
            rows, "equation", "term", f"Estimates with {100 * (1 - alpha):g}% intervals", ax, fig
        )
