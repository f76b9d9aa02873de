"""Rules that name one of a VAR's shocks: by a proxy, a variance share, events or responses."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from hocsem.core.arrays import Array, transpose
from hocsem.core.statistics import Forms, Signed, Statistic, demixing
from hocsem.errors import LabelingError, quoted
from hocsem.estimation import Fit, Influence
from hocsem.estimation.regressed import Regressed
from hocsem.inputs import limits
from hocsem.labels.labeler import IMPOSE_SIGNS, best_assignments
from hocsem.labels.labels import Labels
from hocsem.storage.codec import record
from hocsem.var.dynamics import InShocks, Responses, Shares


class View(NamedTuple):
    """A fit to a design's data, or to a batch of draws whose residuals are its `rows` (B, n)."""

    design: Regressed
    fit: Fit
    rows: Array | None = None

    @property
    def lags(self) -> slice:
        """Where the lag coefficients are. A draw's first stage has no others."""
        return self.design.lag_rows if self.rows is None else slice(None)


@dataclass(frozen=True)
class Rule(ABC):
    """Scores each shock. The largest absolute score gets the name, and is signed to be positive."""

    words: str

    @abstractmethod
    def statistic(self, view: View) -> Statistic:
        """Shock by shock, the numbers that the rule looks at, each positive if it is as asked."""

    @abstractmethod
    def fits(self, design: Regressed) -> bool:
        """Whether a saved rule can belong to this design."""

    @property
    def parts(self) -> tuple["Rule", ...]:
        """The plain rules that it is made of."""
        return (self,)

    def values(self, view: View) -> Array:
        """The statistic, (B, r, numbers)."""
        mixing = view.fit.mixing
        return view.fit.value(self.statistic(view)).reshape(len(mixing), mixing.shape[-1], -1)

    def influence(self, view: View) -> Influence:
        return view.fit.influence(self.statistic(view))

    def merits(self, view: View, turns: Array) -> Array:
        """Each shock's score (B, r), if it is turned around where `turns` is -1."""
        return np.asarray(self.values(view).mean(axis=-1) * turns)

    def picks(self, view: View) -> Array:
        """For each shock (B, r): 1 if the rule picks it, -1 if it picks its negative, else 0."""
        scores = self.values(view).mean(axis=-1)
        return np.sign(scores) * (np.abs(scores) == np.abs(scores).max(axis=1, keepdims=True))


def _shocks_alone(view: View) -> Forms:
    return Forms(np.empty((0, view.fit.stage.size)))


@record("proxy_rule")
@dataclass(frozen=True)
class Proxy(Rule):
    """The shocks' correlations with `series`, which is NaN in the periods where it is unknown."""

    series: Array

    def _standardized(self, view: View) -> tuple[Array, Array]:
        """The proxy (B, 1, n), and weights that make a mean run over the rows where it is known."""
        series = self.series[view.design.used]
        series = (series[None] if view.rows is None else series[view.rows])[:, None]
        known = np.isfinite(series)
        known = known / np.maximum(known.mean(axis=-1, keepdims=True), 1e-300)
        filled = np.nan_to_num(series)
        centred = filled - (filled * known).mean(axis=-1, keepdims=True)
        spread = np.sqrt((centred**2 * known).mean(axis=-1, keepdims=True))
        return centred / np.where(spread > 0, spread, np.inf), known

    def statistic(self, view: View, forms: Forms | None = None) -> InShocks:
        proxy, known = self._standardized(view)
        resid = view.fit.sample.resid
        nobs = view.fit.stage.nobs
        centred = resid - (resid * known).mean(axis=-1, keepdims=True)
        metric = (centred * known) @ transpose(centred) / nobs + 1e-13 * view.fit.cov
        return InShocks(
            forms or _shocks_alone(view), (known * proxy) @ transpose(resid) / nobs, metric
        )

    def influence(self, view: View, forms: Forms | None = None) -> Influence:
        """Through the estimate, and through the correlations at fixed forms.

        For standardised z and s a row moves their correlation c by ``z s - c (z^2 + s^2) / 2``. The
        first stage takes the controls out of the first z.
        """
        fit, statistic = view.fit, self.statistic(view, forms)
        (proxy, known), half = self._standardized(view), fit.value(statistic)[..., None] / 2
        shocks = statistic.rows(fit.mixing, fit.cov) @ fit.sample.resid
        products = fit.sample.unexplained(known * proxy) * shocks
        moves = products - half * known * (proxy**2 + shocks**2)
        return fit.influence(statistic) + Influence.of_rows(fit.stage, moves)

    def fits(self, design: Regressed) -> bool:
        return self.series.shape == (len(design.full_index),)


@record("share_rule")
@dataclass(frozen=True)
class MaxShare(Rule):
    variable: int
    steps: int

    def statistic(self, view: View) -> Statistic:
        return Shares(view.lags, self.variable, self.steps)

    def merits(self, view: View, turns: Array) -> Array:
        return np.abs(super().merits(view, turns))  # a share has no sign

    def fits(self, design: Regressed) -> bool:
        return 0 <= self.variable < len(design.names) and 0 < self.steps <= limits.MAX_PERIODS


@record("event_rule")
@dataclass(frozen=True)
class Events(Rule):
    """The shocks in some `periods`, times their `signs`. Draws keep those periods' residuals."""

    periods: Array
    signs: Array

    def statistic(self, view: View) -> Statistic:
        design = view.design
        resid = design.all_resid[:, self.periods - design.lags] * self.signs
        scale = np.sqrt(design.stage.df_resid / design.stage.nobs)
        return InShocks(_shocks_alone(view), scale * resid.T[None])

    def fits(self, design: Regressed) -> bool:
        inside = (design.lags <= self.periods) & (self.periods < len(design.full_index))
        return self.periods.shape == self.signs.shape and bool(inside.all())


@record("sign_rule")
@dataclass(frozen=True)
class Signs(Rule):
    """Every shock whose responses have the signs `pattern` (d,), of 1, -1 and NaN, is picked."""

    pattern: Array
    horizons: tuple[int, ...]

    @property
    def cells(self) -> Array:
        """Which responses (horizons, d) have a sign."""
        return np.tile(np.isfinite(self.pattern), (len(self.horizons), 1))

    def statistic(self, view: View) -> Statistic:
        signs = np.tile(np.nan_to_num(self.pattern), len(self.horizons) * view.fit.estimator.rank)
        return Signed(Responses(view.lags, self.horizons), signs)

    def picks(self, view: View) -> Array:
        values = self.values(view)
        return np.asarray(1.0 * (values > 0).all(axis=-1) - (values < 0).all(axis=-1))

    def fits(self, design: Regressed) -> bool:
        return (
            self.pattern.shape == (len(design.names),)
            and 0 <= min(self.horizons) <= max(self.horizons) <= limits.MAX_PERIODS
        )


@record("tie_break_rule")
@dataclass(frozen=True)
class TieBreak(Rule):
    """Among the shocks that have the `signs`, turned to fit them, the best `score` is picked."""

    signs: Signs
    score: Rule

    @classmethod
    def of(cls, signs: Signs, score: Rule) -> "TieBreak":
        return cls(f"{signs.words} and {score.words}", signs, score)

    @property
    def parts(self) -> tuple[Rule, ...]:
        return self.signs, self.score

    def statistic(self, view: View) -> Statistic:
        return self.score.statistic(view)

    def picks(self, view: View) -> Array:
        fitting = self.signs.picks(view)
        scores = np.where(fitting != 0, self.score.merits(view, fitting), -np.inf)
        return np.asarray(fitting * (scores == scores.max(axis=1, keepdims=True)))

    def fits(self, design: Regressed) -> bool:
        return self.signs.fits(design) and self.score.fits(design)


# Name a VAR's shocks by rules, on top of the labels that they have.


def _equation_signs(fit: Fit, labels: Labels) -> Array:
    """The sign (r,) that makes each shock the error of its own equation."""
    ties = demixing(fit.mixing[0], fit.cov[0]) if fit.rows_identified else fit.mixing[0].T
    return np.sign(ties[np.arange(len(ties)), list(labels.targets)])


def without_rules(fit: Fit, labels: Labels, variables: list[str]) -> tuple[Fit, Labels]:
    """Undo the rules: each shock that one named takes its variable's name and sign again."""
    names, signs = list(labels.names), np.ones(len(labels.names))
    for i in labels.rules:
        if not np.isfinite(labels.impact_signs[i]).any():
            names[i], signs[i] = variables[labels.targets[i]], _equation_signs(fit, labels)[i]
    plain = replace(labels, names=tuple(names), rules={})
    return fit.reordered(np.arange(len(names)), signs), plain


def _assignment(
    picks: dict[str, Array], rules: Mapping[str, Rule], shocks: tuple[str, ...]
) -> tuple[int, ...]:
    """The one way to give each name a shock of its own, among those that its rule `picks`."""
    found = best_assignments(np.where(list(picks.values()), 0, np.inf), 2)
    if len(found) == 1:
        return found[0]
    listed = "".join(
        f"\n  {name!r}, by {rules[name].words}: "
        + (quoted(shocks[i] for i in np.flatnonzero(own)) or "none")
        for name, own in picks.items()
    )
    problem = (
        "Several labellings fit these rules; add signs or horizons to tell them apart."
        if found
        else "No labelling gives each name a shock of its own. Ask for fewer signs or horizons, "
        f"or name one shock at a time. {IMPOSE_SIGNS}"
    )
    raise LabelingError(f"{problem} The shocks that fit, under their present names, are:{listed}")


def by_rules(view: View, labels: Labels, rules: Mapping[str, Rule]) -> tuple[Fit, Labels]:
    """A shock that is to take a variable's name changes places with that variable's shock."""
    picks = {name: rule.picks(view)[0] for name, rule in rules.items()}
    chosen = dict(zip(rules, _assignment(picks, rules, labels.names), strict=True))
    order = list(range(len(labels.names)))
    signs = np.ones(len(labels.names))
    for name, shock in chosen.items():
        signs[shock] = picks[name][shock]
        if name in labels.names and (place := labels.names.index(name)) != order.index(shock):
            if labels.restricted[[place, shock]].any() or name not in view.design.names:
                raise LabelingError(
                    f"By {rules[name].words}, {name!r} is the shock now called "
                    f"{labels.names[shock]!r}, which contradicts the other labels. Give it a new "
                    "name."
                )
            order[order.index(shock)], order[place] = order[place], shock
        renamed = labels.turned and name != labels.names[shock]
        if np.isfinite(labels.impact_signs[shock]).any() and (renamed or signs[shock] < 0):
            raise LabelingError(
                f"By {rules[name].words}, {name!r} is the shock that impact_signs has named "
                f"{labels.names[shock]!r}{', turned around' if signs[shock] < 0 else ''}. "
                "Keep one of the two."
            )
    places = {order.index(shock): name for name, shock in chosen.items()}
    fit = view.fit.reordered(order, signs[order])
    moved = [i != shock and i not in places for i, shock in enumerate(order)]
    fit = fit.reordered(sorted(order), np.where(moved, _equation_signs(fit, labels), 1))
    names = [places.get(i, name) for i, name in enumerate(labels.names)]
    placed = {i: rules[name] for i, name in places.items()}
    return fit, replace(labels, names=tuple(names), rules=placed)
