"""Linear restrictions on coefficients that are indexed by (equation, term)."""

import itertools
import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import patsy

from hocsem.core.arrays import Array
from hocsem.errors import unknown
from hocsem.inputs.names import canonical, compact, factors

_NUMBER = r"(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"
_OTHER = r"(?:\([^()]*\)|[^-+*/=,\s])+"  # a name that is not known


def _spellings(index: pd.MultiIndex) -> dict[str, int]:
    """``equation:term`` for every coefficient, and the bare term where only one equation has it."""
    bare: dict[str, list[int]] = {}
    full: dict[str, list[int]] = {}
    for i, (equation, term) in enumerate(index):
        orders = itertools.islice(itertools.permutations(factors(compact(term))), 24)
        for spelling in set(map(":".join, orders)):
            bare.setdefault(spelling, []).append(i)
            full.setdefault(f"{compact(equation)}:{spelling}", []).append(i)
    return {name: own[0] for name, own in (bare | full).items() if len(own) == 1}


def _from_text(given: str, index: pd.MultiIndex) -> tuple[Array, Array]:
    """Swap each name for a plain token first, since names may hold operators and digits."""
    text = compact(given)
    aliases = {
        a: i for a, i in _spellings(index).items() if a in text and not re.fullmatch(_NUMBER, a)
    }
    names = "|".join(map(re.escape, sorted(aliases, key=len, reverse=True))) or "(?!)"
    pattern = re.compile(rf"({names})(?![\w:.\[])|({_NUMBER}(?![\w:])|[-+*/=(),\s])|({_OTHER})")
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
        raise ValueError(f"Cannot read the restriction {given!r}: {error.message}.") from error
    matrix = np.zeros((len(parsed.coefs), len(index)))
    matrix[:, columns] = parsed.coefs
    return matrix, parsed.constants[:, 0]


def _from_keys(keys: Any, index: pd.MultiIndex) -> Array:
    """A row for each key: text, a pair (equation, term), or a term with a two-level name."""
    names = []
    for key in keys:
        pair = isinstance(key, tuple) and canonical(key) not in index.get_level_values(1)
        parts = key if pair else [key]
        names.append(":".join(p if isinstance(p, str) else canonical(p) for p in parts))
    return _from_text(", ".join(names), index)[0]


def parse_restrictions(given: Any, index: pd.MultiIndex) -> tuple[Array, Array]:
    """Read ``R @ params = q`` from text, a list of texts, a dict, R, or the pair (R, q)."""
    if isinstance(given, list | tuple) and given and all(isinstance(item, str) for item in given):
        given = ", ".join(given)
    if isinstance(given, str):
        return _from_text(given, index)
    if isinstance(given, Mapping):
        given = (_from_keys(given, index), list(given.values()))
    matrix, values = given if isinstance(given, tuple) and len(given) == 2 else (given, 0.0)
    if isinstance(matrix, pd.Series):
        matrix = matrix.to_frame().T
    if isinstance(matrix, pd.DataFrame) and isinstance(matrix.columns, pd.MultiIndex):
        if all(key in index for key in matrix.columns):
            matrix = matrix.reindex(columns=index, fill_value=0)
        else:
            matrix = matrix.to_numpy(float) @ _from_keys(matrix.columns, index)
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
