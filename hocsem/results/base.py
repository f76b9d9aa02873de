"""What the results of all three models share."""

from dataclasses import replace
from functools import cached_property
from typing import Any, ClassVar, TypeVar

import numpy as np
import pandas as pd

from hocsem.checks import identification, restrictions
from hocsem.checks.hypothesis import HypothesisTest
from hocsem.core.arrays import Array
from hocsem.core.statistics import Statistic
from hocsem.errors import LabelingError
from hocsem.estimators.base import Estimator
from hocsem.estimators.fit import Fit
from hocsem.inference.uncertainty import (
    Uncertainty,
    assess,
)
from hocsem.inputs.covariance import CovOptions
from hocsem.inputs.design import Design
from hocsem.inputs.options import flag
from hocsem.inputs.reading import caller_namespace
from hocsem.labeling.labels import Labels
from hocsem.report import plots
from hocsem.report.maketables import MakeTablesSource, refuse_statsmodels_probe
from hocsem.storage.archive import Saveable

R = TypeVar("R", bound="Results")

ZERO_LEVEL = 0.001


def two_level_index(levels: list[list[str]], codes: Any) -> pd.MultiIndex:
    """The index (equation, term), with levels in the model's order so that lookups stay sorted."""
    names = [pd.Index(level, dtype=object) for level in levels]
    return pd.MultiIndex(names, list(codes), names=["equation", "term"], verify_integrity=False)


class Results(Saveable, MakeTablesSource):
    """Estimates with their inference. Every access returns a fresh object, so nothing changes."""

    _kind: ClassVar[str]

    def __init__(
        self,
        model: Any,
        fit: Fit,
        labels: Labels,
        options: CovOptions,
        doubts: list[str],
    ) -> None:
        self._model, self._fit, self._labels, self._options = model, fit, labels, options
        self._doubts = doubts
        self._design: Design = model._design
        self._dependence = options.dependence
        self._assessed: dict[str, Uncertainty] = {}

    # What each kind of result defines.

    def _statistics(self) -> dict[str, Statistic]:
        """What it reports: "impact" (the scaled mixing matrix) and, if identified, "params"."""
        raise NotImplementedError

    @cached_property
    def _index(self) -> pd.MultiIndex:
        raise NotImplementedError

    def _errors(self) -> pd.DataFrame:
        """The shocks over the rows, or the best estimates of them."""
        raise NotImplementedError

    def _uncertainty(self, what: str = "params") -> Uncertainty:
        if what not in self._assessed:
            self._assessed[what] = assess(self._fit, self._statistics()[what], self._options)
        return self._assessed[what]

    def _series(self, name: str, values: Any) -> pd.Series:
        index = self._index.copy()  # first, since it raises if the coefficients are not identified
        return pd.Series(values(), index, name=name, copy=True)

    def _by_row(self, values: Array, names: Any) -> pd.DataFrame:
        return pd.DataFrame(values.T, self._design.index.copy(), list(names), copy=True)

    def _by_shock(self, values: Array) -> pd.DataFrame:
        matrix = np.reshape(values, (len(self._design.names), -1))
        return pd.DataFrame(matrix, list(self._design.names), list(self._labels.names), copy=True)

    @property
    def model(self) -> Any:
        """The model that was fitted."""
        return self._model

    @property
    def nobs(self) -> int:
        """The number of rows used."""
        return self._fit.stage.nobs

    @property
    def cov_type(self) -> str:
        """How the standard errors are computed."""
        return self._options.cov_type

    @property
    def weakly_identified(self) -> bool:
        """Whether `fit` warned that the data may not determine the estimates."""
        return bool(self._doubts)

    @property
    def n_failed(self) -> int:
        """How many bootstrap draws or jackknife fits had no real solution and were left out."""
        return self._uncertainty(next(iter(self._statistics()))).failed

    @property
    def params(self) -> pd.Series:
        """The estimates, indexed by (equation, term)."""
        refuse_statsmodels_probe()
        return self._series("params", lambda: self._fit.value(self._statistics()["params"])[0])

    @property
    def bse(self) -> pd.Series:
        """Standard errors."""
        return self._series("bse", lambda: self._uncertainty().bse)

    @property
    def tvalues(self) -> pd.Series:
        """The estimates over their standard errors."""
        return self._series("tvalues", lambda: self._uncertainty().tvalues())

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided p-values: normal, Student's t with clusters, or from the bootstrap."""
        return self._series("pvalues", lambda: self._uncertainty().pvalues())

    def cov_params(self) -> pd.DataFrame:
        """The covariance matrix of `params`."""
        index = self._index
        return pd.DataFrame(self._uncertainty().cov, index.copy(), index.copy(), copy=True)

    def conf_int(self, alpha: float = 0.05, *, bias_correct: bool = False) -> pd.DataFrame:
        """Confidence intervals at level 1 - `alpha`, in the columns "lower" and "upper".

        With ``cov_type="jackknife"``, `bias_correct` centres them on the bias-corrected estimates.
        """
        index = self._index.copy()
        ends = self._uncertainty().conf_int(alpha, flag("bias_correct", bias_correct))
        return pd.DataFrame(ends, index, ["lower", "upper"])

    def tidy(self, alpha: float = 0.05) -> pd.DataFrame:
        """One row for each coefficient, with its inference."""
        index = self._index
        return pd.DataFrame(self._uncertainty().columns(alpha), index, copy=True).reset_index()

    @property
    def resid(self) -> pd.DataFrame:
        """The reduced-form residuals."""
        return self._by_row(self._design.stage.raw_resid()[0], self._design.names)

    @property
    def fittedvalues(self) -> pd.DataFrame:
        """The reduced-form fit."""
        design = self._design
        return self._by_row(design.endog - design.stage.raw_resid()[0], design.names)

    def predict(self, new: Any = None) -> pd.DataFrame:
        """The reduced-form prediction from the controls in `new`; NaN where one is missing.

        A VAR predicts one step ahead, so `new` must hold the variables too, and its first
        ``k_ar`` rows are NaN. Without `new`, returns `fittedvalues`.
        """
        if new is None:
            return self.fittedvalues
        index, regressors = self._design.regressors(new, caller_namespace(0))
        return pd.DataFrame(
            (self._design.stage.coef[0] @ regressors).T, index, list(self._design.names)
        )

    def _eigen(self) -> tuple[Array, Array]:
        return self._fit.estimator.spectrum(self._fit.stage)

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
        return restrictions.t_test(self, r_matrix)

    def wald_test(self, r_matrix: Any) -> HypothesisTest:
        """Test linear restrictions on `params` jointly. They are written as for `t_test`."""
        return restrictions.wald_test(self, r_matrix)

    @cached_property
    def _identified(self) -> HypothesisTest:
        return identification.identification_test(self._fit, self._dependence)

    def test_identification(self) -> HypothesisTest:
        """Test the null that too few errors have a nonzero cumulant. A small p-value is good news.

        It is a rank test on the slices of the cumulant tensor, the analogue of a first-stage F.
        With ``uncorrelated=True`` it allows for one Gaussian shock.
        """
        return self._identified

    @cached_property
    def _diagonality(self) -> HypothesisTest:
        return identification.diagonality_test(self._fit, self._dependence)

    def test_diagonality(self) -> HypothesisTest:
        """Test that the errors' cumulant tensor is diagonal, from the entries left over."""
        return self._diagonality

    @cached_property
    def _zeros_test(self) -> HypothesisTest:
        return restrictions.zeros_test(self)

    def test_labeling(self) -> HypothesisTest:
        """The Wald test of the zeros that a causal order, or a sign pattern, implies."""
        return self._zeros_test

    def _relabelled(self: R, fit: Fit, labels: Labels, require_zeros: bool) -> R:
        def build(options: CovOptions) -> R:
            return type(self)(self._model, fit, labels, options, self._doubts)

        if require_zeros:
            test = build(replace(self._options, cov_type="delta")).test_labeling()
            if test.pvalue < ZERO_LEVEL:
                raise LabelingError(
                    "No labelling fits these restrictions: even for the closest candidate the data "
                    f"reject {test.null} (p = {test.pvalue:.2g})."
                )
        result = build(self._options)
        if fit is self._fit:
            result._assessed = self._assessed
        return result

    def plot_diagnostics(self, *, ax: Any = None, fig: Any = None) -> Any:
        """Plot each error's distribution, and the residual pairs with the estimated directions.

        `ax` is a d x d array of axes. Returns the figure.
        """
        columns = self._by_shock(self._fit.value(self._statistics()["impact"]))
        return plots.diagnostics(self.resid, self._errors(), columns, ax, fig)

    def _table_rows(self) -> tuple[str, pd.DataFrame, Any]:
        rows = self.tidy()
        rows.index = [f"{left} ~ {right}" for left, right in self._index]
        return ", ".join(self._design.names), rows, self

    def __repr__(self) -> str:
        weak = ", weakly identified" if self._doubts else ""
        names = ", ".join(self._design.names)
        return f"<{type(self).__name__}: {names}; {self.nobs} rows{weak}; see summary()>"

    def _state(self) -> dict[str, Any]:
        # The standard errors are stored, so that a later release prints what was published.
        self._uncertainty(next(iter(self._statistics())))
        return {
            "model": self._model,
            "estimator": self._fit.estimator,
            "mixing": self._fit.mixing,
            "labels": self._labels,
            "options": self._options,
            "identified": self._identified,
            "doubts": self._doubts,
            "assessed": self._assessed,
        }

    @classmethod
    def _restore(
        cls: type[R],
        model: Any,
        estimator: Estimator,
        mixing: Array,
        assessed: dict[str, Uncertainty],
        identified: HypothesisTest,
        **rest: Any,
    ) -> R:
        result = cls(
            model,
            Fit(model._stage, estimator, mixing),
            **rest,
        )
        result._assessed, result._identified = assessed, identified
        return result
