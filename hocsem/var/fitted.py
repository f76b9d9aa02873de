"""A fitted structural VAR."""

from collections.abc import Iterable, Mapping
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from hocsem.checks.advice import has_heavy_tails
from hocsem.checks.profiles import profile
from hocsem.checks.refits import refit_like
from hocsem.core.arrays import Array
from hocsem.core.memory import once
from hocsem.core.statistics import IMPOSED, Contrasts, Impact, Statistic, demixing
from hocsem.errors import IdentificationError, LabelingError
from hocsem.estimation import Dependence, Estimator, Fit, InMemoryStage
from hocsem.estimation.estimators.cholesky import Cholesky
from hocsem.estimation.regressed import Regressed
from hocsem.estimation.variance.clusters import given
from hocsem.inference.covariance import CovOptions
from hocsem.inference.uncertainty import assess, effective_rows
from hocsem.inputs.names import position, recursive_order, spelled
from hocsem.inputs.time.calendar import Calendar, spans
from hocsem.labels.equations import Conventional, FittedEquations, Target
from hocsem.labels.labels import Labels, free_pattern
from hocsem.storage.codec import record, require
from hocsem.var import dynamics
from hocsem.var.labels.rules import MaxShare, Rule, Signs, View, by_rules, without_rules
from hocsem.var.responses.outcomes import Drawn, Outcome
from hocsem.var.unusual_periods import (
    TRY_VOLATILITY,
    dominant_rows,
    still_periods,
    volatility_clusters,
)

MOST_SPELLED = 12  # dates or slices, in advice on skip=
EXPLOSIVE = 3  # over the number of periods: how far above one a unit root's estimate hardly goes


@record("fitted_var")
class FittedVAR(FittedEquations):
    unit, keeps_rows = "shock", True
    blind_spot = (
        "No check can tell whether the VAR omits a shock, or whether a shock's name is right."
    )

    @staticmethod
    def advice_if_weak(design: Regressed, estimator: Estimator) -> str:
        if not estimator.uncorrelated and not estimator.bounded:
            return (
                "If you can assume uncorrelated shocks, uncorrelated=True identifies them more "
                "easily."
            )
        complete = estimator.rank == len(design.names)
        if complete and not estimator.has_scales and (found := volatility_clusters(design)):
            return f"{found}. {TRY_VOLATILITY}"
        if complete and not estimator.bounded and has_heavy_tails(design.stage):
            order = "" if estimator.orders == (3,) else ", leaving out order=,"
            return (
                f"The tails are heavy: try method='likelihood'{order} if the shocks are "
                "independent."
            )
        return "To identify by theory too, use sign_svar(), cholesky(), long_run() or proxy_svar()."

    @property
    def call_to_identify(self) -> str:
        if self.estimator.is_linear:
            return "irf(size=...).bootstrap(), whose bands allow for a weak proxy"
        if not profile(self.estimator).tests:
            return "another scheme, or the shocks of HOCVAR.fit() itself"
        if self.estimator.has_scales:
            return "sign_svar(), cholesky(), long_run() or proxy_svar(), which identify by theory"
        return "fit(method='likelihood', volatility='garch'), or sign_svar() to add theory"

    @property
    def tested_under(self) -> Dependence:
        """A VAR's shocks cannot be predicted, so neither can the terms that its tests average.

        HAC lags would then only cost the tests their power and their reliability.
        """
        return Dependence(self.options.groups)

    @cached_property
    def _without_wild_dates(self) -> "FittedVAR | None":
        if not (rows := dominant_rows(self.design)).size:
            return None
        design = self.design.without(rows)
        if (fit := refit_like(self.fit, design.stage)) is None:
            return None
        return FittedVAR(design, fit, self.labels, self.options.without(rows))

    @property
    def tested(self) -> "FittedVAR":
        return self._without_wild_dates or self

    @property
    def left_out_of_tests(self) -> str:
        if self.tested is self:
            return ""
        dates = spans(self.design.times, self.design.periods_of(dominant_rows(self.design)))
        return (
            f"The tests of the model leave out {dates}, whose residuals are so large that they "
            "could hide a fault."
        )

    @cached_property
    def still(self) -> Array:
        """The rows (d, n) in which each variable does not move."""
        return still_periods(self.design, self.estimator.regimes_in(self.fit.stage))

    @property
    def effective_rows(self) -> float:
        """The shocks' standard deviations may rest on fewer rows than their directions do."""
        if not self.fit.rows_identified:
            return super().effective_rows
        sizes = once(self.measured, "sizes", self._size_influence)
        turns = self.leakage
        own = effective_rows(*sizes)
        return min(own, effective_rows(*turns)) if (turns[0] > IMPOSED**2).any() else own

    def _size_influence(self) -> Array:
        """Each shock's squares in each row: their variance, and the rows that it rests on."""
        stage, rank = self.fit.sample, self.estimator.rank
        squares = (self.fit.forms[:rank] @ stage.resid) ** 2 - 1
        return np.concatenate(self.options.dependence.variances_and_rows(stage, given(squares)))

    @property
    def needs(self) -> tuple[bool, bool]:
        """A shock's standard deviation comes from its row."""
        return True, self.fit.rows_identified

    @property
    def inflation(self) -> float:
        """What turns a variance divided by n into one divided by the degrees of freedom."""
        return self.fit.stage.nobs / self.fit.stage.df_resid

    @property
    def default_scale(self) -> str:
        return "sd" if self.fit.rows_identified else "unit"

    def impact(self, scale: str) -> Impact:
        if scale == "sd":
            self.require_equations("One-standard-deviation shocks are")
            return Impact(None, np.sqrt(self.inflation))
        targets = list(self.labels.targets)
        falls = self.mixing[0, targets, np.arange(len(targets))] < 0
        chosen = (np.abs(self.labels.impact_signs) == 1).any(axis=1)
        chosen[list(self.labels.rules)] = True
        return Impact(self.labels.targets, np.where(falls & chosen, -1.0, 1.0))

    @property
    def statistics(self) -> dict[str, Statistic]:
        params = {"params": super().statistics["params"]} if self.fit.rows_identified else {}
        return {"impact": self.impact(self.default_scale), **params}

    # What a scheme that identifies a set does otherwise.

    @property
    def set_title(self) -> str:
        """What a title says of the estimate and its set."""
        return ""

    @property
    def source(self) -> "FittedVAR":
        """The fit that a bootstrap draws again."""
        return self

    @property
    def band_df(self) -> float:
        """The degrees of freedom of a Student's t by which calibrated bands are widened."""
        return np.inf

    def in_draws(self, outcome: Outcome) -> Drawn:
        """What to compute in each draw of the `source`, for a band around an `outcome`."""
        return outcome

    def bounds(self, outcome: Outcome) -> Array | None:
        """The ends (2, horizon, response, shock) of the identified set, unless it is a point."""
        return None

    def require_size(self, shock: int, variable: int) -> None:
        """Refuse to scale a shock by an impact whose sign is not settled."""

    def paths(self, outcome: Drawn) -> Array:
        return np.asarray(outcome(self.lag_coef, self.mixing, self.fit.cov)[0])

    def target(self, equation: Any, term: Any) -> Target:
        """The entry of the impact matrix in a variable's row and a shock's column."""
        variables, shocks = self.design.names, list(self.labels.names)
        equation = spelled(equation, variables + shocks)
        if equation in shocks and equation not in variables:
            equation, term = term, equation
        i, j = position(equation, "variable", variables), position(term, "shock", shocks)
        return Target(
            f"{shocks[j]} shock -> {variables[i]}",
            (variables[i], shocks[j]),
            Contrasts.picking(
                self.statistics["impact"], i * len(shocks) + j, len(variables) * len(shocks)
            ),
            j,
            (self.labels.targets.index(i) if i in self.labels.targets else j, j),
        )

    def conventional(self, target: Target) -> list[Conventional]:
        """The target under Cholesky's scheme, in the order of the columns."""
        i, j = self.design.names.index(target.key[0]), self.labels.names.index(target.key[1])
        size, own, scheme = len(self.design.names), self.labels.targets[j], self.recursive(None)
        sign, impact = np.sign(self.mixing[0, own, j]), scheme.impact(self.default_scale)
        found = assess(
            scheme.fit, Contrasts.picking(impact, i * size + own, size**2, sign), scheme.options
        )
        note = "the recursive scheme, in the order of the columns"
        return [Conventional("Cholesky", found, note)]

    @property
    def view(self) -> View:
        return View(self.design, self.fit)

    def _without_rules(self) -> "FittedVAR":
        return self.relabelled(*without_rules(self.fit, self.labels, self.design.names))

    def with_rules(self, rules: Mapping[str, Rule]) -> "FittedVAR":
        return self.relabelled(*by_rules(self.view, self.labels, rules)) if rules else self

    def labelled(
        self,
        signs: Any,
        impact_signs: Any,
        causal_order: Any,
        names: Any,
        rules: Iterable[tuple[str, Rule]] = (),
    ) -> "FittedVAR":
        """Signs and orders come first. Then `rules` name shocks, with the rules given earlier."""
        new: dict[str, Rule] = {}
        earlier = self.labels.named_rules
        for name, rule in rules:
            if new.setdefault(name, rule) is not rule:
                raise LabelingError(f"{name!r} is given two rules. Label by each, and compare.")
            if not isinstance(rule, Signs):
                self.require_equations("The shocks, which this rule looks at, are")
            if isinstance(rule.parts[-1], MaxShare):
                self.require_shares()
        others = any(given is not None for given in (signs, impact_signs, causal_order))
        if not (new or (earlier and others)):
            return super().labelled(signs, impact_signs, causal_order, names)
        base = self._without_rules().labelled(signs, impact_signs, causal_order, None)
        anew = set(base.labels.names) - set(self.design.names) if others else set()
        kept = {name: rule for name, rule in earlier.items() if name not in anew}
        return base.with_rules(kept | new).labelled(None, None, None, names)

    def refitted(
        self, estimator: Estimator, design: Regressed, options: CovOptions
    ) -> "FittedVAR | None":
        if not self.labels.rules:
            return super().refitted(estimator, design, options)
        other = self._without_rules().refitted(estimator, design, options)
        return other and other.with_rules(self.labels.named_rules)

    def under(self, scheme: Estimator, rule: str, shocks: Mapping[int, str]) -> "FittedVAR":
        """A conventional scheme on the same reduced form, under the same `cov_type`.

        `shocks` gives each shock's name, by the position of its own variable.
        """
        free = free_pattern(len(shocks), len(self.design.names))
        labels = Labels(tuple(shocks), tuple(shocks.values()), rule, free, free)
        fit = Fit(self.fit.stage, scheme, scheme.solve(self.fit.stage)[0])
        options = (
            self.options.as_analytic() if self.options.cov_type == "jackknife" else self.options
        )
        return FittedVAR(self.design, fit, labels, options).settled()

    def chain(self, order: Any) -> tuple[int, ...]:
        """The variables' positions in a scheme's `order`, which by default is the data's."""
        names = self.design.names
        return tuple(range(len(names))) if order is None else recursive_order(order, names, "order")

    def recursive(self, order: Any) -> "FittedVAR":
        """Cholesky's scheme."""
        names, chain = self.design.names, self.chain(order)
        rule = f"by the order {' -> '.join(names[i] for i in chain)}"
        return self.under(Cholesky((3,), len(names), True, chain), rule, dict(enumerate(names)))

    def check_saved(self) -> None:
        super().check_saved()
        rules, rank = self.labels.rules.items(), self.estimator.rank
        require(all(0 <= i < rank and rule.fits(self.design) for i, rule in rules), "the labels")

    def how_to_drop(self, rows: Array) -> str:
        design = self.design
        earlier = rows[:0] if design.skipped is None else design.skipped
        periods = np.union1d(earlier, design.periods_of(rows))
        parts = Calendar(design.times, design.full_index).spell_runs(periods)
        if len(parts) > MOST_SPELLED:
            return "To see how much they matter, refit with these dates in HOCVAR's skip=."
        return f"To see how much they matter, refit with HOCVAR(..., skip=[{', '.join(parts)}])."

    def require_shares(self) -> None:
        if not self.estimator.uncorrelated:
            raise IdentificationError(
                "Variance shares do not add up when the shocks are correlated, since the "
                "covariance terms belong to no one shock. Fit with uncorrelated=True."
            )

    @property
    def orientation(self) -> Array:
        """-1 for each shock that is turned against the error of its equation, and else 1."""
        return np.sign(np.diag(self.rows() @ self.mixing[0]))

    def counterparts(self, other: "FittedVAR") -> dict[int, tuple[int, float]]:
        """Each shock's counterpart in the other fit, and the sign that turns the two alike.

        Shocks match by a name that `label` gave both, and else by the variable they belong to.
        """
        mine, theirs = self.labels.names, other.labels.names
        given = set(mine + theirs) - set(self.design.names + other.design.names)
        found = {}
        for j, (name, variable) in enumerate(zip(mine, self.left_variables, strict=True)):
            if name in given and name in theirs:
                found[j] = theirs.index(name), 1.0
            elif variable in other.left_variables:
                k = other.left_variables.index(variable)
                own = self.mixing[0, self.labels.targets[j], j]
                if not (theirs[k] in given and (name in given or theirs[k] in mine)):
                    found[j] = k, float(np.sign(own * other.mixing[0, other.labels.targets[k], k]))
        return found

    def errors(self, piece: InMemoryStage) -> Array:
        """The structural errors, signed as in the impact matrix."""
        if not self.fit.rows_identified:
            return piece.resid[0, :0]
        return self.shocks(piece) * self.orientation[:, None]

    def standardized_shocks(self) -> Array:
        self.require_equations("The shocks are")
        impact = self.value("impact").reshape(self.mixing.shape[1:])
        return demixing(impact, self.fit.cov[0]) @ self.fit.sample.raw_resid()[0]

    @property
    def impact_index(self) -> pd.MultiIndex:
        names = [self.design.names, self.labels.names]
        return pd.MultiIndex.from_product(names, names=["variable", "shock"])

    def by_period(self, values: Array) -> pd.DataFrame:
        """A path (d, T) over every period after the first lags, the skipped ones included."""
        design = self.design
        return pd.DataFrame(values.T, design.full_index[design.lags :], list(design.names))

    def tail_values(self) -> Array:
        """The residuals, since the extremes of a persistent series are no outliers."""
        return self.design.stage.all_rows().resid[0]

    def sigma_u(self) -> Array:
        stage = self.fit.sample
        return (stage.cov[0] + np.outer(stage.offset, stage.offset)) * self.inflation

    @property
    def lag_coef(self) -> Array:
        return self.fit.stage.coef[..., self.design.lag_rows]

    @cached_property
    def largest_root(self) -> float:
        return float(dynamics.largest_root(self.lag_coef)[0])

    @cached_property
    def is_stable(self) -> bool:
        return bool(dynamics.is_stable(self.lag_coef)[0])

    def explosion(self) -> str:
        """A warning if the VAR is clearly explosive. A unit root is often estimated above one."""
        if self.is_stable or self.largest_root <= 1 + EXPLOSIVE / self.design.nobs:
            return ""
        return (
            f"The VAR is explosive: its largest root has modulus {self.largest_root:.4f}, which is "
            "too far above one to be a unit root. Its responses grow without bound. Take logs or "
            "differences of any variable that grows."
        )

    def run(self, fixed: Array, history: Array) -> Array:
        """The path (d, T) without shocks, from `history` (d, p) and the other regressors."""
        drift = np.delete(self.fit.stage.coef[0], self.design.lag_rows, axis=1) @ fixed
        return dynamics.propagate(self.lag_coef, drift.T[None, ..., None], history.T)[0, ..., 0].T
