"""Which shock belongs to which equation, and by what rule."""

import operator
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from hocsem.core.arrays import Array
from hocsem.core.statistics import structural
from hocsem.errors import LabelingError, quoted
from hocsem.inputs.names import position
from hocsem.storage.codec import record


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


# Read sign restrictions into patterns of 1, -1, 0 and NaN.

_SIGNS = {"+": 1, "-": -1, "−": -1, "0": 0, 1: 1, -1: -1, 0: 0}


def sign(value: Any) -> float:
    if np.ndim(value) == 0 and pd.isna(value):
        return np.nan
    if np.ndim(value) or value not in _SIGNS:
        raise LabelingError(f"A sign is '+', '-', 1, -1, 0, or NaN for none; got {value!r}.")
    return _SIGNS[value]


def locate(name: Any, kind: str, *spellings: list[str]) -> int:
    try:
        return position(name, kind, *spellings)
    except ValueError as error:
        raise LabelingError(str(error)) from None


def row_pattern(signs: Any, kind: str, names: list[str]) -> Array:
    """One equation's or shock's signs, given by name."""
    if not isinstance(signs, Mapping):
        raise LabelingError(
            f"Give each one's signs as a dict such as {{{names[0]!r}: '+'}}, not {signs!r}."
        )
    pattern = np.full(len(names), np.nan)
    for name, value in signs.items():
        pattern[locate(name, kind, names)] = sign(value)
    return pattern


def _matrix(given: Any, shape: tuple[int, int], what: str) -> Array:
    matrix = np.array(given, dtype=object)
    if matrix.shape != shape:
        raise LabelingError(
            f"{what} must be a dict or a {shape[0]} x {shape[1]} matrix, not {matrix.shape}."
        )
    return np.array([[sign(value) for value in row] for row in matrix], dtype=float)


def _has_names(given: Any) -> bool:
    return isinstance(given, pd.DataFrame) and not isinstance(given.columns, pd.RangeIndex)


def structural_pattern(
    given: Any, variables: list[str], controls: list[str], *aliases: list[str]
) -> Array:
    """Signs of ``[Lambda, -controls]``: (d, d + k), one row for each left-hand variable.

    A dict is in regression form, so its signs are reversed. A matrix is the paper's, for Lambda.
    """
    size = len(variables)
    pattern = np.full((size, size + len(controls)), np.nan)
    if isinstance(given, Mapping) or _has_names(given):
        rows, factor = (given.to_dict("index"), 1) if _has_names(given) else (given, -1)
        for name, signs in rows.items():
            i = locate(name, "equation", variables, *aliases)
            pattern[i] = factor * row_pattern(signs, "term", variables + controls)
            if factor < 0 and not np.isnan(pattern[i, i]):
                raise LabelingError(f"{variables[i]!r} has no coefficient in its own equation.")
    else:
        pattern[:, :size] = _matrix(given, (size, size), "signs")
    if np.isin(np.diagonal(pattern), (0, -1)).any():
        raise LabelingError(
            "Lambda has a unit diagonal, so the diagonal of signs must be 1 or NaN."
        )
    if (pattern[:, size:] == 0).any():
        raise LabelingError("A control can be given the sign '+' or '-', but not 0.")
    np.fill_diagonal(pattern, np.nan)
    return pattern


def impact_patterns(given: Any, variables: list[str], shocks: list[str]) -> dict[Any, Array]:
    """Each named shock's signs over the variables. A matrix has one column for each shock."""
    if isinstance(given, Mapping) or _has_names(given):
        columns = given.to_dict() if _has_names(given) else given
        return {name: row_pattern(signs, "variable", variables) for name, signs in columns.items()}
    matrix = _matrix(given, (len(variables), len(shocks)), "impact_signs")
    return dict(zip(shocks, matrix.T, strict=True))


def causal_positions(order: Any, variables: list[str], aliases: list[str]) -> list[int]:
    if isinstance(order, str) or not np.iterable(order):
        raise LabelingError(f"causal_order must be a list of variables or 'auto', not {order!r}.")
    positions = [locate(name, "variable", variables, aliases) for name in order]
    if sorted(positions) != list(range(len(variables))):
        raise LabelingError(
            f"causal_order must list each of {variables} once, most exogenous first."
        )
    return positions
