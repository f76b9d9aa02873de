"""pandas objects as lists, arrays and strings that any version of pandas can rebuild."""

import contextlib
import datetime
import decimal
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd


def _offset(freq: Any) -> dict[str, Any] | None:
    """By class and arguments, since the text aliases change between pandas versions."""
    if freq is None or not all(isinstance(v, int | type(None)) for v in freq.kwds.values()):
        return None
    return {"name": type(freq).__name__, "n": freq.n, "arguments": dict(freq.kwds)}


def _from_offset(offset: dict[str, Any] | None) -> Any:
    return offset and getattr(pd.offsets, offset["name"])(offset["n"], **offset["arguments"])


def _zone(index: pd.DatetimeIndex) -> str | float | None:
    if isinstance(index.tz, datetime.timezone):
        return index.tz.utcoffset(None).total_seconds()
    if index.tz is None:
        return None
    # A zone without a portable name is stored as UTC, which keeps the instants.
    return getattr(index.tz, "key", None) or getattr(index.tz, "zone", None) or 0.0


def flatten_index(index: pd.Index) -> dict[str, Any]:
    plain: dict[str, Any]
    if isinstance(index, pd.MultiIndex):
        plain = {
            "kind": "multi",
            "levels": [index.get_level_values(i) for i in range(index.nlevels)],
        }
    elif isinstance(index, pd.RangeIndex):
        plain = {"kind": "range", "bounds": [index.start, index.stop, index.step]}
    elif isinstance(index, pd.DatetimeIndex):
        values = (index if index.tz is None else index.tz_convert(None)).to_numpy()
        plain = {
            "kind": "dates",
            "values": values,
            "zone": _zone(index),
            "freq": _offset(index.freq),
        }
    elif isinstance(index, pd.TimedeltaIndex):
        plain = {"kind": "durations", "values": index.to_numpy(), "freq": _offset(index.freq)}
    elif isinstance(index, pd.PeriodIndex):
        plain = {"kind": "periods", "values": index.asi8, "freq": _offset(index.freq)}
    elif isinstance(index, pd.CategoricalIndex):
        plain = {
            "kind": "levels",
            "values": index.codes,
            "levels": index.categories,
            "ordered": index.ordered,
        }
    elif isinstance(index.dtype, np.dtype) and index.dtype != object:
        plain = {"kind": "array", "values": index.to_numpy()}
    else:
        plain = {"kind": "list", "values": index.tolist(), "dtype": str(index.dtype)}
    return plain | {"name": index.name}


def rebuild_index(plain: dict[str, Any]) -> pd.Index:
    kind, values = plain["kind"], plain.get("values")
    if kind == "multi":
        return pd.MultiIndex.from_arrays(plain["levels"])
    if kind == "range":
        index = pd.RangeIndex(*plain["bounds"])
    elif kind == "dates":
        index, zone = pd.DatetimeIndex(values), plain["zone"]
        if zone is not None:
            zone = (
                zone
                if isinstance(zone, str)
                else datetime.timezone(datetime.timedelta(seconds=zone))
            )
            index = index.tz_localize("UTC").tz_convert(zone)
        if plain["freq"]:
            index = pd.DatetimeIndex(index, freq=_from_offset(plain["freq"]))
    elif kind == "durations":
        index = pd.TimedeltaIndex(values, freq=_from_offset(plain["freq"]))
    elif kind == "periods":
        dtype = pd.PeriodDtype(_from_offset(plain["freq"]))
        index = pd.PeriodIndex(pd.arrays.PeriodArray(np.array(values), dtype=dtype))
    elif kind == "levels":
        index = pd.CategoricalIndex(
            pd.Categorical.from_codes(values, plain["levels"], plain["ordered"])
        )
    elif kind == "array":
        index = pd.Index(values)
    else:
        index = pd.Index(values, dtype=object, tupleize_cols=False)
        # The type may need a package, or a pandas, that is not here; the labels do not.
        with contextlib.suppress(TypeError, ValueError, ImportError, NotImplementedError):
            index = index.astype(plain["dtype"])
    return index.rename(plain["name"])


def flatten_frame(frame: pd.DataFrame) -> dict[str, Any]:
    columns = [pd.Index(values.array, tupleize_cols=False) for _, values in frame.items()]
    return {"index": frame.index, "columns": frame.columns, "values": columns}


def rebuild_frame(plain: dict[str, Any]) -> pd.DataFrame:
    columns = {i: values.array for i, values in enumerate(plain["values"])}
    return pd.DataFrame(columns, index=plain["index"]).set_axis(plain["columns"], axis=1)


def flatten_label(label: Any) -> dict[str, Any] | None:
    """A scalar that JSON lacks, such as a date used as a level; None if it is not one."""
    if label is pd.NA or label is pd.NaT:
        return {"kind": "missing", "value": None}
    if isinstance(label, datetime.datetime | datetime.timedelta | pd.Period):
        return {"kind": "indexed", "value": pd.Index([label])}
    if isinstance(label, pd.Interval):
        return {"kind": "interval", "value": [label.left, label.right, label.closed]}
    for kind, cls in (
        ("date", datetime.date),
        ("time", datetime.time),
        ("decimal", decimal.Decimal),
    ):
        if isinstance(label, cls):
            return {"kind": kind, "value": str(label)}
    return None


def rebuild_label(plain: dict[str, Any]) -> Any:
    readers: dict[str, Callable[[Any], Any]] = {
        "missing": lambda _: None,
        "indexed": lambda index: index[0],
        "interval": lambda parts: pd.Interval(*parts),
        "date": datetime.date.fromisoformat,
        "time": datetime.time.fromisoformat,
        "decimal": decimal.Decimal,
    }
    return readers[plain["kind"]](plain["value"])
