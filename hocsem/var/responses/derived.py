"""Intervals for a user's own functions of responses, from the draws behind their bands."""

from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from hocsem.checks.checks import Checks
from hocsem.core.arrays import Array
from hocsem.errors import warn
from hocsem.inference.bootstrap import quantiles
from hocsem.results.derived import MANY_UNDEFINED, as_table
from hocsem.var.fitted import FittedVAR
from hocsem.var.responses.bands import Bands, tail_share


def derived(
    functions: Any,
    checks: Checks[FittedVAR],
    estimate: Array,
    bands: Bands,
    horizons: pd.Index,
    columns: pd.Index,
) -> pd.DataFrame:
    if not (
        isinstance(functions, Mapping) and functions and all(map(callable, functions.values()))
    ):
        raise TypeError(
            "derived takes a dict from names to functions of the responses, such as "
            f"{{'sum': lambda r: r[{columns[0]!r}].sum()}}."
        )
    withheld = checks.reported.unidentified & bands.options.calibrate
    alpha = tail_share(bands.options.alphas[0], checks.fitted, bands.options)

    def value(name: str, paths: Array) -> float:
        cells = paths.swapaxes(1, 2).reshape(len(paths), -1)
        with np.errstate(all="ignore"):
            found = functions[name](pd.DataFrame(cells, horizons, columns, copy=True))
        if not isinstance(found, Real):
            kind = type(found).__name__
            raise TypeError(f"The function {name!r} must return one real number, not {kind}.")
        return float(found)

    def row(name: str) -> list[float]:
        if not np.isfinite(own := value(name, estimate)):
            raise ValueError(f"The function {name!r} is not a finite number at the estimates.")
        noise = np.random.default_rng(0).normal(size=estimate.shape) * np.abs(estimate).max()
        if bands.draws is None or value(name, estimate + noise * withheld) != own:
            warn(f"{name!r} gets no interval, since it uses a shock that is not identified.")
            return [own, np.nan, np.nan, np.nan]
        drawn = np.array([value(name, paths) for paths in bands.draws])
        if (undefined := ~np.isfinite(drawn)).mean() > MANY_UNDEFINED:
            warn(f"{name!r} gets no interval, since it is not defined in {undefined.sum()} draws.")
            return [own, np.nan, np.nan, np.nan]
        below, above, *ends = quantiles(drawn[~undefined], [0.16, 0.84, alpha / 2, 1 - alpha / 2])
        return [own, (above - below) / 2, *ends]

    return as_table({name: row(name) for name in functions})
