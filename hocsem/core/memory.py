"""Compute nothing twice."""

from collections.abc import Callable
from functools import wraps
from typing import Any, TypeVar, cast

F = TypeVar("F", bound=Callable[..., Any])
MEMORY = "remembered"  # the attribute that holds an object's results


def remembered(function: F) -> F:
    """Keep each result with the function's first argument, for as long as that object lives.

    The object must never change, and the other arguments must be hashable and given by position.
    """

    @wraps(function)
    def lookup(owner: Any, *arguments: Any) -> Any:
        results = vars(owner).setdefault(MEMORY, {})
        key = function.__module__, function.__qualname__, *arguments
        if key not in results:
            results[key] = function(owner, *arguments)
        return results[key]

    return cast(F, lookup)
