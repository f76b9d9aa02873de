"""Sample cumulant tensors, held in whitened coordinates."""

import itertools
import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np

from hocsem.core.arrays import Array, cholesky, inverse, transpose
from hocsem.core.monomials import all_monomials

Tensors = Mapping[int, Array]
"""By order h, symmetric tensors flattened to (B, d**h)."""


@dataclass(frozen=True)
class Cumulants:
    """The covariance ``root @ root'`` and the higher cumulants of ``root^-1 @ x``.

    Whitening sets a metric and conditions the problem. It restricts nothing.
    """

    root: Array
    tensors: Tensors

    @classmethod
    def whiten(cls, cov: Array, tensors: Tensors) -> "Cumulants":
        """From a covariance (B, d, d) and tensors in the same coordinates."""
        root = cholesky(cov)
        whitener = inverse(root)
        return cls(root, {h: transform(tensor, whitener, h) for h, tensor in tensors.items()})

    @cached_property
    def whitener(self) -> Array:
        return inverse(self.root)

    @property
    def cov(self) -> Array:
        return self.root @ transpose(self.root)

    def __getitem__(self, members: Array) -> "Cumulants":
        return Cumulants(self.root[members], take(self.tensors, members))


def take(tensors: Tensors, members: Array) -> Tensors:
    return {order: tensor[members] for order, tensor in tensors.items()}


def order_weight(order: int) -> float:
    """The weight of a squared tensor norm; 1 / h! equalises the orders' noise near the normal."""
    return 1 / math.factorial(order)


def transform(tensor: Array, matrix: Array, order: int) -> Array:
    """The cumulant tensor of ``matrix @ x`` from that of x."""
    for _ in range(order):
        tensor = transpose(matrix @ tensor.reshape(len(tensor), matrix.shape[-1], -1))
    return tensor.reshape(len(tensor), -1)


def contract(tensor: Array, vectors: Array, order: int) -> Array:
    """``T[v, ..., v, ., .]`` for each row v of `vectors` (B, r, d): shape (B, r, d, d)."""
    batch, count, size = vectors.shape
    out = vectors @ tensor.reshape(batch, size, -1)
    for _ in range(order - 3):
        out = vectors[:, :, None] @ out.reshape(batch, count, size, -1)
    return out.reshape(batch, count, size, size)


def contract_to_vectors(tensor: Array, vectors: Array, order: int) -> Array:
    """``T[v, ..., v, .]`` for each row v of `vectors`: shape (B, r, d)."""
    return np.einsum("bide,bie->bid", contract(tensor, vectors, order), vectors)


def strength(tensors: Tensors, vectors: Array) -> Array:
    """The weighted squared cumulants (B, r) of the unit combinations `vectors` (B, r, d)."""
    along = {
        h: (contract_to_vectors(t, vectors, h) * vectors).sum(axis=-1) for h, t in tensors.items()
    }
    return np.sum([order_weight(h) * value**2 for h, value in along.items()], axis=0)


def principal_axes(tensors: Tensors, size: int) -> Array:
    """Left singular vectors of the unfolded tensors as rows (B, d, d), the strongest first."""
    unfolded = [(order_weight(h), t.reshape(len(t), size, -1)) for h, t in tensors.items()]
    gram = np.sum([weight * (slab @ transpose(slab)) for weight, slab in unfolded], axis=0)
    return transpose(np.linalg.eigh(gram)[1])[:, ::-1]


@lru_cache(maxsize=32)
def _tensor_layout(size: int, degree: int, order: int) -> Array:
    return all_monomials(size, degree).locate(itertools.product(range(size), repeat=order))


def tensors_from_moments(moments: Array, size: int, orders: tuple[int, ...]) -> dict[int, Array]:
    """Cumulant tensors from the means of ``all_monomials(size, max(orders))``."""
    cumulants = all_monomials(size, max(orders)).cumulants(moments)
    return {order: cumulants[:, _tensor_layout(size, max(orders), order)] for order in orders}
