"""The one interface through which every model, jackknife and bootstrap calls an estimator.

An estimator solves, differentiates, and matches one solution to another. Which checks suit it, and
what to say when they fail, is in `checks.profiles`.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any, ClassVar, Literal, NamedTuple, get_args

import numpy as np

from hocsem.core.arrays import Array, inverse
from hocsem.core.statistics import match, without_excluded
from hocsem.estimation.estimators.laws import Garch
from hocsem.estimation.first_stage.in_memory import InMemoryStage
from hocsem.estimation.first_stage.residuals import Residuals
from hocsem.estimation.first_stage.stage import FirstStage
from hocsem.estimation.variance.influence_functions import Influence
from hocsem.inputs import options as check
from hocsem.storage.codec import record

# The zeros that an estimator imposes on the equations. Most impose none.


@dataclass(frozen=True, eq=False)
class Zeros:
    """A recursive `order` of the variables, and the terms (r, d + k) that are `excluded`.

    `sizes` cut the order into blocks, within which there may be feedback. Without them each
    variable is a block. Without any zeros, `excluded` may have one column, which broadcasts.
    The equations of the variables that are `unsolved` are not estimated, and so use no cumulants.
    """

    order: tuple[int, ...]
    excluded: Array
    sizes: tuple[int, ...] = ()
    unsolved: tuple[int, ...] = ()

    @cached_property
    def blocks(self) -> list[list[int]]:
        """The variables of each block, the most exogenous block first."""
        if not self.order:
            return [list(range(len(self.excluded)))]
        ends = np.cumsum(self.sizes or [1] * len(self.order))
        return [block.tolist() for block in np.split(np.array(self.order), ends[:-1])]

    @property
    def is_triangular(self) -> bool:
        """Whether the order leaves no feedback at all."""
        return bool(self.order) and not self.sizes

    @cached_property
    def later(self) -> Array:
        """Entry (i, j) says that variable j is in a later block than variable i."""
        places = np.empty(len(self.excluded), dtype=int)
        for place, block in enumerate(self.blocks):
            places[block] = place
        return places[:, None] < places

    @property
    def same_block(self) -> Array:
        """Entry (i, j) says that variables i and j are in one block."""
        return ~self.later & ~self.later.T

    @cached_property
    def pairs(self) -> Array:
        """Which errors' cumulants ``cum(S_i, S_j, ..., S_j)`` are taken to be zero."""
        pairs = ~self.later & ~np.eye(len(self.excluded), dtype=bool)
        pairs[list(self.unsolved)] = False
        return pairs

    @cached_property
    def zeros(self) -> Array:
        """The coefficients that are zero, by the order or by exclusion."""
        zeros = self.excluded.copy()
        if self.order:
            zeros[:, : len(zeros)] |= self.later
        return zeros

    @cached_property
    def restricted(self) -> tuple[int, ...]:
        """The equations that exclude something, or that are part of an order."""
        return tuple(np.flatnonzero(self.excluded.any(axis=1) | bool(self.order)).tolist())

    @cached_property
    def may_swap(self) -> Array:
        """Entry (i, j) says that equations i and j obey the same zeros, so labels may swap them."""
        free, size = ~self.excluded.any(axis=1), len(self.excluded)
        return np.asarray((np.outer(free, free) & self.same_block) | np.eye(size, dtype=bool))

    @cached_property
    def pinned(self) -> tuple[int, ...]:
        """The equations whose zeros tie them to their own columns, which no label may move."""
        return tuple(i for i in self.restricted if self.excluded[i].any() or [i] in self.blocks)

    @cached_property
    def controls(self) -> Array:
        """The controls (r, k) that each equation excludes."""
        return self.excluded[:, len(self.excluded) :]

    @cached_property
    def instruments(self) -> Array:
        """The controls that some equation excludes."""
        return np.flatnonzero(self.controls.any(axis=0))

    @cached_property
    def instrumented(self) -> Array:
        """Which equations exclude at least as many controls as they have slopes."""
        slopes = (~self.zeros[:, : len(self.zeros)]).sum(axis=1) - 1
        return np.asarray(self.controls.sum(axis=1) >= slopes)

    def reduced_form(self, stage: FirstStage, mixing: Array) -> Array:
        """The coefficients (B, d, k) on the controls that the zeros imply."""
        if not self.restricted:
            return stage.coef
        precision = stage.controls.precision[0]
        return mixing @ without_excluded(inverse(mixing) @ stage.coef, self.controls, precision)


class Derivative(NamedTuple):
    """The chain rule: each observation's influence on m moments, and the derivatives in those."""

    moments: Influence
    d_mixing: Array  # (B, m, d, r), up to the scale of each column
    d_cov: Array  # (B, m, d, d)


@dataclass(frozen=True)
class Estimator(ABC):
    """Finds `rank` columns of the mixing matrix, given that the cumulants `orders` are diagonal.

    A subclass's further fields are its `settings`, which are saved with a result.
    """

    orders: tuple[int, ...]
    rank: int
    uncorrelated: bool = False

    name: ClassVar[str]
    """What a saved result calls it."""

    options: ClassVar[tuple[str, ...] | None] = None
    """Its own arguments of `fit`. None if users cannot select it by ``fit(method=)``."""

    bounded: ClassVar[bool] = False
    """Whether it uses bounded functions of the shocks, and not their cumulants."""

    has_scales: ClassVar[bool] = False
    """Whether it lets the shocks' scales change from row to row."""
    takes_zeros: ClassVar[bool] = False
    """Whether `recursive` and `exclude` can be added to its options."""
    needs_stability: ClassVar[bool] = False
    """Whether it exists only in a stable VAR."""
    is_linear: ClassVar[bool] = False
    """Whether its one column is a plain covariance, and so is normal even if it is near zero."""
    redrawn: ClassVar[Literal["apart", "together", "in blocks"]] = "apart"
    """How a resample must draw its errors. "apart": each error on its own. "together": whole
    rows, with any data that belong to them. "in blocks": runs of consecutive rows."""

    kinds: ClassVar[dict[str, type["Estimator"]]] = {}
    """Every estimator, by its `name`."""

    def __init_subclass__(cls) -> None:
        if "name" in vars(cls):
            cls.kinds[cls.name] = cls

    # Setting up.

    def configured(
        self, size: int, given: Mapping[str, Any], rng: np.random.Generator
    ) -> "Estimator":
        """Take the values `given` for its `options`, and refuse what it cannot be combined with."""
        return self

    def prepared(self, stage: FirstStage) -> "Estimator | None":
        """Settle what is chosen once and kept in every resample; None if that is impossible."""
        return self

    @property
    def settings(self) -> dict[str, Any]:
        """The fields that a subclass adds to the three above."""
        return {field.name: getattr(self, field.name) for field in fields(self)[3:]}

    def on_variables(self, expansion: Array) -> "Estimator":
        """The estimator for independent variables y, if it was set up for ``expansion @ y``."""
        return self

    def with_instruments_alone(self) -> "Estimator":
        """The estimator that uses no cumulants in the equations that have enough instruments."""
        return self

    def fits(self, size: int, width: int, nobs: int) -> bool:
        """Whether saved settings suit a model. `width` counts its `size` variables and controls."""
        return True

    @cached_property
    def imposed(self) -> Zeros:
        """The zero restrictions that it imposes."""
        return Zeros((), np.zeros((self.rank, 1), dtype=bool))

    def with_more_controls(self, count: int) -> "Estimator":
        """The estimator for a model in which `count` new controls follow the others."""
        return self

    def completed(self, drawn: Array, resid: Array, mixing: Array) -> Array:
        """Residuals (B, d, n) from errors that were `drawn` apart, given the sample's own.

        Any variable that is a function of the others must be made again from them.
        """
        return drawn

    # Solving and differentiating.

    @abstractmethod
    def solve(
        self, samples: Residuals, guess: Array | None = None, *, nearby: bool = False
    ) -> tuple[Array, Array]:
        """Estimate the mixing matrix (B, d, r), up to the order and scale of its columns.

        `guess` (d, r) is the estimate that a resample came from; `nearby` says that the solution
        is so close to it that no search is needed. Also returns which members have a real,
        non-singular solution. The others hold arbitrary finite numbers.
        """

    def solve_each(self, samples: Iterable[Residuals], guess: Array) -> tuple[Array, Array]:
        """As `solve`, for single samples that differ in length. None of them is kept."""
        mixing, found = zip(*(self.solve(one, guess) for one in samples), strict=True)
        return np.concatenate(mixing), np.concatenate(found)

    @abstractmethod
    def differentiate(self, stage: FirstStage, mixing: Array) -> Derivative:
        """The influence function at a solution, whose columns may be reordered or negated."""

    def by_products(self, stage: FirstStage, mixing: Array) -> dict[str, Any]:
        """What else it finds in one sample, by the name of the result's attribute."""
        return {}

    def scales_in(self, stage: FirstStage) -> Array | None:
        """Each shock's scale in each row of one sample (r, n), if it lets the scales change."""
        return None

    def regimes_in(self, stage: FirstStage) -> Array | None:
        """The regime of each row of one sample (n,), if its scales change by regime."""
        return None

    @property
    def recursion(self) -> Garch | None:
        """How each shock's scale follows its past, if it does."""
        return None

    def under_lags(self, mixing: Array, lag_coef: Array, cov: Array) -> Array:
        """The mixing matrix of a VAR whose lag coefficients have been corrected for bias."""
        return mixing

    def remeasured(self, draws: InMemoryStage) -> tuple["Estimator", InMemoryStage]:
        """An estimator whose scales are measured afresh in each of the `draws`, and those draws."""
        return self, draws

    # Matching.

    def align(self, mixing: Array, reference: Array, cov: Array) -> tuple[Array, Array]:
        """Give a resample's columns the order and sign of the `reference` estimate: see `match`."""
        return match(mixing, reference, cov)

    def reordered(self, order: Array | list[int]) -> "Estimator":
        """The estimator to go with an estimate whose columns are taken in this order."""
        return self


# Choose an estimator by the options of `fit`, or by its name in a saved file.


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
