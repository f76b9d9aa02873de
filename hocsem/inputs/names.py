"""Find the variables, equations and terms that a user names."""

import ast
import re
from collections.abc import Mapping, Sequence
from typing import Any

from pandas.api.types import is_list_like

from hocsem.errors import quoted, unknown

_QUOTED = re.compile(r"""\bQ\(\s*("(?:[^"\\]|\\.)*"|'(?:[^'\\]|\\.)*')\s*\)""")


def canonical(name: Any) -> str:
    """A name as results spell it: ``Q("log wage")`` is ``log wage``, and a column 0 is "0"."""
    found = _QUOTED.fullmatch(name) if isinstance(name, str) else None
    return str(ast.literal_eval(found[1]) if found else name)


def as_code(name: Any) -> str:
    """A name in a form that is equal for ``I(z**2)`` and ``I(z ** 2)``."""
    text = canonical(name)
    try:
        return ast.unparse(ast.parse(text.strip(), mode="eval")) if "(" in text else text
    except (SyntaxError, ValueError):
        return text


def position(name: Any, kind: str, *spellings: list[str]) -> int:
    """Where `name` stands in the first of several parallel lists that has it."""
    for names in spellings:
        for spelling in (name, canonical(name)):
            if spelling in names:
                return names.index(spelling)
    for names in spellings:
        if as_code(name) in (codes := list(map(as_code, names))):
            return codes.index(as_code(name))
    raise ValueError(unknown(kind, name, [item for names in spellings for item in names]))


def select(wanted: Any, kind: str, names: Sequence[str]) -> list[int]:
    """The positions of one name, of several, or (for None) of all. A tuple may be one name."""
    several = is_list_like(wanted) and not (isinstance(wanted, tuple) and str(wanted) in names)
    listed = names if wanted is None else wanted if several else [wanted]
    return [position(name, kind, list(names)) for name in listed]


def recursive_order(recursive: Any, names: list[str], what: str = "recursive") -> tuple[int, ...]:
    ordered = is_list_like(recursive, allow_sets=False) and not isinstance(recursive, Mapping)
    order = select(recursive, "variable", names) if ordered else []
    if sorted(order) != list(range(len(names))):
        raise ValueError(
            f"{what} must list each of {quoted(names)} once, the most exogenous first, not "
            f"{recursive!r}."
        )
    return tuple(order)
