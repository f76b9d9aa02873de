"""One factor of a formula, such as ``educ``, ``np.log(wage)`` or ``C(region)``."""

import ast
import builtins
import contextlib
import importlib
import sys
import unicodedata
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd
import patsy
import patsy.builtins

from hocsem.core.arrays import Array
from hocsem.errors import quoted, unknown
from hocsem.inputs.frames import as_numbers, column
from hocsem.storage.codec import Encoder, NotPlain, record

DEFAULT_NAMES: dict[str, Any] = {"np": np, "pd": pd} | {
    name: getattr(patsy.builtins, name) for name in patsy.builtins.__all__
}
_HANDLE_MISSING = {
    *("fillna", "isna", "isnull", "notna", "notnull", "isnan", "isfinite", "nan_to_num"),
    *("ffill", "bfill", "interpolate", "shift"),
}
_BITWISE = (ast.BitAnd, ast.BitOr, ast.BitXor, ast.Invert)


def quoted_name(node: ast.AST) -> str | None:
    """The name inside ``Q("...")``, if that is what `node` is."""
    match node:
        case ast.Call(func=ast.Name(id="Q"), args=[ast.Constant(value=str(name))]):
            return name
    return None


def is_boxed(result: Any) -> bool:
    """Whether `result` is what patsy's ``C`` returns."""
    return type(result) is type(patsy.builtins.C([]))


class _Resolver(ast.NodeTransformer):
    """Replace each reference to a column by a placeholder, so no name can shadow another."""

    def __init__(self, known: Collection[str], namespace: Mapping[str, Any], tree: ast.AST) -> None:
        # Python normalises identifiers, so a column's spelling may differ from the parsed one.
        self.known = {unicodedata.normalize("NFKC", n): n for n in known} | {n: n for n in known}
        self.namespace = namespace
        self.columns: list[str] = []
        self.names: dict[str, Any] = {}
        stored = (
            n.id for n in ast.walk(tree) if isinstance(n, ast.Name) and isinstance(n.ctx, ast.Store)
        )
        self.local = {*stored, *(n.arg for n in ast.walk(tree) if isinstance(n, ast.arg))}

    def _lookup(self, name: str) -> Any:
        return self.namespace[name] if name in self.namespace else DEFAULT_NAMES.get(name)

    def _column(self, name: str) -> ast.Name:
        if name not in self.known:
            raise ValueError(unknown("variable", name, self.known) + _one_column_hint(self.known))
        if self.known[name] not in self.columns:
            self.columns.append(self.known[name])
        return ast.Name(f"_column{self.columns.index(self.known[name])}", ast.Load())

    def _outside(self, node: ast.Name, kind: str) -> ast.Name:
        if node.id in self.namespace:
            if self.namespace[node.id] is not DEFAULT_NAMES.get(node.id, self):
                self.names[node.id] = self.namespace[node.id]
        elif node.id not in DEFAULT_NAMES and not hasattr(builtins, node.id):
            if kind == "variable":
                return self._column(node.id)
            hint = f" For numpy's, write np.{node.id}." if hasattr(np, node.id) else ""
            raise ValueError(f"Unknown function {node.id!r} in the formula.{hint}")
        return node

    def visit_Name(self, node: ast.Name) -> ast.AST:
        if node.id in self.local:
            return node
        return self._column(node.id) if node.id in self.known else self._outside(node, "variable")

    def visit_Attribute(self, node: ast.Attribute) -> ast.AST:
        base = node.value
        module = isinstance(base, ast.Name) and self._lookup(base.id)
        if (
            isinstance(base, ast.Name)
            and isinstance(module, ModuleType)
            and hasattr(module, node.attr)
        ):
            self._outside(base, "variable")
            return node
        return self.generic_visit(node)

    def visit_Call(self, node: ast.Call) -> ast.AST:
        if (name := quoted_name(node)) is not None:
            return self._column(name)
        function = node.func
        if not isinstance(function, ast.Name) or function.id in self.local:
            return self.generic_visit(node)
        # A caller's matrix named C or I must not hide patsy's function.
        if function.id not in DEFAULT_NAMES or callable(self._lookup(function.id)):
            self._outside(function, "function")
        node.args = [self.visit(argument) for argument in node.args]
        node.keywords = [self.visit(keyword) for keyword in node.keywords]
        return node


def _one_column_hint(known: Collection[str]) -> str:
    if len(known) == 1 and any(mark in next(iter(known)) for mark in ";\t|"):
        return " The data have a single column; was the file read with the right separator?"
    return ""


@record("outside_code")
@dataclass(frozen=True)
class OutsideCode:
    """Stands, in a saved result, for a module, function or object that a formula used."""

    module: str | None = None
    attribute: str | None = None

    def find(self, name: str, namespace: Mapping[str, Any]) -> Any:
        if self.module is not None:
            with contextlib.suppress(ImportError, AttributeError):
                module = importlib.import_module(self.module)
                return module if self.attribute is None else getattr(module, self.attribute)
        if name not in namespace:
            raise ValueError(
                f"The formula uses {name!r}, which is your own code and is not stored in a saved "
                f"result. Define {name!r} as it was, then call this again."
            )
        return namespace[name]


def _portable(name: str, item: Any) -> Any:
    """What a formula used, if it is data; else where it can be imported from, if anywhere."""
    with contextlib.suppress(NotPlain):
        Encoder()(item)
        return item
    if isinstance(item, ModuleType):
        return OutsideCode(item.__name__)
    module = "numpy" if isinstance(item, np.ufunc) else getattr(item, "__module__", None)
    for attribute in (getattr(item, "__name__", name), name):
        if module != "__main__" and getattr(sys.modules.get(module or ""), attribute, None) is item:
            return OutsideCode(module, attribute)
    return OutsideCode()


@record("expression")
@dataclass
class Expression:
    """`code` over placeholders for `columns`, and the caller's `names` that it uses.

    A bare column has no code. `training` holds the rows from which transforms such as ``center``
    and ``bs`` learn, so that they can learn again after a result is loaded. `witness` holds a few
    rows and their values, which show whether the caller's functions are still the same.
    """

    name: str
    columns: list[str]
    code: str | None = None
    names: dict[str, Any] = field(default_factory=dict)
    training: pd.DataFrame | None = None
    witness: tuple[pd.DataFrame, Array] | None = None

    @classmethod
    def parse(cls, text: str, known: Collection[str], namespace: Mapping[str, Any]) -> "Expression":
        if text in known and text.replace(".", "_").isidentifier():
            return cls(text, [text])
        try:
            tree = ast.parse(text.strip(), mode="eval")
        except SyntaxError as error:
            hint = 'A name with spaces or symbols, or a leading digit, is written Q("the name").'
            raise ValueError(f"Cannot read {text!r} in the formula. {hint}") from error
        resolver = _Resolver(known, namespace, tree)
        body = resolver.visit(tree.body)
        if not resolver.columns:
            raise ValueError(unknown("variable", text, known))
        if isinstance(body, ast.Name):
            return cls(resolver.columns[0], resolver.columns)
        return cls(text, resolver.columns, ast.unparse(body), resolver.names)

    def for_saving(self) -> dict[str, Any]:
        return {"names": {name: _portable(name, item) for name, item in self.names.items()}}

    def _nodes(self) -> list[ast.AST]:
        return list(ast.walk(ast.parse(self.code))) if self.code else []

    @property
    def learns(self) -> bool:
        """Whether it calls one of patsy's stateful transforms."""
        names = DEFAULT_NAMES | self.names
        used = (names.get(node.id) for node in self._nodes() if isinstance(node, ast.Name))
        return any(hasattr(item, "__patsy_stateful_transform__") for item in used)

    def lacks_input(self, frame: pd.DataFrame) -> Array:
        """Rows whose missing input the code would hide, as ``x > 0`` does by giving False."""
        words = {getattr(node, "attr", getattr(node, "id", "")) for node in self._nodes()}
        if words & _HANDLE_MISSING:
            return np.zeros(len(frame), dtype=bool)
        return np.any([column(frame, name).isna().to_numpy() for name in self.columns], axis=0)

    def _inputs(self, frame: pd.DataFrame) -> dict[str, pd.Series]:
        """Numbers enter as float64, so that no small type overflows or rounds."""
        bitwise = any(isinstance(node, _BITWISE) for node in self._nodes())
        inputs = {}
        for i, name in enumerate(self.columns):
            values = column(frame, name)
            numbers = as_numbers(values, name)
            if numbers is None:
                values = values.copy()
            elif bitwise and pd.api.types.infer_dtype(values) == "boolean":
                values = pd.Series(numbers == 1, frame.index)
            elif pd.api.types.is_integer_dtype(values) and (np.abs(numbers) > 2**53).any():
                values = values.copy()  # identifiers that floats cannot tell apart
            else:
                values = pd.Series(numbers, frame.index, copy=True)
            inputs[f"_column{i}"] = values
        return inputs

    def evaluate(self, frame: pd.DataFrame) -> Any:
        if self.code is None:
            return column(frame, self.columns[0])
        factor, state = patsy.EvalFactor(self.code), {}  # type: ignore[var-annotated]
        environment = patsy.EvalEnvironment([self.names, DEFAULT_NAMES])
        try:
            with np.errstate(all="ignore"):
                for step in range(factor.memorize_passes_needed(state, environment)):
                    factor.memorize_chunk(state, step, self._inputs(self.training))
                    factor.memorize_finish(state, step)
                return factor.eval(state, self._inputs(frame))
        except patsy.PatsyError as error:
            cause = error.__cause__ or error
            text = [n for n in self.columns if as_numbers(column(frame, n), n) is None]
            hint = f" Note that {text[0]!r} is not numeric." if text else ""
            raise ValueError(f"Cannot evaluate {self.name!r}: {cause}.{hint}") from cause

    def probe(self, rows: pd.DataFrame) -> Array:
        result = self.evaluate(rows)
        result = result.data if is_boxed(result) else result
        try:
            return np.asarray(result, dtype=float)
        except (TypeError, ValueError):
            return np.asarray(result, dtype=object).astype(str)

    def take_witness(self, frame: pd.DataFrame) -> None:
        if any(not isinstance(item, ModuleType) for item in self.names.values()):
            rows = frame[self.columns].iloc[:: max(len(frame) // 50, 1)].copy()
            # A function that works only on the whole sample cannot be checked this way.
            with contextlib.suppress(ValueError):
                self.witness = rows, self.probe(rows)

    def restored(self, namespace: Mapping[str, Any]) -> "Expression":
        """Find the code that a loaded result lacks, and check that it does what it did."""
        found = {
            name: item.find(name, namespace) if isinstance(item, OutsideCode) else item
            for name, item in self.names.items()
        }
        expression = replace(self, names=found)
        if self.witness is not None:
            before, now = self.witness[1], expression.probe(self.witness[0])
            if before.shape != now.shape or "U" in (before.dtype.kind, now.dtype.kind):
                same = before.tolist() == now.tolist()
            else:
                same = np.allclose(before, now, rtol=1e-9, atol=0, equal_nan=True)
            if not same:
                raise ValueError(
                    f"The term {self.name!r} no longer gives the values it gave in the fit, so "
                    f"one of {quoted(self.names)} has changed. Restore it, or fit again."
                )
        return expression
