"""A design as it is saved by default: its names, its formula and its regression, but no rows."""

from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any, ClassVar, NoReturn

import numpy as np
import pandas as pd

from hocsem.core.arrays import Array
from hocsem.core.cumulants import Cumulants
from hocsem.core.memory import remembered
from hocsem.estimation import partial_out
from hocsem.estimation.first_stage.controls import Controls
from hocsem.estimation.first_stage.stage import FirstStage
from hocsem.estimation.regressed import Regressed, varying_rows
from hocsem.inputs import limits
from hocsem.inputs.formula.probes import without_rows
from hocsem.storage.codec import reads, record, require
from hocsem.storage.schema import SCHEMA

# The first stage of a result that was saved without its rows.


@record("saved_stage")
@dataclass(frozen=True, eq=False)
class SavedStage(FirstStage):
    """The coefficients, the covariance and the cumulants that were known. It takes no new sums."""

    coef: Array
    covariance: Array
    to_basis: Array
    count: int
    spare_rows: int
    unmeasured_controls: Array
    tensors: dict[tuple[int, ...], tuple[Array, dict[int, Array]]]  # by the orders asked for

    in_memory: ClassVar[bool] = False

    @classmethod
    def of(cls, stage: FirstStage) -> "SavedStage":
        known = stage.known_cumulants.items()
        tensors = {orders: (own.root, dict(own.tensors)) for orders, own in known}
        sizes = stage.nobs, stage.df_resid
        return cls(
            stage.coef, stage.cov, stage.controls.to_basis, *sizes, stage.unmeasured, tensors
        )

    def check_saved(self) -> None:
        _, size, width = self.coef.shape
        parts = self.coef, self.covariance, self.to_basis
        shapes = (1, size, width), (1, size, size), (1, width, width)
        require(tuple(part.shape for part in parts) == shapes, "the moments")
        require(all(np.isfinite(part).all() for part in parts), "the moments")
        require(self.unmeasured_controls.shape == (width,), "the controls")
        require(self.count >= self.spare_rows > size, "the rows")

    @property
    def nobs(self) -> int:
        return self.count

    @property
    def df_resid(self) -> int:
        return self.spare_rows

    @property
    def cov(self) -> Array:
        return self.covariance

    @cached_property
    def unmeasured(self) -> Array:
        return self.unmeasured_controls

    @property
    def controls(self) -> Controls:  # type: ignore[override]
        return Controls(np.empty((*self.to_basis.shape[:2], 0)), self.to_basis)

    def cumulants(self, orders: tuple[int, ...]) -> Cumulants:
        return Cumulants(*self.tensors[orders]) if orders in self.tensors else self.all_rows()

    def combine(self, forms: Array) -> "SavedStage":
        covariance = forms @ self.covariance @ forms.T
        return replace(self, coef=forms @ self.coef, covariance=covariance, tensors={})

    def __getitem__(self, members: Array) -> "SavedStage":
        return self

    def all_rows(self, purpose: str = "What you asked for") -> NoReturn:
        raise ValueError(
            f"{purpose} needs the rows of the data, and this was saved without them. Fit the model "
            "again. To keep the rows, use save(path, data=True); a Dask frame's are never kept."
        )

    def fold(self, *_: Any, **__: Any) -> NoReturn:
        self.all_rows()

    def without(self, rows: Array) -> NoReturn:
        self.all_rows()

    def without_controls(self) -> NoReturn:
        self.all_rows()


def _restore(**saved: Any) -> "SavedDesign":
    _, size, width = saved["stage"].coef.shape
    saved |= {"series": np.empty((size, 0)), "columns": np.empty((width, 0))}
    return SavedDesign(full_index=pd.RangeIndex(0), lags=0, **saved)


@record("saved_design", _restore)
@dataclass(frozen=True, kw_only=True)
class SavedDesign(Regressed):
    stage: SavedStage
    has_weights: bool
    saved_varying: list[int]

    def _as_saved(self, rows: bool | None) -> dict[str, Any]:
        return {}

    def check_saved(self) -> None:
        size, width = len(self.names), self.n_deterministic + len(self.picks)
        limits.check_design(1, size, width)
        require(self.stage.coef.shape == (1, size, width) and size > 1, "the names")
        require(width == len(self.exog_names), "the controls")
        require(len(self.coding.terms) == len(self.coding.names), "the formula's terms")

    @cached_property
    def varying(self) -> list[int]:
        return self.saved_varying

    @property
    def nobs(self) -> int:
        return self.stage.nobs

    @property
    def weighted(self) -> bool:
        return self.has_weights

    @property
    def has_rows(self) -> bool:
        return False

    def per_row(self, given: Any, what: str) -> NoReturn:
        self.stage.all_rows(what)


def as_saved(design: Regressed, rows: bool | None) -> Regressed:
    """With its `rows`, without them, or for None with those that are in memory."""
    if rows:
        design.stage.all_rows("save(data=True)")
    if not design.has_rows or (design.stage.in_memory and rows is not False):
        return design
    return _without_rows(design, tuple(design.stage.known_cumulants))


@remembered
def _without_rows(design: Regressed, known_orders: tuple[Any, ...]) -> SavedDesign:
    """A model and its results share one, until the cumulants of more orders are known."""
    plain = {field.name for field in fields(Regressed)} & set(SCHEMA["saved_design"].values())
    named = {name: getattr(design, name) for name in plain}
    factors = list(map(without_rows, design.coding.factors))
    named["coding"] = replace(design.coding, factors=factors)
    named["left"] = list(map(without_rows, design.left))
    if absorbed := design.absorbed:
        effects = [list(map(without_rows, own)) for own in absorbed.factors]
        named["absorbed"] = replace(absorbed, factors=effects, codes=absorbed.codes[:, :0])
    named["interactions"] = design.interactions and design.interactions.without_rows()
    named |= {"has_weights": design.weighted, "saved_varying": design.varying}
    return _restore(**named | {"stage": SavedStage.of(design.stage)})


def _from_moments(
    equivalent: Array,
    count: int,
    weight: float | None,
    unmeasured: Array,
    cumulants: dict[Any, Any],
    **named: Any,
) -> SavedDesign:
    """Formats 3 to 5 hold a Dask frame's regression as made-up rows with the same moments."""
    size = len(named["names"])
    limits.check_design(1, size, len(named["exog_names"]))
    require(equivalent.ndim == 2 and np.isfinite(equivalent).all(), "the moments")
    regression = partial_out(equivalent[:size], equivalent[size:])[0]
    known = {orders: Cumulants(*parts) for orders, parts in cumulants.items()}
    regression.known_cumulants.update(known)
    stage = replace(
        SavedStage.of(regression),
        count=count,
        spare_rows=count - regression.n_controls,
        unmeasured_controls=unmeasured,
    )
    stage.check_saved()
    named |= {"has_weights": weight is not None, "saved_varying": varying_rows(equivalent[size:])}
    return _restore(stage=stage, **named)


reads("partitioned_design", _from_moments)
