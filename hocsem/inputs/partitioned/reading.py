"""Read a formula against a Dask frame."""

from collections import Counter
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from hocsem.core.arrays import Array
from hocsem.inputs import reading
from hocsem.inputs.design import Design, Source
from hocsem.inputs.formula.coding import Coding, encode
from hocsem.inputs.formula.factors import check_levels
from hocsem.inputs.formula.parsing import Formula, caller_namespace, parse, with_options
from hocsem.inputs.formula.probes import reach, spans_rows, with_summaries_fixed
from hocsem.inputs.names import spelled
from hocsem.inputs.partitioned.partitions import Partitions, specimen
from hocsem.inputs.partitioned.scan import Scan, not_row_wise
from hocsem.inputs.partitioned.source import DaskSource, Reader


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
