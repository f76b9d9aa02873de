"""The first stage of rows that are read piece by piece, as often as a sum needs them."""

import threading
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any, ClassVar, NoReturn, Protocol, cast

import numpy as np

from hocsem.core.arrays import Array, multiply
from hocsem.core.memory import MEMORY
from hocsem.estimation.first_stage.controls import Controls
from hocsem.estimation.first_stage.in_memory import InMemoryStage
from hocsem.estimation.first_stage.regression import Moments, partial_out
from hocsem.estimation.first_stage.stage import FirstStage, T, add
from hocsem.inputs.partitioned.passes import RawRows

# Passes over rows that are not in memory. Each takes all the sums that are waiting.


class RowSource(Protocol):
    def fold(self, function: Callable[[RawRows], T | None], combine: Callable[[T, T], T]) -> T:
        """One pass. Results are combined in a fixed order, and None stands for no rows."""


@dataclass(frozen=True)
class Sum:
    """A sum over the pieces that `piece` makes of all but the `dropped` rows."""

    function: Callable[[InMemoryStage, RawRows], Any]
    combine: Callable[[Any, Any], Any]
    piece: Callable[[RawRows], InMemoryStage]
    dropped: Array
    source: RowSource | None  # one that adds the rows' clusters, if they are needed
    result: list[Any] = field(default_factory=list)  # empty until its pass is made


class Queue(threading.local):
    """The sums that the next pass will take, and the calls that may add to them."""

    def __init__(self) -> None:
        self.sums: list[Sum] = []
        self.calls: list[Callable[[], object]] = []

    def __reduce__(self) -> tuple[Any, ...]:
        return Queue, ()

    def make_calls(self) -> None:
        while self.calls:
            self.calls.pop(0)()

    def take_sums(self, source: RowSource) -> None:
        sums, self.sums = self.sums, []
        jobs = [(own.function, own.piece, own.dropped) for own in sums]
        combines = [own.combine for own in sums]

        def run(raw: RawRows) -> list[Any]:
            found, last = [], None
            for function, piece, dropped in jobs:
                if last != (piece, id(dropped)):  # sums of one stage share its piece
                    last, rows = (piece, id(dropped)), raw.without(dropped)
                    stage = piece(rows) if rows.endog.size else None
                found.append(None if stage is None else function(stage, rows))
            return found

        def merge(left: list[Any], right: list[Any]) -> list[Any]:
            return [
                b if a is None else a if b is None else combine(a, b)
                for combine, a, b in zip(combines, left, right, strict=True)
            ]

        source = next((own.source for own in sums if own.source), source)
        for own, result in zip(sums, source.fold(run, merge), strict=True):
            own.result.append(result)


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


@dataclass(frozen=True, eq=False)
class PartitionedStage(FirstStage):
    """One sample. Its regression is that of an `equivalent` one, with the same first two moments.

    `piece` turns some raw rows into a first stage in memory, on which all the usual sums are taken.
    """

    equivalent: InMemoryStage
    count: int
    source: RowSource
    piece: Callable[[RawRows], InMemoryStage]
    dropped: Array = field(default_factory=lambda: np.empty(0, dtype=int))
    queue: Queue = field(default_factory=Queue)  # shared by the stages made from this one

    has_low_leverage: bool = False  # whether no row's leverage can reach a half

    in_memory: ClassVar[bool] = False

    @classmethod
    def reading(
        cls, equivalent: InMemoryStage, nobs: int, weight: float, source: RowSource
    ) -> "PartitionedStage":
        """`weight` is the rows' mean weight."""
        return cls(equivalent, nobs, source, lambda raw: _regressed(equivalent, weight, *raw[1:4]))

    def __getstate__(self) -> dict[str, Any]:
        """A function sent to a worker may refer to this, and must not take the data along."""
        return vars(self) | {"source": None, "known_cumulants": {}, MEMORY: {}}

    @property
    def nobs(self) -> int:
        return self.count

    @property
    def cov(self) -> Array:
        return self.equivalent.cov

    @property
    def coef(self) -> Array:  # type: ignore[override]
        return self.equivalent.coef

    @property
    def controls(self) -> Controls:  # type: ignore[override]
        return self.equivalent.controls

    @cached_property
    def unmeasured(self) -> Array:
        return np.zeros(self.n_controls, bool) if self.has_low_leverage else super().unmeasured

    def all_rows(self, purpose: str = "What you asked for") -> NoReturn:
        raise ValueError(
            f"{purpose} needs all rows in one place, and these are a Dask frame's. Fit a sample in "
            "pandas, such as data.sample(frac=0.01, random_state=0).compute()."
        )

    def fold_slices(
        self,
        function: Callable[[InMemoryStage, RawRows], T],
        combine: Callable[[T, T], T],
        source: RowSource | None = None,
    ) -> T:
        """As `fold`, with each piece's raw rows. Another `source` adds their clusters."""
        wanted = Sum(function, combine, self.piece, self.dropped, source)
        self.queue.sums.append(wanted)
        self.queue.make_calls()  # they add their sums, and the last of them starts the pass
        if not wanted.result:
            self.queue.take_sums(self.source)
        return cast(T, wanted.result[0])

    def together(self, *calls: Callable[[], T]) -> list[T]:
        """Each call runs until it asks for a sum, and then the next one starts.

        So the first sums of them all are taken in one pass. They must share any clusters.
        """
        results: dict[int, T] = {}

        def make(place: int) -> None:
            results[place] = calls[place]()

        self.queue.calls += [partial(make, place) for place in range(len(calls))]
        try:
            self.queue.make_calls()
        except BaseException:
            self.queue.calls, self.queue.sums = [], []
            raise
        return [results[place] for place in range(len(calls))]

    def each_without(self, sets: list[Array], orders: tuple[int, ...]) -> Iterable[FirstStage]:
        """Two passes serve them all."""
        stages = self.together(*(partial(self.without, rows) for rows in sets))
        self.together(*(partial(stage.cumulants, orders) for stage in stages))
        return stages

    def fold(
        self, function: Callable[[InMemoryStage, int], T], combine: Callable[[T, T], T] = add
    ) -> T:
        return self.fold_slices(lambda piece, raw: function(piece, raw.start), combine)

    def _changed(self, change: Callable[[InMemoryStage], InMemoryStage]) -> "PartitionedStage":
        """Apply a change that works row by row."""
        piece = self.piece
        return replace(
            self, equivalent=change(self.equivalent), piece=lambda raw: change(piece(raw))
        )

    def __getitem__(self, members: Array) -> "PartitionedStage":
        return self

    def combine(self, forms: Array) -> "PartitionedStage":
        return self._changed(lambda stage: stage.combine(forms))

    def without_controls(self) -> "PartitionedStage":
        return self._changed(InMemoryStage.without_controls)

    def without(self, rows: Array) -> "PartitionedStage":
        """One more pass regresses the other rows' residuals on the old basis."""
        rest = replace(
            self,
            count=self.nobs - len(rows),
            dropped=np.union1d(self.dropped, rows),
            has_low_leverage=False,
        )

        def moments(stage: InMemoryStage, _: int) -> Moments:
            resid, basis, weights = _raw(stage)
            return Moments.of(np.vstack([resid, basis]), weights)

        found = rest.fold(moments, Moments.merge)
        resid, basis = np.split(found.equivalent()[None], [self.size], axis=1)
        inner = InMemoryStage.of(resid, Controls.spanning(basis))
        weight, piece, to_basis = found.weight / rest.nobs, self.piece, self.controls.to_basis
        controls = replace(inner.controls, to_basis=inner.controls.to_basis @ to_basis)
        equivalent = replace(inner, coef=self.coef + inner.coef @ to_basis, controls=controls)
        return replace(
            rest,
            equivalent=equivalent,
            piece=lambda raw: _regressed(inner, weight, *_raw(piece(raw))),
        )

    def with_terms(self, terms: Callable[[Array], Array]) -> "PartitionedStage":
        """One more pass regresses on the controls and on some `terms` that are made from them."""
        size = self.size

        def moments(_: InMemoryStage, raw: RawRows) -> Moments:
            return Moments.of(np.vstack([raw.endog, raw.exog, terms(raw.exog)]), raw.weights)

        found = self.fold_slices(moments, Moments.merge)
        rows, weight = found.equivalent(), found.weight / self.nobs
        equivalent = partial_out(rows[:size], rows[size:])[0]

        def piece(raw: RawRows) -> InMemoryStage:
            exog = np.vstack([raw.exog, terms(raw.exog)])
            return _regressed(equivalent, weight, raw.endog, exog, raw.weights)

        return replace(self, equivalent=equivalent, piece=piece, has_low_leverage=False)
