"""Structural vector autoregressions."""

from collections.abc import Mapping
from typing import Any, Literal

import pandas as pd
from statsmodels.tsa.vector_ar.var_model import VAR

from hocsem.base.model import Model
from hocsem.errors import warn
from hocsem.inputs import options as check
from hocsem.inputs.assembly import build_design
from hocsem.inputs.covariance import parse_cov
from hocsem.inputs.design import TRENDS, Design
from hocsem.inputs.reading import Variables, read_arrays, read_formula
from hocsem.inputs.statsmodels_hints import with_hints
from hocsem.var.fitted import FittedVAR
from hocsem.var.inputs.lag_length import choose_lags
from hocsem.var.inputs.series import check_series, skipped_periods
from hocsem.var.results import HOCVARResults

Lags = int | Literal["aic", "bic", "hqic"]
Trend = Literal["n", "c", "ct", "ctt"]


def _var_design(
    variables: Variables, lags: Lags, trend: str, maxlags: int | None, time: Any, skip: Any
) -> Design:
    check.choice("trend", trend, TRENDS)
    if variables.absorbed:
        raise ValueError("A VAR absorbs no effects after '|'. For dummies of g, write + C(g).")
    dates, notes = check_series(variables, time)
    skipped = skipped_periods(variables, dates, skip)
    design = build_design(
        variables, trend, choose_lags(variables, lags, trend, maxlags, skipped), skipped
    )
    if skipped is not None and design.skipped is None:
        warn(
            f"skip changes nothing: its dates are among the first {design.lags}, which are only "
            "lags."
        )
    criterion = lags if isinstance(lags, str) else None
    design = design.amended(criterion=criterion, dates=dates, notes=design.notes + notes)
    return design.require_independent()


class HOCVAR(Model, tag="var"):
    """A structural VAR whose shocks are identified by a diagonal higher-order cumulant.

    Parameters
    ----------
    endog : DataFrame or array (T, d)
        One row for each period, oldest first.
    exog : DataFrame or array (T, k), optional
        Exogenous terms.
    lags : int or {"aic", "bic", "hqic"}
        The number of lags, zero included, or the criterion that chooses it.
    trend : {"n", "c", "ct", "ctt"}
        Nothing, a constant, and a linear and quadratic trend.
    maxlags : int, optional
        The most lags a criterion may choose. The default is 12 (T / 100)^(1/4), rounded, or half
        the most lags that the rows allow if that is fewer.
    missing : {"drop", "raise"}
        "drop" trims leading and trailing incomplete rows. One inside the sample is an error.
    time : name or list of names, optional
        The column, columns (year, then quarter or month, then day) or index level with the dates.
        By default they are looked for, in the index first.
    skip : date, slice, list of those, or boolean mask, optional
        Periods whose equations are left out of the fit, the tests and the bands, such as
        ``slice("2020-03", "2020-12")``. A slice includes both ends, and ``"2020"`` is the whole
        year. Their values still serve as lags, so it equals one dummy for each date.
    """

    def __init__(
        self,
        endog: Any,
        exog: Any = None,
        *,
        lags: Lags,
        trend: Trend = "c",
        maxlags: int | None = None,
        missing: Literal["drop", "raise"] = "drop",
        time: Any = None,
        skip: Any = None,
    ) -> None:
        variables = read_arrays(endog, exog, missing, trend != "n", time)
        self._design = _var_design(variables, lags, trend, maxlags, time, skip)

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: Any,
        *,
        lags: Lags,
        trend: Trend | None = None,
        maxlags: int | None = None,
        subset: Any = None,
        eval_env: Any = 0,
        missing: Literal["drop", "raise"] = "drop",
        time: Any = None,
        skip: Any = None,
    ) -> "HOCVAR":
        """Make the model from a formula such as ``"uf + epu + ip ~ 1"``.

        Right of ``~`` come the exogenous terms. `trend` defaults to "c", or to "n" if the formula
        removes the intercept. The other arguments are those of the class and of
        `HOCSystem.from_formula`.
        """
        variables = read_formula(formula, data, subset, eval_env, missing, trend != "n")
        if trend not in (None, "n") and not variables.intercept:
            raise ValueError(
                f"The formula removes the intercept, but trend={trend!r} includes one."
            )
        trend = trend or ("c" if variables.intercept else "n")
        return cls._restore(_var_design(variables, lags, trend, maxlags, time, skip))

    @classmethod
    def from_results(cls, results: Any, *, skip: Any = None) -> "HOCVAR":
        """Make the model with the data, lags, trend and exogenous terms of a statsmodels VAR.

        `results` is what ``VAR(...).fit()`` returns, and `skip` is as for the class.
        """
        if not isinstance(getattr(results, "model", None), VAR):
            raise TypeError(
                "from_results takes what statsmodels' VAR(...).fit() returns, not "
                f"{type(results).__name__}."
            )
        data = results.model.data
        index = data.row_labels if data.dates is None else data.dates
        endog, exog = pd.DataFrame(results.model.endog, index, results.names), None
        if results.model.exog is not None:
            names = getattr(data.orig_exog, "columns", None)
            exog = pd.DataFrame(results.model.exog, index, names)
            exog = exog.to_numpy() if names is None else exog
        return cls(endog, exog, lags=int(results.k_ar), trend=results.trend, skip=skip)

    @property
    def k_ar(self) -> int:
        """The number of lags, given or chosen."""
        return self._design.lags

    @with_hints
    def fit(
        self,
        *,
        order: check.Order = 3,
        method: check.Method = "refined",
        uncorrelated: bool = True,
        n_shocks: int | None = None,
        cov_type: check.CovType = "delta",
        cov_kwds: Mapping[str, Any] | None = None,
        w1: Any = None,
        w2: Any = None,
        orientation: check.Orientation = "sum",
        rng: check.Seed = 0,
        checks: bool = True,
        n_jobs: int | None = None,
        progress: bool | None = None,
    ) -> HOCVARResults:
        """Estimate the VAR. The options are those of `HOCSystem.fit`, and these.

        Parameters
        ----------
        uncorrelated : bool
            True by default here. ``test_overid`` tests it all the same.
        n_shocks : int, optional
            Estimate only this many shocks, for data in which the others have a zero cumulant.
        """
        size, generator = len(self._design.names), check.generator(rng)
        rank = size if n_shocks is None else check.integer("n_shocks", n_shocks, 1, size)
        eigen = {"w1": w1, "w2": w2, "orientation": orientation}
        estimator = check.parse_estimator(size, rank, order, method, uncorrelated, generator, eigen)
        options = parse_cov(cov_type, cov_kwds, self._design, generator).worked_by(n_jobs, progress)
        found = self._estimate(FittedVAR, estimator, self._design, options, checks)
        if message := found.fitted.instability():
            warn(message)
        return HOCVARResults(self, found)
