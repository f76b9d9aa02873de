"""Simultaneous equations."""

from collections.abc import Mapping, Sequence
from typing import Any, Literal

from hocsem.base import confidence_set
from hocsem.base.confidence_set import ConfidenceSet
from hocsem.base.model import Model
from hocsem.core.statistics import demixing
from hocsem.estimation import Refined, try_fit
from hocsem.inputs import options as check
from hocsem.inputs.assembly import build_design
from hocsem.inputs.covariance import parse_cov
from hocsem.inputs.frames import is_dask
from hocsem.inputs.partitioned.assembly import read_dask
from hocsem.inputs.reading import read_arrays, read_formula
from hocsem.inputs.short_panels import suit_panel
from hocsem.inputs.statsmodels_hints import with_hints
from hocsem.structure.labels.labels import Labels, free_pattern
from hocsem.structure.labels.signs import structural_pattern
from hocsem.system.fitted import FittedSystem
from hocsem.system.restrictions.reading import require_measured, restrict
from hocsem.system.results import HOCSystemResults


class HOCSystem(Model, tag="system"):
    """Linear simultaneous equations, ``Lambda y = Gamma x + errors``, without instruments.

    The errors may be correlated. Their cumulant tensor of one order above two must be diagonal,
    with a nonzero diagonal (Jiang 2025).

    Parameters
    ----------
    endog : DataFrame or array (n, d)
        The jointly determined variables. An array's columns are named y1, y2, ...
    exog : DataFrame or array (n, k), optional
        Controls. The data are always centred, so an intercept is added unless they hold one.
    missing : {"drop", "raise"}
        What to do with incomplete rows. The summary counts those dropped.
    weights : column name, Series or array, optional
        Sampling weights. A row of weight zero is dropped and counted.
    absorb : column names or data, optional
        Factors whose fixed effects are absorbed. Rows alone in a level are dropped and counted.

    Examples
    --------
    >>> import hocsem
    >>> data = hocsem.simulate.supply_demand(50_000, 0.3, rng=0)
    >>> res = hocsem.HOCSystem(data).fit().label(signs={"q": {"p": "-"}, "p": {"q": "+"}})
    >>> round(float(res.params["q", "p"]), 1)
    -1.5
    """

    def __init__(
        self,
        endog: Any,
        exog: Any = None,
        *,
        missing: Literal["drop", "raise"] = "drop",
        weights: Any = None,
        absorb: Any = None,
    ) -> None:
        self._design = build_design(
            read_arrays(endog, exog, missing, absorb=absorb, weights=weights)
        ).require_independent()

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: Any,
        *,
        subset: Any = None,
        eval_env: Any = 0,
        missing: Literal["drop", "raise"] = "drop",
        weights: Any = None,
        absorb: Any = None,
    ) -> "HOCSystem":
        """Make the model from a formula such as ``"lwage + educ ~ exper + C(region)"``.

        Parameters
        ----------
        formula : str
            The jointly determined variables, joined by ``+``, then ``~``, then the controls.
            Fixed effects to absorb may follow a bar, as in ``"ik + q ~ cf | firm + year"``.
        data : pandas, polars or Dask DataFrame, or dict of columns
            A Dask frame is read in passes over its partitions, and never collected.
        subset : boolean mask or index labels, optional
            The rows to use.
        eval_env : int, dict or patsy.EvalEnvironment
            Where the formula's functions are looked up: by default, where this is called.
        missing, weights, absorb
            As for the class.
        """
        if is_dask(data) and hasattr(data, "columns"):
            design = read_dask(
                formula, data, subset, eval_env, missing, absorb=absorb, weights=weights
            )
            return cls._restore(design.require_independent())
        variables = read_formula(
            formula, data, subset, eval_env, missing, absorb=absorb, weights=weights
        )
        return cls._restore(build_design(variables).require_independent())

    @with_hints
    def fit(
        self,
        *,
        order: check.Order = 3,
        method: check.Method = "refined",
        uncorrelated: bool = False,
        cov_type: check.CovType = "delta",
        cov_kwds: Mapping[str, Any] | None = None,
        w1: Any = None,
        w2: Any = None,
        orientation: check.Orientation = "sum",
        rng: check.Seed = 0,
        checks: bool = True,
        recursive: Sequence[str] | None = None,
        exclude: Mapping[str, Sequence[str]] | None = None,
        n_jobs: int | None = None,
        progress: bool | None = None,
    ) -> HOCSystemResults:
        """Estimate the system. Call ``label`` on the result to say which equation is which.

        Parameters
        ----------
        order : int or tuple of int
            The order of the diagonal cumulant, from 3 to 8. With ``(3, 4)`` both are diagonal and
            each error needs only skewness or excess kurtosis.
        method : {"refined", "eigen", "phase", "likelihood"}
            Least squares on the whole tensor, the paper's eigenvector estimator, or one with
            bounded terms that outliers cannot move. That one needs ``order=3`` and
            ``uncorrelated=False``, and assumes that the errors share no volatility.
            "likelihood" fits a skewed, heavy-tailed law to each error. It is the most accurate,
            but needs independent errors, and so ``uncorrelated=True``.
        uncorrelated : bool
            Also impose uncorrelated errors. One of them may then be Gaussian.
        cov_type : {"delta", "auto", "jackknife", "cluster", "HAC", "bootstrap"}
            "auto" gives analytic intervals where they hold, and else the bootstrap.
        cov_kwds : dict, optional
            For "auto": ``groups`` or ``maxlags``, and ``reps``, ``n_jobs`` and ``progress``.
            For "jackknife": ``refit`` (True), whether to refit the first stage. For "cluster":
            ``groups``, a column name, Series or array, or a list of two for two-way clusters.
            For "HAC": ``maxlags``. For "bootstrap":
            ``scheme`` ("errors", "pairs", "cluster" or "block"), ``reps`` (999), ``groups`` or
            ``block_size`` for dependent rows, ``n_jobs`` and ``progress``.
        w1, w2 : array (d,), optional
            The contraction vectors of ``method="eigen"``. By default w1 is drawn uniformly from
            the unit cube and w2 is all ones.
        orientation : {"sum", "largest"}
            Which of the paper's rules signs the result's ``eigenvectors``: a positive sum, or a
            positive largest entry. No coefficient depends on it.
        rng : int or Generator
            Seeds w1 and the bootstrap.
        checks : bool
            False puts off every check but identification until it is asked for, and never warns
            of one, as suits a simulation.
        recursive : list of str, optional
            The variables, most exogenous first. No equation then holds a later variable. The
            last error needs no skewness, and an error's variance may depend on earlier variables.
        exclude : dict, optional
            ``{equation: [terms]}``: the controls, or variables, that an equation leaves out. An
            instrument is a control that is excluded here. With `recursive` or `exclude` the
            estimator is GMM, and the imposed zeros are not in ``params``.

        Raises
        ------
        IdentificationError
            If the data admit no real, non-singular solution.

        Warns
        -----
        WeakIdentificationWarning
            If the data cannot rule out that the model is not identified.
        SpecificationWarning
            If another of the result's ``checks`` fails.
        """
        size, generator = len(self._design.names), check.generator(rng)
        eigen = {"w1": w1, "w2": w2, "orientation": orientation}
        estimator = check.parse_estimator(size, size, order, method, uncorrelated, generator, eigen)
        estimator, design = suit_panel(*restrict(estimator, self._design, recursive, exclude))
        options = parse_cov(cov_type, cov_kwds, design, generator).worked_by(n_jobs, progress)
        require_measured(estimator, design, options)
        found = self._estimate(FittedSystem, estimator, design, options, checks)
        return HOCSystemResults(self._on(design), found)

    def robust_conf_set(
        self,
        equation: str,
        term: str,
        alpha: float = 0.05,
        *,
        signs: Any = None,
        order: check.Order = 3,
        uncorrelated: bool = False,
        cov_type: Literal["delta", "cluster", "HAC"] = "delta",
        cov_kwds: Mapping[str, Any] | None = None,
    ) -> ConfidenceSet:
        """`HOCSystemResults.robust_conf_set` without a fit, for data that have no real solution.

        `signs` is the labelling rule, as in ``label``; the other options are those of `fit`.
        """
        size = len(self._design.names)
        orders, uncorrelated = (
            check.parse_orders(order, size),
            check.flag("uncorrelated", uncorrelated),
        )
        estimator, design = suit_panel(Refined(orders, size, uncorrelated), self._design)
        check.choice("cov_type", cov_type, ("delta", "cluster", "HAC"))
        dependence = parse_cov(cov_type, cov_kwds, design, 0).dependence
        free = free_pattern(size, size)
        pattern = free if signs is None else structural_pattern(signs, design.names, [])
        labels = Labels(tuple(range(size)), tuple(design.names), "", pattern, free)
        fit = try_fit(design.stage, estimator)
        rows = None if fit is None else demixing(fit.mixing, fit.cov)[0]
        return confidence_set.robust_conf_set(
            design, estimator, dependence, labels, equation, term, alpha, rows
        )
