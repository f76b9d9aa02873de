"""The first stage of a result that was saved without its rows."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar, NoReturn

import numpy as np

from hocsem.core.arrays import Array
from hocsem.core.cumulants import Cumulants
from hocsem.estimation.first_stage.controls import Controls
from hocsem.estimation.first_stage.stage import FirstStage
from hocsem.storage.codec import record, require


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
