"""Rules that name one of a VAR's shocks: by a proxy, a variance share, events or responses."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from hocsem.core.arrays import Array, transpose
from hocsem.core.statistics import Forms, Signed, Statistic
from hocsem.estimation import Fit, Influence
from hocsem.estimation.regressed import Regressed
from hocsem.inputs import limits
from hocsem.storage.codec import record
from hocsem.var.statistics import InShocks, Responses, Shares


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
