"""A formula as factors and terms, whose names refer to columns or to the caller's objects."""

import ast
import builtins
import inspect
import unicodedata
from collections import ChainMap
from collections.abc import Mapping
from dataclasses import dataclass, replace
from types import FrameType, ModuleType
from typing import Any

import numpy as np
import pandas as pd
import patsy

from hocsem.errors import unknown
from hocsem.inputs import limits
from hocsem.inputs.formula.coding import Term
from hocsem.inputs.formula.expressions import DEFAULT_NAMES, Expression
from hocsem.inputs.formula.text import QUOTE_HINT, SYNTAX_HINT, read, unquoted
from hocsem.inputs.frames import aligned_to, as_frame, column_or_level, matrix_columns
from hocsem.inputs.names import spelled


def caller_frame() -> FrameType | None:
    """The innermost frame of the call stack that is outside hocsem."""
    frame = inspect.currentframe()
    while frame and frame.f_globals.get("__name__", "").startswith("hocsem."):
        frame = frame.f_back
    return frame


def caller_namespace(eval_env: Any) -> Mapping[str, Any]:
    """The names visible `eval_env` frames above the first one outside hocsem, or those given."""
    if isinstance(eval_env, patsy.EvalEnvironment):
        return eval_env.namespace
    if isinstance(eval_env, Mapping):
        return eval_env
    if not isinstance(eval_env, int):
        raise TypeError("eval_env must be an integer, a dict or a patsy.EvalEnvironment.")
    frame = caller_frame()
    for _ in range(eval_env):
        frame = frame and frame.f_back
    return ChainMap(dict(frame.f_locals), frame.f_globals) if frame and eval_env >= 0 else {}


class _Resolver(ast.NodeTransformer):
    """Replace each reference to a column by a placeholder, so that no name can shadow another.

    An index level or a vector of the caller's is added to `frame`, so that it follows dropped rows.
    """

    def __init__(self, frame: pd.DataFrame, namespace: Mapping[str, Any], tree: ast.AST) -> None:
        known = [name for name in (*frame.index.names, *frame.columns) if isinstance(name, str)]
        # Python normalises identifiers, so a column's spelling may differ from the parsed one.
        self.known = {unicodedata.normalize("NFKC", n): n for n in known} | {n: n for n in known}
        self.frame, self.namespace, self.root = frame, namespace, tree
        self.columns: list[str] = []
        self.names: dict[str, Any] = {}

    def _lookup(self, name: str) -> Any:
        return self.namespace[name] if name in self.namespace else DEFAULT_NAMES.get(name)

    def _column(self, name: str) -> ast.expr:
        if name not in self.known and f"{name}[0]" in self.known:
            parts = (f"{name}[{i}]" for i in range(len(self.known)))
            codes = ", ".join(
                ast.unparse(self._column(part)) for part in parts if part in self.known
            )
            return ast.parse(f"np.column_stack([{codes}])", mode="eval").body
        if name not in self.known:
            hint = f" {SYNTAX_HINT}" if isinstance(self.root, ast.Attribute) else ""
            if self.frame.shape[1] == 1 and any(mark in self.frame.columns[0] for mark in ";\t|"):
                hint = " The data have a single column; was the file read with the right separator?"
            raise ValueError(unknown("variable", name, self.known) + hint)
        name = self.known[name]
        if name not in self.frame.columns:
            self.frame[name] = column_or_level(self.frame, name, "variable").array
        if name not in self.columns:
            self.columns.append(name)
        return ast.Name(f"_column{self.columns.index(name)}", ast.Load())

    def _as_column(self, name: str, item: Any, whole: bool) -> ast.expr | None:
        """The caller's `item` as data, if it has a value for each row. `whole` is the operand."""
        frame = self.frame
        if isinstance(item, pd.Series) or (whole and isinstance(item, pd.DataFrame)):
            if not whole and not frame.index.isin(item.index).all():
                return None  # a table to look values up in
            item = aligned_to(item, frame, repr(name))
            if item.ndim == 1 and item.name in frame.columns and item.equals(frame[item.name]):
                return self._column(item.name)
        elif not isinstance(item, np.ndarray | list | pd.Index | pd.Categorical):
            return None
        if np.ndim(item) not in (1, 2) or len(item) != len(frame):
            return None
        for label, values in matrix_columns(name, item).items():
            frame[label], self.known[label] = getattr(values, "array", values), label
        return self._column(name)

    def _is_callers(self, node: ast.AST) -> bool:
        """Whether `node` starts from one of the caller's data objects, and uses no column."""
        root = node
        while isinstance(root, ast.Attribute | ast.Subscript | ast.Call):
            root = root.func if isinstance(root, ast.Call) else root.value
        used = {n.id for n in ast.walk(node) if isinstance(n, ast.Name)}
        if not isinstance(root, ast.Name) or root.id not in self.namespace:
            return False
        if isinstance(node, ast.Call) and node.func is root:
            return False
        item = self.namespace[root.id]
        own = used.isdisjoint({*self.known, "Q"})
        return own and not callable(item) and not isinstance(item, ModuleType)

    def _callers(self, node: ast.expr) -> ast.expr | None:
        """Work out ``df.x`` or ``df.x.mean()`` now, so that only what is used of `df` is kept."""
        text = ast.unparse(node)
        try:
            item = eval(text, {}, ChainMap({}, self.namespace, DEFAULT_NAMES))  # type: ignore[arg-type]
        except Exception as error:
            raise ValueError(f"Cannot evaluate {text!r}: {error}.") from error
        if (found := self._as_column(text, item, node is self.root)) or callable(item):
            return found
        name = text if isinstance(node, ast.Name) else f"_value{len(self.names)}"
        self.names[name] = item
        return ast.Name(name, ast.Load())

    def visit(self, node: ast.AST) -> Any:
        match node:
            case ast.Call(func=ast.Name(id="Q"), args=[ast.Constant(value=str(name) | int(name))]):
                return self._column(str(name))
            case ast.Call(func=ast.Name(id="Q"), args=[ast.Tuple() as levels]):
                return self._column(ast.unparse(levels))
            case ast.Attribute() if ast.unparse(node) in self.known:
                return self._column(ast.unparse(node))
            case ast.expr() if self._is_callers(node) and (found := self._callers(node)):
                return found
        return super().visit(node)

    def _keep(self, node: ast.Name) -> bool:
        """Note a function or module of the caller's. Returns whether the name means anything."""
        name = node.id
        if name in self.namespace and self.namespace[name] is not DEFAULT_NAMES.get(name, self):
            self.names[name] = self.namespace[name]
        return name in self.namespace or name in DEFAULT_NAMES or hasattr(builtins, name)

    def visit_Name(self, node: ast.Name) -> ast.AST:
        is_outside = node.id not in self.known and self._keep(node)
        return node if is_outside else self._column(node.id)

    def visit_Attribute(self, node: ast.Attribute) -> ast.AST:
        if isinstance(base := node.value, ast.Name):
            module = self._lookup(base.id)
            if isinstance(module, ModuleType) and hasattr(module, node.attr) and self._keep(base):
                return node
        return self.generic_visit(node)

    def visit_Call(self, node: ast.Call) -> ast.AST:
        function = node.func
        if not isinstance(function, ast.Name):
            return self.generic_visit(node)
        # A caller's matrix named C or I must not hide patsy's function.
        hidden = function.id in DEFAULT_NAMES and not callable(self._lookup(function.id))
        if not hidden and not self._keep(function):
            is_numpys = isinstance(getattr(np, function.id, None), np.ufunc)
            hint = f"Write np.{function.id}." if is_numpys else SYNTAX_HINT
            raise ValueError(f"Unknown function {function.id!r} in the formula. {hint}")
        node.args = [self.visit(argument) for argument in node.args]
        node.keywords = [self.visit(keyword) for keyword in node.keywords]
        return node


def _depth(tree: ast.AST) -> int:
    level, depth = [tree], 0
    while level := [child for node in level for child in ast.iter_child_nodes(node)]:
        depth += 1
    return depth


def resolve(text: str, frame: pd.DataFrame, namespace: Mapping[str, Any]) -> Expression:
    """The operand `text` as an expression over `frame`, which may gain columns."""
    if text in frame.columns and text.replace(".", "_").isidentifier():
        return Expression(text, [text])
    try:
        tree = ast.parse(text.strip(), mode="eval").body
    except (SyntaxError, RecursionError) as error:
        raise ValueError(
            f"Cannot read {text!r} in the formula. {SYNTAX_HINT} {QUOTE_HINT}"
        ) from error
    if _depth(tree) > limits.MAX_NESTING:
        raise ValueError(
            f"A term of the formula has more than {limits.MAX_NESTING} steps, which is the limit. "
            "Make it a column of the data, as with data[columns].sum(axis=1)."
        )
    if any(isinstance(node, ast.Lambda | ast.comprehension) for node in ast.walk(tree)):
        raise ValueError(
            f"patsy takes no lambda or comprehension, as in {text!r}. Define a function."
        )
    resolver = _Resolver(frame, namespace, tree)
    body = resolver.visit(tree)
    if not resolver.columns:
        raise ValueError(unknown("variable", text, frame.columns))
    if isinstance(body, ast.Name):
        is_quoted = isinstance(tree, ast.Name) or text.startswith("Q(")
        return Expression(resolver.columns[0] if is_quoted else text, resolver.columns)
    return Expression(text, resolver.columns, ast.unparse(body), resolver.names)


@dataclass(frozen=True)
class Formula:
    """The factors on each side, and the controls as products of those on the right."""

    left: list[Expression]
    right: list[Expression]
    terms: list[Term]
    text: str | None = None
    intercept: bool = True
    absorbed: tuple[list[Expression], ...] = ()  # each effect's factors
    weights: Expression | None = None


def parse(formula: str, frame: pd.DataFrame, namespace: Mapping[str, Any]) -> Formula:
    """`frame` gains a column for each index level or vector of the caller's that is used."""
    columns = list(frame.columns)
    try:
        return _parse(formula, frame, namespace)
    except ValueError as error:
        if not (names := unquoted(formula, columns)):
            raise
        name = max(names, key=len)
        hint = f'Write the column {name} as Q("{name}") in a formula.'
        if name != name.strip():
            hint = f"The name {name!r} has stray spaces. Use data.rename(columns=str.strip)."
        raise ValueError(f"{hint} {error}") from error


def _parse(formula: str, frame: pd.DataFrame, namespace: Mapping[str, Any]) -> Formula:
    written = read(formula, {name: dtype.kind for name, dtype in frame.dtypes.items()})
    right = list(dict.fromkeys(code for product in written.products for code in product))
    return Formula(
        [resolve(code, frame, namespace) for code in written.left],
        [resolve(code, frame, namespace) for code in right],
        [tuple(map(right.index, product)) for product in written.products],
        formula,
        written.intercept,
        tuple([resolve(code, frame, namespace) for code in term] for term in written.absorbed),
    )


def _columns(frame: pd.DataFrame, given: Any, what: str) -> list[Expression]:
    """Names, or data that `frame` gains as columns, for the argument `what`."""
    given = spelled(given, [*frame.columns, *frame.index.names])
    if (
        isinstance(given, list | tuple)
        and len(given) != len(frame)
        and all(isinstance(p, str) or np.ndim(p) for p in given)
    ):
        return [found for part in given for found in _columns(frame, part, what)]
    if isinstance(given, str):
        frame[given] = column_or_level(frame, given, f"{what} column").array
        return [Expression(given, [given])]
    data, found = as_frame(given, what, what), []
    if isinstance(given, pd.Series | pd.DataFrame):
        data = aligned_to(data, frame, what)
    elif len(data) != len(frame):
        raise ValueError(f"{what} has {len(data)} rows, but the data have {len(frame)}.")
    for name, values in data.items():
        label = name if data.shape[1] > 1 or hasattr(given, "name") else what
        while label in frame.columns and not frame[label].array.equals(values.array):
            label += "_"
        frame[label] = values.array
        found.append(Expression(label, [label]))
    return found


def with_options(formula: Formula, frame: pd.DataFrame, absorb: Any, weights: Any) -> Formula:
    """Add the arguments `absorb` and `weights`, which are names or data."""
    absorbed, weighting = formula.absorbed, None
    if absorb is not None:
        absorbed += tuple([factor] for factor in _columns(frame, absorb, "absorb"))
    if weights is not None:
        found = _columns(frame, weights, "weights")
        if len(found) != 1:
            raise ValueError("weights must be one column: a name, a Series or an array.")
        weighting = found[0]
    return replace(formula, absorbed=absorbed, weights=weighting)
