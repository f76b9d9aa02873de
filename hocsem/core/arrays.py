"""Batched linear algebra that survives a bad member, and row blocks."""

import contextlib
from collections.abc import Callable, Iterator
from functools import reduce
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]

BLOCK_CELLS = 2**17


def row_blocks(nobs: int, width: int, least: int = 1024) -> Iterator[slice]:
    """Split rows so that `width` numbers for each row of a block stay in cache."""
    size = max(BLOCK_CELLS // max(width, 1), least)
    for start in range(0, nobs, size):
        yield slice(start, min(start + size, nobs))


def transpose(matrices: Array) -> Array:
    return matrices.swapaxes(-1, -2)


def multiply(left: Array, right: Array, out: Array | None = None) -> Array:
    """``left @ right``. numpy's own is slow when the inner dimension is one."""
    return (np.multiply if left.shape[-1] == 1 else np.matmul)(left, right, out=out)


def raised(values: Array, power: int) -> Array:
    """A positive whole power by products, which are many times faster than numpy's own."""
    return reduce(np.multiply, [values] * power)


def diagonal(matrices: Array) -> Array:
    return np.diagonal(matrices, axis1=-2, axis2=-1)


def unit_rows(matrices: Array) -> Array:
    length = np.sqrt((matrices * matrices).sum(axis=-1, keepdims=True))
    return matrices / np.where(length == 0, 1, length)


def _or_nan(function: Callable[..., Array], *arrays: Array) -> Array:
    """Apply a numpy.linalg function; members on which it fails become NaN."""
    try:
        return function(*arrays)
    except np.linalg.LinAlgError:
        out = np.full(arrays[-1].shape, np.nan, dtype=np.result_type(*arrays))
        for member in np.ndindex(arrays[0].shape[:-2]):
            with contextlib.suppress(np.linalg.LinAlgError):
                out[member] = function(*(array[member] for array in arrays))
        return out


def solve(matrices: Array, right: Array) -> Array:
    return _or_nan(np.linalg.solve, matrices, right)


def cholesky(matrices: Array) -> Array:
    return _or_nan(np.linalg.cholesky, matrices)


def inverse(matrices: Array) -> Array:
    """Invert after equalising the rows, so that the variables' units cost no precision."""
    scale = np.abs(matrices.real).max(axis=-1, keepdims=True)
    scale = np.where(scale > 0, scale, 1)
    return _or_nan(np.linalg.inv, matrices / scale) / transpose(scale)


def quadratic_form(values: Array, cov: Array) -> Array:
    """``values' cov^-1 values`` over the last axes; NaN where `cov` is singular."""
    variance = diagonal(cov)
    scale = np.sqrt(np.where(variance > 0, variance, np.nan))
    root = cholesky(cov / (scale[..., :, None] * scale[..., None, :]))
    form = (solve(root, (values / scale)[..., None]) ** 2).sum(axis=(-2, -1))
    return np.where(diagonal(root).min(axis=-1) > 1e-7, form, np.nan)


def complete_basis(rows: Array) -> Array:
    """Append to `rows` (B, r, d) an orthonormal basis of their complement: (B, d, d)."""
    rank, size = rows.shape[-2:]
    if rank == size:
        return rows
    return np.concatenate([rows, np.linalg.svd(rows)[2][..., rank:, :]], axis=-2)


def lagged(series: Array, lags: int) -> Array:
    """Stack the lags of `series` (..., d, T) as regressors (..., p * d, T - p)."""
    length = series.shape[-1]
    blocks = [series[..., lags - lag : length - lag] for lag in range(1, lags + 1)]
    return np.concatenate([series[..., :0, lags:], *blocks], axis=-2)


Columns = Array | list[Array]
"""k controls: an array (k, n), or the k vectors where they lie."""


def take(columns: Columns, rows: slice | Array, shift: Array | None = None) -> Array:
    """Some `rows` (k, rows) as a new array, less a `shift` (k,)."""
    block = np.array([c[rows] for c in columns] if isinstance(columns, list) else columns[:, rows])
    if shift is not None:
        block -= shift[:, None]
    return block
