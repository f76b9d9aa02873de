"""Turn whatever holds the user's data into pandas, and its columns into numbers or levels."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from hocsem.core.arrays import Array
from hocsem.errors import quoted, unknown, warn

_NUMBER_LIKE = re.compile(r"[\s'(+\-−$€£]*\d[\d\s.,'’_]*([eE][+-]?\d+)?[\s)%$€£-]*|[+-]?[.,]\d+")
_NUMERIC_KINDS = {"integer", "floating", "mixed-integer-float", "decimal", "boolean", "empty"}
MAX_CODED_LEVELS = 20


def _is_polars(data: object) -> bool:
    return type(data).__module__.startswith("polars")


def _from_polars(column: Any) -> pd.Series:
    """Convert without pyarrow, keeping the order of an Enum's levels."""
    if column.dtype.is_numeric() or column.dtype.is_temporal():
        return pd.Series(column.to_numpy(), name=column.name)
    values = column.to_list()
    if type(column.dtype).__name__ == "Enum":
        values = pd.Categorical(values, categories=column.dtype.categories.to_list())
    return pd.Series(values, name=column.name)


def as_frame(data: Any, what: str, prefix: str | None = None) -> pd.DataFrame:
    """A pandas view of `data`, with text column names. `prefix` names the columns of an array."""
    if _is_polars(data):
        data = data.collect() if hasattr(data, "collect") else data
        columns = data.get_columns() if hasattr(data, "get_columns") else [data]
        data = {column.name: _from_polars(column) for column in columns}
    elif hasattr(data, "to_pandas"):
        data = data.to_pandas()
    if isinstance(data, pd.Series):
        data = data.to_frame(f"{prefix}1" if data.name is None else data.name)
    elif isinstance(data, Mapping):
        lengths = {name: len(values) for name, values in data.items() if np.ndim(values)}
        if len(set(lengths.values())) > 1:
            raise ValueError(f"The columns of {what} differ in length: {lengths}.")
        data = pd.DataFrame(dict(data) if lengths else [dict(data)])
    elif getattr(getattr(data, "dtype", None), "names", None):
        data = pd.DataFrame(data)
    elif not isinstance(data, pd.DataFrame):
        array = data if isinstance(data, np.ndarray) else np.asarray(data)
        if prefix is None or array.ndim not in (1, 2):
            kinds = "a DataFrame or a dict of columns" + (", or a 2-d array" if prefix else "")
            raise TypeError(f"{what} must be {kinds}, not {type(data).__name__}.")
        array = array[:, None] if array.ndim == 1 else array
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


def holds_dates(values: pd.Series) -> bool:
    kind = types.infer_dtype(values, skipna=True)
    return kind.startswith(("date", "time")) or kind == "period"


def _split_number_like(values: pd.Series) -> tuple[list[str], list[str]]:
    texts = [str(value) for value in values.dropna().unique()[:2000]]
    numbers = [text for text in texts if _NUMBER_LIKE.fullmatch(text)]
    return numbers, sorted(set(texts) - set(numbers))


def _why_text(numbers: list[str], others: list[str]) -> str:
    """Explain how a column of numbers came to be text."""
    marked = [text for text in numbers if re.search(r"\d[,'’\s]\d|\..*\.", text)]
    if marked:
        return (
            f"It looks like numbers with decimal commas or thousands marks, such as {marked[0]!r}; "
            "read the file with pandas.read_csv(..., decimal=..., thousands=...)."
        )
    if others:
        return (
            f"It looks like numbers except for {quoted(others, 3)}; if those mean missing, "
            "read the file with pandas.read_csv(..., na_values=...)."
        )
    return f"It looks like numbers stored as text, such as {numbers[0]!r}; use pandas.to_numeric."


def not_numeric(values: pd.Series, name: str) -> ValueError:
    """The error for a left-hand variable that is text, categories or dates."""
    numbers, others = _split_number_like(values)
    kind = "categorical" if isinstance(values.dtype, pd.CategoricalDtype) else "text"
    kind = "a date or time" if holds_dates(values) else kind
    hint = _why_text(numbers, others) if len(numbers) > len(others) else ""
    return ValueError(
        f"The left-hand variable {name!r} is {kind}; it must be numeric. {hint}".strip()
    )


def check_text_control(values: pd.Series, name: str) -> None:
    """Stop numbers or dates that arrived as text from becoming hundreds of dummies."""
    as_levels = f"To use each value as a level, write C({name}) or make the column categorical."
    if holds_dates(values):
        raise ValueError(f"The control {name!r} holds dates or times, not numbers. {as_levels}")
    numbers, others = _split_number_like(values)
    if len(numbers) > len(others):
        if len(numbers) > MAX_CODED_LEVELS or not all(text.isdigit() for text in numbers):
            raise ValueError(
                f"The control {name!r} is text. {_why_text(numbers, others)} {as_levels}"
            )
        if others:
            warn(
                f"The control {name!r} is text, so it becomes dummies. {_why_text(numbers, others)}"
            )
    spellings: dict[str, list[str]] = {}
    for text in numbers + others:
        spellings.setdefault(" ".join(text.split()).casefold(), []).append(text)
    for plain, texts in spellings.items():
        if len(texts) > 1 or not plain:
            problem = "differ only in case or spacing" if plain else "are blank"
            warn(f"Levels of {name!r} {problem}, and each gets a dummy: {quoted(texts)}.")
            break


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


def subset_rows(frame: pd.DataFrame, subset: Any) -> Array:
    """The positions that a boolean mask, or a list of index labels, selects."""
    if isinstance(subset, str):
        raise TypeError("subset must be a boolean mask or index labels, such as data['age'] > 30.")
    if isinstance(subset, slice):
        return np.arange(len(frame))[
            frame.index.slice_indexer(subset.start, subset.stop, subset.step)
        ]
    chosen = subset if isinstance(subset, pd.Series) else pd.Series(list(subset))
    if types.infer_dtype(chosen, skipna=True) == "boolean":
        if isinstance(subset, pd.Series):
            chosen = aligned(subset, frame.index, "subset")
        if len(chosen) != len(frame):
            raise ValueError(f"subset has {len(chosen)} entries for {len(frame)} rows of data.")
        if chosen.isna().any():
            raise ValueError("subset has missing values; say what they mean with .fillna(False).")
        return np.flatnonzero(chosen.to_numpy(dtype=bool))
    labels = pd.Index(chosen.tolist())
    if isinstance(frame.index, pd.DatetimeIndex):
        labels = pd.DatetimeIndex(labels)
    if (absent := ~labels.isin(frame.index)).any():
        raise ValueError(
            f"subset names rows that are not in the data: {quoted(labels[absent], 3)}."
        )
    return np.flatnonzero(frame.index.isin(labels))
