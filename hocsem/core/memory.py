"""Compute nothing twice.

A result is kept with the object that it is about, which never changes, for as long as that lives.
`remembered` does so for a function, as `cached_property` does for an attribute. A result that is
saved to files lies in a field of its object instead, and `once` fills that.
"""

from collections.abc import Callable, Hashable
from functools import wraps
from typing import Any, TypeVar, cast

F = TypeVar("F", bound=Callable[..., Any])
T = TypeVar("T")

MEMORY = "remembered"  # the attribute that holds an object's results


def once(results: dict[Any, T], key: Hashable, compute: Callable[[], T]) -> T:
    """``results[key]``, which is computed if it is not there yet."""
    if key not in results:
        results[key] = compute()
    return results[key]


def remembered(function: F) -> F:
    """Keep each result with the first argument. The others are hashable and given by position."""

    @wraps(function)
    def lookup(owner: Any, *arguments: Any) -> Any:
        key = function.__module__, function.__qualname__, *arguments
        return once(vars(owner).setdefault(MEMORY, {}), key, lambda: function(owner, *arguments))

    return cast(F, lookup)
