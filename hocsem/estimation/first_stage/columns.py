"""Controls that are read a block of rows at a time, so that tall ones need never be copied."""

from dataclasses import dataclass

import numpy as np

from hocsem.core.arrays import Array

Columns = Array | list[Array]
"""k controls: an array (k, n), or the k vectors where they lie."""


def take(columns: Columns, rows: slice | Array, shift: Array | None = None) -> Array:
    """Some `rows` (k, rows) as a new array, less a `shift` (k,)."""
    block = np.array([c[rows] for c in columns] if isinstance(columns, list) else columns[:, rows])
    if shift is not None:
        block -= shift[:, None]
    return block


@dataclass(frozen=True)
class OnDemand:
    """The basis ``transform @ (columns - shift)``, (1, k, n), made anew for each block."""

    columns: Columns
    shift: Array
    transform: Array

    @property
    def shape(self) -> tuple[int, int, int]:
        return 1, len(self.transform), len(self.columns[0])

    def block(self, rows: slice | Array) -> Array:
        return np.dot(self.transform, take(self.columns, rows, self.shift))[None]
