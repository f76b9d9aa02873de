"""One equation, shaped like a single regression."""

from dataclasses import dataclass
from types import SimpleNamespace
from typing import Any

import numpy as np
import pandas as pd

from hocsem.base.results import Results
from hocsem.base.summary import one_equation
from hocsem.core.arrays import Array
from hocsem.diagnostics.checks import checks_of
from hocsem.diagnostics.verdict import WORDS
from hocsem.estimation.prediction import predict
from hocsem.estimation.regressed import DesignRows
from hocsem.inputs.formula.parsing import caller_namespace
from hocsem.inputs.options import level
from hocsem.report.maketables import MakeTablesSource, refuse_statsmodels_probe
from hocsem.report.tables import Summary
from hocsem.storage.archive import Saveable


@dataclass(frozen=True, repr=False, eq=False)
class Equation(Saveable, MakeTablesSource, tag="equation"):
    """One equation of a result, shaped like a single regression.

    The result's ``equation`` method returns it. statsmodels' ``summary_col`` and maketables'
    ``ETable`` both take it.

    Attributes
    ----------
    params : Series
        The estimates, by term.
    bse : Series
        The standard errors of `params`.
    tvalues : Series
        The estimates over their standard errors.
    pvalues : Series
        Two-sided p-values.
    nobs : int
        The number of rows used.
    model : SimpleNamespace
        The names that statsmodels' tables read: ``endog_names`` and ``exog_names``.
    verdict : Series
        The equation's row of the result's ``verdicts``.

    See Also
    --------
    hocsem.compare : A ready-made table of several results.
    """

    _results: Results[Any]
    _name: str
    _variable: str

    def tidy(self, alpha: float = 0.05) -> pd.DataFrame:
        """List the equation's coefficients with their inference, one in each row.

        Parameters
        ----------
        alpha : float, default 0.05
            One minus the confidence level: 0.05 gives 95% intervals.

        Returns
        -------
        DataFrame
            The columns ``equation``, ``term``, ``estimate``, ``std_error``, ``statistic``,
            ``pvalue``, ``conf_low``, ``conf_high`` and ``status``.

        See Also
        --------
        params : The estimates alone.
        """
        rows = self._results.tidy(alpha)
        return rows[rows["equation"] == self._name].reset_index(drop=True)

    def _own(self, every: pd.Series) -> pd.Series:
        own = every.loc[self._name]
        return pd.Series(own.to_numpy(), own.index.tolist())

    @property
    def params(self) -> pd.Series:
        """The estimates, by term."""
        refuse_statsmodels_probe()
        return self._own(self._results.params)

    @property
    def bse(self) -> pd.Series:
        """The standard errors of `params`."""
        return self._own(self._results.bse)

    @property
    def tvalues(self) -> pd.Series:
        """The estimates over their standard errors."""
        return self._own(self._results.tvalues)

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided p-values."""
        return self._own(self._results.pvalues)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Give confidence intervals for the equation's coefficients.

        Parameters
        ----------
        alpha : float, default 0.05
            One minus the confidence level: 0.05 gives 95% intervals.

        Returns
        -------
        DataFrame
            The columns ``lower`` and ``upper``, indexed by term.

        See Also
        --------
        tidy : The estimates with all their inference.
        """
        return self._results.conf_int(alpha).loc[self._name].rename_axis(None)

    def summary(self, alpha: float = 0.05) -> Summary:
        """Give the equation's verdict and its table of coefficients.

        Parameters
        ----------
        alpha : float, default 0.05
            One minus the confidence level: 0.05 gives 95% intervals.

        Returns
        -------
        Summary
            Print it, or call its ``as_latex()``, ``as_html()`` or ``as_csv()``.

        See Also
        --------
        tidy : The same numbers, unrounded.
        """
        checks = checks_of(self._results)
        return one_equation(checks, checks.fitted.locate(self._name), level(alpha))

    def predict(self, data: Any = None) -> pd.Series:
        """Predict the equation's left-hand variable from the variables on its right.

        This is the structural prediction: `params` times the other jointly determined variables and
        the controls, plus any absorbed effects. Raising a regressor by one raises it by that
        regressor's coefficient, with the others held fixed. So differences between predictions are
        causal effects, if the model is right. It is not the best forecast, since the equation's
        error may be correlated with the regressors.

        Parameters
        ----------
        data : DataFrame, optional
            The rows to predict. They need not hold the equation's own variable, except for a VAR's
            lags. The default is the rows of the fit.

        Returns
        -------
        Series
            It is NaN in rows where a regressor is missing.

        See Also
        --------
        HOCSystemResults.predict : Every variable from the controls alone, by the reduced form.

        Examples
        --------
        >>> import hocsem
        >>> card = hocsem.datasets.load("card")
        >>> formula = "lwage + educ ~ exper + expersq + black + south + smsa"
        >>> res = hocsem.HOCSystem.from_formula(formula, card).fit(recursive=["educ", "lwage"])
        >>> wage = res.equation("lwage")
        >>> gain = wage.predict(card.assign(educ=card["educ"] + 1)) - wage.predict(card)
        >>> print(round(gain.mean(), 3))
        0.106
        """
        fitted = checks_of(self._results).fitted
        design, i = fitted.design, fitted.locate(self._name)
        own, name = fitted.labels.targets[i], self._variable
        if data is None:

            def less_error(piece: DesignRows) -> Array:
                return np.asarray(piece.endog[[own]] - fitted.shocks(piece.stage)[[i]])

            return design.by_row([name], less_error)[name]
        return predict(design, data, caller_namespace(0), fitted.equation(i))[name]

    @property
    def nobs(self) -> int:
        """The number of rows used."""
        return self._results.nobs

    @property
    def model(self) -> SimpleNamespace:
        """The names that statsmodels' tables read: ``endog_names`` and ``exog_names``."""
        return SimpleNamespace(endog_names=self._variable, exog_names=self.params.index.tolist())

    @property
    def verdict(self) -> pd.Series:
        """The equation's row of the result's ``verdicts``."""
        return self._results.verdicts.loc[self._name]

    def _verdict(self) -> tuple[str, float]:
        return WORDS[self.verdict["status"]], self.verdict["pvalue"]

    def _table_rows(self) -> tuple[str, pd.DataFrame, Any]:
        return self._variable, self.tidy().set_index("term"), self._results

    def __repr__(self) -> str:
        checks = checks_of(self._results)
        brief = checks.verdict().brief([checks.fitted.locate(self._name)])
        return f"{self.tidy().to_string(index=False)}\nChecks {brief}"
