"""Turn objects into JSON and arrays, and back, without storing code or module paths.

The tags in RECORDS, those of `Saveable` classes, and their field names are the file format.
Changing one needs a new format version and a migration.
"""

import dataclasses
import sys
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd

from hocsem.core.arrays import Array
from hocsem.estimators.base import Estimator
from hocsem.inference.uncertainty import Uncertainty
from hocsem.inputs.design import Design
from hocsem.inputs.formula.coding import Coding
from hocsem.inputs.formula.expressions import Expression, OutsideCode
from hocsem.inputs.options import CovOptions
from hocsem.labeling.labels import Labels
from hocsem.storage import pandas_data
from hocsem.var.bands import BandOptions, Bands

RECORDS: dict[str, Any] = {
    "band_options": BandOptions,
    "bands": Bands,
    "coding": Coding,
    "cov_options": CovOptions,
    "design": Design,
    "estimator": Estimator,
    "expression": Expression,
    "labels": Labels,
    "outside_code": OutsideCode,
    "uncertainty": Uncertainty,
}


class _NotPlain(TypeError):
    """An object that is code rather than data."""


def _outside(name: str, item: Any) -> OutsideCode:
    """Where something that a formula used can be imported from, if anywhere."""
    if isinstance(item, ModuleType):
        return OutsideCode(item.__name__)
    module = "numpy" if isinstance(item, np.ufunc) else getattr(item, "__module__", None)
    for attribute in (getattr(item, "__name__", name), name):
        if module != "__main__" and getattr(sys.modules.get(module or ""), attribute, None) is item:
            return OutsideCode(module, attribute)
    return OutsideCode()


def _fields(item: Any) -> dict[str, Any]:
    if not dataclasses.is_dataclass(item):
        return item._state()
    fields = {field.name: getattr(item, field.name) for field in dataclasses.fields(item)}
    if isinstance(item, Design):
        del fields["source"]  # the caller's whole frame is not ours to copy
    if isinstance(item, Expression):
        fields["names"] = dict(item.names)
        for name, value in item.names.items():
            try:
                encode(value, [])
            except _NotPlain:
                fields["names"][name] = _outside(name, value)
    return fields


def encode(item: Any, arrays: list[Array]) -> Any:
    """JSON for `item`. Its arrays are appended to `arrays` and referred to by position."""

    def tagged(tag: str, content: Any) -> dict[str, Any]:
        if isinstance(content, dict):
            return {tag: {key: encode(value, arrays) for key, value in content.items()}}
        return {tag: [encode(value, arrays) for value in content]}

    if isinstance(item, np.generic) and item.dtype.kind in "biufU":
        item = item.item()
    if item is None or isinstance(item, bool | int | float | str):
        return item
    if tag := next((tag for tag, cls in RECORDS.items() if type(item) is cls), None):
        return tagged(tag, _fields(item))
    if isinstance(item, np.ndarray) and item.dtype != object:
        arrays.append(item)
        return {"array": len(arrays) - 1}
    if isinstance(item, list | tuple):
        return tagged("list" if isinstance(item, list) else "tuple", item)
    if isinstance(item, dict):
        return tagged("dict", list(item.items()))
    if isinstance(item, pd.Index):
        try:
            return tagged("index", pandas_data.flatten_index(item))
        except _NotPlain:  # labels of the caller's own class
            return encode(item.map(str), arrays)
    if isinstance(item, pd.DataFrame):
        return tagged("frame", pandas_data.flatten_frame(item))
    if isinstance(item, pd.Series):
        return tagged("series", {"frame": item.to_frame(0), "name": item.name})
    if label := pandas_data.flatten_label(item):
        return tagged("label", label)
    raise _NotPlain(f"A {type(item).__name__} cannot be saved.")


def decode(data: Any, arrays: list[Array]) -> Any:
    if not isinstance(data, dict):
        return data
    ((tag, content),) = data.items()
    if tag == "array":
        return arrays[content]
    if isinstance(content, list):
        return {"list": list, "tuple": tuple, "dict": dict}[tag](decode(v, arrays) for v in content)
    fields = {key: decode(value, arrays) for key, value in content.items()}
    if tag == "index":
        return pandas_data.rebuild_index(fields)
    if tag == "frame":
        return pandas_data.rebuild_frame(fields)
    if tag == "series":
        return fields["frame"][0].rename(fields["name"])
    if tag == "label":
        return pandas_data.rebuild_label(fields)
    cls = RECORDS[tag]
    return cls(**fields) if dataclasses.is_dataclass(cls) else cls._restore(**fields)  # type: ignore
