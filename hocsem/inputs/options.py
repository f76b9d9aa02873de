"""Check the options of `fit` and its relatives."""

import numbers
from collections.abc import Collection
from typing import Any, Literal

import numpy as np

from hocsem.errors import quoted
from hocsem.inputs import limits

Method = Literal["refined", "eigen", "phase", "likelihood"]
CovType = Literal["auto", "delta", "jackknife", "cluster", "HAC", "bootstrap"]
Orientation = Literal["sum", "largest"]
Order = int | tuple[int, ...]
Seed = int | np.random.Generator


MIN_REPS = 9


def choice(name: str, value: Any, allowed: Collection[str]) -> str:
    if not isinstance(value, str) or value not in allowed:
        raise ValueError(f"{name} must be one of {quoted(allowed)}, not {value!r}.")
    return value


def integer(name: str, value: Any, low: int, high: int | None = None) -> int:
    whole = isinstance(value, numbers.Integral) and not isinstance(value, bool)
    if not whole or value < low or (high is not None and value > high):
        span = f"of at least {low}" if high is None else f"from {low} to {high}"
        raise ValueError(f"{name} must be an integer {span}, not {value!r}.")
    return int(value)


def size(name: str, value: Any, low: int, limit: int) -> int:
    return limits.at_most(name, integer(name, value, low), limit)


def reps(value: Any) -> int:
    return size("reps", value, MIN_REPS, limits.MAX_REPS)


def finite(name: str, value: Any) -> float:
    if not isinstance(value, numbers.Real) or not np.isfinite(float(value)):
        raise ValueError(f"{name} must be a finite number, not {value!r}.")
    return float(value)


def flag(name: str, value: Any) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise ValueError(f"{name} must be True or False, not {value!r}.")
    return bool(value)


def level(alpha: Any) -> float:
    if not isinstance(alpha, numbers.Real) or not 0 < float(alpha) < 1:
        raise ValueError(f"alpha must be between 0 and 1, such as 0.05 for 95%, not {alpha!r}.")
    return float(alpha)


def workers(n_jobs: Any) -> int:
    if n_jobs == 0 or not isinstance(n_jobs, numbers.Integral):
        raise ValueError(f"n_jobs must be a nonzero integer (-1 uses every core), not {n_jobs!r}.")
    return int(n_jobs)


def generator(rng: Any) -> np.random.Generator:
    if rng is not None and not isinstance(rng, np.random.Generator):
        if not isinstance(rng, numbers.Integral) or int(rng) < 0:
            raise ValueError(f"rng must be an integer from 0 or a numpy Generator, not {rng!r}.")
        rng = int(rng)
    return np.random.default_rng(rng)


def draw_seed(rng: Any) -> int:
    """One integer behind all later draws, so that lazy results do not depend on timing."""
    return int(generator(rng).integers(2**63))


def parse_orders(order: Any, size: int) -> tuple[int, ...]:
    given = order if isinstance(order, tuple | list) and order else [order]
    orders = tuple(sorted({integer("order", item, 3) for item in given}))
    limits.check_order(orders[-1], size)
    return orders
