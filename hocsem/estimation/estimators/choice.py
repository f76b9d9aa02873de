"""Choose an estimator by the options of `fit`, or by its name in a saved file."""

from typing import Any, get_args

import numpy as np

from hocsem.estimation.estimators.base import Estimator
from hocsem.inputs import options as check
from hocsem.storage.codec import record


def methods() -> dict[str, type[Estimator]]:
    """The estimators that ``fit(method=)`` offers, with the default first."""
    offered = [name for name, kind in Estimator.kinds.items() if kind.options is not None]
    return {name: Estimator.kinds[name] for name in (*get_args(check.Method), *offered)}


def choose_estimator(
    size: int,
    rank: int,
    order: Any,
    method: Any,
    uncorrelated: Any,
    rng: np.random.Generator,
    w1: Any,
    w2: Any,
    orientation: Any,
) -> Estimator:
    orders, uncorrelated = check.parse_orders(order, size), check.flag("uncorrelated", uncorrelated)
    kind = methods()[check.choice("method", method, methods())]
    check.choice("orientation", orientation, get_args(check.Orientation))
    for name, value in (("w1", w1), ("w2", w2)):
        if value is not None and name not in (kind.options or ()):
            raise ValueError(f"{name} belongs to method='eigen', and not to method={method!r}.")
    given = {"w1": w1, "w2": w2, "orientation": orientation}
    return kind(orders, rank, uncorrelated).configured(size, given, rng)


def _saved(name: str, orders: Any, rank: Any, uncorrelated: Any, settings: Any) -> Estimator:
    kind = Estimator.kinds[check.choice("method", name, Estimator.kinds)]
    orders = check.parse_orders(orders, check.integer("rank", rank, 1))
    return kind(orders, rank, check.flag("uncorrelated", uncorrelated), **settings)


record("estimator", _saved)(Estimator)
