"""What the operations in a term are known to do, without running it."""

import ast
from typing import Any

import numpy as np

from hocsem.inputs.formula.expressions import DEFAULT_NAMES, Expression

_SPANNING_METHODS = frozenset(
    [
        "shift",
        "diff",
        "pct_change",
        "ffill",
        "bfill",
        "pad",
        "backfill",
        "interpolate",
        "groupby",
        "rolling",
        "expanding",
        "ewm",
        "resample",
        "cumsum",
        "cumprod",
        "cummax",
        "cummin",
        "rank",
        "duplicated",
        "argsort",
        "factorize",
    ]
)
_SPANNING_FUNCTIONS = frozenset(
    ["np.roll", "np.gradient", "np.arange", "np.linspace", "pd.qcut", "pd.factorize", "len"]
)
# With constants for arguments.
_ROW_WISE_METHODS = frozenset(
    ["abs", "clip", "round", "fillna", "isna", "notna", "isnull", "notnull", "isin", "between"]
)
_ROW_WISE_FUNCTIONS = frozenset(["I", "C", "abs", "np.where", "np.clip", "np.round"])
_ROW_WISE_SYNTAX = ast.BinOp | ast.UnaryOp | ast.Compare


def _uses_columns(node: ast.AST) -> bool:
    return any(getattr(n, "id", "").startswith("_column") for n in ast.walk(node))


def _function(factor: Expression, node: ast.expr) -> tuple[str, Any]:
    """A called function's standard name, such as "np.log", and the function if it is numpy's."""
    name = ast.unparse(node)
    root, _, attribute = name.partition(".")
    item = (DEFAULT_NAMES | factor.names).get(root)
    if item is np:
        return f"np.{attribute}", getattr(np, attribute, None)
    return ("", item) if root in factor.names else (name, item)


def spans_rows(factor: Expression) -> bool:
    """Whether it calls something that is known to look at other rows, as a lag or a fill does."""
    for call in ast.walk(ast.parse(factor.code or "")):
        if not isinstance(call, ast.Call) or not _uses_columns(call):
            continue
        if any(keyword.arg == "axis" for keyword in call.keywords):
            continue  # it may work across columns
        method = getattr(call.func, "attr", "") if _uses_columns(call.func) else ""
        filled = method == "fillna" and any(keyword.arg == "method" for keyword in call.keywords)
        named = _function(factor, call.func)[0] in _SPANNING_FUNCTIONS
        if method in _SPANNING_METHODS or filled or named:
            return True
    return False


def is_known_row_wise(factor: Expression) -> bool:
    """Whether every operation in it is known to work on each row alone."""

    def is_constant(node: ast.AST) -> bool:
        values = [factor.names.get(n.id, 0) for n in ast.walk(node) if isinstance(n, ast.Name)]
        calls = any(isinstance(n, ast.Call) for n in ast.walk(node))
        return not (_uses_columns(node) or calls) and all(map(np.isscalar, values))

    def known(node: ast.AST) -> bool:
        if is_constant(node) or (isinstance(node, ast.Name) and _uses_columns(node)):
            return True
        if isinstance(node, ast.Call):
            arguments = [*node.args, *(keyword.value for keyword in node.keywords)]
            if isinstance(node.func, ast.Attribute) and _uses_columns(node.func):
                listed = node.func.attr in _ROW_WISE_METHODS
                return listed and known(node.func.value) and all(map(is_constant, arguments))
            name, function = _function(factor, node.func)
            elementwise = isinstance(function, np.ufunc) and function.signature is None
            return (elementwise or name in _ROW_WISE_FUNCTIONS) and all(map(known, arguments))
        parts = ast.iter_child_nodes(node)
        product = isinstance(getattr(node, "op", None), ast.MatMult)
        return isinstance(node, _ROW_WISE_SYNTAX) and not product and all(map(known, parts))

    return factor.code is None or known(ast.parse(factor.code, mode="eval").body)
