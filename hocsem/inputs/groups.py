"""Read the clusters of rows in memory."""

from typing import Any

import numpy as np
import pandas as pd

from hocsem.core.arrays import Array
from hocsem.inputs import ids
from hocsem.inputs.design import Design
from hocsem.inputs.frames import as_frame


def read_groups(groups: Any, design: Design) -> tuple[Array, tuple[str, ...]]:
    """The clusters' codes and names. Of two ways of clustering, the finer comes first."""
    if (
        isinstance(groups, list | tuple)
        and len(groups) <= 3
        and all(isinstance(g, str) or np.ndim(g) for g in groups)
    ):
        ways = list(groups)
    elif np.ndim(groups) != 2:
        ways = [groups]
    elif hasattr(groups, "columns"):
        indexed = isinstance(groups, pd.DataFrame)
        ways = [v if indexed else np.asarray(v) for _, v in as_frame(groups, "groups").items()]
    else:
        ways = [np.asarray(way) for way in np.transpose(groups)]
    if len(ways) not in (1, 2):
        raise ValueError(f"groups may cluster in one way or in two, not in {len(ways)}.")
    found = sorted((_group_codes(way, design) for way in ways), key=lambda own: -own[0].max())
    codes, names = zip(*found, strict=True)
    return codes[0] if len(codes) == 1 else np.array(codes), names


def _group_codes(groups: Any, design: Design) -> tuple[Array, str]:
    """The codes of one way of clustering, and its name if it has one."""
    parts = [groups]
    if isinstance(groups, str) and design.source:
        frame = design.source.frame
        parts = ids.interaction(groups, [*frame.columns, *frame.index.names])
    columns = [design.per_row(part, "groups") for part in parts]
    codes, levels = ids.read(columns, "groups")
    if (absent := np.flatnonzero(codes < 0)).size:
        (first,) = design.row_names(absent[:1])
        raise ValueError(f"groups is missing in {absent.size} rows, the first being {first}.")
    names = ["" if values.name is None else str(values.name) for values in columns]
    ids.check(levels, [name or "groups" for name in names])
    return codes, ":".join(names)
