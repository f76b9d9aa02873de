"""Identifiers: the levels of absorbed effects, of clusters and of dummies, all read one way.

They are kept as the values they are, and never pass through floats, which cannot tell long ones
apart.
"""

import re
import unicodedata
from collections.abc import Collection, Hashable, Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import infer_dtype, is_float_dtype, is_numeric_dtype

from hocsem.core.arrays import Array
from hocsem.errors import quoted
from hocsem.storage.codec import is_plain

_NUMBER_LIKE = re.compile(r"[\s'(+\-−$€£]*\d[\d\s.,'’_]*([eE][+-]?\d+)?[\s)%$€£-]*|[+-]?[.,]\d+")
_FLAGGED = re.compile(r"\s*[<>~]?\s*[-+]?\d+([.,]\d+)?\s*(\(?[A-Za-z]{1,3}\)?|[*+†]+)?\s*")
MOST_CODES, LEVELS_INSPECTED = 20, 2000
_WHOLE_NUMBER = re.compile(r"0*(\d+?)(\.0*)?")


def require_hashable(values: pd.Series, name: str) -> None:
    if values.dtype != object or infer_dtype(values) in ("string", "integer"):
        return
    for strange in (value for value in values if not isinstance(value, Hashable)):
        raise ValueError(
            f"{name!r} holds objects that are neither numbers nor levels, such as {strange!r}. "
            "For Stata's missing values, read the file with convert_missing=False."
        )


def _levels(values: pd.Series, name: str) -> tuple[Array, pd.Index]:
    """The levels are plain values, whether the column is nullable, categorical or neither."""
    require_hashable(values, name)
    codes, levels = pd.factorize(values)
    if is_numeric_dtype(levels) or isinstance(levels, pd.CategoricalIndex):
        dtype = getattr(levels.dtype, "numpy_dtype", None)
        return codes, pd.Index(np.asarray(levels, dtype), tupleize_cols=False)
    return codes, levels


def read(columns: Sequence[pd.Series], name: str) -> tuple[Array, pd.Index]:
    """Each row's code, -1 if it is missing, and the levels in the order of their first rows.

    Several columns make one level of each combination.
    """
    parts = [_levels(values, name) for values in columns]
    codes = parts[0][0]
    if len(parts) == 1:
        return parts[0]
    known = np.flatnonzero(np.all([own >= 0 for own, _ in parts], axis=0))
    combined = codes[known]
    for own, levels in parts[1:]:
        combined = pd.factorize(combined * len(levels) + own[known])[0]
    codes = np.full(len(codes), -1)
    codes[known] = combined
    first = known[np.unique(combined, return_index=True)[1]]
    return codes, pd.MultiIndex([levels for _, levels in parts], [own[first] for own, _ in parts])


def interaction(text: str, columns: Collection[Any]) -> list[str]:
    """The columns that ``"ind:year"`` combines. Any other text is one name."""
    parts = [part.strip() for part in re.split("[:^]", text)]
    return parts if text not in columns and all(part in columns for part in parts) else [text]


def saved(level: Any) -> Any:
    """A level as a saved file holds it: an object of the user's own class becomes its text."""
    if isinstance(level, tuple):
        return tuple(map(saved, level))
    return level if is_plain(level) else str(level)


def recode(codes: Array, found: Iterable[Any], levels: Iterable[Any]) -> Array:
    """Turn positions in `found` into positions in `levels`, which may come from a saved file.

    A code is -1 if the value is missing, or is not among `levels`.
    """
    position = {level: i for i, level in enumerate(levels)}
    places = [position[v] if v in position else position.get(saved(v), -1) for v in found]
    return np.array([*places, -1], dtype=int).take(codes)


def _meaning(level: Any) -> str:
    """What a level is, apart from its type, case, leading zeros and what cannot be seen."""
    written = level.decode("latin-1") if isinstance(level, bytes) else str(level)
    spaced = " ".join(unicodedata.normalize("NFC", written).split())
    plain = "".join(filter(str.isprintable, spaced)).casefold()
    number = _WHOLE_NUMBER.fullmatch(plain)
    return number[1] if number else plain


def _check_one(levels: pd.Index, name: str) -> None:
    if_real = "If they are as they should be, number them with pd.factorize()."
    if is_float_dtype(levels):
        if (np.abs(levels) > 2.0 ** (24 if levels.dtype.itemsize == 4 else 53)).any():
            raise ValueError(
                f"{name!r} holds ids as floats that are too large to be exact, so different ids "
                f"may have become one. Read the column as text, or with dtype='Int64'. {if_real}"
            )
        return
    first: dict[str, Any] = {}
    for level in [] if levels.dtype.kind in "iubmM" else levels.tolist():
        if not (meaning := _meaning(level)):
            raise ValueError(
                f"A level of {name!r} is blank. Replace it with NaN if it is missing, or name it."
            )
        if first.setdefault(meaning, level) is not level:
            raise ValueError(
                f"Levels of {name!r} differ only in case, spacing, leading zeros or type: "
                f"{quoted([first[meaning], level])}. Spell each in one way, as with "
                f".astype(str).str.strip().str.lower(). {if_real}"
            )


def check(levels: pd.Index, names: Sequence[str]) -> None:
    """Refuse one id that is spelled two ways, or two that floats may have merged.

    `names` are those of the columns that the levels combine.
    """
    parts = levels.levels if isinstance(levels, pd.MultiIndex) else [levels]
    for own, name in zip(parts, names, strict=True):
        _check_one(own, name)


def why_text(values: pd.Series) -> str:
    """If a column that is not numeric is mostly numbers, how to read it as those; else empty.

    A few whole numbers with nothing else are taken for the codes of categories.
    """
    texts = [str(value) for value in values.dropna().unique()[:LEVELS_INSPECTED]]
    numbers = [text for text in texts if _NUMBER_LIKE.fullmatch(text)]
    is_coded = isinstance(values.dtype, pd.CategoricalDtype)
    flagged = [text for text in texts if _FLAGGED.fullmatch(text) and text not in numbers]
    others = sorted(set(texts) - set(numbers))
    if len(flagged + numbers) > max(len(others) - len(flagged), MOST_CODES) and flagged:
        return f"It looks like numbers with flags or units, such as {flagged[0]!r}. Strip those."
    if len(numbers) <= len(others) or (is_coded and (not others or len(numbers) <= MOST_CODES)):
        return ""
    if marked := [text for text in numbers if re.search(r"\d[,'’\s]\d|\..*\.", text)]:
        return (
            f"It looks like numbers with decimal commas or thousands marks, such as {marked[0]!r}. "
            "Read the file with pd.read_csv(..., decimal=..., thousands=...)."
        )
    if others:
        return (
            f"It looks like numbers except for {quoted(others, 3)}. If those mean missing, read "
            "the file with na_values=. If they are Stata's labels, use convert_categoricals=False."
        )
    if len(numbers) <= MOST_CODES and all(map(str.isdigit, numbers)):
        return ""
    odd = numbers[np.isnan(pd.to_numeric(numbers, errors="coerce")).argmax()]
    return f"It looks like numbers stored as text, such as {odd!r}. Convert it with pd.to_numeric."
