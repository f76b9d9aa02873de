"""Sampling weights and absorbed effects, as the user gives them."""

import ast
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from hocsem.core.arrays import Array
from hocsem.errors import quoted
from hocsem.inputs import ids
from hocsem.inputs.formula.expressions import Expression
from hocsem.inputs.formula.factors import evaluate
from hocsem.inputs.formula.text import SLOPE_HINT
from hocsem.inputs.frames import as_numbers, column, column_or_level
from hocsem.storage.codec import record

MANY = 50  # rows in a level that is not short, or values of a variable that is continuous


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


def _read_effect(factors: Sequence[Expression], frame: pd.DataFrame) -> tuple[Array, pd.Index]:
    """Each row's code in one effect, -1 where it is missing, and the effect's levels."""
    values = [evaluate(factor, frame, "levels") for factor in factors]
    codes, levels = ids.read([value.labels for value in values], _name(factors))
    return np.where(np.any([value.missing for value in values], axis=0), -1, codes), levels


def _name(factors: Sequence[Expression]) -> str:
    return ":".join(factor.name for factor in factors)


def _looks_continuous(levels: pd.Index) -> bool:
    """Whether they are many fractions, and not months written as twelfths of a year."""
    many_floats = levels.dtype.kind == "f" and len(levels) > MANY
    return many_floats and max(np.abs(levels * 12 - np.rint(levels * 12))) > 0.1


def _check_effect(factors: Sequence[Expression], levels: pd.Index) -> None:
    """Refuse an effect whose levels are probably not the ones that were meant."""
    ids.check(levels, [factor.name for factor in factors])
    parts = levels.levels if isinstance(levels, pd.MultiIndex) else [levels]
    for factor, own in zip(factors, parts, strict=True):
        operator = getattr(ast.parse(factor.code or "0", mode="eval").body, "op", None)
        if isinstance(operator, ast.BitAnd) and own.dtype != bool:
            raise ValueError(
                f"In {factor.name!r}, '&' combines the numbers bit by bit. For an effect of each "
                "combination of a and b, write a:b."
            )
        if _looks_continuous(own):
            raise ValueError(
                f"{factor.name!r} looks continuous, yet each value would get an effect. If that is "
                f"meant, number the values with pd.factorize(). {SLOPE_HINT}"
            )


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
        codes, levels = zip(*(_read_effect(factors, frame) for factors in effects), strict=True)
        for factors, own in zip(effects, levels, strict=True):
            _check_effect(factors, own)
        gaps = {_name(factors): own < 0 for factors, own in zip(effects, codes, strict=True)}
        absorbed = cls(list(effects), list(levels), np.maximum(codes, 0))
        return absorbed, {name: gap for name, gap in gaps.items() if gap.any()}

    @property
    def names(self) -> list[str]:
        return list(map(_name, self.factors))

    def by_row(self) -> dict[str, pd.Series]:
        """Each row's level in each effect. An effect of combinations has their numbers."""
        return {
            name: pd.Series(codes if levels.nlevels > 1 else levels[codes], name=name)
            for name, levels, codes in zip(self.names, self.levels, self.codes, strict=True)
        }

    def take(self, rows: Array | None) -> "Absorbed":
        """On some rows, with the levels that those have."""
        if rows is None:
            return self
        coded = [pd.factorize(own[rows]) for own in self.codes]
        levels = [every[present] for every, (_, present) in zip(self.levels, coded, strict=True)]
        return replace(self, levels=levels, codes=np.array([own for own, _ in coded]))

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
            own, found = _read_effect([factor.restored(namespace) for factor in factors], frame)
            codes.append(ids.recode(own, found, levels))
            if (unseen := (codes[-1] < 0) & (own >= 0)).any():
                raise ValueError(
                    f"{name!r} has levels whose effects were not estimated: "
                    f"{quoted(found[pd.unique(own[unseen])], 5)}."
                )
            missing |= own < 0
        return np.maximum(codes, 0), missing
