"""The checked regression behind a model: its variables, controls and first stage."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from hocsem.core.arrays import Array
from hocsem.core.dynamics import lagged
from hocsem.errors import quoted, warn
from hocsem.first_stage.regression import partial_out
from hocsem.first_stage.stage import FirstStage
from hocsem.inputs import limits
from hocsem.inputs.formula.coding import Coding
from hocsem.inputs.formula.expressions import Expression
from hocsem.inputs.frames import aligned, column_or_level
from hocsem.inputs.reading import Source, Variables
from hocsem.inputs.time.calendar import find_dates
from hocsem.inputs.time.order import doubt_series
from hocsem.storage.codec import record, require

TRENDS = {"n": 0, "c": 1, "ct": 2, "ctt": 3}
_DETERMINISTIC = ["Intercept", "trend", "trend**2"]


@record("design")
@dataclass(frozen=True)
class Design:
    """The rows of `exog` are powers of time, lags, then the columns `picks` of `coding`."""

    series: Array  # (d, lags + n)
    names: list[str]
    full_index: pd.Index
    exog: Array  # (k, n)
    exog_names: list[str]
    n_deterministic: int
    lags: int
    coding: Coding
    picks: list[int]
    left: list[Expression]
    formula: str | None
    n_missing: int
    notes: list[str]
    criterion: str | None = None  # what chose `lags`
    dates: pd.Index | None = None  # of `full_index`, if a VAR's rows have any
    skipped: Array | None = None  # positions in `series` whose equations are left out
    source: Source | None = field(default=None, repr=False)  # the caller's frame is never saved

    @property
    def used(self) -> slice | Array:
        """The periods, or rows, that have an equation."""
        if self.skipped is None:
            return slice(self.lags, None)
        return np.setdiff1d(np.arange(self.lags, len(self.full_index)), self.skipped)

    @property
    def endog(self) -> Array:
        return self.series[:, self.used]

    @cached_property
    def index(self) -> pd.Index:
        return (
            self.full_index[self.used] if self.lags or self.skipped is not None else self.full_index
        )

    @property
    def times(self) -> pd.Index:
        """What to call each period of `series`."""
        if self.dates is None and self.source is None and self.lags:  # saved without its dates
            found = find_dates(pd.DataFrame(index=self.full_index))
            return self.full_index if found is None else found
        return self.full_index if self.dates is None else self.dates

    @property
    def lag_rows(self) -> slice:
        return slice(self.n_deterministic, self.n_deterministic + self.lags * len(self.names))

    @cached_property
    def stage(self) -> FirstStage:
        return partial_out(self.endog, self.exog)[0]

    @cached_property
    def independent(self) -> tuple[list[int], Array]:
        """The variables that earlier ones do not explain, and each variable in terms of those."""
        return _independent_variables(self.stage.cov[0])

    @cached_property
    def reduced_stage(self) -> FirstStage:
        """That of the independent variables: fewer than all only in a noiseless factor model."""
        kept = self.independent[0]
        return self.stage if len(kept) == len(self.names) else self.stage.select(kept)

    def check_saved(self) -> None:
        size, length = self.series.shape
        limits.check_design(length, size, len(self.exog_names))
        lengths = {len(self.full_index), len(self.times), length}
        require(size == len(self.names) > 1 and len(lengths) == 1, "the names or the index")
        require(self.lags >= 0 and 0 <= self.n_deterministic <= 3, "the lags or the trend")
        width = self.lag_rows.stop + len(self.picks)
        require(
            self.exog.shape == (width, len(self.index)) and width == len(self.exog_names),
            "the controls",
        )
        require(len(self.index) > width + size, "the rows")
        for values in (self.series, self.exog):
            require(values.dtype == float and np.isfinite(values).all(), "the data")

    def described(
        self, criterion: str | None, dates: pd.Index | None, notes: list[str]
    ) -> "Design":
        """With what is known of a VAR's lags and periods."""
        design = replace(self, criterion=criterion, dates=dates, notes=self.notes + notes)
        vars(design)["stage"] = self.stage
        return design

    def without(self, rows: Array) -> "Design":
        """The design without the equations of some `rows`, whose values still serve as lags."""
        periods = np.arange(len(self.full_index))
        skipped = np.setdiff1d(periods[self.lags :], np.delete(periods[self.used], rows))
        source = self.source and Source(self.source.frame, np.delete(self.source.rows, rows))
        design = replace(
            self, exog=np.delete(self.exog, rows, axis=1), skipped=skipped, source=source
        )
        vars(design)["stage"] = self.stage.without(rows)
        return design

    def doubt_order(self, user: str) -> list[str]:
        """Warn if `user` should not take these rows as a series, unless a VAR has checked them."""
        if self.lags or self.dates is not None:
            return []
        frame = (
            self.source.frame.iloc[self.source.rows]
            if self.source
            else pd.DataFrame(index=self.index)
        )
        return doubt_series(frame, find_dates(frame, self.names), user)

    def per_row(self, given: Any, what: str) -> pd.Series:
        """A column name, Series or array of the user's, as one value for each row in use."""
        source, index = self.source, self.index
        if isinstance(given, pd.DataFrame) and given.shape[1] == 1:
            given = given.iloc[:, 0]
        if isinstance(given, str):
            if source is None:
                raise ValueError(
                    f"A loaded model keeps only its own columns; pass {what} as a Series."
                )
            given = column_or_level(source.frame, given, f"{what} column")
        if isinstance(given, pd.Series) and not (source and given.index.equals(source.frame.index)):
            return aligned(given, index, what)
        if np.ndim(given) != 1:
            raise ValueError(f"{what} must be a column name, a Series or a one-dimensional array.")
        if source and len(given) == len(source.frame):
            return pd.Series(given).iloc[source.rows]
        if len(given) != len(index):
            data = f"the data have {len(source.frame)} and " if source else ""
            raise ValueError(f"{what} has {len(given)} rows, but {data}the fit uses {len(index)}.")
        return pd.Series(given)

    def require_independent(self) -> "Design":
        kept, expansion = self.independent
        for i in sorted(set(range(len(self.names))) - set(kept)):
            others = [self.names[j] for j, share in zip(kept, expansion[i], strict=True) if share]
            raise ValueError(
                f"The left-hand variable {self.names[i]!r} is collinear with {quoted(others)}, "
                "given the controls. Leave one of them out."
            )
        return self


def time_powers(count: int, first: int, length: int) -> Array:
    """1, t, t^2, ... with t counted from one at the first row of the data, as in statsmodels."""
    if count <= 1:
        return np.broadcast_to(1.0, (count, length))
    return np.arange(first + 1.0, first + length + 1) ** np.arange(count)[:, None]


def _is_constant(values: Array) -> bool:
    return bool(values[0] == values[-1] and (values == values[0]).all())


def _own_constant(controls: list[Array]) -> list[int] | None:
    """The order in which to take `controls` if they hold a constant, or dummies that sum to one."""
    order = list(range(len(controls)))
    for i, values in enumerate(controls):
        if values[0] != 0 and _is_constant(values):
            return [order.pop(i), *order]
    shares = [values for values in controls if values.min() >= 0 and values.max() <= 1]
    if shares and len(shares) < len(shares[0]):
        rest = partial_out(np.ones((1, len(shares[0]))), np.array(shares))[0].raw_resid()
        return order if np.abs(rest).max() < 1e-8 else None
    return None


def _check_endog(endog: Array, names: list[str], stage: FirstStage) -> None:
    if all(np.isclose(values[-1], values[:-1].sum(), rtol=1e-4, atol=0) for values in endog):
        warn("The last row equals the sum of the others. If it is a total, drop it.")
    spread = np.sqrt(np.diag(stage.cov[0]))
    for values, name, left in zip(endog, names, spread, strict=True):
        low, high = values.min(), values.max()
        if high - low <= 1e-15 * max(abs(low), abs(high)):
            raise ValueError(f"The left-hand variable {name!r} is constant.")
        if left <= 1e-11 * (high - low) + 1e-15 * max(abs(low), abs(high)):
            raise ValueError(
                f"The left-hand variable {name!r} is collinear with the controls, "
                "which explain it exactly."
            )
        if all(((part == low) | (part == high)).all() for part in (values[:64], values)):
            warn(
                f"The left-hand variable {name!r} takes only two values. It cannot be a sum of "
                "skewed errors, so the estimates are unlikely to mean anything."
            )


def _independent_variables(cov: Array) -> tuple[list[int], Array]:
    scale = np.sqrt(np.diag(cov))
    rest = corr = cov / np.outer(scale, scale)
    kept = []
    for i in range(len(cov)):
        if rest[i, i] > 1e-12:
            kept.append(i)
            rest = rest - np.outer(rest[i], rest[i]) / rest[i, i]
    weights = np.linalg.solve(corr[np.ix_(kept, kept)], corr[kept]).T
    weights[kept] = np.eye(len(kept))
    return kept, np.where(np.abs(weights) > 1e-7, weights, 0) * scale[:, None] / scale[kept]


def build_design(variables: Variables, trend: str | None = None, lags: int = 0) -> Design:
    """Add deterministic terms and lags, drop redundant controls, and check what is left.

    Without a `trend`, the data are centred: an intercept is added unless the controls hold one.
    """
    series, names, notes = variables.endog, variables.names, []
    order = list(range(len(variables.controls)))
    count = TRENDS[trend or "c"]
    if trend is None and not (variables.formula and variables.intercept):
        own = _own_constant(variables.controls)
        order, count = (order, 1) if own is None else (own, 0)
        if own is None and variables.formula:
            notes.append(
                "An intercept was added to the formula, since the data are always centred."
            )
    fixed = _DETERMINISTIC[:count] + [f"L{j}.{name}" for j in range(1, lags + 1) for name in names]
    nobs, width = series.shape[1] - lags, len(fixed) + len(order)
    limits.check_design(nobs, len(names), width)
    n_missing = len(variables.given_index) - len(variables.index)
    if nobs < (needed := width + limits.spare_rows(len(names))):
        dropped = f" after dropping {n_missing} with missing values" if n_missing else ""
        raise ValueError(
            f"Too few rows: {nobs} observations{dropped}, but {len(names)} variables with "
            f"{width} control columns need at least {needed}."
        )
    own_columns = (variables.controls[i][None, lags:] for i in order)
    exog = np.concatenate([time_powers(count, lags, nobs), lagged(series, lags), *own_columns])
    taken = {*fixed, *names}
    labels = [variables.coding.names[i] for i in order]
    labels = fixed + [f'Q("{label}")' if label in taken else label for label in labels]

    stage, kept = partial_out(series[:, lags:], exog)
    _check_endog(series[:, lags:], names, stage)
    redundant = sorted(set(range(width)) - set(kept.tolist()))
    if redundant and redundant[0] < len(fixed):
        raise ValueError(
            f"{labels[redundant[0]]!r} is collinear with the trend and the other lags, so the "
            "left-hand variables obey an exact identity. Leave one of them out."
        )
    if redundant:
        notes.append(
            "Redundant controls were dropped, since earlier terms explain them exactly: "
            f"{quoted([labels[i] for i in redundant], 30)}."
        )
    if (alone := np.flatnonzero(stage.unmeasured)).size:
        notes.append(
            "No standard error can be had for a coefficient that one row alone determines: "
            f"{quoted([labels[kept[i]] for i in alone], 5)}."
        )
    for note in notes:
        warn(note)
    design = Design(
        series=series,
        names=names,
        full_index=variables.index,
        exog=exog[kept] if redundant else exog,
        exog_names=[labels[i] for i in kept],
        n_deterministic=count,
        lags=lags,
        coding=variables.coding,
        picks=[order[i - len(fixed)] for i in kept[len(fixed) :]],
        left=variables.left,
        formula=variables.formula,
        n_missing=n_missing,
        notes=notes,
        source=Source(variables.source.frame, variables.source.rows[lags:]),
    )
    vars(design)["stage"] = stage  # fills the cache, which a loaded design fills on first use
    return design
