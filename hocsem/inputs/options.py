"""Check the options of `fit` and its relatives."""

import numbers
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import pandas as pd

from hocsem.core.arrays import Array
from hocsem.errors import quoted, unknown, warn
from hocsem.estimators.base import Estimator
from hocsem.inputs import limits
from hocsem.inputs.design import Design
from hocsem.inputs.frames import aligned, column

Method = Literal["refined", "eigen"]
CovType = Literal["delta", "jackknife", "cluster", "HAC", "bootstrap"]
Orientation = Literal["sum", "largest"]
Order = int | tuple[int, ...]
Seed = int | np.random.Generator

FEW_CLUSTERS = 30
MIN_REPS = 9

_COV_KEYS = {
    "delta": (),
    "jackknife": ("refit",),
    "cluster": ("groups",),
    "HAC": ("maxlags",),
    "bootstrap": ("scheme", "reps", "groups", "block_size", "n_jobs", "progress"),
}


def choice(name: str, value: Any, allowed: Collection[str]) -> str:
    if not isinstance(value, str) or value not in allowed:
        raise ValueError(f"{name} must be one of {quoted(allowed)}, not {value!r}.")
    return value


def integer(name: str, value: Any, low: int, high: int | None = None) -> int:
    whole = isinstance(value, numbers.Integral) and not isinstance(value, bool)
    if not whole or value < low or (high is not None and value > high):
        span = f"of at least {low}" if high is None else f"from {low} to {high}"
        raise ValueError(f"{name} must be an integer {span}, not {value!r}.")
    return int(value)


def flag(name: str, value: Any) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise ValueError(f"{name} must be True or False, not {value!r}.")
    return bool(value)


def level(alpha: Any) -> float:
    if not isinstance(alpha, numbers.Real) or not 0 < float(alpha) < 1:
        raise ValueError(f"alpha must be between 0 and 1, such as 0.05 for 95%, not {alpha!r}.")
    return float(alpha)


def workers(n_jobs: Any) -> int:
    if n_jobs == 0 or not isinstance(n_jobs, numbers.Integral):
        raise ValueError(f"n_jobs must be a nonzero integer (-1 uses every core), not {n_jobs!r}.")
    return int(n_jobs)


def generator(rng: Any) -> np.random.Generator:
    if rng is not None and not isinstance(rng, np.random.Generator):
        if not isinstance(rng, numbers.Integral) or int(rng) < 0:
            raise ValueError(f"rng must be an integer from 0 or a numpy Generator, not {rng!r}.")
        rng = int(rng)
    return np.random.default_rng(rng)


def draw_seed(rng: Any) -> int:
    """One integer behind all later draws, so that lazy results do not depend on timing."""
    return int(generator(rng).integers(2**63))


def parse_orders(order: Any, size: int) -> tuple[int, ...]:
    given = order if isinstance(order, tuple | list) and order else [order]
    orders = tuple(sorted({integer("order", item, 3) for item in given}))
    limits.check_order(orders[-1], size)
    return orders


def paper_weights(size: int, w1: Any, w2: Any, rng: np.random.Generator) -> Array:
    """The paper's choice where none is given: w1 uniform on the unit cube, and w2 all ones."""
    weights = [rng.uniform(size=size), np.ones(size)]
    for i, given in enumerate((w1, w2)):
        if given is not None:
            weights[i] = np.array(given, dtype=float)
            if (
                weights[i].shape != (size,)
                or not np.isfinite(weights[i]).all()
                or not weights[i].any()
            ):
                raise ValueError(f"w{i + 1} must hold {size} finite numbers, not all zero.")
    return np.array(weights)


def parse_estimator(
    size: int, rank: int, order: Any, method: Any, uncorrelated: Any, w1: Any, w2: Any, rng: Any
) -> Estimator:
    orders, uncorrelated = parse_orders(order, size), flag("uncorrelated", uncorrelated)
    if choice("method", method, ("refined", "eigen")) == "refined":
        if w1 is not None or w2 is not None:
            raise ValueError(
                "w1 and w2 belong to method='eigen'; the refined method needs neither."
            )
        return Estimator(orders, rank, uncorrelated)
    if uncorrelated and w2 is not None:
        raise ValueError(
            "w2 is not used with uncorrelated=True, where the covariance takes its place."
        )
    weights = paper_weights(size, w1, w2, rng)
    if (
        not uncorrelated
        and np.linalg.matrix_rank(weights / np.abs(weights).max(axis=1)[:, None]) < 2
    ):
        raise ValueError("w1 and w2 must not be proportional: all eigenvalues would be equal.")
    return Estimator(orders, rank, uncorrelated, weights)


@dataclass(frozen=True)
class CovOptions:
    """How uncertainty is measured. `groups` and `maxlags` also apply to every test."""

    cov_type: str = "delta"
    seed: int = 0
    groups: Array | None = None
    maxlags: int | None = None
    refit: bool = True
    scheme: str | None = None
    reps: int = 999
    block_size: int | None = None
    n_jobs: int = 1
    progress: bool | None = None


def _default_span(nobs: int) -> int:
    """The default HAC lag and block length. Both should grow with the cube root of n."""
    return round(1.5 * nobs ** (1 / 3))


def block_size(given: Any, nobs: int) -> int:
    return integer("block_size", _default_span(nobs) if given is None else given, 1, nobs // 2)


def _group_codes(groups: Any, design: Design) -> Array:
    source, index = design.source, design.index
    if isinstance(groups, pd.DataFrame) and groups.shape[1] == 1:
        groups = groups.iloc[:, 0]
    if isinstance(groups, str):
        if source is None:
            raise ValueError("A loaded model keeps only its own columns; pass groups as a Series.")
        frame = source.frame
        if groups in frame.columns:
            groups = column(frame, groups)
        elif groups in frame.index.names:
            groups = frame.index.get_level_values(groups)
        else:
            raise ValueError(unknown("groups column", groups, frame.columns))
    if isinstance(groups, pd.Series) and not (source and groups.index.equals(source.frame.index)):
        groups = aligned(groups, index, "groups")
    elif np.ndim(groups) != 1:
        raise ValueError("groups must be a column name, a Series or a one-dimensional array.")
    elif source and len(groups) == len(source.frame):
        groups = pd.Series(groups).iloc[source.rows]
    elif len(groups) != len(index):
        given = f"the data have {len(source.frame)} and " if source else ""
        raise ValueError(f"groups has {len(groups)} rows, but {given}the fit uses {len(index)}.")
    codes = pd.factorize(pd.Series(groups))[0]
    if (absent := np.flatnonzero(codes < 0)).size:
        raise ValueError(
            f"groups is missing in {absent.size} rows, the first being {index[absent[0]]}."
        )
    if codes.max() < 1:
        raise ValueError("groups has a single cluster; at least two are needed.")
    if (count := codes.max() + 1) < FEW_CLUSTERS:
        warn(
            f"There are only {count} clusters. With so few, cluster-robust inference is unreliable."
        )
    return codes


def parse_cov(cov_type: Any, cov_kwds: Any, design: Design, rng: Seed) -> CovOptions:
    allowed = _COV_KEYS[choice("cov_type", cov_type, _COV_KEYS)]
    if cov_kwds is not None and not isinstance(cov_kwds, Mapping):
        raise TypeError(f"cov_kwds must be a dict, not {type(cov_kwds).__name__}.")
    given, nobs = dict(cov_kwds or {}), len(design.index)
    if strangers := [key for key in given if key not in allowed]:
        raise ValueError(
            f"Unknown cov_kwds key {quoted(strangers)}: cov_type={cov_type!r} takes "
            f"{quoted(allowed) or 'none'}."
        )
    groups, maxlags, block = (given.get(key) for key in ("groups", "maxlags", "block_size"))
    scheme = None
    if cov_type == "bootstrap":
        schemes = ("errors", "pairs", "cluster", "block")
        scheme = choice("scheme", given.get("scheme", "errors"), schemes)
        if groups is not None and block is not None:
            raise ValueError("Give groups or block_size, not both.")
        for key, owner in (("groups", "cluster"), ("block_size", "block")):
            if given.get(key) is not None and scheme not in (owner, "errors"):
                raise ValueError(f"{key} goes with scheme 'errors' or {owner!r}, not {scheme!r}.")
    if "cluster" in (cov_type, scheme) and groups is None:
        raise ValueError("Clustering needs cov_kwds={'groups': ...}: a name, Series or array.")
    if groups is not None:
        groups = _group_codes(groups, design)
    if scheme == "block" or block is not None:
        block = block_size(block, nobs)
        maxlags = block - 1
    elif cov_type == "HAC":
        maxlags = _default_span(nobs) if maxlags is None else maxlags
        maxlags = integer("maxlags", maxlags, 0, nobs - 1)
    progress = given.get("progress")
    return CovOptions(
        cov_type=cov_type,
        seed=draw_seed(rng),
        groups=groups,
        maxlags=maxlags,
        refit=flag("refit", given.get("refit", True)),
        scheme=scheme,
        reps=integer("reps", given.get("reps", 999), MIN_REPS),
        block_size=block,
        n_jobs=workers(given.get("n_jobs", 1)),
        progress=None if progress is None else flag("progress", progress),
    )
