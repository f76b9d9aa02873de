"""What every kind of fitted model has."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable
from copy import deepcopy
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from itertools import zip_longest
from typing import Any, ClassVar, TypeVar

import numpy as np
import pandas as pd

from hocsem.core.arrays import Array
from hocsem.core.memory import once, remembered
from hocsem.core.statistics import Coefficients, Statistic
from hocsem.estimation import Dependence, Estimator, Fit, InMemoryStage
from hocsem.estimation.first_stage.regression import shapes
from hocsem.estimation.prediction import Equations, level_effects
from hocsem.estimation.regressed import Regressed
from hocsem.estimation.saved import as_saved
from hocsem.estimation.short_panels import has_unequal_units
from hocsem.estimation.variance.clusters import SplitClusters
from hocsem.inference.bootstrap import Measure
from hocsem.inference.covariance import CovOptions
from hocsem.inference.uncertainty import ENOUGH_ROWS, Uncertainty, assess, effective_rows
from hocsem.inputs import limits
from hocsem.labels.labels import Labels
from hocsem.storage.codec import require

F = TypeVar("F", bound="Fitted")
MANY_CONTROLS = 0.05  # for each row. Their residuals then understate the errors' variance.


def two_level_index(levels: list[list[str]], codes: Any) -> pd.MultiIndex:
    """The index (equation, term), with levels in the model's order so that lookups stay sorted."""
    names = [pd.Index(level, dtype=object) for level in levels]
    return pd.MultiIndex(names, list(codes), names=["equation", "term"], verify_integrity=False)


@dataclass(frozen=True, eq=False)
class Fitted(ABC):
    """A `fit` whose shocks have the order and the signs that `labels` gives them."""

    design: Regressed
    fit: Fit
    labels: Labels
    options: CovOptions
    assessed: dict[str, Uncertainty] = field(default_factory=dict)
    measured: dict[Hashable, Any] = field(default_factory=dict)  # other sums over the rows

    unit: ClassVar[str]
    """What each of its labels names: "equation", "shock" or "factor"."""
    blind_spot: ClassVar[str]
    """What no check of this model can see, in one line."""
    keeps_rows: ClassVar[bool] = False
    """Whether it is always saved with its rows."""
    flips: ClassVar[bool] = True
    """Whether a label may turn a shock around."""

    @staticmethod
    @abstractmethod
    def default_labels(fit: Fit, design: Regressed) -> tuple[Fit, Labels]:
        """Order and name the shocks by convention."""

    @staticmethod
    @abstractmethod
    def advice_if_weak(design: Regressed, estimator: Estimator) -> str:
        """A step or two for a fit that is not identified. None of them would be refused."""

    @property
    @abstractmethod
    def call_to_identify(self) -> str:
        """In a few words, a call that may identify what this fit does not."""

    @property
    def needs(self) -> tuple[bool, bool]:
        """Whether what is reported of a shock uses its column of the mixing matrix, and its row."""
        return True, False

    @property
    def takes_zeros(self) -> bool:
        """Whether `recursive` or `exclude` could be added to this fit's options."""
        return False

    @abstractmethod
    def locate(self, name: Any) -> int:
        """The position of the equation, shock or factor that a user names."""

    @property
    @abstractmethod
    def statistics(self) -> dict[str, Statistic]:
        """What it reports, the main one first: "impact" and, if identified, "params"."""

    @cached_property
    @abstractmethod
    def index(self) -> pd.MultiIndex:
        """The names of "params". Raises if those are not identified."""

    @abstractmethod
    def errors(self, piece: InMemoryStage) -> Array:
        """The shocks (r, rows), or the best estimates of them; none if they are not identified."""

    @classmethod
    def _restore(
        cls: type[F], design: Regressed, estimator: Estimator, mixing: Array, **rest: Any
    ) -> F:
        return cls(design, Fit(design.reduced_stage, estimator, mixing), **rest)

    @property
    def estimator(self) -> Estimator:
        return self.fit.estimator

    @property
    def mixing(self) -> Array:
        """The mixing matrix (1, d, r)."""
        return self.fit.mixing

    @property
    def by_products(self) -> dict[str, Any]:
        find = partial(self.estimator.by_products, self.fit.stage, self.mixing)
        return dict(once(self.measured, "by-products", find))

    def by_product(self, name: str, owner: str) -> Any:
        """A copy of one of them, or an error that says which `owner` has it."""
        if name not in self.by_products:
            raise AttributeError(f"{name} belongs to {owner}.")
        return deepcopy(self.by_products[name])

    @property
    def tested(self: F) -> F:
        """The fit that the tests of the model use. It may leave out rows that would blind them."""
        return self

    @property
    def left_out_of_tests(self) -> str:
        """A note on any such rows."""
        return ""

    @cached_property
    def even_fit(self) -> Fit:
        """The fit to test for misspecification: on rescaled rows, if a panel's units are unequal.

        Their unequal variances leave third cumulants alone, but the test would reject them.
        """
        design = self.design
        if design.equalised or not (design.absorbed and has_unequal_units(design)):
            return self.fit
        stage = self.fit.sample.rescaled(True)
        mixing, found = self.estimator.solve(stage, self.mixing[0])
        mixing = (
            self.estimator.align(mixing, self.mixing[0], self.fit.cov[0])[0] if found[0] else mixing
        )
        return Fit(stage, self.estimator, mixing) if found[0] else self.fit

    @cached_property
    def present(self) -> Array:
        """Which variables and controls (r, d + k) have a coefficient in each equation."""
        width = len(self.design.names) + len(self.design.exog_names)
        return Coefficients(self.labels.targets, self.estimator.imposed.zeros).present(width)

    @property
    def places(self) -> Array:
        """Where each coefficient that is `present` stands in `params`."""
        return np.cumsum(self.present).reshape(self.present.shape) - 1

    @property
    def leakage(self) -> Array:
        """Each entry of `Leakage`, in any order: its variance, and the rows it rests on."""
        dependence = self.options.dependence
        return once(
            self.measured,
            "leakage",
            lambda: np.concatenate(self.fit.leakage.variances_and_rows(dependence)),
        )

    @property
    def effective_rows(self) -> float:
        return effective_rows(*self.leakage)

    def rests_on_enough_rows(self, restrictions: int = 1) -> bool:
        """Whether analytic intervals hold their level, or a chi-squared test of `restrictions`."""
        stage = self.fit.stage
        needed = ENOUGH_ROWS * np.sqrt(restrictions)
        if self.estimator.has_scales:  # their own error fades more slowly
            needed *= 4
        # Estimating a covariance matrix, or many controls, takes rows too.
        spare = self.options.dependence.units(stage.nobs) >= ENOUGH_ROWS * restrictions**1.5
        few_controls = stage.n_controls <= MANY_CONTROLS * stage.nobs
        return bool(spare and few_controls and self.effective_rows >= needed)

    @property
    def bootstrap_obstacle(self) -> str:
        """Why the bootstrap is not run unasked, and how to get it; empty if it is run."""
        if not self.fit.stage.in_memory:
            return "A Dask frame cannot be bootstrapped: compute() the columns, and fit in pandas."
        if self.fit.stage.size > limits.MAX_BOOTSTRAPPED_VARIABLES and self.options.analytic:
            return (
                f"With over {limits.MAX_BOOTSTRAPPED_VARIABLES} variables the bootstrap may take "
                "hours, so it runs only on request: fit(cov_type='bootstrap')."
            )
        return ""

    def options_for(self, restrictions: int = 1) -> CovOptions:
        """Under "auto": analytic where that holds its level, and else the bootstrap or nothing."""
        options = self.options
        is_open = options.auto and options.analytic and not options.no_intervals
        if not is_open or self.rests_on_enough_rows(restrictions):
            return options
        if obstacle := self.bootstrap_obstacle:
            reason = (
                "The sample is too small, or its residuals too heavy-tailed, for large-sample "
                f"intervals and p-values, so none is given. {obstacle} cov_type='delta' gives the "
                "large-sample ones regardless."
            )
            return replace(options, no_intervals=reason)
        return options.as_bootstrap()

    @property
    def tested_under(self) -> Dependence:
        """The dependence between rows that the tests of the model allow for."""
        return self.options.dependence

    @property
    def shapes(self) -> tuple[Array, Array, Array]:
        """The errors' covariance, and each one's skewness and excess kurtosis."""
        table = once(self.measured, "shapes", lambda: shapes(self.fit.stage, self.errors))
        return table[2:], table[0], table[1]

    @property
    def main(self) -> str:
        return next(iter(self.statistics))

    @property
    def setup(self) -> tuple[str, str, str]:
        """Its absorbed effects, weights and clusters, in a few words each; empty if it has none."""
        design, counts = self.design, self.options.dependence.counts
        ways = zip_longest(self.options.group_names, counts, fillvalue="")
        return (
            ", ".join(design.absorbed.names) if design.absorbed else "",
            (design.weights_name or "yes") if design.weighted else "",
            ", ".join(f"{name} ({count:,})" if name else f"{count:,}" for name, count in ways),
        )

    def from_rows(self, key: Hashable, compute: Callable[[], Array]) -> Array | None:
        """A sum over the rows, which is saved. None if the result was saved without it or them."""
        return once(self.measured, key, compute) if self.design.has_rows else self.measured.get(key)

    def with_effects(self, key: Hashable, equations: Equations) -> Equations:
        """With the absorbed effects of those `equations`, which are saved under a `key`."""
        if not self.design.absorbed:
            return equations
        find = partial(level_effects, self.design, equations)
        return replace(equations, effects=once(self.measured, key, find))

    def reduced_form(self) -> Equations:
        return self.with_effects("effects", Equations.reduced_form(self.design))

    def how_to_drop(self, rows: Array) -> str:
        """Advice on rows that decide the fit."""
        return "Report the fit with and without them."

    def value(self, what: str) -> Array:
        return self.fit.value(self.statistics[what])[0]

    @property
    def drawn_with_intervals(self) -> Measure | None:
        """A test statistic that the summary will want from the same draws as the intervals."""
        return None

    def uncertainty(self, what: str = "params") -> Uncertainty:
        statistic, also = self.statistics[what], self.drawn_with_intervals
        return once(self.assessed, what, lambda: assess(self.fit, statistic, self.options, also))

    def standard_errors(self, what: str = "params") -> Uncertainty:
        """The same covariance, without the draws where only the intervals need those."""
        if what in self.assessed or self.options.scheme != "errors":
            return self.uncertainty(what)
        return self._analytic(what)

    @remembered
    def _analytic(self, what: str) -> Uncertainty:
        return assess(self.fit, self.statistics[what], self.options.as_analytic())

    def units_of(self, what: str) -> Array:
        """The equation, shock or factor that each entry of a statistic belongs to."""
        return np.tile(np.arange(len(self.labels.names)), len(self.design.names))

    def by_shock(self, values: Array) -> pd.DataFrame:
        matrix = np.reshape(values, (len(self.design.names), -1))
        return pd.DataFrame(matrix, list(self.design.names), list(self.labels.names), copy=True)

    def influence(self) -> pd.DataFrame:
        """Each row's influence on "params", or on the impact matrix if that is all there is."""
        what, cells = "impact", [self.design.names, self.labels.names]
        names = pd.MultiIndex.from_product(cells, names=["variable", "shock"])
        if "params" in self.statistics:
            what, names = "params", self.index.copy()
        influence = self.fit.influence(self.statistics[what])
        nobs = self.design.nobs
        reduced = self.design.reduce
        return self.design.by_row(
            names, lambda piece: influence.rows(reduced(piece.stage).all_rows())[0] / nobs
        )

    def relabelled(self: F, fit: Fit, labels: Labels) -> F:
        if fit is self.fit:
            return replace(self, labels=labels)
        if np.array_equal(fit.mixing, self.mixing):  # the same shocks keep their derivative
            fit = self.fit
        new = type(self)(self.design, fit, labels, self.options)
        if "leakage" in self.measured:
            new.measured["leakage"] = self.leakage
        return new

    def settled(self: F) -> F:
        """With "auto" turned into the kind of interval that this sample can support."""
        return replace(self, options=self.options_for())

    def measure_all(self) -> None:
        """Take every sum over the rows that a summary, a table or a prediction will need."""
        _ = self.leakage, self.shapes, self.by_products, self.reduced_form()

    def loses_rows(self, rows: bool | None) -> bool:
        """Whether it has rows now, and will have none in a file: see `as_saved`."""
        if self.keeps_rows or not self.design.has_rows:
            return False
        return rows is False or not self.design.stage.in_memory

    def _as_saved(self, rows: bool | None) -> dict[str, Any]:
        if not self.loses_rows(rows):
            return {}
        options = self.options
        if clusters := options.dependence.clusters:  # only their number is kept
            options = replace(options, groups=SplitClusters(clusters.counts, []))
        return {"design": as_saved(self.design, rows), "options": options}

    def check_saved(self) -> None:
        size, rank, nobs = len(self.design.names), self.estimator.rank, self.design.nobs
        labels, groups = self.labels, self.options.groups
        limits.check_order(max(self.estimator.orders), size)
        shaped = self.mixing.shape[::2] == (1, rank) and rank <= self.mixing.shape[1] <= size
        require(shaped and np.isfinite(self.mixing).all(), "the estimates")
        counted = len(labels.names) == len(labels.signs) == len(labels.impact_signs) == rank
        placed = len(labels.targets) in (0, rank) and set(labels.targets) <= set(range(size))
        require(counted and placed, "the labels")
        if isinstance(groups, np.ndarray):
            shaped = groups.shape in ((nobs,), (2, nobs))
            require(shaped and 0 <= groups.min() <= groups.max() < nobs, "the groups")
        lags, block = self.options.maxlags or 0, self.options.block_size or 0
        require(0 <= lags < nobs and block <= nobs, "the lags")
        width = size + len(self.design.exog_names)
        require(self.estimator.fits(size, width, nobs), "the estimator's settings")
        limits.at_most("reps", self.options.reps, limits.MAX_REPS)
