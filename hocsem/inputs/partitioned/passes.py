"""The passes over a Dask frame: first for its complete rows and levels, and then for sums."""

import operator
from collections import Counter
from collections.abc import Callable, Collection
from dataclasses import dataclass, replace
from itertools import accumulate
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from hocsem.core.arrays import Array
from hocsem.inputs import limits
from hocsem.inputs.formula.coding import Coding
from hocsem.inputs.formula.expressions import Expression
from hocsem.inputs.formula.factors import Values, check_finite, count_undefined, evaluate
from hocsem.inputs.formula.parsing import Formula
from hocsem.inputs.panel import read_weights
from hocsem.inputs.partitioned.partitions import Key, Partitions, T, changed, combined

# The first pass over a Dask frame: which rows are complete, and which levels they have.

PROBED_ROWS = 200  # of each kind


class Evaluated(NamedTuple):
    """A slice's factors on all its rows, and which of the rows are complete and which in use."""

    values: list[Values]
    complete: Array
    rows: Array | None  # None if all are in use
    weights: Array | None


def evaluate_slice(
    formula: Formula, frame: pd.DataFrame, gapless: Collection[str] = ()
) -> Evaluated:
    """The factors named in `gapless` are known to hide no missing value."""
    roles = ["left"] * len(formula.left) + ["unchecked"] * len(formula.right)
    values = [
        evaluate(f, frame, role, f.name in gapless)
        for f, role in zip(formula.left + formula.right, roles, strict=True)
    ]
    used = complete = ~np.any([value.missing for value in values], axis=0)
    weights = None
    if formula.weights:
        weights = read_weights(formula.weights, frame, complete)
        used = complete & (weights > 0)
        weights = weights[used]
    return Evaluated(values, complete, None if used.all() else np.flatnonzero(used), weights)


def not_row_wise(factor: Expression) -> ValueError:
    return ValueError(
        f"The term {factor.name!r} depends on other rows, so it cannot be worked out partition by "
        "partition. Make it a column of the Dask frame first."
    )


def _within_limit(name: str, levels: dict[object, None]) -> dict[object, None]:
    limits.check_design(1, 1, len(levels) - 1, f"They are the levels of {name!r} so far.")
    return levels


class Seen(NamedTuple):
    """A factor's `example` on one row; and if it has `levels`, any order of `categories`."""

    name: str
    example: Values
    levels: dict[object, None]  # an ordered set
    categories: list[object] | None

    @classmethod
    def of(cls, name: str, values: Values) -> "Seen":
        example, labels = values.take(np.arange(1)), values.labels
        if labels is None:
            return cls(name, example, {}, None)
        declared = labels.cat.categories.tolist() if labels.dtype == "category" else None
        present = _within_limit(name, dict.fromkeys(labels.drop_duplicates().tolist()))
        return cls(name, example, present, declared)

    def merge(self, other: "Seen") -> "Seen":
        if len({getattr(seen.example.numbers, "shape", None) for seen in (self, other)}) > 1:
            raise ValueError(
                f"{self.name!r} is not of one type in all the partitions. Give it one with "
                "astype()."
            )
        categories = self.categories
        if categories:
            categories = list(dict.fromkeys(categories + (other.categories or [])))
        levels = _within_limit(self.name, self.levels | other.levels)
        return self._replace(levels=levels, categories=categories)

    def values(self) -> Values:
        """The factor on made-up rows, one for each level."""
        if self.example.labels is None:
            return self.example
        labels = pd.Series(list(self.levels), dtype=object)
        if self.categories is not None:
            categories = list(dict.fromkeys([*self.categories, *self.levels]))
            labels = labels.astype(pd.CategoricalDtype(categories))
        return replace(
            self.example, missing=np.zeros(len(labels), bool), labels=labels.infer_objects()
        )


def _few_rows(rows: pd.DataFrame) -> pd.DataFrame:
    """Some complete rows and some incomplete ones, spread over all of them."""
    incomplete = rows.isna().any(axis=1).to_numpy()
    kinds = np.flatnonzero(incomplete), np.flatnonzero(~incomplete)
    return rows.iloc[np.union1d(*(own[:: len(own) // PROBED_ROWS + 1] for own in kinds))]


@dataclass(frozen=True)
class Scan:
    """`used` counts each slice's rows in use. `tally` counts rows by (status, factor)."""

    used: dict[Key, int]
    tally: Counter[tuple[str, str]]
    factors: list[Seen]
    distinct: list[Array]  # up to three values of each left-hand variable
    few_rows: pd.DataFrame  # of the columns that the formula computes with

    @classmethod
    def of(cls, formula: Formula, frame: pd.DataFrame, key: Key) -> "Scan":
        factors, found = formula.left + formula.right, evaluate_slice(formula, frame)
        nobs = len(frame) if found.rows is None else len(found.rows)
        complete = int(found.complete.sum())
        tally = Counter({("rows", ""): len(frame), ("complete", ""): complete})
        for factor, value in zip(factors, found.values, strict=True):
            tally["missing", factor.name] = int(value.missing.sum())
            tally["undefined", factor.name] = count_undefined(factor, value, frame)
        computed = dict.fromkeys(name for own in factors if own.code for name in own.columns)
        few_rows = _few_rows(frame[list(computed)])
        if not nobs:
            return cls({}, tally, [], [], few_rows)
        values = [value.take(found.rows) for value in found.values]
        labels = pd.DataFrame(index=frame.index if found.rows is None else frame.index[found.rows])
        for factor, value in zip(factors, values, strict=True):
            check_finite(value, factor.name, labels)
        seen = [Seen.of(factor.name, value) for factor, value in zip(factors, values, strict=True)]
        outcomes = (np.asarray(value.numbers)[0] for value in values[: len(formula.left)])
        distinct = [
            few if len(few := np.unique(own[:64])[:3]) == 3 else np.unique(own)[:3]
            for own in outcomes
        ]
        return cls({key: nobs}, tally, seen, distinct, few_rows)

    def merge(self, other: "Scan") -> "Scan":
        tally = self.tally + other.tally
        few_rows = _few_rows(pd.concat([self.few_rows, other.few_rows]))
        if not (self.used and other.used):
            return replace(self if self.used else other, tally=tally, few_rows=few_rows)
        return Scan(
            self.used | other.used,
            tally,
            [a.merge(b) for a, b in zip(self.factors, other.factors, strict=True)],
            [np.union1d(a, b)[:3] for a, b in zip(self.distinct, other.distinct, strict=True)],
            few_rows,
        )

    def count(self, status: str) -> dict[str, int]:
        return {name: n for (kind, name), n in self.tally.items() if kind == status and n}


# The later passes over a Dask frame: its complete rows as numbers, chunk by chunk.

Numbering = Callable[[pd.DataFrame, int], Array]
"""From the rows in use, and the position of the first, to their clusters' numbers."""


class RawRows(NamedTuple):
    """Some complete rows, the first being number `start` of those in use."""

    start: int
    endog: Array  # (d, rows)
    exog: Array  # (k, rows)
    weights: Array | None
    units: Array | None = None  # (ways, rows), the numbers of their clusters

    def without(self, rows: Array) -> "RawRows":
        own = rows[(self.start <= rows) & (rows < self.start + self.endog.shape[1])] - self.start
        parts = (None if part is None else np.delete(part, own, axis=-1) for part in self[1:])
        return RawRows(self.start, *parts) if own.size else self  # type: ignore[arg-type]


@dataclass(frozen=True)
class Reader:
    """The controls are a `constant`, if there is one, and then the columns `picks` of `coding`."""

    formula: Formula
    coding: Coding
    constant: bool
    picks: list[int]
    gapless: frozenset[str]

    def rows_in_use(self, frame: pd.DataFrame) -> pd.DataFrame:
        rows = evaluate_slice(self.formula, frame, self.gapless).rows
        return frame if rows is None else frame.iloc[rows]

    def __call__(self, frame: pd.DataFrame, start: int = 0) -> tuple[RawRows, pd.DataFrame] | None:
        """A slice's rows in use, as numbers and as they came; None if it has none."""
        found, size = evaluate_slice(self.formula, frame, self.gapless), len(self.formula.left)
        frame = frame if found.rows is None else frame.iloc[found.rows]
        if not len(frame):
            return None
        values = [value.take(found.rows) for value in found.values]
        columns = list(self.coding.columns(values[size:])) if self.picks else []
        ones = [np.ones(len(frame))] if self.constant else []
        exog = np.array(ones + [columns[i] for i in self.picks])
        endog = np.concatenate([np.asarray(value.numbers) for value in values[:size]])
        return RawRows(start, endog, exog, found.weights), frame


@dataclass(frozen=True)
class DaskSource:
    """`used` counts the rows in use in each slice, in order."""

    partitions: Partitions
    reader: Reader
    used: dict[Key, int]
    numbering: Numbering | None = None

    def narrowed(self) -> "DaskSource":
        """Shorten the slices if the controls are wide. One more pass then counts their rows."""
        reader, old = self.reader, self.partitions
        partitions = old.widened(width=len(reader.coding.names))
        if partitions.step == old.step:
            return self
        used = partitions.fold(
            lambda frame, key: {key: len(reader.rows_in_use(frame))}, operator.or_
        )
        return replace(self, partitions=partitions, used=used or {})

    def fold_frames(
        self, function: Callable[[RawRows, pd.DataFrame], T | None], combine: Callable[[T, T], T]
    ) -> T:
        reader, used, numbering = self.reader, self.used, self.numbering
        starts = dict(zip(used, accumulate(used.values(), initial=0), strict=False))

        def run(frame: pd.DataFrame, key: Key) -> tuple[int, T | None] | None:
            found = reader(frame, starts.get(key, 0))
            if (0 if found is None else len(found[1])) != used.get(key, 0):
                raise changed()
            if found is None:
                return None
            chunk, rows = found
            if numbering:
                chunk = RawRows(*chunk[:-1], numbering(rows, chunk.start))
            return len(rows), function(chunk, rows)

        def merge(left: tuple[int, Any], right: tuple[int, Any]) -> tuple[int, Any]:
            return left[0] + right[0], combined(combine, left[1], right[1])

        count, result = self.partitions.fold(run, merge) or (0, None)
        if count != sum(used.values()) or result is None:
            raise changed()
        return result

    def fold(self, function: Callable[[RawRows], T | None], combine: Callable[[T, T], T]) -> T:
        return self.fold_frames(lambda chunk, _: function(chunk), combine)

    def labels(self, rows: Array) -> list[Any]:
        """The index labels of some of the rows in use."""

        def find(chunk: RawRows, frame: pd.DataFrame) -> dict[int, Any]:
            own = rows[(chunk.start <= rows) & (rows < chunk.start + len(frame))]
            return dict(zip(own.tolist(), frame.index[own - chunk.start], strict=True))

        found = self.fold_frames(find, operator.or_)
        return [found[row] for row in rows.tolist()]
