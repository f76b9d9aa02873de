"""What every test returns."""

import math
import textwrap
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy import stats

from hocsem.core.arrays import Array, quadratic_form
from hocsem.estimation import Dependence, Fit, Influence, under_null
from hocsem.inference.uncertainty import Uncertainty
from hocsem.storage.archive import Saveable
from hocsem.tables import Summary, fixed, interval_header, number, table

GOOD_NEWS = "A small p-value is good news."


@dataclass(frozen=True, repr=False, eq=False)
class HypothesisTest(Saveable, tag="test"):
    """The outcome of a test, as every ``test_`` method returns it.

    Attributes
    ----------
    name : str
        The name of the test.
    null : str
        The null hypothesis, in words.
    statistic, pvalue : float
        They are NaN if the test does not apply, and arrays for a t test of several restrictions.
    df : int
        The number of restrictions.
    method : str
        Where the p-value comes from: "asymptotic" (normal or chi-squared), "bootstrap" or "paper".
        With G clusters it may be "t", on G - 1 degrees of freedom, or "Hotelling", for which
        ``statistic * (G - df) / (df * (G - 1))`` is F(df, G - df). A VAR's tests also use "F",
        and "Bonferroni" for the largest of several z ratios. "robust" allows for weak instruments.
    note : str
        Why the test does not apply, or what to know when reading it.
    effect, sd : array
        For a t test only: the estimated left-hand sides, and their standard errors.
    tvalue : float or array
        For a t test only: the statistic, under its name in statsmodels.

    See Also
    --------
    HOCSystemResults.t_test : One of the methods that return it.
    """

    name: str
    null: str
    statistic: Any = np.nan
    df: int = 0
    pvalue: Any = np.nan
    method: str = "asymptotic"
    note: str = ""
    _contrasts: Uncertainty | None = field(default=None)

    def _t_test(self) -> Uncertainty:
        if self._contrasts is None:
            raise AttributeError("Only the result of t_test has an effect and a standard error.")
        return self._contrasts

    @property
    def effect(self) -> Array:
        """For a t test, the estimated left-hand sides."""
        return self._t_test().value.copy()

    @property
    def sd(self) -> Array:
        """For a t test, the standard errors of `effect`."""
        return self._t_test().bse

    @property
    def tvalue(self) -> Any:
        """For a t test, the statistic under its statsmodels name."""
        self._t_test()
        return self.statistic

    def conf_int(self, alpha: float = 0.05) -> Array:
        """Give confidence intervals for the `effect` of a t test.

        Parameters
        ----------
        alpha : float, default 0.05
            One minus the confidence level: 0.05 gives 95% intervals.

        Returns
        -------
        array
            One row for each restriction, with its lower and upper end.

        See Also
        --------
        summary : The test as a table.
        """
        return self._t_test().conf_int(alpha)

    def summary(self, alpha: float = 0.05) -> Summary:
        """Show the test as a table.

        Parameters
        ----------
        alpha : float, default 0.05
            For a t test, one minus the confidence level of its intervals.

        Returns
        -------
        Summary
            A table of one row, or for a t test one row for each restriction.

        See Also
        --------
        conf_int : A t test's intervals, unrounded.
        """
        header = ["statistic", "p-value"]
        shown = self.statistic if gives_pvalue(self) else self.statistic * np.nan
        columns = [map(fixed, np.ravel(v)) for v in (shown, self.pvalue)]
        if self._contrasts is not None:
            header = ["coef", "std err", *header, *interval_header(alpha)]
            numbers = [map(number, v) for v in (self.effect, self.sd, *self.conf_int(alpha).T)]
            columns = [*numbers[:2], *columns, *numbers[2:]]
        rows = [[f"c{i}", *row] for i, row in enumerate(zip(*columns, strict=True))]
        notes = [f"H0: {self.null}", f"df = {self.df}, method: {self.method}.", self.note]
        return Summary([table(self.name, ["", *header], rows)], filter(None, notes))

    def __repr__(self) -> str:
        def listed(values: Any, spec: str) -> str:
            return ", ".join(format(value, spec) for value in np.ravel(values))

        lines = [self.name, f"H0: {self.null}"]
        if self._contrasts is not None:
            lines.append(
                f"estimate = {listed(self.effect, '.4g')}, std err = {listed(self.sd, '.4g')}"
            )
        if not np.isnan(self.pvalue).all():
            statistic = f"statistic = {listed(self.statistic, '.3f')}, df = {self.df}, "
            pvalue = f"p-value = {listed(self.pvalue, '.4f')} ({self.method})"
            lines.append(statistic + pvalue if gives_pvalue(self) else pvalue)
        return "\n".join(textwrap.fill(line, 88) for line in [*lines, self.note] if line)


def gives_pvalue(test: HypothesisTest) -> bool:
    """Whether a reader could get the p-value from the statistic and its degrees of freedom."""
    if test.method != "asymptotic" or hasattr(test, "effect"):
        return test.method not in ("bootstrap", "robust")
    return not test.df or bool(
        np.isclose(stats.chi2.sf(test.statistic, test.df), test.pvalue, atol=0)
    )


Test = Callable[[Fit, Dependence], HypothesisTest]


def chi_squared(name: str, null: str, statistic: float, df: int, note: str = "") -> HypothesisTest:
    return HypothesisTest(name, null, statistic, df, float(stats.chi2.sf(statistic, df)), note=note)


def not_applicable(
    name: str, null: str, reason: str, df: int = 0, method: str = "asymptotic"
) -> HypothesisTest:
    return HypothesisTest(
        name, null, df=df, method=method, note=f"The test does not apply: {reason}"
    )


def too_many(name: str, null: str, df: int) -> HypothesisTest:
    return not_applicable(name, null, f"its {df} restrictions are too many for this sample.", df)


# Minimum-distance tests: are some cumulants zero, once the parameters absorb what they can?

MAX_ENTRIES = 2500
ROWS_PER_ENTRY = 3


def distance(
    values: Array,
    influence: Influence,
    contrasts: Array | None,
    dependence: Dependence,
    floor: Array | float = 0.0,
) -> tuple[float, int]:
    """The statistic and degrees of freedom for ``contrasts @ values = 0``, or for all values.

    Each value's variance, times n, is taken to be at least `floor`.
    """
    nobs, cov = influence.stage.nobs, influence.covariance(dependence)[0]
    np.fill_diagonal(cov, np.maximum(np.diag(cov), floor / nobs))
    if contrasts is not None:
        values, cov = values @ contrasts.T, contrasts @ cov @ contrasts.T
    return float(under_null(quadratic_form(values[0], cov), dependence.units(nobs))), len(cov)


def left_null_space(jacobian: Array) -> Array:
    if not jacobian.size:
        return np.eye(len(jacobian))
    return np.linalg.qr(jacobian, mode="complete")[0][:, jacobian.shape[1] :].T


def count_entries(size: int, orders: tuple[int, ...]) -> int:
    return sum(math.comb(size + order - 1, order) for order in orders)


def affordable(count: int, nobs: int, dependence: Dependence) -> bool:
    return count <= min(MAX_ENTRIES, dependence.units(nobs) / ROWS_PER_ENTRY)
