"""Factor models."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, Literal

from numpy.typing import ArrayLike

from hocsem.checks import identification
from hocsem.estimation.estimators.base import choose_estimator
from hocsem.estimation.regressed import regress
from hocsem.estimation.short_panels import suit_panel
from hocsem.factor.fitted import FittedFactors
from hocsem.factor.results import HOCFactorResults
from hocsem.inference.covariance import parse_cov
from hocsem.inference.hypothesis import HypothesisTest
from hocsem.inputs import options as check
from hocsem.inputs.reading import read_arrays, read_formula
from hocsem.results.model import Column, Data, Effects, Environment, Model, Subset


class HOCFactor(Model, tag="factor"):
    """A factor model that leaves no rotation to choose.

    The model is ``y = loadings @ factors + noise``. The factors must be skewed and have no third
    cross-moments, as independent ones do. The noise may be correlated across the variables, so long
    as it is symmetric. At ``order=4``, read excess kurtosis for skewness.

    Parameters
    ----------
    endog : DataFrame or array
        The observed variables, one in each column.
    exog : DataFrame or array, optional
        Controls to partial out. The data are always centred.
    missing : {"drop", "raise"}, default "drop"
        What to do with incomplete rows. The summary counts the rows that are dropped.
    weights : str, Series or array, optional
        Sampling weights, or the name of their column. Rows of weight zero are dropped and counted.
    absorb : str, list of str, or DataFrame, optional
        Variables whose fixed effects are absorbed. Rows alone in a level are dropped and counted.

    Attributes
    ----------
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
    HOCFactor.from_formula : Make the model from a formula.

    Examples
    --------
    >>> import numpy as np
    >>> import hocsem
    >>> rng = np.random.default_rng(0)
    >>> factor = rng.exponential(size=(5000, 1))
    >>> data = factor * [0.8, 0.6, 0.0] + 0.5 * rng.normal(size=(5000, 3))
    >>> hocsem.HOCFactor(data)
    <HOCFactor: y1, y2, y3; 5000 rows>
    """

    def __init__(
        self,
        endog: Data,
        exog: Data | None = None,
        *,
        missing: Literal["drop", "raise"] = "drop",
        weights: Column | None = None,
        absorb: Effects | None = None,
    ) -> None:
        design = read_arrays(endog, exog, missing, absorb=absorb, weights=weights)
        self._design = regress(design.centred())

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: Data,
        *,
        subset: Subset | None = None,
        eval_env: Environment = 0,
        missing: Literal["drop", "raise"] = "drop",
        weights: Column | None = None,
        absorb: Effects | None = None,
    ) -> "HOCFactor":
        """Make the model from a formula such as ``"a + b + c ~ 1"``.

        Parameters
        ----------
        formula : str
            The observed variables, joined by ``+``, then ``~``, then any controls. Fixed effects to
            absorb may follow a bar.
        data : DataFrame or dict
            A pandas or polars frame, or a dict of columns.
        subset : array of bool, or index labels, optional
            The rows to use.
        eval_env : int, dict or patsy.EvalEnvironment, default 0
            Where the formula's functions are looked up. The default is where this method is called.
        missing : {"drop", "raise"}, default "drop"
            What to do with incomplete rows. The summary counts the rows that are dropped.
        weights : str, Series or array, optional
            Sampling weights, or the name of their column. Rows of weight zero are dropped and
            counted.
        absorb : str, list of str, or DataFrame, optional
            Variables whose fixed effects are absorbed. Rows alone in a level are dropped and
            counted.

        Returns
        -------
        HOCFactor
            The model, ready to `fit`.

        See Also
        --------
        fit : Estimate it.
        """
        design = read_formula(
            formula, data, subset, eval_env, missing, absorb=absorb, weights=weights
        )
        return cls._restore(regress(design.centred()))

    def fit(
        self,
        *,
        n_factors: int | Literal["auto"] = "auto",
        order: check.Order = 3,
        method: check.Method = "refined",
        cov_type: check.CovType = "auto",
        cov_kwds: Mapping[str, Any] | None = None,
        rng: check.Seed = 0,
        checks: bool = True,
        n_jobs: int | None = None,
        progress: bool | None = None,
        w1: ArrayLike | None = None,
        w2: ArrayLike | None = None,
        orientation: check.Orientation = "sum",
    ) -> HOCFactorResults:
        """Estimate the loadings, and check the estimate.

        Parameters
        ----------
        n_factors : int or "auto", default "auto"
            The number of factors. "auto" takes the smallest that a rank test does not reject at 1%.
        order : int or tuple of int, default 3
            Which shape of the errors identifies the model: 3 for skewness, 4 for excess kurtosis,
            or ``(3, 4)`` for either. Orders up to 8 work, but need very large samples.
        method : {"refined", "eigen"}, default "refined"
            Least squares on all the cumulants of that order, or the paper's eigenvector estimator.
        cov_type : {"auto", "cluster", "HAC", "bootstrap", "delta", "jackknife"}, default "auto"
            How standard errors and intervals are computed. All allow for heteroskedasticity.

            - "auto" gives analytic intervals where the sample is large enough for them, and
              otherwise bootstraps. It clusters a panel by its unit, and allows for serial
              correlation in dated rows.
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
        HOCFactorResults
            The loadings, with their standard errors and checks, and the factor scores.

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
        HOCFactorResults.label : Name the factors and set their signs.

        Notes
        -----
        At order 3, the third moments of the variables are ``sum_f skew_f * L_if * L_jf * L_kf``,
        where L holds the loadings. Symmetric noise adds nothing to them, so they determine L up to
        the order, sign and scale of its columns.

        Examples
        --------
        >>> import numpy as np
        >>> import hocsem
        >>> rng = np.random.default_rng(0)
        >>> factor = rng.exponential(size=(5000, 1))
        >>> data = factor * [0.8, 0.6, 0.0] + 0.5 * rng.normal(size=(5000, 3))
        >>> print(hocsem.HOCFactor(data).fit().loadings.round(2))
              f1
        y1  0.80
        y2  0.60
        y3 -0.01
        """
        design, names = self._design.require_rows("fit()"), self._design.names
        kept, expansion = design.independent
        generator = check.generator(rng)
        tests: tuple[HypothesisTest, ...] = ()
        estimator = choose_estimator(
            len(names), 0, order, method, False, generator, w1, w2, orientation
        )
        estimator, design = suit_panel(estimator, design)
        options = parse_cov(cov_type, cov_kwds, design, generator).worked_by(n_jobs, progress)
        if isinstance(n_factors, str):
            check.choice("n_factors", n_factors, ("auto",))
            stage, dependence = design.reduced_stage, options.dependence
            rank, tests = identification.count_factors(stage, estimator.orders, dependence)
        else:
            rank = check.integer("n_factors", n_factors, 1, len(names))
        if rank != len(kept) or rank < 2:
            design.require_independent()
        estimator = replace(estimator, rank=rank).on_variables(expansion)
        fitted, found = self._estimate(FittedFactors, estimator, design, options, checks)
        return HOCFactorResults(self._on(design), fitted, replace(found, selection=tests))
