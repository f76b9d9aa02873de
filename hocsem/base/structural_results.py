"""Results that are a system of equations: simultaneous equations and VARs."""

import itertools
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, Literal, TypeVar

import pandas as pd

from hocsem.base import confidence_set
from hocsem.base.confidence_set import ConfidenceSet
from hocsem.base.equation import Equation
from hocsem.base.results import Results
from hocsem.diagnostics.confounding.results import Confounding, confounding
from hocsem.diagnostics.hypothesis import HypothesisTest
from hocsem.diagnostics.sensitivity import Sensitivity, sensitivity
from hocsem.inference.runner import run_each
from hocsem.inputs import options as check
from hocsem.inputs.names import select
from hocsem.report import plots
from hocsem.report.canvas import Canvas
from hocsem.structure.equations import E

S = TypeVar("S", bound="StructuralResults")
OveridMethod = Literal["auto", "asymptotic", "bootstrap", "paper"]


class StructuralResults(Results[E]):
    @property
    def structural(self) -> pd.DataFrame:
        """Lambda, equations by variables, with a one for each equation's left-hand variable."""
        self._fitted.require_equations("Lambda is")
        return self._fitted.by_shock(self._fitted.rows().T).T

    @property
    def mixing(self) -> pd.DataFrame:
        """The inverse of `structural`, variables by shocks.

        Where the rows of Lambda are not identified, each column moves its own variable by one.
        """
        return self._fitted.by_shock(self._fitted.columns())

    @property
    def shocks(self) -> pd.DataFrame:
        """The structural errors: ``resid @ structural.T``, plus what ``exclude`` leaves in them."""
        fitted = self._fitted
        return fitted.design.by_row(
            list(fitted.labels.names), lambda piece: fitted.shocks(piece.stage)
        )

    @property
    def shock_laws(self) -> pd.DataFrame:
        """For ``method="likelihood"``, the law that was fitted to each shock.

        Moments of an order below ``tail_index`` exist, as for the degrees of freedom of Student's
        t. ``asymmetry`` lies between -1 and 1, and is positive if the right tail is the longer.
        ``law`` is "Pearson IV", or "thin-tailed" for a shock with thinner tails than a normal one.
        """
        fitted = self._fitted
        if not (columns := fitted.estimator.shock_laws(fitted.mixing[0])):
            raise AttributeError("shock_laws belongs to method='likelihood'.")
        return pd.DataFrame(columns, pd.Index(fitted.labels.names, name="shock"))

    def equation(self, name: str) -> Equation:
        """One equation, shaped like a single regression, for ``summary_col`` or maketables."""
        i = self._fitted.locate(name)
        return Equation(self, self._fitted.labels.names[i], self._fitted.left_variables[i])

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
            The variables, most exogenous first. It imposes no zeros, as ``fit(recursive=)`` does;
            `test_labeling` tests them.
        names : dict, optional
            New names for the equations and their shocks.

        Raises
        ------
        LabelingError
            If no labelling fits, or several do. It shows the candidates.

        Warns
        -----
        SpecificationWarning
            If the signs that chose the labelling are within noise, or its zeros are rejected.
        """
        fitted = self._fitted.labelled(signs, impact_signs, causal_order, names)
        return type(self)(self._model, self._checks.relabelled(fitted, causal_order is None))

    def _resting(self, test: HypothesisTest, names: Iterable[str] | None) -> HypothesisTest:
        """A test, with a note if the equations or shocks that it is about fail a check."""
        units = None if names is None else map(self._fitted.locate, names)
        caveat = self._checks.failures().caveat(units)
        note = f"{test.note} {caveat}: this test rests on that fit.".strip()
        return replace(test, note=note) if caveat else test

    def test_overid(
        self,
        *,
        method: OveridMethod = "auto",
        variables: Sequence[str] | None = None,
        reps: int = 999,
        rng: check.Seed = 0,
        n_jobs: int | None = None,
        progress: bool | None = None,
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
        reps, names = check.reps(reps), self._fitted.design.names
        chosen = None
        if variables is not None:
            chosen = sorted(select(variables, "variable", names))
            if len(chosen) < 2 or len(set(chosen)) < len(chosen):
                raise ValueError(
                    f"variables must name two or more different variables, not {variables!r}."
                )
        options = self._fitted.options.worked_by(n_jobs, progress)
        return self._checks.overid(method, chosen, reps, rng, options)

    def test_overid_pairs(
        self,
        *,
        method: OveridMethod = "auto",
        reps: int = 999,
        rng: check.Seed = 0,
        n_jobs: int | None = None,
        progress: bool | None = None,
    ) -> pd.DataFrame:
        """`test_overid` on each pair of variables, one row for each.

        A pair passes if two shocks drive it, as when one of the two is first in the causal order.
        """
        pairs = list(itertools.combinations(self._fitted.design.names, 2))
        test = partial(
            self.test_overid, method=method, reps=reps, rng=rng, n_jobs=n_jobs, progress=False
        )
        tasks = [partial(test, variables=pair) for pair in pairs]
        shown = self._fitted.options.worked_by(None, progress).progress
        tests = run_each(tasks, 1, shown, "pairs")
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
        fitted = self._fitted
        if fitted.estimator.pinned:
            raise ValueError(
                "robust_conf_set cannot be combined with recursive or exclude; fit without."
            )
        model = fitted.design, fitted.estimator, fitted.options.dependence, fitted.labels
        return confidence_set.robust_conf_set(
            *model, equation, term, alpha, fitted.rows(), fitted.flips
        )

    def sensitivity(
        self,
        equation: str,
        term: str,
        *,
        alpha: float = 0.05,
        n_jobs: int | None = None,
        progress: bool | None = None,
    ) -> Sensitivity:
        """One coefficient under OLS, other estimators and assumptions, and without extreme rows.

        An equation with instruments has a row for 2SLS too. Each variant is labelled by this
        result's rule, and checked. In a VAR the two names are a variable and a shock, the number is
        their entry of ``impact``, and Cholesky's scheme takes the place of OLS.
        """
        self._fitted.design.stage.all_rows("sensitivity()")
        options = self._fitted.options.worked_by(n_jobs, progress)
        return sensitivity(self._checks, equation, term, check.level(alpha), options)

    def confounding(
        self, equation: str, term: str, *, loadings: Any = None, benchmark: Any = None
    ) -> Confounding:
        """How one coefficient depends on the assumption that what the errors share is symmetric.

        Parameters
        ----------
        equation, term : str
            As for `sensitivity`.
        loadings : dict, optional
            The confounder's correlations with the errors, by name. By default they are 0.5
            for the errors of the equation and of the term.
        benchmark : column name, Series or array, optional
            An observed variable, whose correlations and skewness, given the controls, stand for
            the confounder's. It may be one of the controls, and may have missing values.
        """
        return confounding(self._checks, equation, term, loadings, benchmark)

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
        known = self._fitted.design.names + self._fitted.design.exog_names
        shown = [known[i] for i in select(terms or self._fitted.design.names, "term", known)]
        rows = self.tidy(alpha)
        rows = rows[rows["term"].isin(shown)]
        units = map(self._fitted.locate, rows["equation"].unique())
        rows = rows.assign(equation=rows["equation"] + " equation")
        return plots.interval_panels(
            rows,
            "equation",
            "term",
            f"Estimates with {100 * (1 - alpha):g}% intervals",
            Canvas(ax, fig, self._checks.caveat(units)),
        )
