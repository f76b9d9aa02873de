"""Refuse numbers that are no observations: codes such as -99, and a row of totals."""

from collections import Counter
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import pandas as pd

from hocsem.core.arrays import Array
from hocsem.inputs.formula.coding import Coding
from hocsem.inputs.formula.expressions import Expression
from hocsem.inputs.frames import as_numbers, column
from hocsem.inputs.time.dates import show

MOST_CODES = 3  # at one end, as in -7, -8 and -9
VALUES_KEPT = MOST_CODES + 2  # distinct values at each end of a column
FEWEST_ROWS = 3  # with fewer, a code must be much further from the other values
CONTROL_GROUP = 0.1  # the share of rows from which zeros are more likely real than a code
_REPEATED = [int(digit * count) for digit in "789" for count in range(2, 10)]
_NINES = [10**count - less for count in range(1, 10) for less in (1, 2, 3)]
_FRACTIONS = [10**count - less for count in range(1, 7) for less in (0.1, 0.01)]
CODES = frozenset(sign * code for code in _REPEATED + _NINES + _FRACTIONS for sign in (1, -1))


def _is_code(value: float) -> bool:
    return round(value, 3) in CODES  # single precision blurs 999.9


class Ends(NamedTuple):
    """The counts of a column's few least and few greatest values. They can be merged."""

    counts: Counter[float]
    nobs: int

    @classmethod
    def of(cls, values: Array, any_value: bool) -> "Ends":
        """Count past the extreme value only if it is a usual code or, with `any_value`, repeats."""
        counts: dict[float, int] = {}
        for extreme, inward in ((np.min, np.greater), (np.max, np.less)):
            rest = values
            for depth in range(VALUES_KEPT):
                if not rest.size:
                    break
                value = float(extreme(rest))
                if not depth and not _is_code(value):
                    counts[value] = int(np.count_nonzero(rest == value)) if any_value else 1
                    if counts[value] == 1:
                        break
                inner = rest[inward(rest, value)]
                counts[value], rest = len(rest) - len(inner), inner
        return cls(Counter(counts), len(values))

    def merge(self, other: "Ends") -> "Ends":
        counts = self.counts + other.counts
        ordered = sorted(counts)
        kept = Counter(
            {value: counts[value] for value in ordered[:VALUES_KEPT] + ordered[-VALUES_KEPT:]}
        )
        return Ends(kept, self.nobs + other.nobs)

    def suspects(self, any_value: bool) -> list[float]:
        """Repeated extreme values that are separated from the others by a wide gap.

        For the usual codes the gap must pass a quarter of the others' range. With `any_value`, any
        value in 1% of the rows counts if the gap passes the whole range. A gap that is no
        wider than twice the next step is just the spacing of a discrete variable.
        """
        found, rising = [], sorted(self.counts)
        for values in (rising, rising[::-1]):
            for cut in range(min(MOST_CODES, len(values) - 2), 0, -1):
                outer, inner = values[:cut], values[cut:]
                far = next((v for v in inner[::-1] if not _is_code(v)), inner[-1])
                gap, span = abs(inner[0] - outer[-1]), abs(far - inner[0])
                rows = sum(self.counts[value] for value in outer)
                coded = all(map(_is_code, outer)) and gap > span / 4
                remote = any_value and cut == 1 and gap > span and rows >= self.nobs / 100
                is_stray = coded and gap > 3 * span and abs(outer[0]) > 9
                is_repeated = rows >= FEWEST_ROWS and (coded or remote)
                if gap > 2 * abs(inner[1] - inner[0]) and (is_repeated or is_stray):
                    found += outer
                    break
        return found


def _is_vouched_for(factor: Expression) -> bool:
    """Whether it is written I(x), by which a user says that the values of x are real."""
    return factor.code == "I(_column0)"


def check_codes(left: list[Expression], coding: Coding, ends: list[Ends]) -> list[str]:
    """Refuse codes in the variables, and then the controls, whose `ends` are given.

    In a left-hand variable, any repeated remote value counts. Returns notes on zeros that are kept.
    """
    terms = [[factor] for factor in left]
    terms += [[coding.factors[i] for i in term] for term in coding.terms]
    names, notes = [factor.name for factor in left] + coding.names, []
    for i, (name, factors, own) in enumerate(zip(names, terms, ends, strict=True)):
        if any(map(_is_vouched_for, factors)) or not (found := own.suspects(i < len(left))):
            continue
        values, rows = " or ".join(f"{v:.10g}" for v in found), sum(own.counts[v] for v in found)
        fact = f"{name!r} is {values} in {rows:,} rows, far from its other values."
        remedy = "If that is a code for a missing value, replace it with NaN."
        if found != [0] or rows < CONTROL_GROUP * own.nobs:
            raise ValueError(
                f"{fact} {remedy} If it is real, write the column as I(x) in a formula."
            )
        notes.append(f"{fact} They are taken as true zeros, as in a control group. {remedy}")
    return notes


def check_totals(left: list[Expression], frame: pd.DataFrame, rows: Array) -> None:
    """Refuse one of the `rows` that is the sum of all the frame's others, in every variable."""
    columns = {name: as_numbers(column(frame, name), name) for own in left for name in own.columns}
    numeric = [values for values in columns.values() if values is not None]
    if len(numeric) < 2 or any(map(_is_vouched_for, left)):
        return
    for values in numeric:
        half = np.sum(values, where=np.isfinite(values)) / 2
        rows = rows[np.abs(values[rows] - half) < 1e-4 * abs(half)]
    if len(rows) == 1:
        raise ValueError(
            f"In row {show(frame.index[rows[0]])}, each left-hand variable equals the sum of the "
            "other rows. If it is a row of totals, drop it. If it is real, write one of those "
            "variables as I(y) in a formula."
        )


def ends_of(columns: Iterable[Array], size: int) -> list[Ends]:
    return [Ends.of(values, any_value=i < size) for i, values in enumerate(columns)]
