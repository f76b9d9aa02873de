"""A model's data as checked numbers: its variables and controls, and the rows they came from."""

from collections.abc import Sequence
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import is_numeric_dtype

from hocsem.core.arrays import Array, Columns, lagged
from hocsem.inputs import ids, limits
from hocsem.inputs.formula.coding import Coding
from hocsem.inputs.formula.expressions import Expression
from hocsem.inputs.formula.interactions import Interactions
from hocsem.inputs.frames import aligned, as_column, as_frame, as_index, column_or_level
from hocsem.inputs.layout import Layout
from hocsem.inputs.names import spelled
from hocsem.inputs.panel import Absorbed
from hocsem.inputs.time.dates import find_dates, show
from hocsem.storage.codec import require

TRENDS = {"n": 0, "c": 1, "ct": 2, "ctt": 3}
# Controls with more cells than TALL are left in the caller's frame, where that is safe. With more
# than NARROW columns, remaking their basis in each pass would take too long.
TALL, NARROW = 2**24, 32
_DETERMINISTIC = ["Intercept", "trend", "trend**2"]


@dataclass(frozen=True)
class Source:
    """What the caller gave. It is never saved."""

    frame: pd.DataFrame
    rows: Array  # the positions in it of the design's rows, with any that serve only as lags
    time: Any = None  # what the user named as its dates
    has_intercept: bool = True  # as the formula is written
    missing: dict[str, Array] = field(default_factory=dict)  # positions, by variable
    is_stable: bool = False  # whether the caller cannot change what the controls are views of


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
    weights_name: str | None = None
    saved_layout: Layout | None = None  # found while the caller's frame was at hand
    interactions: Interactions | None = None
    source: Source | None = field(default=None, repr=False)

    def by_name(self) -> dict[str, Any]:
        return {own.name: getattr(self, own.name) for own in fields(Design)}

    @cached_property
    def exog(self) -> Array:
        return np.asarray(self.columns)

    @property
    def endog(self) -> Array:
        return self.series[:, self.used]

    @property
    def lag_rows(self) -> slice:
        return slice(self.n_deterministic, self.n_deterministic + self.lags * len(self.names))

    @property
    def recent(self) -> Array:
        """The last `lags` periods (d, lags), from which a forecast starts."""
        return self.series[:, self.series.shape[1] - self.lags :]

    @property
    def weighted(self) -> bool:
        return self.weights is not None

    @property
    def effect_codes(self) -> Array | None:
        return self.absorbed.codes if self.absorbed else None

    def label(self, column: int) -> str:
        """What results call a column of `coding`."""
        fixed = self.exog_names[: self.lag_rows.stop]
        return control_labels(fixed, [self.coding.names[column]], self.names)[-1]

    # Deterministic terms and lags.

    def centred(self, ranges: Sequence[Array] | None = None) -> "Design":
        """With an intercept, unless the effects or the controls hold one.

        `ranges` has each control's least and greatest values, if the rows do not show them.
        """
        if self.absorbed:
            return self.with_lags(0)
        is_written = bool(self.formula and self.source and self.source.has_intercept)
        order = None if is_written else _own_constant(self.columns, ranges or list(self.columns))
        if order is not None:
            return replace(self, columns=[self.columns[i] for i in order], picks=order).with_lags(0)
        note = "An intercept was added to the formula, since the data are always centred."
        notes = [note] if self.formula and not is_written else []
        return replace(self, notes=self.notes + notes).with_lags(1)

    def with_lags(self, powers: int, lags: int = 0, skipped: Array | None = None) -> "Design":
        """Put some `powers` of time and the `lags` before the controls, as they were read.

        The periods `skipped` have no equation, but serve as lags.
        """
        lag_names = [f"L{j}.{name}" for j in range(1, lags + 1) for name in self.names]
        own_names = [self.coding.names[i] for i in self.picks]
        names = control_labels(_DETERMINISTIC[:powers] + lag_names, own_names, self.names)
        skipped = None if skipped is None or skipped.max() < lags else skipped[skipped >= lags]
        design = replace(self, exog_names=names, n_deterministic=powers, lags=lags, skipped=skipped)
        limits.check_design(design.nobs, len(self.names), len(names))
        blocks = [
            time_powers(powers, lags, len(self.full_index) - lags),
            lagged(self.series, lags),
            *(column[None, lags:] for column in self.columns),
        ]
        is_tall = len(names) <= NARROW and design.nobs * len(names) > TALL
        if is_tall and skipped is None and not lags and self.source and self.source.is_stable:
            return replace(design, columns=[column for block in blocks for column in block])
        whole = np.concatenate(blocks)
        if skipped is None:
            return replace(design, columns=whole)
        used = design.has_equation
        return replace(design, columns=whole[:, used], skipped_exog=whole[:, ~used])

    # The rows.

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

    @cached_property
    def index(self) -> pd.Index:
        return (
            self.full_index[self.used] if self.lags or self.skipped is not None else self.full_index
        )

    @property
    def nobs(self) -> int:
        return len(self.index)

    @property
    def times(self) -> pd.Index:
        """What to call each period of `series`."""
        if self.dates is None and self.source is None and self.lags:  # saved without its dates
            found = find_dates(pd.DataFrame(index=self.full_index))
            return self.full_index if found is None else found
        return self.full_index if self.dates is None else self.dates

    def row_names(self, rows: Array | Sequence[int]) -> list[str]:
        """What to call some of the rows in use in a message or a plot."""
        return [show(label) for label in self.times[self.used][list(rows)]]

    @cached_property
    def frame(self) -> pd.DataFrame:
        """The rows in use with all the caller's columns; only their labels in a loaded model."""
        if self.source is None:
            return pd.DataFrame(index=self.index)
        rows = self.source.rows[self.used]
        return (
            self.source.frame
            if len(rows) == len(self.source.frame)
            else self.source.frame.iloc[rows]
        )

    # Other columns of the user's.

    def column_names(self, given: Any) -> Any:
        """Any names of the data's columns in `given`, as the data spell them."""
        frame = self.source.frame if self.source else pd.DataFrame()
        return spelled(given, [*frame.columns, *frame.index.names])

    def keys_for(self, index: pd.Index) -> pd.Index | None:
        """Each period's number in the column that an `index` of numbers is named after, if any."""
        name, source = index.name, self.source
        if name is None or name in self.full_index.names or not is_numeric_dtype(index):
            return None
        if self.dates is not None and self.dates.name == name and is_numeric_dtype(self.dates):
            return self.dates
        if source is None or name not in source.frame.columns:
            return None
        keys = as_index(column_or_level(source.frame, name, "column").iloc[source.rows])
        return keys if is_numeric_dtype(keys) and keys.is_unique else None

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
            return given.iloc[source.rows[self.used]]
        if len(given) != len(index):
            data = f"the data have {len(source.frame)} and " if source else ""
            raise ValueError(f"{what} has {len(given)} rows, but {data}the fit uses {len(index)}.")
        return given

    def _kept_column(self, name: str, what: str) -> pd.Series:
        """What a loaded model knows of a column: an effect, a panel's unit, or an index level."""
        known = self.absorbed.by_row() if self.absorbed else {}
        if (layout := self.saved_layout) and layout.units is not None:
            known.setdefault(layout.unit, pd.Series(layout.units, name=layout.unit))
        if name in known:
            return known[name].set_axis(self.index)
        if name in self.index.names:
            return column_or_level(self.frame, name, what)
        raise ValueError(f"A loaded model keeps only its own columns; pass {what} as a Series.")

    def require_whole(self) -> None:
        """Refuse a saved design whose parts do not fit together."""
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
        for values in (self.series, self.exog):
            require(values.dtype == float and np.isfinite(values).all(), "the data")


def _own_constant(controls: Columns, ranges: Sequence[Array]) -> list[int] | None:
    """The order in which to take `controls` if they hold a constant, or dummies that sum to one."""
    order = list(range(len(controls)))
    for i, values in enumerate(ranges):
        if values[0] != 0 and values[0] == values[-1] and (values == values[0]).all():
            return [order.pop(i), *order]
    shares = np.transpose(
        [controls[i] for i in order if 0 <= ranges[i].min() <= ranges[i].max() <= 1]
    )
    if not shares.size or shares.shape[1] >= len(shares):
        return None
    sums = shares @ np.linalg.lstsq(shares, np.ones(len(shares)), rcond=None)[0]
    return order if np.abs(sums - 1).max() < 1e-8 else None


def control_labels(fixed: list[str], own: list[str], variables: list[str]) -> list[str]:
    """The names `fixed`, then the user's `own`, quoted where they clash with another name."""
    taken = {*fixed, *variables}
    return fixed + [f'Q("{label}")' if label in taken else label for label in own]


def time_powers(count: int, first: int, length: int) -> Array:
    """1, t, t^2, ... with t counted from one at the first row of the data, as in statsmodels."""
    if count <= 1:
        return np.broadcast_to(1.0, (count, length))
    return np.arange(first + 1.0, first + length + 1) ** np.arange(count)[:, None]


# The clusters that a user gives for a pandas frame.


def read_groups(groups: Any, design: Design) -> tuple[Array, tuple[str, ...]]:
    """The clusters' codes and names. Of two ways of clustering, the finer comes first."""
    if (
        isinstance(groups, list | tuple)
        and len(groups) <= 9
        and all(isinstance(g, str) or np.ndim(g) for g in groups)
    ):
        ways = list(groups)
    elif np.ndim(groups) != 2:
        ways = [groups]
    elif hasattr(groups, "columns"):
        indexed = isinstance(groups, pd.DataFrame)
        ways = [v if indexed else np.asarray(v) for _, v in as_frame(groups, "groups").items()]
    else:
        ways = [np.asarray(way) for way in np.transpose(groups)]
    if len(ways) not in (1, 2):
        raise ValueError(f"groups may cluster in one way or in two, not in {len(ways)}.")
    found = sorted((_group_codes(way, design) for way in ways), key=lambda own: -own[0].max())
    codes, names = zip(*found, strict=True)
    return codes[0] if len(codes) == 1 else np.array(codes), names


def _group_codes(groups: Any, design: Design) -> tuple[Array, str]:
    """The codes of one way of clustering, and its name if it has one."""
    parts = [groups]
    if isinstance(groups, str) and design.source:
        frame = design.source.frame
        parts = ids.interaction(groups, [*frame.columns, *frame.index.names])
    columns = [design.per_row(part, "groups") for part in parts]
    codes, levels = ids.read(columns, "groups")
    if (absent := np.flatnonzero(codes < 0)).size:
        (first,) = design.row_names(absent[:1])
        raise ValueError(
            f"groups is missing in {absent.size} rows, the first being {first}. Fill those in, or "
            "leave them out with subset=."
        )
    names = ["" if values.name is None else str(values.name) for values in columns]
    ids.check(levels, [name or "groups" for name in names])
    return codes, ":".join(names)
