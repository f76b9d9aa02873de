"""Factor models."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, Literal

from hocsem.base.model import Model
from hocsem.diagnostics.hypothesis import HypothesisTest
from hocsem.diagnostics.identification import check as identification
from hocsem.factor.fitted import FittedFactors
from hocsem.factor.results import HOCFactorResults
from hocsem.inputs import options as check
from hocsem.inputs.assembly import build_design
from hocsem.inputs.covariance import parse_cov
from hocsem.inputs.reading import read_arrays, read_formula
from hocsem.inputs.short_panels import suit_panel
from hocsem.inputs.statsmodels_hints import with_hints


class HOCFactor(Model, tag="factor"):
    """A factor model, ``y = loadings @ factors + noise``, with no rotation left to choose.

    The factors' cumulant tensor must be diagonal with a nonzero diagonal. The noise may be
    correlated across variables, but its cumulants of that order must be zero: at order 3, any
    symmetric noise will do.

    Parameters
    ----------
    endog : DataFrame or array (n, d)
    exog : DataFrame or array (n, k), optional
        Controls to partial out. The data are always centred.
    missing, weights, absorb
        As for `HOCSystem`.
    """

    def __init__(
        self,
        endog: Any,
        exog: Any = None,
        *,
        missing: Literal["drop", "raise"] = "drop",
        weights: Any = None,
        absorb: Any = None,
    ) -> None:
        self._design = build_design(
            read_arrays(endog, exog, missing, absorb=absorb, weights=weights)
        )

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: Any,
        *,
        subset: Any = None,
        eval_env: Any = 0,
        missing: Literal["drop", "raise"] = "drop",
        weights: Any = None,
        absorb: Any = None,
    ) -> "HOCFactor":
        """Make the model from ``"a + b + c ~ 1"`` or the like; see `HOCSystem.from_formula`."""
        variables = read_formula(
            formula, data, subset, eval_env, missing, absorb=absorb, weights=weights
        )
        return cls._restore(build_design(variables))

    @with_hints
    def fit(
        self,
        *,
        n_factors: int | Literal["auto"] = "auto",
        order: check.Order = 3,
        method: check.Method = "refined",
        cov_type: check.CovType = "delta",
        cov_kwds: Mapping[str, Any] | None = None,
        w1: Any = None,
        w2: Any = None,
        orientation: check.Orientation = "sum",
        rng: check.Seed = 0,
        checks: bool = True,
        n_jobs: int | None = None,
        progress: bool | None = None,
    ) -> HOCFactorResults:
        """Estimate the loadings. The options are those of `HOCSystem.fit`, and this one.

        Parameters
        ----------
        n_factors : int or "auto"
            "auto" takes the smallest number that a rank test does not reject at 1%.
        """
        design, names = self._design, self._design.names
        kept, expansion = design.independent
        generator = check.generator(rng)
        tests: tuple[HypothesisTest, ...] = ()
        eigen = {"w1": w1, "w2": w2, "orientation": orientation}
        estimator = check.parse_estimator(len(names), 0, order, method, False, generator, eigen)
        estimator, design = suit_panel(estimator, design)
        options = parse_cov(cov_type, cov_kwds, design, generator).worked_by(n_jobs, progress)
        if isinstance(n_factors, str):
            check.choice("n_factors", n_factors, ("auto",))
            stage, dependence = design.reduced_stage, options.dependence
            rank, tests = identification.count_factors(stage, estimator.orders, dependence)
        else:
            rank = check.integer("n_factors", n_factors, 1, len(names))
        if rank != len(kept) or rank < 2:
            design.require_independent()
        estimator = replace(estimator, rank=rank).on_subset(expansion)
        found = self._estimate(FittedFactors, estimator, design, options, checks)
        return HOCFactorResults(self._on(design), replace(found, selection=tests))
