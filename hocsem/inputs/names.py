"""Find the variables, equations, terms and columns that a user names.

Results spell a term in one way, as ``I(z ** 2)``, and a two-level column name as the text of its
tuple. A name matches whatever its spacing and its quotation marks.
"""

import ast
import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
from pandas.api.types import is_list_like, is_scalar

from hocsem.errors import quoted, unknown

MOST_NAME_PARTS = 20  # a longer tuple is data, and not a column's name
_QUOTED = re.compile(r"""\bQ\(\s*("[^"]*"|'[^']*'|\([^()]*\))\s*\)""")


def canonical(name: Any) -> str:
    """A name as results spell it: ``Q("log wage")`` is ``log wage``, and a column 0 is "0"."""
    if isinstance(name, tuple):
        return str(tuple(part.item() if isinstance(part, np.generic) else part for part in name))
    found = _QUOTED.fullmatch(name) if isinstance(name, str) else None
    return str(ast.literal_eval(found[1]) if found else name)


def compact(name: Any) -> str:
    """A name without ``Q``, without spaces around its symbols, and with single quotation marks."""
    text = _QUOTED.sub(lambda found: canonical(found[0]), canonical(name))
    return re.sub(r"\s*([^\w\s])\s*", r"\1", text.strip()).replace('"', "'")


def factors(term: str) -> list[str]:
    """The parts of an interaction such as ``x:C(g)[T.2]``."""
    return re.split(r":(?![^\[(]*[\])])", term)


def _find(name: Any, spellings: Sequence[list[str]], any_order: bool = False) -> int | None:
    """Exact spellings come first. With `any_order`, the interaction a:b is also b:a."""
    for names in spellings:
        for spelling in (name, canonical(name)):
            if spelling in names:
                return names.index(spelling)

    def key(own: Any) -> list[str]:
        return sorted(factors(compact(own))) if any_order else [compact(own)]

    for names in spellings:
        if len(same := [i for i, own in enumerate(names) if key(own) == key(name)]) == 1:
            return same[0]
    return None


def position(name: Any, kind: str, *spellings: list[str]) -> int:
    """Where `name` stands in the first of several parallel lists that has it."""
    if (found := _find(name, spellings, any_order=kind == "term")) is None:
        raise ValueError(unknown(kind, name, [item for names in spellings for item in names]))
    return found


def spelled(given: Any, names: Iterable[Any]) -> Any:
    """A name, or a list of them, as `names` spell it. Data and other names stay as they are.

    A tuple is one name if it is among `names`, and else a list.
    """
    known = [name for name in names if isinstance(name, str)]
    levels = (
        isinstance(given, tuple) and len(given) <= MOST_NAME_PARTS and all(map(is_scalar, given))
    )
    if isinstance(given, str) or levels:
        if (found := _find(given, [known])) is not None:
            return known[found]
        # pandas gives a column that has only the first of two levels an empty second one.
        if (padded := str((given, ""))) in known:
            return padded
    if isinstance(given, list | tuple) and len(given) <= len(known):
        parts = [spelled(part, known) for part in given]
        return parts if isinstance(given, list) else tuple(parts)
    return given


def listed(given: Any, names: Iterable[str]) -> list[Any]:
    """One name or several, as a list."""
    given = spelled(given, names) if isinstance(given, tuple) else given
    return list(given) if is_list_like(given) else [given]


def select(wanted: Any, kind: str, names: Sequence[str]) -> list[int]:
    """The positions of one name, of several, or (for None) of all."""
    chosen = names if wanted is None else listed(wanted, names)
    return [position(name, kind, list(names)) for name in chosen]


def recursive_order(recursive: Any, names: list[str], what: str = "recursive") -> tuple[int, ...]:
    ordered = is_list_like(recursive, allow_sets=False) and not isinstance(recursive, Mapping)
    order = select(recursive, "variable", names) if ordered else []
    if sorted(order) != list(range(len(names))):
        raise ValueError(
            f"{what} must list each of {quoted(names)} once, the most exogenous first, not "
            f"{recursive!r}."
        )
    return tuple(order)
