"""What the results of all three models share."""

from collections.abc import Callable, Mapping
from functools import cached_property
from typing import Any, Generic, Literal

import numpy as np
import pandas as pd
from statsmodels.regression.linear_model import OLS, WLS

from hocsem.base.derived import derived
from hocsem.core.arrays import Array
from hocsem.diagnostics import wald
from hocsem.diagnostics.checks import Checks
from hocsem.diagnostics.hypothesis import HypothesisTest
from hocsem.diagnostics.verdict import WORDS
from hocsem.estimation import Dependence
from hocsem.inputs import options as check
from hocsem.inputs.design import Design
from hocsem.inputs.formula.names import caller_namespace
from hocsem.inputs.frames import is_dask
from hocsem.inputs.new_data import lazy_prediction, prediction
from hocsem.inputs.statsmodels_hints import StatsmodelsHints
from hocsem.report import plots
from hocsem.report.canvas import Canvas
from hocsem.report.maketables import MakeTablesSource, refuse_statsmodels_probe
from hocsem.storage.archive import Saveable
from hocsem.structure.fitted import F


class Results(Saveable, MakeTablesSource, StatsmodelsHints, Generic[F]):
    """Estimates with their inference. Every access returns a fresh object, so nothing changes."""

    def __init__(self, _model: Saveable, _checks: Checks[F]) -> None:
        self._model, self._checks, self._fitted = _model, _checks, _checks.fitted

    def _series(self, name: str, values: Any) -> pd.Series:
        index = self._fitted.index.copy()  # first, since it raises if they are not identified
        return pd.Series(values(), index, name=name, copy=True)

    @property
    def model(self) -> Any:
        """The model that was fitted."""
        return self._model

    @property
    def nobs(self) -> int:
        """The number of rows used."""
        return self._fitted.fit.stage.nobs

    @property
    def df_resid(self) -> int:
        """The rows less the control columns and effects: the reduced form's degrees of freedom."""
        return self._fitted.fit.stage.df_resid

    @property
    def cov_type(self) -> str:
        """How the standard errors are computed. After ``cov_type="auto"``, which kind it chose."""
        return self._fitted.options.cov_type

    @property
    def weakly_identified(self) -> bool:
        """Whether `fit` warned that the data may not determine the estimates."""
        return bool(self._checks.doubts)

    @property
    def n_failed(self) -> int:
        """How many bootstrap draws or jackknife fits had no real solution and were left out."""
        return self._fitted.uncertainty(self._fitted.main).failed

    @property
    def params(self) -> pd.Series:
        """The estimates, indexed by (equation, term)."""
        refuse_statsmodels_probe()
        return self._series("params", lambda: self._fitted.value("params"))

    @property
    def bse(self) -> pd.Series:
        """Standard errors."""
        return self._series("bse", lambda: self._fitted.uncertainty().bse)

    @property
    def tvalues(self) -> pd.Series:
        """The estimates over their standard errors."""
        return self._series("tvalues", lambda: self._fitted.uncertainty().tvalues())

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided p-values: normal, Student's t with clusters, or from the bootstrap."""
        return self._series("pvalues", lambda: self._fitted.uncertainty().pvalues())

    def cov_params(self) -> pd.DataFrame:
        """The covariance matrix of `params`."""
        index = self._fitted.index
        return pd.DataFrame(self._fitted.uncertainty().cov, index.copy(), index.copy(), copy=True)

    def conf_int(self, alpha: float = 0.05, *, bias_correct: bool = False) -> pd.DataFrame:
        """Confidence intervals at level 1 - `alpha`, in the columns "lower" and "upper".

        With ``cov_type="jackknife"``, `bias_correct` centres them on the bias-corrected estimates.
        """
        index = self._fitted.index.copy()
        ends = self._fitted.uncertainty().conf_int(alpha, check.flag("bias_correct", bias_correct))
        return pd.DataFrame(ends, index, ["lower", "upper"])

    def tidy(self, alpha: float = 0.05) -> pd.DataFrame:
        """One row for each coefficient, with its inference."""
        return self._fitted.tidy(alpha)

    @property
    def resid(self) -> pd.DataFrame:
        """The reduced-form residuals."""
        design = self._fitted.design
        return design.by_row(design.names, lambda piece: piece.stage.raw_resid()[0])

    @property
    def fittedvalues(self) -> pd.DataFrame:
        """The reduced-form fit."""
        design = self._fitted.design
        return design.by_row(design.names, lambda piece: piece.endog - piece.stage.raw_resid()[0])

    @cached_property
    def _regressions(self) -> dict[str, Any]:
        return _regressions(self._fitted.design, self._fitted.options.dependence)

    @property
    def first_stage(self) -> dict[str, Any]:
        """By name, each variable's regression on the controls, as statsmodels results.

        They are OLS, or WLS with weights. Absorbed effects are taken out of both sides first.
        Their standard errors are robust, and clustered or HAC if the fit's are.
        """
        return dict(self._regressions)

    def predict(self, new: Any = None, *, exog: Any = None) -> pd.DataFrame:
        """The reduced-form prediction from the controls in `new`; NaN where one is missing.

        A VAR predicts one step ahead, so `new` must hold the variables too, and its first
        ``k_ar`` rows are NaN, as are those after a gap. Without `new`, returns `fittedvalues`.
        `exog` is statsmodels' name for `new`.
        """
        if new is not None and exog is not None:
            raise ValueError(
                "new and exog cannot be combined: they are two names for the same data."
            )
        new = exog if new is None else new
        if new is None:
            return self.fittedvalues
        predict = lazy_prediction if is_dask(new) else prediction
        return predict(self._fitted.design, new, caller_namespace(0))

    def _eigen(self) -> tuple[Array, Array]:
        return self._fitted.estimator.spectrum(self._fitted.fit.stage)

    @property
    def eigenvalues(self) -> Array:
        """For ``method="eigen"``, the eigenvalues of the paper's H, in decreasing order."""
        return self._eigen()[0][0]

    @property
    def eigenvectors(self) -> Array:
        """For ``method="eigen"``, the matching unit-length, oriented eigenvectors, as rows."""
        return self._eigen()[1][0]

    def t_test(self, r_matrix: Any) -> HypothesisTest:
        """Test linear restrictions on `params`, one at a time.

        Parameters
        ----------
        r_matrix : str, list of str, dict, array or tuple
            Text such as ``"lwage:educ = 0.1"``, where a coefficient is ``equation:term`` or a
            term that only one equation has; a dict from (equation, term) to a value; a matrix R;
            or (R, q) for ``R @ params = q``.
        """
        return wald.t_test(self._fitted, r_matrix)

    def wald_test(self, r_matrix: Any) -> HypothesisTest:
        """Test linear restrictions on `params` jointly. They are written as for `t_test`."""
        return wald.wald_test(self._fitted, r_matrix)

    def derived(
        self, functions: Mapping[str, Callable[[pd.Series], float]], alpha: float = 0.05
    ) -> pd.DataFrame:
        """Estimate functions of the coefficients, such as an elasticity or a pass-through rate.

        Standard errors are the delta method's, from `cov_params` and numerical derivatives. The
        intervals are of the fit's own kind. After a bootstrap, each draw's value of the function is
        studentised by that draw's standard error. The verdicts of the equations that a function
        uses apply to it too.

        Parameters
        ----------
        functions : dict
            ``{name: function}``. Each function takes a Series like `params`, returns one number,
            and must be smooth near the estimates.
        alpha : float
            The intervals have level 1 - `alpha`.

        Returns
        -------
        DataFrame
            One row for each name, with ``estimate``, ``std_err``, ``conf_low`` and ``conf_high``.

        Warns
        -----
        UserWarning
            If a function is far from linear within two standard errors, as a ratio is when its
            denominator may be zero, or is not defined in over 1% of the draws.

        See Also
        --------
        t_test : Linear combinations, with p-values.

        Examples
        --------
        >>> import hocsem
        >>> data = hocsem.simulate.supply_demand(5000, 0.2, rng=0)
        >>> res = hocsem.HOCSystem(data).fit().label(signs={"q": {"p": "-"}, "p": {"q": "+"}})
        >>> found = res.derived({"pass-through": lambda p: 1 / (1 - p["q", "p"] * p["p", "q"])})
        >>> list(found.columns)
        ['estimate', 'std_err', 'conf_low', 'conf_high']
        """
        return derived(self._fitted, functions, check.level(alpha))

    @property
    def checks(self) -> pd.DataFrame:
        """One row for each check, with ``passed``, ``pvalue``, ``message`` and ``status``.

        ``status`` is "passed", "failed", "inconclusive" or "n/a". ``passed`` is missing for the
        last two. See `verdicts` for what they mean for each equation or shock.
        """
        return self._checks.table()

    @property
    def verdicts(self) -> pd.DataFrame:
        """One row for each equation, shock or factor: how far to believe its estimates.

        ``status`` is "passed", "failed", or "inconclusive" if nothing failed but the data could
        not test something that the answer rests on. ``identified`` and ``pvalue`` give its own
        identification test, and ``message`` the reasons.
        """
        pvalues = [test.pvalue for test in self._checks.unit_tests()]
        return self._checks.verdict().by_unit(pvalues, self._checks.blind_spot())

    @property
    def concerns(self) -> list[str]:
        """The messages of the checks that fail, anywhere in the fit. See `verdicts` for where."""
        return self._checks.failures().messages("failed")

    def influence(self) -> pd.DataFrame:
        """Rows by coefficients: to first order, the estimate minus the estimate without that row.

        A gross outlier can become a shock of its own and then show almost no effect here. The
        influence check refits, and so finds it.
        """
        return self._fitted.influence()

    def test_specification(self) -> HypothesisTest:
        """Test that the errors fit the model beyond the cumulants used. It works for two equations.

        It rejects when an error's variance depends on another left-hand variable, when a relation
        is not linear, or, given many rows, when an omitted variable is skewed.
        """
        return self._checks.test("specification")

    def test_identification(self, name: str | None = None) -> HypothesisTest:
        """Test the null that too few errors have a nonzero cumulant. A small p-value is good news.

        It is a rank test on the slices of the cumulant tensor, the analogue of a first-stage F.
        With ``uncorrelated=True`` it allows for one Gaussian shock. At an even order it also
        tests that the errors' kurtosis is not just a volatility that they share.

        Parameters
        ----------
        name : str, optional
            An equation, shock or factor, to test on its own. It may be identified when others are
            not. By default the test is of the whole model.

        Returns
        -------
        HypothesisTest
        """
        if name is None:
            return self._checks.test("identification")
        return self._checks.unit_tests()[self._fitted.locate(name)]

    def test_diagonality(self) -> HypothesisTest:
        """Test that the errors' cumulant tensor is diagonal, from the entries left over."""
        return self._checks.test("diagonality")

    def test_labeling(
        self,
        *,
        method: Literal["auto", "asymptotic", "bootstrap"] = "auto",
        reps: int = 999,
        rng: check.Seed = 0,
        n_jobs: int | None = None,
        progress: bool | None = None,
    ) -> HypothesisTest:
        """The Wald test of the zeros that a causal order, or a sign pattern, implies.

        "auto" follows the fit's ``cov_type``, but bootstraps, with `reps` draws, when an asymptotic
        p-value is below 0.2 and the sample is too small to trust it. The result's ``method`` says
        which was used.
        """
        check.choice("method", method, ("auto", "asymptotic", "bootstrap"))
        options = self._fitted.options.worked_by(n_jobs, progress)
        return self._checks.zeros.test(method, check.reps(reps), rng, options)

    def plot_diagnostics(self, *, ax: Any = None, fig: Any = None) -> Any:
        """Plot each error's distribution, and the residual pairs with the estimated directions.

        The most extreme and influential rows are always drawn, and labelled. `ax` is a d x d array
        of axes. Returns the figure.
        """
        fitted, design = self._fitted, self._fitted.design
        design.stage.all_rows("plot_diagnostics()")
        columns, errors = fitted.by_shock(fitted.value("impact")), fitted.errors(fitted.fit.sample)
        named = pd.DataFrame(errors.T, columns=fitted.labels.names[: len(errors)])
        found = self._checks.outcome("influence")
        rows = found.culprits + found.standouts
        marked, canvas = dict(zip(rows, design.row_names(rows), strict=True)), self._canvas(ax, fig)
        return plots.diagnostics(self.resid, named, design.weights, columns, marked, canvas)

    def _canvas(self, ax: Any, fig: Any) -> Canvas:
        return Canvas(ax, fig, self._checks.caveat())

    def _verdict(self) -> tuple[str, float]:
        verdict = self._checks.verdict()
        same = len(verdict.groups()) == 1
        return WORDS[
            verdict.status()
        ] if same else verdict.brief(), self.test_identification().pvalue

    def _table_rows(self) -> tuple[str, pd.DataFrame, Any]:
        rows = self.tidy()
        rows.index = [f"{left} ~ {right}" for left, right in self._fitted.index]
        return ", ".join(self._fitted.design.names), rows, self

    def __repr__(self) -> str:
        weak = "" if self._checks.identified_units().any() else ", weakly identified"
        state = f"{self.nobs} rows{weak}; checks {self._checks.brief()}"
        names = ", ".join(self._fitted.design.names)
        return f"<{type(self).__name__}: {names}; {state}; see summary()>"


def _regressions(design: Design, dependence: Dependence) -> dict[str, Any]:
    """Each variable on the controls, with errors robust to the fit's kind of dependence."""
    design.stage.all_rows("first_stage")
    robust: dict[str, Any] = {"cov_type": "HC1"}
    if isinstance(dependence.groups, np.ndarray):
        robust = {"cov_type": "cluster", "cov_kwds": {"groups": dependence.groups.T}}
    elif dependence.maxlags is not None:
        robust = {"cov_type": "HAC", "cov_kwds": {"maxlags": dependence.maxlags}}
    if not design.exog_names:
        raise ValueError(
            "This model has no first stage to show: it has no constant, lags or controls."
        )
    within, found = design.stage.controls.absorb, {}
    exog = pd.DataFrame(within(design.exog).T, design.index, design.exog_names, copy=True)
    for name, values in zip(design.names, within(design.endog), strict=True):
        endog = pd.Series(values, design.index, name=name, copy=True)
        model = (
            OLS(endog, exog) if design.weights is None else WLS(endog, exog, design.weights.copy())
        )
        if design.absorbed:
            model.df_resid = design.stage.df_resid
        found[name] = model.fit("qr", **robust)
    return found
