"""Read a theory's signs, zeros, events and ratios. Each is linear in one shock's impacts."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from hocsem.core.arrays import Array, inverse, transpose, unit_rows
from hocsem.errors import LabelingError
from hocsem.estimation.regressed import Regressed
from hocsem.inputs import limits
from hocsem.inputs import options as check
from hocsem.inputs.names import position
from hocsem.inputs.time.calendar import spans
from hocsem.inputs.time.dates import show
from hocsem.labels.labels import impact_patterns
from hocsem.storage.codec import record, require
from hocsem.var.dynamics import responses
from hocsem.var.labels.options import event_rule, read_horizons


class Restriction(NamedTuple):
    """``weights @ responses`` at a `horizon` is positive, or zero.

    For an event, the `weights` are that period's residuals, whose shock must be positive.
    """

    words: str
    weights: Array
    horizon: int = 0
    is_zero: bool = False
    is_event: bool = False


@record("theory")
@dataclass(frozen=True, eq=False)
class Theory:
    """The fields of every `Restriction`, as arrays, and the position of the shock that owns it."""

    names: tuple[str, ...]
    patterns: Array  # (k, d), each shock's signs on impact: 1, -1, 0 or NaN
    owners: Array
    words: Array
    weights: Array
    horizons: Array
    is_zero: Array
    is_event: Array

    def rows(self, lag_coef: Array, root: Array) -> Array:
        """Rows (B, C, d) of unit length, for directions q whose impacts are ``root @ q``."""
        paths = responses(lag_coef, root, int(self.horizons.max()))[:, self.horizons]
        on_responses = np.einsum("ci,bcij->bcj", self.weights, paths)
        on_shocks = self.weights @ transpose(inverse(root))
        return unit_rows(np.where(self.is_event[:, None], on_shocks, on_responses))

    def describe(self, chosen: Array) -> str:
        """Some of the restrictions in words, shock by shock."""
        by_shock = {name: chosen[self.owners[chosen] == j] for j, name in enumerate(self.names)}
        return "; ".join(
            f"{name!r} {', '.join(self._phrases(own))}"
            for name, own in by_shock.items()
            if own.size
        )

    def _phrases(self, chosen: Array) -> Iterator[str]:
        """Restrictions that differ only in their horizon make one phrase."""
        for words in dict.fromkeys(self.words[chosen]):
            steps = self.horizons[chosen][self.words[chosen] == words]
            when = spans(pd.RangeIndex(steps.max() + 1), steps)
            is_timed = self.horizons[self.words == words].any()
            yield f"{words} (horizon{'s' if steps[1:].size else ''} {when})" if is_timed else words

    def check_saved(self) -> None:
        count, (rank, size) = len(self.owners), self.patterns.shape
        shapes = {own.shape for own in (self.words, self.horizons, self.is_zero, self.is_event)}
        require(shapes == {(count,)} and self.weights.shape == (count, size), "the restrictions")
        require(set(self.owners) == set(range(rank)) and len(self.names) == rank, "the shocks")
        require(
            0 <= self.horizons.min() <= self.horizons.max() <= limits.MAX_PERIODS, "the horizons"
        )


def _signs(names: list[str], pattern: Array, horizons: list[int]) -> Iterator[Restriction]:
    for name, sign, unit in zip(names, pattern, np.eye(len(names)), strict=True):
        if sign == 0:
            yield Restriction(f"does not move {name} on impact", unit, is_zero=True)
        elif abs(sign) == 1:
            words = f"{'raises' if sign > 0 else 'lowers'} {name}"
            yield from (Restriction(words, sign * unit, horizon) for horizon in horizons)


def _events(design: Regressed, given: Any) -> Iterator[Restriction]:
    rule = event_rule(design, given)
    for period, sign in zip(rule.periods, rule.signs, strict=True):
        words = f"is {'positive' if sign > 0 else 'negative'} in {show(design.times[period])}"
        yield Restriction(words, sign * design.all_resid[:, period - design.lags], is_event=True)


def _ratios(names: list[str], pattern: Array, given: Any) -> Iterator[Restriction]:
    """With the sign of the denominator known, each bound on a ratio is linear."""
    pairs = [own for item in given.items() for own in item] if isinstance(given, Mapping) else [()]
    if not all(isinstance(own, tuple | list) and len(own) == 2 for own in pairs):
        raise LabelingError(
            f"A shock's ratios are a dict such as {{({names[0]!r}, {names[1]!r}): (0, 0.5)}}, from "
            f"(variable, per_variable) to (low, high), not {given!r}."
        )
    for variables, (low, high) in given.items():
        top, bottom = (position(name, "variable", names) for name in variables)
        ratio, sign, units = f"{names[top]} / {names[bottom]}", pattern[bottom], np.eye(len(names))
        if abs(sign) != 1 or top == bottom:
            raise LabelingError(
                f"A bound on {ratio} needs two variables, and the sign of the second one's impact "
                "in impact_signs, at horizon 0."
            )
        for bound, side, words in ((low, 1, "at least"), (high, -1, "at most")):
            if bound is not None and bound != -side * np.inf:
                weights = units[top] - check.finite("A bound on a ratio", bound) * units[bottom]
                yield Restriction(f"has {ratio} {words} {bound:g}", side * sign * weights)
        if low is not None and high is not None and not low < high:
            raise LabelingError(f"The bounds on {ratio} must rise, but are {low} and {high}.")


def _by_shock(option: str, given: Any, shocks: list[str]) -> dict[int, Any]:
    if given is not None and not isinstance(given, Mapping):
        raise LabelingError(f"{option} must be a dict whose keys are the shocks of impact_signs.")
    return {position(name, "shock", shocks): own for name, own in (given or {}).items()}


def read_theory(
    design: Regressed, impact_signs: Any, horizons: Any, events: Any, ratios: Any
) -> Theory:
    given = impact_patterns(impact_signs, design.names, design.names)
    steps = [0] if horizons is None else read_horizons(horizons)
    if steps[-1] and not design.lags:
        raise LabelingError("Without lags, no shock has a response after horizon 0.")
    if not isinstance(impact_signs, Mapping):  # a matrix has a column for every shock
        given = {name: own for name, own in given.items() if np.isfinite(own).any()}
    shocks = list(map(str, given))
    if not 0 < len(shocks) <= len(design.names):
        raise LabelingError(f"impact_signs must name from 1 to {len(design.names)} shocks.")
    events, ratios = _by_shock("events", events, shocks), _by_shock("ratios", ratios, shocks)
    patterns = np.array(list(given.values()))
    on_impact = np.where((patterns == 0) | (steps[0] == 0), patterns, np.nan)
    owners, found = [], []
    for j, shock in enumerate(shocks):
        own = list(_signs(design.names, patterns[j], steps))
        own += _events(design, events[j]) if j in events else ()
        own += _ratios(design.names, on_impact[j], ratios.get(j, {}))
        if all(restriction.is_zero for restriction in own):
            raise LabelingError(
                f"Give {shock!r} at least one sign or event, to say which way it goes."
            )
        found += own
        owners += [j] * len(own)
    limits.at_most("The number of restrictions", len(found), limits.MAX_RESTRICTIONS)
    return Theory(
        tuple(shocks), on_impact, np.array(owners), *map(np.array, zip(*found, strict=True))
    )
