"""The first stage of rows that are read piece by piece, as often as a sum needs them."""

import threading
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, NamedTuple, NoReturn, Protocol, cast

import numpy as np

from hocsem.core.arrays import Array, multiply
from hocsem.core.cumulants import Cumulants
from hocsem.core.memory import MEMORY
from hocsem.estimation.first_stage.controls import Controls
from hocsem.estimation.first_stage.in_memory import InMemoryStage
from hocsem.estimation.first_stage.moments import Moments
from hocsem.estimation.first_stage.stage import FirstStage, T, add


class RawRows(NamedTuple):
    """Some complete rows, the first being number `start` of those in use."""

    start: int
    endog: Array  # (d, rows)
    exog: Array  # (k, rows)
    weights: Array | None
    units: Array | None = None  # (ways, rows), the numbers of their clusters

    def without(self, rows: Array) -> "RawRows":
        own = rows[(self.start <= rows) & (rows < self.start + self.endog.shape[1])] - self.start
        parts = (None if part is None else np.delete(part, own, axis=-1) for part in self[1:])
        return RawRows(self.start, *parts) if own.size else self  # type: ignore[arg-type]


class RowSource(Protocol):
    def fold(self, function: Callable[[RawRows], T | None], combine: Callable[[T, T], T]) -> T:
        """One pass. Results are combined in a fixed order, and None stands for no rows."""


def _regressed(
    fitted: InMemoryStage, weight: float, endog: Array, exog: Array, weights: Array | None
) -> InMemoryStage:
    """Other rows under the regression `fitted`, whose mean `weight` they are divided by."""
    to_basis = fitted.controls.to_basis
    controls = Controls(
        multiply(to_basis, exog[None]),
        to_basis,
        None if weights is None else weights[None, None] / weight,
    )
    resid = multiply(-fitted.coef, exog[None])
    resid += endog
    resid -= fitted.offset[..., None]
    return InMemoryStage(resid, fitted.offset, fitted.coef, controls)


def _raw(piece: InMemoryStage) -> tuple[Array, Array, Array | None]:
    weights = piece.controls.weights
    return piece.raw_resid()[0], piece.controls.basis[0], None if weights is None else weights[0, 0]


@dataclass(frozen=True)
class _Sum:
    """A sum that waits for a pass. `result` is empty until then."""

    function: Callable[[InMemoryStage, RawRows], Any]
    combine: Callable[[Any, Any], Any]
    source: RowSource | None
    result: list[Any] = field(default_factory=list)


class _Queue(threading.local):
    """The sums that the next pass will take, and the calls that may add to them."""

    def __init__(self) -> None:
        self.sums: list[_Sum] = []
        self.calls: list[Callable[[], object]] = []

    def __reduce__(self) -> tuple[Any, ...]:
        return _Queue, ()

    def make_calls(self) -> None:
        while self.calls:
            self.calls.pop(0)()


@dataclass(frozen=True, eq=False)
class PartitionedStage(FirstStage):
    """One sample, whose regression is that of a `stand_in` with the same means and covariances.

    `piece` turns some raw rows into a first stage in memory, on which all the usual sums are taken.
    """

    stand_in: InMemoryStage
    count: int
    source: RowSource | None  # None in a saved result, and on a worker
    piece: Callable[[RawRows], InMemoryStage]
    dropped: Array = field(default_factory=lambda: np.empty(0, dtype=int))
    known: dict[tuple[int, ...], Cumulants] = field(default_factory=dict, init=False)
    queue: _Queue = field(default_factory=_Queue, init=False)

    in_memory: ClassVar[bool] = False

    @classmethod
    def reading(
        cls, stand_in: InMemoryStage, nobs: int, weight: float, source: RowSource | None
    ) -> "PartitionedStage":
        """`weight` is the rows' mean weight."""
        return cls(stand_in, nobs, source, lambda raw: _regressed(stand_in, weight, *raw[1:4]))

    def __getstate__(self) -> dict[str, Any]:
        """A function sent to a worker may refer to this, and must not take the data along."""
        return vars(self) | {"source": None, MEMORY: {}}

    @property
    def nobs(self) -> int:
        return self.count

    @property
    def cov(self) -> Array:
        return self.stand_in.cov

    @property
    def coef(self) -> Array:  # type: ignore[override]
        return self.stand_in.coef

    @property
    def controls(self) -> Controls:  # type: ignore[override]
        return self.stand_in.controls

    def all_rows(self, purpose: str = "What you asked for") -> NoReturn:
        self.require_source(purpose)
        raise ValueError(
            f"{purpose} needs all rows in one place, and these are a Dask frame's. Fit a sample in "
            "pandas, such as data.sample(frac=0.01, random_state=0).compute()."
        )

    def require_source(self, purpose: str = "What you asked for") -> RowSource:
        if self.source is None:
            raise ValueError(
                f"{purpose} needs the rows, and a model or result of a Dask frame is saved without "
                "them. Fit it again on the frame; label it before you save it."
            )
        return self.source

    def fold_slices(
        self,
        function: Callable[[InMemoryStage, RawRows], T],
        combine: Callable[[T, T], T],
        source: RowSource | None = None,
    ) -> T:
        """As `fold`, with each piece's raw rows. Another `source` adds their clusters."""
        wanted = _Sum(function, combine, source)
        self.queue.sums.append(wanted)
        self.queue.make_calls()  # they add their sums, and the last of them starts the pass
        if not wanted.result:
            self._take_sums()
        return cast(T, wanted.result[0])

    def _take_sums(self) -> None:
        """One pass for all the sums that wait."""
        sums, self.queue.sums = self.queue.sums, []
        functions, combines = [own.function for own in sums], [own.combine for own in sums]
        piece, dropped = self.piece, self.dropped

        def run(raw: RawRows) -> list[Any] | None:
            if not (raw := raw.without(dropped)).endog.size:
                return None
            rows = piece(raw)
            return [function(rows, raw) for function in functions]

        def merge(left: list[Any], right: list[Any]) -> list[Any]:
            return [combine(a, b) for combine, a, b in zip(combines, left, right, strict=True)]

        source = next((own.source for own in sums if own.source), self.require_source())
        for own, result in zip(sums, source.fold(run, merge), strict=True):
            own.result.append(result)

    def together(self, *calls: Callable[[], object]) -> None:
        """Each call runs until it asks for a sum, and then the next one starts.

        So the first sums of them all are taken in one pass. They must share any clusters.
        """
        self.queue.calls += calls
        try:
            self.queue.make_calls()
        except BaseException:
            self.queue.calls, self.queue.sums = [], []
            raise

    def fold(
        self, function: Callable[[InMemoryStage, int], T], combine: Callable[[T, T], T] = add
    ) -> T:
        return self.fold_slices(lambda piece, raw: function(piece, raw.start), combine)

    def _changed(self, change: Callable[[InMemoryStage], InMemoryStage]) -> "PartitionedStage":
        """Apply a change that works row by row."""
        piece = self.piece
        return replace(self, stand_in=change(self.stand_in), piece=lambda raw: change(piece(raw)))

    def __getitem__(self, members: Array) -> "PartitionedStage":
        return self

    def combine(self, forms: Array) -> "PartitionedStage":
        return self._changed(lambda stage: stage.combine(forms))

    def without_controls(self) -> "PartitionedStage":
        return self._changed(InMemoryStage.without_controls)

    def without(self, rows: Array) -> "PartitionedStage":
        """One more pass regresses the other rows' residuals on the old basis."""
        rest = replace(self, count=self.nobs - len(rows), dropped=np.union1d(self.dropped, rows))

        def moments(stage: InMemoryStage, _: int) -> Moments:
            resid, basis, weights = _raw(stage)
            return Moments.of(np.vstack([resid, basis]), weights)

        found = rest.fold(moments, Moments.merge)
        resid, basis = np.split(found.stand_in()[None], [self.size], axis=1)
        inner = InMemoryStage.of(resid, Controls.spanning(basis))
        weight, piece, to_basis = found.weight / rest.nobs, self.piece, self.controls.to_basis
        controls = replace(inner.controls, to_basis=inner.controls.to_basis @ to_basis)
        stand_in = replace(inner, coef=self.coef + inner.coef @ to_basis, controls=controls)
        return replace(
            rest, stand_in=stand_in, piece=lambda raw: _regressed(inner, weight, *_raw(piece(raw)))
        )
