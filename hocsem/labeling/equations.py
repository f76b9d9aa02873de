"""Choose which estimated shock belongs to which equation."""

import itertools
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from hocsem.core.arrays import Array
from hocsem.core.statistics import demixing
from hocsem.errors import LabelingError, quoted
from hocsem.estimators.fit import Fit
from hocsem.inputs.constraints import canonical
from hocsem.labeling import signs as reading
from hocsem.labeling.assignment import (
    best_assignments,
    dominant,
    most_triangular_order,
    pattern_cost,
)
from hocsem.labeling.labels import Labels

SHOWN = 6
DEFAULT_RULE = (
    "by the largest product of diagonal entries. This is a convention and not economics: "
    "choose the labels with label()"
)


def rows_identified(fit: Fit) -> bool:
    """Rows of Lambda need every column of its inverse, or else uncorrelated errors."""
    return fit.mixing.shape[1] == fit.mixing.shape[2] or fit.estimator.uncorrelated


def reordered(fit: Fit, order: Any, orientation: Array) -> Fit:
    return replace(fit, mixing=fit.mixing[..., order] * np.where(orientation < 0, -1, 1))


def free_pattern(rank: int, size: int) -> Array:
    return np.full((rank, size), np.nan)


def renamed(labels: Labels, names: Any, *spellings: list[str]) -> Labels:
    """Apply `names`, whose keys are current names or any of the parallel `spellings`."""
    if names is None:
        return labels
    if not isinstance(names, Mapping):
        raise LabelingError(f"names must be a dict such as {{{labels.names[0]!r}: 'demand'}}.")
    new = list(labels.names)
    for old, name in names.items():
        new[reading.locate(old, "equation or shock", list(labels.names), *spellings)] = str(name)
    if len(set(new)) < len(new):
        raise LabelingError(f"Each equation needs its own name, but they would be {quoted(new)}.")
    return replace(labels, names=tuple(new))


def _unique(
    cost: Array, show: Callable[[tuple[int, ...]], str], alternatives: list[str], hint: str = ""
) -> tuple[int, ...]:
    """The one best assignment. `show` describes an assignment for the error otherwise."""
    found = best_assignments(cost, SHOWN + 1)
    if len(found) == 1:
        return found[0]
    if found:
        count = f"More than {SHOWN}" if len(found) > SHOWN else len(found)
        problem = f"{count} labellings fit these restrictions; add more to tell them apart.{hint}"
        alternatives = [show(assignment) for assignment in found[:SHOWN]]
    else:
        problem = "No labelling fits these restrictions."
    listed = "".join(f"\n  ({i}) {text}" for i, text in enumerate(alternatives, 1))
    raise LabelingError(f"{problem} The candidates are:{listed}")


def name_by_impact(
    columns: Array, patterns: dict[Any, Array], variables: list[str]
) -> tuple[tuple[int, ...], Array]:
    """Find, for each named pattern, the one column (r, d) that has it up to its overall sign.

    Returns those columns' positions, and the orientation (r,) that makes them fit.
    """
    ones = np.ones(len(columns))
    costs = np.array(
        [[pattern_cost(columns, p, side * ones) for p in patterns.values()] for side in (1, -1)]
    )

    def column(i: int) -> str:
        return ", ".join(
            f"{name} {value:+.3g}" for name, value in zip(variables, columns[i], strict=True)
        )

    def show(assignment: tuple[int, ...]) -> str:
        return "; ".join(
            f"{name}: [{column(i)}]" for name, i in zip(patterns, assignment, strict=True)
        )

    listing = [f"a shock that moves {column(i)} (standardised)" for i in range(len(columns))]
    chosen = _unique(costs.min(axis=0), show, listing)
    for row, i in enumerate(chosen):
        ones[i] = 1 if np.isfinite(costs[0, row, i]) else -1
    return chosen, ones


class Labeler:
    """Labels the shocks of `fit`. `flips` lets a shock change sign, as a VAR's may."""

    def __init__(self, fit: Fit, variables: list[str], controls: list[str], flips: bool) -> None:
        self.fit, self.variables, self.controls, self.flips = fit, variables, controls, flips
        mixing, cov = fit.mixing[0], fit.cov[0]
        self.size, self.rank = mixing.shape
        self.scale = np.sqrt(np.diag(cov))
        self.columns = mixing.T / self.scale
        self.rows = demixing(mixing, cov) * self.scale
        self.weights = self.rows if rows_identified(fit) else self.columns

    def _labelled(
        self, placed: dict[int, int], aliases: list[str], rule: str, signs: Array, impacts: Array
    ) -> tuple[Fit, Labels]:
        """Complete `placed`, a shock for each of some variables, by the default rule."""
        shocks = [i for i in range(self.rank) if i not in placed.values()]
        spare = [j for j in range(self.size) if j not in placed]
        pairs = zip(*dominant(self.weights[np.ix_(shocks, spare)]), strict=True)
        placed = placed | {spare[j]: shocks[i] for i, j in pairs}
        targets = sorted(placed)
        order = [placed[j] for j in targets]
        orientation = np.array([self._orientation(j, impacts[j])[placed[j]] for j in targets])
        names = tuple(aliases[j] for j in targets)
        labels = Labels(tuple(targets), names, rule, signs[targets], impacts[targets])
        return reordered(self.fit, order, orientation), labels

    def _orientation(self, variable: int, impacts: Array) -> Array:
        """Each shock's sign as the error of this variable's equation."""
        if self.flips and abs(impacts[variable]) == 1:
            return np.sign(self.columns[:, variable]) * impacts[variable]
        return np.sign(self.weights[:, variable])

    def default(self) -> tuple[Fit, Labels]:
        free = free_pattern(self.size, self.size)
        return self._labelled({}, self.variables, DEFAULT_RULE, free, free)

    def _equation(self, shock: int, variable: int) -> str:
        name = self.variables[variable]
        others = [j for j in range(self.size) if j != variable]
        if not rows_identified(self.fit):
            return (
                f"the {name} shock moves {np.round(self.columns[shock], 3).tolist()} (standardised)"
            )
        with np.errstate(divide="ignore", invalid="ignore"):
            slopes = (
                -self.rows[shock] / self.rows[shock, variable] * self.scale[variable] / self.scale
            )
        terms = " ".join(f"{slopes[j]:+.4g}*{self.variables[j]}" for j in others[:5])
        return f"{name} = {terms}{' ...' * (len(others) > 5)}"

    def _assign(self, signs: Array, impacts: Array) -> dict[int, int]:
        restricted = np.isfinite(np.hstack([signs, impacts])).sum(axis=1) > 0
        slots = [j for j in range(self.size) if restricted[j] or self.rank == self.size]
        on_controls = -(self.rows / self.scale) @ self.fit.stage.coef[0]
        cost = np.zeros((len(slots), self.rank))
        for row, j in enumerate(slots):
            own = np.sign(self.rows[:, j])
            cost[row] += pattern_cost(self.rows, signs[j, : self.size], own)
            cost[row] += pattern_cost(on_controls, signs[j, self.size :], own)
            cost[row] += pattern_cost(self.columns, impacts[j], self._orientation(j, impacts[j]))

        def show(assignment: tuple[int, ...]) -> str:
            return ";  ".join(self._equation(i, j) for i, j in zip(assignment, slots, strict=True))

        every = itertools.permutations(range(self.rank), len(slots))
        some = [show(assignment) for assignment in itertools.islice(every, SHOWN)]
        hint = " To pick out one shock alone, give it a new name in impact_signs." * self.flips
        return dict(zip(slots, _unique(cost, show, some, hint), strict=True))

    def _by_new_names(self, labels: Labels, patterns: dict[Any, Array]) -> tuple[Fit, Labels]:
        chosen, orientation = name_by_impact(self.columns, patterns, self.variables)
        names, impacts = (
            [self.variables[j] for j in labels.targets],
            free_pattern(self.rank, self.size),
        )
        for (name, pattern), i in zip(patterns.items(), chosen, strict=True):
            names[i], impacts[i] = str(name), pattern
        rest = "; the other shocks are named by convention" * (len(chosen) < self.rank)
        new = Labels(
            labels.targets, tuple(names), f"by impact signs{rest}", impacts * np.nan, impacts
        )
        return reordered(self.fit, slice(None), orientation), renamed(new, {})

    def _spellings(self, labels: Labels, names: Any) -> tuple[list[str], list[str]]:
        """Each variable's equation under its current name, and under the one it is about to get."""
        current = dict(zip(labels.targets, labels.names, strict=True))
        aliases = [current.get(j, variable) for j, variable in enumerate(self.variables)]
        given = names if isinstance(names, Mapping) else {}
        pairs = zip(self.variables, aliases, strict=True)
        return aliases, [
            str(given.get(variable, given.get(alias, alias))) for variable, alias in pairs
        ]

    def _add_causal_zeros(self, pattern: Array, causal_order: Any, aliases: list[str]) -> str:
        """Put the order's zeros into `pattern`, and return the rule in words."""
        if auto := isinstance(causal_order, str) and causal_order == "auto":
            order = self._closest_order()
        else:
            order = reading.causal_positions(causal_order, self.variables, aliases)
        for place, j in enumerate(order):
            later = order[place + 1 :]
            if (np.abs(pattern[j, later]) == 1).any():
                name = self.variables[j]
                raise LabelingError(f"signs and causal_order contradict each other for {name!r}.")
            pattern[j, later] = 0
        chain = " -> ".join(self.variables[j] for j in order) + " (chosen from the data)" * auto
        return f"by the causal order {chain}, imposing no zeros"

    def relabel(
        self, labels: Labels, signs: Any, impact_signs: Any, causal_order: Any, names: Any
    ) -> tuple[Fit, Labels]:
        own = [self.variables[j] for j in labels.targets]
        only_impacts = signs is None and causal_order is None
        if only_impacts and impact_signs is None:
            return self.fit, renamed(labels, names, own)
        aliases, wanted = self._spellings(labels, names)
        rules, impacts = [], free_pattern(self.size, self.size)
        pattern = free_pattern(self.size, self.size + len(self.controls))
        if signs is not None:
            pattern = reading.structural_pattern(
                signs, self.variables, self.controls, aliases, wanted
            )
            rules.append("by the signs of the coefficients")
        if impact_signs is not None:
            patterns = reading.impact_patterns(impact_signs, self.variables, own)
            all_new = {*self.variables, *aliases, *wanted}.isdisjoint(map(canonical, patterns))
            if self.flips and only_impacts and patterns and all_new:
                fit, new = self._by_new_names(labels, patterns)
                return fit, renamed(new, names, own)
            for name, row in patterns.items():
                impacts[reading.locate(name, "shock", self.variables, aliases, wanted)] = row
            rules.append("by impact signs")
        if causal_order is not None:
            rules.append(self._add_causal_zeros(pattern, causal_order, aliases))
        placed = self._assign(pattern, impacts)
        fit, new = self._labelled(placed, aliases, ", and ".join(rules), pattern, impacts)
        return fit, renamed(new, names, [self.variables[j] for j in new.targets])

    def _closest_order(self) -> list[int]:
        shocks, variables = dominant(self.rows)
        return most_triangular_order(self.rows[shocks[np.argsort(variables)]])
