"""The zeros that an estimator imposes on the equations. Most impose none."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hocsem.core.arrays import Array, inverse
from hocsem.core.statistics import without_excluded
from hocsem.estimation.first_stage.stage import FirstStage


@dataclass(frozen=True, eq=False)
class Zeros:
    """A recursive `order` of the variables, and the terms (r, d + k) that are `excluded`.

    `sizes` cut the order into blocks, within which there may be feedback. Without them each
    variable is a block. Without any zeros, `excluded` may have one column, which broadcasts.
    The equations of the variables that are `unsolved` are not estimated, and so use no cumulants.
    """

    order: tuple[int, ...]
    excluded: Array
    sizes: tuple[int, ...] = ()
    unsolved: tuple[int, ...] = ()

    @cached_property
    def blocks(self) -> list[list[int]]:
        """The variables of each block, the most exogenous block first."""
        if not self.order:
            return [list(range(len(self.excluded)))]
        ends = np.cumsum(self.sizes or [1] * len(self.order))
        return [block.tolist() for block in np.split(np.array(self.order), ends[:-1])]

    @property
    def is_triangular(self) -> bool:
        """Whether the order leaves no feedback at all."""
        return bool(self.order) and not self.sizes

    @cached_property
    def later(self) -> Array:
        """Entry (i, j) says that variable j is in a later block than variable i."""
        places = np.empty(len(self.excluded), dtype=int)
        for place, block in enumerate(self.blocks):
            places[block] = place
        return places[:, None] < places

    @property
    def same_block(self) -> Array:
        """Entry (i, j) says that variables i and j are in one block."""
        return ~self.later & ~self.later.T

    @cached_property
    def pairs(self) -> Array:
        """Which errors' cumulants ``cum(S_i, S_j, ..., S_j)`` are taken to be zero."""
        pairs = ~self.later & ~np.eye(len(self.excluded), dtype=bool)
        pairs[list(self.unsolved)] = False
        return pairs

    @cached_property
    def zeros(self) -> Array:
        """The coefficients that are zero, by the order or by exclusion."""
        zeros = self.excluded.copy()
        if self.order:
            zeros[:, : len(zeros)] |= self.later
        return zeros

    @cached_property
    def restricted(self) -> tuple[int, ...]:
        """The equations that exclude something, or that are part of an order."""
        return tuple(np.flatnonzero(self.excluded.any(axis=1) | bool(self.order)).tolist())

    @cached_property
    def may_swap(self) -> Array:
        """Entry (i, j) says that equations i and j obey the same zeros, so labels may swap them."""
        free, size = ~self.excluded.any(axis=1), len(self.excluded)
        return np.asarray((np.outer(free, free) & self.same_block) | np.eye(size, dtype=bool))

    @cached_property
    def pinned(self) -> tuple[int, ...]:
        """The equations whose zeros tie them to their own columns, which no label may move."""
        return tuple(i for i in self.restricted if self.excluded[i].any() or [i] in self.blocks)

    @cached_property
    def controls(self) -> Array:
        """The controls (r, k) that each equation excludes."""
        return self.excluded[:, len(self.excluded) :]

    @cached_property
    def instruments(self) -> Array:
        """The controls that some equation excludes."""
        return np.flatnonzero(self.controls.any(axis=0))

    @cached_property
    def instrumented(self) -> Array:
        """Which equations exclude at least as many controls as they have slopes."""
        slopes = (~self.zeros[:, : len(self.zeros)]).sum(axis=1) - 1
        return np.asarray(self.controls.sum(axis=1) >= slopes)

    def reduced_form(self, stage: FirstStage, mixing: Array) -> Array:
        """The coefficients (B, d, k) on the controls that the zeros imply."""
        if not self.restricted:
            return stage.coef
        precision = stage.controls.precision[0]
        return mixing @ without_excluded(inverse(mixing) @ stage.coef, self.controls, precision)
