"""Structural vector autoregressions."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, Literal

import pandas as pd
from numpy.typing import ArrayLike
from statsmodels.tsa.vector_ar.var_model import VAR, VARResultsWrapper

from hocsem.errors import warn
from hocsem.estimation.estimators.base import choose_estimator
from hocsem.estimation.regressed import Regressed, regress
from hocsem.inference.covariance import parse_cov
from hocsem.inputs import options as check
from hocsem.inputs.design import TRENDS, Design
from hocsem.inputs.layout import Layout
from hocsem.inputs.reading import read_arrays, read_formula
from hocsem.results.model import Data, Dates, Environment, Model, Subset
from hocsem.var.fitted import FittedVAR
from hocsem.var.outside_series import with_volatility
from hocsem.var.reading import Room, as_time_series, choose_lags, criteria, skipped_periods
from hocsem.var.results import HOCVARResults

Lags = int | Literal["aic", "bic", "hqic"]
Trend = Literal["n", "c", "ct", "ctt"]


def _with_lags(read: Design, lags: Lags, trend: str, maxlags: int | None, skip: Any) -> Regressed:
    powers = TRENDS[check.choice("trend", trend, TRENDS)]
    if read.absorbed:
        raise ValueError("A VAR absorbs no effects after '|'. For dummies of g, write + C(g).")
    read, notes = as_time_series(read, is_static=lags == 0 and powers <= 1)
    skipped = skipped_periods(read, skip)
    design = read.with_lags(powers, choose_lags(read, lags, powers, maxlags, skipped), skipped)
    if skipped is not None and design.skipped is None:
        warn(
            f"skip changes nothing: its dates are among the first {design.lags}, which are only "
            "lags."
        )
    found = regress(design).require_independent()
    criterion = lags if isinstance(lags, str) else None
    # The lags take up the serial correlation, so the standard errors treat the rows as independent.
    return replace(found, criterion=criterion, notes=found.notes + notes, saved_layout=Layout())


class HOCVAR(Model, tag="var"):
    """A structural VAR whose shocks are identified by their skewness or kurtosis.

    The model is ``y_t = A_1 y_(t-1) + ... + A_p y_(t-p) + B e_t``, plus a trend and any exogenous
    terms. The impact matrix B needs no zeros, signs or instruments: the shapes of the shocks e
    identify it.

    Parameters
    ----------
    endog : DataFrame or array
        The variables, with one row for each period, oldest first.
    exog : DataFrame or array, optional
        Exogenous variables, for the same periods.
    lags : int or {"aic", "bic", "hqic"}
        The number of lags, which may be zero, or the criterion that chooses it.
    trend : {"n", "c", "ct", "ctt"}, default "c"
        No constant; a constant; with a linear trend too; and with a quadratic trend too.
    maxlags : int, optional
        The most lags that a criterion may choose. The default is ``12 * (T / 100)**0.25``, rounded,
        or half the most that the rows allow if that is fewer.
    missing : {"drop", "raise"}, default "drop"
        "drop" trims incomplete rows at the start and the end. One inside the sample is an error,
        unless ``lags=0``.
    time : str or list of str, optional
        The column or index level that holds the dates, or several columns such as
        ``["year", "quarter"]``. By default dates are looked for in the index, and then in the
        columns.
    skip : date, slice, list of those, or array of bool, optional
        Periods to leave out of the fit, the tests and the bands, such as
        ``slice("2020-03", "2020-12")``. A slice includes both ends, and ``"2020"`` is the whole
        year. Their values still serve as lags, so this equals one dummy for each date.

    Attributes
    ----------
    k_ar : int
        The number of lags, given or chosen.
    formula : str or None
        The formula, if the model was made from one.
    endog_names : list of str
        The names of the jointly determined variables.
    exog_names : list of str
        The names of the regressors in use.
    absorbed_names : list of str
        The names of the absorbed fixed effects.
    endog : DataFrame
        The jointly determined variables, in the rows used.
    exog : DataFrame
        The regressors, in the rows used.

    See Also
    --------
    HOCVAR.from_formula : Make the model from a formula.
    HOCVAR.from_results : Make it from a fitted statsmodels VAR.

    Examples
    --------
    >>> import hocsem
    >>> from statsmodels.datasets import macrodata
    >>> data = macrodata.load_pandas().data[1:]
    >>> hocsem.HOCVAR(data[["unemp", "infl"]], lags="bic").k_ar
    3
    """

    def __init__(
        self,
        endog: Data,
        exog: Data | None = None,
        *,
        lags: Lags,
        trend: Trend = "c",
        maxlags: int | None = None,
        missing: Literal["drop", "raise"] = "drop",
        time: str | Sequence[str] | None = None,
        skip: Dates | None = None,
    ) -> None:
        design = read_arrays(endog, exog, missing, trend != "n", time)
        self._design = _with_lags(design, lags, trend, maxlags, skip)

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: Data,
        *,
        lags: Lags,
        trend: Trend | None = None,
        maxlags: int | None = None,
        subset: Subset | None = None,
        eval_env: Environment = 0,
        missing: Literal["drop", "raise"] = "drop",
        time: str | Sequence[str] | None = None,
        skip: Dates | None = None,
    ) -> "HOCVAR":
        """Make the model from a formula such as ``"unemp + infl ~ 1"``.

        Parameters
        ----------
        formula : str
            The variables, joined by ``+``, then ``~``, then any exogenous terms. Do not write the
            lags.
        data : DataFrame or dict
            A pandas or polars frame, or a dict of columns, with the oldest period first.
        lags : int or {"aic", "bic", "hqic"}
            The number of lags, which may be zero, or the criterion that chooses it.
        trend : {"n", "c", "ct", "ctt"}, optional
            No constant; a constant; with a linear trend too; and with a quadratic trend too. The
            default is "c", or "n" if the formula removes the intercept.
        maxlags : int, optional
            The most lags that a criterion may choose. The default is ``12 * (T / 100)**0.25``,
            rounded, or half the most that the rows allow if that is fewer.
        subset : array of bool, or index labels, optional
            The rows to use.
        eval_env : int, dict or patsy.EvalEnvironment, default 0
            Where the formula's functions are looked up. The default is where this method is called.
        missing : {"drop", "raise"}, default "drop"
            "drop" trims incomplete rows at the start and the end. One inside the sample is an
            error, unless ``lags=0``.
        time : str or list of str, optional
            The column or index level that holds the dates, or several columns such as
            ``["year", "quarter"]``. By default dates are looked for in the index, and then in the
            columns.
        skip : date, slice, list of those, or array of bool, optional
            Periods to leave out of the fit, the tests and the bands, such as
            ``slice("2020-03", "2020-12")``. A slice includes both ends, and ``"2020"`` is the whole
            year. Their values still serve as lags, so this equals one dummy for each date.

        Returns
        -------
        HOCVAR
            The model, ready to `fit`.

        See Also
        --------
        fit : Estimate it.
        from_results : Start from a fitted statsmodels VAR.

        Examples
        --------
        >>> import hocsem
        >>> from statsmodels.datasets import macrodata
        >>> data = macrodata.load_pandas().data[1:]
        >>> hocsem.HOCVAR.from_formula("unemp + infl ~ 1", data, lags=3, skip="2008Q4")
        <HOCVAR: unemp, infl; 198 rows>
        """
        design = read_formula(formula, data, subset, eval_env, missing, trend != "n", time=time)
        has_intercept = design.source is None or design.source.has_intercept
        if trend not in (None, "n") and not has_intercept:
            raise ValueError(
                f"The formula removes the intercept, but trend={trend!r} includes one."
            )
        trend = trend or ("c" if has_intercept else "n")
        return cls._restore(_with_lags(design, lags, trend, maxlags, skip))

    @classmethod
    def from_results(cls, results: VARResultsWrapper, *, skip: Dates | None = None) -> "HOCVAR":
        """Make the model with the data, lags, trend and exogenous terms of a statsmodels VAR.

        Parameters
        ----------
        results : statsmodels VARResults
            What ``VAR(...).fit()`` returns.
        skip : date, slice, list of those, or array of bool, optional
            Periods to leave out of the fit, the tests and the bands, such as
            ``slice("2020-03", "2020-12")``. A slice includes both ends, and ``"2020"`` is the whole
            year. Their values still serve as lags, so this equals one dummy for each date.

        Returns
        -------
        HOCVAR
            The model, ready to `fit`.

        See Also
        --------
        from_formula : Start from a formula.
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

    def _as_saved(self, rows: bool | None) -> dict[str, Any]:
        return {}  # it always keeps its series

    @property
    def k_ar(self) -> int:
        """The number of lags, given or chosen."""
        return self._design.lags

    def select_order(self, maxlags: int | None = None) -> pd.DataFrame:
        """Tabulate the information criteria by lag length.

        They are statsmodels' criteria, for the model's own trend, exogenous terms and skipped
        dates. Every length is fitted to the same periods: those after the first `maxlags`. A model
        with exogenous terms or skipped dates starts no earlier than after its own lags.

        Parameters
        ----------
        maxlags : int, optional
            The longest lag to try. The default is ``12 * (T / 100)**0.25``, or less if the sample
            is too short for that.

        Returns
        -------
        DataFrame
            The columns ``aic``, ``bic``, ``fpe`` and ``hqic``, by the number of lags. Smaller is
            better, so ``idxmin()`` gives each criterion's choice.

        See Also
        --------
        HOCVAR : Its ``lags="aic"`` makes that choice itself.

        Examples
        --------
        >>> import hocsem
        >>> from statsmodels.datasets import macrodata
        >>> data = macrodata.load_pandas().data[1:]
        >>> model = hocsem.HOCVAR(data[["unemp", "infl"]], lags=1)
        >>> model.select_order(8).idxmin().to_dict()
        {'aic': 5, 'bic': 3, 'fpe': 5, 'hqic': 4}
        """
        design = self._design
        rows = len(design.full_index) - int((~design.has_equation).sum())
        room = Room(rows, len(design.names), design.n_deterministic + len(design.picks))
        return criteria(design, room.maxlags(maxlags))

    def fit(
        self,
        *,
        order: check.Order = 3,
        method: check.Method = "refined",
        uncorrelated: bool = True,
        n_shocks: int | None = None,
        volatility: Dates | None = None,
        cov_type: check.CovType = "auto",
        cov_kwds: Mapping[str, Any] | None = None,
        rng: check.Seed = 0,
        checks: bool = True,
        n_jobs: int | None = None,
        progress: bool | None = None,
        w1: ArrayLike | None = None,
        w2: ArrayLike | None = None,
        orientation: check.Orientation = "sum",
    ) -> HOCVARResults:
        """Estimate the VAR and its structural shocks, and check the estimate.

        Each shock is named after the variable that it is most tied to. That is a convention: call
        ``label`` on the result to name the shocks by theory.

        Parameters
        ----------
        order : int or tuple of int, default 3
            Which shape of the errors identifies the model: 3 for skewness, 4 for excess kurtosis,
            or ``(3, 4)`` for either. Orders up to 8 work, but need very large samples.
        method : {"refined", "eigen", "phase", "likelihood"}, default "refined"
            The estimator.

            - "refined" fits all the cumulants of that order by least squares.
            - "eigen" is the paper's eigenvector estimator.
            - "phase" resists outliers. It needs ``order=3`` and ``uncorrelated=False``, and assumes
              that the errors share no volatility.
            - "likelihood" fits a skewed, heavy-tailed distribution to each error. It is the most
              accurate, but assumes independent errors, and so needs ``uncorrelated=True``.
        uncorrelated : bool, default True
            Whether the shocks are uncorrelated, as is usual in a VAR. One of them may then be
            normal. The result's ``test_overid`` tests this all the same.
        n_shocks : int, optional
            Estimate only this many shocks, when the others have no skewness (at order 4, no excess
            kurtosis). The default is all.
        volatility : "garch", list of dates, or Series, optional
            With ``method="likelihood"``, let each shock's size change over time, and use that to
            identify it too. A shock that does not need it keeps a constant size.

            - "garch": each shock's scale follows its own recent sizes. Start with this.
            - A list of dates, written as for ``skip``: each begins a new regime.
            - A Series, array or column name that labels each period's regime, such as days with
              and without an announcement.

            The impacts must stay the same over time, which ``test_constant_impact`` tests.
        cov_type : {"auto", "cluster", "HAC", "bootstrap", "delta", "jackknife"}, default "auto"
            How standard errors and intervals are computed. All allow for heteroskedasticity.

            - "auto" gives analytic intervals where the sample is large enough for them, and
              otherwise bootstraps.
            - "cluster" and "HAC" are "auto" with ``groups`` or with ``maxlags``.
            - "bootstrap" always bootstraps.
            - "delta" and "jackknife" are the paper's large-sample intervals, which are often too
              narrow. Only these two are given for estimates that are not identified.
        cov_kwds : dict, optional
            Options of `cov_type`.

            - ``groups``: the clusters, as a column name, Series or array, or a list of two.
            - ``maxlags``: the lags of serial correlation to allow for; 0 takes the rows as
              independent. For "HAC" the default is at least 1.5 times the cube root of the rows.
            - ``reps``: the bootstrap's draws. The default is 999, or 399 from seven variables.
            - "bootstrap" takes ``block_size`` in place of ``maxlags``, and ``scheme``: "errors"
              (the default), "pairs", "cluster" or "block".
            - "jackknife" takes only ``refit`` (True): whether to refit the regression on the
              controls without each row.
        rng : int or numpy Generator, default 0
            Seeds the bootstrap, and any other random draws.
        checks : bool, default True
            With False, only identification is checked now. The other checks wait until you ask for
            them, and never warn, which suits a simulation.
        n_jobs : int, optional
            The number of workers for the checks, the jackknife and any bootstrap of this result; -1
            uses every core. The default is one. No result depends on it.
        progress : bool, optional
            Whether to show progress bars. By default one appears once a step has taken two seconds.
        w1, w2 : array_like, optional
            For ``method="eigen"``, the paper's two weight vectors, with one entry for each
            variable. By default w1 is drawn uniformly between 0 and 1, and w2 is all ones.
        orientation : {"sum", "largest"}, default "sum"
            Whether the result's ``eigenvectors`` have a positive sum or a positive largest entry.
            No coefficient depends on it.

        Returns
        -------
        HOCVARResults
            The impact matrix, with standard errors, checks, responses and forecasts.

        Raises
        ------
        IdentificationError
            If no real, non-singular solution fits the data.

        Warns
        -----
        WeakIdentificationWarning
            If the data cannot rule out that the model is not identified.
        SpecificationWarning
            If another check fails. The result's ``verdicts`` say what that affects.

        See Also
        --------
        HOCVARResults.label : Name the shocks.
        HOCVARResults.irf : Impulse responses.

        Notes
        -----
        The lag coefficients are those of OLS. At order 3, the impact matrix B is the one that makes
        the shocks ``e = inv(B) @ residuals`` come closest to ``E[e_i e_j e_k] = 0`` for all i, j
        and k that are not all equal.

        Examples
        --------
        >>> import hocsem
        >>> from statsmodels.datasets import macrodata
        >>> data = macrodata.load_pandas().data[1:]
        >>> res = hocsem.HOCVAR.from_formula("unemp + infl ~ 1", data, lags=3).fit()
        >>> print(res.impact.round(2))
               unemp  infl
        unemp   0.19 -0.15
        infl    1.10  1.98
        """
        size, generator = len(self._design.names), check.generator(rng)
        rank = size if n_shocks is None else check.integer("n_shocks", n_shocks, 1, size)
        estimator = choose_estimator(
            size, rank, order, method, uncorrelated, generator, w1, w2, orientation
        )
        if volatility is not None:
            if method != "likelihood":
                raise ValueError(
                    f"volatility cannot be combined with method={method!r}. Pass "
                    "method='likelihood', which alone can use the shocks' changing volatility."
                )
            estimator = with_volatility(estimator, self._design, volatility)
        options = parse_cov(cov_type, cov_kwds, self._design, generator).worked_by(n_jobs, progress)
        options = replace(options, cautious=True)  # the draws keep the lags fixed
        fitted, found = self._estimate(FittedVAR, estimator, self._design, options, checks)
        if message := fitted.explosion():
            warn(message)
        return HOCVARResults(self, fitted, found)
