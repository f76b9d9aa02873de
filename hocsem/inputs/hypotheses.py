"""Linear restrictions on coefficients that are indexed by (equation, term)."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import patsy

from hocsem.core.arrays import Array
from hocsem.errors import unknown

_NUMBER = r"(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"


def _aliases(index: pd.MultiIndex) -> dict[str, int]:
    """``equation:term`` for every coefficient, and the bare term where only one equation has it."""
    terms = index.get_level_values(1)
    bare = {terms[i]: int(i) for i in np.flatnonzero(~terms.duplicated(keep=False))}
    full: dict[str, int] = {}
    for i, (equation, term) in enumerate(index):
        for left in (equation, f'Q("{equation}")', f"Q('{equation}')"):
            full |= {f"{left}:{right}": i for right in (term, f'Q("{term}")', f"Q('{term}')")}
    return bare | {f"Q({q}{term}{q})": i for term, i in bare.items() for q in "\"'"} | full


def _from_text(text: str, index: pd.MultiIndex) -> tuple[Array, Array]:
    """Swap each name for a plain token first, since names may hold operators and digits."""
    aliases = {
        a: i for a, i in _aliases(index).items() if a in text and not re.fullmatch(_NUMBER, a)
    }
    names = "|".join(map(re.escape, sorted(aliases, key=len, reverse=True))) or "(?!)"
    pattern = re.compile(rf"({names})(?![\w:.\[])|({_NUMBER}(?![\w:])|[-+*/=(),\s])|([^-+*/=,\s]+)")
    used: list[int] = []

    def token(found: re.Match[str]) -> str:
        if found[3]:
            message = unknown("coefficient", found[3], (":".join(pair) for pair in index))
            raise ValueError(f"{message} A coefficient is written equation:term.")
        if not found[1]:
            return found[2]
        used.append(aliases[found[1]])
        return f" x{used[-1]}_ "

    plain = pattern.sub(token, text)
    columns = sorted(set(used))
    try:
        parsed = patsy.DesignInfo([f"x{i}_" for i in columns] or ["x"]).linear_constraint(plain)
    except patsy.PatsyError as error:
        raise ValueError(f"Cannot read the restriction {text!r}: {error.message}.") from error
    matrix = np.zeros((len(parsed.coefs), len(index)))
    matrix[:, columns] = parsed.coefs
    return matrix, parsed.constants[:, 0]


def parse_restrictions(given: Any, index: pd.MultiIndex) -> tuple[Array, Array]:
    """Read ``R @ params = q`` from text, a list of texts, a dict, R, or the pair (R, q)."""
    if isinstance(given, list | tuple) and given and all(isinstance(item, str) for item in given):
        given = ", ".join(given)
    if isinstance(given, str):
        return _from_text(given, index)
    if isinstance(given, Mapping):
        names = [":".join(key) if isinstance(key, tuple) else key for key in given]
        given = (_from_text(", ".join(names), index)[0], list(given.values()))
    matrix, values = given if isinstance(given, tuple) and len(given) == 2 else (given, 0.0)
    if isinstance(matrix, pd.Series):
        matrix = matrix.to_frame().T
    if isinstance(matrix, pd.DataFrame) and isinstance(matrix.columns, pd.MultiIndex):
        for key in matrix.columns.difference(index):
            raise ValueError(unknown("coefficient", key, index))
        matrix = matrix.reindex(columns=index, fill_value=0)
    matrix, values = np.atleast_2d(np.array(matrix, dtype=float)), np.ravel(values).astype(float)
    if matrix.ndim != 2 or matrix.shape[1] != len(index) or len(values) not in (1, len(matrix)):
        raise ValueError(
            f"A restriction matrix needs {len(index)} columns, one for each coefficient, and one "
            f"value for each row; got shape {matrix.shape} and {len(values)} values."
        )
    if not (np.isfinite(matrix).all() and np.isfinite(values).all() and matrix.any(axis=1).all()):
        raise ValueError("Each restriction must be finite and involve some coefficient.")
    return matrix, np.broadcast_to(values, len(matrix))


def describe(matrix: Array, index: pd.MultiIndex) -> list[str]:
    """Each row of `matrix` as text."""
    rows = []
    for row in matrix:
        parts = [
            f"{'-' if row[i] < 0 else '+'} {'' if abs(row[i]) == 1 else f'{abs(row[i]):g} * '}"
            + ":".join(index[i])
            for i in np.flatnonzero(row)
        ]
        rows.append(" ".join(parts).removeprefix("+ "))
    return rows
