"""What a term does with missing values and with other rows, found by evaluating it."""

import ast
import contextlib
import re
from collections.abc import Iterable
from dataclasses import replace
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import is_numeric_dtype, is_scalar

from hocsem.core.arrays import Array
from hocsem.inputs.formula.expressions import Expression, Reach, differs
from hocsem.inputs.frames import as_numbers, column

MOST_TRIED = 1000  # rows
# Functions and methods that take values from other rows, that deal with missing values, and that
# choose between values by a condition.
_SPANNING = re.compile(
    "shift|diff|pct_change|[fb]fill|interpolate|groupby|rolling|expanding|ewm|resample|rank|"
    "cum(sum|prod|max|min)|duplicated|factorize|roll|gradient|arange|qcut|len"
)
_FILLING = re.compile("fillna|combine_first|is(na|null|nan)|not(na|null)|nan_to_num")
_CHOOSING = frozenset(["where", "mask", "select"])


def any_of(masks: Iterable[Array], nobs: int) -> Array:
    """The rows that are flagged in at least one of `masks`, of which there may be none."""
    return reduce(np.logical_or, masks, np.zeros(nobs, dtype=bool))


def _called(node: ast.AST) -> str:
    """The name of the function or method that a step calls; empty if it calls none."""
    function = getattr(node, "func", None)
    return str(getattr(function, "attr", None) or getattr(function, "id", ""))


def _spans(node: ast.AST) -> bool:
    return bool(_SPANNING.fullmatch(_called(node)))


def _uses_columns(node: ast.AST) -> bool:
    return any(getattr(own, "id", "").startswith("_column") for own in ast.walk(node))


def _tree(factor: Expression) -> ast.expr:
    return ast.parse(factor.code or "_column0", mode="eval").body


def _step(factor: Expression, node: ast.AST, frame: pd.DataFrame) -> Any:
    """The value of one step of a factor; None if it has none on its own."""
    step = replace(factor, code=f"({ast.unparse(node)})")
    with contextlib.suppress(ValueError):
        return None if step.learns else step.evaluate(frame)
    return None


def with_summaries_fixed(factor: Expression, frame: pd.DataFrame) -> Expression:
    """Put its value in place of a step that sums up the rows, as ``x.mean()`` does.

    New rows then reuse it. The number of rows stays a step, since it is that of the new rows.
    """
    names, root = dict(factor.names), _tree(factor)

    class Fixer(ast.NodeTransformer):
        def visit_Call(self, node: ast.Call) -> ast.AST:
            is_inner = node is not root and _uses_columns(node)
            value = _step(factor, node, frame) if is_inner else None
            is_table = isinstance(value, pd.Series | np.ndarray) and len(value) != len(frame)
            if not (is_table or (value is not None and is_scalar(value) and value != len(frame))):
                return self.generic_visit(node)
            names[name := f"_learned{len(names)}"] = value
            return ast.Name(name, ast.Load())

    code = ast.unparse(Fixer().visit(root))
    return replace(factor, code=code, names=names)


class Gaps:
    """Follows the missing values of a `frame` through the steps of a `factor`."""

    def __init__(self, factor: Expression, frame: pd.DataFrame) -> None:
        self.factor, self.frame, self.root = factor, frame, _tree(factor)

    def _operands(self, node: ast.AST) -> list[ast.AST]:
        return list(filter(_uses_columns, ast.iter_child_nodes(node)))

    def _missing(self, node: ast.AST) -> Array:
        """The rows in which a step is NaN. One with no value for each row has its operands'."""
        if isinstance(node, ast.Name):
            name = self.factor.columns[int(node.id.removeprefix("_column"))]
            return np.asarray(column(self.frame, name).isna())
        value: Any = _step(self.factor, node, self.frame) if isinstance(node, ast.expr) else None
        is_vector = isinstance(value, pd.Series | pd.DataFrame | pd.Categorical | np.ndarray)
        if is_vector and np.shape(value)[:1] == (len(self.frame),):
            return np.asarray(
                np.reshape(np.array(pd.isna(value)), (len(self.frame), -1)).any(axis=1)
            )
        operands = [] if _spans(node) else self._operands(node)
        return any_of(map(self._missing, operands), len(self.frame))

    def _hidden(self, node: ast.AST) -> Array:
        called, operands = _called(node), self._operands(node)
        hidden = any_of(map(self._hidden, operands), len(self.frame))
        if _spans(node) and hidden.any():
            raise ValueError(
                f"{self.factor.name!r} moves a value that rests on a missing one to another row. "
                "Make it a column of the data first."
            )
        is_logic = isinstance(getattr(node, "op", None), ast.BitAnd | ast.BitOr)
        can_hide = is_logic or isinstance(
            node, ast.Call | ast.Compare | ast.UnaryOp | ast.Subscript
        )
        if not can_hide or _spans(node) or _FILLING.fullmatch(called) or called == "I":
            return hidden
        if called in _CHOOSING:  # only the condition can hide one
            operands = [own for own in getattr(node, "args", [])[:1] if _uses_columns(own)]
        gaps = any_of(map(self._missing, operands), len(self.frame))
        return hidden | (gaps & ~self._missing(node) if gaps.any() else gaps)

    def hidden(self) -> Array:
        """The rows in which some step gives an answer for a missing value, as ``x > 2`` does."""
        return self._hidden(self.root)

    def of_inputs(self) -> Array:
        """The rows that a transform which learns, such as ``center``, must not be given."""
        return self.hidden() | self._missing(self.root)

    def undefined(self) -> Array:
        """The rows in which some step has no value for known operands, as a log may not."""
        steps = [own for own in ast.walk(self.root) if isinstance(own, ast.Call | ast.BinOp)]
        found = (
            self._missing(own) & ~any_of(map(self._missing, self._operands(own)), len(self.frame))
            for own in filter(_uses_columns, steps)
            if not any(_spans(part) for part in (own, _receiver(own)))
            and _called(own) not in _CHOOSING | {"replace"}
        )
        return any_of(found, len(self.frame))


def _receiver(node: ast.AST) -> ast.AST:
    """What a method is called on, as ``x.rolling(3)`` is in ``x.rolling(3).mean()``."""
    return getattr(getattr(node, "func", None), "value", node)


# Which rows a value depends on.


def _changes(factor: Expression, rows: pd.DataFrame, expected: Array) -> Array:
    """Where its values on `rows` are not those `expected`; everywhere if it fails on them."""
    try:
        return differs(expected, factor.probe(rows))
    except ValueError:
        return np.ones(len(rows), dtype=bool)


def spans_rows(factor: Expression) -> bool:
    """Whether it calls something that is known to look at other rows, as a lag or a fill does."""
    return any(_spans(own) and _uses_columns(own) for own in ast.walk(_tree(factor)))


def reach(factor: Expression, frame: pd.DataFrame) -> Reach:
    """Evaluate it on each half of the rows, and then on all of them in reverse.

    The rows are halved at random, which parts neighbours, and by size, which moves every summary.
    """
    frame, whole = frame[factor.columns], factor.probe(frame)
    halves = [np.random.default_rng(0).random(len(frame)) < 0.5]
    for name in factor.columns:
        if (numbers := as_numbers(column(frame, name), name)) is not None:
            halves.append(numbers > pd.Series(numbers).mean())
    selections = (np.flatnonzero(side)[:MOST_TRIED] for half in halves for side in (half, ~half))
    if not any(
        _changes(factor, frame.iloc[own], whole[own]).any() for own in selections if own.size
    ):
        return "row"
    return "order" if _changes(factor, frame.iloc[::-1], whole[::-1]).any() else "pool"


def uses_own_value(factor: Expression, name: str) -> bool:
    """Whether a row's value depends on the column `name` in that same row."""
    if factor.history is None:
        return True
    frame, whole = factor.history, factor.probe(factor.history)
    values = as_numbers(column(frame, name), name)
    if values is None:
        return True

    def moved(rows: Array, to: float) -> Array:
        changed = values.copy()
        changed[rows] = to
        return rows[_changes(factor, frame.assign(**{name: changed}), whole)[rows]]

    scattered = np.random.default_rng(0).permutation(len(frame))[: min(len(frame) // 3 + 1, 200)]
    for extreme in (np.nanmin(values), np.nanmax(values)):
        # Rows that are moved together may be each other's lags, so each suspect is tried alone.
        suspects = moved(scattered, extreme)
        if any(len(moved(suspects[[i]], extreme)) for i in range(min(len(suspects), 5))):
            return True
    return False


def skips_rows(factor: Expression, whole: pd.DataFrame, rows: Array) -> bool:
    """Whether, on the `rows` of a subset, it takes values from across the rows left out."""
    if factor.reach != "order" or not (np.diff(rows) > 1).any():
        return False
    # Rows before and after the subset are no concern: a series may start where the subset does.
    span, inside = whole.iloc[rows[0] : rows[-1] + 1], factor.probe(whole.iloc[rows])
    with contextlib.suppress(ValueError):
        known = ~pd.isna(inside).reshape(len(rows), -1).any(axis=1)
        return bool((differs(inside, factor.probe(span)[rows - rows[0]]) & known).any())
    return False


def stays_within(factor: Expression, frame: pd.DataFrame, units: Array) -> bool:
    """Whether its values on a unit's rows need no other rows, for some of the `units` (n,)."""
    frame, whole = frame[factor.columns], factor.probe(frame)
    tried = pd.unique(units[np.random.default_rng(0).integers(len(frame), size=12)])
    members = (np.flatnonzero(units == unit) for unit in tried[tried >= 0])
    return not any(_changes(factor, frame.iloc[rows], whole[rows]).any() for rows in members)


# A factor as it is saved.


def _needs_only_nearby_rows(factor: Expression, history: pd.DataFrame, start: int) -> bool:
    """Whether, as for a lag, the rows from `start` get their own values or none by themselves."""
    try:
        alone = factor.probe(history.iloc[start:])
    except ValueError:
        return False
    known = ~pd.isna(alone).reshape(len(alone), -1).any(axis=1)
    return not (differs(alone, factor.probe(history)[start:]) & known).any()


def _made_up_witness(factor: Expression) -> tuple[pd.DataFrame, Array] | None:
    """Rows near the means of the witness's columns, in place of its real ones."""
    if factor.witness is None or not all(map(is_numeric_dtype, factor.witness[0].dtypes)):
        return None
    real = factor.witness[0].astype(float)
    rows = pd.DataFrame([real.mean() + real.std() * step for step in (-0.3, 0.1, 0.7)])
    try:
        return rows, factor.probe(rows)
    except ValueError:  # the caller's code takes only certain values
        return None


def without_rows(factor: Expression) -> Expression:
    """The factor as it is saved by default. If it needs the sample's rows, it refuses new ones."""
    if factor.training is None and factor.history is None and factor.witness is None:
        return factor
    try:
        factor = factor.restored({})
    except ValueError:  # it was loaded, and the caller's own function is not at hand
        return replace(factor, training=None, witness=None, reach="pool", history=None)
    reach, witness = factor.reach, _made_up_witness(factor)
    if (history := factor.history) is not None and not all(
        _needs_only_nearby_rows(factor, history, len(history) // 2 + i) for i in range(2)
    ):  # one of the two may be the first row of a panel's unit
        reach = "pool"
    return replace(factor.untrained(), witness=witness, reach=reach, history=None)
