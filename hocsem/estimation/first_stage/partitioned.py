"""The first stage of rows that are read piece by piece, as often as a sum needs them."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, ClassVar, NamedTuple, NoReturn, Protocol

import numpy as np

from hocsem.core.arrays import Array, multiply
from hocsem.estimation.first_stage.controls import Controls
from hocsem.estimation.first_stage.in_memory import FirstStage, T, add
from hocsem.estimation.first_stage.moments import Moments


class Chunk(NamedTuple):
    """Some complete rows, the first being number `start` of those in use."""

    start: int
    endog: Array  # (d, rows)
    exog: Array  # (k, rows)
    weights: Array | None
    units: Array | None = None  # (ways, rows), the numbers of their clusters

    def without(self, rows: Array) -> "Chunk":
        own = rows[(self.start <= rows) & (rows < self.start + self.endog.shape[1])] - self.start
        parts = (None if part is None else np.delete(part, own, axis=-1) for part in self[1:])
        return Chunk(self.start, *parts) if own.size else self  # type: ignore[arg-type]


class Chunks(Protocol):
    def fold(self, function: Callable[[Chunk], T | None], combine: Callable[[T, T], T]) -> T:
        """One pass. Results are combined in a fixed order, and None stands for no rows."""


def _regressed(
    fitted: FirstStage, weight: float, endog: Array, exog: Array, weights: Array | None
) -> FirstStage:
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
    return FirstStage(resid, fitted.offset, fitted.coef, controls)


def _raw(piece: FirstStage) -> tuple[Array, Array, Array | None]:
    weights = piece.controls.weights
    return piece.raw_resid()[0], piece.controls.basis[0], None if weights is None else weights[0, 0]


class PartitionedStage(FirstStage):
    """One sample. The regression is that of a `stand_in` with the same means and covariances.

    `piece` turns a chunk into a first stage in memory, on which all the usual sums are taken. What
    needs `resid` whole is refused.
    """

    in_memory: ClassVar[bool] = False

    stand_in: FirstStage
    chunks: Chunks | None  # None in a saved result, and on a worker
    piece: Callable[[Chunk], FirstStage]
    dropped: Array

    def __init__(
        self,
        stand_in: FirstStage,
        nobs: int,
        chunks: Chunks | None,
        piece: Callable[[Chunk], FirstStage],
        dropped: Array | None = None,
    ) -> None:
        shared = {name: getattr(stand_in, name) for name in ("offset", "coef", "controls", "cov")}
        dropped = np.empty(0, dtype=int) if dropped is None else dropped
        own = {"stand_in": stand_in, "chunks": chunks, "piece": piece, "dropped": dropped}
        vars(self).update(shared | own, known={}, count=nobs)

    @classmethod
    def reading(
        cls, stand_in: FirstStage, nobs: int, weight: float, chunks: Chunks | None
    ) -> "PartitionedStage":
        """`weight` is the rows' mean weight."""
        return cls(stand_in, nobs, chunks, lambda chunk: _regressed(stand_in, weight, *chunk[1:4]))

    def __getstate__(self) -> dict[str, Any]:
        """A function sent to a worker may refer to this, and must not take the data along."""
        return vars(self) | {"chunks": None}

    @property
    def nobs(self) -> int:
        return int(vars(self)["count"])

    @property
    def has_rows(self) -> bool:
        return self.chunks is not None

    def require_rows(self, user: str) -> NoReturn:
        self._require_chunks(user)
        raise ValueError(
            f"{user} needs all rows in one place, and these are a Dask frame's. Fit a sample in "
            "pandas, such as data.sample(frac=0.01, random_state=0).compute()."
        )

    def _require_chunks(self, user: str) -> Chunks:
        if self.chunks is None:
            raise ValueError(
                f"{user} needs the rows, and a model or result of a Dask frame is saved without "
                "them. Fit it again on the frame; label it before you save it."
            )
        return self.chunks

    @property
    def resid(self) -> Array:
        self.require_rows("What you asked for")

    def fold_chunks(
        self,
        function: Callable[[FirstStage, Chunk], T],
        combine: Callable[[T, T], T],
        chunks: Chunks | None = None,
    ) -> T:
        """As `fold`, with each piece's chunk. Other `chunks` add clusters to the same rows."""
        own, piece, dropped = self._require_chunks("What you asked for"), self.piece, self.dropped

        def run(chunk: Chunk) -> T | None:
            chunk = chunk.without(dropped)
            return function(piece(chunk), chunk) if chunk.endog.size else None

        return (chunks or own).fold(run, combine)

    def fold(
        self, function: Callable[[FirstStage, int], T], combine: Callable[[T, T], T] = add
    ) -> T:
        return self.fold_chunks(lambda piece, chunk: function(piece, chunk.start), combine)

    def _changed(self, change: Callable[[FirstStage], FirstStage]) -> FirstStage:
        """Apply a change that works row by row."""
        piece = self.piece
        return PartitionedStage(
            change(self.stand_in), self.nobs, self.chunks, lambda c: change(piece(c)), self.dropped
        )

    def __getitem__(self, members: Array) -> FirstStage:
        return self

    def combine(self, forms: Array) -> FirstStage:
        return self._changed(partial(FirstStage.combine, forms=forms))

    def without_controls(self) -> FirstStage:
        return self._changed(FirstStage.without_controls)

    def without(self, rows: Array) -> FirstStage:
        """One more pass regresses the other rows' residuals on the old basis."""
        nobs, piece, dropped = self.nobs - len(rows), self.piece, np.union1d(self.dropped, rows)

        def moments(stage: FirstStage, _: int) -> Moments:
            resid, basis, weights = _raw(stage)
            return Moments.of(np.vstack([resid, basis]), weights)

        found = PartitionedStage(self.stand_in, nobs, self.chunks, piece, dropped).fold(
            moments, Moments.merge
        )
        resid, basis = np.split(found.stand_in()[None], [self.size], axis=1)
        inner = FirstStage.of(resid, Controls.spanning(basis))
        weight = found.weight / nobs
        to_basis = self.controls.to_basis
        controls = replace(inner.controls, to_basis=inner.controls.to_basis @ to_basis)
        stand_in = replace(inner, coef=self.coef + inner.coef @ to_basis, controls=controls)
        return PartitionedStage(
            stand_in,
            nobs,
            self.chunks,
            lambda c: _regressed(inner, weight, *_raw(piece(c))),
            dropped,
        )
