"""One factor of a formula, such as ``educ``, ``np.log(wage)`` or ``C(region)``."""

import ast
import contextlib
import sys
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from numbers import Integral
from types import ModuleType
from typing import Any, Literal

import numpy as np
import pandas as pd
import patsy
import patsy.builtins
from pandas.api.types import infer_dtype, is_integer_dtype

from hocsem.core.arrays import Array
from hocsem.errors import quoted
from hocsem.inputs import limits
from hocsem.inputs.formula.text import POWER_HINT
from hocsem.inputs.frames import as_numbers, column
from hocsem.storage.codec import is_plain, record

DEFAULT_NAMES: dict[str, Any] = {"np": np, "pd": pd} | {
    name: getattr(patsy.builtins, name) for name in patsy.builtins.__all__
}


Reach = Literal["row", "pool", "order", "unknown"]
"""A value depends on its own row alone, on others as a mean does, or on others as a lag does."""


_BOX = type(patsy.builtins.C([]))


def is_stateful(function: Any) -> bool:
    return hasattr(function, "__patsy_stateful_transform__")


def differs(left: Array, right: Array) -> Array:
    """The rows in which two results of `Expression.probe` disagree beyond rounding."""
    if left.shape != right.shape:
        return np.ones(len(left), dtype=bool)
    if "U" in (left.dtype.kind, right.dtype.kind):
        unequal = left.astype(str) != right.astype(str)
    else:
        size = np.abs(left[np.isfinite(left)]).max(initial=0)
        unequal = ~np.isclose(left, right, rtol=1e-9, atol=1e-12 * size, equal_nan=True)
    return np.asarray(unequal.reshape(len(left), -1).any(axis=1))


def is_boxed(result: Any) -> bool:
    """Whether `result` is what patsy's ``C`` returns."""
    return type(result) is _BOX


@record("outside_code")
@dataclass(frozen=True)
class OutsideCode:
    """Stands, in a saved result, for a module, function or object that a formula used."""

    module: str | None = None
    attribute: str | None = None

    def find(self, name: str, namespace: Mapping[str, Any]) -> Any:
        """Only modules that are imported already are searched, since importing runs code."""
        if (module := sys.modules.get(self.module or "")) is not None:
            if self.attribute is None:
                return module
            if self.attribute in vars(module):
                return vars(module)[self.attribute]
        if name not in namespace:
            raise ValueError(
                f"The formula uses {name!r}, a function or DataFrame of yours that a saved result "
                f"does not store. Define or import {name!r} as it was, then call this again."
            )
        return namespace[name]


def _is_data(item: Any) -> bool:
    """Whether it is saved with a result. A frame is not: it holds more than the model uses."""
    return not isinstance(item, pd.DataFrame) and is_plain(item)


def _portable(name: str, item: Any) -> Any:
    """What a formula used, if it is data; else the module that holds it."""
    if _is_data(item):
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
    and ``bs`` learn, so that they can learn again after a result is loaded. A result that
    is saved without its rows has what they `learned` instead.

    `witness` holds a few
    rows and their values, which show whether the caller's functions are still the same. `reach`
    says which other rows a value depends on, and `history` holds those rows if there are any.
    """

    name: str
    columns: list[str]
    code: str | None = None
    names: dict[str, Any] = field(default_factory=dict)
    training: pd.DataFrame | None = None
    learned: dict[str, dict[str, Any]] | None = None
    witness: tuple[pd.DataFrame, Array] | None = None
    reach: Reach = "row"
    history: pd.DataFrame | None = None

    def _as_saved(self, rows: bool | None) -> dict[str, Any]:
        return {"names": {name: _portable(name, item) for name, item in self.names.items()}}

    @property
    def learns(self) -> bool:
        """Whether it calls one of patsy's stateful transforms."""
        if self.code is None:
            return False
        names, nodes = DEFAULT_NAMES | self.names, ast.walk(ast.parse(self.code))
        return any(is_stateful(names.get(n.id)) for n in nodes if isinstance(n, ast.Name))

    def check_width(self, frame: pd.DataFrame) -> None:
        """Refuse a spline with too many columns, by its arguments and then by one row of it."""
        names, culprit = DEFAULT_NAMES | self.names, f"The term {self.name!r} asks for them."
        for node in ast.walk(ast.parse(self.code or "")):
            if isinstance(node, ast.Call) and is_stateful(names.get(getattr(node.func, "id", ""))):
                for argument in (*node.args, *(keyword.value for keyword in node.keywords)):
                    # An argument that uses a column cannot be evaluated here, and is not a size.
                    with contextlib.suppress(NameError):
                        value = eval(ast.unparse(argument), dict(names))
                        count = value if isinstance(value, Integral) else np.size(value)
                        limits.check_design(1, 1, int(count), culprit)
        with contextlib.suppress(patsy.PatsyError):
            width = np.size(self._run(frame.iloc[:1], native=False))
            limits.check_design(len(frame), 1, width, culprit)

    def inputs(self, frame: pd.DataFrame, native: bool) -> dict[str, pd.Series]:
        """Copies of the columns, by placeholder.

        Numbers enter as float64, so that no small type overflows or rounds and booleans add up.
        With `native`, booleans and integers keep their kind, for code that works on no other.
        """
        inputs = {}
        for i, name in enumerate(self.columns):
            values = column(frame, name)
            numbers = as_numbers(values, name)
            whole = numbers is not None and is_integer_dtype(values)
            exact = whole or (values.dtype == object and infer_dtype(values) != "floating")
            if numbers is None or (exact and (np.abs(numbers) >= 2**53).any()):
                values = values.copy()  # text, or identifiers that floats cannot tell apart
            elif native and infer_dtype(values) == "boolean":
                values = pd.Series(numbers == 1, frame.index)
            elif native and whole and not values.hasnans and "^" not in str(self.code):
                values = values.astype("int64").copy()  # but x^2 must stay an error
            else:
                values = pd.Series(numbers, frame.index, copy=True)
            inputs[f"_column{i}"] = values
        return inputs

    def _trained(self, native: bool) -> tuple[patsy.EvalFactor, dict[str, Any]]:
        """patsy's factor, and its state once any stateful transforms have learned."""
        factor, state = patsy.EvalFactor(self.code), {}  # type: ignore[var-annotated]
        environment = patsy.EvalEnvironment([self.names, DEFAULT_NAMES])
        steps = factor.memorize_passes_needed(state, environment)
        if self.learned is not None:
            for name, transform in state["transforms"].items():
                vars(transform).update(self.learned[name])
            return factor, state
        for step in range(steps):
            factor.memorize_chunk(state, step, self.inputs(self.training, native))
            factor.memorize_finish(state, step)
        return factor, state

    def _run(self, frame: pd.DataFrame, native: bool) -> Any:
        with np.errstate(all="ignore"):
            factor, state = self._trained(native)
            return factor.eval(state, self.inputs(frame, native))

    def untrained(self) -> "Expression":
        """With the means, scales and knots that it learned, in place of the `training` rows."""
        if self.training is None:
            return self

        def plain(value: Any) -> Any:
            # patsy sums in extended precision, which other machines could not read.
            is_long = getattr(value, "dtype", None) == np.longdouble
            return value.astype(float) if is_long else value

        with np.errstate(all="ignore"):
            transforms = self._trained(native=False)[1]["transforms"]
        learned = {
            name: {key: plain(value) for key, value in vars(transform).items()}
            for name, transform in transforms.items()
        }
        return replace(self, training=None, learned=learned)

    def evaluate(self, frame: pd.DataFrame) -> Any:
        if self.code is None:
            return column(frame, self.columns[0])
        try:
            return self._run(frame, native=False)
        except patsy.PatsyError as error:
            with contextlib.suppress(patsy.PatsyError):
                return self._run(frame, native=True)
            cause = error.__cause__ or error
            text = [n for n in self.columns if as_numbers(column(frame, n), n) is None]
            hint = f" Note that {quoted(text[:1])} is not numeric." if text else ""
            hint = f" {POWER_HINT}" if "^" in self.code else hint
            raise ValueError(f"Cannot evaluate {self.name!r}: {cause}.{hint}") from cause

    def probe(self, rows: pd.DataFrame) -> Array:
        """The values on `rows` as plain numbers or text, for comparing."""
        result = self.evaluate(rows)
        result = result.data if is_boxed(result) else result
        if isinstance(result, pd.Series) and result.dtype.kind in "biuf":
            return np.asarray(result.to_numpy(float, na_value=np.nan))
        try:
            return np.asarray(result, dtype=float)
        except (TypeError, ValueError):
            return np.vectorize(str, otypes=[object])(np.asarray(result, dtype=object)).astype(str)

    def take_witness(self, frame: pd.DataFrame) -> None:
        if any(
            not _is_data(item) and not isinstance(item, ModuleType) for item in self.names.values()
        ):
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
            if differs(before, now).any():
                raise ValueError(
                    f"The term {self.name!r} no longer gives the values it gave in the fit, so "
                    f"one of {quoted(self.names)} has changed. Restore it, or fit again."
                )
        return expression
