"""The one interface through which every model, jackknife and bootstrap calls an estimator.

An estimator solves, differentiates, and matches one solution to another. Which checks suit it, and
what to say when they fail, is in `diagnostics.profiles`.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any, ClassVar, Literal, NamedTuple

import numpy as np

from hocsem.core.arrays import Array
from hocsem.core.matching import match
from hocsem.estimation.estimators.scales import Garch
from hocsem.estimation.estimators.zeros import Zeros
from hocsem.estimation.first_stage.in_memory import InMemoryStage
from hocsem.estimation.first_stage.residuals import Residuals
from hocsem.estimation.first_stage.stage import FirstStage
from hocsem.estimation.variance.influence_functions import Influence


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
