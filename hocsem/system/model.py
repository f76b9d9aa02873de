"""Simultaneous equations."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any, Literal

from numpy.typing import ArrayLike

from hocsem.core.statistics import demixing
from hocsem.estimation import Refined, try_fit
from hocsem.estimation.estimators.base import choose_estimator
from hocsem.estimation.partitioned_design import regress_partitions
from hocsem.estimation.regressed import regress
from hocsem.estimation.short_panels import suit_panel
from hocsem.inference.covariance import parse_cov
from hocsem.inputs import options as check
from hocsem.inputs.frames import is_dask
from hocsem.inputs.partitioned.reading import read_dask
from hocsem.inputs.reading import read_arrays, read_formula
from hocsem.labels.labels import Labels, free_pattern, structural_pattern
from hocsem.labels.robust_set import ConfidenceSet, robust_conf_set
from hocsem.results.model import Column, Data, Effects, Environment, Model, Signs, Subset
from hocsem.system.fitted import FittedSystem
from hocsem.system.interactions.checks import InteractionChecks
from hocsem.system.interactions.fitted import fit_interactions
from hocsem.system.interactions.results import InteractionResults
from hocsem.system.reading import require_measured, restrict
from hocsem.system.results import HOCSystemResults


class HOCSystem(Model, tag="system"):
    """Linear simultaneous equations, estimated without instruments.

    The model is ``Lambda y = Gamma x + errors``, for jointly determined variables y and controls x.
    It is identified by the skewness (or the kurtosis) of the errors, as in Jiang (2025). The errors
    may be correlated, so long as whatever they share is symmetric.

    Parameters
    ----------
    endog : DataFrame or array
        The jointly determined variables, one in each column. An array's columns are named y1, y2,
        and so on.
    exog : DataFrame or array, optional
        The controls. An intercept is added unless they hold one.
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
    HOCSystem.from_formula : Make the model from a formula.
    HOCVAR : The same idea for time series.

    Examples
    --------
    >>> import hocsem
    >>> data = hocsem.simulate.supply_demand(5000, 0.2, rng=1)
    >>> hocsem.HOCSystem(data[["q", "p"]])
    <HOCSystem: q, p; 5000 rows>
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
        self._design = regress(design.centred()).require_independent()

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
    ) -> "HOCSystem":
        """Make the model from a formula such as ``"lwage + educ ~ exper + C(region)"``.

        Parameters
        ----------
        formula : str
            The jointly determined variables, joined by ``+``, then ``~``, then the controls. Fixed
            effects to absorb may follow a bar, as in ``"ik + q ~ cf | firm + year"``. A term
            such as ``x:g`` lets the effect of the left-hand variable x vary with the control g, in
            a fit with ``recursive``.
        data : DataFrame or dict
            A pandas, polars or Dask frame, or a dict of columns. A Dask frame is never loaded
            whole.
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
        HOCSystem
            The model, ready to `fit`.

        See Also
        --------
        fit : Estimate it.

        Examples
        --------
        >>> import hocsem
        >>> card = hocsem.datasets.load("card")
        >>> model = hocsem.HOCSystem.from_formula("lwage + educ ~ exper + black", card)
        >>> model.endog_names, model.exog_names
        (['lwage', 'educ'], ['Intercept', 'exper', 'black'])
        """
        if is_dask(data) and hasattr(data, "columns"):
            rows = read_dask(
                formula, data, subset, eval_env, missing, absorb=absorb, weights=weights
            )
            return cls._restore(regress_partitions(rows).require_independent())
        design = read_formula(
            formula,
            data,
            subset,
            eval_env,
            missing,
            absorb=absorb,
            weights=weights,
            interactions=True,
        )
        return cls._restore(regress(design.centred()).require_independent())

    def fit(
        self,
        *,
        order: check.Order = 3,
        method: check.Method = "refined",
        uncorrelated: bool = False,
        cov_type: check.CovType = "auto",
        cov_kwds: Mapping[str, Any] | None = None,
        rng: check.Seed = 0,
        checks: bool = True,
        recursive: Sequence[str | Sequence[str]] | None = None,
        exclude: Mapping[str, Sequence[str]] | None = None,
        n_jobs: int | None = None,
        progress: bool | None = None,
        w1: ArrayLike | None = None,
        w2: ArrayLike | None = None,
        orientation: check.Orientation = "sum",
    ) -> HOCSystemResults:
        """Estimate the system, and check the estimate.

        The data give a set of equations, but not which variable belongs on the left of each. Call
        ``label`` on the result to say which is which.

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
        uncorrelated : bool, default False
            Also assume that the errors are uncorrelated, which rules out omitted variables and
            measurement error. One error may then be normal.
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
        recursive : list, optional
            Impose a causal order, most exogenous variable first: no equation holds a later
            variable. The last error then needs no skewness, and an error's variance may depend on
            earlier variables. An inner list is a block, whose variables may affect each other:
            ``[["a", "b"], "y"]`` says only that y comes last.
        exclude : dict, optional
            Terms that an equation leaves out, as ``{equation: [terms]}``. An instrument is a
            control that is excluded here. With `recursive` or `exclude` the estimator is GMM, and
            the imposed zeros are not listed in ``params``.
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
        HOCSystemResults
            The estimates, with their standard errors and checks.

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
        HOCSystemResults.label : Say which equation is which.
        HOCSystemResults.summary : The verdict and the tables.
        robust_conf_set : A confidence set that needs no identification.

        Notes
        -----
        Let S be the errors. At order 3 the assumption is that ``E[S_i S_j S_k] = 0`` unless i, j
        and k are all equal, and that no ``E[S_i**3]`` is zero. With two equations, the estimate
        solves ``mean(S_1 * S_2**2) = mean(S_1**2 * S_2) = 0``. So the square of each error serves
        as an instrument for the other equation.

        Examples
        --------
        >>> import hocsem
        >>> data = hocsem.simulate.supply_demand(5000, 0.2, rng=1)
        >>> res = hocsem.HOCSystem.from_formula("q + p ~ 1", data).fit()
        >>> print(res.label(signs={"q": {"p": "-"}}).params.round(2))
        equation  term
        q         p           -1.51
                  Intercept    1.00
        p         q            0.50
                  Intercept    0.99
        Name: params, dtype: float64
        """
        self._design.require_rows("fit()")
        size, generator = len(self._design.names), check.generator(rng)
        estimator = choose_estimator(
            size, size, order, method, uncorrelated, generator, w1, w2, orientation
        )
        estimator, design = suit_panel(*restrict(estimator, self._design, recursive, exclude))
        options = parse_cov(cov_type, cov_kwds, design, generator).worked_by(n_jobs, progress)
        require_measured(estimator, design, options)
        if design.interactions:
            joint = fit_interactions(estimator, design, options)
            linear, make = joint.linear_design(), partial(InteractionChecks, joint=joint)
            fitted, found = self._estimate(FittedSystem, estimator, linear, options, checks, make)
            return InteractionResults(self._on(design), fitted, found)
        fitted, found = self._estimate(FittedSystem, estimator, design, options, checks)
        return HOCSystemResults(self._on(design), fitted, found)

    def robust_conf_set(
        self,
        equation: str,
        term: str,
        alpha: float = 0.05,
        *,
        signs: Signs | None = None,
        order: check.Order = 3,
        uncorrelated: bool = False,
        cov_type: Literal["auto", "cluster", "HAC", "delta"] = "auto",
        cov_kwds: Mapping[str, Any] | None = None,
    ) -> ConfidenceSet:
        """Find a confidence set for one slope of two equations, with no fit.

        It is the set of the result's method of the same name, and is available even where `fit`
        finds no solution.

        Parameters
        ----------
        equation : str
            The equation's left-hand variable.
        term : str
            The other jointly determined variable.
        alpha : float, default 0.05
            One minus the confidence level: 0.05 gives 95% intervals.
        signs : dict, optional
            The signs that say which equation is which, as ``{equation: {term: "+" or "-"}}``.
            Without them, the product of the two slopes is taken to lie between -1 and 1.
        order : int or tuple of int, default 3
            Which shape of the errors identifies the model: 3 for skewness, 4 for excess kurtosis,
            or ``(3, 4)`` for either. Orders up to 8 work, but need very large samples.
        uncorrelated : bool, default False
            Also assume that the errors are uncorrelated.
        cov_type : {"auto", "cluster", "HAC", "delta"}, default "auto"
            How the rows depend on each other, as in `fit`. The set is never bootstrapped.
        cov_kwds : dict, optional
            ``groups`` or ``maxlags``, as in `fit`.

        Returns
        -------
        ConfidenceSet
            A list of ``(lower, upper)`` intervals. It may be unbounded, in pieces or empty.

        See Also
        --------
        HOCSystemResults.robust_conf_set : How the set is built.
        """
        size = len(self._design.require_rows("robust_conf_set()").names)
        if self._design.interactions:
            raise ValueError("robust_conf_set is for constant effects, and not for interactions.")
        orders, uncorrelated = (
            check.parse_orders(order, size),
            check.flag("uncorrelated", uncorrelated),
        )
        estimator, design = suit_panel(Refined(orders, size, uncorrelated), self._design)
        check.choice("cov_type", cov_type, ("auto", "cluster", "HAC", "delta"))
        dependence = parse_cov(cov_type, cov_kwds, design, 0).dependence
        free = free_pattern(size, size)
        pattern = free if signs is None else structural_pattern(signs, design.names, [])
        labels = Labels(tuple(range(size)), tuple(design.names), "", pattern, free)
        fit = try_fit(design.stage, estimator)
        rows = None if fit is None else demixing(fit.mixing, fit.cov)[0]
        return robust_conf_set(design, estimator, dependence, labels, equation, term, alpha, rows)
