"""Sampling weights and absorbed effects, as the user gives them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from hocsem.core.arrays import Array
from hocsem.errors import quoted
from hocsem.inputs.formula.expressions import Expression
from hocsem.inputs.formula.factors import evaluate
from hocsem.inputs.frames import as_numbers, column, column_or_level
from hocsem.storage.codec import record

# With fewer rows than this in a level, its residuals depend on each other too much for errors
# that treat them as independent. With fewer levels than this, clustering on them is unreliable.
MANY = 50


def read_weights(factor: Expression, frame: pd.DataFrame, used: Array) -> Array:
    """The weights of all the rows. Only those that are `used` need have one."""
    weights = as_numbers(column(frame, factor.name), factor.name)
    if weights is None:
        raise ValueError(f"The weights {factor.name!r} must be numeric.")
    for bad, kind in (
        (np.isnan(weights), "missing"),
        (weights < 0, "negative"),
        (np.isinf(weights), "infinite"),
    ):
        if (rows := np.flatnonzero(bad & used)).size:
            raise ValueError(
                f"The weights are {kind} in {rows.size} rows, the first being "
                f"{frame.index[rows[0]]}. Give a row the weight zero to leave it out."
            )
    return weights


def _labels(factors: Sequence[Expression], frame: pd.DataFrame) -> tuple[pd.Index, Array]:
    """Each row's level of one effect, and whether it is missing."""
    values = [evaluate(factor, frame, "levels") for factor in factors]
    parts = [pd.Index(value.labels, tupleize_cols=False) for value in values]
    labels = parts[0] if len(parts) == 1 else pd.MultiIndex.from_arrays(parts)
    return labels, np.any([value.missing for value in values], axis=0)


def singletons(codes: Array, used: Array) -> Array:
    """The `used` rows that are alone in a level, or would be once such rows are gone."""
    left = used.copy()
    while True:
        alone = np.any([np.bincount(own, left)[own] == 1 for own in codes], axis=0) & left
        if not alone.any():
            return used & ~left
        left &= ~alone


@record("absorbed")
@dataclass(frozen=True)
class Absorbed:
    """Effects, each of the levels that its `factors` make together. `codes` is (effects, n)."""

    factors: list[list[Expression]]
    levels: list[pd.Index]
    codes: Array

    @classmethod
    def read(
        cls, effects: Sequence[list[Expression]], frame: pd.DataFrame
    ) -> tuple["Absorbed", dict[str, Array]]:
        """Also returns, by effect, the rows in which it is missing. Their codes mean nothing."""
        found = [_labels(factors, frame) for factors in effects]
        coded = [labels.factorize() for labels, _ in found]
        codes = np.maximum([own for own, _ in coded], 0)
        absorbed = cls(list(effects), [levels for _, levels in coded], codes)
        return absorbed, {
            n: gap for n, (_, gap) in zip(absorbed.names, found, strict=True) if gap.any()
        }

    @property
    def names(self) -> list[str]:
        return [":".join(factor.name for factor in factors) for factors in self.factors]

    def take(self, rows: Array | None) -> "Absorbed":
        """On some rows, with the levels that those have."""
        if rows is None:
            return self
        coded = [pd.factorize(own[rows]) for own in self.codes]
        levels = [every[present] for every, (_, present) in zip(self.levels, coded, strict=True)]
        return replace(self, levels=levels, codes=np.array([own for own, _ in coded]))

    @property
    def finest(self) -> int:
        return int(np.argmax([len(levels) for levels in self.levels]))

    @property
    def short(self) -> bool:
        """Whether the finest effect has few rows in each level."""
        return self.codes.shape[1] < MANY * len(self.levels[self.finest])

    def of_pairs(self) -> str | None:
        """An effect that has exactly two rows in every level, if there is one."""
        sizes = zip(self.names, map(np.bincount, self.codes), strict=True)
        return next((name for name, counts in sizes if counts.max() == 2), None)

    def locate(self, frame: pd.DataFrame, namespace: Mapping[str, Any]) -> tuple[Array, Array]:
        """The codes of new rows, and which rows lack one."""
        codes, missing = [], np.zeros(len(frame), dtype=bool)
        for name, factors, levels in zip(self.names, self.factors, self.levels, strict=True):
            for needed in (needed for factor in factors for needed in factor.columns):
                frame[needed] = column_or_level(frame, needed, "column").array
            labels, gap = _labels([factor.restored(namespace) for factor in factors], frame)
            codes.append(levels.get_indexer(labels))
            if (unseen := (codes[-1] < 0) & ~gap).any():
                raise ValueError(
                    f"{name!r} has levels whose effects were not estimated: "
                    f"{quoted(labels[unseen].unique(), 5)}."
                )
            missing |= gap
        return np.maximum(codes, 0), missing
