"""The results of HOCFactor."""

from collections.abc import Mapping

import pandas as pd

from hocsem.checks.checks import Checks
from hocsem.factor.fitted import FittedFactors
from hocsem.results import plots
from hocsem.results import summary as blocks
from hocsem.results.model import Signs
from hocsem.results.plots import Axes, Canvas, Figure
from hocsem.results.results import Results
from hocsem.tables import Summary, fixed, table


class HOCFactorResults(Results[FittedFactors], tag="factor_results"):
    """A fitted factor model, as `HOCFactor.fit` returns it.

    `params`, `bse` and their relatives describe the loadings, and are indexed by (variable,
    factor).

    Attributes
    ----------
    n_factors : int
        The number of factors.
    loadings : DataFrame
        The loadings, variables by factors, with columns of unit length.
    loadings_bse : DataFrame
        The standard errors of `loadings`.
    scores : DataFrame
        GLS estimates of the factors. They are unbiased, but carry some of the noise.
    rank_tests : DataFrame
        The tests behind ``n_factors="auto"``, by the number of factors under the null.
    model : object
        The model that was fitted.
    nobs : int
        The number of rows used.
    df_resid : int
        The number of rows, less the number of controls and fixed effects.
    cov_type : str
        The kind of standard errors. After "auto", it is the kind that was chosen.
    weakly_identified : bool
        Whether `fit` warned that the data may not determine the estimates.
    n_failed : int
        How many bootstrap draws or jackknife fits had no real solution and were left out.
    params : Series
        The estimates, indexed by (equation, term).
    bse : Series
        The standard errors of `params`.
    tvalues : Series
        The estimates over their standard errors.
    pvalues : Series
        Two-sided p-values: normal, Student's t with clusters, or from the bootstrap.
    resid : DataFrame
        The residuals of each variable's regression on the controls (the reduced form).
    fittedvalues : DataFrame
        The fitted values of each variable's regression on the controls.
    first_stage : dict
        By name, each variable's regression on the controls, as statsmodels results.
    eigenvalues : array
        For ``method="eigen"``, the paper's eigenvalues, in decreasing order.
    eigenvectors : array
        For ``method="eigen"``, the matching eigenvectors, as rows of unit length.
    checks : DataFrame
        One row for each check, with ``passed``, ``pvalue``, ``message`` and ``status``.
    verdicts : DataFrame
        One row for each equation, shock or factor: how far to believe its estimates.
    concerns : list of str
        The messages of the checks that fail. `verdicts` says what each affects.

    See Also
    --------
    HOCFactorResults.summary : The verdict and the tables.
    HOCFactorResults.label : Name the factors.
    """

    @property
    def n_factors(self) -> int:
        """The number of factors."""
        return len(self._fitted.labels.names)

    @property
    def loadings(self) -> pd.DataFrame:
        """The loadings, variables by factors, with columns of unit length."""
        return self._fitted.by_shock(self.params.to_numpy())

    @property
    def loadings_bse(self) -> pd.DataFrame:
        """The standard errors of `loadings`."""
        return self._fitted.by_shock(self.bse.to_numpy())

    @property
    def scores(self) -> pd.DataFrame:
        """GLS estimates of the factors. They are unbiased, but carry some of the noise."""
        fitted = self._fitted
        return fitted.design.by_row(
            list(fitted.labels.names), lambda _: fitted.errors(fitted.fit.sample)
        )

    @property
    def rank_tests(self) -> pd.DataFrame:
        """The tests behind ``n_factors="auto"``, by the number of factors under the null."""
        rows = [(test.statistic, test.df, test.pvalue) for test in self._checks.selection]
        return pd.DataFrame(rows, columns=["statistic", "df", "pvalue"]).rename_axis("at_most")

    def label(
        self, *, impact_signs: Signs | None = None, names: Mapping[str, str] | None = None
    ) -> "HOCFactorResults":
        """Name the factors, and set their signs.

        Until you call this, they are ordered by the size of their cumulants and signed to load
        positively on balance.

        Parameters
        ----------
        impact_signs : dict or matrix, optional
            ``{name: {variable: "+" or "-"}}``. The one factor whose loadings have those signs,
            after its own sign is reversed if need be, takes that name. Named factors come first.
        names : dict, optional
            New names, as ``{old: new}``.

        Returns
        -------
        HOCFactorResults
            A new result. This one is unchanged.

        Raises
        ------
        LabelingError
            If no factor has the signs, or several do.

        See Also
        --------
        loadings : The estimates whose signs are matched.

        Examples
        --------
        >>> import numpy as np
        >>> import hocsem
        >>> rng = np.random.default_rng(0)
        >>> factor = rng.exponential(size=(5000, 1))
        >>> data = factor * [0.8, 0.6, 0.0] + 0.5 * rng.normal(size=(5000, 3))
        >>> res = hocsem.HOCFactor(data).fit().label(impact_signs={"slack": {"y1": "-"}})
        >>> print(res.loadings.round(2))
            slack
        y1  -0.80
        y2  -0.60
        y3   0.01
        """
        fitted = self._fitted.labelled(impact_signs, names)
        return HOCFactorResults(self._model, fitted, self._checks.relabelled(fitted, True))

    def summary(self, alpha: float = 0.05) -> Summary:
        """Give the verdict, each factor's loadings, the shapes of the scores and the tests.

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
        tidy : The loadings, unrounded, as a DataFrame.
        """
        return summarise(self._checks, alpha)

    def plot_loadings(
        self, *, alpha: float = 0.05, ax: Axes = None, fig: "Figure | None" = None
    ) -> Figure:
        """Plot the loadings with their intervals, in one panel for each factor.

        Parameters
        ----------
        alpha : float, default 0.05
            One minus the confidence level: 0.05 gives 95% intervals.
        ax : matplotlib Axes or array of them, optional
            Axes to draw on, one for each panel.
        fig : matplotlib Figure, optional
            A figure to draw on. By default a new one is made.

        Returns
        -------
        matplotlib.figure.Figure
            The figure. It carries a warning if anything that it shows does not pass the checks.

        See Also
        --------
        tidy : The numbers behind it.
        """
        title = plots.interval_title("Loadings", alpha)
        return plots.interval_panels(
            self.tidy(alpha),
            "term",
            "equation",
            title,
            Canvas(ax, fig, self._checks.caveat_on_intervals()),
            sharex=True,
        )


# The summary of a factor model.


def summarise(checks: Checks[FittedFactors], alpha: float) -> Summary:
    fitted, rows = checks.fitted, checks.tidy(alpha)
    count = f"{fitted.estimator.rank}" + (" (auto)" if checks.selection else "")
    extra = [("Variables:", len(fitted.design.names)), ("Factors:", count)]
    tables = [blocks.heading(checks, "Factor model", extra)]
    for i, name in enumerate(fitted.labels.names):
        own = rows[rows["term"] == name]
        title = blocks.marked(checks, f"Loadings: {name}", i)
        tables.append(blocks.estimates(checks, title, own["equation"], own, alpha))
    tables += blocks.shapes("Factor scores", fitted, correlations=False)
    if checks.selection:
        cells = [
            [f"at most {i}", fixed(test.statistic), test.df, fixed(test.pvalue)]
            for i, test in enumerate(checks.selection)
        ]
        header = ["H0: factors", "statistic", "df", "p-value"]
        tables.append(table("Sequential rank tests (at 1%)", header, cells))
    return blocks.assemble(checks, tables, [])
