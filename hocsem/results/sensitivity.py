"""One coefficient under other estimators, assumptions and rows."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from hocsem.checks.checks import Checks, make_checks
from hocsem.checks.curvature import Flexible, flexible
from hocsem.checks.influence import largest
from hocsem.checks.verdict import estimates_alone
from hocsem.core.arrays import Array
from hocsem.errors import IdentificationError, LabelingError, watching
from hocsem.estimation import Estimator
from hocsem.inference.covariance import CovOptions
from hocsem.inference.runner import run_each
from hocsem.inference.uncertainty import Uncertainty
from hocsem.inputs import limits
from hocsem.labels.equations import Conventional, FittedEquations, Target
from hocsem.results.plots import Axes, Canvas, Figure, forest
from hocsem.storage.archive import Saveable
from hocsem.tables import Summary, interval_header, number, table

Row = dict[str, Any]
DROPPED = (1, 5, 10)
NUMBERS = ("estimate", "std_error", "conf_low", "conf_high")
TAILS = (0.001, 0.01)
CAUTION = (
    "Cutting tails or dropping rows changes the model, since it selects on the errors. A large "
    "move shows that the fit is fragile, but the new estimate is no better."
)


@dataclass(repr=False, eq=False)
class Sensitivity(Saveable, Summary, tag="sensitivity"):
    """One coefficient under other estimators and rows, as ``sensitivity`` returns it.

    It prints and exports like a summary. An exclamation mark flags a variant that fails a check, or
    that could not be fitted.

    Attributes
    ----------
    tables : list
        The printed table, as a statsmodels ``SimpleTable``.

    See Also
    --------
    HOCSystemResults.sensitivity : The method that returns it.
    """

    _rows: pd.DataFrame
    _title: str
    _alpha: float
    _caveat: str

    def __post_init__(self) -> None:
        header = ["", "estimate", *interval_header(self._alpha), "rows"]
        rows, cells = list(self._rows.itertuples()), []
        for r in rows:
            name = f"{r.variant} !" if r.doubtful else r.variant
            cells.append([name, *map(number, (r.estimate, r.conf_low, r.conf_high)), r.nobs])
        notes = [f"{'! ' if r.doubtful else ''}{r.variant}: {r.note}." for r in rows if r.note]
        super().__init__([table(f"Sensitivity of {self._title}", header, cells)], [*notes, CAUTION])

    def tidy(self) -> pd.DataFrame:
        """List the variants, one in each row.

        Returns
        -------
        DataFrame
            The columns ``variant``, ``estimate``, ``std_error``, ``conf_low``, ``conf_high``,
            ``nobs``, ``doubtful``, ``note`` and ``status``. A variant is doubtful if it fails a
            check or could not be fitted. ``status`` is its verdict, or "n/a" for a method such as
            OLS, which has no checks. A variant that is not identified has no interval.

        See Also
        --------
        plot : The same as a figure.
        """
        return self._rows.copy()

    def plot(self, *, ax: Axes = None, fig: "Figure | None" = None) -> Figure:
        """Plot each variant's estimate and interval.

        Parameters
        ----------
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
        title = f"{self._title}, with {100 * (1 - self._alpha):g}% intervals"
        return forest(self._rows, title, Canvas(ax, fig, self._caveat))


class Variant(NamedTuple):
    name: str
    estimator: Estimator
    dropped: Array = np.empty(0, dtype=int)
    curves: Flexible | None = None


def _flexible_controls(fitted: FittedEquations, target: Target) -> Iterator[Variant]:
    """A control's own coefficient would change its meaning, so it gets no such row."""
    if target.key[1] not in fitted.design.exog_names and (curves := flexible(fitted)):
        yield Variant(
            "flexible controls", fitted.estimator.with_more_controls(curves.size), curves=curves
        )


def _other_rows(checks: Checks[FittedEquations], target: Target) -> Iterator[Variant]:
    fitted, found = checks.fitted, checks.outcome("influence")
    pull = np.abs(fitted.fit.influence(target.statistic).rows()[0, 0])
    # Rows that decide a fit have little first-order influence on it, so they go first.
    ranked = list(dict.fromkeys([*found.culprits, *largest(pull, DROPPED[-1]).tolist()]))
    for count in DROPPED:
        rows = f"{count} most influential rows" if count > 1 else "most influential row"
        yield Variant(f"without the {rows}", fitted.estimator, np.array(ranked[:count]))
    values = fitted.tail_values()
    for share in TAILS:
        low, high = np.quantile(values, [share, 1 - share], axis=1, keepdims=True)
        outside = np.flatnonzero(((values < low) | (values > high)).any(axis=0))
        yield Variant(f"{100 * share:g}% of each tail cut", fitted.estimator, outside)


def _row(
    name: str, nobs: int, found: Uncertainty | None, alpha: float, note: str, doubtful: bool
) -> Row:
    columns = {} if found is None else found.columns(alpha)
    numbers = {name: columns[name][0] if columns else np.nan for name in NUMBERS}
    status = "failed" if doubtful else "n/a"
    own = {"nobs": nobs, "doubtful": doubtful, "note": note, "status": status}
    return {"variant": name, **numbers, **own}


def _usual_row(way: Conventional, nobs: int, alpha: float) -> Row:
    """One that is doubtful has weak instruments, and so gets no interval."""
    found = estimates_alone(way.found.value) if way.doubtful else way.found
    return _row(way.method, nobs, found, alpha, way.note, way.doubtful)


def _judged(name: str, checks: Checks[FittedEquations], target: Target, alpha: float) -> Row:
    unit, verdict = [target.unit], checks.failures()
    if verdict.status(unit) != "failed":
        verdict = checks.verdict()
    status = verdict.status(unit)
    words = {"failed": "fails its checks", "inconclusive": "is inconclusive"}.get(status)
    note = f"{words} ({', '.join(verdict.checks(status, unit))})" if words else ""
    found = checks.reported.assess(target.statistic, target.unit)
    row = _row(name, checks.fitted.fit.stage.nobs, found, alpha, note, status == "failed")
    return row | {"status": status}


def _run(fitted: FittedEquations, variant: Variant, target: Target, alpha: float) -> Row:
    design, options, dropped = fitted.design, fitted.options, variant.dropped
    if len(dropped):
        design, options = design.without(dropped), options.without(dropped)
    if variant.curves:
        design = variant.curves.added_to(design)
    try:
        limits.check_order(max(variant.estimator.orders), len(design.names))
        if (other := fitted.refitted(variant.estimator, design, options)) is None:
            raise IdentificationError("it has no real solution")
        if other.fit.rows_identified != fitted.fit.rows_identified:
            raise IdentificationError("it identifies other quantities")
        again = other.target(*target.key)
        if np.isnan(other.fit.value(again.statistic)).any():
            raise IdentificationError("the term does not vary in the rows that remain")
        checks = make_checks(other, eager=False).identified()
        return _judged(variant.name, checks, again, alpha)
    except ValueError as error:
        reason = str(error).rstrip(".")
        if isinstance(error, LabelingError):
            reason = "the labelling rule does not pick one answer"
        return _row(variant.name, len(design.index), None, alpha, f"refused: {reason}", True)


def sensitivity(
    checks: Checks[FittedEquations], equation: Any, term: Any, alpha: float, options: CovOptions
) -> Sensitivity:
    fitted = checks.fitted
    target, nobs = fitted.target(equation, term), fitted.fit.stage.nobs
    usual = fitted.conventional(target)
    variants = [
        *(Variant(*pair) for pair in checks.alternatives()),
        *_flexible_controls(fitted, target),
        *_other_rows(checks, target),
    ]
    # Resampling shares out its own draws, which is more even than sharing out the variants.
    within = 1 if options.analytic else options.n_jobs
    quiet = replace(fitted, options=options.worked_by(within, False))
    tasks = [
        partial(_judged, "this fit", checks, target, alpha),
        *(partial(_usual_row, way, nobs, alpha) for way in usual),
        *(partial(_run, quiet, variant, target, alpha) for variant in variants),
    ]
    with watching(mute=True):  # the notes say what the warnings would
        rows = run_each(
            tasks, options.n_jobs if within == 1 else 1, options.progress, "sensitivity"
        )
    return Sensitivity(pd.DataFrame(rows), target.title, alpha, checks.caveat([target.unit]))
