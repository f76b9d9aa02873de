"""Turn objects into JSON and arrays, and back, without storing code or module paths."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from hocsem.core.arrays import Array
from hocsem.storage import pandas_data
from hocsem.storage.schema import SCHEMA

C = TypeVar("C", bound=type)

_TAGS: dict[type, str] = {}
_BUILDERS: dict[str, Callable[..., Any]] = {}


def record(tag: str, build: Callable[..., Any] | None = None) -> Callable[[C], C]:
    """Save a class and its subclasses as the schema's `tag`.

    It is built again by `build`, or by its own ``_restore``, or else by the class. A method
    ``_as_saved(rows)`` may return other values to store for some attributes: see `Encoder`.
    """

    def bind(cls: C) -> C:
        _TAGS[cls], _BUILDERS[tag] = tag, build or getattr(cls, "_restore", cls)
        return cls

    return bind


def reads(tag: str, build: Callable[..., Any]) -> None:
    """Build a kind of record that only earlier formats hold."""
    _BUILDERS[tag] = build


def require(holds: Any, what: str) -> None:
    """Refuse a saved file whose parts, named by `what`, do not fit together."""
    if not holds:
        raise ValueError(f"{what} do not fit the rest of it")


class NotPlain(TypeError):
    """An object that is code rather than data."""


class Encoder:
    """Makes JSON. Arrays go to `arrays`; they and repeated records are referred to by position.

    `rows` says whether to keep the rows of the data. None keeps those that are in memory.
    """

    def __init__(self, rows: bool | None = None) -> None:
        self.rows = rows
        self.arrays: list[Array] = []
        self._written: dict[int, tuple[int, object]] = {}

    def _tagged(self, tag: str, content: Any) -> dict[str, Any]:
        if isinstance(content, dict):
            return {tag: {key: self(value) for key, value in content.items()}}
        return {tag: [self(value) for value in content]}

    def _record(self, tag: str, item: Any) -> dict[str, Any]:
        if id(item) in self._written:
            return {"same": self._written[id(item)][0]}
        own: dict[str, Any] = getattr(item, "_as_saved", lambda rows: {})(self.rows)
        fields = {
            stored: own[name] if name in own else getattr(item, name)
            for stored, name in SCHEMA[tag].items()
        }
        encoded = self._tagged(tag, fields)
        self._written[id(item)] = len(self._written), item
        return encoded

    def __call__(self, item: Any) -> Any:
        if isinstance(item, np.generic) and item.dtype.kind in "biufU":
            item = item.item()
        if item is None or isinstance(item, bool | int | float | str):
            return item
        if tag := next((_TAGS[cls] for cls in type(item).__mro__ if cls in _TAGS), None):
            return self._record(tag, item)
        if isinstance(item, np.ndarray) and item.dtype != object:
            self.arrays.append(item)
            return {"array": len(self.arrays) - 1}
        if isinstance(item, list | tuple):
            return self._tagged("list" if isinstance(item, list) else "tuple", item)
        if isinstance(item, dict):
            return self._tagged("dict", list(item.items()))
        if isinstance(item, pd.Index):
            try:
                return self._tagged("index", pandas_data.flatten_index(item))
            except NotPlain:  # labels of the caller's own class
                return self(item.map(lambda label: label if is_plain(label) else str(label)))
        if isinstance(item, pd.DataFrame):
            return self._tagged("frame", pandas_data.flatten_frame(item))
        if isinstance(item, pd.Series):
            return self._tagged("series", {"frame": item.to_frame(0), "name": item.name})
        if label := pandas_data.flatten_label(item):
            return self._tagged("label", label)
        raise NotPlain(f"A {type(item).__name__} cannot be saved.")


def is_plain(item: Any) -> bool:
    """Whether it is data that a file can hold."""
    try:
        Encoder()(item)
    except NotPlain:
        return False
    return True


@dataclass(eq=False)
class Record:
    """A record as a file holds it: its fields by their stored names, inner records unbuilt."""

    tag: str
    fields: dict[str, Any]


_PANDAS: dict[str, Callable[[dict[str, Any]], Any]] = {
    "index": pandas_data.rebuild_index,
    "frame": pandas_data.rebuild_frame,
    "series": lambda fields: fields["frame"][0].rename(fields["name"]),
    "label": pandas_data.rebuild_label,
}


def decode(
    state: Any, arrays: list[Array], migrations: Sequence[Callable[[Record], None]], size: int
) -> Any:
    """Read JSON into records, migrate each, and then build the objects.

    No index can be longer than the `size` of the file's contents. An object's method
    ``check_saved``, if it has one, raises where its parts do not fit together.
    """
    records: list[Record] = []
    built: dict[Record, Any] = {}

    def read(data: Any) -> Any:
        if not isinstance(data, dict):
            return data
        ((tag, content),) = data.items()
        if tag in ("array", "same"):
            return (arrays if tag == "array" else records)[content]
        if isinstance(content, list):
            return {"list": list, "tuple": tuple, "dict": dict}[tag](map(read, content))
        fields = {key: read(value) for key, value in content.items()}
        if tag in _PANDAS:
            if isinstance(item := _PANDAS[tag](fields), pd.Index) and len(item) > size:
                raise ValueError(f"an index of {len(item):,} rows is longer than its data")
            return item
        if tag not in _BUILDERS:
            raise ValueError(f"it holds an unknown record, {tag!r}")
        records.append(Record(tag, fields))
        for migrate in migrations:
            migrate(records[-1])
        return records[-1]

    def build(item: Any) -> Any:
        if isinstance(item, list | tuple):
            return type(item)(map(build, item))
        if isinstance(item, dict):
            return {key: build(value) for key, value in item.items()}
        if not isinstance(item, Record):
            return item
        if item not in built:
            fields = {name: build(item.fields[key]) for key, name in SCHEMA[item.tag].items()}
            built[item] = _BUILDERS[item.tag](**fields)
            getattr(built[item], "check_saved", tuple)()
        return built[item]

    return build(read(state))
