"""The checked regression behind a model: its variables, controls and first stage."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from pandas.api.types import is_numeric_dtype

from hocsem.core.arrays import Array
from hocsem.core.memory import knowing
from hocsem.errors import quoted
from hocsem.estimation import FirstStage, InMemoryStage, partial_out
from hocsem.estimation.first_stage.controls import Columns, take
from hocsem.inputs import limits
from hocsem.inputs.formula.coding import Coding, Term
from hocsem.inputs.formula.expressions import Expression
from hocsem.inputs.frames import aligned, as_column, column_or_level
from hocsem.inputs.groups import read_groups
from hocsem.inputs.layout import Layout, find_layout
from hocsem.inputs.names import spelled
from hocsem.inputs.panel import Absorbed
from hocsem.inputs.reading import Source
from hocsem.inputs.time.calendar import find_dates
from hocsem.inputs.time.dates import show
from hocsem.inputs.time.order import doubt_series
from hocsem.storage.codec import record, require

TRENDS = {"n": 0, "c": 1, "ct": 2, "ctt": 3}


class DesignRows(NamedTuple):
    """The first stage, the variables and the controls on some of a design's rows, or on all."""

    stage: InMemoryStage
    endog: Array
    exog: Callable[[], Array]


class Sample(NamedTuple):
    """Some rows of a design, as the arguments of `partial_out`."""

    endog: Array
    exog: Array
    weights: Array | None
    codes: Array | None


def scattered(numbers: Array, share: float) -> Array:
    """Pick about a `share` of some whole `numbers`. Even steps could fall in with a cycle."""
    return np.asarray(numbers * (5**0.5 - 1) / 2 % 1 < share)


@record("design")
@dataclass(frozen=True)
class Design:
    """The rows of `exog` are powers of time, lags, then the columns `picks` of `coding`."""

    series: Array  # (d, lags + n)
    names: list[str]
    full_index: pd.Index
    columns: Columns  # of `exog` (k, n)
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
    weights: Array | None = None  # (n,)
    absorbed: Absorbed | None = None
    dropped: dict[str, int] = field(default_factory=dict)  # complete rows, by the reason
    skipped: Array | None = None  # positions in `series` whose equations are left out
    skipped_exog: Array | None = None  # (k, skipped)
    redundant: Array | None = None  # the values of the columns of `coding` that were dropped
    weights_name: str | None = None
    flaws: list[str] = field(default_factory=list)  # of the columns; they leave a fit inconclusive
    equalised: bool = False  # whether the residuals are rescaled: see `Controls.stretch`
    saved_layout: Layout | None = None  # found while the caller's frame was at hand
    source: Source | None = field(default=None, repr=False)  # the caller's frame is never saved

    @cached_property
    def exog(self) -> Array:
        return np.asarray(self.columns)

    def _as_saved(self, rows: bool | None) -> dict[str, Any]:
        return {"columns": np.asarray(self.columns), "saved_layout": self.layout}

    @cached_property
    def frame(self) -> pd.DataFrame:
        """The rows in use with all the caller's columns; only their labels in a loaded model."""
        if self.source is None:
            return pd.DataFrame(index=self.index)
        whole = len(self.source.rows) == len(self.source.frame)
        return self.source.frame if whole else self.source.frame.iloc[self.source.rows]

    @cached_property
    def layout(self) -> Layout:
        if self.saved_layout:
            return self.saved_layout
        effects = self.absorbed.by_row() if self.absorbed else {}
        variables = [name for factor in self.left for name in factor.columns]
        return find_layout(self.frame, variables, effects, self.stage.all_rows().resid[0])

    @property
    def used(self) -> slice | Array:
        """The periods, or rows, that have an equation."""
        if self.skipped is None:
            return slice(self.lags, None)
        return np.setdiff1d(np.arange(self.lags, len(self.full_index)), self.skipped)

    @property
    def has_equation(self) -> Array:
        """Which of the periods after the first `lags` are in use."""
        flags = np.zeros(len(self.full_index), dtype=bool)
        flags[self.used] = True
        return flags[self.lags :]

    def periods_of(self, rows: Array) -> Array:
        """Where some of the rows in use stand in `series`."""
        return np.asarray(self.lags + np.flatnonzero(self.has_equation)[rows])

    @property
    def dummies(self) -> Array:
        """One row for each skipped period. As regressors they would give the same fit."""
        used = self.has_equation
        return 1.0 * (np.flatnonzero(~used)[:, None] == np.arange(len(used)))

    @property
    def all_exog(self) -> Array:
        """The regressors of every period after the first `lags`, the skipped ones included."""
        if self.skipped_exog is None:
            return self.exog
        whole = np.empty((len(self.exog), len(self.full_index) - self.lags))
        used = self.has_equation
        whole[:, used], whole[:, ~used] = self.exog, self.skipped_exog
        return whole

    @property
    def all_resid(self) -> Array:
        """The residuals of those periods. A skipped one's is what its dummy would take up."""
        return self.series[:, self.lags :] - self.stage.coef[0] @ self.all_exog

    @property
    def recent(self) -> Array:
        """The last `lags` periods (d, lags), from which a forecast starts."""
        return self.series[:, self.series.shape[1] - self.lags :]

    @property
    def endog(self) -> Array:
        return self.series[:, self.used]

    @cached_property
    def index(self) -> pd.Index:
        return (
            self.full_index[self.used] if self.lags or self.skipped is not None else self.full_index
        )

    @property
    def nobs(self) -> int:
        return len(self.index)

    @property
    def weighted(self) -> bool:
        return self.weights is not None

    def by_row(self, names: Any, values: Callable[[DesignRows], Array]) -> pd.DataFrame:
        """A frame whose columns `names` hold the `values` (columns, rows) of each row in use."""
        found = values(DesignRows(self.stage.all_rows(), self.endog, lambda: self.exog))
        return pd.DataFrame(found.T, self.index.copy(), names, copy=True)

    def row_names(self, rows: Array | Sequence[int]) -> list[str]:
        """What to call some of the rows in use in a message or a plot."""
        return [show(label) for label in self.times[self.used][list(rows)]]

    @property
    def times(self) -> pd.Index:
        """What to call each period of `series`."""
        if self.dates is None and self.source is None and self.lags:  # saved without its dates
            found = find_dates(pd.DataFrame(index=self.full_index))
            return self.full_index if found is None else found
        return self.full_index if self.dates is None else self.dates

    def keys_for(self, index: pd.Index) -> pd.Index | None:
        """Each period's number in the column that an `index` of numbers is named after, if any."""
        name, labels = index.name, self.full_index
        if name is None or name in labels.names or not is_numeric_dtype(index):
            return None
        if self.dates is not None and self.dates.name == name and is_numeric_dtype(self.dates):
            return self.dates
        frame = self.source.frame if self.source else pd.DataFrame()
        if name not in frame.columns or not frame.index.is_unique:
            return None
        keys = pd.Index(column_or_level(frame, name, "column").reindex(labels))
        return keys if is_numeric_dtype(keys) and keys.is_unique else None

    @property
    def lag_rows(self) -> slice:
        return slice(self.n_deterministic, self.n_deterministic + self.lags * len(self.names))

    @cached_property
    def stage(self) -> FirstStage:
        return self.regress(*self.regression_rows).rescaled(self.equalised)

    @property
    def regression_rows(self) -> tuple[Array, Array]:
        """The variables and the controls, on rows that give the sample's regressions."""
        return self.endog, self.exog

    @cached_property
    def varying(self) -> list[int]:
        """The controls that are not constant."""
        return varying_rows(self.regression_rows[1])

    @property
    def term_columns(self) -> list[list[int]]:
        """The formula's controls that vary, grouped by term. A spline's columns are one term."""
        groups: dict[Term, list[int]] = {}
        for j, column in enumerate(self.picks, self.lag_rows.stop):
            if j in self.varying:
                groups.setdefault(self.coding.terms[column], []).append(j)
        return list(groups.values())

    @property
    def unpicked(self) -> list[int]:
        """The columns of `coding` that were dropped as redundant."""
        return sorted(set(range(len(self.coding.names))) - set(self.picks))

    def label(self, column: int) -> str:
        """What results call a column of `coding`."""
        fixed = self.exog_names[: self.lag_rows.stop]
        return control_labels(fixed, [self.coding.names[column]], self.names)[-1]

    def preferring(self, columns: list[int]) -> "Design":
        """The same regression, with redundant controls dropped from the end of this order."""
        (endog, exog), fixed = self.regression_rows, self.lag_rows.stop
        values = dict(zip(self.picks, exog[fixed:], strict=True))
        values |= dict(zip(self.unpicked, np.asarray(self.redundant), strict=True))
        ordered = np.vstack([exog[:fixed], *(values[i] for i in columns)])
        codes = self.absorbed.codes if self.absorbed else None
        kept = partial_out(endog, ordered, self.weights, codes)[1]
        picks = [columns[i - fixed] for i in kept[fixed:]]
        dropped = sorted(set(columns) - set(picks))
        note = (
            "So that each equation keeps the controls that it includes, these redundant ones were "
            f"dropped in the end: {quoted(map(self.label, dropped), 30)}."
        )
        return self._with_controls(
            ordered[kept],
            picks=picks,
            exog_names=self.exog_names[:fixed] + [self.label(i) for i in picks],
            redundant=np.array([values[i] for i in dropped]),
            notes=[*self.notes, note],
        )

    def _with_controls(self, exog: Array, **changes: Any) -> "Design":
        return replace(self, columns=exog, **changes)

    def sample(self, count: int) -> Sample:
        """About `count` rows from all over. A panel's short units are taken whole."""
        share, numbers = count / self.nobs, np.arange(self.nobs)
        codes = self.absorbed.codes if self.absorbed else None
        if codes is not None and codes.max() * share > 100:
            numbers = codes[codes.max(axis=1).argmax()]
        rows = np.flatnonzero(scattered(numbers, share))
        weights = None if self.weights is None else self.weights[rows]
        if codes is not None:
            codes = np.array([np.unique(own[rows], return_inverse=True)[1] for own in codes])
        return Sample(self.endog[:, rows], take(self.columns, rows), weights, codes)

    def with_terms(self, terms: Callable[[Array], Array], names: list[str]) -> "Design":
        """With further controls, which are functions of these ones (k, rows) and not redundant."""

        def widened(exog: Array) -> Array:
            return np.vstack([exog, terms(exog)])

        design = replace(
            self,
            columns=widened(np.asarray(self.columns)),
            exog_names=self.exog_names + names,
            skipped_exog=None if self.skipped_exog is None else widened(self.skipped_exog),
        )
        origin = self.stage.all_rows().origin
        return knowing(design, stage=replace(design.stage.all_rows(), origin=origin))

    def controls_in(self, piece: InMemoryStage, columns: list[int], rows: slice) -> Array:
        """Some of the controls, in some rows of a piece of the first stage."""
        return take([self.columns[j] for j in columns], rows)

    def regress(
        self, endog: Array, exog: Array, rows: slice | Array = slice(None)
    ) -> InMemoryStage:
        """A regression under the design's weights and effects, on some of its `rows`."""
        weights = None if self.weights is None else self.weights[rows]
        codes = self.absorbed.codes[:, rows] if self.absorbed else None
        return partial_out(endog[:, rows], exog[:, rows], weights, codes)[0]

    @cached_property
    def independent(self) -> tuple[list[int], Array]:
        """The variables that earlier ones do not explain, and each variable in terms of those."""
        return independent_variables(self.stage.cov[0])

    @cached_property
    def reduced_stage(self) -> FirstStage:
        """The first stage without collinear variables, which only a noiseless factor model has."""
        return self.reduce(self.stage)

    def reduce(self, stage: FirstStage) -> FirstStage:
        kept = self.independent[0]
        return stage if len(kept) == len(self.names) else stage.select(kept)

    def check_saved(self) -> None:
        size, length = self.series.shape
        limits.check_design(length, size, len(self.exog_names))
        lengths = {len(self.full_index), len(self.times), length}
        require(size == len(self.names) > 1 and len(lengths) == 1, "the names or the index")
        require(self.lags >= 0 and 0 <= self.n_deterministic <= 3, "the lags or the trend")
        width = self.lag_rows.stop + len(self.picks)
        rows, gaps = len(self.index), length - self.lags - len(self.index)
        require(self.exog.shape == (width, rows) and width == len(self.exog_names), "the controls")
        skipped = getattr(self.skipped_exog, "shape", ())
        require(skipped == ((width, gaps) if gaps else ()), "the skipped dates")
        require(rows > width + size, "the rows")
        if (weights := self.weights) is not None:
            require(weights.shape == (length,) and (weights > 0).all(), "the weights")
        if self.absorbed:
            codes = self.absorbed.codes
            require(
                codes.shape[1] == length and 0 <= codes.min() <= codes.max() < length, "the effects"
            )
        if self.saved_layout:
            require(self.saved_layout.suits(rows), "the units or the dates")
        require(len(self.coding.terms) == len(self.coding.names), "the formula's terms")
        if self.redundant is not None:
            require(self.redundant.shape == (len(self.unpicked), rows), "the redundant controls")
        for values in (self.series, self.exog):
            require(values.dtype == float and np.isfinite(values).all(), "the data")

    def amended(self, **changes: Any) -> "Design":
        """With changes that leave the regression as it is, so that it need not be run again."""
        design = replace(self, **changes)
        same = design.equalised == self.equalised
        stage = self.stage if same else self.stage.all_rows().rescaled(design.equalised)
        return knowing(design, stage=stage)

    def without(self, rows: Array) -> "Design":
        """The design without the equations of some `rows`, whose values still serve as lags."""
        periods = np.arange(len(self.full_index))
        skipped = np.setdiff1d(periods[self.lags :], np.delete(periods[self.used], rows))
        source = self.source and Source(self.source.frame, np.delete(self.source.rows, rows))
        kept = np.delete(np.arange(len(self.index)), rows)
        design = replace(
            self,
            columns=self.exog[:, kept],
            skipped=skipped,
            skipped_exog=self.all_exog[:, skipped - self.lags],
            redundant=None,
            source=source,
            weights=None if self.weights is None else self.weights[kept],
            absorbed=self.absorbed and self.absorbed.take(kept),
        )
        return knowing(design, stage=self.stage.without(rows))

    def doubt_order(self, user: str) -> list[str]:
        """Warn if `user` should not take these rows as a series, unless a VAR has checked them."""
        if self.lags or self.dates is not None:
            return []
        return doubt_series(self.frame, find_dates(self.frame, self.names), user)

    def column_names(self, given: Any) -> Any:
        """Any names of the data's columns in `given`, as the data spell them."""
        frame = self.source.frame if self.source else pd.DataFrame()
        return spelled(given, [*frame.columns, *frame.index.names])

    def per_row(self, given: Any, what: str) -> pd.Series:
        """A column name, Series or array of the user's, as one value for each row in use."""
        source, index, given = self.source, self.index, self.column_names(given)
        if isinstance(given, pd.DataFrame) and given.shape[1] == 1:
            given = given.iloc[:, 0]
        if isinstance(given, str):
            if source is None:
                return self._kept_column(given, what)
            given = column_or_level(source.frame, given, f"{what} column")
        if isinstance(given, pd.Series) and (keys := self.keys_for(given.index)) is not None:
            return aligned(given, keys[self.used], what)
        if isinstance(given, pd.Series) and not (source and given.index.equals(source.frame.index)):
            return aligned(given, index, what)
        given = as_column(given, what)
        if source and len(given) == len(source.frame):
            return given.iloc[source.rows]
        if len(given) != len(index):
            data = f"the data have {len(source.frame)} and " if source else ""
            raise ValueError(f"{what} has {len(given)} rows, but {data}the fit uses {len(index)}.")
        return given

    def _kept_column(self, name: str, what: str) -> pd.Series:
        """What a loaded model knows of a column: an effect, a panel's unit, or an index level."""
        known = self.absorbed.by_row() if self.absorbed else {}
        if self.layout.units is not None:
            known.setdefault(self.layout.unit, pd.Series(self.layout.units, name=self.layout.unit))
        if name in known:
            return known[name].set_axis(self.index)
        if name in self.index.names:
            return column_or_level(self.frame, name, what)
        raise ValueError(f"A loaded model keeps only its own columns; pass {what} as a Series.")

    def clusters(self, groups: Any) -> tuple[Any, tuple[str, ...]]:
        """The clusters that a user gives, and the name of each way of clustering."""
        return read_groups(self.column_names(groups), self)

    @property
    def has_rows(self) -> bool:
        """Whether new sums can be taken. By default a result is saved without its rows."""
        return True

    def require_rows(self, purpose: str) -> "Design":
        if not self.has_rows:
            self.stage.all_rows(purpose)
        return self

    def require_independent(self) -> "Design":
        kept, expansion = self.independent
        for i in sorted(set(range(len(self.names))) - set(kept)):
            others = [self.names[j] for j, share in zip(kept, expansion[i], strict=True) if share]
            raise ValueError(
                f"The left-hand variable {self.names[i]!r} is collinear with {quoted(others)}, "
                "given the controls. Leave one of them out."
            )
        return self


def control_labels(fixed: list[str], own: list[str], variables: list[str]) -> list[str]:
    """The names `fixed`, then the user's `own`, quoted where they clash with another name."""
    taken = {*fixed, *variables}
    return fixed + [f'Q("{label}")' if label in taken else label for label in own]


def varying_rows(values: Array) -> list[int]:
    return [j for j, row in enumerate(values) if np.ptp(row) > 1e-9 * abs(row[0])]


def time_powers(count: int, first: int, length: int) -> Array:
    """1, t, t^2, ... with t counted from one at the first row of the data, as in statsmodels."""
    if count <= 1:
        return np.broadcast_to(1.0, (count, length))
    return np.arange(first + 1.0, first + length + 1) ** np.arange(count)[:, None]


def independent_variables(cov: Array) -> tuple[list[int], Array]:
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
