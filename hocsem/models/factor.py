"""Factor models."""

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any, Literal

from hocsem.checks import identification
from hocsem.checks.hypothesis import HypothesisTest
from hocsem.core.arrays import Array
from hocsem.core.cumulants import Cumulants
from hocsem.errors import IdentificationError
from hocsem.estimators.fit import Fit
from hocsem.first_stage.stage import FirstStage
from hocsem.influence.dependence import Dependence
from hocsem.inputs import options as check
from hocsem.inputs.covariance import parse_cov
from hocsem.inputs.design import build_design, collinear_error, independent_variables
from hocsem.inputs.reading import read_arrays, read_formula
from hocsem.labeling.labels import Labels
from hocsem.models.base import Model
from hocsem.results.factor import HOCFactorResults, default_labels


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
    missing : {"drop", "raise"}
    """

    def __init__(
        self, endog: Any, exog: Any = None, *, missing: Literal["drop", "raise"] = "drop"
    ) -> None:
        self._design = build_design(read_arrays(endog, exog, missing))

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: Any,
        *,
        subset: Any = None,
        eval_env: Any = 0,
        missing: Literal["drop", "raise"] = "drop",
    ) -> "HOCFactor":
        """Make the model from ``"a + b + c ~ 1"`` or the like; see `HOCSystem.from_formula`."""
        return cls._restore(
            design=build_design(read_formula(formula, data, subset, eval_env, missing))
        )

    @cached_property
    def _independent(self) -> tuple[list[int], Array]:
        """Without noise the variables are collinear, and some of them determine the rest."""
        return independent_variables(self._design.stage)

    @property
    def _expansion(self) -> Array:
        return self._independent[1]

    @cached_property
    def _stage(self) -> FirstStage:  # type: ignore[override]
        kept, stage = self._independent[0], self._design.stage
        return stage if len(kept) == len(self._design.names) else stage.select(kept)

    def _default_labels(self, fit: Fit) -> tuple[Fit, Labels]:
        return default_labels(fit, len(self._design.names))

    def _count_factors(
        self, cumulants: Cumulants, dependence: Dependence
    ) -> tuple[int, list[HypothesisTest]]:
        tests: list[HypothesisTest] = []
        for rank in range(len(self._independent[0])):
            tests.append(identification.rank_test(self._stage, cumulants, rank, dependence))
            if not tests[-1].pvalue < identification.SELECTION_LEVEL:
                if not rank:
                    raise IdentificationError(
                        f"No factor is identified: the data cannot rule out that {tests[0].null} "
                        f"(p = {tests[0].pvalue:.3f}). Try another order, such as 4 or (3, 4)."
                    )
                return rank, tests
        return len(tests), tests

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
    ) -> HOCFactorResults:
        """Estimate the loadings. The options are those of `HOCSystem.fit`, and this one.

        Parameters
        ----------
        n_factors : int or "auto"
            "auto" takes the smallest number that a rank test does not reject at 1%.
        """
        names, (kept, expansion) = self._design.names, self._independent
        generator = check.generator(rng)
        tests: list[HypothesisTest] = []
        estimator = check.parse_estimator(
            len(names), 0, order, method, False, generator, w1=w1, w2=w2, orientation=orientation
        )
        options = parse_cov(cov_type, cov_kwds, self._design, generator)
        if isinstance(n_factors, str):
            check.choice("n_factors", n_factors, ("auto",))
            cumulants = self._stage.cumulants(estimator.orders)
            rank, tests = self._count_factors(cumulants, options.dependence)
        else:
            rank = check.integer("n_factors", n_factors, 1, len(names))
        if len(kept) < len(names) and (rank != len(kept) or rank < 2):
            raise collinear_error(names, kept, expansion)
        estimator = replace(estimator, rank=rank).on_subset(expansion)
        results = self._estimate(HOCFactorResults, estimator, options)
        results._rank_tests = tuple(tests)
        return results
