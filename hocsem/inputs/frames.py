"""Turn whatever holds the user's data into pandas, and its columns into numbers or levels."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from hocsem.core.arrays import Array
from hocsem.errors import quoted, unknown

_NUMERIC_KINDS = {"integer", "floating", "mixed-integer-float", "decimal", "boolean", "empty"}


def _is_polars(data: object) -> bool:
    return type(data).__module__.startswith("polars")


def is_dask(data: object) -> bool:
    return type(data).__module__.startswith("dask") and hasattr(data, "npartitions")


def copies_on_write(data: object) -> bool:
    """Whether a shallow copy of `data` keeps its values when the caller changes the original."""
    return isinstance(data, pd.DataFrame) and int(pd.__version__.partition(".")[0]) >= 3


def _exact(values: Any) -> Any:
    """Keep a list of integers with missing values as objects, if floats would round them."""
    if isinstance(values, list | tuple) and types.infer_dtype(values) in ("integer", "integer-na"):
        floats = pd.Series(values)
        if floats.dtype.kind == "f" and (floats.abs() >= 2**53).any():
            return np.array(values, dtype=object)
    return values


def _from_polars(column: Any) -> pd.Series:
    """Convert without pyarrow, keeping the order of an Enum's levels."""
    if column.dtype.is_integer() and (column.null_count() or "128" in str(column.dtype)):
        return pd.Series(_exact(column.to_list()), name=column.name)
    if column.dtype.is_numeric() or column.dtype.is_temporal():
        return pd.Series(column.to_numpy(), name=column.name)
    values = column.to_list()
    if type(column.dtype).__name__ == "Enum":
        values = pd.Categorical(values, categories=column.dtype.categories.to_list())
    return pd.Series(values, name=column.name)


def matrix_columns(name: Any, values: Any) -> dict[Any, Any]:
    """A vector under its name, or a matrix's columns as ``name[0]``, ``name[1]``, ..."""
    if np.ndim(values) != 2:
        return {name: _exact(values)}
    return {f"{name}[{i}]": part.array for i, (_, part) in enumerate(pd.DataFrame(values).items())}


def as_frame(data: Any, what: str, prefix: str | None = None) -> pd.DataFrame:
    """A pandas view of `data`, with text column names. `prefix` names the columns of an array."""
    if is_dask(data):
        raise TypeError(
            f"{what} is a Dask collection, which only HOCSystem.from_formula reads. This needs all "
            "rows in one place: call compute() on it first."
        )
    if _is_polars(data):
        data = data.collect() if hasattr(data, "collect") else data
        columns = data.get_columns() if hasattr(data, "get_columns") else [data]
        data = {column.name: _from_polars(column) for column in columns}
    elif hasattr(data, "to_pandas"):
        arrow = type(data).__module__.startswith("pyarrow")
        data = data.to_pandas(integer_object_nulls=True) if arrow else data.to_pandas()
    if isinstance(data, pd.Series):
        data = data.to_frame(f"{prefix}1" if data.name is None else data.name)
    elif isinstance(data, Mapping):
        data = {k: v for pair in data.items() for k, v in matrix_columns(*pair).items()}
        lengths = {name: len(values) for name, values in data.items() if np.ndim(values)}
        if len(set(lengths.values())) > 1:
            raise ValueError(f"The columns of {what} differ in length: {lengths}.")
        data = pd.DataFrame(data if lengths else [data])
    elif getattr(getattr(data, "dtype", None), "names", None):
        data = pd.DataFrame(data)
    elif not isinstance(data, pd.DataFrame):
        array = data if isinstance(data, np.ndarray) else np.asarray(data)
        if prefix is None or array.ndim not in (1, 2):
            kinds = "a DataFrame or a dict of columns" + (", or a 2-d array" if prefix else "")
            raise TypeError(f"{what} must be {kinds}, not {type(data).__name__}.")
        array = array[:, None] if array.ndim == 1 else array
        # Each column is about to be read several times, which is slow while they are interleaved.
        array = np.asfortranarray(array) if type(array) is np.ndarray else array
        names = [f"{prefix}{i + 1}" for i in range(array.shape[1])]
        data = pd.DataFrame(array, columns=pd.Index(names, dtype=object), copy=False)
    frame = data.copy(deep=False)
    if not all(isinstance(name, str) for name in frame.columns):
        frame.columns = [str(name) for name in frame.columns]
    return frame


def column(frame: pd.DataFrame, name: str) -> pd.Series:
    values = frame[name]
    if isinstance(values, pd.DataFrame):
        raise ValueError(f"The data have {values.shape[1]} columns named {name!r}; rename them.")
    return values


def index_levels(frame: pd.DataFrame) -> list[pd.Series]:
    rows = pd.RangeIndex(len(frame))
    return [frame.index.get_level_values(i).to_series(rows) for i in range(frame.index.nlevels)]


def column_or_level(frame: pd.DataFrame, name: str, kind: str) -> pd.Series:
    if name in frame.columns:
        return column(frame, name)
    if name in frame.index.names:
        return frame.index.get_level_values(name).to_series(frame.index)
    raise ValueError(unknown(kind, name, frame.columns))


def as_numbers(values: pd.Series, name: str) -> Array | None:
    """The column as float64 with NaN for missing values, or None if it does not hold numbers."""
    if isinstance(values.dtype, pd.CategoricalDtype):
        return None
    if types.is_complex_dtype(values.dtype):
        raise ValueError(f"{name!r} holds complex numbers.")
    if isinstance(values.dtype, np.dtype) and values.dtype.kind in "fiub":
        return np.asarray(values, dtype=float)
    if types.is_numeric_dtype(values.dtype) or types.is_bool_dtype(values.dtype):
        return values.to_numpy(dtype=float, na_value=np.nan)
    if values.dtype == object and types.infer_dtype(values.dropna()) in _NUMERIC_KINDS:
        return values.where(values.notna(), np.nan).to_numpy(dtype=float)
    return None


def as_column(values: Any, what: str) -> pd.Series:
    """One value for each row, from a list, an array or any package's Series."""
    if _is_polars(values):
        return _from_polars(values)
    if np.ndim(values) != 1:
        raise ValueError(f"{what} must be a column name, a Series or a one-dimensional array.")
    return pd.Series(_exact(values))


def as_index(values: pd.Series) -> pd.Index:
    """A column as labels, whose type is the same on every version of pandas."""
    return pd.Index(values.infer_objects(), tupleize_cols=False)


def aligned(values: pd.Series | pd.DataFrame, index: pd.Index, what: str) -> Any:
    """`values` in the row order of `index`, matched by label."""
    if values.index.equals(index):
        return values
    if not values.index.is_unique:
        raise ValueError(
            f"The index of {what} has duplicates and differs from the data's, so its rows cannot "
            "be matched. Give both the same index, or pass an array in the data's row order."
        )
    absent = ~index.isin(values.index)
    if absent.any():
        raise ValueError(
            f"The index of {what} does not match the data's: it lacks {quoted(index[absent], 3)}."
        )
    return values.reindex(index)


def aligned_to(values: pd.Series | pd.DataFrame, frame: pd.DataFrame, what: str) -> Any:
    """As `aligned`, but by a column of `frame` if the index of `values` is named after it."""
    name = values.index.name
    if name in frame.columns and name not in frame.index.names and column(frame, name).is_unique:
        keys = as_index(frame[name])
        if values.index.isin(keys).any():
            return aligned(values, keys, what).set_axis(frame.index)
    return aligned(values, frame.index, what)


def is_zero_one(values: pd.Series) -> bool:
    """Whether these are numbers that can be read as a mask: more than two, all 0, 1 or missing."""
    return len(values) > 2 and values.dtype.kind in "fiu" and values.dropna().isin([0, 1]).all()


def subset_rows(frame: pd.DataFrame, subset: Any, what: str = "subset") -> Array:
    """The positions that a boolean mask, or a list of index labels, selects."""
    if isinstance(subset, str):
        raise TypeError("subset must be a boolean mask or index labels, such as data['age'] > 30.")
    if isinstance(subset, slice):
        return np.arange(len(frame))[
            frame.index.slice_indexer(subset.start, subset.stop, subset.step)
        ]
    if isinstance(subset, range) and len(subset) > len(frame):
        raise ValueError(f"{what} names {len(subset):,} rows, but the data have {len(frame):,}.")
    chosen = subset if isinstance(subset, pd.Series) else pd.Series(list(subset))
    if len(chosen) == len(frame) and is_zero_one(chosen):  # no list of labels looks like this
        chosen = chosen.astype("boolean")
    if types.infer_dtype(chosen, skipna=True) == "boolean":
        if isinstance(subset, pd.Series):
            chosen = aligned_to(chosen, frame, what)
        if len(chosen) != len(frame):
            raise ValueError(f"{what} has {len(chosen)} entries for {len(frame)} rows of data.")
        if chosen.isna().any():
            raise ValueError(f"{what} has missing values; say what they mean with .fillna(False).")
        return np.flatnonzero(chosen.to_numpy(dtype=bool))
    labels = pd.Index(chosen.tolist())
    if isinstance(frame.index, pd.DatetimeIndex):
        labels = pd.DatetimeIndex(labels)
    if (absent := ~labels.isin(frame.index)).any():
        raise ValueError(
            f"subset names rows that are not in the data: {quoted(labels[absent], 3)}."
        )
    return np.flatnonzero(frame.index.isin(labels))
