"""Choose which estimated shock belongs to which equation.

The estimate is a set of shocks in no order, each with a row of Lambda and a column of the mixing
matrix. Giving a shock to variable j's equation divides its row by entry j, which fixes every sign
in it. The user's signs and zeros put a cost on each such pairing, and the labelling is the
assignment of least total cost. Equations left free take the largest product of own entries.
"""

import itertools
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np
from scipy.optimize import linear_sum_assignment

from hocsem.core.arrays import Array, unit_rows
from hocsem.core.statistics import demixing
from hocsem.errors import LabelingError
from hocsem.estimation import Fit
from hocsem.inputs.names import canonical, spelled
from hocsem.labels import labels as reading
from hocsem.labels.labels import Labels, free_pattern

DEFAULT_RULE = (
    "by the variable that each is most tied to. These names are only a convention: set them from "
    "theory with label()"
)


IMPOSE_SIGNS = "To impose the signs on the shocks that are not identified, use sign_svar()."


class Labeler:
    """Labels the shocks of `fit`. `flips` lets a shock change sign, as a VAR's may."""

    def __init__(self, fit: Fit, variables: list[str], controls: list[str], flips: bool) -> None:
        self.fit, self.variables, self.controls, self.flips = fit, variables, controls, flips
        mixing, cov = fit.mixing[0], fit.cov[0]
        (self.size, self.rank), self.imposed = mixing.shape, fit.estimator.imposed
        self.pinned = self.imposed.pinned
        self.scale = np.sqrt(np.diag(cov))
        # Both are (shock, variable), for standardised variables so that units play no part.
        self.columns = mixing.T / self.scale
        self.rows = demixing(mixing, cov) * self.scale
        self.entries = self.rows if fit.rows_identified else self.columns

    def _labelled(
        self, shock_of: dict[int, int], aliases: list[str], rule: str, signs: Array, impacts: Array
    ) -> tuple[Fit, Labels]:
        """Complete `shock_of`, a shock for each of some variables, by the default rule."""
        shock_of = {j: j for j in self.pinned} | shock_of
        for block in self.imposed.blocks if self.imposed.order else [list(range(self.size))]:
            shocks = [i for i in block if i < self.rank and i not in shock_of.values()]
            variables = [j for j in block if j not in shock_of]
            pairs = zip(*dominant(self.entries[np.ix_(shocks, variables)]), strict=True)
            shock_of |= {variables[j]: shocks[i] for i, j in pairs}
        targets = sorted(shock_of)
        orientation = np.array([self._orientation(j, impacts[j])[shock_of[j]] for j in targets])
        names = tuple(aliases[j] for j in targets)
        labels = Labels(tuple(targets), names, rule, signs[targets], impacts[targets])
        return self.fit.reordered([shock_of[j] for j in targets], orientation), labels

    def _orientation(self, variable: int, impacts: Array) -> Array:
        """Each shock's sign as the error of this variable's equation."""
        if self.flips and abs(impacts[variable]) == 1:
            return np.sign(self.columns[:, variable]) * impacts[variable]
        return np.sign(self.entries[:, variable])

    def default(self) -> tuple[Fit, Labels]:
        free = free_pattern(self.size, self.size)
        rule = DEFAULT_RULE
        if self.imposed.restricted:
            which = "within each block" if self.imposed.order else "the other equations"
            rest = f", and {which} {rule}" if self.imposed.may_swap.sum() > self.size else ""
            rule = f"by the imposed zeros{rest}"
        return self._labelled({}, self.variables, rule, free, free)

    def _equation(self, shock: int, variable: int) -> str:
        name = self.variables[variable]
        others = [j for j in range(self.size) if j != variable]
        if not self.fit.rows_identified:
            impacts = np.round(self.columns[shock], 3).tolist()
            return f"the {name} shock moves {impacts} (standardised)"
        with np.errstate(divide="ignore", invalid="ignore"):
            slopes = (
                -self.rows[shock] / self.rows[shock, variable] * self.scale[variable] / self.scale
            )
        terms = " ".join(f"{slopes[j]:+.4g}*{self.variables[j]}" for j in others[:5])
        return f"{name} = {terms}{' ...' if len(others) > 5 else ''}"

    def _cost(self, variable: int, signs: Array, impacts: Array) -> Array:
        """How badly each shock (r,) fits the restrictions on this variable's equation."""
        own_sign = np.sign(self.rows[:, variable])
        on_controls = -(self.rows / self.scale) @ self.fit.stage.coef[0]
        allowed = self.imposed.may_swap[variable] if self.imposed.restricted else True
        return (
            np.where(allowed, 0, np.inf)
            + pattern_cost(self.rows, signs[: self.size], own_sign)
            + pattern_cost(on_controls, signs[self.size :], own_sign)
            + pattern_cost(self.columns, impacts, self._orientation(variable, impacts))
        )

    def _assign(self, signs: Array, impacts: Array) -> dict[int, int]:
        """The shock of each equation; with fewer shocks, of the restricted equations only."""
        restricted = np.isfinite(np.hstack([signs, impacts])).any(axis=1)
        slots = [j for j in range(self.size) if restricted[j] or self.rank == self.size]
        cost = np.reshape([self._cost(j, signs[j], impacts[j]) for j in slots], (-1, self.rank))

        def show(assignment: tuple[int, ...]) -> str:
            return ";  ".join(self._equation(i, j) for i, j in zip(assignment, slots, strict=True))

        every = itertools.permutations(range(self.rank), len(slots))
        some = [show(assignment) for assignment in itertools.islice(every, MOST_CANDIDATES)]
        hint = " To pick out one shock alone, give it a new name in impact_signs."
        if self.imposed.restricted:
            self._respect_zeros(signs, cost)
        imposed = "" if self.flips else ", or impose it with fit(recursive=[...])"
        by_order = f"If theory gives a causal order, use label(causal_order=[...]){imposed}."
        by_order += f" {IMPOSE_SIGNS}" if self.flips else ""
        chosen = unique_assignment(cost, show, some, by_order, hint if self.flips else "")
        return dict(zip(slots, chosen, strict=True))

    def _respect_zeros(self, signs: Array, cost: Array) -> None:
        for j in self.imposed.restricted:
            signs_a_zero = (np.abs(signs[j, self.imposed.zeros[j]]) == 1).any()
            if signs_a_zero or (j in self.pinned and np.isinf(cost[j, j])):
                raise LabelingError(
                    f"The imposed zeros already say which equation is {self.variables[j]!r}, and "
                    f"it does not have these signs: {self._equation(j, j)}. Either the signs or "
                    "the zeros are wrong, or an excluded control is too weak to tell the equations "
                    "apart. To see which, fit without the zeros and label by the signs alone."
                )

    def by_new_names(self, labels: Labels, patterns: dict[Any, Array]) -> tuple[Fit, Labels]:
        chosen, orientation = name_by_impact(self.columns, patterns, self.variables, IMPOSE_SIGNS)
        names = [self.variables[j] for j in labels.targets]
        impacts = free_pattern(self.rank, self.size)
        for (name, pattern), i in zip(patterns.items(), chosen, strict=True):
            names[i], impacts[i] = str(name), pattern
        rest = "; the other shocks are named by convention" if len(chosen) < self.rank else ""
        new = Labels(
            labels.targets, tuple(names), f"by impact signs{rest}", impacts * np.nan, impacts, True
        )
        return self.fit.reordered(np.arange(self.rank), orientation), new

    def _spellings(self, labels: Labels, names: Any) -> tuple[list[str], list[str]]:
        """Each variable's equation under its current name, and under the one it is about to get."""
        current = dict(zip(labels.targets, labels.names, strict=True))
        aliases = [current.get(j, variable) for j, variable in enumerate(self.variables)]
        renames = names.items() if isinstance(names, Mapping) else ()
        given = {canonical(spelled(old, self.variables + aliases)): new for old, new in renames}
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
            if self.imposed.later[later, j].any() and not auto:
                raise LabelingError("causal_order contradicts the order that recursive imposed.")
            pattern[j, later] = 0
        chain = " -> ".join(self.variables[j] for j in order)
        chain += " (chosen from the data)" if auto else ""
        return f"by the causal order {chain}" + (
            "" if self.imposed.restricted else ", imposing no zeros"
        )

    def relabel(
        self, labels: Labels, signs: Any, impact_signs: Any, causal_order: Any, names: Any
    ) -> tuple[Fit, Labels]:
        own = [self.variables[j] for j in labels.targets]
        only_impacts = signs is None and causal_order is None
        if only_impacts and impact_signs is None:
            return self.fit, labels.renamed(names, own)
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
            known = self.variables + aliases + wanted
            all_new = all(canonical(spelled(name, known)) not in known for name in patterns)
            if self.flips and only_impacts and patterns and all_new:
                fit, new = self.by_new_names(labels, patterns)
                return fit, new.renamed(names, own)
            for name, row in patterns.items():
                impacts[reading.locate(name, "shock", self.variables, aliases, wanted)] = row
            rules.append("by impact signs")
        if causal_order is not None:
            rules.append(self._add_causal_zeros(pattern, causal_order, aliases))
        shock_of = self._assign(pattern, impacts)
        fit, new = self._labelled(shock_of, aliases, ", and ".join(rules), pattern, impacts)
        return fit, new.renamed(names, [self.variables[j] for j in new.targets])

    def again(self, labels: Labels) -> tuple[Fit, Labels]:
        """Apply the rule that gave `labels` to another fit of the same variables."""
        aliases = self._spellings(labels, None)[0]
        if labels.turned:
            fit, plain = self.default()
            given = zip(labels.names, labels.impact_signs, strict=True)
            patterns = {name: signs for name, signs in given if np.isfinite(signs).any()}
            return Labeler(fit, self.variables, self.controls, True).by_new_names(plain, patterns)
        signs = free_pattern(self.size, self.size + len(self.controls))
        impacts, targets = free_pattern(self.size, self.size), list(labels.targets)
        signs[targets, : labels.signs.shape[1]] = labels.signs
        impacts[targets] = labels.impact_signs
        free = np.isnan(signs).all() and np.isnan(impacts).all()
        shock_of = {} if free else self._assign(signs, impacts)
        return self._labelled(shock_of, aliases, labels.rule, signs, impacts)

    def _closest_order(self) -> list[int]:
        shocks, variables = dominant(self.rows)
        return most_triangular_order(self.rows[shocks[np.argsort(variables)]])


# Assigning estimated shocks to equations, without enumerating permutations.

EXACT_ORDER_LIMIT = 12


def dominant(weights: Array) -> tuple[Array, Array]:
    """Pair rows with columns so that the product of the absolute entries is largest."""
    return linear_sum_assignment(np.log(np.abs(weights) + 1e-300), maximize=True)


def _least_cost(cost: Array) -> float:
    try:
        rows, columns = linear_sum_assignment(cost)
    except ValueError:
        return np.inf
    return float(cost[rows, columns].sum())


def best_assignments(cost: Array, most: int) -> list[tuple[int, ...]]:
    """Up to `most` ways to give each row its own column that tie for the least total cost.

    An infinite cost forbids a pairing. A branch is entered only if it can be completed.
    """
    bound = _least_cost(cost) * (1 + 1e-10) + 1e-14

    def extend(chosen: tuple[int, ...], spent: float) -> Iterator[tuple[int, ...]]:
        row = len(chosen)
        if row == len(cost):
            yield chosen
            return
        free = [column for column in range(cost.shape[1]) if column not in chosen]
        for column in free:
            rest = cost[row + 1 :, [other for other in free if other != column]]
            if spent + cost[row, column] + _least_cost(rest) <= bound:
                yield from extend((*chosen, column), spent + cost[row, column])

    feasible = np.isfinite(bound) and cost.shape[0] <= cost.shape[1]
    return list(itertools.islice(extend((), 0.0), most)) if feasible else []


def pattern_cost(vectors: Array, pattern: Array, orientation: Array) -> Array:
    """How badly each of `vectors` (r, d), times its `orientation` (r,), fits one sign pattern.

    A wrong sign costs infinity. An estimate is never exactly zero, so a zero in the pattern
    costs the share of the vector's squared length found there. NaN is free.
    """
    wrong = (np.abs(pattern) == 1) & (np.sign(vectors * orientation[:, None]) != pattern)
    cost = (unit_rows(vectors)[:, pattern == 0] ** 2).sum(axis=1)
    return np.where(wrong.any(axis=1), np.inf, cost)


def most_triangular_order(structural: Array) -> list[int]:
    """The causal order that leaves the least weight on later variables in earlier equations.

    Exact, by dynamic programming over subsets, up to EXACT_ORDER_LIMIT variables; greedy beyond.
    """
    size = len(structural)
    weight = unit_rows(structural) ** 2 * (1 - np.eye(size))
    best: dict[frozenset[int], tuple[float, list[int]]] = {frozenset(): (0.0, [])}
    for _ in range(size):
        longer: dict[frozenset[int], tuple[float, list[int]]] = {}
        for placed, (spent, order) in best.items():
            rest = [i for i in range(size) if i not in placed]
            for i, cost in zip(rest, weight[np.ix_(rest, rest)].sum(axis=1), strict=True):
                option = (spent + float(cost), [*order, i])
                longer[placed | {i}] = min(option, longer.get(placed | {i}, option))
        greedy = dict([min(longer.items(), key=lambda item: item[1])])
        best = longer if size <= EXACT_ORDER_LIMIT else greedy
    return next(iter(best.values()))[1]


MOST_CANDIDATES = 6  # labellings to list in an error
FEWER_SIGNS = "An effect near zero can be estimated with either sign, so leave its sign out."


def unique_assignment(
    cost: Array,
    show: Callable[[tuple[int, ...]], str],
    alternatives: list[str],
    if_none: str,
    if_several: str = "",
) -> tuple[int, ...]:
    """The best assignment. If there is none, or a tie, the error lists the candidates."""
    found = best_assignments(cost, MOST_CANDIDATES + 1)
    if len(found) == 1:
        return found[0]
    if found:
        count = f"More than {MOST_CANDIDATES}" if len(found) > MOST_CANDIDATES else len(found)
        problem = f"{count} labellings fit these restrictions; add more to tell them apart."
        problem += if_several
        alternatives = [show(assignment) for assignment in found[:MOST_CANDIDATES]]
    else:
        problem = f"No labelling fits these restrictions. {FEWER_SIGNS} {if_none}"
    listed = "".join(f"\n  ({i}) {text}" for i, text in enumerate(alternatives, 1))
    raise LabelingError(f"{problem} The candidates are:{listed}")


def name_by_impact(
    columns: Array, patterns: dict[Any, Array], variables: list[str], advice: str = ""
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
    by_hand = f"Or choose among the candidates yourself, with names=. {advice}".strip()
    chosen = unique_assignment(costs.min(axis=0), show, listing, by_hand)
    for row, i in enumerate(chosen):
        ones[i] = 1 if np.isfinite(costs[0, row, i]) else -1
    return chosen, ones
