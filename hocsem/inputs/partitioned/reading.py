"""Read a formula against a Dask frame."""

from collections import Counter
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from hocsem.core.arrays import Array
from hocsem.errors import quoted
from hocsem.inputs import ids, reading
from hocsem.inputs.design import Design, Source
from hocsem.inputs.formula.coding import Coding, encode
from hocsem.inputs.formula.factors import check_levels
from hocsem.inputs.formula.parsing import Formula, caller_namespace, parse, with_options
from hocsem.inputs.formula.probes import reach, spans_rows, with_summaries_fixed
from hocsem.inputs.frames import column, column_or_level
from hocsem.inputs.names import spelled
from hocsem.inputs.partitioned.partitions import Key, Partitions, specimen
from hocsem.inputs.partitioned.passes import DaskSource, Reader, Scan, not_row_wise


def _parse(text: str, data: Any, eval_env: Any, weights: Any) -> tuple[Formula, Partitions]:
    frame = specimen(data)
    own, weights = {*frame.columns, frame.index.name}, spelled(weights, frame.columns)
    if weights is not None and not isinstance(weights, str):
        raise ValueError("With a Dask frame, weights is the name of one of its columns.")
    formula = with_options(parse(text, frame, caller_namespace(eval_env)), frame, None, weights)
    if formula.absorbed:
        raise _unabsorbed()
    factors = formula.left + formula.right
    reading.check_left(formula.left)
    reading.check_sides(formula.left, formula.right)
    for factor in factors:
        if factor.learns or spans_rows(factor) or not own.issuperset(factor.columns):
            raise not_row_wise(factor)
    names = [name for factor in factors for name in factor.columns]
    return formula, Partitions(data, names if weights is None else [*names, weights])


def _unabsorbed() -> ValueError:
    return ValueError(
        "Absorbing effects needs all rows in one place, and these are a Dask frame's. For a few "
        "hundred levels or fewer, write + C(g)."
    )


def _coding(formula: Formula, scan: Scan) -> Coding:
    size = len(formula.left)
    for factor, seen in zip(formula.left, scan.factors, strict=False):
        reading.require_one_column(factor, seen.example)
    values = [seen.values() for seen in scan.factors[size:]]
    for factor, value in zip(formula.right, values, strict=True):
        if value.labels is not None:
            check_levels(value.labels, factor.name, asked_for=factor.code is not None)
    return encode(formula.right, values, formula.terms, formula.intercept, (1, size))


class DaskRows(NamedTuple):
    """A `design` that holds no rows, and the `chunks` that give them."""

    design: Design
    chunks: DaskSource
    distinct: list[Array]  # up to three values of each left-hand variable


def read_dask(
    text: str, data: Any, subset: Any, eval_env: Any, missing: str, *, absorb: Any, weights: Any
) -> DaskRows:
    """One pass finds the complete rows and their levels."""
    if subset is not None:
        raise ValueError(
            "subset cannot be combined with a Dask frame. Filter it: data[data.x > 0]."
        )
    if absorb is not None:
        raise _unabsorbed()
    formula, partitions = _parse(text, data, eval_env, weights)
    empty = Scan({}, Counter(), [], [], pd.DataFrame())
    scan = partitions.fold(partial(Scan.of, formula), Scan.merge) or empty
    for factor in formula.left + formula.right:
        if factor.code and len(few := scan.few_rows):
            sums_up = with_summaries_fixed(factor, few).names.keys() != factor.names.keys()
            if sums_up or reach(factor, few) != "row":
                raise not_row_wise(factor)
    names, nobs = [factor.name for factor in formula.left], sum(scan.used.values())
    total, complete = scan.tally["rows", ""], scan.tally["complete", ""]
    for name, count in scan.count("undefined").items():
        reading.report_undefined(name, count, "left" if name in names else "control")
    reading.require_complete(scan.count("missing"), complete, total, missing)
    dropped = {"zero weight": complete - nobs} if formula.weights else {}
    reading.require_some(nobs, dropped)
    coding = _coding(formula, scan)
    design = Design(
        series=np.empty((len(names), 0)),
        names=names,
        full_index=pd.RangeIndex(0),
        columns=np.empty((len(coding.names), 0)),
        exog_names=coding.names,
        n_deterministic=0,
        lags=0,
        coding=coding,
        picks=list(range(len(coding.names))),
        left=formula.left,
        formula=text,
        n_missing=total - complete,
        notes=[],
        dropped=dropped,
        weights_name=weights,
        source=Source(pd.DataFrame(), np.empty(0, dtype=int), has_intercept=formula.intercept),
    )
    gapless = frozenset(seen.name for seen in scan.factors).difference(scan.count("missing"))
    reader = Reader(formula, coding, True, design.picks, gapless)
    return DaskRows(design, DaskSource(partitions, reader, scan.used).narrowed(), scan.distinct)


# Number the clusters of a Dask frame, in one pass that finds those that span its slices.


def _factorized(frame: pd.DataFrame, way: list[str]) -> tuple[Array, pd.Index]:
    codes, levels = ids.read([column(frame, name) for name in way], "groups")
    if (absent := np.flatnonzero(codes < 0)).size:
        raise ValueError(f"groups is missing in {quoted(way)}, as in row {frame.index[absent[0]]}.")
    return codes, levels


class _Labels(NamedTuple):
    """For each way of clustering: all its labels, and those that occur in several slices."""

    used: dict[Key, int]
    every: list[pd.Index]
    shared: list[pd.Index]

    def merge(self, other: "_Labels") -> "_Labels":
        every, shared = [], []
        for a, b, x, y in zip(self.every, other.every, self.shared, other.shared, strict=True):
            both = a.append(b)
            again = both.duplicated()
            every.append(both[~again])
            shared.append(both[again].append([part for part in (x, y) if len(part)]).unique())
        return _Labels(self.used | other.used, every, shared)


def _labels(reader: Reader, ways: list[list[str]], frame: pd.DataFrame, key: Key) -> _Labels | None:
    if not len(frame := reader.rows_in_use(frame)):
        return None
    every = [_factorized(frame, way)[1] for way in ways]
    return _Labels({key: len(frame)}, every, [labels[:0] for labels in every])


def _numbers(
    ways: list[list[str]], shared: list[pd.Index], frame: pd.DataFrame, start: int
) -> Array:
    """Number the clusters. One that lies wholly in this slice gets a number no other slice uses."""
    numbers = []
    for way, known in zip(ways, shared, strict=True):
        codes, labels = _factorized(frame, way)
        places = known.get_indexer(labels) if len(known) else np.full(len(labels), -1)
        unshared = len(known) + start + np.arange(len(labels))
        numbers.append(np.where(places < 0, unshared, places)[codes])
    return np.array(numbers)


class Numbered(NamedTuple):
    """For each way of clustering, the `counts` of its clusters and of those `shared` by slices."""

    counts: list[int]
    shared: list[int]
    chunks: DaskSource


def read_clusters(source: DaskSource, groups: Any) -> tuple[Numbered, tuple[str, ...]]:
    """The clusters, and the name of each way of clustering."""
    frame = specimen(source.partitions.data)
    groups = spelled(groups, frame.columns)
    names = list(groups) if isinstance(groups, list | tuple) else [groups]
    if len(names) not in (1, 2) or not all(isinstance(name, str) for name in names):
        raise ValueError(
            "With a Dask frame, groups is the name of one of its columns, or a list of two."
        )
    ways = [ids.interaction(name, [*frame.columns, frame.index.name]) for name in names]
    columns = [name for way in ways for name in way]
    for name in columns:
        column_or_level(frame, name, "groups column")
    ways += [columns] if len(names) > 1 else []
    partitions = source.partitions.widened(columns)
    found = partitions.fold(partial(_labels, source.reader, ways), _Labels.merge)
    assert found is not None
    for way, levels in zip(ways[:2], found.every, strict=False):
        ids.check(levels, way)
    second_is_finer = len(ways) > 1 and len(found.every[1]) > len(found.every[0])
    order = [1, 0, 2] if second_is_finer else range(len(ways))
    ways, shared = [ways[i] for i in order], [found.shared[i] for i in order]
    chunks = replace(
        source, partitions=partitions, used=found.used, numbering=partial(_numbers, ways, shared)
    )
    clusters = Numbered([len(found.every[i]) for i in order], list(map(len, shared)), chunks)
    return clusters, tuple(":".join(way) for way in ways[:2])
