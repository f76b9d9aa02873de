"""Which shock belongs to which equation, and by what rule."""

import operator
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from hocsem.core.arrays import Array
from hocsem.core.statistics import structural
from hocsem.errors import LabelingError, quoted
from hocsem.storage.codec import record
from hocsem.structure.labels.signs import locate


def free_pattern(rank: int, size: int) -> Array:
    return np.full((rank, size), np.nan)


def follows(matrices: Array, pattern: Array) -> Array:
    """For each row of `matrices`, whether it has the nonzero signs of that row of `pattern`."""
    return ((np.abs(pattern) != 1) | (np.sign(matrices) == pattern)).all(axis=-1)


@record("labels")
@dataclass(frozen=True)
class Labels:
    """Shock i is called ``names[i]`` and its equation has variable ``targets[i]`` on the left.

    `signs` and `impact_signs` are the patterns of 1, -1, 0 and NaN that chose the labels, one
    row for each shock: on Lambda (followed by minus the controls' coefficients), and on the
    columns of the mixing matrix. Factors have no targets.
    """

    targets: tuple[int, ...]
    names: tuple[str, ...]
    rule: str
    signs: Array
    impact_signs: Array
    turned: bool = False  # whether shocks were allowed to change sign to fit `impact_signs`
    rules: dict[int, Any] = field(default_factory=dict)  # by shock, the rule that named it (VARs)

    @property
    def named_rules(self) -> dict[str, Any]:
        return {self.names[i]: rule for i, rule in self.rules.items()}

    @property
    def restricted(self) -> Array:
        """Which shocks (r,) were given any sign or zero."""
        return np.asarray(np.isfinite(np.hstack([self.signs, self.impact_signs])).any(axis=1))

    @property
    def description(self) -> str:
        """How the labels were chosen, to follow the word "labelled"."""
        words = [f"{name!r} by {rule.words}" for name, rule in self.named_rules.items()]
        if words and len(words) < len(self.names):
            words.append(f"the others {self.rule if self.restricted.any() else 'by convention'}")
        return "; ".join(words) or self.rule

    @property
    def slope_signs(self) -> Array:
        return self.signs[:, : self.impact_signs.shape[1]]

    @property
    def has_signs(self) -> bool:
        """Whether Lambda or the mixing matrix is given any sign."""
        return bool((np.abs([self.slope_signs, self.impact_signs]) == 1).any())

    def only_renames(self, other: "Labels") -> bool:
        """Whether these were made from the `other` ones by `renamed`."""
        ours, theirs = ((own.signs, own.impact_signs, own.rules) for own in (self, other))
        return all(map(operator.is_, ours, theirs))

    def renamed(self, names: Any, *spellings: list[str]) -> "Labels":
        """Apply `names`, whose keys are current names or any of the parallel `spellings`."""
        if names is not None and not isinstance(names, Mapping):
            raise LabelingError(f"names must be a dict such as {{{self.names[0]!r}: 'demand'}}.")
        new = list(self.names)
        for old, name in (names or {}).items():
            new[locate(old, "equation or shock", list(self.names), *spellings)] = str(name)
        if len(set(new)) < len(new):
            raise LabelingError(
                f"Each equation needs its own name, but they would be {quoted(new)}."
            )
        return replace(self, names=tuple(new))

    def hold(self, mixing: Array, cov: Array) -> Array:
        """Which oriented mixing matrices (B, d, r) satisfy the signs."""
        holds = follows(mixing.swapaxes(-1, -2), self.impact_signs)
        if (np.abs(self.slope_signs) == 1).any():
            holds &= follows(structural(mixing, cov, self.targets), self.slope_signs)
        return np.asarray(holds.all(axis=-1))

    def admit(self, upper: Array, lower: Array, any_orientation: bool) -> Array:
        """Whether the rule would label ``y0 = upper * y1``, ``y1 = lower * y0`` as written.

        Without signs, the default rule and a causal order both come to |upper * lower| <= 1.
        Signs on controls are not a condition on the slopes, so they rule nothing out.
        """
        if not (self.has_signs or (np.abs(self.signs) == 1).any()):
            return np.abs(upper * lower) <= 1
        one = np.ones_like(upper)
        rows = np.stack([one, -upper, -lower, one], axis=-1).reshape(*one.shape, 2, 2)
        columns = np.stack([one, lower, upper, one], axis=-1).reshape(rows.shape)
        columns = columns * np.sign(1 - upper * lower)[..., None, None]
        impacts = follows(columns, self.impact_signs)
        if any_orientation:
            impacts |= follows(-columns, self.impact_signs)
        return np.asarray((follows(rows, self.slope_signs) & impacts).all(axis=-1))
