"""Fixed effects, absorbed by sparse least squares and never expanded to dummies."""

import inspect
from collections.abc import Callable

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, cg

from hocsem.core.arrays import Array

MAX_DENSE_LEVELS = 1500
_TOLERANCE = {"rtol" if "rtol" in inspect.signature(cg).parameters else "tol": 1e-13, "atol": 0}


class Effects:
    """The weighted projection on the levels `codes` (factors, n), numbered from 0 in each factor.

    The factor with the most levels is taken out by its group means. That leaves the normal
    equations of the others, ``S = D2' W D2 - N diag(1 / n1) N'`` with ``N = D2' W D1``, which are
    solved directly if they are few and by conjugate gradients if not.
    """

    def __init__(self, codes: Array, weights: Array | None) -> None:
        self.codes, nobs = codes, codes.shape[1]
        self.weights = np.ones(nobs) if weights is None else weights
        counts = codes.max(axis=1) + 1
        self.order = np.argsort(-counts, kind="stable")
        self.starts = np.empty_like(counts)
        self.starts[self.order] = np.cumsum(counts[self.order]) - counts[self.order]
        self.split, self.size = counts[self.order[0]], counts.sum()
        places = (codes + self.starts[:, None])[self.order].T.ravel()
        pointers, shape = np.arange(0, len(places) + 1, len(codes)), (self.size, nobs)
        # Levels by rows, holding the rows' weights.
        self.summing = sparse.csc_matrix(
            (np.repeat(self.weights, len(codes)), places, pointers), shape
        )
        self.totals = np.bincount(places, self.summing.data, self.size)
        self.scale = 1 / np.where(self.totals > 0, self.totals, np.inf)
        self.df = int(np.count_nonzero(self.totals[: self.split]))
        if len(codes) > 1:
            rest = sparse.csr_matrix((np.ones(len(places)), places, pointers), shape[::-1])
            gram = (self.summing @ rest[:, self.split :]).tocsr()
            self.cross = gram[: self.split]
            self._solve_rest = self._solver(gram[self.split :])

    def _solver(self, gram: sparse.csr_matrix) -> Callable[[Array], Array]:
        means, scale = sparse.diags(self.scale[: self.split]) @ self.cross, self.scale[self.split :]
        if len(scale) <= MAX_DENSE_LEVELS:
            root = np.sqrt(scale)
            values, vectors = np.linalg.eigh(
                (gram - self.cross.T @ means).toarray() * np.outer(root, root)
            )
            kept = root[:, None] * vectors[:, values > 1e-11]
            self.df += kept.shape[1]
            return lambda right: kept / values[values > 1e-11] @ (kept.T @ right)
        self.df += int(np.count_nonzero(scale)) - (len(self.codes) - 1)  # if they are connected
        normal = LinearOperator(
            gram.shape, lambda v: gram @ v - self.cross.T @ (means @ v), dtype=float
        )

        def solve(right: Array) -> Array:
            found, _ = cg(normal, right, M=sparse.diags(scale), maxiter=20_000, **_TOLERANCE)
            if np.linalg.norm(normal @ found - right) > 1e-7 * np.linalg.norm(right):
                raise ValueError("The fixed effects are too weakly connected to be absorbed.")
            return np.asarray(found)

        return lambda right: np.column_stack([solve(column) for column in right.T])

    def fit(self, values: Array) -> Array:
        """The effects (..., levels) of `values` (..., n), under one of their normalisations."""
        sums = self.summing @ values.reshape(-1, values.shape[-1]).T
        first = sums[: self.split] * self.scale[: self.split, None]
        if len(self.codes) > 1 and sums.size:
            right = sums[self.split :] - self.cross.T @ first
            # What a nested factor leaves is rounding, which an iterative solver would chase.
            noise = (
                np.abs(right).max(axis=0) <= 1e-11 * np.abs(first).max(axis=0) * self.totals.max()
            )
            sums[self.split :] = rest = self._solve_rest(np.where(noise, 0, right))
            first -= self.cross @ rest * self.scale[: self.split, None]
        sums[: self.split] = first
        return np.ascontiguousarray(sums.T).reshape(*values.shape[:-1], self.size)

    def expand(self, effects: Array, codes: Array) -> Array:
        """The sum of the `effects` (..., levels) of the rows that have `codes` (factors, rows)."""
        parts = (
            effects.take(own + start, axis=-1)
            for own, start in zip(codes, self.starts, strict=True)
        )
        return np.asarray(sum(parts))

    def remove(self, values: Array) -> Array:
        """`values` (..., n) less their effects."""
        return values - self.expand(self.fit(values), self.codes)

    def leverage(self, rows: slice | Array) -> Array:
        """That of the factor with the most levels, which is nearly all of it."""
        return self.weights[rows] * self.scale[self.codes[self.order[0], rows]]
