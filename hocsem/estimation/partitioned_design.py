"""The design of a Dask frame, which holds its regression but none of its rows."""

import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from hocsem.core.arrays import Array
from hocsem.core.memory import MEMORY, remembered
from hocsem.estimation.first_stage.in_memory import InMemoryStage
from hocsem.estimation.first_stage.partitioned import PartitionedStage
from hocsem.estimation.first_stage.regression import Moments, partial_out, was_single_precision
from hocsem.estimation.regressed import (
    DesignRows,
    Regressed,
    Sample,
    check_variation,
    checked,
    require_enough,
    scattered,
    thinned,
    without_redundant,
)
from hocsem.estimation.variance.clusters import Clusters, SplitClusters
from hocsem.inputs.layout import Layout
from hocsem.inputs.partitioned.passes import DaskSource, RawRows
from hocsem.inputs.partitioned.reading import DaskRows, read_clusters
from hocsem.inputs.suspects import Ends, check_codes, ends_of
from hocsem.inputs.time.dates import show


@dataclass(frozen=True, kw_only=True)
class PartitionedDesign(Regressed):
    """`equivalent` has made-up rows of the variables and controls: see `Moments.equivalent`."""

    stage: PartitionedStage = field(repr=False)
    equivalent: Array
    weight: float | None  # the rows' mean weight, if they have any
    chunks: DaskSource = field(repr=False)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"chunks": None, MEMORY: {}}

    @cached_property
    def layout(self) -> Layout:
        return self.chunks.partitions.layout(self.names)

    @property
    def regression_rows(self) -> tuple[Array, Array]:
        return self.equivalent[: len(self.names)], self.equivalent[len(self.names) :]

    def _with_controls(self, exog: Array, stage: InMemoryStage, **changes: Any) -> Regressed:
        chunks = replace(self.chunks, reader=replace(self.chunks.reader, picks=changes["picks"]))
        return replace(
            self,
            stage=PartitionedStage.reading(stage, self.nobs, self.weight or 1, chunks),
            equivalent=np.vstack([self.regression_rows[0], exog]),
            chunks=chunks,
            **changes,
        )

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

    def with_terms(self, terms: Callable[[Array], Array], names: list[str]) -> Regressed:
        return replace(self, exog_names=self.exog_names + names, stage=self.stage.with_terms(terms))

    def controls_in(self, piece: InMemoryStage, columns: list[int], rows: slice) -> Array:
        return np.asarray(piece.controls.from_basis()[columns] @ piece.controls.block(rows)[0])

    @property
    def nobs(self) -> int:
        return self.stage.nobs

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
        numbered, names = read_clusters(self.chunks, groups)
        return SplitClusters(*numbered), names


class _Described(NamedTuple):
    """What the second pass finds of the variables and the controls."""

    moments: Moments
    head: Array  # the first few rows of the controls
    ends: list[Ends]
    sample: Array  # rows of the variables and the controls, from all over

    @classmethod
    def of(cls, chunk: RawRows) -> "_Described":
        values = np.vstack([chunk.endog, chunk.exog])
        moments = Moments.of(values, chunk.weights)
        ends = ends_of([*chunk.endog, *chunk.exog[1:]], len(chunk.endog))
        return cls(moments, chunk.exog[:, :64].copy(), ends, thinned(values).copy())

    def merge(self, other: "_Described") -> "_Described":
        ends = [a.merge(b) for a, b in zip(self.ends, other.ends, strict=True)]
        head = np.hstack([self.head, other.head])[:, :64]
        sample = thinned(np.hstack([self.sample, other.sample]))
        return _Described(self.moments.merge(other.moments), head, ends, sample)


def regress_partitions(rows: DaskRows) -> Regressed:
    """One pass for the regression, and one for the leverages if a row could be fitted exactly."""
    design, chunks, size = rows.design, rows.chunks, len(rows.design.names)
    moments, head, ends, sample = chunks.fold(_Described.of, _Described.merge)
    nobs, ranges = sum(chunks.used.values()), np.column_stack([moments.low, moments.high])
    # The steps of a design in memory are taken on rows with the same moments.
    made_up = moments.equivalent()
    design = replace(
        design,
        series=made_up[:size],
        columns=made_up[size + 1 :],
        full_index=pd.RangeIndex(made_up.shape[1]),
        notes=check_codes(design.left, design.coding, ends),
    ).centred(list(ranges[size + 1 :]))
    require_enough(nobs, len(design.names), len(design.exog_names), design.n_missing)
    columns = np.array([0] * design.n_deterministic + [1 + i for i in design.picks])
    stage, kept = partial_out(design.endog, design.exog, single=was_single_precision(head[columns]))
    values = [np.append(*own) for own in zip(ranges, rows.distinct, strict=False)]
    binary = check_variation(values, design.names, stage)
    found = without_redundant(design, stage, kept)

    reader = replace(chunks.reader, constant=bool(found.n_deterministic), picks=found.picks)
    chunks, is_weighted = replace(chunks, reader=reader), reader.formula.weights is not None
    in_passes = PartitionedStage.reading(stage, nobs, moments.weight / nobs, chunks)
    longest = stage.controls.longest_row(ranges[size:][columns[kept]])
    no_rows = replace(found, series=found.series[:, :0], columns=found.exog[:, :0], source=None)
    whole = PartitionedDesign(
        **replace(no_rows, full_index=pd.RangeIndex(0)).by_name(),
        stage=replace(in_passes, has_low_leverage=not is_weighted and longest**2 < nobs / 2),
        redundant=found.redundant,
        equivalent=np.vstack([found.endog, found.exog]),
        weight=moments.weight / nobs if is_weighted else None,
        chunks=chunks,
    )
    return checked(whole, binary, sample[:size], sample[size + 1 :][found.picks])
