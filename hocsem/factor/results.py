"""The results of HOCFactor."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from hocsem.base.results import Results
from hocsem.errors import IdentificationError
from hocsem.factor.fitted import FittedFactors
from hocsem.factor.summary import summarise
from hocsem.report import plots
from hocsem.report.tables import Summary


class HOCFactorResults(Results[FittedFactors], tag="factor_results"):
    """A fitted factor model, as returned by `HOCFactor.fit`.

    `params` and its relatives hold the loadings, indexed by (variable, factor).
    """

    @property
    def n_factors(self) -> int:
        """The number of factors."""
        return len(self._fitted.labels.names)

    @property
    def loadings(self) -> pd.DataFrame:
        """Variables by factors, with columns of unit length."""
        return self._fitted.by_shock(self.params.to_numpy())

    @property
    def loadings_bse(self) -> pd.DataFrame:
        """`bse`, shaped like `loadings`."""
        return self._fitted.by_shock(self.bse.to_numpy())

    @property
    def mixing(self) -> pd.DataFrame:
        """The loadings, under the name that the other models use."""
        return self.loadings

    @property
    def structural(self) -> pd.DataFrame:
        """Not identified in a factor model; raises `IdentificationError`."""
        raise IdentificationError(
            "Lambda is not identified in a factor model: the cumulants give the factors' columns "
            "and say nothing of the noise's. Its rows need every column, or uncorrelated errors."
        )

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
        self,
        *,
        signs: Any = None,
        impact_signs: Any = None,
        causal_order: Any = None,
        names: Mapping[str, str] | None = None,
    ) -> "HOCFactorResults":
        """Name and orient the factors. Returns a new result.

        Parameters
        ----------
        impact_signs : dict or matrix, optional
            ``{name: {variable: sign}}``. The one factor whose loadings have those signs, after
            turning it around if need be, takes that name. Named factors come first.
        names : dict, optional
            New names, by current name.
        signs, causal_order
            These concern Lambda, which is not identified, so they raise `IdentificationError`.
        """
        if signs is not None or causal_order is not None:
            raise IdentificationError(
                "signs and causal_order concern Lambda, which a factor model does not identify. "
                "Label the factors with impact_signs."
            )
        fitted = self._fitted.labelled(impact_signs, names)
        return HOCFactorResults(self._model, self._checks.relabelled(fitted, True))

    def summary(self, alpha: float = 0.05) -> Summary:
        """The loadings of each factor, the scores' shapes, and the tests."""
        return summarise(self._checks, alpha)

    def plot_loadings(self, *, alpha: float = 0.05, ax: Any = None, fig: Any = None) -> Any:
        """Plot the loadings with their intervals, one panel for each factor. Returns the figure."""
        title = f"Loadings with {100 * (1 - alpha):g}% intervals"
        return plots.interval_panels(
            self.tidy(alpha), "term", "equation", title, self._canvas(ax, fig), sharex=True
        )
