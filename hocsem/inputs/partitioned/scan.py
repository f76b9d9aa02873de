"""The first pass over a Dask frame: which rows are complete, and which levels they have."""

from collections import Counter
from collections.abc import Collection
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from hocsem.core.arrays import Array
from hocsem.inputs import limits
from hocsem.inputs.formula.expressions import Expression
from hocsem.inputs.formula.factors import Values, check_finite, count_undefined, evaluate
from hocsem.inputs.formula.parsing import Formula
from hocsem.inputs.panel import read_weights
from hocsem.inputs.partitioned.partitions import Key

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
