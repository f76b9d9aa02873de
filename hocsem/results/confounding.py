"""An estimate under a skewed confounder, and the skewness at which it breaks down."""

import itertools
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any, cast

import numpy as np
import pandas as pd
from scipy import optimize

from hocsem.checks.checks import Checks
from hocsem.core.arrays import Array, row_blocks
from hocsem.core.memory import once
from hocsem.core.statistics import Contrasts, correlation, shock_cov
from hocsem.errors import IdentificationError
from hocsem.estimation.estimators.confounded import Confounded
from hocsem.estimation.short_panels import shrinkage
from hocsem.inference.covariance import CovOptions
from hocsem.inference.runner import run_each
from hocsem.inference.uncertainty import Uncertainty, assess
from hocsem.inputs import limits
from hocsem.inputs import options as check
from hocsem.inputs.frames import as_numbers
from hocsem.labels.equations import FittedEquations, Target
from hocsem.results.plots import Axes, Canvas, Figure, contours
from hocsem.storage.archive import Saveable

DEFAULT_CORRELATION = 0.5
MOST_SKEWNESS = 50.0
SHOWN = (-2.0, -1.0, -0.5, 0.0, 0.5, 1.0, 2.0)


@dataclass(frozen=True, repr=False, eq=False)
class Confounding(Saveable, tag="confounding"):
    """One coefficient under a skewed omitted variable, as ``confounding`` returns it.

    That variable, the confounder, is described by its skewness and by its loadings, which are its
    correlations with the errors. The loadings are taken as known, and the intervals are analytic.
    In a panel the confounder is independent across a unit's rows, and its skewness is that before
    the fixed effects are taken out.

    Attributes
    ----------
    loadings : dict
        The confounder's correlations with the errors, unless a method is given others.
    benchmark_skewness : float
        The skewness of the benchmark variable, given the controls; NaN without one.

    See Also
    --------
    HOCSystemResults.confounding : The method that returns it.
    """

    _checks: Checks[FittedEquations]
    _key: tuple[str, str]
    _loadings: dict[str, float]
    _benchmark: tuple[str, float] | None  # an observed variable's name, and its residuals' skewness
    _known: dict[tuple[float, ...], tuple[float, float]] = field(default_factory=dict)

    @cached_property
    def _target(self) -> Target:
        return self._checks.fitted.target(*self._key)

    @cached_property
    def _model(self) -> Confounded:
        return confounded(self._checks.fitted)

    @cached_property
    def _shrinkage(self) -> float:
        return skewness_left(self._checks.fitted)

    @property
    def loadings(self) -> dict[str, float]:
        """The confounder's correlations with the errors, unless a method is given others."""
        return dict(self._loadings)

    @property
    def benchmark_skewness(self) -> float:
        """The skewness of the benchmark variable, given the controls; NaN without one."""
        return self._benchmark[1] / self._shrinkage if self._benchmark else np.nan

    def _correlations(self, loadings: Any) -> Array:
        return correlations(self._checks.fitted, self._loadings if loadings is None else loadings)

    def _values(
        self, correlations: Array, skewness: Array, options: CovOptions | None = None
    ) -> Array:
        fit, solve = self._model.fit, self._model.solve
        blocks = row_blocks(len(skewness), correlations.shape[1] ** 4 // 64, least=1)
        tasks = [partial(solve, correlations[b], self._shrinkage * skewness[b]) for b in blocks]
        how = (options.n_jobs, options.progress) if options else (1, False)
        mixing = np.concatenate(run_each(tasks, *how, "confounding"))
        lost = np.isnan(mixing[:, 0, 0])
        filled = np.where(lost[:, None, None], fit.mixing, mixing)
        return np.where(lost, np.nan, self._target.statistic(filled, fit.cov, fit.stage.coef)[:, 0])

    def _value_and_error(self, correlations: Array, skewness: float) -> tuple[float, float]:
        if (fit := self._model.at(correlations, self._shrinkage * skewness)) is None:
            return np.nan, np.nan
        found = assess(fit, self._target.statistic, self._checks.fitted.options.as_analytic())
        return found.value.item(), found.bse.item()

    @cached_property
    def _unconfounded(self) -> Uncertainty:
        """The fit's own inference on the coefficient."""
        matrix = cast(Contrasts, self._target.statistic).matrix[0]
        every = self._checks.reported.uncertainty(self._checks.fitted.main)
        return every.scaled(np.flatnonzero(matrix), matrix[matrix != 0])

    def _interval(self, correlations: Array, skewness: float, alpha: float) -> Array:
        """The estimate, and ends as many standard errors away as the fit's own interval has."""
        find = partial(self._value_and_error, correlations, skewness)
        value, error = once(self._known, (*correlations.tolist(), float(skewness)), find)
        own = self._unconfounded
        scale = own.bse if own.scale is None else own.scale
        return value + error * np.append(0, (own.conf_int(alpha)[0] - own.value) / scale)

    def _as_saved(self, rows: bool | None) -> dict[str, Any]:
        if self._checks.fitted.loses_rows(rows):
            repr(self)  # which works out all that it prints, while the rows are at hand
        return {}

    def estimate(
        self, loadings: Mapping[str, float] | None = None, skewness: float | None = None
    ) -> float:
        """Estimate the coefficient under a given confounder.

        Parameters
        ----------
        loadings : dict, optional
            Its correlations with the errors, by name. Those left out are zero. The default is this
            object's `loadings`.
        skewness : float, optional
            Its skewness. The default is the benchmark's, if there is one.

        Returns
        -------
        float
            The estimate. At a skewness of zero it is the fit's own.

        Raises
        ------
        IdentificationError
            If the data cannot have come from such a confounder.

        See Also
        --------
        breakdown : The skewness at which the estimate reaches a value.
        """
        if skewness is None and not self._benchmark:
            raise ValueError("Give the confounder's skewness, or a benchmark to take it from.")
        skewness = (
            self.benchmark_skewness if skewness is None else check.finite("skewness", skewness)
        )
        value = self._values(self._correlations(loadings)[None], np.array([skewness])).item()
        if np.isnan(value):
            raise IdentificationError(
                f"With a confounder of these loadings and a skewness of {skewness:g}, the model "
                "has no solution near the fit. Try a weaker one."
            )
        return float(value)

    def breakdown(
        self,
        value: float = 0,
        *,
        loadings: Mapping[str, float] | None = None,
        alpha: float | None = None,
    ) -> float:
        """Find how skewed the confounder must be to move the estimate to a value.

        Parameters
        ----------
        value : float, default 0
            The value to reach.
        loadings : dict, optional
            The confounder's correlations with the errors. The default is this object's `loadings`.
        alpha : float, optional
            If given, find where the interval at level 1 - `alpha` first includes `value`.

        Returns
        -------
        float
            The skewness nearest zero that does it. It is zero if the interval includes `value`
            already, and infinite if no skewness up to 50 does it while the model still has a
            solution.

        See Also
        --------
        estimate : The estimate at a given skewness.

        Examples
        --------
        >>> import hocsem
        >>> card = hocsem.datasets.load("card")
        >>> formula = "lwage + educ ~ exper + expersq + black + south + smsa"
        >>> res = hocsem.HOCSystem.from_formula(formula, card).fit()
        >>> ability = res.confounding("lwage", "educ", loadings={"lwage": 0.2, "educ": 0.45})
        >>> print(round(ability.breakdown(0, alpha=0.05), 2))
        1.08
        """
        value, given = check.finite("value", value), self._correlations(loadings)
        side = np.sign(self._values(given[None], np.zeros(1)).item() - value)
        if alpha is not None and np.isnan(self._unconfounded.conf_int(alpha)).any():
            return np.nan

        def margin(skewness: float) -> float:
            if alpha is None:
                return side * (self._values(given[None], np.array([skewness])).item() - value)
            return (side * (self._interval(given, skewness, check.level(alpha)) - value)).min()

        return _first_root(margin)

    def tidy(self, alpha: float = 0.05) -> pd.DataFrame:
        """List the estimate at skewnesses from -2 to 2, and at the benchmark's.

        Parameters
        ----------
        alpha : float, default 0.05
            One minus the confidence level: 0.05 gives 95% intervals.

        Returns
        -------
        DataFrame
            The columns ``skewness``, ``estimate``, ``conf_low``, ``conf_high`` and the fit's
            ``status``. They are NaN where the model has no solution. Each interval reaches as many
            standard errors to each side as the fit's own does.

        See Also
        --------
        plot : The estimate by skewness and by strength.
        """
        given, alpha = self._correlations(None), check.level(alpha)
        shown = sorted({*SHOWN, *([self.benchmark_skewness] if self._benchmark else [])})
        tasks = [partial(self._interval, given, skewness, alpha) for skewness in shown]
        options = self._checks.fitted.options
        found = run_each(tasks, options.n_jobs, options.unasked_bar, "confounding")
        rows = np.column_stack([shown, found])
        table = pd.DataFrame(rows, columns=["skewness", "estimate", "conf_low", "conf_high"])
        return table.assign(status=self._checks.verdict().status([self._target.unit]))

    def plot(
        self,
        value: float = 0,
        *,
        ax: Axes = None,
        fig: "Figure | None" = None,
        n_jobs: int | None = None,
        progress: bool | None = None,
    ) -> Figure:
        """Plot contours of the estimate, by the confounder's skewness and strength.

        The loadings are scaled together, up to the most that the errors' correlations allow.

        Parameters
        ----------
        value : float, default 0
            The contour to highlight.
        ax : matplotlib Axes or array of them, optional
            Axes to draw on, one for each panel.
        fig : matplotlib Figure, optional
            A figure to draw on. By default a new one is made.
        n_jobs : int, optional
            The number of workers; -1 uses every core. The default is the fit's. No result depends
            on it.
        progress : bool, optional
            Whether to show a progress bar. By default one appears after two seconds.

        Returns
        -------
        matplotlib.figure.Figure
            The figure. It carries a warning if anything that it shows does not pass the checks.

        See Also
        --------
        breakdown : Where the estimate reaches `value`, at the given loadings.
        """
        fitted, given = self._checks.fitted, self._correlations(None)
        if len(given) > limits.MAX_CONTOUR_VARIABLES:
            raise ValueError(
                f"The plot refits the model a thousand times, which is too slow with {len(given)} "
                f"variables; the limit is {limits.MAX_CONTOUR_VARIABLES}. Use tidy()."
            )
        lead, reach = np.abs(given).argmax(), 0.95 / np.sqrt(_explained(fitted, given))
        span = max(2.0, 1.2 * abs(np.nan_to_num(self.benchmark_skewness)))
        skewness, scale = np.meshgrid(np.linspace(-span, span, 41), np.linspace(0, reach, 25))
        options = fitted.options.worked_by(n_jobs, progress)
        values = self._values(np.outer(scale, given), skewness.ravel(), options)
        values = values.reshape(scale.shape)
        marks = (
            {self._benchmark[0]: (self.benchmark_skewness, given[lead])} if self._benchmark else {}
        )
        ratios = ", ".join(
            f"{name} {r / given[lead]:.2g}" for name, r in self._loadings.items() if r
        )
        label = (
            f"its correlation with the {fitted.labels.names[lead]} error\n(in the ratios {ratios})"
        )
        canvas = Canvas(ax, fig, self._checks.caveat([self._target.unit]))
        title = f"{self._target.title} under a skewed confounder"
        return contours(
            (skewness, scale * given[lead], values),
            check.finite("value", value),
            marks,
            label,
            title,
            canvas,
        )

    def __repr__(self) -> str:
        def at(skewness: float, event: str) -> str:
            if np.isnan(skewness):
                return self._checks.reported.why_none([self._target.unit])
            if np.isinf(skewness):
                return (
                    f"No skewness for which the model has a solution, up to {MOST_SKEWNESS:g}, "
                    f"makes it {event}."
                )
            return f"A skewness of {skewness:.3g} makes it {event}."

        table = self.tidy().drop(columns="status").dropna(axis=1, how="all")
        loadings = ", ".join(f"{name} {value:.3g}" for name, value in self._loadings.items())
        lines = [
            f"{self._target.title} under a skewed confounder",
            f"Its correlations with the errors: {loadings}",
            table.to_string(index=False, float_format="{:.4g}".format, na_rep="no solution"),
            at(self.breakdown(), "zero"),
            at(self.breakdown(alpha=0.05), "insignificant at 5%"),
        ]
        if self._benchmark:
            name, skewness = self._benchmark[0], self.benchmark_skewness
            lines.append(f"The correlations are those of {name}, whose skewness is {skewness:.3g}.")
        if self._shrinkage < 0.995:
            lines.append(
                "Skewness is stated before absorbing the fixed effects, which multiplies it by "
                f"{self._shrinkage:.2f}."
            )
        return "\n".join(filter(None, [*lines, self._checks.caveat([self._target.unit])]))


def _first_root(margin: Callable[[float], float]) -> float:
    """Search outward in both directions for where a positive `margin` reaches zero."""
    if not margin(0.0) > 0:
        return 0.0
    steps, sides = np.concatenate([[0], np.geomspace(0.05, MOST_SKEWNESS, 20)]), [1, -1]
    for inner, outer in itertools.pairwise(steps):
        roots = []
        for side in list(sides):
            low, high = side * inner, side * outer
            if (end := margin(high)) > 0:
                continue
            sides.remove(side)
            # Where the solution ends within the step, it may still cross before it does.
            for _ in range(12):
                if not np.isnan(end):
                    break
                middle = (low + high) / 2
                low, high, end = (
                    (middle, high, end) if (m := margin(middle)) > 0 else (low, middle, m)
                )
            if end <= 0:
                root = optimize.brentq(
                    lambda g: np.nan_to_num(margin(g), nan=-1), low, high, xtol=1e-8
                )
                # A slope also changes sign by passing through infinity.
                roots += [root] if abs(margin(root)) < 1e-4 * margin(0.0) else []
        if roots:
            return float(min(roots, key=abs))
    return np.inf


def confounded(fitted: FittedEquations) -> Confounded:
    estimator = fitted.estimator
    if estimator.imposed.excluded.any():
        raise ValueError(
            "confounding() cannot be combined with exclude. Fit without it, or see "
            "compare_iv(): a skewed confounder does not bias 2SLS."
        )
    if estimator.orders != (3,) or estimator.bounded:
        raise ValueError(
            "confounding() adjusts the third cumulants, so it needs order=3 and cannot be combined "
            "with method='phase' or 'likelihood'."
        )
    if estimator.rank < len(fitted.design.names):
        raise ValueError("confounding() needs every shock, so it cannot be combined with n_shocks.")
    return Confounded(fitted.fit)


def skewness_left(fitted: FittedEquations) -> float:
    """The share of a confounder's skewness that is left once a panel's effects are taken out."""
    return float(once(fitted.measured, "shrinkage", lambda: np.array(shrinkage(fitted.design)))[0])


def _explained(fitted: FittedEquations, given: Array) -> float:
    """The share of the confounder's variance that the errors would explain."""
    between = correlation(shock_cov(fitted.mixing[0], fitted.fit.cov[0]))
    return float(given @ np.linalg.solve(between, given))


def correlations(fitted: FittedEquations, loadings: Any) -> Array:
    if not isinstance(loadings, Mapping | pd.Series):
        raise TypeError(f"loadings must be a dict such as {{{fitted.labels.names[0]!r}: 0.3}}.")
    given = np.zeros(len(fitted.labels.names))
    for name, value in loadings.items():
        given[fitted.locate(name)] = check.finite("A loading", value)
    if _explained(fitted, given) > 1:
        raise ValueError(
            f"No variable can have the correlations {dict(loadings)} with these errors, given "
            "how the errors correlate with each other."
        )
    return given


def _observed(fitted: FittedEquations, benchmark: Any) -> tuple[Array, tuple[str, float]]:
    """A variable's correlations with the errors and its skewness, given the other controls."""
    design, series = fitted.design, fitted.design.per_row(benchmark, "benchmark")
    name = "the benchmark" if series.name is None else str(series.name)
    if (values := as_numbers(series, name)) is None:
        raise ValueError(f"The benchmark {name!r} must be numeric.")
    known, others = np.isfinite(values), [term != name for term in design.exog_names]
    signs = np.sign(np.diag(fitted.rows() @ fitted.mixing[0]))[:, None]
    columns = np.vstack([signs * fitted.rows() @ design.endog, values])
    if known.sum() <= len(others) + len(columns):
        raise ValueError(f"The benchmark {name!r} is known in only {known.sum()} rows.")
    stage = design.regress(columns, design.exog[others], known)
    if np.sqrt(stage.cov[0, -1, -1]) <= 1e-9 * values[known].std() or name in design.names:
        raise ValueError(
            f"The benchmark {name!r} is a left-hand variable, or the controls explain it."
        )
    skewness = stage.select([len(columns) - 1]).cumulants((3,)).tensors[3].item()
    return correlation(stage.cov[0])[-1, :-1], (name, skewness)


def confounding(
    checks: Checks[FittedEquations], equation: Any, term: Any, loadings: Any, benchmark: Any
) -> Confounding:
    fitted, observed = checks.fitted, None
    confounded(fitted)
    skewness_left(fitted)  # now, while a Dask frame's rows are at hand
    target, names = fitted.target(equation, term), fitted.labels.names
    if loadings is not None and benchmark is not None:
        raise ValueError(
            "loadings and benchmark cannot be combined: a benchmark sets the loadings."
        )
    if benchmark is not None:
        given, observed = _observed(fitted, benchmark)
    elif loadings is not None:
        given = correlations(fitted, loadings)
    else:
        # A confounder must load on two errors to matter.
        i, j = target.errors
        j = j if j != i else (i + 1) % len(names)
        given = np.zeros(len(names))
        given[[i, j]] = DEFAULT_CORRELATION
        given /= max(np.sqrt(_explained(fitted, given) / 0.9), 1)
    if not given.any():
        raise ValueError("Give the confounder at least one loading that is not zero.")
    chosen = {name: float(value) for name, value in zip(names, given, strict=True) if value}
    return Confounding(checks, target.key, chosen, observed)
