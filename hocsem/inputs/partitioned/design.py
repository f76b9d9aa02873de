"""The design of a Dask frame, which holds its regression but none of its rows."""

import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from hocsem.core.arrays import Array
from hocsem.core.memory import MEMORY, knowing, remembered
from hocsem.estimation import InMemoryStage
from hocsem.estimation.first_stage.partitioned import PartitionedStage
from hocsem.estimation.first_stage.passes import RawRows
from hocsem.estimation.variance.clusters import Clusters
from hocsem.inputs.design import Design, DesignRows, Sample, scattered
from hocsem.inputs.layout import Layout
from hocsem.inputs.partitioned.groups import read_clusters
from hocsem.inputs.partitioned.source import DaskSource
from hocsem.inputs.time.dates import show


@dataclass(frozen=True, kw_only=True)
class PartitionedDesign(Design):
    """`stand_in` holds made-up rows of the variables and controls: see `Moments.stand_in`."""

    stand_in: Array
    count: int
    weight: float | None  # the rows' mean weight, if they have any
    chunks: DaskSource = field(repr=False)

    @classmethod
    def of(cls, stand_in: Array, **fields: Any) -> "PartitionedDesign":
        series, exog = np.split(stand_in[:, :0], [len(fields["names"])])
        return cls(
            series=series,
            columns=exog,
            full_index=pd.RangeIndex(0),
            lags=0,
            stand_in=stand_in,
            **fields,
        )

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"chunks": None, MEMORY: {}}

    @cached_property
    def stage(self) -> PartitionedStage:
        regression = self.regress(*self.regression_rows)
        return PartitionedStage.reading(regression, self.count, self.weight or 1, self.chunks)

    @cached_property
    def layout(self) -> Layout:
        return self.chunks.partitions.layout(self.names)

    @property
    def regression_rows(self) -> tuple[Array, Array]:
        return self.stand_in[: len(self.names)], self.stand_in[len(self.names) :]

    def _with_controls(self, exog: Array, **changes: Any) -> Design:
        source = self.chunks
        chunks = replace(source, reader=replace(source.reader, picks=changes["picks"]))
        stand_in = np.vstack([self.regression_rows[0], exog])
        return replace(self, stand_in=stand_in, chunks=chunks, **changes)

    @remembered
    def sample(self, count: int) -> Sample:
        share = count / self.nobs

        def of_slice(_: InMemoryStage, raw: RawRows) -> list[Array]:
            length = raw.endog.shape[1]
            weights = np.ones(length) if raw.weights is None else raw.weights
            rows = scattered(raw.start + np.arange(length), share)
            return [np.vstack([raw.endog[:, rows], raw.exog[:, rows], weights[rows]])]

        table, size = np.hstack(self.stage.fold_slices(of_slice, operator.add)), len(self.names)
        return Sample(table[:size], table[size:-1], table[-1] if self.weighted else None, None)

    def with_terms(self, terms: Callable[[Array], Array], names: list[str]) -> Design:
        design = replace(self, exog_names=self.exog_names + names)
        return knowing(design, stage=self.stage.with_terms(terms))

    def controls_in(self, piece: InMemoryStage, columns: list[int], rows: slice) -> Array:
        return np.asarray(piece.controls.from_basis()[columns] @ piece.controls.block(rows)[0])

    @property
    def nobs(self) -> int:
        return self.count

    @property
    def weighted(self) -> bool:
        return self.weight is not None

    def by_row(self, names: Any, values: Callable[[DesignRows], Array]) -> Any:
        """A lazy Dask frame. Columns with two-level names are called ``equation:term``."""
        source, piece = self.chunks, self.stage.piece
        reader, columns = source.reader, [":".join(n) if isinstance(n, tuple) else n for n in names]

        def table(frame: pd.DataFrame) -> pd.DataFrame | None:
            if (found := reader(frame)) is None:
                return None
            chunk, rows = found
            return pd.DataFrame(
                values(DesignRows(piece(chunk), chunk.endog, lambda: chunk.exog)).T,
                rows.index,
                columns,
            )

        return source.partitions.lazy(table, columns)

    def row_names(self, rows: Array | Sequence[int]) -> list[str]:
        """Without known divisions the labels may repeat, so the position is added."""
        source = self.chunks
        labels = zip(source.labels(np.asarray(rows)), rows, strict=True)
        unique = source.partitions.data.known_divisions
        return [
            show(label) + (f" (position {row:,} of those used)" if not unique else "")
            for label, row in labels
        ]

    def per_row(self, given: Any, what: str) -> pd.Series:
        self.stage.all_rows(what)

    def clusters(self, groups: Any) -> tuple[Clusters, tuple[str, ...]]:
        return read_clusters(self.chunks, groups)
