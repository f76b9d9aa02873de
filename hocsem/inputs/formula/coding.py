"""The controls as plain data: which factors, multiplied how. patsy chooses the contrasts."""

import itertools
import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import patsy

from hocsem.core.arrays import Array
from hocsem.errors import unknown, warn
from hocsem.inputs import ids, limits
from hocsem.inputs.formula.expressions import Expression
from hocsem.inputs.formula.factors import (
    Values,
    check_finite,
    level_codes,
    observed_levels,
    on_new_rows,
)
from hocsem.storage.codec import record

Term = tuple[int, ...]
"""The positions of the factors that a term multiplies."""


def _lacking(name: str, frame: pd.DataFrame) -> ValueError:
    if "." in name or "[" in name:
        return ValueError(
            f"The new data lack the column {name!r}. If the formula took it from outside the data, "
            "make it a column of the data and fit again, then give the new data that column too."
        )
    return ValueError("The new data lack a column. " + unknown("column", name, frame))


@record("coding")
@dataclass(frozen=True)
class Coding:
    """How to build the control columns `names` from a frame.

    Each of `products` lists (factor, contrast matrix or None); its columns are all the ways to
    take one column from each factor, the first varying fastest. `terms` holds, for each column,
    the term of the formula that it belongs to.
    """

    factors: list[Expression]
    levels: list[list[Any] | None]
    products: list[list[tuple[int, Array | None]]]
    names: list[str]
    terms: list[Term]

    def _as_saved(self, rows: bool | None) -> dict[str, Any]:
        return {"levels": [own and list(map(ids.saved, own)) for own in self.levels]}

    def columns(self, values: list[Values]) -> Iterator[Array]:
        codes = [
            None if levels is None else level_codes(value, levels, factor.name)
            for factor, levels, value in zip(self.factors, self.levels, values, strict=True)
        ]
        for product in self.products:
            choices = [
                [(row, codes[i]) for row in (np.asarray(values[i].numbers) if c is None else c.T)]
                for i, c in product
            ]
            for choice in itertools.product(*choices[::-1]):
                first, *others = (row if code is None else row[code] for row, code in choice)
                yield math.prod(others, start=first)

    def narrowed(self, wanted: list[int]) -> tuple["Coding", list[int]]:
        """A coding without the factors that the `wanted` columns do not need, and their places."""
        needed = sorted({i for column in wanted for i in self.terms[column]})
        kept = [column for column, term in enumerate(self.terms) if set(term) <= set(needed)]
        products = [own for own in self.products if all(i in needed for i, _ in own)]
        # An interaction that is left out may hold columns of a factor that stays.
        mixes = any(0 < len(set(term) & set(needed)) < len(term) for term in self.terms)
        if len(kept) == len(self.terms) or mixes:
            return self, wanted
        narrow = Coding(
            [self.factors[i] for i in needed],
            [self.levels[i] for i in needed],
            [[(needed.index(i), contrasts) for i, contrasts in own] for own in products],
            [self.names[column] for column in kept],
            [tuple(map(needed.index, self.terms[column])) for column in kept],
        )
        return narrow, [kept.index(column) for column in wanted]

    def build(
        self, frame: pd.DataFrame, namespace: Mapping[str, Any], follows: bool = False
    ) -> Array:
        """The columns (k, n) for new data, NaN in the rows where a factor is missing.

        `follows` says that the rows come right after the sample.
        """
        values = []
        for factor, levels in zip(self.factors, self.levels, strict=True):
            for name in factor.columns:
                if name in frame.columns:
                    continue
                if name not in frame.index.names:
                    raise _lacking(name, frame)
                frame[name] = frame.index.get_level_values(name)
            role = "levels" if levels else "control"
            value = on_new_rows(factor.restored(namespace), frame, role, follows)
            if not levels and value.numbers is None:
                raise ValueError(
                    f"{factor.name!r} was numeric in the fit, but is not in the new data."
                )
            check_finite(value, factor.name, frame)
            values.append(value)
        built = np.array(list(self.columns(values))).reshape(len(self.names), len(frame))
        for value in values:
            built[:, value.missing] = np.nan
        return built


def _check_width(
    terms: list[Term], widths: list[int], factors: list[Expression], shape: tuple[int, int]
) -> None:
    sizes = [math.prod(widths[i] for i in term) for term in terms]
    widest = ":".join(factors[i].name for i in terms[int(np.argmax(sizes))])
    limits.check_design(
        *shape,
        sum(sizes),
        f"The term {widest!r} alone gives {max(sizes):,} columns. If it is a set of fixed effects, "
        "absorb it: 'y1 + y2 ~ x | g', or absorb=.",
    )


def _check_booleans(
    factors: list[Expression], values: list[Values], terms: list[Term], intercept: bool
) -> None:
    """Warn where a boolean, which is one 0/1 column, leaves its False rows without a term."""
    present = {frozenset(term) for term in [*terms, *([()] if intercept else [])]}
    for term in terms:
        for i in (i for i in term if values[i].boolean and frozenset(term) - {i} not in present):
            name, written = factors[i].name, ":".join(factors[j].name for j in term)
            warn(
                f"{name!r} counts as 0 or 1, so {written!r} has no column for where it is False. "
                f"For one, write C({name})."
            )


def encode(
    factors: list[Expression],
    values: list[Values],
    terms: list[Term],
    intercept: bool,
    shape: tuple[int, int],
) -> Coding:
    """Code `terms` in the order written. `shape` is (rows, left-hand variables)."""
    if not terms:
        return Coding([], [], [], [], [])
    levels = [None if value.labels is None else observed_levels(value) for value in values]
    widths = [len(found or np.asarray(v.numbers)) for found, v in zip(levels, values, strict=True)]
    _check_width(terms, widths, factors, shape)
    _check_booleans(factors, values, terms, intercept)
    products: list[list[tuple[int, Array | None]]] = []
    names: list[str] = []
    owners: list[Term] = []
    codings = _contrasts(factors, values, levels, terms, intercept) if any(levels) else {}
    for term in terms:
        for product in codings.get(term, [[(i, None) for i in term]]):
            products.append([(i, None if c is None else c.matrix) for i, c in product])
            labels = []
            for i, contrast in product:
                numbered = [f"[{j}]" for j in range(widths[i])] if widths[i] > 1 else [""]
                suffixes = numbered if contrast is None else contrast.column_suffixes
                labels.append([factors[i].name + suffix for suffix in suffixes])
            if not all(labels):
                single = ":".join(factors[i].name for i, _ in product)
                warn(f"The control {single!r} is redundant, with one level, and was dropped.")
            names += [":".join(parts[::-1]) for parts in itertools.product(*labels[::-1])]
        owners += [term] * (len(names) - len(owners))
    return Coding(factors, levels, products, names, owners)


def _contrasts(
    factors: list[Expression],
    values: list[Values],
    levels: list[list[Any] | None],
    terms: list[Term],
    intercept: bool,
) -> dict[Term, list[list[tuple[int, Any]]]]:
    """Ask patsy, on one made-up row, how to code each term without redundancy."""
    lookups = [patsy.LookupFactor(str(i)) for i in range(len(factors))]
    one_row = {
        str(i): patsy.builtins.C(pd.Series(found[:1]), value.contrast, found) if found else [0.0]
        for i, (found, value) in enumerate(zip(levels, values, strict=True))
    }
    written = {term: patsy.Term([lookups[i] for i in term]) for term in terms}
    try:
        (info,) = patsy.design_matrix_builders(
            [([patsy.INTERCEPT] if intercept else []) + list(written.values())],
            lambda: iter([one_row]),
            patsy.EvalEnvironment([]),
        )
    except patsy.PatsyError as error:
        named = [factor.name for factor, found in zip(factors, levels, strict=True) if found]
        raise ValueError(
            f"Cannot code the levels of {', '.join(named)}: {error.message}"
        ) from error
    return {
        term: [
            [(lookups.index(f), part.contrast_matrices.get(f)) for f in part.factors]
            for part in info.term_codings[written[term]]
        ]
        for term in terms
    }
